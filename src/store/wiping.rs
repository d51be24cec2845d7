//! Erasing a home. Only the names that are ours are touched, and no link is followed.

use std::fs;
use std::io;
use std::path::PathBuf;

use super::Home;
use super::erasing::{entries, remove, shred};
use super::home::{CUSTODY, KEY_FILE, SEALED, SEALED_DRAFT, SEALED_REMNANT};
use super::remedy::sync_parent;
use super::vault::{SPOOL, UNPRINTED};

const PLAIN_DRAFT: &str = "spores.new";

/// Whether a node has ever used this folder. In any other, even a `config.toml` is not ours.
pub(crate) fn is_home(home: &Home) -> bool {
    let has = |name| home.state().join(name).exists();
    home.database_path().exists() || has(SEALED) || (has("lock") && has(SPOOL))
}

/// After this the device is gone, and nothing that was sealed can be read.
pub(crate) fn erase_keys(home: &Home) -> io::Result<()> {
    let state = home.state();
    let sealed =
        [SEALED, SEALED_DRAFT, SEALED_REMNANT].map(|folder| state.join(folder).join(KEY_FILE));
    let sealed = sealed.into_iter().flat_map(|key| [key.with_extension("new"), key]);
    let all = sealed.chain([home.database_path(), state.join(PLAIN_DRAFT)]);
    // One that fails must not spare the others.
    all.map(|path| shred(&path)).fold(Ok(()), Result::and)?;
    sync_parent(&home.database_path())
}

/// Returns what is left in the home's folder, because it is not ours.
pub(crate) fn erase_rest(home: &Home) -> io::Result<Vec<PathBuf>> {
    let state = home.state();
    erase_keys(home)?;
    remove(&home.root().join("config.toml"))?;
    // The last two show that an erasure that was cut off has more to do.
    let others = [
        "spores.redb",
        "verified",
        "attended",
        "control.sock",
        "control.path",
        "control.pipe",
        SPOOL,
        "lock",
    ];
    let names =
        [SEALED, SEALED_DRAFT, SEALED_REMNANT, CUSTODY, UNPRINTED].into_iter().chain(others);
    names.into_iter().try_for_each(|name| remove(&state.join(name)))?;
    let left = [entries(&state)?, entries(home.root())?].into_iter().flatten();
    let left = left.map(|entry| entry.path()).filter(|path| *path != state).collect();
    [&state, home.root()].map(fs::remove_dir).into_iter().for_each(drop);
    Ok(left)
}

/// A home is plain or sealed. This removes what a change from one to the other has left of the form
/// that does not count. Call it with the home's lock.
pub(super) fn remove_other_form(home: &Home) -> io::Result<()> {
    let (state, database) = (home.state(), home.database_path());
    for folder in [SEALED_DRAFT, SEALED_REMNANT].map(|name| state.join(name)) {
        shred(&folder.join(KEY_FILE)).and_then(|()| remove(&folder))?;
    }
    if !home.is_locked() {
        return Ok(());
    }
    [&database, &state.join(PLAIN_DRAFT)].into_iter().try_for_each(|path| shred(path))?;
    // The first release fails on this, where it would otherwise start a new device in the home.
    fs::create_dir_all(&database)?;
    [CUSTODY, UNPRINTED].into_iter().try_for_each(|name| remove(&state.join(name)))?;
    let spooled = entries(&state.join(SPOOL))?.into_iter().map(|entry| entry.path());
    spooled.filter(|path| path.is_dir()).try_for_each(|path| remove(&path))
}
