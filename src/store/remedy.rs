//! What is done about each error of a disk. All code that touches one goes by this table.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use rustix::io::Errno;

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
        use io::ErrorKind as Kind;
        match Errno::from_io_error(error) {
            Some(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP | Errno::NOTTY) => Self::DoWithout,
            Some(Errno::FBIG | Errno::OVERFLOW | Errno::MLINK | Errno::XDEV) => Self::Fail,
            Some(Errno::NAMETOOLONG | Errno::ILSEQ) => Self::Fail,
            None if error.kind() == Kind::Unsupported => Self::DoWithout,
            None if error.kind() == Kind::FileTooLarge => Self::Fail,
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

#[expect(clippy::disallowed_methods)]
pub(crate) fn sync(file: &File) -> io::Result<()> {
    optional(file.sync_all())
}

/// Makes the entry of this path in its folder durable.
pub(crate) fn sync_parent(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), |folder| sync(&File::open(folder)?))
}

/// Writes a file beside `path` and renames it over that, so that a crash leaves the old or the new.
pub(super) fn write_whole(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = path.with_extension("new");
    let write = |mut file: File| file.write_all(bytes).and_then(|()| sync(&file));
    let written = File::create(&draft).and_then(write).and_then(|()| std::fs::rename(&draft, path));
    written.inspect_err(|_| drop(std::fs::remove_file(&draft)))?;
    sync_parent(path)
}

#[cfg(target_os = "linux")]
pub(crate) fn sync_file_system(folder: &File) -> io::Result<()> {
    optional(rustix::fs::syncfs(folder).map_err(Into::into))
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn sync_file_system(folder: &File) -> io::Result<()> {
    rustix::fs::sync();
    sync(folder)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_can_pass_is_waited_for() {
        let remedy = |errno: Errno| Remedy::of(&errno.into());
        let passing = [Errno::NOSPC, Errno::DQUOT, Errno::IO, Errno::ROFS, Errno::STALE];
        assert_eq!(passing.map(remedy), [Remedy::Wait; 5]);
        assert_eq!([Errno::FBIG, Errno::NAMETOOLONG].map(remedy), [Remedy::Fail; 2]);
    }

    #[test]
    fn a_sync_that_a_file_lacks_is_done_without_and_one_that_fails_is_not() {
        let (pipe, _) = io::pipe().unwrap();
        sync(&std::os::fd::OwnedFd::from(pipe).into()).unwrap();
        assert!(optional(Err(Errno::IO.into())).is_err());
    }
}
