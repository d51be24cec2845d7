//! Where `receive` puts what comes: in a folder, or by way of the home on standard output.

use std::io::{self, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};

use serde_json::json;

use super::args::ReceiveArguments;
use super::context::Context;
use super::display::completion;
use super::output::Output;
use crate::protocol::endpoint::transfer::Link;
use crate::protocol::endpoint::transfer::{Ticket, TransferStatus};
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::protocol::proto::Shape;
use crate::protocol::text::printable;
use crate::store::{Unprinted, check_folder, copy_into};

pub(super) struct Destination {
    /// `None` if it is only printed.
    out: Option<PathBuf>,
    /// Where it waits to be printed, by this command or by an earlier one.
    kept: Unprinted,
    /// The bytes go to standard output as they are.
    is_raw: bool,
    is_note: bool,
}

impl Destination {
    pub fn of_ticket(
        context: &Context,
        arguments: &ReceiveArguments,
        ticket: &Ticket,
    ) -> Result<Self> {
        let kept = Unprinted::new(&context.home, ticket)?;
        Self::choose(context, arguments, ticket.summary()?.shape, kept)
    }

    /// `None` unless the text is a link whose file waits in the home.
    pub fn of_used_link(
        context: &Context,
        arguments: &ReceiveArguments,
        text: &str,
    ) -> Result<Option<Self>> {
        for (link, shape) in
            Link::parse(text).iter().flat_map(|l| [(l, Shape::File), (l, Shape::Note)])
        {
            let kept = Unprinted::of_link(&context.home, link, shape == Shape::Note)?;
            if kept.file().is_some() {
                return Self::choose(context, arguments, shape, kept).map(Some);
            }
        }
        Ok(None)
    }

    /// The folder to receive into.
    pub fn folder(&self) -> &Path {
        self.out.as_ref().unwrap_or(&self.kept.folder)
    }

    /// Whether what is received into `folder` gets to where it is wanted now.
    pub fn ends_up_from(&self, folder: &Path) -> bool {
        folder == self.folder() || folder == self.kept.folder
    }

    /// Deals with the file that an earlier command left in the home, if there is one.
    pub fn hand_out(&self, output: Output) -> Option<Result<()>> {
        let file = self.kept.file()?;
        Some(match &self.out {
            None if output.is_json => self.read_note(&file).and_then(|text| {
                output.json(&json!({ "event": "complete", "text": text }));
                self.kept.remove()
            }),
            None => self.print(&file),
            Some(out) => self.move_out(&file, out).map(|path| {
                let line = format!("It had been received already, and is now in {path}");
                output.result(&json!({ "event": "complete", "path": path }), line);
            }),
        })
    }

    pub fn conclude(&self, output: Output, mut status: TransferStatus) -> Result<()> {
        if let Some((file, out)) = self.kept.file().zip(self.out.as_ref()) {
            status.path = Some(self.move_out(&file, out)?);
        }
        let file = self.kept.file().or(status.path.clone().map(PathBuf::from));
        if self.out.is_none() {
            (status.path, status.renamed_count) = (None, 0);
        }
        // It is empty unless the transfer is complete.
        self.kept.remove_if_empty();
        let (mut object, line) = completion(output, status)?;
        let Some(file) = file.filter(|_| self.out.is_none() || self.is_note) else {
            output.result(&object, line);
            return Ok(());
        };
        output.say(line);
        if output.is_json {
            object["text"] = self.read_note(&file)?.into();
            output.json(&object);
            return self.kept.remove();
        }
        self.print(&file)
    }

    fn choose(
        context: &Context,
        arguments: &ReceiveArguments,
        shape: Shape,
        kept: Unprinted,
    ) -> Result<Self> {
        let out = arguments.out.as_deref();
        let (is_raw, is_note) = (out.is_some_and(|out| out == "-"), shape == Shape::Note);
        let obstacle = match shape {
            Shape::Folder | Shape::Several => Some("takes one file, and more is on offer"),
            _ if arguments.detach || context.output.is_json => {
                Some("rules out --detach and --json")
            }
            Shape::File if io::stdout().is_terminal() => {
                Some("does not print a file to a terminal")
            }
            _ => None,
        };
        if let Some(obstacle) = obstacle.filter(|_| is_raw) {
            return Err(Error::new(ErrorKind::Usage, format!("--out - {obstacle}: give a folder")));
        }
        let is_printed = is_raw || (is_note && out.is_none() && !arguments.detach);
        let out = (!is_printed).then(|| std::path::absolute(out.unwrap_or(Path::new("."))));
        let out = out.transpose().explain(ErrorKind::BadPath, "cannot use --out")?;
        Ok(Self { out, kept, is_raw: is_raw && !io::stdout().is_terminal(), is_note })
    }

    fn move_out(&self, file: &Path, out: &Path) -> Result<String> {
        let moved = self.kept.read(file).and_then(|(content, size)| {
            check_folder(out, size, size).and_then(|()| copy_into(file, content, out))
        });
        let path = moved.explain(
            ErrorKind::BadPath,
            kept_after(&format!("write to {}", out.display()), file),
        )?;
        self.kept.remove().map(|()| path.to_string_lossy().into_owned())
    }

    fn read_note(&self, file: &Path) -> Result<String> {
        let mut bytes = Vec::new();
        let read =
            self.kept.read(file).and_then(|(mut content, _)| content.read_to_end(&mut bytes));
        read.explain(ErrorKind::System, format!("cannot read {}", file.display()))?;
        Ok(crate::protocol::text::decode(&bytes))
    }

    fn print(&self, file: &Path) -> Result<()> {
        let failure = kept_after("print it", file);
        if self.is_raw {
            let copied = self
                .kept
                .read(file)
                .and_then(|(mut file, _)| io::copy(&mut file, &mut io::stdout()));
            copied.and_then(|_| io::stdout().flush()).explain(ErrorKind::System, failure)?;
        } else {
            let show = |line: &str| {
                let cells: Vec<_> = line.split('\t').map(printable).collect();
                writeln!(io::stdout(), "{}", cells.join("\t"))
            };
            self.read_note(file)?.lines().try_for_each(show).explain(ErrorKind::System, failure)?;
        }
        self.kept.remove()
    }
}

fn kept_after(action: &str, file: &Path) -> String {
    let file = file.display();
    format!(
        "what was received stays in {file} until `receive` is run again, since it cannot {action}"
    )
}
