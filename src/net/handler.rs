//! One connection's side of a request-response protocol: which streams it opens, keeps and serves.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures::channel::mpsc;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{AsyncReadExt, FutureExt, StreamExt};
use libp2p::core::upgrade::ReadyUpgrade;
use libp2p::swarm::handler::{ConnectionEvent, DialUpgradeError};
use libp2p::swarm::handler::{FullyNegotiatedInbound, FullyNegotiatedOutbound};
use libp2p::swarm::{ConnectionHandler, ConnectionHandlerEvent};
use libp2p::swarm::{ConnectionId, StreamUpgradeError, SubstreamProtocol};
use libp2p::{PeerId, StreamProtocol};
use tokio::time::{Instant, Sleep, sleep};

use super::backlog::MAX_FRAME;
use super::gate::Site;
use super::protocol::{ProtocolConfig, Report};
use super::stream::{self, Halves, Shared};
use crate::protocol::transport::{Frame, RequestId};

/// One more than an honest peer opens.
const MAX_INBOUND_STREAMS: usize = 8;
/// The burst of requests that a paced protocol allows.
const BURST: u32 = 32;
/// A stream that has carried nothing for this long is dropped, well before its other end gives it
/// up.
const SPARE_LIFE: Duration = Duration::from_secs(5);
/// Yamux hands a frame over only once it is whole, and until then the peer can report no progress.
/// So a request goes in slices that take about this long, and are no smaller than this.
const SLICE_TIME: Duration = Duration::from_millis(100);
const MIN_SLICE: usize = 8 * 1024;
/// Of the reports that a request is arriving, no more go to the core than one in this time.
const ARRIVING_PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct Handler {
    shared: Shared,
    slice: usize,
    last_arriving: Instant,
    /// The theoretical arrival time of the generic cell rate algorithm (GCRA), which is equivalent
    /// to a token bucket: when the requests served so far would have ended at the pace.
    paced_until: Instant,
    unopened: VecDeque<(RequestId, Frame)>,
    inbound: FuturesUnordered<BoxFuture<'static, io::Result<()>>>,
    outbound: FuturesUnordered<BoxFuture<'static, Outcome>>,
    /// Streams whose request has been answered, and when. The latest is last.
    spare: Vec<(Halves, Instant)>,
    spares_end: Pin<Box<Sleep>>,
    reports: mpsc::Receiver<Report>,
}

enum Outcome {
    /// With the slice that would have suited it, if it was large enough to show that.
    Ended(RequestId, io::Result<(Bytes, Option<Halves>)>, Option<usize>),
    /// A request to send again: the peer had closed the spare stream that it was sent on.
    Again(RequestId, Frame),
}

impl Handler {
    pub(super) fn new(
        config: ProtocolConfig,
        connection: ConnectionId,
        peer: PeerId,
        site: Site,
    ) -> Self {
        let (activity, caller) = (config.activities.of(connection), config.clients.caller(peer));
        let (reporter, reports) = mpsc::channel(0);
        let (unopened, inbound, outbound) = Default::default();
        Self {
            shared: Shared { config, site, caller, activity, reporter },
            slice: MIN_SLICE,
            last_arriving: Instant::now(),
            paced_until: Instant::now(),
            unopened,
            inbound,
            outbound,
            spare: Vec::new(),
            spares_end: Box::pin(sleep(SPARE_LIFE)),
            reports,
        }
    }

    fn ask(&mut self, stream: Halves, (id, request): (RequestId, Frame), is_spare: bool) {
        let (copy, len, sent) = (is_spare.then(|| request.clone()), request.len(), Instant::now());
        let exchange = stream::ask(stream, id, request, self.slice, self.shared.clone());
        let outcome = exchange.map(move |result| match (result, copy) {
            (Err(error), Some(copy)) if error.kind() != io::ErrorKind::TimedOut => {
                Outcome::Again(id, copy)
            }
            (result, _) => {
                let slice = (len as f64 * SLICE_TIME.div_duration_f64(sent.elapsed())) as usize;
                let is_telling = len > MAX_FRAME && result.is_ok();
                Outcome::Ended(id, result, is_telling.then_some(slice.clamp(MIN_SLICE, MAX_FRAME)))
            }
        });
        self.outbound.push(outcome.boxed());
    }

    fn keep(&mut self, stream: Halves) {
        self.spare.push((stream, Instant::now()));
        self.spares_end.as_mut().reset(Instant::now() + SPARE_LIFE);
    }

    fn has_room(&self) -> bool {
        self.inbound.len() < MAX_INBOUND_STREAMS
            && self.paced_until <= Instant::now() + BURST * self.shared.config.pace
    }
}

impl ConnectionHandler for Handler {
    type FromBehaviour = (RequestId, Frame);
    type ToBehaviour = Report;
    type InboundProtocol = ReadyUpgrade<StreamProtocol>;
    type OutboundProtocol = ReadyUpgrade<StreamProtocol>;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = (RequestId, Frame);

    fn listen_protocol(&self) -> SubstreamProtocol<Self::InboundProtocol> {
        SubstreamProtocol::new(ReadyUpgrade::new(self.shared.config.name.clone()), ())
    }

    fn connection_keep_alive(&self) -> bool {
        self.shared.config.keeps_alive
    }

    fn on_behaviour_event(&mut self, request: (RequestId, Frame)) {
        self.spare.retain(|(_, since)| since.elapsed() < SPARE_LIFE);
        match self.spare.pop() {
            Some((stream, _)) => self.ask(stream, request, true),
            None => self.unopened.push_back(request),
        }
    }

    fn on_connection_event(
        &mut self,
        event: ConnectionEvent<
            Self::InboundProtocol,
            Self::OutboundProtocol,
            (),
            (RequestId, Frame),
        >,
    ) {
        match event {
            ConnectionEvent::FullyNegotiatedInbound(FullyNegotiatedInbound {
                protocol, ..
            }) if self.has_room() => {
                self.paced_until = self.paced_until.max(Instant::now()) + self.shared.config.pace;
                self.inbound.push(stream::serve(protocol.split(), self.shared.clone()).boxed());
            }
            ConnectionEvent::FullyNegotiatedOutbound(FullyNegotiatedOutbound {
                protocol,
                info,
            }) => self.ask(protocol.split(), info, false),
            ConnectionEvent::DialUpgradeError(DialUpgradeError { info: (id, _), error }) => {
                let kind = match error {
                    StreamUpgradeError::Timeout => io::ErrorKind::TimedOut,
                    _ => io::ErrorKind::Unsupported,
                };
                self.outbound
                    .push(async move { Outcome::Ended(id, Err(kind.into()), None) }.boxed());
            }
            _ => {}
        }
    }

    fn poll(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Self::OutboundProtocol, (RequestId, Frame), Report>> {
        while let Poll::Ready(Some(result)) = self.inbound.poll_next_unpin(context) {
            if let Err(error) = result {
                // Only the error's kind is logged: its text could quote an address.
                tracing::debug!(protocol = %self.shared.config.name, cause = %error.kind(), "dropped a request");
            }
        }
        while let Poll::Ready(Some(outcome)) = self.outbound.poll_next_unpin(context) {
            match outcome {
                Outcome::Again(id, request) => self.unopened.push_back((id, request)),
                Outcome::Ended(id, result, slice) => {
                    self.slice = slice.unwrap_or(self.slice);
                    let response = result.map(|(response, stream)| {
                        stream.into_iter().for_each(|stream| self.keep(stream));
                        response
                    });
                    let report = Report::Response(id, response);
                    return Poll::Ready(ConnectionHandlerEvent::NotifyBehaviour(report));
                }
            }
        }
        if !self.spare.is_empty() && self.spares_end.poll_unpin(context).is_ready() {
            self.spare.clear();
        }
        while let Poll::Ready(Some(report)) = self.reports.poll_next_unpin(context) {
            if matches!(report, Report::Arriving(_)) {
                if self.last_arriving.elapsed() < ARRIVING_PAUSE {
                    continue;
                }
                self.last_arriving = Instant::now();
            }
            return Poll::Ready(ConnectionHandlerEvent::NotifyBehaviour(report));
        }
        let Some(request) = self.unopened.pop_front() else { return Poll::Pending };
        let protocol =
            SubstreamProtocol::new(ReadyUpgrade::new(self.shared.config.name.clone()), request);
        Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol })
    }
}
