//! The folder that holds one device's state.
//!
//! Keys and the control socket live in a subfolder that only the owner can enter, so they are
//! private whatever the mode of the home itself.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use crate::error::{Error, ErrorKind, Explain, Result};

const PRIVATE: u32 = 0o700;
const SOCKET: &str = "control.sock";
/// The shortest limit on a socket's path among Unix systems.
const MAX_SOCKET_PATH: usize = 100;

#[derive(Clone, Debug)]
pub(crate) struct Home {
    root: PathBuf,
}

/// Proof that no other process uses the home.
pub(crate) struct HomeLock {
    _file: File,
}

impl Home {
    pub fn new(root: &Path) -> Self {
        Self { root: root.into() }
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn database_path(&self) -> PathBuf {
        self.state().join("spores.redb")
    }

    pub fn shelf(&self) -> super::Shelf {
        super::Shelf(self.state().join("custody"))
    }

    /// Creates the home if need be, and takes it for this process.
    pub fn lock(&self) -> Result<HomeLock> {
        let failure = || format!("cannot use {} as a home", self.root.display());
        self.make_private().explain(ErrorKind::Store, failure())?;
        let file = File::create(self.state().join("lock")).explain(ErrorKind::Store, failure())?;
        match file.try_lock() {
            Ok(()) => Ok(HomeLock { _file: file }),
            Err(TryLockError::WouldBlock) => {
                let root = self.root.display();
                let message =
                    format!("a node already runs on {root}: stop it, or choose another --home");
                Err(Error::new(ErrorKind::HomeInUse, message))
            }
            Err(TryLockError::Error(error)) => Err(error).explain(ErrorKind::Store, failure()),
        }
    }

    /// Calls `work` with a path to the control socket that is short enough for the kernel.
    pub fn with_socket<T>(&self, work: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
        let path = self.state().join(SOCKET);
        if path.as_os_str().len() <= MAX_SOCKET_PATH {
            return work(&path);
        }
        let folder = File::open(self.state())?;
        work(Path::new(&format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd())))
    }

    fn state(&self) -> PathBuf {
        self.root.join("state")
    }

    fn make_private(&self) -> io::Result<()> {
        let state = self.state();
        DirBuilder::new().recursive(true).mode(PRIVATE).create(&state)?;
        let (owner, me) = (fs::metadata(&state)?.uid(), rustix::process::geteuid().as_raw());
        if owner != me {
            return Err(io::Error::other(format!(
                "it belongs to user {owner}, and you are user {me}"
            )));
        }
        fs::set_permissions(&state, Permissions::from_mode(PRIVATE))
    }
}
