//! Which connections may open, and which must go to make room.
//!
//! A fixed limit lets whoever comes first keep everyone else out. Here a full node closes the
//! idlest connection of the site that has the most. The connections of a guard's clients are counted
//! apart, since a stranger can have any honest relay connect from its site.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::convert::Infallible;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use libp2p::core::transport::PortUse;
use libp2p::core::{ConnectedPoint, Endpoint};
use libp2p::multiaddr::Protocol;
use libp2p::swarm::{CloseConnection, ConnectionDenied, ConnectionId, DialError, FromSwarm};
use libp2p::swarm::{NetworkBehaviour, ToSwarm, dummy};
use libp2p::{Multiaddr, PeerId};
use tokio::time::{Instant, sleep};

use super::screen::Screen;
use crate::protocol::transport::{AddressPolicy, Prefix, Scale, is_quic, without_peer};

const MAX_PER_PEER: usize = 8;
/// A circuit, and the connection that was punched from it.
const MAX_PER_CLIENT: usize = 2;
/// Handshakes under way in all; past half of that, a site gets only a few.
const MAX_HANDSHAKES: usize = 256;
const FEW_HANDSHAKES: usize = 4;
/// Dials that peers have caused, for a hole punch or an AutoNAT probe, and the addresses in one
/// such dial.
const MAX_PROMPTED_DIALS: usize = 64;
const MAX_PROMPTED_ADDRESSES: usize = 8;
/// How long a circuit may finish what it carries, once a direct connection has replaced it.
const LINGER: Duration = Duration::from_secs(5);

/// The /24 or /48 that a connection is from; for a circuit, that of its relay.
pub(super) type Site = Option<Prefix>;

pub(super) fn site_of(address: &Multiaddr) -> Site {
    ip_of(address).map(|ip| Prefix::of(ip, Scale::Site))
}

pub(super) fn ip_of(address: &Multiaddr) -> Option<std::net::IpAddr> {
    match address.iter().next()? {
        Protocol::Ip4(ip) => Some(ip.into()),
        Protocol::Ip6(ip) => Some(ip.into()),
        _ => None,
    }
}

pub(super) fn is_circuit(address: &Multiaddr) -> bool {
    address.iter().any(|part| part == Protocol::P2pCircuit)
}

/// The address that an inbound connection came by: the peer's, or else its circuit.
pub(super) fn way_in<'a>(local: &'a Multiaddr, remote: &'a Multiaddr) -> &'a Multiaddr {
    if is_circuit(local) { local } else { remote }
}

pub(super) fn way_of(endpoint: &ConnectedPoint) -> &Multiaddr {
    match endpoint {
        ConnectedPoint::Dialer { address, .. } => address,
        ConnectedPoint::Listener { local_addr, send_back_addr } => {
            way_in(local_addr, send_back_addr)
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Class {
    Inbound,
    Outbound,
    /// Each QUIC connection may buffer a whole receive window, which nothing here can count.
    Quic,
    /// The places of the lane bound these.
    Client,
    ClientOverQuic,
}

impl Class {
    fn limit(self) -> usize {
        match self {
            Self::Inbound => 512,
            Self::Outbound => 384,
            Self::Quic | Self::ClientOverQuic => 128,
            Self::Client => usize::MAX,
        }
    }

    fn for_client(self) -> Self {
        if matches!(self, Self::Quic | Self::ClientOverQuic) {
            Self::ClientOverQuic
        } else {
            Self::Client
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("there is a direct connection")]
struct NeedlessCircuit;

/// Whether a dial reached its peer through a circuit, which was then closed as needless.
pub(super) fn is_needless_circuit(error: &DialError) -> bool {
    matches!(error, DialError::Denied { cause } if cause.downcast_ref::<NeedlessCircuit>().is_some())
}

pub(super) struct Gate {
    policy: AddressPolicy,
    pub screen: Screen,
    /// False for an identity that is secret, which a handshake would show to whoever calls.
    pub takes_calls: bool,
    /// Dials that the core asked for, having judged the address itself.
    trusted: BTreeSet<ConnectionId>,
    confirming: BTreeSet<ConnectionId>,
    prompted: BTreeSet<ConnectionId>,
    handshakes: BTreeMap<ConnectionId, Site>,
    peers: BTreeMap<PeerId, Peer>,
    evicted: VecDeque<(PeerId, ConnectionId)>,
    lingering: FuturesUnordered<BoxFuture<'static, (PeerId, ConnectionId)>>,
}

struct Peer {
    /// The newest last.
    connections: Vec<Connection>,
    last_used: Instant,
    is_client: bool,
}

pub(super) struct Connection {
    pub id: ConnectionId,
    pub way: Multiaddr,
    pub is_circuit: bool,
    site: Site,
    class: Class,
    opened: Instant,
    is_closing: bool,
}

impl Gate {
    pub fn new(policy: AddressPolicy) -> Self {
        let (trusted, prompted, handshakes, peers, evicted, lingering) = Default::default();
        let screen = Screen::default();
        Self {
            policy,
            screen,
            takes_calls: true,
            trusted,
            confirming: BTreeSet::new(),
            prompted,
            handshakes,
            peers,
            evicted,
            lingering,
        }
    }

    pub fn trust(&mut self, dial: ConnectionId) {
        self.trusted.insert(dial);
    }

    /// The dial is only to show that a connected peer answers at its address.
    pub fn only_confirms(&mut self, dial: ConnectionId) {
        self.confirming.insert(dial);
    }

    /// The core hangs up on a client that loses its place, so no connection ever leaves the lane.
    pub fn set_client(&mut self, peer: PeerId, is_client: bool) {
        let Some(known) = self.peers.get_mut(&peer) else { return };
        known.is_client = is_client;
        if is_client {
            self.move_to_lane(peer);
        }
    }

    pub fn note_use(&mut self, peer: &PeerId) {
        self.peers.entry(*peer).and_modify(|peer| peer.last_used = Instant::now());
    }

    pub fn idle_time(&self, peer: &PeerId) -> Duration {
        self.peers.get(peer).map_or(Duration::MAX, |peer| peer.last_used.elapsed())
    }

    /// The newest last. That is usually the one in use, but `Exchange` decides.
    pub fn connections(&self, peer: &PeerId) -> &[Connection] {
        self.peers.get(peer).map_or(&[], |peer| &peer.connections)
    }

    /// A direct connection that works ends every circuit to its peer.
    pub fn on_alive(&mut self, peer: PeerId, id: ConnectionId) {
        let Some(Peer { connections, .. }) = self.peers.get_mut(&peer) else { return };
        if connections.iter().any(|open| open.id == id && !open.is_circuit) {
            for circuit in connections.iter_mut().filter(|open| open.is_circuit && !open.is_closing)
            {
                circuit.is_closing = true;
                let retired = (peer, circuit.id);
                self.lingering.push(sleep(LINGER).map(move |()| retired).boxed());
            }
        }
    }

    fn admit(
        &self,
        id: ConnectionId,
        peer: &PeerId,
        way: &Multiaddr,
    ) -> Result<dummy::ConnectionHandler, ConnectionDenied> {
        let connections = self.connections(peer);
        // A second circuit may open after a hole punch through the first, and would be used as the
        // newest connection.
        let only_confirms = self.confirming.contains(&id);
        let is_better = |open: &Connection| {
            !open.is_circuit && (only_confirms || open.opened.elapsed() < LINGER)
        };
        if is_circuit(way) && connections.iter().any(is_better) {
            return Err(ConnectionDenied::new(NeedlessCircuit));
        }
        if connections.len() >= MAX_PER_PEER {
            return deny("there are too many connections to it");
        }
        Ok(dummy::ConnectionHandler)
    }

    fn on_opened(&mut self, peer: PeerId, id: ConnectionId, endpoint: &ConnectedPoint) {
        let (way, now) = (way_of(endpoint).clone(), Instant::now());
        let (is_circuit, site) = (is_circuit(&way), site_of(&way));
        let class = match endpoint {
            _ if is_quic(&way) && !is_circuit => Class::Quic,
            ConnectedPoint::Dialer { .. } => Class::Outbound,
            ConnectedPoint::Listener { .. } => Class::Inbound,
        };
        let is_client = self.peers.get(&peer).is_some_and(|known| known.is_client);
        if !is_client {
            self.make_room(class);
        }
        let new = Peer { connections: Vec::new(), last_used: now, is_client };
        let known = self.peers.entry(peer).or_insert(new);
        known.connections.push(Connection {
            id,
            way,
            is_circuit,
            site,
            class,
            opened: now,
            is_closing: false,
        });
        if is_client {
            self.move_to_lane(peer);
        }
        self.on_alive(peer, id);
    }

    /// A client keeps its newest connections.
    fn move_to_lane(&mut self, peer: PeerId) {
        let is_new_over_quic = |open: &Connection| open.class == Class::Quic && !open.is_closing;
        for _ in 0..self.connections(&peer).iter().filter(|open| is_new_over_quic(open)).count() {
            self.make_room(Class::ClientOverQuic);
        }
        let Some(known) = self.peers.get_mut(&peer) else { return };
        let open = known.connections.iter_mut().rev().filter(|open| !open.is_closing);
        for (newer, connection) in open.enumerate() {
            connection.class = connection.class.for_client();
            if newer >= MAX_PER_CLIENT {
                connection.is_closing = true;
                self.evicted.push_back((peer, connection.id));
            }
        }
    }

    fn make_room(&mut self, class: Class) {
        let mut rivals = Vec::new();
        for (id, Peer { connections, last_used, .. }) in &mut self.peers {
            let open =
                connections.iter_mut().filter(|open| open.class == class && !open.is_closing);
            rivals.extend(open.map(|open| (open, *id, *last_used)));
        }
        if rivals.len() < class.limit() {
            return;
        }
        let mut crowds = BTreeMap::<Site, usize>::new();
        rivals.iter().for_each(|(open, ..)| *crowds.entry(open.site).or_default() += 1);
        let rank = |(open, _, used): &(&mut Connection, PeerId, Instant)| {
            (crowds[&open.site], Reverse(*used))
        };
        if let Some((open, peer, _)) = rivals.into_iter().max_by_key(rank) {
            open.is_closing = true;
            self.evicted.push_back((peer, open.id));
        }
    }

    fn forget_attempt(&mut self, id: ConnectionId) {
        self.trusted.remove(&id);
        self.confirming.remove(&id);
        self.prompted.remove(&id);
        self.handshakes.remove(&id);
    }
}

fn deny<T>(reason: &str) -> Result<T, ConnectionDenied> {
    Err(ConnectionDenied::new(std::io::Error::other(reason)))
}

impl NetworkBehaviour for Gate {
    type ConnectionHandler = dummy::ConnectionHandler;
    type ToSwarm = Infallible;

    fn handle_pending_inbound_connection(
        &mut self,
        id: ConnectionId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<(), ConnectionDenied> {
        if !self.takes_calls {
            return deny("this identity only dials");
        }
        let site = site_of(way_in(local, remote));
        let is_greedy =
            || self.handshakes.values().filter(|s| **s == site).count() >= FEW_HANDSHAKES;
        let count = self.handshakes.len();
        if count >= MAX_HANDSHAKES || (count >= MAX_HANDSHAKES / 2 && is_greedy()) {
            return deny("too many handshakes are under way");
        }
        self.handshakes.insert(id, site);
        Ok(())
    }

    /// libp2p's protocols dial whatever a peer names, so every dial that is not the core's is
    /// held to the policy here. An address that is private, or of a kind not spoken, is skipped.
    fn handle_pending_outbound_connection(
        &mut self,
        id: ConnectionId,
        _: Option<PeerId>,
        addresses: &[Multiaddr],
        _: Endpoint,
    ) -> Result<Vec<Multiaddr>, ConnectionDenied> {
        self.screen.set(None);
        if !self.trusted.remove(&id) {
            let admitted =
                addresses.iter().map(without_peer).filter(|a| self.policy.admits_direct(a));
            // Kademlia's dials come with no address, and it adds only ones that it has checked.
            let admitted = admitted.take(MAX_PROMPTED_ADDRESSES).collect();
            self.screen.set((!addresses.is_empty()).then_some(admitted));
            if self.prompted.len() >= MAX_PROMPTED_DIALS {
                return deny("too many dials are under way");
            }
            self.prompted.insert(id);
        }
        Ok(Vec::new())
    }

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<dummy::ConnectionHandler, ConnectionDenied> {
        self.admit(id, &peer, way_in(local, remote))
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        address: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<dummy::ConnectionHandler, ConnectionDenied> {
        self.admit(id, &peer, address)
    }

    fn on_swarm_event(&mut self, event: FromSwarm) {
        match event {
            FromSwarm::ConnectionEstablished(opened) => {
                self.forget_attempt(opened.connection_id);
                self.on_opened(opened.peer_id, opened.connection_id, opened.endpoint);
            }
            FromSwarm::ConnectionClosed(closed) if closed.remaining_established == 0 => {
                self.peers.remove(&closed.peer_id);
            }
            FromSwarm::ConnectionClosed(closed) => {
                let forget =
                    |peer: &mut Peer| peer.connections.retain(|l| l.id != closed.connection_id);
                self.peers.entry(closed.peer_id).and_modify(forget);
            }
            FromSwarm::DialFailure(failure) => self.forget_attempt(failure.connection_id),
            FromSwarm::ListenFailure(failure) => self.forget_attempt(failure.connection_id),
            _ => {}
        }
    }

    fn on_connection_handler_event(&mut self, _: PeerId, _: ConnectionId, never: Infallible) {
        match never {}
    }

    fn poll(&mut self, context: &mut Context) -> Poll<ToSwarm<Infallible, Infallible>> {
        if let Poll::Ready(Some(retired)) = self.lingering.poll_next_unpin(context) {
            self.evicted.push_back(retired);
        }
        self.evicted.pop_front().map_or(Poll::Pending, |(peer_id, id)| {
            Poll::Ready(ToSwarm::CloseConnection { peer_id, connection: CloseConnection::One(id) })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(text: &str) -> Multiaddr {
        text.parse().unwrap()
    }

    #[test]
    fn a_peer_cannot_prompt_a_dial_to_a_private_address_or_a_name() {
        let mut gate = Gate::new(AddressPolicy::default());
        let mut may_dial = |text: &str, is_trusted: bool| {
            let (id, both) = (ConnectionId::new_unchecked(1), ["/ip4/11.0.0.1/tcp/1", text]);
            if is_trusted {
                gate.trust(id);
            }
            let addresses = both.map(address);
            gate.handle_pending_outbound_connection(id, None, &addresses, Endpoint::Dialer)
                .unwrap();
            assert!(gate.screen.allows(&addresses[0]), "the others of its dial are still tried");
            gate.screen.allows(&addresses[1])
        };
        assert!(may_dial("/ip4/12.0.0.1/udp/1/quic-v1", false));
        let unspoken = "/ip4/12.0.0.1/udp/1/quic-v1/webtransport";
        for text in ["/ip4/127.0.0.1/tcp/22", "/ip4/10.0.0.1/tcp/1", "/dns4/a.org/tcp/1", unspoken]
        {
            assert!(may_dial(text, true) && !may_dial(text, false), "{text}");
        }
    }

    #[test]
    fn a_secret_identity_begins_no_handshake_with_a_caller() {
        let mut gate = Gate { takes_calls: false, ..Gate::new(AddressPolicy::default()) };
        let (id, any) = (ConnectionId::new_unchecked(1), address("/ip4/11.0.0.1/tcp/1"));
        assert!(gate.handle_pending_inbound_connection(id, &any, &any).is_err());
    }

    #[test]
    fn one_site_cannot_take_every_handshake() {
        let (mut gate, local) =
            (Gate::new(AddressPolicy::default()), address("/ip4/9.0.0.1/tcp/1"));
        let mut knock = |id, site: u8| {
            let remote = address(&format!("/ip4/11.0.{site}.1/tcp/1"));
            gate.handle_pending_inbound_connection(ConnectionId::new_unchecked(id), &local, &remote)
        };
        assert_eq!((0..1000).filter(|id| knock(*id, 1).is_ok()).count(), MAX_HANDSHAKES / 2);
        assert!(knock(1000, 2).is_ok());
    }

    #[tokio::test]
    async fn a_client_keeps_its_connection_however_crowded_its_site_is() {
        let (mut gate, client) = (Gate::new(AddressPolicy::default()), PeerId::random());
        let endpoint = ConnectedPoint::Listener {
            local_addr: address("/ip4/9.0.0.1/tcp/1"),
            send_back_addr: address("/ip4/11.0.0.1/tcp/1"),
        };
        gate.on_opened(client, ConnectionId::new_unchecked(0), &endpoint);
        gate.set_client(client, true);
        for index in 1..=1100 {
            gate.on_opened(PeerId::random(), ConnectionId::new_unchecked(index), &endpoint);
        }
        assert_eq!(gate.evicted.len(), 1100 - Class::Inbound.limit());
        assert!(gate.evicted.iter().all(|(peer, _)| *peer != client));
    }

    #[tokio::test]
    async fn a_full_node_makes_room_at_the_cost_of_the_most_crowded_site() {
        let mut gate = Gate::new(AddressPolicy::default());
        let peers: Vec<_> = (0..600).map(|_| PeerId::random()).collect();
        for (index, peer) in peers.iter().enumerate() {
            let site = if (10..590).contains(&index) { 255 } else { index % 100 };
            let endpoint = ConnectedPoint::Listener {
                local_addr: address("/ip4/9.0.0.1/tcp/1"),
                send_back_addr: address(&format!("/ip4/11.0.{site}.1/tcp/1")),
            };
            gate.on_opened(*peer, ConnectionId::new_unchecked(index), &endpoint);
        }
        assert_eq!(gate.evicted.len(), 600 - Class::Inbound.limit());
        assert!(gate.evicted.iter().all(|(peer, _)| peers[10..590].contains(peer)));
    }
}
