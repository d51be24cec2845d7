//! Gathers a TCP connection's small reads and writes into large ones.
//!
//! Yamux flushes each 16 KiB frame and rustls reads 4 KiB at a time, which makes a hundred system
//! calls of one cell. Here a flush is put off until the next read: every protocol above ends its
//! turn by reading, since it must learn of the peer's answer or of its leaving.

use std::cell::RefCell;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use futures::{AsyncRead, AsyncWrite};
use tokio::sync::{Semaphore, SemaphorePermit};

const BATCH: usize = 128 * 1024;
/// So many buffers may be that large at once. Stalled peers could fill one for each connection.
static LARGE_BUFFERS: Semaphore = Semaphore::const_new(64);
const SMALL_BATCH: usize = 4 * 1024;

thread_local! {
    /// Shared, so that an idle connection holds no buffer.
    static SCRATCH: RefCell<Vec<u8>> = RefCell::new(vec![0; BATCH]);
}

pub(super) struct Batched<S> {
    socket: S,
    unread: Bytes,
    unsent: Vec<u8>,
    sent: usize,
    large_unread: Option<SemaphorePermit<'static>>,
    large_unsent: Option<SemaphorePermit<'static>>,
}

/// How large a buffer may be, having asked for a large one.
fn batch_size(permit: &mut Option<SemaphorePermit<'static>>) -> usize {
    *permit = permit.take().or_else(|| LARGE_BUFFERS.try_acquire().ok());
    if permit.is_some() { BATCH } else { SMALL_BATCH }
}

impl<S: AsyncWrite + Unpin> Batched<S> {
    pub fn new(socket: S) -> Self {
        Self {
            socket,
            unread: Bytes::new(),
            unsent: Vec::new(),
            sent: 0,
            large_unread: None,
            large_unsent: None,
        }
    }

    fn poll_send(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        while self.sent < self.unsent.len() {
            match ready!(Pin::new(&mut self.socket).poll_write(context, &self.unsent[self.sent..]))?
            {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.sent += count,
            }
        }
        (self.unsent, self.sent, self.large_unsent) = (Vec::new(), 0, None);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Batched<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        if self.unread.is_empty() {
            let _: Poll<()> = self.poll_send(context)?;
            let mut permit = None;
            let size = batch_size(&mut permit);
            self.unread = ready!(SCRATCH.with_borrow_mut(|scratch| {
                let read = Pin::new(&mut self.socket).poll_read(context, &mut scratch[..size]);
                read.map_ok(|count| Bytes::copy_from_slice(&scratch[..count]))
            }))?;
            self.large_unread = permit;
        }
        let count = buffer.len().min(self.unread.len());
        self.unread.copy_to_slice(&mut buffer[..count]);
        if self.unread.is_empty() {
            (self.unread, self.large_unread) = (Bytes::new(), None);
        }
        Poll::Ready(Ok(count))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Batched<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.unsent.len() + bytes.len() > batch_size(&mut self.large_unsent) {
            ready!(self.poll_send(context))?;
        }
        let room = batch_size(&mut self.large_unsent) - self.unsent.len();
        if bytes.len() > SMALL_BATCH {
            self.unsent.reserve_exact(room);
        }
        let count = bytes.len().min(room);
        self.unsent.extend_from_slice(&bytes[..count]);
        Poll::Ready(Ok(count))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.poll_send(context))?;
        Pin::new(&mut self.socket).poll_close(context)
    }
}
