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
use super::handler::{Handler, Report, Terms};
use crate::transport::{Frame, RequestId, is_quic};

/// Connections that open this close together come of dialling a peer's addresses side by side.
const RACE: Duration = Duration::from_secs(2);

struct Opened {
    id: ConnectionId,
    at: Instant,
    /// The lower the better: TCP, QUIC, a circuit.
    cost: (bool, bool),
}

impl Opened {
    /// Whichever ends first, the best of one race is put last.
    fn join(self, all: &mut Vec<Self>) {
        let is_better = |other: &&Self| other.cost < self.cost && self.at < other.at + RACE;
        all.insert(all.len() - all.iter().rev().take_while(is_better).count(), self);
    }
}

pub(crate) struct Exchange {
    terms: Terms,
    /// Only the last is used. That is the newest, since an older one may be to a process that has died.
    connections: BTreeMap<PeerId, Vec<Opened>>,
    open: BTreeMap<RequestId, ConnectionId>,
    actions: VecDeque<ToSwarm<(PeerId, Report), (RequestId, Frame)>>,
}

impl Exchange {
    pub(super) fn new(terms: Terms) -> Self {
        Self {
            terms,
            connections: BTreeMap::new(),
            open: BTreeMap::new(),
            actions: VecDeque::new(),
        }
    }

    /// Exactly one [`Report::Response`] follows.
    pub fn request(&mut self, id: RequestId, peer: PeerId, frame: Frame) {
        let Some(connection) = self.connections.get(&peer).and_then(|all| Some(all.last()?.id))
        else {
            return self.fail(peer, id);
        };
        self.open.insert(id, connection);
        let handler = NotifyHandler::One(connection);
        self.actions.push_back(ToSwarm::NotifyHandler {
            peer_id: peer,
            handler,
            event: (id, frame),
        });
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
        _: ConnectionId,
        _: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(Handler::new(self.terms.clone(), site_of(way_in(local, remote))))
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        address: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(Handler::new(self.terms.clone(), site_of(address)))
    }

    fn on_swarm_event(&mut self, event: FromSwarm) {
        match event {
            FromSwarm::ConnectionEstablished(opened) => {
                let endpoint = opened.endpoint;
                let cost = (endpoint.is_relayed(), is_quic(endpoint.get_remote_address()));
                let connection = Opened { id: opened.connection_id, at: Instant::now(), cost };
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

    #[test]
    fn the_best_connection_of_a_race_is_used_and_otherwise_the_newest() {
        let (tcp, quic, circuit) = ((false, false), (false, true), (true, false));
        let used = |openings: &[(u64, (bool, bool))]| {
            let (start, mut all) = (Instant::now(), Vec::new());
            for (index, (millis, cost)) in openings.iter().copied().enumerate() {
                let at = start + Duration::from_millis(millis);
                Opened { id: ConnectionId::new_unchecked(index), at, cost }.join(&mut all);
            }
            (0..all.len())
                .find(|index| all[all.len() - 1].id == ConnectionId::new_unchecked(*index))
        };
        assert_eq!(used(&[(0, tcp), (50, quic), (900, circuit)]), Some(0));
        assert_eq!(used(&[(0, quic), (50, tcp)]), Some(1));
        assert_eq!(used(&[(0, tcp), (50, tcp)]), Some(1));
        assert_eq!(used(&[(0, tcp), (5000, quic)]), Some(1));
    }
}
