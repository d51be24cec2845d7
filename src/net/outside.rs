//! How this device looks from outside: the addresses at which a hole may be punched (DCUtR).

use std::collections::{BTreeSet, VecDeque};

use libp2p::core::ConnectedPoint;
use libp2p::core::transport::PortUse;
use libp2p::swarm::ConnectionId;
use libp2p::{Multiaddr, PeerId, Swarm, identify};

use super::dialling::Dials;
use super::gate::ip_of;
use super::swarm::{Behaviour, listeners};
use super::{listen, nat};
use crate::protocol::transport::{AddressPolicy, is_quic, without_peer};

const MAX_OBSERVED: usize = 4;
const MAX_MIRRORS: usize = 4;
/// DCUtR keeps state for every connection that it has seen, so it is replaced after this many.
const PUNCHER_LIFE: usize = 4096;

#[derive(Default)]
pub(super) struct Outside {
    /// Direct connections that this device chose to open. Only their peers are believed.
    observers: BTreeSet<ConnectionId>,
    /// The addresses at which the observers saw this device, the latest first.
    observed: VecDeque<Multiaddr>,
    /// The latest as it was given, for a TCP port that is bound later.
    last_seen: Option<Multiaddr>,
    is_bound: bool,
    /// A router may map the QUIC port to any other, and forgets the mapping when it is idle. So a
    /// device behind one keeps a QUIC connection to some public peer, a *mirror*, which reports the
    /// mapping as a STUN server would.
    mirrors: BTreeSet<ConnectionId>,
    spare_mirrors: VecDeque<(PeerId, Multiaddr)>,
    /// The addresses that DCUtR was last given, and how many connections it has seen since.
    punched_at: BTreeSet<Multiaddr>,
    puncher_age: usize,
}

impl Outside {
    /// `is_chosen`: this device dialled it itself, to a peer that is not on its own network.
    pub fn on_connected(
        &mut self,
        swarm: &mut Swarm<Behaviour>,
        id: ConnectionId,
        endpoint: &ConnectedPoint,
        is_chosen: bool,
    ) {
        if is_chosen && !endpoint.is_relayed() {
            self.observers.insert(id);
            if matches!(endpoint, ConnectedPoint::Dialer { port_use: PortUse::Reuse, .. }) {
                self.mirrors.insert(id);
            }
        }
        self.puncher_age += 1;
        if self.puncher_age >= PUNCHER_LIFE {
            self.replace_puncher(swarm);
        }
    }

    pub fn on_closed(&mut self, swarm: &mut Swarm<Behaviour>, dials: &mut Dials, id: ConnectionId) {
        self.observers.remove(&id);
        if self.mirrors.remove(&id) {
            self.keep_mirror(swarm, dials);
        }
    }

    pub fn on_identified(
        &mut self,
        swarm: &mut Swarm<Behaviour>,
        dials: &mut Dials,
        policy: &AddressPolicy,
        id: ConnectionId,
        peer: PeerId,
        info: identify::Info,
    ) {
        let seen = without_peer(&info.observed_addr);
        if !self.observers.contains(&id) || !policy.admits_direct(&seen) {
            return;
        }
        if !is_quic(&seen) || self.mirrors.contains(&id) {
            self.observe(swarm, seen);
        }
        let spare_mirrors = &mut self.spare_mirrors;
        // A mirror must be at the host that is connected already, so that a peer cannot point this
        // device at another.
        let host =
            swarm.behaviour().gate.connections(&peer).last().and_then(|open| ip_of(&open.way));
        let is_mirror = |a: &Multiaddr| is_quic(a) && policy.admits_direct(a) && ip_of(a) == host;
        if let Some(address) = info.listen_addrs.iter().map(without_peer).find(is_mirror) {
            spare_mirrors.retain(|(known, _)| *known != peer);
            spare_mirrors.truncate(MAX_MIRRORS - 1);
            spare_mirrors.push_front((peer, address));
        }
        self.update_punching(swarm);
        self.keep_mirror(swarm, dials);
    }

    /// A TCP hole is punched from a listening port, so a swarm that only dials needs one all the same.
    pub fn bind_for_punching(&mut self, swarm: &mut Swarm<Behaviour>) {
        if !std::mem::replace(&mut self.is_bound, true) {
            // A machine may lack IPv6, and without a port the circuit still serves.
            let tcp = listen::default_addresses().into_iter().filter(|address| !is_quic(address));
            tcp.for_each(|address| _ = swarm.listen_on(address));
        }
    }

    pub fn on_bound(&mut self, swarm: &mut Swarm<Behaviour>) {
        if let Some(seen) = self.last_seen.take() {
            self.observe(swarm, seen);
            self.update_punching(swarm);
        }
    }

    pub fn keep_mirror(&mut self, swarm: &mut Swarm<Behaviour>, dials: &mut Dials) {
        let is_ipv4 = |address: &Multiaddr| ip_of(address).is_some_and(|ip| ip.is_ipv4());
        if self.mirrors.is_empty()
            && !swarm.external_addresses().any(is_ipv4)
            && !dials.seeks_mirror()
            && let Some((peer, address)) = self.spare_mirrors.pop_front()
        {
            dials.dial_mirror(swarm, peer, address);
        }
    }

    pub fn forget_spare_mirror(&mut self, peer: &PeerId) {
        self.spare_mirrors.retain(|(known, _)| known != peer);
    }

    pub fn update_punching(&mut self, swarm: &mut Swarm<Behaviour>) {
        let addresses = swarm.external_addresses().chain(&self.observed);
        let addresses: BTreeSet<_> = addresses.cloned().collect();
        if addresses != self.punched_at {
            self.punched_at = addresses;
            self.replace_puncher(swarm);
        }
    }

    fn observe(&mut self, swarm: &Swarm<Behaviour>, seen: Multiaddr) {
        // A TCP dial comes from an ephemeral port, so the port seen is of no use. Most routers keep
        // the listening port's number.
        let is_alike = |listener: &&Multiaddr| {
            !is_quic(listener)
                && ip_of(listener).map(|ip| ip.is_ipv4()) == ip_of(&seen).map(|ip| ip.is_ipv4())
        };
        let address = match is_quic(&seen) {
            true => Some(seen),
            false => {
                let port = listeners(swarm).iter().find(is_alike).and_then(listen::port);
                self.last_seen = Some(seen.clone());
                port.map(|port| listen::with_port(&seen, port))
            }
        };
        if let Some(address) = address {
            self.observed.retain(|old| *old != address);
            self.observed.truncate(MAX_OBSERVED - 1);
            self.observed.push_front(address);
        }
    }

    fn replace_puncher(&mut self, swarm: &mut Swarm<Behaviour>) {
        let (me, addresses) = (*swarm.local_peer_id(), self.punched_at.iter());
        swarm.behaviour_mut().nat.punch = nat::punching(me, &Vec::from_iter(addresses.cloned()));
        self.puncher_age = 0;
    }
}
