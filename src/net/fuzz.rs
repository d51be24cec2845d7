//! The fuzz target for what a peer sends before the core sees it.
#![allow(clippy::unwrap_used)]

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll};

use futures::io::{Cursor, sink};
use futures::stream::FuturesUnordered;
use futures::{AsyncRead, AsyncWrite, StreamExt};
use libp2p::core::muxing::StreamMuxerExt;
use libp2p::core::upgrade::InboundConnectionUpgrade;
use libp2p::identity::Keypair;

use super::activity::Activity;
use super::batched::Batched;
use super::frame;
use super::lane::Clients;
use super::mux::{Pools, Yamux};
use super::tls::Tls;
use crate::protocol::onion::MAX_RELAY_FRAME;

static TLS: LazyLock<Tls> = LazyLock::new(|| Tls::new(&Keypair::generate_ed25519()).unwrap());

/// A socket whose peer sends these bytes, so many at a time, and hangs up.
struct Replay(Cursor<Vec<u8>>, usize);

/// After a byte that sets the size of reads, the input as frames, as a yamux connection that carries
/// frames, and as a TLS handshake.
pub fn wire(input: &[u8]) {
    let Some((&step, bytes)) = input.split_first() else { return };
    let socket = || Batched::new(Replay(Cursor::new(bytes.into()), 1 << (step % 17)));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    runtime.block_on(async {
        read_frames(socket()).await.ok();
        assert!(TLS.clone().accept(socket()).await.is_err(), "a recording has shaken hands");

        let (pools, peer) = (Pools::new(), libp2p::PeerId::random());
        let yamux = Yamux { pools: pools.clone(), caller: Clients::default().caller(peer) };
        let mut muxer = yamux.upgrade_inbound(socket(), "").await.unwrap();
        let mut streams = FuturesUnordered::new();
        loop {
            tokio::select! {
                biased;
                Some(_) = streams.next() => {}
                stream = poll_fn(|context| muxer.poll_inbound_unpin(context)) => match stream {
                    Ok(stream) => streams.push(read_frames(stream)),
                    Err(_) => break,
                },
            }
        }
        drop((muxer, streams));
        assert!(pools.hold_nothing(), "a closed connection still counts against the others");
    });
}

async fn read_frames(mut stream: impl AsyncRead + Unpin) -> io::Result<()> {
    let activity = &Activity::new();
    loop {
        let length = frame::read_length(&mut stream, MAX_RELAY_FRAME, activity).await?;
        let body = frame::read_body(&mut stream, length, None, activity, &mut sink(), drop).await?;
        assert!(body.len() == length && length <= MAX_RELAY_FRAME);
    }
}

impl AsyncRead for Replay {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let len = buffer.len().min(self.1);
        Pin::new(&mut self.0).poll_read(context, &mut buffer[..len])
    }
}

impl AsyncWrite for Replay {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
