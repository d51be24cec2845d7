//! Being reached: which peers the relay asks for AutoNAT probes and circuits, and the descriptor
//! that it then publishes.

use std::net::IpAddr;
use std::time::Duration;

use libp2p::{Multiaddr, PeerId};
use rand::seq::{IteratorRandom, SliceRandom};

use super::allowance::Priority;
use super::reachability::Reached;
use super::{Owner, Relay, RelayEvent};
use crate::protocol::host::Host;
use crate::protocol::identity::{Availability, Descriptor};
use crate::protocol::onion::shuffle_by_place;
use crate::protocol::time::Now;
use crate::protocol::transport::{Circuit, Contact, LOCAL, ShortId, direct_ip, is_quic};
use crate::protocol::weakness::Weakness;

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
        match self.reachability.reached() {
            // An unlisted device has no cause to ask for probes until it has a sibling.
            Reached::OutboundOnly if self.config.unlisted && self.reachability.looks_public() => {
                Reached::Directly
            }
            reached => reached,
        }
    }

    /// Whether it would be listed if it had an address.
    pub fn lacks_address(&self) -> bool {
        !self.config.unlisted && !self.is_listed()
    }

    pub fn is_proxied(&self) -> bool {
        self.config.sampling.policy.is_proxied
    }

    pub fn mapping_trouble(&self) -> Option<&str> {
        self.reachability.mapping_trouble()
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
        let has_lane = !host.weaknesses.has(Weakness::NoLists);
        self.descriptor =
            Descriptor::issue_stating(has_lane, &host.keys, addresses, forecast, issued_ms);
        self.sampling.twin_watch.on_issued(issued_ms);
    }

    pub(super) fn advance_reachability(&mut self, now: Now, host: &mut Host, owner: Owner) {
        let (is_sought, is_online) = (self.is_sought(owner), self.is_online(&host.connections));
        let is_needed = self.reachability.needs_circuits() && is_sought;
        let Self { reachability, sampling, forwarding, config, rng, .. } = self;
        let (connections, policy) = (&mut host.connections, &config.sampling.policy);
        let has_room = forwarding.allowance.has_room(now, Priority::Usual);
        reachability.serve(connections, !config.unlisted, has_room);
        if reachability.needs_probes() && is_online {
            let is_early = reachability.probes.is_early();
            reachability.probes.advance(now, connections, |connections, is_ipv6| {
                let is_fit = |ip: IpAddr| ip.is_ipv6() == is_ipv6 && policy.admits_ip(ip);
                // A neighbour on the same network can say nothing about the way in from outside.
                let can_probe = |peer: &PeerId| connections.ip(peer).is_some_and(is_fit);
                let seeds = sampling.seeds.circuits().map(|seed| seed.relay);
                let server =
                    sampling.relays(now).map(Descriptor::peer).chain(seeds).filter(can_probe);
                let server = server.choose(rng);
                // Swaps may open no connection in this family, or under the identity to be dialled.
                if server.is_none() && is_sought {
                    let in_family = |relay: &Contact| {
                        let mut contact = relay.clone();
                        contact.addresses.retain(|address| direct_ip(address).is_some_and(is_fit));
                        (!contact.addresses.is_empty()).then_some(contact)
                    };
                    let contacts = sampling.callable(now, in_family).into_iter();
                    let (taken, free): (Vec<_>, Vec<_>) =
                        contacts.partition(|contact| connections.is_connected(&contact.peer));
                    // In a small swarm, all may be connected in the other family.
                    let taken = taken.into_iter().filter(|_| is_early && free.is_empty());
                    if let Some(next) = taken.chain(free.clone()).choose(rng) {
                        connections.hang_up(next.peer);
                        connections.connect(now, &next, Duration::ZERO);
                    }
                }
                server
            });
        }
        // A circuit through another of the owner's devices would tie the two together in every
        // descriptor. Peers that are connected already are not preferred: that would publish them.
        let lacks_ipv4 = reachability.lacks_ipv4();
        let way_to = |Circuit { relay, address }: &Circuit| {
            let known = sampling.directory.get(ShortId::of(relay)).filter(|_| lacks_ipv4);
            let mut addresses = known.iter().flat_map(|known| &known.contact.addresses);
            let by_ipv6 = addresses.find(|a| direct_ip(a).is_some_and(|ip| ip.is_ipv6()));
            let way = by_ipv6.unwrap_or(address).clone();
            let is_admitted = policy.admits_direct(address) && policy.admits_direct(&way);
            (is_admitted && !owner.devices.contains(relay)).then_some(way)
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
        reservations.advance(now, connections, is_online, is_needed, way_to, candidates);
        if reachability.reservations.count() != held {
            self.publish_addresses(now, host);
        }
    }

    fn move_to(&mut self, now: Now, host: &Host, addresses: Vec<Multiaddr>) {
        self.reissue(now, host, addresses, self.descriptor.availability);
        self.events.push_back(RelayEvent::Reissued { has_moved: true });
    }
}

/// A relay that is behind circuits itself serves none. IPv4 comes first, as all devices have it.
fn circuit_at(relay: &Descriptor) -> Option<Circuit> {
    let rank = |address: &Multiaddr| Some((direct_ip(address)?.is_ipv6(), is_quic(address)));
    let address = relay.contact.addresses.iter().min_by_key(|address| rank(address))?;
    rank(address).map(|_| Circuit { relay: relay.peer(), address: address.clone() })
}
