//! Moving verified entries out of the staging folder, to names that are not taken.
//!
//! An entry that is no longer there was moved before a crash, and is not missed.

use std::fs::Permissions;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use cap_std::fs::Dir;
use rustix::fs::{AtFlags, RenameFlags, renameat, renameat_with, statat};
use rustix::io::Errno;

use super::layout::Layout;
use super::names::numbered;
use super::remedy::{Remedy, sync, sync_parent};
use crate::protocol::endpoint::transfer::Placed;
use crate::protocol::onion::TransferId;

/// The folder, inside the staging folder, that holds the tree. Its name is the format's version.
pub(super) const TREE: &str = "v1";
const MAX_NAME_ATTEMPTS: u32 = 10_000;
const MAX_REPORTED: usize = 100;

/// Returns the name that the tree got.
pub(super) fn place_wrapped(
    staging: &Dir,
    out: &Dir,
    id: TransferId,
) -> io::Result<Option<String>> {
    place(staging, TREE.as_ref(), out, &format!("delivery-{}", &id.to_string()[..8]))
}

/// Returns the name that the entry at depth 0 got, if there is only one.
pub(super) fn place_each(
    staging: &Dir,
    out: &Dir,
    layout: &mut Layout,
) -> io::Result<Option<String>> {
    let (manifest, mut names) = (layout.manifest.clone(), Vec::new());
    for (index, _) in manifest.entries().filter(|(_, entry)| entry.depth == 0) {
        let wanted = layout.path(index).to_string_lossy().into_owned();
        let name = place(staging, &Path::new(TREE).join(&wanted), out, &wanted)?;
        if let Some(other) = name.clone().filter(|name| *name != wanted) {
            layout.rename(index, other);
        }
        names.push(name);
    }
    Ok(names.pop().filter(|_| names.is_empty()).flatten())
}

pub(super) fn report(path: PathBuf, layout: &Layout) -> Placed {
    let renamed_count = layout.renamed().len() as u64;
    Placed { path, renamed: layout.renamed().take(MAX_REPORTED).collect(), renamed_count }
}

fn place(staging: &Dir, path: &Path, out: &Dir, wanted: &str) -> io::Result<Option<String>> {
    if !staging.try_exists(path)? {
        return Ok(None);
    }
    for name in (0..MAX_NAME_ATTEMPTS).map(|attempt| numbered(wanted, attempt)) {
        match rename_new(staging, path, out, name.as_ref()) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            result => return result.map(|()| Some(name)),
        }
    }
    Err(io::Error::other("10,000 files there have this name already"))
}

/// Renames, unless the new name is taken.
pub(crate) fn rename_new(from: impl AsFd, old: &Path, to: impl AsFd, new: &Path) -> io::Result<()> {
    match renameat_with(&from, old, &to, new, RenameFlags::NOREPLACE).map_err(io::Error::from) {
        // Network and FUSE file systems may lack `NOREPLACE`, so there the name is checked first.
        Err(error) if Remedy::of(&error) == Remedy::DoWithout => {
            match statat(&to, new, AtFlags::SYMLINK_NOFOLLOW) {
                Ok(_) => Err(Errno::EXIST.into()),
                Err(Errno::NOENT) => Ok(renameat(from, old, to, new)?),
                Err(error) => Err(error.into()),
            }
        }
        result => result,
    }
}

/// Writes the content of a file into `folder`, under its name if that is not taken.
pub(crate) fn copy_into(
    file: &Path,
    mut content: impl io::Read,
    folder: &Path,
) -> io::Result<PathBuf> {
    let mut draft = tempfile::Builder::new();
    let mut draft = draft.permissions(Permissions::from_mode(0o666)).tempfile_in(folder)?;
    io::copy(&mut content, &mut draft)?;
    sync(draft.as_file())?;
    let out = Dir::open_ambient_dir(folder, cap_std::ambient_authority())?;
    let [old, wanted] = [draft.path(), file].map(|path| path.file_name().unwrap_or_default());
    let name = place(&out, old.as_ref(), &out, &wanted.to_string_lossy())?;
    let path = folder.join(name.ok_or(io::ErrorKind::NotFound)?);
    sync_parent(&path).map(|()| path)
}
