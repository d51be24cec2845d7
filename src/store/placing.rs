//! Moving verified entries out of the staging folder, to names that are not taken.
//!
//! An entry that is no longer there was moved before a crash, and is not missed.

use std::io;
use std::path::{Path, PathBuf};

use super::layout::Layout;
use super::names::numbered;
use super::remedy::{sync, sync_parent};
use crate::platform::Folder;
use crate::platform::files::{ordinary_draft, rename_new};
use crate::protocol::endpoint::transfer::Placed;
use crate::protocol::onion::TransferId;

/// The folder, inside the staging folder, that holds the tree. Its name is the format's version.
pub(super) const TREE: &str = "v1";
const MAX_NAME_ATTEMPTS: u32 = 10_000;
const MAX_REPORTED: usize = 100;

/// Returns the name that the tree got.
pub(super) fn place_wrapped(
    staging: &Folder,
    out: &Folder,
    id: TransferId,
) -> io::Result<Option<String>> {
    place(staging, TREE.as_ref(), out, &format!("delivery-{}", &id.to_string()[..8]))
}

/// Returns the name that the entry at depth 0 got, if there is only one.
pub(super) fn place_each(
    staging: &Folder,
    out: &Folder,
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

fn place(staging: &Folder, path: &Path, out: &Folder, wanted: &str) -> io::Result<Option<String>> {
    if !staging.dir.try_exists(path)? {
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

/// Writes the content of a file into `folder`, under its name if that is not taken.
pub(crate) fn copy_into(
    file: &Path,
    mut content: impl io::Read,
    folder: &Path,
) -> io::Result<PathBuf> {
    let mut draft = ordinary_draft(folder)?;
    io::copy(&mut content, &mut draft)?;
    sync(draft.as_file())?;
    let (draft, out) = (draft.into_temp_path(), Folder::open(folder)?);
    let [old, wanted] = [&*draft, file].map(|path| path.file_name().unwrap_or_default());
    let name = place(&out, old.as_ref(), &out, &wanted.to_string_lossy())?;
    let path = folder.join(name.ok_or(io::ErrorKind::NotFound)?);
    sync_parent(&path).map(|()| path)
}
