//! `receive`.

use std::fs::File;
use std::io::{self, BufRead, BufReader, IsTerminal, Read};
use std::path::Path;

use bytesize::ByteSize;
use serde_json::json;

use super::args::ReceiveArguments;
use super::output::Output;
use super::session::Session;
use super::{Context, follow};
use crate::daemon::control::Request;
use crate::daemon::system::Clock;
use crate::error::{Error, ErrorKind, Explain, Result};
use crate::store::safe_name;
use crate::transfer::{MAX_TICKET_TEXT, Ticket, has_ticket_end};

pub(super) async fn run(context: &Context, arguments: ReceiveArguments) -> Result<()> {
    let output = context.output;
    if arguments.out == Path::new("-") {
        return Err(Error::new(
            ErrorKind::Usage,
            "--out takes a folder; for one named \"-\", write ./-",
        ));
    }
    let source = arguments.source.as_deref().filter(|source| *source != "-");
    let ticket = Ticket::parse(&read_ticket(output, source)?)?;
    ticket.check_time(Clock::start().now())?;
    let (name, size) = (safe_name(&ticket.summary.name, 0), ticket.summary.size);
    output.say(format_args!("On offer: \"{name}\", {}.", ByteSize(size)));
    if !arguments.yes {
        confirm(output, source.is_none())?;
    }

    let mut session = Session::open_for_transfer(context, arguments.detach).await?;
    let folder =
        std::path::absolute(&arguments.out).explain(ErrorKind::BadPath, "cannot use --out")?;
    let id: String =
        session.ask(&Request::Receive { ticket: ticket.to_text(), folder: folder.into() }).await?;
    output.json(&json!({ "event": "started", "id": id, "name": name, "bytes_total": size }));
    follow::after_start(context, session, &id, arguments.detach).await
}

fn read_ticket(output: Output, source: Option<&Path>) -> Result<String> {
    let Some(path) = source else {
        if !io::stdin().is_terminal() {
            return read_text(io::stdin()).explain(ErrorKind::BadTicket, "cannot read the ticket");
        }
        if output.is_json {
            return Err(Error::new(
                ErrorKind::Usage,
                "--json asks nothing: name the file that holds the ticket",
            ));
        }
        output.say("Paste the ticket, then press Enter:");
        return read_pasted().explain(ErrorKind::BadTicket, "cannot read the ticket");
    };
    let argument = path.to_string_lossy();
    if argument.contains("SPORES TICKET") && !path.exists() {
        output.warn(
            "Other users of this machine can read arguments: next time, give the ticket in a file.",
        );
        return Ok(argument.into_owned());
    }
    let failure = format!("cannot read a ticket from {}", path.display());
    File::open(path).and_then(read_text).explain(ErrorKind::BadPath, failure)
}

fn read_text(source: impl Read) -> io::Result<String> {
    let mut bytes = Vec::new();
    source.take(MAX_TICKET_TEXT as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > MAX_TICKET_TEXT {
        return Err(io::Error::other(
            "it is over the limit of 256 KiB; a ticket is about 10 kB of text",
        ));
    }
    Ok(crate::text::decode(&bytes))
}

fn read_pasted() -> io::Result<String> {
    let mut input = io::stdin().lock().take(MAX_TICKET_TEXT as u64);
    let mut bytes = Vec::new();
    while input.read_until(b'\n', &mut bytes)? > 0
        && !has_ticket_end(&String::from_utf8_lossy(&bytes))
    {}
    // What was pasted after the ticket must not answer the next question.
    rustix::termios::tcflush(io::stdin(), rustix::termios::QueueSelector::IFlush)?;
    Ok(crate::text::decode(&bytes))
}

fn confirm(output: Output, ticket_came_on_stdin: bool) -> Result<()> {
    let cannot_ask =
        || Error::new(ErrorKind::Usage, "there is nobody to ask: add --yes to accept the file");
    if output.is_json {
        return Err(cannot_ask());
    }
    let mut input: Box<dyn BufRead> = match ticket_came_on_stdin && !io::stdin().is_terminal() {
        true => Box::new(BufReader::new(File::open("/dev/tty").map_err(|_| cannot_ask())?)),
        false => Box::new(io::stdin().lock()),
    };
    console::Term::stderr().write_str("Receive it? [y/N] ").map_err(|_| cannot_ask())?;
    let mut answer = String::new();
    if !matches!(input.read_line(&mut answer), Ok(1..)) {
        output.say("");
        return Err(cannot_ask());
    }
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err(Error::new(
            ErrorKind::Cancelled,
            "declined: nothing was received, and the ticket is still good",
        )),
    }
}
