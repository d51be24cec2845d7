//! Giving the user a text to hand over: a link, a ticket, a reply or an invitation.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use qrcode::render::unicode::Dense1x2;
use serde_json::Value;
use tempfile::NamedTempFile;

use super::args::OfferArguments;
use super::input::read_text;
use super::output::{Output, sentence};
use super::session::Session;
use crate::daemon::{Offer, Preparing};
use crate::platform::Folder;
use crate::platform::files::rename_new;
use crate::protocol::endpoint::transfer::Ticket;
use crate::protocol::endpoint::transfers::OfferOptions;
use crate::protocol::error::{ErrorKind, Explain, Result};
use crate::protocol::node::UNPUBLISHED;
use crate::qr::qr_code;
use crate::store::sync;

pub(super) const FROM_STORE: &str = "The swarm is out of reach, so this names relays that were known \
    before. The other side will wait for an answer until this device has reached the swarm.";

/// A new file, or standard output.
pub(super) struct Outlet<'a> {
    file: Option<&'a Path>,
    noun: &'static str,
}

impl<'a> Outlet<'a> {
    /// Checks at once that the file can be made, before there is anything to lose.
    pub fn new(file: Option<&'a Path>, noun: &'static str) -> Result<Self> {
        let outlet = Self { file: file.filter(|path| *path != "-"), noun };
        if let Some(path) = outlet.file {
            draft_beside(path).explain(ErrorKind::BadPath, outlet.failure(path))?;
        }
        Ok(outlet)
    }

    /// With `--json` and no file, the text goes into `line`.
    pub fn deliver(&self, output: Output, text: &str, line: &mut Value) -> Result<()> {
        let noun = self.noun;
        match self.file {
            Some(path) => {
                write_ticket(path, text).explain(ErrorKind::BadPath, self.failure(path))?;
                output.say(format_args!("The {noun} is in {}.", path.display()));
            }
            None if output.is_json => line[noun] = text.into(),
            None => io::stdout()
                .write_all(text.as_bytes())
                .explain(ErrorKind::System, format!("cannot print the {noun}"))?,
        }
        Ok(())
    }

    /// Hands over an offer's link or ticket. If that fails nobody could use it, and it is cancelled.
    pub async fn hand_over(
        &self,
        session: &mut Session<'_>,
        output: Output,
        offer: &Offer,
        line: &mut Value,
    ) -> Result<()> {
        let result = match offer.link.is_empty() {
            true => self.deliver(output, &offer.ticket, line),
            false => show_link(output, &offer.link, line),
        };
        if offer.unpublished || offer.is_offline {
            line["unpublished"] = offer.unpublished.into();
            let checkup = session.ask(async |node| node.checkup().get().await).await?;
            checkup.troubles.iter().for_each(|trouble| output.warn(sentence(trouble)));
            output.warn(match offer.unpublished {
                true => format!("The swarm is out of reach. {}", sentence(UNPUBLISHED)),
                false => FROM_STORE.into(),
            });
        }
        if result.is_err() && !offer.earlier.is_taken_up {
            session.ask(async |node| node.cancel(&offer.id).await).await?;
        }
        result
    }

    fn failure(&self, path: &Path) -> String {
        format!("cannot write the {} to {}", self.noun, path.display())
    }
}

impl OfferArguments {
    pub fn check(&self) -> Result<(OfferOptions, Outlet<'_>)> {
        let (life, by_link) = (self.expires.as_secs(), self.ticket.is_none());
        let options = OfferOptions { life, by_link, ..OfferOptions::default() }.check()?;
        Ok((options, Outlet::new(self.ticket.as_deref(), "ticket")?))
    }
}

pub(super) fn show_link(output: Output, link: &str, line: &mut Value) -> Result<()> {
    line["link"] = link.into();
    if output.is_json {
        return Ok(());
    }
    show_qr_code(output, link);
    writeln!(io::stdout(), "{link}").explain(ErrorKind::System, "cannot print the link")
}

/// In a terminal it is black on white, whatever the terminal's own colours.
pub(super) fn show_qr_code(output: Output, text: &str) {
    let drawn =
        qr_code(text).filter(|_| !output.is_json).map(|code| code.render::<Dense1x2>().build());
    for line in drawn.unwrap_or_default().lines() {
        let line = console::style(line).for_stderr().color256(16).on_color256(231);
        writeln!(io::stderr(), "{line}").ok();
    }
}

pub(super) fn show_preparation(output: Output) -> impl FnMut(Preparing) {
    let (mut bar, mut last_reason) = (None, String::new());
    move |step| match step {
        Preparing::Hashing { done, total } => {
            bar.get_or_insert_with(|| output.progress_bar("Reading", done, total))
                .set_position(done);
        }
        Preparing::Waiting(reason) if reason != last_reason => {
            bar = None;
            output.warn(sentence(&reason));
            last_reason = reason;
        }
        Preparing::Waiting(_) => {}
    }
}

/// The file appears whole and private, so a script that waits for it never reads half a ticket.
fn write_ticket(path: &Path, ticket: &str) -> io::Result<()> {
    let mut draft = draft_beside(path)?;
    draft.write_all(ticket.as_bytes())?;
    sync(draft.as_file())?;
    let draft = draft.into_temp_path();
    let folder = Folder::open(draft.parent().unwrap_or(&draft))?;
    let [old, new] = [&draft, path].map(|path| Path::new(path.file_name().unwrap_or_default()));
    match is_empty_file(path) {
        true => std::fs::rename(&draft, path),
        false => rename_new(&folder, old, &folder, new),
    }
}

fn draft_beside(path: &Path) -> io::Result<NamedTempFile> {
    if path.symlink_metadata().is_ok() && !is_empty_file(path) {
        let mut problem = "it exists, and is not overwritten; choose another name".to_string();
        let text = path.is_file().then(|| File::open(path).and_then(read_text).ok()).flatten();
        if text.is_some_and(|text| Ticket::parse(&text).is_ok()) {
            problem += ". If this device made that ticket, `spores status` gives its id, and `spores wait ID` goes on with it";
        }
        return Err(io::Error::other(problem));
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
