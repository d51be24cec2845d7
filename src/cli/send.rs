//! `send` and `import`.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use serde_json::json;

use super::args::SendArguments;
use super::context::Context;
use super::earlier::Abandoned;
use super::outlet::{show_preparation, warn_of_hours};
use super::output::{Output, event};
use super::session::Session;
use super::signals::unless_interrupted;
use super::{first_use, follow, input, source};
use crate::daemon::system::Clock;
use crate::daemon::{Client, Content, Delivery, NOTE_NAME, Offer, SendRequest};
use crate::protocol::endpoint::transfer::{Ticket, Way, read_reply};
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::protocol::proto::TicketKind;
use crate::store::{LeftOut, Root};

pub(super) async fn run(context: &Context, arguments: SendArguments) -> Result<()> {
    let output = context.output;
    check_paths(output, &arguments)?;
    let (options, outlet) = arguments.options.check()?;
    let (inbox, session) = match &arguments.to {
        Some(to) => read_inbox(context, to).await.map(|(inbox, session)| (Some(inbox), session))?,
        None => (None, None),
    };
    let mut session = Session::open_for_transfer(context, session, arguments.detach).await?;
    let way = match arguments.nearby {
        true => Way::Nearby,
        false => first_use::find_way(&mut session, inbox.is_none() && options.by_link).await?,
    };
    if way == Way::Nearby {
        output.warn(first_use::NOT_ANONYMOUS);
    } else if inbox.is_none() {
        warn_of_hours(output, &mut session).await?;
    }
    let abandoned = Abandoned::find(context, (options, arguments.limit_rate, way));
    let start = async |what| {
        let what = SendRequest { abandoned: abandoned.ids(), way, ..what };
        let request = async |node: &Client| {
            let (what, on_step) = (what.clone(), show_preparation(output));
            Ok(match inbox.clone() {
                Some(inbox) => (node.deliver(what, inbox, on_step).await?, None),
                None => {
                    let offer = node.offer(what, options, on_step).await?;
                    let Offer { id, left_out, earlier, .. } = offer.clone();
                    (Delivery { id, left_out, earlier }, Some(offer))
                }
            })
        };
        session.ask(request).await
    };
    let start = content(output, &arguments)?.send(&context.home, start);
    let (Delivery { id, left_out, earlier }, offer) =
        unless_interrupted(start, "nothing was sent").await?;
    let _attendance = abandoned.settle(context, &id, &earlier, arguments.detach);

    list_left_out(output, &left_out);
    let paths: Vec<_> = left_out.listed.iter().map(|(path, _)| path).collect();
    let mut started = json!({ "event": "started", "id": id, "left_out": paths });
    if let Some(offer) = offer {
        outlet.hand_over(&mut session, output, &offer, &mut started).await?;
        let flag = if way == Way::Nearby { " --nearby" } else { "" };
        output.say(format_args!(
            "Hand it over in private: whoever first gives it to `spores receive{flag}` gets it all."
        ));
    }
    output.json(&started);
    follow::after_start(context, session, &id, arguments.detach).await
}

/// What can be found wrong before a node is started.
fn check_paths(
    output: Output,
    SendArguments { paths, text, to, .. }: &SendArguments,
) -> Result<()> {
    let readers = paths.iter().chain(to).filter(|path| *path == "-").count();
    if readers + usize::from(text.as_deref() == Some("-")) > 1 {
        return Err(Error::new(
            ErrorKind::Usage,
            "standard input can serve only once: give - once",
        ));
    }
    if paths.iter().filter(|path| is_stream(path)).count() > 1 {
        let message = "only one of the paths can be a stream: save the others to files first";
        return Err(Error::new(ErrorKind::Usage, message));
    }
    for given in paths.iter().filter(|path| !is_stream(path)) {
        let root = Root::find(given)?;
        if given.is_symlink() {
            let (given, target) = (given.display(), root.path.display());
            output.warn(format_args!("{given} is a link: what it leads to is sent, {target}."));
        }
    }
    Ok(())
}

/// Standard input, or a pipe that the shell has opened, as for `<(command)`.
fn is_stream(path: &Path) -> bool {
    let is_inherited = path.starts_with("/dev/fd") || path.starts_with("/proc/self/fd");
    path == "-" || (is_inherited && path.metadata().is_ok_and(|found| found.file_type().is_fifo()))
}

async fn read_inbox<'a>(context: &'a Context, to: &Path) -> Result<(String, Option<Session<'a>>)> {
    let (text, session) = source::read(context, Some(to), TicketKind::Inbox).await?;
    Ok((Ticket::parse_inbox(&text, Clock::start().now())?.to_text(), session))
}

fn content(
    output: Output,
    SendArguments { paths, text, name, limit_rate, .. }: &SendArguments,
) -> Result<Content> {
    let is_note = text.is_some();
    let name = if is_note { NOTE_NAME.into() } else { name.clone() };
    let bytes: Option<Box<dyn Read + Send>> = match (text, paths.iter().find(|p| is_stream(p))) {
        (Some(text), _) if text != "-" => Some(Box::new(io::Cursor::new(text.clone()))),
        (None, None) => None,
        (None, Some(pipe)) if pipe != "-" => {
            let failure = format!("cannot send {}", pipe.display());
            Some(Box::new(File::open(pipe).explain(ErrorKind::BadPath, failure)?))
        }
        _ => {
            if io::stdin().is_terminal() {
                output.say("Type what is to be sent, then press Ctrl-D on a line of its own:");
            }
            Some(Box::new(io::stdin()))
        }
    };
    let paths = paths.iter().filter(|path| !is_stream(path)).cloned().collect();
    Ok(Content {
        paths,
        stream: bytes.map(|bytes| (name, bytes)),
        is_note,
        rate_limit: *limit_rate,
    })
}

fn list_left_out(output: Output, LeftOut { listed, count }: &LeftOut) {
    listed.iter().for_each(|(path, why)| output.warn(format_args!("Left out {path}: {why}.")));
    if let more @ 1.. = count - listed.len() as u64 {
        output.warn(format_args!("Left out {more} more."));
    }
}

/// It returns at once, unless it has to run the node itself.
pub(super) async fn import(context: &Context, source: &Path) -> Result<()> {
    let reply = input::read(context.output, Some(source), "reply")?;
    read_reply(&reply).map_err(|error| error.explain(TicketKind::Reply))?;
    let mut session = Session::open(context).await?;
    let id = session.ask(async |node| node.import(&reply).await).await?;
    let status = session.ask(async |node| node.transfer(&id).get().await).await?.status;
    let words = status.safety_words.as_deref().unwrap_or_default();
    let line =
        format!("The reply is in. Safety words (the other side should see the same): {words}");
    context.output.result(&event("imported", &status), line);
    let is_detached = !session.is_temporary();
    follow::after_start(context, session, &status.id, is_detached).await
}
