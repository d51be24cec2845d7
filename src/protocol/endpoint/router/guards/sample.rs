//! The squad's guards, and the candidates that come next: an ordered, bounded sample, as in Tor's
//! guard specification.
//!
//! The order is fixed before any candidate is tried, and nothing is dropped because it cannot be
//! reached. So a network that lets only its own relays through gains no more than they had by lot.

use std::ops::Range;

use libp2p::{Multiaddr, PeerId};
use rand::RngExt;

use super::candidate::Candidate;
use super::candidates::Candidates;
use super::ration::{Cause, Ration};
use crate::protocol::census::{Census, Entry};
use crate::protocol::crypto::Rng;
use crate::protocol::endpoint::view::{Routed, Shortage};
use crate::protocol::identity::Descriptor;
use crate::protocol::onion::{Layer, MAX_MEMBERS};
use crate::protocol::proto::{GuardRecord, GuardUseRecord, GuardsRecord};
use crate::protocol::time::{DAY, HOUR, Now};
use crate::protocol::transport::{AddressPolicy, Circuit, Connections, Contact, Reach};

const SERVICE: Range<u64> = 90 * DAY..120 * DAY;
const MAX_GUARDS: usize = 32;
/// Anyone can hand the relay a guard's new address. If links changed at once, that would name the device.
const HEARSAY_DELAY: Range<u64> = HOUR..12 * HOUR;
/// As long as a tail that names the device's lasting identity can live.
const OLD_TAILS: u64 = 17 * DAY;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct GuardConfig {
    /// The guards to start with.
    pub count: usize,
    /// The most to use in 90 days.
    pub limit: usize,
}

pub(crate) struct Sample {
    config: GuardConfig,
    guards: Vec<Guard>,
    policy: AddressPolicy,
    pub(super) candidates: Candidates,
    ration: Ration,
    /// See `GuardsRecord` for these three.
    generation: u64,
    removals: u64,
    resets: u64,
    highest_generation: u64,
    pub(super) is_discarded: bool,
    pub(super) has_changed: bool,
}

pub(super) struct Guard {
    pub relay: Candidate,
    retires: u64,
    /// A circuit relay sees as much of the endpoint as a guard does, so one is pinned and counted.
    circuit: Option<Circuit>,
    pub knows_device_until: u64,
    /// When what the relay has heard of it is to be taken.
    hearsay_due: Option<u64>,
}

impl Sample {
    /// `removals` is the squad's, for a record that has none.
    pub fn new(
        config: GuardConfig,
        policy: AddressPolicy,
        record: GuardsRecord,
        removals: u64,
        now: Now,
    ) -> Self {
        let mut sample = Self {
            config,
            guards: Vec::new(),
            policy,
            candidates: Candidates::default(),
            ration: Ration::default(),
            generation: record.generation,
            removals: if record.is_on_demand { record.removals } else { removals },
            resets: record.resets,
            highest_generation: record.generation,
            is_discarded: false,
            has_changed: false,
        };
        let is_upgrade = !record.is_on_demand && !record.guards.is_empty();
        sample.absorb(now, record);
        sample.has_changed = is_upgrade;
        sample
    }

    pub fn len(&self) -> usize {
        self.guards.len()
    }

    /// Whether it has neither guards nor candidates.
    pub(super) fn is_undrawn(&self) -> bool {
        self.guards.is_empty() && self.candidates.is_empty()
    }

    /// The guards, and then the candidates.
    #[cfg(feature = "lab")]
    pub fn drawn(&self) -> impl Iterator<Item = PeerId> {
        self.guards
            .iter()
            .map(|guard| &guard.relay)
            .chain(self.candidates.iter())
            .map(Candidate::peer)
    }

    pub fn resets(&self) -> u64 {
        self.resets
    }

    pub fn used(&self, now: Now) -> usize {
        self.ration.used(now)
    }

    pub fn contains(&self, peer: &PeerId) -> bool {
        self.guards.iter().any(|guard| guard.relay.peer() == *peer)
    }

    /// Whether tails may still lead through a guard to the device's lasting identity.
    pub fn has_old_tails(&self, now: Now) -> bool {
        self.guards.iter().any(|guard| now.unix() < guard.knows_device_until)
    }

    /// The guards for a route: those that can be sealed to, and of too many the latest heard of.
    pub fn listed(&self, now: Now) -> Layer {
        let mut listed: Layer =
            self.guards.iter().filter_map(|guard| guard.relay.honoured(now)).cloned().collect();
        if listed.len() > MAX_MEMBERS {
            listed.sort_by_key(|guard| std::cmp::Reverse(guard.issued_ms));
            listed.truncate(MAX_MEMBERS);
        }
        listed
    }

    /// The candidates that can be sealed to, in their order.
    pub fn next_candidates(&self, now: Now) -> impl Iterator<Item = Descriptor> {
        self.candidates
            .iter()
            .filter_map(move |candidate| candidate.entry.vouch_for(candidate.honoured(now)?))
    }

    pub(super) fn guards(&self) -> &[Guard] {
        &self.guards
    }

    pub(super) fn is_short_of_guards(&self) -> bool {
        self.guards.len() < self.config.count
    }

    /// Retires guards. Call it only with a sound clock.
    pub(super) fn age(&mut self, now: Now) {
        self.take_hearsay(now.unix());
        let before = self.guards.len();
        self.guards.retain(|guard| now.unix() < guard.retires);
        self.has_changed |= self.guards.len() < before;
    }

    /// Brings the candidates up to date with the census, and fills their empty places from it.
    pub(super) fn draw_from(
        &mut self,
        now: Now,
        census: &Census,
        is_own: impl Fn(&PeerId) -> bool,
        rng: &mut Rng,
    ) {
        let Self { guards, candidates, ration, .. } = self;
        let is_barred =
            |peer: &PeerId| is_own(peer) || guards.iter().any(|guard| guard.relay.peer() == *peer);
        self.has_changed |= candidates.draw_from(now, census, is_barred, ration, rng);
        for Guard { relay, .. } in guards {
            // Whoever makes a guard seem unreachable could otherwise become its circuit relay.
            let is_no_worse = |new: &&Entry| !new.has_circuits() || relay.entry.has_circuits();
            if let Some(entry) = census.get(&relay.peer()).filter(is_no_worse) {
                relay.entry = Entry { has_lane: relay.entry.has_lane, ..entry.clone() };
            }
        }
    }

    /// Fills the empty places from the device's own directory, in a swarm that has no census.
    pub(super) fn draw_from_known<'a>(
        &mut self,
        now: Now,
        relays: impl Iterator<Item = &'a Descriptor>,
        rng: &mut Rng,
    ) {
        let relays = relays.filter(|relay| !self.contains(&relay.peer()));
        let known: Vec<_> =
            relays.map(|relay| Candidate::of(relay.clone(), &self.policy)).collect();
        self.has_changed |= self.candidates.draw_from_known(now, &known, &self.ration, rng);
    }

    /// Makes a guard of the first candidate that `is_wanted`.
    pub(super) fn take(
        &mut self,
        now: Now,
        cause: Cause,
        is_wanted: impl Fn(&PeerId) -> bool,
        rng: &mut Rng,
    ) -> Routed<PeerId> {
        self.ration.check(now, self.config.limit, cause)?;
        let mut relay = self.candidates.take(is_wanted).ok_or(Shortage::NoGuard)?;
        // It is dialled at its latest address, and gives a descriptor of its own when it answers.
        relay.take_hearsay();
        let (peer, retires) = (relay.peer(), now.unix() + rng.random_range(SERVICE));
        self.ration.note(now, use_of(peer, now, cause, false));
        if self.guards.len() >= MAX_GUARDS {
            self.guards.sort_by_key(|guard| std::cmp::Reverse(guard.relay.issued_ms()));
            self.guards.pop();
        }
        self.guards.push(Guard {
            relay,
            retires,
            circuit: None,
            knows_device_until: 0,
            hearsay_due: None,
        });
        self.generation = self.generation.max(self.highest_generation).saturating_add(1);
        self.has_changed = true;
        self.pin_circuits(now, false);
        Ok(peer)
    }

    pub(super) fn was_forced(&self, peer: &PeerId) -> bool {
        self.ration.was_forced(peer)
    }

    pub(super) fn was_replaced(&self, peer: &PeerId) -> bool {
        self.ration.was_replaced(peer)
    }

    /// See [`Ration::count_as_outage`].
    pub(super) fn count_as_outage(&mut self, peers: &[PeerId]) {
        self.ration.count_as_outage(peers);
        self.has_changed = true;
    }

    /// Gives each guard behind NAT a circuit, if the limits allow. One that has lost its own gets a
    /// new circuit relay only `in_outage`, or it could use the limits up by moving about.
    pub(super) fn pin_circuits(&mut self, now: Now, in_outage: bool) {
        for guard in &mut self.guards {
            let offered: Vec<_> = guard.relay.circuits().collect();
            if guard.circuit.as_ref().is_some_and(|pinned| offered.contains(pinned)) {
                continue;
            }
            let known = offered.iter().find(|circuit| self.ration.has_used(&circuit.relay));
            let Some(circuit) = known.or(offered.first()) else { continue };
            // The circuit relays of an upgraded home's guards have seen the device already.
            let (is_extra, is_past) =
                (guard.circuit.is_some(), guard.knows_device_until > 0 && guard.circuit.is_none());
            let cause = if is_extra { Cause::Outage } else { Cause::Start };
            let is_allowed = (in_outage || !is_extra)
                && self.ration.check(now, self.config.limit, cause).is_ok();
            if known.is_some() || is_past || is_allowed {
                self.ration.note(now, use_of(circuit.relay, now, cause, is_past));
                (guard.circuit, self.has_changed) = (Some(circuit.clone()), true);
            }
        }
    }

    pub(super) fn on_descriptor(&mut self, new: &Descriptor) {
        let guards = self.guards.iter_mut().map(|guard| &mut guard.relay);
        for known in guards.chain(self.candidates.iter_mut()) {
            self.has_changed |= known.update(new);
        }
    }

    /// Notes a descriptor that the relay has heard of. A guard's is taken hours later, or in an outage.
    pub fn on_hearsay(&mut self, now: Now, new: &Descriptor, rng: &mut Rng) {
        if let Some(candidate) = self.candidates.iter_mut().find(|c| c.peer() == new.peer()) {
            candidate.hear(new);
        }
        if let Some(guard) = self.guards.iter_mut().find(|guard| guard.relay.peer() == new.peer()) {
            guard.relay.hear(new);
            guard.hearsay_due.get_or_insert_with(|| now.unix() + rng.random_range(HEARSAY_DELAY));
        }
    }

    /// Takes what has been heard of guards and is due by this time.
    pub(super) fn take_hearsay(&mut self, until: u64) {
        for guard in &mut self.guards {
            if guard.hearsay_due.take_if(|due| *due <= until).is_some() {
                self.has_changed |= guard.relay.take_hearsay();
            }
        }
    }

    /// Takes in a sibling's guards, unless they are of an earlier sample.
    pub fn merge(&mut self, now: Now, mut record: GuardsRecord) {
        if record.is_on_demand {
            if record.removals != self.removals || record.resets < self.resets {
                return;
            }
            if record.resets > self.resets {
                self.discard();
                self.resets = record.resets;
            }
        }
        self.highest_generation = self.highest_generation.max(record.generation);
        // Else a guard that has retired here would come back from a sibling that is off.
        record.guards.retain(|guard| now.unix() < guard.retires);
        self.absorb(now, record);
    }

    /// Call when the squad's members have changed. A device that was removed knows the sample, and
    /// may have chosen it.
    pub fn on_members(&mut self, removals: u64, has_lost_one: bool) {
        if has_lost_one || removals != self.removals {
            self.discard();
            (self.removals, self.resets, self.highest_generation) = (removals, 0, 0);
        }
    }

    /// Call on joining a squad, before its guards are merged. If it has any, this device's own go.
    pub fn yield_to_squad(&mut self, has_guards: bool) {
        self.resets = 0;
        if has_guards {
            self.discard();
        }
    }

    /// On the user's word, for the whole squad.
    pub fn reset(&mut self) {
        self.discard();
        self.resets = self.resets.saturating_add(1);
    }

    /// Whether the sample has been given up since the last call.
    pub fn take_is_discarded(&mut self) -> bool {
        std::mem::take(&mut self.is_discarded)
    }

    /// A device cannot guard its own squad.
    pub fn dismiss(&mut self, is_own: impl Fn(&PeerId) -> bool) {
        let before = self.guards.len();
        self.guards.retain(|guard| !is_own(&guard.relay.peer()));
        self.candidates.remove(is_own);
        self.has_changed |= self.guards.len() < before;
    }

    pub fn to_record(&self) -> GuardsRecord {
        let guard = |guard: &Guard| GuardRecord {
            descriptor: guard.relay.descriptor.as_ref().map(|relay| relay.signed.clone()),
            candidate: Some(guard.relay.to_record()),
            retires: guard.retires,
            circuit: guard.circuit.as_ref().map(|c| c.to_address().to_vec()).unwrap_or_default(),
            knows_device_until: guard.knows_device_until,
            ..Default::default()
        };
        GuardsRecord {
            guards: self.guards.iter().map(guard).collect(),
            generation: self.generation,
            is_on_demand: true,
            used: self.ration.to_records(),
            removals: self.removals,
            resets: self.resets,
            ..self.candidates.to_record()
        }
    }

    /// Guards are joined, since each has seen the squad. Their number and their times are clamped,
    /// as the record may be a thief's.
    fn absorb(&mut self, now: Now, record: GuardsRecord) {
        let theirs = Candidates::from_record(now, &record, &self.policy);
        for used in record.used {
            self.has_changed |= self.ration.note(now, used);
        }
        for mut guard in record.guards.into_iter().take(MAX_GUARDS) {
            if !record.is_on_demand {
                guard.knows_device_until = u64::MAX;
            }
            self.adopt(now, guard, record.is_on_demand);
        }
        theirs
            .iter()
            .filter_map(|other| other.descriptor.as_ref())
            .for_each(|new| self.on_descriptor(new));
        self.has_changed |= self.candidates.merge(theirs);
        let guards = &self.guards;
        self.candidates.remove(|peer| guards.iter().any(|guard| guard.relay.peer() == *peer));
    }

    fn adopt(&mut self, now: Now, record: GuardRecord, is_counted: bool) -> Option<()> {
        let descriptor = record.descriptor.and_then(Descriptor::verify);
        let listed =
            record.candidate.and_then(|record| Candidate::from_record(record, &self.policy));
        let mut relay =
            listed.or_else(|| Some(Candidate::of(descriptor.clone()?, &self.policy)))?;
        if let Some(descriptor) = &descriptor {
            relay.update(descriptor);
            self.on_descriptor(descriptor);
        }
        let knows_device_until = record.knows_device_until.min(now.unix() + OLD_TAILS);
        if let Some(known) = self.guards.iter_mut().find(|guard| guard.relay.peer() == relay.peer())
        {
            known.knows_device_until = known.knows_device_until.max(knows_device_until);
            return Some(());
        }
        (self.guards.len() < MAX_GUARDS).then_some(())?;
        // One that was taken in the last 90 days counts, whatever the list of uses says.
        if !is_counted || record.retires > now.unix() + SERVICE.end - SERVICE.start {
            self.ration.note(now, use_of(relay.peer(), now, Cause::Start, false));
        }
        let circuit = record.circuit.try_into().ok().as_ref().and_then(Circuit::parse);
        let retires = record.retires.min(now.unix() + SERVICE.end);
        self.guards.push(Guard { relay, retires, circuit, knows_device_until, hearsay_due: None });
        self.has_changed = true;
        Some(())
    }

    fn discard(&mut self) {
        (self.guards, self.candidates) = Default::default();
        self.ration.start_anew();
        (self.is_discarded, self.has_changed) = (true, true);
    }
}

impl Guard {
    /// The addresses at which the endpoint may dial it.
    ///
    /// Peers who lie to a relay's probes can make it publish an address of theirs, or a circuit through
    /// them. So it is dialled elsewhere only while it does not answer where the census has it.
    pub fn contact(&self, now: Now, connections: &Connections) -> Contact {
        let (Candidate { entry, .. }, peer) = (&self.relay, self.relay.peer());
        let is_allowed = |address: &&Multiaddr| {
            Circuit::parse(address).is_none_or(|circuit| Some(circuit) == self.circuit)
        };
        let published = &self.relay.contact().addresses;
        let has_moved = !published.iter().any(|address| entry.is_in_range(address));
        let mut all = published.clone();
        all.retain(|address| has_moved || entry.is_in_range(address));
        for listed in entry.vouched_addresses() {
            if !all.contains(&listed) && (has_moved || !entry.is_in_range(&listed)) {
                all.push(listed);
            }
        }
        let (usual, others): (Vec<_>, Vec<_>) =
            all.iter().filter(is_allowed).cloned().partition(|address| entry.is_in_range(address));
        let mut contact = Contact { peer, addresses: usual };
        if connections.reach(now, &contact) == Reach::Down {
            contact.addresses.extend(others);
        }
        contact
    }
}

fn use_of(peer: PeerId, now: Now, cause: Cause, is_past: bool) -> GuardUseRecord {
    let replaces = match cause {
        Cause::Replacing(guard) => guard.to_bytes(),
        Cause::Start | Cause::Outage => Vec::new(),
    };
    let is_extra = cause == Cause::Outage;
    GuardUseRecord { peer: peer.to_bytes(), at: now.unix(), is_extra, is_past, replaces }
}
