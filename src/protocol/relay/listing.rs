//! Being reached: which peers the relay asks for AutoNAT probes and circuits, and the descriptor
//! that it then publishes.

use std::time::Duration;

use libp2p::{Multiaddr, PeerId};
use rand::seq::{IteratorRandom, SliceRandom};

use super::reachability::Reached;
use super::{Owner, Relay, RelayEvent};
use crate::protocol::host::Host;
use crate::protocol::identity::{Availability, Descriptor};
use crate::protocol::onion::shuffle_by_place;
use crate::protocol::time::Now;
use crate::protocol::transport::{AddressPolicy, Circuit, Connections, LOCAL, direct_ip, is_quic};

impl Relay {
    pub fn descriptor(&self) -> &Descriptor {
        &self.descriptor
    }

    pub fn is_listed(&self) -> bool {
        !self.config.unlisted && !self.descriptor.contact.addresses.is_empty()
    }

    pub fn listeners(&self) -> &[Multiaddr] {
        &self.listeners
    }

    pub fn reached(&self) -> Reached {
        self.reachability.reached()
    }

    /// Whether it is behind NAT, and no circuit relay has taken it.
    pub fn lacks_circuit(&self) -> bool {
        self.reachability.needs_circuits() && self.reachability.reservations.count() == 0
    }

    /// Whether anyone has to dial this device.
    pub fn is_sought(&self, owner: Owner) -> bool {
        !self.config.unlisted || owner.expects_calls
    }

    pub(super) fn on_listening(&mut self, now: Now, host: &Host, listeners: &[Multiaddr]) {
        let listeners_before = std::mem::replace(&mut self.listeners, LOCAL.publishable(listeners));
        if !listeners_before.is_empty() && listeners_before != self.listeners {
            self.renew_visitor();
            self.forwarding.forget_line();
        }
        self.reachability.on_listening(now, listeners.to_vec());
        self.move_to(now, host, self.reachability.addresses());
    }

    /// Call when a probe or a reservation may have changed the addresses.
    pub(super) fn publish_addresses(&mut self, now: Now, host: &mut Host) {
        let addresses = self.reachability.addresses();
        if addresses != self.descriptor.contact.addresses {
            self.move_to(now, host, addresses);
            self.save_relaying(host);
            if self.is_listed() {
                self.sampling.spread_news(now);
            }
        }
    }

    pub(super) fn reissue(
        &mut self,
        now: Now,
        host: &Host,
        addresses: Vec<Multiaddr>,
        forecast: Availability,
    ) {
        // Later than the last, unless that was issued under a clock that was far ahead.
        let last = Some(&self.descriptor).filter(|last| last.is_current(now));
        let issued_ms = now.unix_ms().max(last.map_or(0, |last| last.issued_ms + 1));
        self.descriptor = Descriptor::issue(&host.keys, addresses, forecast, issued_ms);
    }

    pub(super) fn advance_reachability(&mut self, now: Now, host: &mut Host, owner: Owner) {
        let (is_sought, is_online) = (self.is_sought(owner), self.is_online(host));
        let is_needed = self.reachability.needs_circuits() && is_sought;
        let Self { reachability, sampling, forwarding, config, rng, .. } = self;
        let (connections, policy) = (&mut host.connections, &config.sampling.policy);
        reachability.serve(connections, !config.unlisted, forwarding.allowance.has_room(now));
        if reachability.needs_probes() && is_online {
            reachability.probes.advance(now, connections, |connections| {
                let public = || sampling.relays(now).filter(|relay| relay.claimed_ip.is_some());
                let can_probe = |peer: &PeerId| is_afar(connections, peer, policy);
                let server = public().map(Descriptor::peer).filter(can_probe).choose(rng);
                // Its swaps open no connection under the identity that is to be dialled.
                if server.is_none() && config.unlisted && is_sought {
                    let next = public().choose(rng);
                    next.map(|next| connections.connect(now, &next.contact, Duration::ZERO));
                }
                server
            });
        }
        // A circuit through another of the owner's devices would tie the two together in every
        // descriptor. Peers that are connected already are not preferred: that would publish them.
        let may_serve = |circuit: &Circuit| {
            !owner.devices.contains(&circuit.relay) && policy.admits_direct(&circuit.address)
        };
        let candidates = || {
            let mut relays =
                sampling.relays(now).filter(|r| circuit_at(r).is_some()).cloned().collect();
            shuffle_by_place(&mut relays, rng);
            let mut seeds: Vec<_> = sampling.seeds.circuits().collect();
            seeds.shuffle(rng);
            // Else every newcomer would settle on its seed, the first relay that it knows.
            let is_ready = sampling.is_settled(now) || !sampling.has_been_answered();
            relays.iter().filter_map(circuit_at).chain(seeds).filter(|_| is_ready).collect()
        };
        let held = reachability.reservations.count();
        let reservations = &mut reachability.reservations;
        reservations.advance(now, connections, is_online, is_needed, may_serve, candidates);
        if reachability.reservations.count() != held {
            self.publish_addresses(now, host);
        }
    }

    fn move_to(&mut self, now: Now, host: &Host, addresses: Vec<Multiaddr>) {
        self.reissue(now, host, addresses, self.descriptor.availability);
        self.events.push_back(RelayEvent::Reissued { has_moved: true });
    }
}

/// A neighbour on the same network can say nothing about the way in from outside.
fn is_afar(connections: &Connections, peer: &PeerId, policy: &AddressPolicy) -> bool {
    connections.ip(peer).is_some_and(|ip| policy.admits_ip(ip))
}

/// A relay that is behind circuits itself serves none. IPv4 comes first, as all devices have it.
fn circuit_at(relay: &Descriptor) -> Option<Circuit> {
    let rank = |address: &Multiaddr| Some((direct_ip(address)?.is_ipv6(), is_quic(address)));
    let address = relay.contact.addresses.iter().min_by_key(|address| rank(address))?;
    rank(address).map(|_| Circuit { relay: relay.peer(), address: address.clone() })
}
