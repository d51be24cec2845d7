//! `send`.

use std::io::{self, Write};
use std::path::Path;

use serde_json::json;
use tempfile::NamedTempFile;

use super::args::SendArguments;
use super::output::{Output, sentence};
use super::session::Session;
use super::{Context, follow};
use crate::daemon::control::Request;
use crate::daemon::{Offer, Preparing, Sighting};
use crate::error::{ErrorKind, Explain, Result};
use crate::store::open_source;

pub(super) async fn run(context: &Context, arguments: SendArguments) -> Result<()> {
    let output = context.output;
    let failure = format!("cannot send {}", arguments.path.display());
    let path = open_source(&arguments.path).and_then(|_| std::path::absolute(&arguments.path));
    let path = path.explain(ErrorKind::BadPath, failure)?.into();
    let ticket_file = arguments.ticket.as_deref().filter(|path| *path != "-");
    if let Some(path) = ticket_file {
        draft_beside(path).explain(ErrorKind::BadPath, ticket_failure(path))?;
    }

    let mut session = Session::open_for_transfer(context, arguments.detach).await?;
    let request = Request::Send { path, rate_limit: arguments.limit_rate };
    let Offer { id, ticket } =
        session.connection.ask_with(&request, show_preparation(output)).await?;
    if let Err(error) = hand_over(output, &ticket, ticket_file) {
        // Nobody could ever take this offer.
        session.ask::<Sighting>(&Request::Cancel { id }).await?;
        return Err(error);
    }
    let mut started = json!({ "event": "started", "id": id });
    if ticket_file.is_none() {
        started["ticket"] = ticket.into();
    }
    output.json(&started);
    follow::after_start(context, session, &id, arguments.detach).await
}

fn show_preparation(output: Output) -> impl FnMut(Preparing) {
    let (mut bar, mut last_reason) = (None, String::new());
    move |step| match step {
        Preparing::Hashing { done, total } => {
            bar.get_or_insert_with(|| output.progress_bar("Reading", total)).set_position(done);
        }
        Preparing::Waiting(reason) if reason != last_reason => {
            bar = None;
            output.warn(sentence(&reason));
            last_reason = reason;
        }
        Preparing::Waiting(_) => {}
    }
}

fn hand_over(output: Output, ticket: &str, file: Option<&Path>) -> Result<()> {
    if let Some(path) = file {
        write_ticket(path, ticket).explain(ErrorKind::BadPath, ticket_failure(path))?;
        output.say(format_args!("The ticket is in {}.", path.display()));
    } else if !output.is_json {
        io::stdout()
            .write_all(ticket.as_bytes())
            .explain(ErrorKind::System, "cannot print the ticket")?;
    }
    output.say("Hand the ticket over in private: whoever first gives it to `spores receive` gets the file.");
    Ok(())
}

/// The file appears whole and private, so a script that waits for it never reads half a ticket.
fn write_ticket(path: &Path, ticket: &str) -> io::Result<()> {
    let mut draft = draft_beside(path)?;
    draft.write_all(ticket.as_bytes())?;
    draft.as_file().sync_all()?;
    if is_empty_file(path) { draft.persist(path) } else { draft.persist_noclobber(path) }?;
    Ok(())
}

fn draft_beside(path: &Path) -> io::Result<NamedTempFile> {
    if path.symlink_metadata().is_ok() && !is_empty_file(path) {
        return Err(io::Error::other("it exists, and is not overwritten; choose another name"));
    }
    let path = std::path::absolute(path)?;
    let folder = path.parent().unwrap_or(&path);
    // Asked first, because the draft's own error would name a file that the user never gave.
    folder.metadata()?;
    NamedTempFile::new_in(folder)
}

/// As `mktemp` leaves one.
fn is_empty_file(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|metadata| metadata.is_file() && metadata.len() == 0)
}

fn ticket_failure(path: &Path) -> String {
    format!("cannot write the ticket to {}", path.display())
}
