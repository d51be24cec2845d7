//! Streams and notes, which pass through a private file in the home: what is sent must be read
//! twice, to hash it and to send it, and what is received must be verified before it is shown.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::core::stopped;
use super::system;
use crate::protocol::endpoint::transfer::Link;
use crate::protocol::endpoint::transfer::summary::{MAX_NOTE_SIZE, MAX_SIZE};
use crate::protocol::endpoint::transfer::{Flaw, Ticket};
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::protocol::proto::Shape;
use crate::store::{Home, SpoolFolder, sync};

/// The file name under which a note travels.
pub(crate) const NOTE_NAME: &str = "note.txt";

/// Removed when dropped, unless the node has taken it over.
pub(crate) struct Spooled {
    folder: SpoolFolder,
    pub path: PathBuf,
}

impl Spooled {
    pub async fn new(
        home: &Home,
        name: &Path,
        content: impl Read + Send + 'static,
        is_note: bool,
    ) -> Result<Self> {
        let failure = format!("cannot keep a copy in {}", home.spool().display());
        let folder = home.new_spool_folder().explain(ErrorKind::Store, &failure)?;
        let path = folder.path().join(name.file_name().unwrap_or("stdin".as_ref()));
        let mut file = File::create_new(&path).explain(ErrorKind::Store, &failure)?;
        let (limit, flaw) =
            if is_note { (MAX_NOTE_SIZE, Flaw::Note) } else { (MAX_SIZE, Flaw::Size) };
        // On a thread, since a read may wait for ever and Ctrl-C must still work.
        let (reply, copied) = tokio::sync::oneshot::channel();
        system::spawn("spool", move || {
            let size = io::copy(&mut content.take(limit + 1), &mut file);
            reply.send(size.and_then(|size| sync(&file).map(|()| size))).ok();
        })?;
        if copied.await.map_err(stopped)?.explain(ErrorKind::Store, failure)? > limit {
            return Err(Error::new(ErrorKind::Limit, format!("cannot send that: {flaw}")));
        }
        Ok(Self { folder, path })
    }

    pub fn leave_to_node(self) {
        self.folder.leave_to_node();
    }
}

/// The folder in which a download waits until it has been printed. The same ticket finds it again,
/// and so does its link, which by then the swarm says is used.
pub(crate) struct Unprinted(pub PathBuf);

impl Unprinted {
    pub fn new(home: &Home, ticket: &Ticket) -> Result<Self> {
        let by_ticket = Self::named(home, &ticket.hash())?;
        match Link::parse(&ticket.link) {
            Ok(link) if !by_ticket.0.exists() => {
                Self::of_link(home, &link, ticket.summary()?.shape == Shape::Note)
            }
            _ => Ok(by_ticket),
        }
    }

    pub fn of_link(home: &Home, link: &Link, is_note: bool) -> Result<Self> {
        Self::named(home, format!("{} {is_note}", link.to_text()).as_bytes())
    }

    /// The files that wait in this home.
    pub fn list(home: &Home) -> Vec<PathBuf> {
        let folders = fs::read_dir(home.unprinted()).into_iter().flatten().flatten();
        folders.filter_map(|folder| Self(folder.path()).file()).collect()
    }

    fn named(home: &Home, name: &[u8]) -> Result<Self> {
        let folder = home.unprinted().join(blake3::hash(name).to_hex().as_str());
        std::path::absolute(folder).map(Self).explain(ErrorKind::BadPath, "cannot use the home")
    }

    /// There is one once the transfer is complete.
    pub fn file(&self) -> Option<PathBuf> {
        fs::read_dir(&self.0).ok()?.flatten().map(|entry| entry.path()).find(|path| path.is_file())
    }

    /// Does nothing if it holds a file.
    pub fn remove_if_empty(&self) {
        fs::remove_dir(&self.0).ok();
    }

    pub fn remove(&self) -> Result<()> {
        let failure = format!("cannot remove {}", self.0.display());
        let removed = if self.0.exists() { fs::remove_dir_all(&self.0) } else { Ok(()) };
        removed.explain(ErrorKind::Store, failure)
    }
}
