//! `send`, `answer` and `import`.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::Path;

use serde_json::{Value, json};

use super::args::{AnswerArguments, ContentArguments, SendArguments};
use super::context::Context;
use super::earlier::Abandoned;
use super::inbox::folder_for_deliveries;
use super::outlet::show_preparation;
use super::output::{Output, event, sentence};
use super::session::{Session, find_or_read};
use super::signals::unless_interrupted;
use super::{first_use, follow, input, listing, source};
use crate::daemon::system::Clock;
use crate::daemon::{Client, Content, NOTE_NAME, SendRequest, Target};
use crate::platform::files::is_inherited_pipe;
use crate::platform::process::END_OF_INPUT;
use crate::protocol::endpoint::people::Recipient;
use crate::protocol::endpoint::transfer::{Ticket, Way, read_reply};
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::protocol::proto::TicketKind;
use crate::store::{LeftOut, Root};

pub(super) async fn run(context: &Context, arguments: SendArguments) -> Result<()> {
    let (output, given) = (context.output, &arguments.what);
    check_paths(output, given, arguments.to.as_deref())?;
    if let Some(to) = &arguments.to {
        let answers = arguments.answers.then(|| arguments.out.as_deref().unwrap_or(".".as_ref()));
        let (target, session) = read_target(context, to, answers).await?;
        return deliver(context, session, target, given).await;
    }
    let (options, outlet) = arguments.options.check()?;
    let options = options.receivers(arguments.receivers);
    let mut session = Session::open_for_transfer(context, None, given.detach).await?;
    let way = match arguments.nearby {
        true => Way::Nearby,
        false => {
            first_use::find_way(&mut session, options.by_link && options.receivers == 1).await?
        }
    };
    match way {
        Way::Nearby => output.warn(first_use::NOT_ANONYMOUS),
        Way::Swarm => listing::ask_first(&mut session).await?,
    }
    let abandoned = Abandoned::find(context, (options, given.limit_rate, way));
    let start = async |what| {
        let what = SendRequest { abandoned: abandoned.ids(), way, ..what };
        session
            .ask(async |node| node.offer(what.clone(), options, show_preparation(output)).await)
            .await
    };
    let start = content(output, given)?.send(&context.home, start);
    let offer = unless_interrupted(start, "nothing was sent").await?;
    let _attendance = abandoned.settle(context, &offer.id, &offer.earlier, given.detach);
    let mut started = started(output, &offer.id, &offer.left_out);
    outlet.hand_over(&mut session, output, &offer, &mut started).await?;
    let flag = if way == Way::Nearby { " --nearby" } else { "" };
    output.say(match options.receivers {
        1 => format!(
            "Hand it over in private: whoever first gives it to `spores receive{flag}` gets it all."
        ),
        count => format!(
            "Hand it over in private: the first {count} who give it to `spores receive` get it all."
        ),
    });
    output.json(&started);
    follow::after_start(context, session, &offer.id, given.detach).await
}

pub(super) async fn answer(context: &Context, arguments: AnswerArguments) -> Result<()> {
    check_paths(context.output, &arguments.what, None)?;
    let target = known(context, Recipient::Answer(arguments.id)).await?;
    deliver(context, None, target, &arguments.what).await
}

async fn deliver<'a>(
    context: &'a Context,
    session: Option<Session<'a>>,
    target: Target,
    given: &ContentArguments,
) -> Result<()> {
    let output = context.output;
    let mut session = Session::open_for_transfer(context, session, given.detach).await?;
    first_use::find_way(&mut session, false).await?;
    let answers = match &target {
        Target::Inbox { answers, .. } => answers.clone(),
        Target::Known(_) => None,
    };
    listing::ask_first(&mut session).await?;
    let abandoned = Abandoned::find(context, (given.limit_rate, &answers));
    let start = async |what| {
        let what = SendRequest { abandoned: abandoned.ids(), ..what };
        let request = async |node: &Client| {
            node.deliver(what.clone(), target.clone(), show_preparation(output)).await
        };
        session.ask(request).await
    };
    let start = content(output, given)?.send(&context.home, start);
    let delivery = unless_interrupted(start, "nothing was sent").await?;
    let _attendance = abandoned.settle(context, &delivery.id, &delivery.earlier, given.detach);
    let mut started = started(output, &delivery.id, &delivery.left_out);
    if let Some(inbox) = delivery.answers.filter(|_| answers.is_some()) {
        output.say(format_args!(
            "Answers come while this device's node runs: `spores wait {inbox}` waits for them, \
             `spores inbox list` shows them, and `spores cancel {inbox}` takes no more."
        ));
        started["answers"] = inbox.into();
    }
    output.json(&started);
    follow::after_start(context, session, &delivery.id, given.detach).await
}

/// What can be found wrong before a node is started.
fn check_paths(
    output: Output,
    ContentArguments { paths, text, .. }: &ContentArguments,
    to: Option<&Path>,
) -> Result<()> {
    let readers = paths.iter().map(|path| &**path).chain(to).filter(|path| *path == "-").count();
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

fn is_stream(path: &Path) -> bool {
    path == "-" || is_inherited_pipe(path)
}

/// `@NAME` is a contact even if a file has that name, which `./@NAME` still reaches.
async fn read_target<'a>(
    context: &'a Context,
    to: &Path,
    answers: Option<&Path>,
) -> Result<(Target, Option<Session<'a>>)> {
    if let Some(name) = to.to_str().and_then(|to| to.strip_prefix('@')) {
        if answers.is_some() {
            let message = "a contact can always answer: leave --answers out";
            return Err(Error::new(ErrorKind::Usage, message));
        }
        return Ok((known(context, Recipient::Contact(name.into())).await?, None));
    }
    let answers = answers.map(folder_for_deliveries).transpose()?.map(Into::into);
    let (text, session) = match source::read(context, Some(to), TicketKind::Inbox).await {
        Err(error) if error.kind() == ErrorKind::BadPath => {
            let name = to.to_string_lossy();
            let is_contact = known(context, Recipient::Contact(name.clone().into())).await.is_ok();
            let advice = if is_contact {
                format!("; for the contact, write @{name}")
            } else {
                String::new()
            };
            return Err(Error::new(error.kind(), format!("{error}{advice}")));
        }
        read => read?,
    };
    let ticket = Ticket::parse_inbox(&text, Clock::start().now())?.to_text();
    Ok((Target::Inbox { ticket, answers }, session))
}

/// Checked before a node is started, or a note is typed.
async fn known(context: &Context, to: Recipient) -> Result<Target> {
    let node = find_or_read(context).await?.0;
    node.check_recipient(&to).await?;
    if let Recipient::Contact(name) = &to {
        let contacts = node.contacts().get().await?;
        let named =
            contacts.iter().filter(|contact| contact.name.to_lowercase() == name.to_lowercase());
        named
            .filter_map(|contact| contact.warning.as_ref())
            .for_each(|w| context.output.warn(sentence(w)));
    }
    Ok(Target::Known(to))
}

fn content(
    output: Output,
    ContentArguments { paths, text, name, limit_rate, keep_attributes, .. }: &ContentArguments,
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
                output.say(format_args!(
                    "Type what is to be sent, then press {END_OF_INPUT} on a line of its own:"
                ));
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
        keeps_attributes: *keep_attributes,
    })
}

/// Tells what was left out, and gives the line for a script.
fn started(output: Output, id: &str, LeftOut { listed, count }: &LeftOut) -> Value {
    listed.iter().for_each(|(path, why)| output.warn(format_args!("Left out {path}: {why}.")));
    if let more @ 1.. = count - listed.len() as u64 {
        output.warn(format_args!("Left out {more} more."));
    }
    let paths: Vec<_> = listed.iter().map(|(path, _)| path).collect();
    json!({ "event": "started", "id": id, "left_out": paths })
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
