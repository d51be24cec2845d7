//! Yamux as a libp2p multiplexer, with limits that all connections share.
//!
//! libp2p's own adapter hides which stream is which, without which [`Backlog`] cannot count.

use std::collections::VecDeque;
use std::future::{Ready, ready};
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::task::{Context, Poll, ready};

use futures::{AsyncRead, AsyncWrite};
use libp2p::core::muxing::{StreamMuxer, StreamMuxerEvent};
use libp2p::core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade, UpgradeInfo};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use yamux::{Connection, Mode};

use super::backlog::{Backlog, Counted, MAX_FRAME};
use super::lane::{ByLane, Caller};

/// Streams that a peer may have open on a connection whatever others do, and that all may have
/// beyond those: a circuit relay's connection has one for each circuit.
const OWN_STREAMS: usize = 12;
const SHARED_STREAMS: usize = 1024;
/// In both directions. Yamux closes a connection that passes this.
const MAX_STREAMS: usize = 512;

/// What the connections of each lane share.
#[derive(Clone)]
pub(super) struct Pools {
    held: ByLane<Arc<AtomicUsize>>,
    streams: ByLane<Arc<Semaphore>>,
}

/// The upgrade of one connection.
#[derive(Clone)]
pub(super) struct Yamux {
    pub pools: Pools,
    pub caller: Caller,
}

pub(super) struct Muxer<S> {
    connection: Connection<Counted<S>>,
    backlog: Backlog,
    caller: Caller,
    /// The quotas of inbound streams: this connection's own, and then its lane's.
    own_streams: Arc<Semaphore>,
    shared_streams: ByLane<Arc<Semaphore>>,
    unclaimed: VecDeque<Stream>,
}

pub(super) struct Stream {
    inner: yamux::Stream,
    backlog: Backlog,
    _place: Option<OwnedSemaphorePermit>,
}

impl Pools {
    pub fn new() -> Self {
        let [clients, others] = [(); 2].map(|()| Semaphore::new(SHARED_STREAMS).into());
        Self { held: ByLane::default(), streams: ByLane { clients, others } }
    }

    #[cfg(any(test, fuzzing))]
    pub fn hold_nothing(&self) -> bool {
        self.held.others.load(std::sync::atomic::Ordering::Relaxed) == 0
            && self.streams.others.available_permits() == SHARED_STREAMS
    }
}

impl Yamux {
    fn start<S: AsyncRead + AsyncWrite + Unpin>(self, socket: S, mode: Mode) -> Started<S> {
        let mut config = yamux::Config::default();
        config.set_max_num_streams(MAX_STREAMS).set_split_send_size(MAX_FRAME);
        let backlog = Backlog::new(self.pools.held, self.caller.clone());
        ready(Ok(Muxer {
            connection: Connection::new(Counted::new(socket, backlog.clone()), config, mode),
            backlog,
            caller: self.caller,
            own_streams: Semaphore::new(OWN_STREAMS).into(),
            shared_streams: self.pools.streams,
            unclaimed: VecDeque::new(),
        }))
    }
}

type Started<S> = Ready<io::Result<Muxer<S>>>;

impl UpgradeInfo for Yamux {
    type Info = &'static str;
    type InfoIter = [&'static str; 1];

    fn protocol_info(&self) -> Self::InfoIter {
        ["/yamux/1.0.0"]
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> InboundConnectionUpgrade<S> for Yamux {
    type Output = Muxer<S>;
    type Error = io::Error;
    type Future = Started<S>;

    fn upgrade_inbound(self, socket: S, _: Self::Info) -> Started<S> {
        self.start(socket, Mode::Server)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> OutboundConnectionUpgrade<S> for Yamux {
    type Output = Muxer<S>;
    type Error = io::Error;
    type Future = Started<S>;

    fn upgrade_outbound(self, socket: S, _: Self::Info) -> Started<S> {
        self.start(socket, Mode::Client)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Muxer<S> {
    /// Drives the connection until the peer opens a stream, which is reset if both quotas are used
    /// up.
    fn poll_arrival(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        let arrival = ready!(self.connection.poll_next_inbound(context));
        let inner = arrival.ok_or(io::ErrorKind::ConnectionAborted)?.map_err(io::Error::other)?;
        let quotas = [&self.own_streams, self.shared_streams.of(&self.caller)];
        let _place = quotas.into_iter().find_map(|quota| quota.clone().try_acquire_owned().ok());
        let stream = Stream { inner, backlog: self.backlog.clone(), _place };
        self.unclaimed.extend(stream._place.is_some().then_some(stream));
        context.waker().wake_by_ref();
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> StreamMuxer for Muxer<S> {
    type Substream = Stream;
    type Error = io::Error;

    fn poll_inbound(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<Stream>> {
        if self.unclaimed.is_empty() {
            ready!(self.poll_arrival(context))?;
        }
        self.unclaimed.pop_front().map_or(Poll::Pending, |stream| Poll::Ready(Ok(stream)))
    }

    fn poll_outbound(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<Stream>> {
        let inner = ready!(self.connection.poll_new_outbound(context)).map_err(io::Error::other)?;
        self.backlog.open(inner.id().val());
        Poll::Ready(Ok(Stream { inner, backlog: self.backlog.clone(), _place: None }))
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.connection.poll_close(context).map_err(io::Error::other)
    }

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<StreamMuxerEvent>> {
        ready!(self.poll_arrival(context))?;
        Poll::Pending
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let count = ready!(Pin::new(&mut self.inner).poll_read(context, buffer))?;
        self.backlog.on_read(self.inner.id().val(), count);
        Poll::Ready(Ok(count))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(context)
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_close(context)
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.backlog.close(self.inner.id().val());
    }
}
