//! All that differs between operating systems. `unix` and `windows` offer the same items, and the first
//! has their comments.

#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;

use std::path::{Path, PathBuf};

use cap_std::fs::Dir;

#[cfg(unix)]
pub(crate) use unix::{control, files, process};
#[cfg(windows)]
pub(crate) use windows::{control, files, process};

/// An open folder. Windows renames only by path, and does not let the path of an open folder change.
pub(crate) struct Folder {
    pub dir: Dir,
    pub path: PathBuf,
}

impl Folder {
    pub fn open(path: &Path) -> std::io::Result<Self> {
        Ok(Self {
            dir: Dir::open_ambient_dir(path, cap_std::ambient_authority())?,
            path: path.into(),
        })
    }
}

/// Who owns a file, and its mode, where a system has those.
pub(crate) struct Ownership {
    /// Its owner, if that is neither this user nor root.
    pub stranger: Option<u32>,
    pub mode: u32,
}
