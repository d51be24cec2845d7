//! What the user gives a command beside its arguments: tickets, and answers to questions.

use std::fs::File;
use std::io::{self, BufRead, BufReader, IsTerminal, Read};
use std::path::Path;
use std::time::Duration;

use super::output::Output;
use crate::platform::process::{TERMINAL, discard_input, has_more_input};
use crate::protocol::endpoint::transfer::{Link, has_link_or_ticket};
use crate::protocol::endpoint::transfer::{MAX_TICKET_TEXT, TicketError, armour};
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::protocol::node::SwarmInvitation;
use crate::store::with_hint;

const MAX_ANSWER: u64 = 4096;
/// The lines of one paste come closer together than this.
const PASTE_PAUSE: Duration = Duration::from_millis(400);

/// The text in `source`; for `-` or none, what comes on standard input or is pasted.
pub(super) fn read(output: Output, source: Option<&Path>, noun: &str) -> Result<String> {
    let Some(path) = source.filter(|source| *source != "-") else {
        let failure = format!("cannot read the {noun}");
        if !io::stdin().is_terminal() {
            return read_text(io::stdin()).explain(ErrorKind::BadTicket, failure);
        }
        if output.is_json {
            let message = format!("--json asks nothing: name the file that holds the {noun}");
            return Err(Error::new(ErrorKind::Usage, message));
        }
        output.say(format_args!("Paste the {noun}, then press Enter:"));
        return read_pasted(output).explain(ErrorKind::BadTicket, failure);
    };
    let argument = path.to_string_lossy();
    if SwarmInvitation::is_meant(&argument) && !has_link_or_ticket(&argument) && !path.exists() {
        return Ok(argument.into_owned());
    }
    if (armour::has_marker(&argument) || is_link(&argument)) && !path.exists() {
        output.warn(format_args!(
            "Other users of this machine can read arguments: next time, give the {noun} in a file."
        ));
        return Ok(argument.into_owned());
    }
    let failure = format!("cannot read the {noun} from {}", path.display());
    File::open(path)
        .map_err(|error| with_hint(path, error))
        .and_then(read_text)
        .explain(ErrorKind::BadPath, failure)
}

/// Whether a person is there to be asked.
pub(super) fn is_attended(output: Output) -> bool {
    !output.is_json && io::stdin().is_terminal() && io::stderr().is_terminal()
}

/// The next line, trimmed; `None` at the end of the input.
pub(super) fn ask(question: &str, input: &mut impl BufRead) -> Option<String> {
    let (terminal, mut answer) = (console::Term::stderr(), String::new());
    terminal.write_str(&format!("{question} ")).ok()?;
    if !matches!(input.take(MAX_ANSWER).read_line(&mut answer), Ok(1..)) {
        terminal.write_line("").ok();
        return None;
    }
    Some(answer.trim().into())
}

pub(super) fn cannot_ask() -> Error {
    Error::new(ErrorKind::Usage, "there is nobody to ask: add --yes")
}

/// `stdin_is_spent`: it has been read to its end, so the terminal is asked.
pub(super) fn confirm(output: Output, question: &str, stdin_is_spent: bool) -> Result<bool> {
    if output.is_json {
        return Err(cannot_ask());
    }
    let mut input: Box<dyn BufRead> = match stdin_is_spent && !io::stdin().is_terminal() {
        true => Box::new(BufReader::new(File::open(TERMINAL).map_err(|_| cannot_ask())?)),
        false => Box::new(io::stdin().lock()),
    };
    // Either answer uses a ticket up, so a stray Enter is neither.
    loop {
        let answer = ask(&format!("{question} [y/n]"), &mut input).ok_or_else(cannot_ask)?;
        match answer.to_lowercase().as_str() {
            "y" | "yes" => return Ok(true),
            "n" | "no" => return Ok(false),
            _ if io::stdin().is_terminal() || stdin_is_spent => {}
            _ => return Err(cannot_ask()),
        }
    }
}

/// A mistyped path that has `spores1` in it is still a path.
fn is_link(argument: &str) -> bool {
    Link::is_meant(argument) && (Link::parse(argument).is_ok() || !argument.contains(['/', '.']))
}

fn is_whole(text: &str) -> bool {
    let has_link = Link::is_meant(text) && Link::parse(text).err() != Some(TicketError::CutShort);
    armour::has_end(text) || has_link
}

pub(super) fn read_text(source: impl Read) -> io::Result<String> {
    let mut bytes = Vec::new();
    source.take(MAX_TICKET_TEXT as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > MAX_TICKET_TEXT {
        return Err(io::Error::other(
            "it is over the limit of 256 KiB; a ticket is about 10 kB of text",
        ));
    }
    Ok(crate::protocol::text::decode(&bytes))
}

/// Reads until the paste pauses. A link or ticket that is then cut short is waited for until an empty
/// line.
fn read_pasted(output: Output) -> io::Result<String> {
    let mut input = io::stdin().lock().take(MAX_TICKET_TEXT as u64);
    let (mut bytes, mut has_asked) = (Vec::new(), false);
    while let length @ 1.. = input.read_until(b'\n', &mut bytes)? {
        let text = String::from_utf8_lossy(&bytes);
        let has_more = has_more_input(PASTE_PAUSE);
        if has_more == Some(true) {
            continue;
        }
        if is_whole(&text)
            || !has_link_or_ticket(&text)
            || (has_asked && bytes[bytes.len() - length..].trim_ascii().is_empty())
        {
            break;
        }
        if !std::mem::replace(&mut has_asked, true) && has_more.is_some() {
            output.say("That is cut short. Paste the rest, or press Enter to give up:");
        }
    }
    // What was pasted after the ticket must not answer the next question.
    discard_input();
    Ok(crate::protocol::text::decode(&bytes))
}
