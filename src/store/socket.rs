//! Where a home's control socket is.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use super::home::{Home, set_mode};

const SOCKET: &str = "control.sock";
/// On a file system that has no sockets, this holds the path of one in the temporary folder.
const SIGNPOST: &str = "control.path";
/// The shortest limit on a socket's path among Unix systems.
const MAX_SOCKET_PATH: usize = 100;

/// The listener, and the private folder that it is in if that is not the home.
pub(crate) type Bound = (UnixListener, Option<tempfile::TempDir>);

/// Call it only with the home locked: it replaces the socket of a node that died.
pub(crate) fn bind(home: &Home) -> io::Result<Bound> {
    let bind = |path: &Path| {
        fs::remove_file(path).ok();
        let listener = UnixListener::bind(path)?;
        set_mode(path, 0o600).map(|()| listener)
    };
    let signpost = home.state().join(SIGNPOST);
    fs::remove_file(&signpost).ok();
    if let Ok(listener) = shortened(&home.state(), bind) {
        return Ok((listener, None));
    }
    let folder = tempfile::Builder::new().prefix("spores-").tempdir()?;
    set_mode(folder.path(), 0o700)?;
    let listener = shortened(folder.path(), bind)?;
    fs::write(signpost, folder.path().to_string_lossy().as_bytes())?;
    Ok((listener, Some(folder)))
}

pub(crate) fn connect(home: &Home) -> io::Result<UnixStream> {
    let elsewhere = fs::read_to_string(home.state().join(SIGNPOST)).map(PathBuf::from);
    shortened(&elsewhere.unwrap_or(home.state()), |path| UnixStream::connect(path))
}

/// Calls `work` with a path to the socket in `folder` that is short enough for the kernel.
fn shortened<T>(folder: &Path, work: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    let path = folder.join(SOCKET);
    if path.as_os_str().len() <= MAX_SOCKET_PATH {
        return work(&path);
    }
    let folder = File::open(folder)?;
    work(Path::new(&format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd())))
}
