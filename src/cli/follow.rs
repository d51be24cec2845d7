//! Watching a transfer to its end: `wait` and `cancel`, and the second half of `send` and `receive`.

use std::time::Duration;

use bytesize::ByteSize;
use indicatif::ProgressBar;
use serde_json::json;
use tokio::time::{Instant, sleep, timeout};

use super::output::{Output, event, sentence};
use super::session::{Found, Session, find_or_read};
use super::{Context, interruption};
use crate::daemon::control::Request;
use crate::daemon::{POLL, Sighting};
use crate::error::{Error, ErrorKind, Result};
use crate::node::Status;
use crate::transfer::{Direction, TransferState, TransferStatus};

/// How long a command's own node stays to tell the other side how the transfer ended.
const LINGER: Duration = Duration::from_secs(20);
const CANCEL_LINGER: Duration = Duration::from_secs(5);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

pub(super) async fn after_start(
    context: &Context,
    mut session: Session<'_>,
    id: &str,
    detach: bool,
) -> Result<()> {
    if detach {
        context.output.say(format_args!("The node has the job. To follow it: spores wait {id}"));
        let status: Status = session.ask(&Request::Status).await?;
        status.warning.iter().for_each(|warning| context.output.say(sentence(warning)));
        return Ok(());
    }
    follow(context, session, id, None).await
}

pub(super) async fn wait(context: &Context, id: &str, limit: Option<Duration>) -> Result<()> {
    if let Found::Absent(Sighting { status, is_settled: true }) = stored(context, id).await?
        && status.state.has_ended()
    {
        return conclude(context.output, status);
    }
    follow(context, Session::open(context).await?, id, limit).await
}

pub(super) async fn cancel(context: &Context, id: &str) -> Result<()> {
    stored(context, id).await?;
    let mut session = Session::open(context).await?;
    let Sighting { status, .. } = session.ask(&Request::Cancel { id: id.into() }).await?;
    let (name, line) = match status.state {
        TransferState::Cancelled => ("cancelled", "The transfer is cancelled."),
        TransferState::Complete => ("ended", "Too late to cancel: the transfer is complete."),
        _ => ("ended", "The transfer had already failed."),
    };
    context.output.result(&event(name, &status), line);
    linger(context.output, &mut session, &status.id, CANCEL_LINGER).await;
    Ok(())
}

async fn stored(context: &Context, id: &str) -> Result<Found<Sighting>> {
    find_or_read(context, |node, _| Sighting::of(node, id)).await
}

async fn follow(
    context: &Context,
    mut session: Session<'_>,
    id: &str,
    limit: Option<Duration>,
) -> Result<()> {
    let output = context.output;
    let mut interrupted = std::pin::pin!(interruption()?);
    let started = Instant::now();
    let mut display = Display::new(output);
    let status = loop {
        let Sighting { status, .. } = session.ask(&Request::Transfer { id: id.into() }).await?;
        if display.is_first_contact(&status) {
            let node: Status = session.ask(&Request::Status).await?;
            node.warning.iter().for_each(|warning| display.say(&sentence(warning)));
        }
        display.show(&status);
        if status.state.has_ended() {
            break status;
        }
        let id = &status.id;
        let next = format!("`spores wait {id}` goes on with it, and `spores cancel {id}` ends it");
        if limit.is_some_and(|limit| started.elapsed() >= limit) {
            return Err(Error::new(
                ErrorKind::Timeout,
                format!("the transfer has not ended yet: {next}"),
            ));
        }
        if timeout(POLL, &mut interrupted).await.is_ok() {
            return Err(Error::new(
                ErrorKind::Interrupted,
                format!("the transfer is still open: {next}"),
            ));
        }
    };
    drop(display);
    let id = status.id.clone();
    let result = conclude(output, status);
    tokio::select! {
        () = linger(output, &mut session, &id, LINGER) => {}
        () = interrupted => {}
    }
    result
}

async fn linger(output: Output, session: &mut Session<'_>, id: &str, limit: Duration) {
    if !session.owns_node() {
        return;
    }
    let request = Request::Transfer { id: id.into() };
    let settle = async {
        while let Ok(Sighting { is_settled: false, .. }) = session.ask(&request).await {
            sleep(POLL).await;
        }
    };
    if timeout(limit, settle).await.is_err() {
        output.say("The other side has not confirmed that it knows how the transfer ended.");
    }
}

fn conclude(output: Output, status: TransferStatus) -> Result<()> {
    if let Some(error) = status.error {
        return Err(error);
    }
    let TransferStatus { id, bytes_total, path, safety_words, .. } = status;
    let (size, seconds) = (ByteSize(bytes_total), status.seconds.unwrap_or_default());
    let line = match (status.direction, &path) {
        (Direction::Send, _) => {
            format!("Sent {size} in {seconds:.1} s. The receiver has the whole file.")
        }
        (Direction::Receive, Some(path)) => format!("Received {size} in {seconds:.1} s: {path}"),
        (Direction::Receive, None) => format!("Received {size} in {seconds:.1} s."),
    };
    let mut object =
        json!({ "event": "complete", "id": id, "bytes": bytes_total, "seconds": seconds });
    for (name, value) in [("path", path), ("safety_words", safety_words)] {
        value.into_iter().for_each(|value| object[name] = value.into());
    }
    output.result(&object, line);
    Ok(())
}

/// A progress bar with remarks above it, or `progress` lines.
struct Display {
    output: Output,
    bar: Option<ProgressBar>,
    shown: Option<(TransferStatus, Instant)>,
    has_had_contact: bool,
}

impl Display {
    fn new(output: Output) -> Self {
        Self { output, bar: None, shown: None, has_had_contact: false }
    }

    /// True once: when this side is first known to have a route.
    fn is_first_contact(&mut self, status: &TransferStatus) -> bool {
        let has_route =
            status.direction == Direction::Send || status.state != TransferState::Waiting;
        has_route && !std::mem::replace(&mut self.has_had_contact, true)
    }

    fn show(&mut self, status: &TransferStatus) {
        let last = self.shown.as_ref().map(|(last, _)| last);
        if let Some(words) = &status.safety_words
            && last.is_none_or(|last| last.safety_words.is_none())
        {
            self.say(&format!("Safety words (the other side should see the same): {words}"));
        } else if let Some((last, at)) = &self.shown
            && (last == status || (last.state == status.state && at.elapsed() < PROGRESS_INTERVAL))
        {
            return;
        }
        if let Some(note) = &status.note
            && last.is_none_or(|last| last.note != status.note)
        {
            self.say(&sentence(note));
        }
        if !status.state.has_ended() {
            self.output.json(&event("progress", status));
            self.draw(status);
        }
        self.shown = Some((status.clone(), Instant::now()));
    }

    fn draw(&mut self, status: &TransferStatus) {
        let position = status.bytes_done + status.bytes_held;
        if self.bar.is_none() && position > 0 {
            let label = if status.direction == Direction::Send { "Sending" } else { "Receiving" };
            let bar = self.output.progress_bar(label, status.bytes_total).with_position(position);
            // What was done before this command started is no part of its rate.
            bar.reset_eta();
            self.bar = Some(bar);
        }
        if let Some(bar) = &self.bar {
            bar.set_position(position);
            if status.state == TransferState::Verifying {
                bar.set_prefix("Verifying");
            }
        }
    }

    fn say(&self, line: &str) {
        match &self.bar {
            Some(bar) => bar.suspend(|| self.output.say(line)),
            None => self.output.say(line),
        }
    }
}
