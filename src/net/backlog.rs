//! Bounds what peers can make yamux hold.
//!
//! Yamux lets a peer send 256 KiB on every stream before anyone reads it, and has no limit over
//! all connections. So its frames are counted on their way in, and once the node as a whole holds
//! too much, a connection that holds more than a little is read no further.

use std::collections::BTreeMap;
use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use futures::{AsyncRead, AsyncWrite, FutureExt};
use tokio::time::{Sleep, sleep};

use super::lane::{ByLane, Caller};

/// Bytes that all connections of a lane may hold together, and that each may hold whatever the others do.
const SHARED_BYTES: usize = 16 << 20;
const OWN_BYTES: usize = MAX_FRAME + FRAME_COST;
/// The largest that this node sends, as go-libp2p does. Each frame costs a turn of the connection.
pub(super) const MAX_FRAME: usize = 64 * 1024;
/// What yamux spends on keeping a frame, however short.
const FRAME_COST: usize = 96;
/// A connection that cannot be read for this long is closed.
const BLOCKED_LIMIT: Duration = Duration::from_secs(5);

const HEADER_LEN: usize = 12;
const DATA: u8 = 0;
const WINDOW_UPDATE: u8 = 1;
const SYN: u8 = 1;
const RST: u8 = 8;

/// The bytes that yamux holds unread for one connection.
#[derive(Clone)]
pub(super) struct Backlog(Arc<Mutex<Ledger>>);

struct Ledger {
    /// For each open stream, its bytes and the cost of their frames.
    streams: BTreeMap<u32, (usize, usize)>,
    held: usize,
    /// That of the lane which the peer was last in.
    held_by_all: Arc<AtomicUsize>,
    lanes: ByLane<Arc<AtomicUsize>>,
    caller: Caller,
    reader: Option<Waker>,
}

impl Backlog {
    pub fn new(lanes: ByLane<Arc<AtomicUsize>>, caller: Caller) -> Self {
        Self(Arc::new(Mutex::new(Ledger {
            streams: BTreeMap::new(),
            held: 0,
            held_by_all: lanes.others.clone(),
            lanes,
            caller,
            reader: None,
        })))
    }

    pub fn open(&self, stream: u32) {
        self.ledger().streams.entry(stream).or_default();
    }

    pub fn on_read(&self, stream: u32, count: usize) {
        let mut ledger = self.ledger();
        let Some((bytes, cost)) = ledger.streams.get_mut(&stream) else { return };
        let count = count.min(*bytes);
        *bytes -= count;
        let freed = count + if *bytes == 0 { std::mem::take(cost) } else { 0 };
        ledger.free(freed);
    }

    pub fn close(&self, stream: u32) {
        let mut ledger = self.ledger();
        let (bytes, cost) = ledger.streams.remove(&stream).unwrap_or_default();
        ledger.free(bytes + cost);
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Ledger {
    fn try_hold(&mut self, bytes: usize) -> bool {
        let lane = self.lanes.of(&self.caller);
        if !Arc::ptr_eq(lane, &self.held_by_all) {
            self.held_by_all.fetch_sub(self.held, Relaxed);
            self.held_by_all = lane.clone();
            self.held_by_all.fetch_add(self.held, Relaxed);
        }
        let fits = self.held.saturating_add(bytes) <= OWN_BYTES
            || self.held_by_all.load(Relaxed).saturating_add(bytes) <= SHARED_BYTES;
        if fits {
            self.held += bytes;
            self.held_by_all.fetch_add(bytes, Relaxed);
        }
        fits
    }

    fn free(&mut self, bytes: usize) {
        self.held -= bytes;
        self.held_by_all.fetch_sub(bytes, Relaxed);
        self.reader.take().into_iter().for_each(Waker::wake);
    }
}

impl Drop for Ledger {
    fn drop(&mut self) {
        self.free(self.held);
    }
}

/// A connection as yamux sees it. A frame's header is kept back until there is room for its body.
pub(super) struct Counted<S> {
    socket: S,
    backlog: Backlog,
    header: [u8; HEADER_LEN],
    step: Step,
    blocked: Option<Pin<Box<Sleep>>>,
}

enum Step {
    /// This many bytes of a header have been read.
    Header(usize),
    /// This many bytes of the header and the body have been passed on.
    Frame(usize),
}

impl<S: AsyncRead + Unpin> Counted<S> {
    pub fn new(socket: S, backlog: Backlog) -> Self {
        Self { socket, backlog, header: [0; _], step: Step::Header(0), blocked: None }
    }

    fn number_at(&self, offset: usize) -> u32 {
        u32::from_be_bytes(std::array::from_fn(|index| self.header[offset + index]))
    }

    /// `None` for the kinds of frame that have no body.
    fn body_len(&self) -> Option<usize> {
        (self.header[1] == DATA).then(|| self.number_at(8) as usize)
    }

    fn poll_room(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        let cost = self.body_len().map_or(0, |length| length.saturating_add(FRAME_COST));
        let mut ledger = self.backlog.ledger();
        if cost == 0 || ledger.try_hold(cost) {
            self.blocked = None;
            return Poll::Ready(Ok(()));
        }
        ledger.reader = Some(context.waker().clone());
        let limit = self.blocked.get_or_insert_with(|| Box::pin(sleep(BLOCKED_LIMIT)));
        limit.poll_unpin(context).map(|()| Err(io::ErrorKind::OutOfMemory.into()))
    }

    /// Charges the frame to its stream. Yamux discards a frame for a stream that is gone.
    fn on_frame(&mut self) {
        let stream = self.number_at(4);
        if self.header[1] <= WINDOW_UPDATE && self.header[3] & (SYN | RST) == SYN {
            self.backlog.open(stream);
        }
        let Some(length) = self.body_len() else { return };
        let mut ledger = self.backlog.ledger();
        match ledger.streams.get_mut(&stream) {
            Some((bytes, cost)) => (*bytes, *cost) = (*bytes + length, *cost + FRAME_COST),
            None => ledger.free(length + FRAME_COST),
        }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Counted<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        let passed = loop {
            match this.step {
                Step::Frame(passed) => break passed,
                Step::Header(HEADER_LEN) => {
                    ready!(this.poll_room(context))?;
                    this.step = Step::Frame(0);
                }
                Step::Header(read) => {
                    let rest = &mut this.header[read..];
                    match ready!(Pin::new(&mut this.socket).poll_read(context, rest))? {
                        0 => return Poll::Ready(Ok(0)),
                        count => this.step = Step::Header(read + count),
                    }
                }
            }
        };
        let total = HEADER_LEN + this.body_len().unwrap_or(0);
        let count = if passed < HEADER_LEN {
            io::Read::read(&mut &this.header[passed..], buffer)?
        } else {
            let wanted = buffer.len().min(total - passed);
            ready!(Pin::new(&mut this.socket).poll_read(context, &mut buffer[..wanted]))?
        };
        this.step = Step::Frame(passed + count);
        if passed + count == total {
            this.on_frame();
            this.step = Step::Header(0);
        }
        Poll::Ready(Ok(count))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Counted<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_close(context)
    }
}

#[cfg(test)]
mod tests {
    use futures::AsyncReadExt;
    use futures::io::Cursor;

    use super::*;
    use crate::net::lane::Clients;
    use crate::protocol::transport::LanePlace;

    const BODY: usize = 16 * 1024;

    /// A connection with `frames` frames on stream 1, the first of which opens the stream.
    fn connection(
        frames: usize,
        all: &Arc<AtomicUsize>,
        place: Option<LanePlace>,
    ) -> Counted<Cursor<Vec<u8>>> {
        let frame = |index| {
            let header = [0, DATA, 0, u8::from(index == 0), 0, 0, 0, 1];
            [&header[..], &(BODY as u32).to_be_bytes(), &[7; BODY]].concat()
        };
        let (clients, peer) = (Clients::default(), libp2p::PeerId::random());
        clients.set(peer, place);
        let lanes = ByLane { clients: Arc::default(), others: all.clone() };
        let backlog = Backlog::new(lanes, clients.caller(peer));
        Counted::new(Cursor::new((0..frames).flat_map(frame).collect()), backlog)
    }

    fn frames_read(connection: &mut Counted<Cursor<Vec<u8>>>) -> usize {
        let mut frame = [0; HEADER_LEN + BODY];
        std::iter::from_fn(|| connection.read_exact(&mut frame).now_or_never()?.ok()).count()
    }

    #[tokio::test]
    async fn once_the_node_is_full_a_connection_goes_on_only_as_it_is_read() {
        let all = Arc::default();
        let (mut hoarder, mut honest) = (connection(2000, &all, None), connection(10, &all, None));
        assert_eq!(frames_read(&mut hoarder), SHARED_BYTES / (BODY + FRAME_COST));
        assert_eq!(frames_read(&mut honest), 3);
        assert_eq!(frames_read(&mut connection(10, &all, Some(LanePlace(0)))), 10);
        honest.backlog.on_read(1, 3 * BODY);
        assert_eq!(frames_read(&mut honest), 3);
        hoarder.backlog.close(1);
        assert_eq!(frames_read(&mut honest), 4);
        drop(honest);
        assert!(frames_read(&mut hoarder) > 0);
        assert_eq!(all.load(Relaxed), 0);
    }
}
