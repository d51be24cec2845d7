//! What a folder can take, found out before anything is sent to it.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::path::Path;

use bytesize::ByteSize;

use crate::platform::files;

/// Creates the folder to receive into, and checks that it can take `room` bytes, with `largest` of
/// them in one file.
pub(crate) fn check_folder(folder: &Path, room: u64, largest: u64) -> io::Result<()> {
    if folder.exists() && !folder.is_dir() {
        return Err(io::Error::other("it is not a folder"));
    }
    fs::create_dir_all(folder)?;
    check_file_size(&probe_in(folder)?, largest)?;
    match free_space(folder)? {
        Some(free) if free < room => {
            let (room, free) = (ByteSize(room), ByteSize(free));
            Err(io::Error::other(format!("the transfer needs {room}, and {free} is free")))
        }
        _ => Ok(()),
    }
}

/// Fails unless a file can be made in `folder`. `None` for a file system that reports no size.
pub(crate) fn free_space(folder: &Path) -> io::Result<Option<u64>> {
    probe_in(folder).and_then(|_| files::free_space(folder))
}

/// Fails if this file could not grow to `size`. The kernel refuses to seek past its file system's
/// limit, and seeking writes nothing.
pub(super) fn check_file_size(mut file: &File, size: u64) -> io::Result<()> {
    let limit = if files::file_size_limit().is_some_and(|limit| limit < size) {
        "`ulimit -f` allows"
    } else if file.seek(SeekFrom::Start(size)).is_err() {
        "this file system can hold (FAT32 stops at 4 GiB)"
    } else {
        return Ok(());
    };
    let problem = format!("a file of {} is more than {limit}", ByteSize(size));
    Err(io::Error::new(io::ErrorKind::FileTooLarge, problem))
}

/// The error leaves out the probe's name, which the user never gave.
fn probe_in(folder: &Path) -> io::Result<File> {
    tempfile::tempfile_in(folder).map_err(|error| error.kind().into())
}
