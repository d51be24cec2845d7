//! Removing files that held secrets. Overwriting helps on some disks, and is no proof on any.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use super::remedy::sync;
use crate::platform::files::link_count;

/// Fills it with zeros, unless it has more than so many names: another is someone's backup.
pub(super) fn overwrite(mut file: &File, names: u64) -> io::Result<()> {
    let metadata = file.metadata()?;
    if link_count(file)? <= names {
        io::copy(&mut io::repeat(0).take(metadata.len()), &mut file)?;
    }
    sync(file)
}

/// Overwrites a file, and removes it. It does nothing to a folder, and follows no link.
pub(super) fn shred(path: &Path) -> io::Result<()> {
    match path.symlink_metadata() {
        Ok(found) if found.is_dir() => return Ok(()),
        Ok(found) if found.is_file() => {
            File::options().write(true).open(path).and_then(|file| overwrite(&file, 1)).ok();
        }
        _ => {}
    }
    remove(path)
}

/// A file or a whole folder, if it is there.
pub(super) fn remove(path: &Path) -> io::Result<()> {
    match path.symlink_metadata() {
        Ok(found) if found.is_dir() => fs::remove_dir_all(path),
        Ok(_) => fs::remove_file(path),
        Err(error)
            if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) =>
        {
            Ok(())
        }
        Err(error) => Err(error),
    }
}

/// The entries of a folder, if it is there.
pub(super) fn entries(folder: &Path) -> io::Result<Vec<fs::DirEntry>> {
    match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        found => found?.collect(),
    }
}
