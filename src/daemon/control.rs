//! The control channel: a connection carries one JSON request and its responses, one a line.

use std::io;
use std::time::Duration;

use futures::{StreamExt, stream};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};

use super::core::{mismatch, stopped};
use super::request::{Request, Response, Responses};
use super::service::Service;
use crate::platform::control::{self, Listener};
use crate::protocol::error::{ErrorKind, Explain, Result};
use crate::store::Home;

const MAX_LINE: u64 = 16 << 20;
/// After a failure to accept, such as for want of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Call it only with the home's lock.
pub(super) fn bind(home: &Home) -> Result<Listener> {
    let failure = format!("cannot open the control channel in {}", home.root().display());
    Listener::bind(&home.state()).explain(ErrorKind::Store, failure)
}

pub(super) async fn serve(listener: Listener, service: Service) {
    loop {
        match listener.accept().await {
            Ok(stream) => {
                drop(tokio::spawn(Channel(BufReader::new(stream)).serve(service.clone())))
            }
            Err(error) => {
                tracing::warn!(cause = %error, "refused a control connection");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

/// Whether a node runs on this home.
pub(super) fn is_served(home: &Home) -> Result<bool> {
    connect(home).map(|channel| channel.is_some())
}

pub(super) fn request(home: Home, request: Request) -> Responses {
    let open = async move {
        let mut channel = connect(&home)?.ok_or(()).map_err(stopped)?;
        channel.write(&request).await.map_err(stopped)?;
        Result::Ok(stream::try_unfold(channel, |mut channel| async {
            let response: Result<Response> = channel.read().await.map_err(stopped)??;
            Ok(Some((response?, channel)))
        }))
    };
    futures::TryFutureExt::try_flatten_stream(open).boxed()
}

fn connect(home: &Home) -> Result<Option<Channel<impl Duplex + use<>>>> {
    match control::connect(&home.state()) {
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
            result
                .map(|stream| Some(Channel(BufReader::new(stream))))
                .explain(ErrorKind::Store, failure)
        }
    }
}

trait Duplex: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Duplex for S {}

struct Channel<S>(BufReader<S>);

impl<S: Duplex> Channel<S> {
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
