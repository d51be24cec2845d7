//! The folder that holds one device's state.
//!
//! Keys and the control socket live in a subfolder that only the owner can enter, so they are
//! private whatever the mode of the home itself.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use super::vault::{Pouch, SPOOL, UNPRINTED, Vault};
use super::{Packer, key_file, random};
use crate::platform::files::{self, path_from};
use crate::protocol::crypto::Secret;
use crate::protocol::endpoint::transfer::Transfer;
use crate::protocol::error::{Error, ErrorKind, Explain, Result};

pub(super) const CUSTODY: &str = "custody";
/// Holds all that a locked home keeps. It has the other two names before and after it counts.
pub(super) const SEALED: &str = "sealed";
pub(super) const SEALED_DRAFT: &str = "sealed.new";
pub(super) const SEALED_REMNANT: &str = "sealed.old";
pub(super) const KEY_FILE: &str = "key";

#[derive(Clone)]
pub(crate) struct Home {
    root: PathBuf,
    /// Once it has been unlocked. Its clones share this.
    key: Arc<Mutex<Option<Secret>>>,
}

/// Proof that no other process uses the home.
pub(crate) struct HomeLock {
    _file: File,
}

/// A node that starts leaves it alone for as long as this exists.
pub(crate) struct SpoolFolder {
    /// First, since Windows removes no folder that is open.
    _hold: File,
    folder: tempfile::TempDir,
    path: PathBuf,
    pouch: Option<Pouch>,
}

impl SpoolFolder {
    /// In a locked home it only stands for the folder.
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn packer(&self) -> io::Result<Packer> {
        match self.pouch.clone() {
            Some(pouch) => Packer::sealed(pouch, random()?),
            None => Packer::plain(&self.path),
        }
    }

    /// The node removes it when its transfer ends.
    pub fn leave_to_node(mut self) {
        self.folder.disable_cleanup(true);
    }
}

impl Home {
    pub fn new(root: &Path) -> Self {
        Self { root: root.into(), key: Arc::default() }
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn database_path(&self) -> PathBuf {
        self.state().join("spores.redb")
    }

    /// Whether it holds a device.
    pub fn exists(&self) -> bool {
        self.database_path().is_file() || self.key_path().exists()
    }

    /// Whether it has a passphrase.
    pub fn is_locked(&self) -> bool {
        self.state().join(SEALED).exists()
    }

    pub fn unlock(&self, passphrase: &str) -> Result<()> {
        key_file::open(&self.key_path(), passphrase).map(|key| self.keep_key(Some(key)))
    }

    /// `None` if it has no passphrase. It fails if it has one, and has not been unlocked.
    pub fn vault(&self) -> Result<Option<Vault>> {
        if !self.is_locked() {
            return Ok(None);
        }
        let key = self.key.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let message =
            format!("{} is locked, and its passphrase was not given", self.root.display());
        let locked = Error::new(ErrorKind::Locked, message);
        let key = key.ok_or(locked.clone())?;
        key_file::holds(&self.key_path(), &key)?.then_some(()).ok_or(locked)?;
        let state = self.state().canonicalize().explain(ErrorKind::Store, self.root.display())?;
        Ok(Some(Vault { key, root: state.join(SEALED), state }))
    }

    pub(super) fn keep_key(&self, key: Option<Secret>) {
        *self.key.lock().unwrap_or_else(PoisonError::into_inner) = key;
    }

    fn key_path(&self) -> PathBuf {
        self.state().join(SEALED).join(KEY_FILE)
    }

    /// Holds private copies of what has no file of its own to be sent from, a folder each.
    pub fn spool(&self) -> PathBuf {
        self.state().join(SPOOL)
    }

    /// Holds what was received for standard output, until it has been printed.
    pub fn unprinted(&self) -> PathBuf {
        self.state().join(UNPRINTED)
    }

    /// A new folder in the spool, which is removed when dropped.
    pub fn new_spool_folder(&self) -> io::Result<SpoolFolder> {
        let (vault, spool) =
            (self.vault().map_err(io::Error::other)?, self.spool().canonicalize()?);
        let parent = vault.as_ref().map_or(spool.clone(), |vault| vault.root.join(SPOOL));
        let folder = tempfile::Builder::new().prefix("").rand_bytes(12).tempdir_in(parent)?;
        let name = folder.path().file_name().unwrap_or_default().to_string_lossy();
        let (path, pouch) = (spool.join(&*name), vault.map(|vault| vault.pouch(SPOOL, &name)));
        Ok(SpoolFolder { path, pouch, _hold: files::hold(folder.path())?, folder })
    }

    /// Where a stored path is now, if it is of the spool. The home may have moved since, even from a
    /// system with the other separator.
    pub fn find_in_spool(&self, stored: &[u8]) -> Option<PathBuf> {
        b"/\\".iter().find_map(|separator| {
            let parts: Vec<_> = stored.split(|byte| byte == separator).map(path_from).collect();
            let is_here = |name: &Path| {
                name.file_name() == Some(name.as_os_str())
                    && self.spools().iter().any(|spool| spool.join(name).is_dir())
            };
            let at = (1..parts.len())
                .find(|at| parts[at - 1] == Path::new(SPOOL) && is_here(&parts[*at]))?;
            Some(self.spool().canonicalize().ok()?.join(PathBuf::from_iter(&parts[at..])))
        })
    }

    /// Where the spool's folders really are, in an open home and in a locked one.
    fn spools(&self) -> [PathBuf; 2] {
        [self.spool(), self.state().join(SEALED).join(SPOOL)]
    }

    /// Removes the folders in the spool that these paths are in.
    pub fn unspool(&self, paths: &[PathBuf]) {
        self.sweep_spool(|_, folder| paths.iter().any(|path| path.starts_with(folder)));
    }

    /// `is_doomed` is given each folder's real path, and the one that stands for it.
    fn sweep_spool(&self, is_doomed: impl Fn(&Path, &Path) -> bool) {
        let Ok(spool) = self.spool().canonicalize() else { return };
        for parent in self.spools() {
            sweep(&parent, |real| {
                is_doomed(real, &spool.join(real.file_name().unwrap_or_default()))
            });
        }
    }

    /// Removes what a crash has left of transfers that have ended, or that never began.
    pub fn tidy<'a>(&self, transfers: impl Iterator<Item = &'a Transfer>) {
        let open: Vec<_> = transfers.filter(|transfer| transfer.outcome().is_none()).collect();
        let paths = || open.iter().flat_map(|transfer| transfer.paths());
        self.sweep_spool(|real, folder| {
            !paths().any(|p| p.starts_with(folder)) && !files::is_held(real)
        });
        for folder in [self.seals(), self.attended()] {
            sweep(&folder, |file| !open.iter().any(|t| file.ends_with(t.id.to_string())));
        }
    }

    /// A mark of this very folder, which a copy of it does not have.
    pub fn birth(&self) -> io::Result<u64> {
        files::birth(&self.state())
    }

    /// Holds a file for each transfer that a command stayed to follow.
    pub(super) fn attended(&self) -> PathBuf {
        self.state().join("attended")
    }

    /// Holds an empty file for each download that has been verified.
    pub(super) fn seals(&self) -> PathBuf {
        self.state().join("verified")
    }

    /// Creates the home if need be, and takes it for this process.
    pub fn lock(&self) -> Result<HomeLock> {
        let failure = || format!("cannot use {} as a home", self.root.display());
        self.make_private().explain(ErrorKind::Store, failure())?;
        let file = File::create(self.state().join("lock")).explain(ErrorKind::Store, failure())?;
        match file.try_lock() {
            Ok(()) => Ok(HomeLock { _file: file }),
            Err(TryLockError::WouldBlock) => Err(self.in_use()),
            Err(TryLockError::Error(error)) => Err(error).explain(ErrorKind::Store, failure()),
        }
    }

    pub fn in_use(&self) -> Error {
        let root = self.root.display();
        let message = format!("a node already runs on {root}: stop it, or choose another --home");
        Error::new(ErrorKind::HomeInUse, message)
    }

    pub fn state(&self) -> PathBuf {
        self.root.join("state")
    }

    fn make_private(&self) -> io::Result<()> {
        let folders = [self.state(), self.spool(), self.seals(), self.attended()];
        folders.iter().try_for_each(|folder| files::make_private(folder))
    }
}

/// What cannot be removed now is found again at the next start.
fn sweep(folder: &Path, is_doomed: impl Fn(&Path) -> bool) {
    let entries = folder.canonicalize().and_then(fs::read_dir).into_iter().flatten().flatten();
    for path in entries.map(|entry| entry.path()).filter(|path| is_doomed(path)) {
        fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path)).ok();
    }
}
