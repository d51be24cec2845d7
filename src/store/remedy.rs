//! What is done about each error of a disk. All code that touches one goes by this table.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use cap_std::fs::Dir;

use crate::platform::{Folder, files};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Remedy {
    /// It may pass, or the user can mend it: keep everything, say so, and try again.
    Wait,
    /// The file system lacks the feature. A step that needs it fails, and any other is left out.
    DoWithout,
    /// It will never work on this disk.
    Fail,
}

impl Remedy {
    pub fn of(error: &io::Error) -> Self {
        match error.kind() {
            _ if files::is_unsupported(error) => Self::DoWithout,
            _ if files::is_hopeless(error) => Self::Fail,
            io::ErrorKind::Unsupported => Self::DoWithout,
            io::ErrorKind::FileTooLarge => Self::Fail,
            // Full, unplugged, read-only, forbidden, busy or faulty. Waiting loses nothing, so it
            // also serves for whatever is unknown.
            _ => Self::Wait,
        }
    }
}

/// For a step that can be left out.
pub(crate) fn optional(result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| (Remedy::of(&error) == Remedy::DoWithout).then_some(()).ok_or(error))
}

pub(crate) fn sync(file: &File) -> io::Result<()> {
    optional(files::sync_file(file))
}

/// Makes the entry of this path in its folder durable.
pub(crate) fn sync_parent(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), |folder| sync_folder(&Folder::open(folder)?.dir, "."))
}

/// Writes a file beside `path` and renames it over that, so that a crash leaves the old or the new.
pub(super) fn write_whole(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = path.with_extension("new");
    let write = |mut file: File| file.write_all(bytes).and_then(|()| sync(&file));
    let written = File::create(&draft).and_then(write).and_then(|()| std::fs::rename(&draft, path));
    written.inspect_err(|_| drop(std::fs::remove_file(&draft)))?;
    sync_parent(path)
}

pub(super) fn sync_folder(parent: &Dir, path: impl AsRef<Path>) -> io::Result<()> {
    optional(files::sync_folder(parent, path.as_ref()))
}

/// Where the system cannot, see [`files::SYNCS_FILE_SYSTEMS`], each file must have been synced.
pub(super) fn sync_file_system(folder: &Dir) -> io::Result<()> {
    optional(files::sync_file_system(folder))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_that_a_disk_lacks_is_done_without_and_one_that_fails_is_not() {
        let kinds = [io::ErrorKind::Unsupported, io::ErrorKind::StorageFull];
        assert_eq!(kinds.map(|kind| optional(Err(kind.into())).is_ok()), [true, false]);
    }
}
