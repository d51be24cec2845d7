//! The way out for nearby transfers: bare packets, over connections of their own.

use std::collections::{BTreeMap, BTreeSet};

use libp2p::PeerId;
use prost::Message;

use crate::protocol::endpoint::router::Sent;
use crate::protocol::onion::{MAX_RELAY_FRAME, TransferId};
use crate::protocol::proto::{self, nearby_request::Kind};
use crate::protocol::time::Now;
use crate::protocol::transport::{Connections, LOCAL, NetCommand, Protocol, RequestId};

pub(crate) struct Direct {
    pub connections: Connections,
    /// The nearby transfers, each with the peer that last proved to be its other end.
    pub peers: BTreeMap<TransferId, Option<PeerId>>,
    /// The packets that have not been answered.
    pub open: BTreeSet<RequestId>,
}

impl Direct {
    pub(super) fn new(seed: u64) -> Self {
        let (peers, open) = Default::default();
        Self { connections: Connections::new(LOCAL.clone(), seed), peers, open }
    }

    /// Closes the face, and forgets all that was open on it.
    pub fn close(&mut self) {
        self.connections.reset();
        self.connections.command(NetCommand::Close);
        self.open.clear();
    }

    pub fn is_idle(&self) -> bool {
        self.open.is_empty()
    }

    pub fn peer(&self, id: TransferId) -> Option<PeerId> {
        self.peers.get(&id)?.filter(|peer| self.connections.is_connected(peer))
    }

    /// `packet` is called only if there is room. With no peer it is lost, as on a dead route.
    pub(super) fn send(
        &mut self,
        now: Now,
        peer: Option<PeerId>,
        packet: impl FnOnce() -> Option<proto::Packet>,
    ) -> Sent {
        if peer.is_some_and(|peer| !self.connections.has_room(&peer, MAX_RELAY_FRAME)) {
            return Sent::QueueFull;
        }
        let Some(packet) = packet() else { return Sent::Nothing };
        if let Some(peer) = peer {
            let id = self.request(now, peer, Kind::Packet(packet));
            self.open.insert(id);
        }
        Sent::Queued
    }

    pub fn request(&mut self, now: Now, peer: PeerId, kind: Kind) -> RequestId {
        let frame = proto::NearbyRequest { kind: Some(kind) }.encode_to_vec();
        self.connections.request(now, Protocol::Relay, peer, frame)
    }
}
