//! The squad's guards, and the candidates that come next: an ordered, bounded sample, as in Tor's
//! guard specification.
//!
//! The order is fixed before any candidate is tried, and nothing is dropped because it cannot be
//! reached. So a network that lets only its own relays through gains no more than they had by lot.

use std::ops::Range;

use libp2p::PeerId;
use rand::RngExt;

use super::ration::Ration;
use crate::protocol::crypto::Rng;
use crate::protocol::endpoint::view::{Routed, Shortage};
use crate::protocol::identity::Descriptor;
use crate::protocol::onion::{Layer, MAX_MEMBERS};
use crate::protocol::proto::{GuardRecord, GuardUseRecord, GuardsRecord};
use crate::protocol::time::{CLOCK_TOLERANCE, DAY, HOUR, Now};
use crate::protocol::transport::{Circuit, Contact};

const SERVICE: Range<u64> = 90 * DAY..120 * DAY;
const CANDIDATES: usize = 20;
const MAX_GUARDS: usize = 32;
/// A candidate that has not been heard of for this long may be replaced, but only one in a day.
const UNHEARD: u64 = 7 * DAY;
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
    candidates: Layer,
    candidates_changed: u64,
    ration: Ration,
    /// See `GuardsRecord` for these three.
    generation: u64,
    removals: u64,
    resets: u64,
    highest_generation: u64,
    is_discarded: bool,
    pub(super) has_changed: bool,
}

pub(super) struct Guard {
    pub descriptor: Descriptor,
    retires: u64,
    /// A circuit relay sees as much of the endpoint as a guard does, so one is pinned and counted.
    circuit: Option<Circuit>,
    pub knows_device_until: u64,
    /// A later descriptor that the relay has heard of, and when it is to be taken.
    hearsay: Option<(Descriptor, u64)>,
}

impl Sample {
    /// `removals` is the squad's, for a record that has none.
    pub fn new(config: GuardConfig, record: GuardsRecord, removals: u64, now: Now) -> Self {
        let mut sample = Self {
            config,
            guards: Vec::new(),
            candidates: Vec::new(),
            candidates_changed: 0,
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

    pub fn used(&self, now: Now) -> usize {
        self.ration.used(now)
    }

    pub fn contains(&self, peer: &PeerId) -> bool {
        self.guards.iter().any(|guard| guard.descriptor.peer() == *peer)
    }

    /// Whether tails may still lead through a guard to the device's lasting identity.
    pub fn has_old_tails(&self, now: Now) -> bool {
        self.guards.iter().any(|guard| now.unix() < guard.knows_device_until)
    }

    /// The guards for a route: those that can be sealed to, and of too many the latest heard of.
    pub fn listed(&self, now: Now) -> Layer {
        let guards = self.guards.iter().map(|guard| &guard.descriptor);
        let mut listed: Layer = guards.filter(|guard| guard.is_honoured(now)).cloned().collect();
        if listed.len() > MAX_MEMBERS {
            listed.sort_by_key(|guard| std::cmp::Reverse(guard.issued_ms));
            listed.truncate(MAX_MEMBERS);
        }
        listed
    }

    /// The candidates that can be sealed to, in their order.
    pub fn next_candidates(&self, now: Now) -> impl Iterator<Item = &Descriptor> {
        self.candidates.iter().filter(move |candidate| candidate.is_honoured(now))
    }

    pub(super) fn guards(&self) -> &[Guard] {
        &self.guards
    }

    pub(super) fn is_short_of_guards(&self) -> bool {
        self.guards.len() < self.config.count
    }

    /// Retires guards, and makes room for one new candidate a day. Call it only with a sound clock.
    pub(super) fn age(&mut self, now: Now) {
        self.take_hearsay(now.unix());
        let before = self.guards.len();
        self.guards.retain(|guard| now.unix() < guard.retires);
        self.has_changed |= self.guards.len() < before;
        let oldest = self.candidates.iter().enumerate().min_by_key(|(_, c)| c.issued_ms);
        if let Some((place, oldest)) = oldest
            && now.unix() >= (oldest.issued_ms / 1000).saturating_add(UNHEARD)
            && now.unix() >= self.candidates_changed.saturating_add(DAY)
        {
            self.candidates.remove(place);
            self.on_new_candidates(now);
        }
    }

    pub(super) fn is_short_of_candidates(&self) -> bool {
        self.candidates.len() < CANDIDATES
    }

    /// Adds candidates from `relays`, which come in random order. What a relay claims of its
    /// availability plays no part: to favour stable relays is to favour attackers.
    pub(super) fn top_up(&mut self, now: Now, mut relays: Layer) {
        let is_known = |relay: &Descriptor| {
            self.contains(&relay.peer())
                || self.candidates.iter().any(|c| c.short_id == relay.short_id)
        };
        relays.retain(|relay| !is_known(relay));
        // One behind NAT would use up two guards, of which one is a public relay in any case.
        relays.sort_by_cached_key(|r| {
            (self.ration.has_used(&r.peer()), circuits(r).next().is_some())
        });
        relays.truncate(CANDIDATES - self.candidates.len());
        if !relays.is_empty() {
            self.candidates.append(&mut relays);
            self.on_new_candidates(now);
        }
    }

    /// Makes a guard of the first candidate that `is_wanted`. `is_extra`: because no guard is up.
    pub(super) fn take(
        &mut self,
        now: Now,
        is_extra: bool,
        is_wanted: impl Fn(&Descriptor) -> bool,
        rng: &mut Rng,
    ) -> Routed<PeerId> {
        self.ration.check(now, self.config.limit, is_extra)?;
        let place = self.candidates.iter().position(is_wanted).ok_or(Shortage::NoGuard)?;
        let (descriptor, retires) =
            (self.candidates.remove(place), now.unix() + rng.random_range(SERVICE));
        let peer = descriptor.peer();
        self.ration.note(now, use_of(peer, now, is_extra, false));
        if self.guards.len() >= MAX_GUARDS {
            self.guards.sort_by_key(|guard| std::cmp::Reverse(guard.descriptor.issued_ms));
            self.guards.pop();
        }
        self.guards.push(Guard {
            descriptor,
            retires,
            circuit: None,
            knows_device_until: 0,
            hearsay: None,
        });
        self.generation = self.generation.max(self.highest_generation).saturating_add(1);
        self.has_changed = true;
        self.pin_circuits(now, false);
        Ok(peer)
    }

    /// Gives each guard behind NAT a circuit, if the limits allow. One that has lost its own gets a
    /// new circuit relay only `in_outage`, or it could use the limits up by moving about.
    pub(super) fn pin_circuits(&mut self, now: Now, in_outage: bool) {
        for guard in &mut self.guards {
            let offered: Vec<_> = circuits(&guard.descriptor).collect();
            if guard.circuit.as_ref().is_some_and(|pinned| offered.contains(pinned)) {
                continue;
            }
            let known = offered.iter().find(|circuit| self.ration.has_used(&circuit.relay));
            let Some(circuit) = known.or(offered.first()) else { continue };
            // The circuit relays of an upgraded home's guards have seen the device already.
            let (is_extra, is_past) =
                (guard.circuit.is_some(), guard.knows_device_until > 0 && guard.circuit.is_none());
            let is_allowed = (in_outage || !is_extra)
                && self.ration.check(now, self.config.limit, is_extra).is_ok();
            if known.is_some() || is_past || is_allowed {
                self.ration.note(now, use_of(circuit.relay, now, is_extra, is_past));
                (guard.circuit, self.has_changed) = (Some(circuit.clone()), true);
            }
        }
    }

    pub(super) fn on_descriptor(&mut self, new: &Descriptor) {
        let guards = self.guards.iter_mut().map(|guard| &mut guard.descriptor);
        for known in guards.chain(&mut self.candidates) {
            self.has_changed |= known.update(new);
        }
    }

    /// Takes a descriptor that the relay has heard of: a candidate's at once, and a guard's later.
    pub fn on_hearsay(&mut self, now: Now, new: &Descriptor, rng: &mut Rng) {
        for candidate in &mut self.candidates {
            self.has_changed |= candidate.update(new);
        }
        if let Some(guard) = self.guards.iter_mut().find(|g| g.descriptor.short_id == new.short_id)
        {
            let mut due = || now.unix() + rng.random_range(HEARSAY_DELAY);
            guard.hearsay.get_or_insert_with(|| (new.clone(), due())).0.update(new);
        }
    }

    /// Takes what has been heard of guards and is due by this time.
    pub(super) fn take_hearsay(&mut self, until: u64) {
        for guard in &mut self.guards {
            let heard = guard.hearsay.take_if(|(_, due)| *due <= until);
            self.has_changed |= heard.is_some_and(|(new, _)| guard.descriptor.update(&new));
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
        self.guards.retain(|guard| !is_own(&guard.descriptor.peer()));
        self.candidates.retain(|candidate| !is_own(&candidate.peer()));
        self.has_changed |= self.guards.len() < before;
    }

    pub fn to_record(&self) -> GuardsRecord {
        let guard = |guard: &Guard| GuardRecord {
            descriptor: Some(guard.descriptor.signed.clone()),
            retires: guard.retires,
            circuit: guard.circuit.as_ref().map(|c| c.to_address().to_vec()).unwrap_or_default(),
            knows_device_until: guard.knows_device_until,
            ..Default::default()
        };
        GuardsRecord {
            guards: self.guards.iter().map(guard).collect(),
            early_drops: Vec::new(),
            generation: self.generation,
            is_on_demand: true,
            candidates: self.candidates.iter().map(|c| c.signed.clone()).collect(),
            used: self.ration.to_records(),
            removals: self.removals,
            resets: self.resets,
            candidates_changed: self.candidates_changed,
        }
    }

    /// Guards are joined, since each has seen the squad. Their number and their times are clamped,
    /// as the record may be a thief's.
    fn absorb(&mut self, now: Now, record: GuardsRecord) {
        for used in record.used {
            self.has_changed |= self.ration.note(now, used);
        }
        for mut guard in record.guards.into_iter().take(MAX_GUARDS) {
            if !record.is_on_demand {
                guard.knows_device_until = u64::MAX;
            }
            self.adopt(now, guard, record.is_on_demand);
        }
        let theirs = record.candidates.into_iter().take(CANDIDATES).filter_map(Descriptor::verify);
        let mut others: Layer = theirs.collect();
        let changed = record.candidates_changed.min(now.unix() + CLOCK_TOLERANCE);
        let last = |list: &Layer| list.last().map(Descriptor::peer);
        if (changed, last(&others)) > (self.candidates_changed, last(&self.candidates)) {
            self.has_changed |= last(&others) != last(&self.candidates);
            self.candidates_changed = changed;
            std::mem::swap(&mut self.candidates, &mut others);
        }
        others.iter().for_each(|other| self.on_descriptor(other));
        let guards = &self.guards;
        self.candidates.retain(|c| guards.iter().all(|g| g.descriptor.short_id != c.short_id));
    }

    fn adopt(&mut self, now: Now, record: GuardRecord, is_counted: bool) -> Option<()> {
        let descriptor = Descriptor::verify(record.descriptor?)?;
        let knows_device_until = record.knows_device_until.min(now.unix() + OLD_TAILS);
        self.on_descriptor(&descriptor);
        if let Some(known) =
            self.guards.iter_mut().find(|g| g.descriptor.peer() == descriptor.peer())
        {
            known.knows_device_until = known.knows_device_until.max(knows_device_until);
            return Some(());
        }
        (self.guards.len() < MAX_GUARDS).then_some(())?;
        // One that was taken in the last 90 days counts, whatever the list of uses says.
        if !is_counted || record.retires > now.unix() + SERVICE.end - SERVICE.start {
            self.ration.note(now, use_of(descriptor.peer(), now, false, false));
        }
        let circuit = record.circuit.try_into().ok().as_ref().and_then(Circuit::parse);
        let retires = record.retires.min(now.unix() + SERVICE.end);
        self.guards.push(Guard { descriptor, retires, circuit, knows_device_until, hearsay: None });
        self.has_changed = true;
        Some(())
    }

    fn discard(&mut self) {
        (self.guards, self.candidates, self.candidates_changed) = Default::default();
        self.ration.start_anew();
        (self.is_discarded, self.has_changed) = (true, true);
    }

    fn on_new_candidates(&mut self, now: Now) {
        self.candidates_changed = now.unix().max(self.candidates_changed + 1);
        self.has_changed = true;
    }
}

impl Guard {
    /// The addresses at which the endpoint may dial it.
    pub fn contact(&self) -> Contact {
        let mut contact = self.descriptor.contact.clone();
        contact.addresses.retain(|address| {
            Circuit::parse(address).is_none_or(|circuit| Some(circuit) == self.circuit)
        });
        contact
    }
}

fn circuits(relay: &Descriptor) -> impl Iterator<Item = Circuit> {
    relay.contact.addresses.iter().filter_map(Circuit::parse)
}

fn use_of(peer: PeerId, now: Now, is_extra: bool, is_past: bool) -> GuardUseRecord {
    GuardUseRecord { peer: peer.to_bytes(), at: now.unix(), is_extra, is_past }
}
