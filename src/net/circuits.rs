//! Circuit relay v2: reservations at relays, and serving as one.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use libp2p::core::transport::ListenerId;
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId, Swarm, relay};

use super::swarm::Behaviour;
use crate::protocol::transport::{Circuit, NetEvent};

/// A circuit that carries less than this would not last for a pipeline of cells.
const AMPLE_BYTES: u64 = 16 << 20;
const REMEMBERED_RELAYS: usize = 256;
/// The swarm keeps every address that a relay names, at every renewal.
const MAX_LISTENERS: usize = 512;

#[derive(Default)]
pub(super) struct Circuits {
    reservations: Vec<Reservation>,
    /// The relays that last gave this device a limited circuit to someone.
    limited: VecDeque<PeerId>,
    /// Connected peers that run other software.
    pub foreign: BTreeSet<PeerId>,
    pub events: VecDeque<NetEvent>,
    pub is_open: Arc<AtomicBool>,
}

struct Reservation {
    listener: ListenerId,
    relay: PeerId,
    is_limited: bool,
}

impl Circuits {
    pub fn reserve(&mut self, swarm: &mut Swarm<Behaviour>, circuit: &Circuit) {
        match swarm.listen_on(circuit.to_address()) {
            Ok(listener) => {
                self.reservations.push(Reservation {
                    listener,
                    relay: circuit.relay,
                    is_limited: false,
                });
            }
            Err(_) => self.events.push_back(NetEvent::Unreserved(circuit.relay)),
        }
    }

    /// Closing the listener instead could race a renewal, which makes libp2p's client panic.
    pub fn release(swarm: &mut Swarm<Behaviour>, relay: PeerId) {
        swarm.disconnect_peer_id(relay).ok();
    }

    pub fn serve(
        &mut self,
        swarm: &mut Swarm<Behaviour>,
        addresses: Vec<Multiaddr>,
        is_open: bool,
    ) {
        self.is_open.store(is_open, Relaxed);
        let old: Vec<_> = swarm.external_addresses().cloned().collect();
        for address in addresses.iter().filter(|address| !old.contains(address)) {
            swarm.add_external_address(address.clone());
        }
        for address in old.iter().filter(|address| !addresses.contains(address)) {
            swarm.remove_external_address(address);
        }
    }

    pub fn is_reserved_at(&self, peer: &PeerId) -> bool {
        self.reservations.iter().any(|held| held.relay == *peer)
    }

    /// libp2p's client takes circuits only on the connection with the reservation, which is the
    /// oldest, while go-libp2p's relay offers them on any. So a foreign relay is left no other.
    /// Returns whether `peer` is such a relay.
    pub fn keep_one_connection(&self, swarm: &mut Swarm<Behaviour>, peer: &PeerId) -> bool {
        let applies = self.foreign.contains(peer) && self.is_reserved_at(peer);
        if applies {
            let direct = swarm.behaviour().gate.connections(peer).iter().filter(|c| !c.is_circuit);
            for later in direct.skip(1).map(|open| open.id).collect::<Vec<_>>() {
                swarm.close_connection(later);
            }
        }
        applies
    }

    /// Whether the connection in use is a circuit whose byte limit a cell would exceed, which would
    /// close the circuit before the hole punch.
    pub fn is_too_narrow(&self, swarm: &Swarm<Behaviour>, peer: &PeerId) -> bool {
        let Circuits { reservations, limited, .. } = self;
        let is_limited = |part| {
            let Protocol::P2p(relay) = part else { return false };
            limited.contains(&relay)
                || reservations.iter().any(|held| held.relay == relay && held.is_limited)
        };
        let open = swarm.behaviour().gate.connections(peer).last();
        open.is_some_and(|open| open.is_circuit && open.way.iter().any(is_limited))
    }

    /// False if the listener is not a reservation.
    pub fn on_circuit_listener(
        &mut self,
        swarm: &mut Swarm<Behaviour>,
        id: ListenerId,
        is_closed: bool,
    ) -> bool {
        let held = self.reservations.iter().find(|held| held.listener == id);
        let Some(&Reservation { relay, .. }) = held else { return false };
        if is_closed {
            self.reservations.retain(|held| held.listener != id);
            self.events.push_back(NetEvent::Unreserved(relay));
        } else if swarm.listeners().count() > MAX_LISTENERS {
            Self::release(swarm, relay);
        }
        true
    }

    pub fn on_client_event(&mut self, event: relay::client::Event) {
        use relay::client::Event::*;
        let is_small = |bytes: Option<u64>| bytes.is_some_and(|b| (1..AMPLE_BYTES).contains(&b));
        match event {
            ReservationReqAccepted { relay_peer_id: relay, limit, renewal: false } => {
                let is_limited = is_small(limit.and_then(|limit| limit.data_in_bytes()));
                let held = self.reservations.iter_mut().filter(|held| held.relay == relay);
                held.for_each(|held| held.is_limited = is_limited);
                self.events.push_back(NetEvent::Reserved { relay, is_limited });
            }
            OutboundCircuitEstablished { relay_peer_id: relay, limit } => {
                self.limited.retain(|known| *known != relay);
                if is_small(limit.and_then(|limit| limit.data_in_bytes())) {
                    self.limited.truncate(REMEMBERED_RELAYS - 1);
                    self.limited.push_front(relay);
                }
            }
            _ => {}
        }
    }
}
