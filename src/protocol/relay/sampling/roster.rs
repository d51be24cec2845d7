//! The *roster*: the relays that this one has reached in the last week. Its signed list is made of
//! them, and it gives its clients their descriptors.
//!
//! A relay is listed only in a range that it has proved. The longest known come first, so a flood
//! of newcomers takes nobody's place.

use std::collections::BTreeMap;

use bytes::Bytes;
use libp2p::{Multiaddr, PeerId};
use rand::seq::IndexedRandom;

use crate::protocol::census::{Caps, Entry, List, Range, Tally, keep_within_caps};
use crate::protocol::crypto::Rng;
use crate::protocol::identity::{Descriptor, Keys};
use crate::protocol::proto::{ListedRecord, RosterRecord};
use crate::protocol::relay::dht::dht_position;
use crate::protocol::time::{DAY, HOUR, Now};
use crate::protocol::transport::{AddressPolicy, Connections, Contact, Prefix, Scale, ShortId};
use crate::protocol::transport::{Circuit, direct_ip};

const LIFE: u64 = 7 * DAY;
/// After this long a relay is visited again, and loses its place to another in its site.
pub(crate) const PROOF_LIFE: u64 = 2 * DAY;
/// After this long a weaker proof takes the place of a stronger one.
const STRONG_PROOF_LIFE: u64 = 4 * DAY;
/// A relay whose visit brought only a weaker proof is left alone for this long.
const VISIT_PAUSE: u64 = 6 * HOUR;
/// The roster is stored once it has had as many changes as it has relays. A new relay counts for
/// this many.
const WEIGHT_OF_NEWCOMER: usize = 16;

pub(crate) struct Roster {
    policy: AddressPolicy,
    /// 0 for a device that serves no list.
    capacity: usize,
    /// The longest known first.
    relays: Vec<Listed>,
    places: BTreeMap<ShortId, usize>,
    tally: Tally,
    caps: Caps,
    unsaved_changes: usize,
    /// The list as it was last signed, with where this device was then.
    signed: Option<(List, Contact)>,
}

struct Listed {
    descriptor: Descriptor,
    proof: Proof,
    /// In Unix seconds: when it last gave that proof, and when it last gave any.
    reached: u64,
    visited: u64,
    dht_position: u128,
}

/// What a relay's answer has done to the roster.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Enrolment {
    Listed,
    /// It was listed already, and was due to prove its range again or has moved.
    Renewed,
    Nothing,
}

/// Where a relay has been found.
#[derive(Clone, PartialEq)]
struct Proof {
    range: Range,
    /// The one at which this device's own dial reached it.
    address: Option<Multiaddr>,
}

impl Roster {
    pub fn new(policy: AddressPolicy, capacity: usize, record: RosterRecord) -> Self {
        let read = |record: ListedRecord| {
            let entry = Entry::from_proto(record.entry?, &policy)?;
            let was_dialled = matches!(entry.range, Range::Direct(_) | Range::Unproven);
            let address = entry.contact.addresses.into_iter().next().filter(|_| was_dialled);
            let proof = Proof { range: entry.range, address };
            Some(Listed::new(Descriptor::verify(record.descriptor?)?, proof, record.reached))
        };
        let relays = record.relays.into_iter().take(capacity).filter_map(read).collect();
        let tally = Tally::default();
        let mut roster = Self {
            policy,
            capacity,
            relays,
            places: BTreeMap::new(),
            caps: tally.caps(),
            tally,
            unsaved_changes: 0,
            signed: None,
        };
        roster.trim();
        roster
    }

    /// Whether this device serves a list at all.
    pub fn is_kept(&self) -> bool {
        self.capacity > 0
    }

    pub fn len(&self) -> usize {
        self.relays.len()
    }

    pub fn get(&self, peer: ShortId) -> Option<&Descriptor> {
        Some(&self.relays[*self.places.get(&peer)?].descriptor)
    }

    pub fn descriptors(&self) -> impl Iterator<Item = &Descriptor> {
        self.relays.iter().map(|relay| &relay.descriptor)
    }

    pub fn sample(&self, count: usize, rng: &mut Rng) -> Vec<&Descriptor> {
        self.relays.sample(rng, count).map(|relay| &relay.descriptor).collect()
    }

    /// Those of the relays that can be nodes of the DHT.
    pub fn dht_positions(&self) -> impl Iterator<Item = u128> {
        let is_node =
            |relay: &&Listed| matches!(relay.proof.range, Range::Direct(_) | Range::Local);
        self.relays.iter().filter(is_node).map(|relay| relay.dht_position)
    }

    /// Takes a later descriptor of a relay that is listed.
    pub fn refresh(&mut self, now: Now, new: &Descriptor) {
        let Some(place) = self.places.get(&new.short_id) else { return };
        let known = &mut self.relays[*place].descriptor;
        if new.issued_ms > known.issued_ms || !known.is_current(now) {
            if new.contact != known.contact || new.has_lane != known.has_lane {
                self.signed = None;
            }
            *known = new.clone();
            self.unsaved_changes += 1;
        }
    }

    /// Whether a visit to this relay could list it, or keep it listed.
    pub fn wants(&self, now: Now, relay: &Descriptor) -> bool {
        if !self.is_kept() || self.policy.local {
            return false;
        }
        if let Some(place) = self.places.get(&relay.short_id) {
            let known = &self.relays[*place];
            let is_due =
                age(now, known.reached) >= PROOF_LIFE && age(now, known.visited) >= VISIT_PAUSE;
            let may_prove_more = known.proof.range == Range::Unproven
                && relay.claimed_ip.is_some_and(|ip| ip.is_ipv4())
                && age(now, known.visited) >= VISIT_PAUSE;
            return is_due || may_prove_more || !known.proof.is_published_in(relay);
        }
        let claimed = relay.claimed_ip.map_or(Range::Unproven, |ip| Range::Direct(site_of(ip)));
        self.has_room(claimed) || self.lapsed_neighbour(now, claimed).is_some()
    }

    /// Call when a relay has answered.
    pub fn on_reached(
        &mut self,
        now: Now,
        relay: &Descriptor,
        connections: &Connections,
    ) -> Enrolment {
        let proof = if self.policy.local {
            Some(Proof { range: Range::Local, address: None })
        } else {
            self.best_proof(relay, connections)
        };
        proof.map_or(Enrolment::Nothing, |proof| self.enter(now, relay, proof))
    }

    /// Lists a relay as if a visit had found it at its first address.
    #[cfg(feature = "lab")]
    pub fn assume_reached(&mut self, now: Now, relay: &Descriptor) {
        if let Some(ip) = relay.claimed_ip {
            let address = relay.contact.addresses.first().cloned();
            let (len, unsaved_changes) = (self.len(), self.unsaved_changes);
            let range = if self.policy.local { Range::Local } else { Range::Direct(site_of(ip)) };
            self.enter(
                now,
                relay,
                Proof { range, address: address.filter(|_| !self.policy.local) },
            );
            // Else storing rosters would take most of a simulation's time.
            if self.len() == len {
                self.unsaved_changes = unsaved_changes.max(1);
            }
        }
    }

    /// Call once a round, if the clock is sound.
    pub fn review(&mut self, now: Now) {
        let before = self.len();
        self.relays.retain(|relay| age(now, relay.reached) < LIFE);
        if self.len() < before {
            self.unsaved_changes += WEIGHT_OF_NEWCOMER * (before - self.len());
            self.trim();
        }
    }

    /// An encoded `SignedList` of this device and its roster.
    pub fn list(&mut self, now: Now, keys: &Keys, own: &Descriptor) -> Bytes {
        if let Some((list, contact)) = &self.signed
            && *contact == own.contact
            && age(now, list.issued) < HOUR
        {
            return list.encoded.clone();
        }
        let own_entry = Entry::new(own, None, None, &self.policy);
        let others = self.relays.iter().map(|relay| relay.entry(&self.policy));
        let list = List::sign(keys, now, &Vec::from_iter([own_entry].into_iter().chain(others)));
        self.signed.insert((list, own.contact.clone())).0.encoded.clone()
    }

    pub fn has_changed(&self) -> bool {
        self.unsaved_changes > 0
    }

    /// Whether so much has changed that it is worth writing the whole roster.
    pub fn has_changed_much(&self) -> bool {
        self.unsaved_changes > self.len()
    }

    pub fn take_record(&mut self) -> RosterRecord {
        self.unsaved_changes = 0;
        let write = |relay: &Listed| ListedRecord {
            descriptor: Some(relay.descriptor.signed.clone()),
            entry: Some(relay.entry(&self.policy).to_proto()),
            reached: relay.reached,
        };
        RosterRecord { relays: self.relays.iter().map(write).collect() }
    }

    /// A call from the relay proves no address: it may come from a Tor exit, unless it is over QUIC.
    fn best_proof(&self, relay: &Descriptor, connections: &Connections) -> Option<Proof> {
        let (peer, published): (PeerId, _) = (relay.peer(), &relay.contact.addresses);
        let dialled =
            connections.confirmed(&peer).iter().filter(|address| published.contains(address));
        let by_dial = dialled.map(|address| Proof {
            range: direct_ip(address).map_or(Range::Unproven, |ip| Range::Direct(site_of(ip))),
            address: Some(address.clone()),
        });
        let punched_at = connections.quic_ip(&peer).filter(|ip| self.policy.admits_ip(*ip));
        let by_punch =
            punched_at.map(|ip| Proof { range: Range::Punched(site_of(ip)), address: None });
        let by_punch = by_punch.filter(|proof| proof.is_published_in(relay));
        by_punch.into_iter().chain(by_dial.rev()).max_by_key(Proof::strength)
    }

    fn enter(&mut self, now: Now, relay: &Descriptor, proof: Proof) -> Enrolment {
        self.refresh(now, relay);
        if let Some(&place) = self.places.get(&relay.short_id) {
            return self.renew(now, place, proof);
        }
        if !self.has_room(proof.range) {
            let Some(lapsed) = self.lapsed_neighbour(now, proof.range) else {
                return Enrolment::Nothing;
            };
            self.relays.remove(lapsed);
            self.trim();
        }
        self.tally.add(proof.range);
        self.places.insert(relay.short_id, self.relays.len());
        self.relays.push(Listed::new(relay.clone(), proof, now.unix()));
        self.unsaved_changes += WEIGHT_OF_NEWCOMER;
        self.signed = None;
        let earlier = std::mem::replace(&mut self.caps, self.tally.caps());
        if self.caps.are_tighter_than(earlier) {
            self.trim();
        }
        Enrolment::Listed
    }

    /// A relay that moves keeps its seniority, but not against those that are in its new range.
    fn renew(&mut self, now: Now, place: usize, proof: Proof) -> Enrolment {
        let has_room = self.tally.has_room(proof.range, self.caps);
        let known = &mut self.relays[place];
        let was_due = age(now, known.reached) >= PROOF_LIFE;
        known.visited = now.unix();
        if proof.strength() < known.proof.strength()
            && known.proof.is_published_in(&known.descriptor)
            && age(now, known.reached) < STRONG_PROOF_LIFE
        {
            return Enrolment::Nothing;
        }
        known.reached = now.unix();
        self.unsaved_changes += 1;
        let earlier = std::mem::replace(&mut known.proof, proof.clone());
        if earlier != proof {
            self.signed = None;
        }
        if earlier.range != proof.range {
            if !has_room && earlier.range.operator() != proof.range.operator() {
                let moved = self.relays.remove(place);
                self.relays.push(moved);
            }
            self.trim();
        }
        if was_due || earlier != proof { Enrolment::Renewed } else { Enrolment::Nothing }
    }

    fn has_room(&self, range: Range) -> bool {
        self.len() < self.capacity && self.tally.has_room(range, self.caps)
    }

    /// The place of a relay in the same site that has not been reached for days.
    fn lapsed_neighbour(&self, now: Now, range: Range) -> Option<usize> {
        let is_neighbour = |relay: &Listed| relay.proof.range.site() == range.site();
        self.relays
            .iter()
            .rposition(|relay| is_neighbour(relay) && age(now, relay.reached) >= PROOF_LIFE)
    }

    /// Drops the relays that are over the caps, and works the indexes out anew.
    fn trim(&mut self) {
        keep_within_caps(&mut self.relays, |relay| relay.proof.range);
        let ids = self.relays.iter().map(|relay| relay.descriptor.short_id);
        self.places = ids.zip(0..).collect();
        self.tally = Tally::of(self.relays.iter().map(|relay| relay.proof.range));
        self.caps = self.tally.caps();
        self.signed = None;
    }
}

impl Listed {
    fn new(descriptor: Descriptor, proof: Proof, reached: u64) -> Self {
        let dht_position = dht_position(&descriptor.peer().to_bytes());
        Self { descriptor, proof, reached, visited: reached, dht_position }
    }

    fn entry(&self, policy: &AddressPolicy) -> Entry {
        let punched_at = match self.proof.range {
            Range::Punched(site) if self.proof.is_published_in(&self.descriptor) => Some(site),
            _ => None,
        };
        let mut entry =
            Entry::new(&self.descriptor, self.proof.address.as_ref(), punched_at, policy);
        // It has given up its circuits, and its own address is yet to be tried.
        if entry.range != self.proof.range {
            entry.contact.addresses.clear();
        }
        entry
    }
}

impl Proof {
    /// IPv6 ranges cost nothing, so any proof of an IPv4 one counts for more.
    fn strength(&self) -> u8 {
        match self.range {
            Range::Direct(site) if site.ip().is_ipv4() => 4,
            Range::Punched(site) if site.ip().is_ipv4() => 3,
            Range::Direct(_) => 2,
            Range::Punched(_) => 1,
            Range::Unproven | Range::Local => 0,
        }
    }

    /// Whether the relay still says that it is reached in this way.
    fn is_published_in(&self, relay: &Descriptor) -> bool {
        let published = &relay.contact.addresses;
        match &self.address {
            Some(address) => published.contains(address),
            None => {
                self.range == Range::Local || published.iter().any(|a| Circuit::parse(a).is_some())
            }
        }
    }
}

fn site_of(ip: std::net::IpAddr) -> Prefix {
    Prefix::of(ip, Scale::Site)
}

fn age(now: Now, date: u64) -> u64 {
    now.unix().abs_diff(date)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::protocol::census::MAX_ENTRIES;
    use crate::protocol::identity::{test_descriptor, test_devices};
    use crate::protocol::transport::{NetCommand, NetEvent};

    fn roster() -> Roster {
        Roster::new(AddressPolicy::default(), MAX_ENTRIES, RosterRecord::default())
    }

    fn dial(roster: &mut Roster, now: Now, relay: &Descriptor) -> bool {
        let mut connections = Connections::new(AddressPolicy::default(), 0);
        connections.connect(now, &relay.contact, Duration::ZERO);
        let Some(NetCommand::Dial { id, .. }) = connections.poll_command() else { panic!() };
        connections.on_connected(now, relay.peer(), relay.claimed_ip);
        connections.on_dialled(now, id, true);
        roster.on_reached(now, relay, &connections) == Enrolment::Listed
    }

    #[test]
    fn a_call_lists_nobody_unless_it_is_over_quic_from_behind_a_circuit() {
        let (devices, now, mut roster) = (test_devices(2, 1), Now::test(0), roster());
        let ((keys, public), (_, host)) = (&devices[0], &devices[1]);
        let circuit = Circuit { relay: host.peer(), address: host.contact.addresses[0].clone() };
        let hidden =
            Descriptor::issue(keys, vec![circuit.to_address()], public.availability, now.unix_ms());
        let (peer, ip) = (keys.peer(), [12, 0, 0, 1].into());
        let mut connections = Connections::new(AddressPolicy::default(), 0);
        connections.on_connected(now, peer, Some(ip));
        let mut lists = |relay: &Descriptor, connections: &Connections| {
            roster.on_reached(now, relay, connections) == Enrolment::Listed
        };
        assert!(!lists(public, &connections) && !lists(&hidden, &connections));
        connections.handle(now, &NetEvent::Quic { peer, ip });
        assert!(!lists(public, &connections) && lists(&hidden, &connections));

        let mut restarted =
            Roster::new(AddressPolicy::default(), MAX_ENTRIES, roster.take_record());
        let list = List::verify(host.peer(), restarted.list(now, &devices[1].0, host)).unwrap();
        assert_eq!(list.entries(&AddressPolicy::default())[1].range, Range::Punched(site_of(ip)));
    }

    #[test]
    fn the_first_in_a_site_keeps_its_place_until_it_has_not_been_reached_for_days() {
        let (mut roster, now) = (roster(), Now::test(0));
        let crowd: Vec<_> = test_devices(40, 2)
            .iter()
            .map(|(keys, _)| test_descriptor(keys, "9.9.9.9", 50, 50))
            .collect();
        let scattered = test_devices(20, 1).into_iter().map(|(_, relay)| relay);
        for relay in crowd.iter().cloned().chain(scattered) {
            dial(&mut roster, now, &relay);
        }
        assert!(roster.len() == 21 && roster.get(crowd[0].short_id).is_some());
        assert!(!roster.wants(now, &crowd[1]) && !dial(&mut roster, now, &crowd[1]));

        let later = Now::test(1000 * PROOF_LIFE);
        assert!(roster.wants(later, &crowd[1]) && dial(&mut roster, later, &crowd[1]));
        roster.review(Now::test(1000 * LIFE));
        assert_eq!(Vec::from_iter(roster.descriptors().map(Descriptor::peer)), [crowd[1].peer()]);
    }
}
