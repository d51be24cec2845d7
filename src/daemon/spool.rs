//! Streams and notes, which pass through a private file in the home: what is sent must be read
//! twice, to hash it and to send it.

use std::io::Read;
use std::path::{Path, PathBuf};

use super::core::stopped;
use super::system;
use crate::protocol::endpoint::transfer::Flaw;
use crate::protocol::endpoint::transfer::summary::{MAX_NOTE_SIZE, MAX_SIZE};
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::store::{Home, SpoolFolder};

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
        let name = PathBuf::from(name.file_name().unwrap_or("stdin".as_ref()));
        let (path, mut packer) =
            (folder.path().join(&name), folder.packer().explain(ErrorKind::Store, &failure)?);
        let (limit, flaw) =
            if is_note { (MAX_NOTE_SIZE, Flaw::Note) } else { (MAX_SIZE, Flaw::Size) };
        // On a thread, since a read may wait for ever and Ctrl-C must still work.
        let (reply, copied) = tokio::sync::oneshot::channel();
        system::spawn("spool", move || {
            let size = packer.add_file(&name, content.take(limit + 1), None);
            reply.send(size.and_then(|size| packer.finish().map(|()| size))).ok();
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
