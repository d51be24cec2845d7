//! A request-response `NetworkBehaviour` that leaves queues, dials and retries to the core.
//!
//! libp2p's own fails every waiting request when one dial fails, and times a whole exchange rather
//! than its progress.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::task::{Context, Poll};
use std::time::Duration;

use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::swarm::{CloseConnection, ConnectionDenied, ConnectionId, FromSwarm};
use libp2p::swarm::{NetworkBehaviour, NotifyHandler, ToSwarm};
use libp2p::{Multiaddr, PeerId};
use tokio::time::Instant;

use super::gate::{site_of, way_in};
use super::handler::Handler;
use super::protocol::{ProtocolConfig, Report};
use crate::protocol::transport::{Frame, RequestId, is_quic};

/// For this long after it opened or was heard from, a connection is not displaced by a worse one.
/// Worse ones come from racing a peer's addresses, from AutoNAT probes, and from mirrors (see
/// `outside`).
const FRESH: Duration = Duration::from_secs(2);

struct Opened {
    id: ConnectionId,
    heard: Instant,
    /// The lower the better: TCP, QUIC, a circuit.
    cost: (bool, bool),
}

impl Opened {
    /// Adds this connection last, as the one in use, but before any better ones that are fresh.
    fn join(self, all: &mut Vec<Self>) {
        let is_better = |other: &&Self| other.cost < self.cost && self.heard < other.heard + FRESH;
        all.insert(all.len() - all.iter().rev().take_while(is_better).count(), self);
    }

    /// A connection that has just been heard from overtakes the worse ones after it.
    fn revive(all: &mut [Self], id: ConnectionId, now: Instant) {
        let Some(place) = all.iter().position(|connection| connection.id == id) else { return };
        all[place].heard = now;
        let worse = all[place + 1..].iter().take_while(|next| all[place].cost < next.cost).count();
        all[place..=place + worse].rotate_left(1);
    }
}

pub(crate) struct Exchange {
    config: ProtocolConfig,
    /// Only a peer's last connection is used. That is the newest, since an older one may be to a
    /// process that has died, unless a better one has been heard from.
    connections: BTreeMap<PeerId, Vec<Opened>>,
    open: BTreeMap<RequestId, ConnectionId>,
    actions: VecDeque<ToSwarm<(PeerId, Report), (RequestId, Frame)>>,
}

impl Exchange {
    pub(super) fn new(config: ProtocolConfig) -> Self {
        Self {
            config,
            connections: BTreeMap::new(),
            open: BTreeMap::new(),
            actions: VecDeque::new(),
        }
    }

    /// Exactly one [`Report::Response`] follows.
    pub fn request(&mut self, id: RequestId, peer: PeerId, frame: Frame) {
        let Some(connection) = self.used(&peer) else { return self.fail(peer, id) };
        self.open.insert(id, connection);
        let handler = NotifyHandler::One(connection);
        self.actions.push_back(ToSwarm::NotifyHandler {
            peer_id: peer,
            handler,
            event: (id, frame),
        });
    }

    /// The requests whose [`Report::Response`] has not been given out.
    pub fn unanswered(&self) -> impl Iterator<Item = RequestId> {
        let ungiven = self.actions.iter().filter_map(|action| match action {
            ToSwarm::GenerateEvent((_, Report::Response(id, _))) => Some(*id),
            _ => None,
        });
        self.open.keys().copied().chain(ungiven)
    }

    pub fn used(&self, peer: &PeerId) -> Option<ConnectionId> {
        Some(self.connections.get(peer)?.last()?.id)
    }

    pub fn on_alive(&mut self, peer: &PeerId, connection: ConnectionId) {
        if let Some(all) = self.connections.get_mut(peer) {
            Opened::revive(all, connection, Instant::now());
        }
    }

    fn fail(&mut self, peer: PeerId, id: RequestId) {
        let report = Report::Response(id, Err(io::ErrorKind::NotConnected.into()));
        self.actions.push_back(ToSwarm::GenerateEvent((peer, report)));
    }
}

impl NetworkBehaviour for Exchange {
    type ConnectionHandler = Handler;
    type ToSwarm = (PeerId, Report);

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(Handler::new(self.config.clone(), id, peer, site_of(way_in(local, remote))))
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        address: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(Handler::new(self.config.clone(), id, peer, site_of(address)))
    }

    fn on_swarm_event(&mut self, event: FromSwarm) {
        match event {
            FromSwarm::ConnectionEstablished(opened) => {
                let endpoint = opened.endpoint;
                let cost = (endpoint.is_relayed(), is_quic(endpoint.get_remote_address()));
                let connection = Opened { id: opened.connection_id, heard: Instant::now(), cost };
                connection.join(self.connections.entry(opened.peer_id).or_default());
            }
            FromSwarm::ConnectionClosed(closed) => {
                if closed.remaining_established == 0 {
                    self.connections.remove(&closed.peer_id);
                } else if let Some(all) = self.connections.get_mut(&closed.peer_id) {
                    all.retain(|connection| connection.id != closed.connection_id);
                }
                let on_it =
                    self.open.extract_if(.., |_, connection| *connection == closed.connection_id);
                for (id, _) in on_it.collect::<Vec<_>>() {
                    self.fail(closed.peer_id, id);
                }
            }
            _ => {}
        }
    }

    fn on_connection_handler_event(
        &mut self,
        peer: PeerId,
        connection: ConnectionId,
        report: Report,
    ) {
        // Progress may be no more than a write into this machine's own buffers.
        if matches!(report, Report::Request { .. } | Report::Response(_, Ok(_))) {
            self.on_alive(&peer, connection);
        }
        if let Report::Response(id, result) = &report {
            self.open.remove(id);
            // TCP never notices a frozen peer by itself.
            if result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::TimedOut) {
                let connection = CloseConnection::One(connection);
                self.actions.push_back(ToSwarm::CloseConnection { peer_id: peer, connection });
            }
        }
        self.actions.push_back(ToSwarm::GenerateEvent((peer, report)));
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Self::ToSwarm, (RequestId, Frame)>> {
        self.actions.pop_front().map_or(Poll::Pending, Poll::Ready)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TCP: (bool, bool) = (false, false);
    const QUIC: (bool, bool) = (false, true);
    const CIRCUIT: (bool, bool) = (true, false);

    enum Event {
        Opens((bool, bool)),
        /// The connection that the event with this index opened.
        Answers(usize),
    }
    use Event::*;

    fn assert_used(expected: usize, events: &[(u64, Event)]) {
        let (start, mut all, id) = (Instant::now(), Vec::new(), ConnectionId::new_unchecked);
        for (index, (millis, event)) in events.iter().enumerate() {
            let heard = start + Duration::from_millis(*millis);
            match *event {
                Opens(cost) => Opened { id: id(index), heard, cost }.join(&mut all),
                Answers(index) => Opened::revive(&mut all, id(index), heard),
            }
        }
        assert_eq!(all.last().map(|connection| connection.id), Some(id(expected)));
    }

    #[test]
    fn the_best_connection_of_a_race_is_used_and_otherwise_the_newest() {
        assert_used(0, &[(0, Opens(TCP)), (50, Opens(QUIC)), (900, Opens(CIRCUIT))]);
        assert_used(1, &[(0, Opens(QUIC)), (50, Opens(TCP))]);
        assert_used(1, &[(0, Opens(TCP)), (50, Opens(TCP))]);
        assert_used(1, &[(0, Opens(TCP)), (5000, Opens(QUIC))]);
    }

    #[test]
    fn a_better_connection_that_shows_life_is_kept_or_taken_back() {
        assert_used(0, &[(0, Opens(TCP)), (4000, Answers(0)), (5000, Opens(QUIC))]);
        assert_used(0, &[(0, Opens(TCP)), (5000, Opens(QUIC)), (9000, Answers(0))]);
        assert_used(1, &[(0, Opens(TCP)), (5000, Opens(TCP)), (9000, Answers(0))]);
        assert_used(1, &[(0, Opens(QUIC)), (5000, Opens(TCP)), (9000, Answers(0))]);
    }
}
