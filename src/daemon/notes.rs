//! Reading a note where it was delivered. No copy of it is kept in the home.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::spool::NOTE_NAME;
use crate::protocol::endpoint::people::Mail;
use crate::protocol::endpoint::transfer::summary::MAX_NOTE_SIZE;

impl Mail {
    /// The text of a note that has come, unless its file has since been moved or removed. It is the
    /// sender's: escape it before showing it.
    pub fn text(&self) -> Option<String> {
        let folder = self.path.as_ref().filter(|_| self.is_text && self.name == NOTE_NAME)?;
        let (path, mut bytes) = (Path::new(folder).join(NOTE_NAME), Vec::new());
        path.is_file().then_some(())?;
        File::open(path).ok()?.take(MAX_NOTE_SIZE).read_to_end(&mut bytes).ok()?;
        Some(crate::protocol::text::decode(&bytes))
    }
}
