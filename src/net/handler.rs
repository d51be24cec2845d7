//! One connection's side of a request-response protocol: a stream for each request.

use std::collections::VecDeque;
use std::io;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures::channel::mpsc;
use futures::future::{AbortHandle, Abortable, BoxFuture};
use futures::stream::FuturesUnordered;
use futures::{AsyncReadExt, AsyncWriteExt, FutureExt, SinkExt, StreamExt};
use libp2p::core::upgrade::ReadyUpgrade;
use libp2p::swarm::handler::{ConnectionEvent, DialUpgradeError};
use libp2p::swarm::handler::{FullyNegotiatedInbound, FullyNegotiatedOutbound};
use libp2p::swarm::{ConnectionHandler, ConnectionHandlerEvent};
use libp2p::swarm::{StreamUpgradeError, SubstreamProtocol};
use libp2p::{Stream, StreamProtocol};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};

use super::budget::Budget;
use super::frame;
use super::gate::Site;
use crate::transport::RequestId;

/// Twice what an honest peer opens.
const MAX_INBOUND_STREAMS: usize = 8;
/// Requests that may come at once, where they are paced.
const BURST: u32 = 32;
/// How long an asker that has its answer is given to close its side.
const FAREWELL: Duration = Duration::from_secs(1);
/// However steadily it trickles, no exchange lasts longer: a data cell at 20 kbit/s.
const EXCHANGE_LIMIT: Duration = Duration::from_secs(120);
/// One report each tenth of a second for that long.
const MAX_PROGRESS_REPORTS: usize = 1200;

/// What a protocol is called and how much it may make a node hold.
#[derive(Clone)]
pub(super) struct Terms {
    pub name: StreamProtocol,
    pub max_request: usize,
    pub max_response: usize,
    /// Bytes of requests being read or answered, over all connections.
    pub budget: Budget,
    /// A connection's requests are served no more often than this, but for a burst.
    pub pace: Duration,
    /// Whether a connection stays open while it is idle.
    pub keeps_alive: bool,
}

#[derive(Debug)]
pub(crate) enum Report {
    /// Dropping `answer` resets the stream.
    Request {
        frame: Bytes,
        answer: oneshot::Sender<Bytes>,
    },
    Progress(RequestId),
    Response(RequestId, io::Result<Bytes>),
}

pub(crate) struct Handler {
    terms: Terms,
    site: Site,
    /// When the requests served so far would have ended at the pace.
    paced_until: Instant,
    unopened: VecDeque<(RequestId, Bytes)>,
    inbound: FuturesUnordered<BoxFuture<'static, io::Result<()>>>,
    outbound: FuturesUnordered<BoxFuture<'static, Report>>,
    reporter: mpsc::Sender<Report>,
    reports: mpsc::Receiver<Report>,
}

impl Handler {
    pub(super) fn new(terms: Terms, site: Site) -> Self {
        let (reporter, reports) = mpsc::channel(0);
        let (unopened, inbound, outbound) = Default::default();
        Self {
            terms,
            site,
            paced_until: Instant::now(),
            unopened,
            inbound,
            outbound,
            reporter,
            reports,
        }
    }

    fn has_room(&self) -> bool {
        self.inbound.len() < MAX_INBOUND_STREAMS
            && self.paced_until <= Instant::now() + BURST * self.terms.pace
    }
}

impl ConnectionHandler for Handler {
    type FromBehaviour = (RequestId, Bytes);
    type ToBehaviour = Report;
    type InboundProtocol = ReadyUpgrade<StreamProtocol>;
    type OutboundProtocol = ReadyUpgrade<StreamProtocol>;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = (RequestId, Bytes);

    fn listen_protocol(&self) -> SubstreamProtocol<Self::InboundProtocol> {
        SubstreamProtocol::new(ReadyUpgrade::new(self.terms.name.clone()), ())
    }

    fn connection_keep_alive(&self) -> bool {
        self.terms.keeps_alive
    }

    fn on_behaviour_event(&mut self, request: (RequestId, Bytes)) {
        self.unopened.push_back(request);
    }

    fn on_connection_event(
        &mut self,
        event: ConnectionEvent<
            Self::InboundProtocol,
            Self::OutboundProtocol,
            (),
            (RequestId, Bytes),
        >,
    ) {
        let (terms, reporter) = (self.terms.clone(), self.reporter.clone());
        match event {
            ConnectionEvent::FullyNegotiatedInbound(FullyNegotiatedInbound {
                protocol, ..
            }) if self.has_room() => {
                self.paced_until = self.paced_until.max(Instant::now()) + terms.pace;
                self.inbound.push(limited(serve(protocol, self.site, terms, reporter)).boxed());
            }
            ConnectionEvent::FullyNegotiatedOutbound(FullyNegotiatedOutbound {
                protocol,
                info,
            }) => {
                let (id, request) = info;
                let exchange = limited(ask(protocol, id, request, terms.max_response, reporter));
                self.outbound
                    .push(exchange.map(move |result| Report::Response(id, result)).boxed());
            }
            ConnectionEvent::DialUpgradeError(DialUpgradeError { info: (id, _), error }) => {
                let kind = match error {
                    StreamUpgradeError::Timeout => io::ErrorKind::TimedOut,
                    _ => io::ErrorKind::Unsupported,
                };
                self.outbound.push(async move { Report::Response(id, Err(kind.into())) }.boxed());
            }
            _ => {}
        }
    }

    fn poll(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Self::OutboundProtocol, (RequestId, Bytes), Report>> {
        while let Poll::Ready(Some(result)) = self.inbound.poll_next_unpin(context) {
            if let Err(error) = result {
                // The kind alone: the message could quote an address.
                tracing::debug!(protocol = %self.terms.name, cause = %error.kind(), "dropped a request");
            }
        }
        if let Poll::Ready(Some(report)) = self.outbound.poll_next_unpin(context) {
            return Poll::Ready(ConnectionHandlerEvent::NotifyBehaviour(report));
        }
        if let Poll::Ready(Some(report)) = self.reports.poll_next_unpin(context) {
            return Poll::Ready(ConnectionHandlerEvent::NotifyBehaviour(report));
        }
        let Some(request) = self.unopened.pop_front() else { return Poll::Pending };
        let protocol = SubstreamProtocol::new(ReadyUpgrade::new(self.terms.name.clone()), request);
        Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol })
    }
}

async fn limited<T>(exchange: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(EXCHANGE_LIMIT, exchange).await?
}

async fn serve(
    stream: Stream,
    site: Site,
    terms: Terms,
    mut reporter: mpsc::Sender<Report>,
) -> io::Result<()> {
    let (mut reader, mut writer) = stream.split();
    let length = frame::read_length(&mut reader, terms.max_request).await?;
    let (abort, aborted) = AbortHandle::new_pair();
    let mut claim = terms.budget.claim(site, abort);
    let reading = frame::read_body(&mut reader, length, Some(&mut claim), &mut writer);
    let frame =
        Abortable::new(reading, aborted).await.map_err(|_| io::ErrorKind::OutOfMemory)??;
    let memory = claim.into_memory();
    let (answer, answered) = oneshot::channel();
    reporter.send(Report::Request { frame, answer }).await.map_err(io::Error::other)?;
    let response = answered.await.map_err(|_| io::ErrorKind::InvalidData)?;
    drop(memory);
    frame::write(&mut writer, &response).await?;
    writer.close().await?;
    // To let go first sends QUIC's STOP_SENDING, on which py-libp2p throws the answer away.
    timeout(FAREWELL, reader.read(&mut [0])).await.ok();
    Ok(())
}

async fn ask(
    stream: Stream,
    id: RequestId,
    request: Bytes,
    max_response: usize,
    mut reporter: mpsc::Sender<Report>,
) -> io::Result<Bytes> {
    let (mut reader, mut writer) = stream.split();
    let send = async move {
        frame::write(&mut writer, &request).await?;
        drop(request);
        // A peer may answer and hang up before this side has closed.
        writer.close().await.or(Ok(()))
    };
    let receive = async {
        for _ in 0..MAX_PROGRESS_REPORTS {
            match frame::read_length(&mut reader, max_response).await? {
                0 => reporter.send(Report::Progress(id)).await.map_err(io::Error::other)?,
                length => {
                    return frame::read_body(&mut reader, length, None, &mut futures::io::sink())
                        .await;
                }
            }
        }
        Err(io::ErrorKind::TimedOut.into())
    };
    tokio::select! {
        Err(error) = send => Err(error),
        response = receive => response,
    }
}
