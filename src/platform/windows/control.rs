//! The control channel: a named pipe that only its user can open.
//!
//! Anyone can list pipes, and take the name of one whose node has died. So the name is new at each start,
//! and a client checks the pipe's owner.

use std::fs;
use std::io;
use std::path::Path;
use std::time::Duration;

use interprocess::os::windows::named_pipe::tokio::PipeListener;
use interprocess::os::windows::named_pipe::{PipeListenerOptions, pipe_mode::Bytes};
use interprocess::os::windows::security_descriptor::SecurityDescriptor;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::windows::named_pipe::ClientOptions;
use widestring::U16CString;
use windows_permissions::constants::{SeObjectType, SecurityInformation};
use windows_permissions::utilities::current_process_sid;
use windows_permissions::wrappers::GetSecurityInfo;

/// Holds the end of the pipe's name.
const SIGNPOST: &str = "control.pipe";
const PREFIX: &str = r"\\.\pipe\spores-";
const ERROR_PIPE_BUSY: i32 = 231;
/// A listener takes one client at a time.
const BUSY_PAUSE: Duration = Duration::from_millis(5);
const BUSY_TRIES: usize = 1000;

pub(crate) struct Listener(PipeListener<Bytes, Bytes>);

impl Listener {
    pub fn bind(state: &Path) -> io::Result<Self> {
        let (me, signpost) = (
            current_process_sid()?,
            tempfile::Builder::new().prefix("").rand_bytes(24).tempfile_in(state)?,
        );
        let name = signpost.path().file_name().unwrap_or_default().to_string_lossy().into_owned();
        let own =
            U16CString::from_str(format!("O:{me}D:P(A;;GA;;;{me})")).map_err(io::Error::other)?;
        let options =
            PipeListenerOptions::new().path(format!("{PREFIX}{name}")).accept_remote(false);
        let listener = options
            .security_descriptor(Some(SecurityDescriptor::deserialize(&own)?))
            .create_tokio_duplex()?;
        fs::write(state.join(SIGNPOST), name).map(|()| Self(listener))
    }

    pub async fn accept(&self) -> io::Result<impl AsyncRead + AsyncWrite + Unpin + Send + use<>> {
        self.0.accept().await
    }
}

pub(crate) fn connect(
    state: &Path,
) -> io::Result<impl AsyncRead + AsyncWrite + Unpin + Send + use<>> {
    let name = format!("{PREFIX}{}", fs::read_to_string(state.join(SIGNPOST))?);
    let mut opened = ClientOptions::new().open(&name);
    for _ in 0..BUSY_TRIES {
        if opened.as_ref().err().and_then(io::Error::raw_os_error) != Some(ERROR_PIPE_BUSY) {
            break;
        }
        std::thread::sleep(BUSY_PAUSE);
        opened = ClientOptions::new().open(&name);
    }
    let pipe = opened?;
    let found = GetSecurityInfo(&pipe, SeObjectType::SE_KERNEL_OBJECT, SecurityInformation::Owner)?;
    let is_own = found.owner() == Some(&*current_process_sid()?);
    is_own.then_some(pipe).ok_or_else(|| io::Error::other("the other end belongs to another user"))
}
