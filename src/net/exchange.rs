//! A request-response `NetworkBehaviour` that leaves queues, dials and retries to the core.
//!
//! libp2p's own fails every waiting request when one dial fails, and times a whole exchange rather
//! than its progress.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::task::{Context, Poll};

use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::swarm::{CloseConnection, ConnectionDenied, ConnectionId, FromSwarm};
use libp2p::swarm::{NetworkBehaviour, NotifyHandler, ToSwarm};
use libp2p::{Multiaddr, PeerId};

use super::gate::{site_of, way_in};
use super::handler::{Handler, Report, Terms};
use crate::transport::{Frame, RequestId};

pub(crate) struct Exchange {
    terms: Terms,
    /// The newest last. Only that one is used: an older one may be to a process that has died.
    connections: BTreeMap<PeerId, Vec<ConnectionId>>,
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
        let Some(&connection) = self.connections.get(&peer).and_then(|all| all.last()) else {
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
                self.connections.entry(opened.peer_id).or_default().push(opened.connection_id);
            }
            FromSwarm::ConnectionClosed(closed) => {
                if closed.remaining_established == 0 {
                    self.connections.remove(&closed.peer_id);
                } else if let Some(all) = self.connections.get_mut(&closed.peer_id) {
                    all.retain(|connection| *connection != closed.connection_id);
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
