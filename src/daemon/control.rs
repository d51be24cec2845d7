//! The control socket: a connection carries one JSON request and its responses, one a line.
//!
//! It lies in a folder that only the owner can enter, and both ends also check who the other is.

use std::io;
use std::time::Duration;

use futures::{StreamExt, stream};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};

use super::core::{mismatch, stopped};
use super::request::{Request, Response, Responses};
use super::service::Service;
use crate::protocol::error::{ErrorKind, Explain, Result};
use crate::store::{Home, socket};

const MAX_LINE: u64 = 16 << 20;
/// After a failure to accept, such as for want of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

pub(super) struct Listener {
    listener: UnixListener,
    _folder: Option<tempfile::TempDir>,
}

/// Call it only with the home locked.
pub(super) fn bind(home: &Home) -> Result<Listener> {
    let bind = || {
        let (listener, _folder) = socket::bind(home)?;
        listener.set_nonblocking(true)?;
        io::Result::Ok(Listener { listener: UnixListener::from_std(listener)?, _folder })
    };
    let failure = format!("cannot open the control socket in {}", home.root().display());
    bind().explain(ErrorKind::Store, failure)
}

pub(super) async fn serve(bound: Listener, service: Service) {
    loop {
        match bound.listener.accept().await.and_then(|(stream, _)| Socket::new(stream)) {
            Ok(socket) => drop(tokio::spawn(socket.serve(service.clone()))),
            Err(error) => {
                tracing::warn!(cause = %error, "refused a control connection");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

/// Whether a node runs on this home.
pub(super) fn is_served(home: &Home) -> Result<bool> {
    Socket::connect(home).map(|socket| socket.is_some())
}

pub(super) fn request(home: Home, request: Request) -> Responses {
    let open = async move {
        let mut socket = Socket::connect(&home)?.ok_or(()).map_err(stopped)?;
        socket.write(&request).await.map_err(stopped)?;
        Result::Ok(stream::try_unfold(socket, |mut socket| async {
            let response: Result<Response> = socket.read().await.map_err(stopped)??;
            Ok(Some((response?, socket)))
        }))
    };
    futures::TryFutureExt::try_flatten_stream(open).boxed()
}

struct Socket(BufReader<UnixStream>);

impl Socket {
    fn connect(home: &Home) -> Result<Option<Self>> {
        let connect = || {
            let stream = socket::connect(home)?;
            stream.set_nonblocking(true)?;
            Self::new(UnixStream::from_std(stream)?)
        };
        match connect() {
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused
                ) =>
            {
                Ok(None)
            }
            result => {
                let failure = format!("cannot reach the node of {}", home.root().display());
                result.map(Some).explain(ErrorKind::Store, failure)
            }
        }
    }

    fn new(stream: UnixStream) -> io::Result<Self> {
        if stream.peer_cred()?.uid() != rustix::process::geteuid().as_raw() {
            return Err(io::Error::other("the other end belongs to another user"));
        }
        Ok(Self(BufReader::new(stream)))
    }

    async fn serve(mut self, service: Service) -> io::Result<()> {
        let mut responses = match self.read().await? {
            Ok(request) => service.serve(request),
            Err(error) => return self.write(&Result::<()>::Err(error)).await,
        };
        loop {
            tokio::select! {
                response = responses.next() => match response {
                    Some(response) => self.write(&response).await?,
                    None => return Ok(()),
                },
                // The client has gone, and its request goes with it.
                _ = self.0.fill_buf() => return Ok(()),
            }
        }
    }

    /// The inner error is for a line that was read, but is not what this version writes.
    async fn read<T: DeserializeOwned>(&mut self) -> io::Result<Result<T>> {
        let mut line = String::new();
        (&mut self.0).take(MAX_LINE).read_line(&mut line).await?;
        match line.ends_with('\n') {
            true => Ok(serde_json::from_str(&line).map_err(mismatch)),
            false => Err(io::ErrorKind::UnexpectedEof.into()),
        }
    }

    async fn write(&mut self, message: &impl Serialize) -> io::Result<()> {
        let line = serde_json::to_string(message)? + "\n";
        self.0.write_all(line.as_bytes()).await
    }
}
