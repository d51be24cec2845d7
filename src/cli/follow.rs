//! Watching a transfer to its end: `wait` and `cancel`, and the second half of `send` and `receive`.

use std::time::Duration;

use tokio::time::{Instant, sleep_until, timeout};

use super::context::Context;
use super::display::{Display, completion};
use super::output::{Output, event, sentence};
use super::session::{Session, find_or_read};
use super::signals::interruption;
use crate::daemon::LINGER;
use crate::protocol::endpoint::transfer::{Direction, TransferState, TransferStatus};
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::node::TransferSnapshot;

pub(super) const CANCEL_LINGER: Duration = Duration::from_secs(10);

pub(super) async fn after_start(
    context: &Context,
    mut session: Session<'_>,
    id: &str,
    detach: bool,
) -> Result<()> {
    if detach {
        context.output.say(format_args!("The node has the job. To follow it: spores wait {id}"));
        let status = session.ask(async |node| node.status().get().await).await?;
        let is_nearby =
            status.transfers.iter().any(|transfer| transfer.id == id && transfer.nearby);
        status
            .warning
            .iter()
            .filter(|_| !is_nearby)
            .for_each(|warning| context.output.say(sentence(warning)));
        return Ok(());
    }
    until_end(context, session, id, None, |status| conclude(context.output, status)).await
}

pub(super) async fn wait(context: &Context, id: &str, limit: Option<Duration>) -> Result<()> {
    let (node, is_running) = find_or_read(context).await?;
    if !is_running {
        let stored = node.transfer(id).get().await?;
        if stored.is_over() && stored.is_settled {
            return conclude(context.output, stored.status);
        }
    }
    let session = Session::open(context).await?;
    until_end(context, session, id, limit, |status| conclude(context.output, status)).await
}

pub(super) async fn cancel(context: &Context, id: &str) -> Result<()> {
    // Before a node is started, so that a wrong id starts none.
    let before = find_or_read(context).await?.0.transfer(id).get().await?;
    let mut session = Session::open(context).await?;
    let status = session.ask(async |node| node.cancel(id).await).await?.status;
    let (name, line) = match status.state {
        TransferState::Cancelled => ("cancelled", "The transfer is cancelled."),
        TransferState::Complete => ("ended", "Too late to cancel: the transfer is complete."),
        _ => ("ended", "The transfer had already failed."),
    };
    context.output.result(&event(name, &status), line);
    status.note.iter().for_each(|note| context.output.say(sentence(note)));
    // A link is not withdrawn until the DHT says so.
    if session.is_temporary() || before.status.link.is_some() {
        settle(context.output, &mut session, &status.id, CANCEL_LINGER).await;
    }
    Ok(())
}

pub(super) async fn until_end(
    context: &Context,
    mut session: Session<'_>,
    id: &str,
    limit: Option<Duration>,
    conclude: impl FnOnce(TransferStatus) -> Result<()>,
) -> Result<()> {
    let output = context.output;
    let mut interrupted = std::pin::pin!(interruption()?);
    let started = Instant::now();
    let (mut display, mut transfer) = (Display::new(output), session.client.transfer(id));
    let mut snapshot = session.until(&mut transfer, |_| true).await?;
    let limit = limit.and_then(|limit| started.checked_add(limit));
    let status = loop {
        let TransferSnapshot { status, deliveries, .. } = &snapshot;
        if !status.nearby && display.is_first_contact(status) {
            let node = session.ask(async |node| node.status().get().await).await?;
            node.warning.iter().for_each(|warning| display.say(&sentence(warning)));
        }
        let put_off_until = display.show(status);
        display.show_deliveries(deliveries.clone());
        if snapshot.is_over() {
            break snapshot.status;
        }
        let id = &status.id;
        let next = format!("`spores wait {id}` goes on with it, and `spores cancel {id}` ends it");
        tokio::select! {
            biased;
            () = &mut interrupted => {
                let is_addressed = status.contact.is_some() || status.answers.is_some();
                let is_offered = status.link.is_some() || (status.safety_words.is_none() && !is_addressed);
                let message = match is_offered && status.direction != Direction::Receive {
                    true => format!(
                        "the transfer is still open, and its link or ticket still works whenever \
                         this device's node runs: {next}"
                    ),
                    false => format!("the transfer is still open: {next}"),
                };
                return Err(Error::new(ErrorKind::Interrupted, message));
            }
            () = wake_at(limit) => {
                // It may have ended just now, or while this process was suspended.
                snapshot = session.ask(async |_| transfer.get().await).await?;
                if !snapshot.is_over() {
                    let message = format!("the transfer has not ended yet: {next}");
                    return Err(Error::new(ErrorKind::Timeout, message));
                }
            }
            changed = session.until(&mut transfer, |_| true) => snapshot = changed?,
            () = wake_at(put_off_until) => {}
        }
    };
    drop(display);
    let id = status.id.clone();
    let result = conclude(status);
    tokio::select! {
        () = linger(output, &mut session, &id, LINGER) => {}
        () = interrupted => {}
    }
    result
}

pub(super) async fn linger(output: Output, session: &mut Session<'_>, id: &str, limit: Duration) {
    if session.is_temporary() {
        settle(output, session, id, limit).await;
    }
}

async fn settle(output: Output, session: &mut Session<'_>, id: &str, limit: Duration) {
    if !is_settled_soon(session, id, limit).await {
        output.say("The other side has not confirmed that it knows how the transfer ended.");
    }
}

pub(super) async fn is_settled_soon(session: &mut Session<'_>, id: &str, limit: Duration) -> bool {
    let mut transfer = session.client.transfer(id);
    timeout(limit, session.until(&mut transfer, |transfer| transfer.is_settled)).await.is_ok()
}

async fn wake_at(time: Option<Instant>) {
    match time {
        Some(time) => sleep_until(time).await,
        None => std::future::pending().await,
    }
}

fn conclude(output: Output, status: TransferStatus) -> Result<()> {
    completion(output, status).map(|(object, line)| output.result(&object, line))
}
