//! The control channel: a socket in the home's private folder. Both ends also check who the other is.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net;
use std::path::{Path, PathBuf};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{UnixListener, UnixStream};

use super::files::set_mode;

const SOCKET: &str = "control.sock";
/// Where the socket cannot be in the folder, this holds the path of one in the temporary folder.
const SIGNPOST: &str = "control.path";
/// The shortest limit on a socket's path among Unix systems.
const MAX_SOCKET_PATH: usize = 100;

pub(crate) struct Listener {
    listener: UnixListener,
    _folder: Option<tempfile::TempDir>,
}

impl Listener {
    /// Call it only with the home's lock: it replaces the socket of a node that died.
    pub fn bind(state: &Path) -> io::Result<Self> {
        let bind = |path: &Path| {
            fs::remove_file(path).ok();
            let listener = UnixListener::bind(path)?;
            set_mode(path, 0o600).map(|()| listener)
        };
        let signpost = state.join(SIGNPOST);
        fs::remove_file(&signpost).ok();
        if let Ok(listener) = shortened(state, bind) {
            return Ok(Self { listener, _folder: None });
        }
        let folder = tempfile::Builder::new().prefix("spores-").tempdir()?;
        set_mode(folder.path(), 0o700)?;
        let listener = shortened(folder.path(), bind)?;
        fs::write(signpost, folder.path().to_string_lossy().as_bytes())?;
        Ok(Self { listener, _folder: Some(folder) })
    }

    pub async fn accept(&self) -> io::Result<impl AsyncRead + AsyncWrite + Unpin + Send + use<>> {
        checked(self.listener.accept().await?.0)
    }
}

/// `NotFound` or `ConnectionRefused` if no node runs.
pub(crate) fn connect(
    state: &Path,
) -> io::Result<impl AsyncRead + AsyncWrite + Unpin + Send + use<>> {
    let elsewhere = fs::read_to_string(state.join(SIGNPOST)).map(PathBuf::from);
    let stream =
        shortened(elsewhere.as_deref().unwrap_or(state), |path| net::UnixStream::connect(path))?;
    stream.set_nonblocking(true)?;
    checked(UnixStream::from_std(stream)?)
}

fn checked(stream: UnixStream) -> io::Result<UnixStream> {
    let is_own = stream.peer_cred()?.uid() == rustix::process::geteuid().as_raw();
    is_own
        .then_some(stream)
        .ok_or_else(|| io::Error::other("the other end belongs to another user"))
}

/// Calls `work` with a path to the socket in `folder` that is short enough for the kernel. Only Linux has
/// this way round a long one; elsewhere it is not found.
fn shortened<T>(folder: &Path, work: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    let path = folder.join(SOCKET);
    if path.as_os_str().len() <= MAX_SOCKET_PATH {
        return work(&path);
    }
    let folder = File::open(folder)?;
    work(Path::new(&format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd())))
}
