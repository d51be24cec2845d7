//! The relays from which the next guards are taken, in an order that is fixed before any is tried.
//!
//! What a relay claims of its availability plays no part: to favour stable relays is to favour
//! attackers.

use libp2p::PeerId;

use super::candidate::Candidate;
use super::ration::Ration;
use crate::protocol::census::{Census, Entry, Range, have_mostly_lanes, in_random_order};
use crate::protocol::crypto::Rng;
use crate::protocol::identity::Descriptor;
use crate::protocol::proto::GuardsRecord;
use crate::protocol::time::{CLOCK_TOLERANCE, DAY, Now};
use crate::protocol::transport::AddressPolicy;

const CANDIDATES: usize = 20;
/// Without a census, a candidate that has not been heard of for this long has left.
const UNHEARD: u64 = 7 * DAY;

#[derive(Default)]
pub(super) struct Candidates {
    order: Vec<Candidate>,
    /// Else they are from an earlier release or a swarm with no census, and go once there is one.
    are_from_census: bool,
    /// In Unix seconds: when one was last added or replaced.
    changed: u64,
}

impl Candidates {
    pub fn from_record(now: Now, record: &GuardsRecord, policy: &AddressPolicy) -> Self {
        let descriptors =
            record.candidates.iter().take(CANDIDATES).cloned().filter_map(Descriptor::verify);
        let listed = record.order.iter().take(CANDIDATES).cloned();
        let mut order: Vec<_> =
            listed.filter_map(|listed| Candidate::from_record(listed, policy)).collect();
        let are_from_census = !order.is_empty();
        for descriptor in descriptors {
            if are_from_census {
                order.iter_mut().for_each(|candidate| _ = candidate.update(&descriptor));
            } else {
                order.push(Candidate::of(descriptor, policy));
            }
        }
        Self {
            order,
            are_from_census,
            changed: record.candidates_changed.min(now.unix() + CLOCK_TOLERANCE),
        }
    }

    /// A record with nothing else.
    pub fn to_record(&self) -> GuardsRecord {
        let descriptors = self.iter().filter_map(|candidate| candidate.descriptor.as_ref());
        GuardsRecord {
            candidates: descriptors.map(|relay| relay.signed.clone()).collect(),
            candidates_changed: self.changed,
            order: self.iter().filter(|_| self.are_from_census).map(Candidate::to_record).collect(),
            ..Default::default()
        }
    }

    pub fn is_empty(&self) -> bool {
        self.order.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Candidate> {
        self.order.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Candidate> {
        self.order.iter_mut()
    }

    pub fn take(&mut self, is_wanted: impl Fn(&PeerId) -> bool) -> Option<Candidate> {
        let place = self.order.iter().position(|candidate| is_wanted(&candidate.peer()))?;
        Some(self.order.remove(place))
    }

    pub fn remove(&mut self, is_unwanted: impl Fn(&PeerId) -> bool) {
        self.order.retain(|candidate| !is_unwanted(&candidate.peer()));
    }

    /// Of two devices' orders the later wins whole. True if it is a sibling's, and differs.
    pub fn merge(&mut self, mut theirs: Self) -> bool {
        let rank =
            |all: &Self| (all.are_from_census, all.changed, all.order.last().map(Candidate::peer));
        let (our_rank, their_rank) = (rank(self), rank(&theirs));
        if their_rank <= our_rank {
            return false;
        }
        for candidate in &mut theirs.order {
            let Some(ours) = self.order.iter().find(|ours| ours.peer() == candidate.peer()) else {
                continue;
            };
            ours.descriptor.iter().for_each(|known| _ = candidate.update(known));
            candidate.hearsay = ours.hearsay.clone();
        }
        *self = theirs;
        their_rank.2 != our_rank.2
    }

    /// True if the order has changed.
    pub fn draw_from(
        &mut self,
        now: Now,
        census: &Census,
        is_barred: impl Fn(&PeerId) -> bool,
        ration: &Ration,
        rng: &mut Rng,
    ) -> bool {
        if !self.are_from_census && census.len() > 0 {
            self.order.clear();
            self.are_from_census = true;
        }
        for candidate in &mut self.order {
            if let Some(entry) = census.get(&candidate.peer()) {
                candidate.entry =
                    Entry { has_lane: entry.has_lane || candidate.entry.has_lane, ..entry.clone() };
            }
        }
        let has_dropped =
            self.drop_one_a_day(now, |candidate| census.get(&candidate.peer()).is_none());
        if self.order.len() >= CANDIDATES {
            return false;
        }
        let entries = census.entries().filter(|entry| !is_barred(&entry.peer()));
        let drawn = self.draw(entries, have_mostly_lanes(census.entries()), ration, rng);
        self.add(now, drawn.into_iter().cloned().map(Candidate::new).collect()) || has_dropped
    }

    /// The same from relays that the device knows itself.
    pub fn draw_from_known(
        &mut self,
        now: Now,
        known: &[Candidate],
        ration: &Ration,
        rng: &mut Rng,
    ) -> bool {
        let has_dropped = self.drop_one_a_day(now, |candidate| {
            let latest = candidate
                .hearsay
                .iter()
                .chain(&candidate.descriptor)
                .map(|relay| relay.issued_ms)
                .max();
            latest.is_some_and(|issued_ms| now.unix() >= (issued_ms / 1000).saturating_add(UNHEARD))
        });
        let drawn = self.draw(known.iter().map(|relay| &relay.entry), false, ration, rng);
        let with_descriptor =
            |entry: &Entry| known.iter().find(|relay| relay.peer() == entry.peer()).cloned();
        self.add(now, drawn.into_iter().filter_map(with_descriptor).collect()) || has_dropped
    }

    /// As many as there are empty places for.
    fn draw<'a>(
        &self,
        entries: impl Iterator<Item = &'a Entry>,
        prefers_lanes: bool,
        ration: &Ration,
        rng: &mut Rng,
    ) -> Vec<&'a Entry> {
        let is_new = |entry: &&Entry| self.iter().all(|candidate| candidate.peer() != entry.peer());
        let mut drawn = in_random_order(entries.filter(is_new), rng);
        // One behind NAT would use up two guards, of which one is a public relay in any case.
        drawn.sort_by_cached_key(|entry| {
            let lacks_lane = prefers_lanes && !entry.has_lane;
            (
                ration.has_used(&entry.peer()),
                entry.range == Range::Unproven,
                entry.has_circuits(),
                lacks_lane,
            )
        });
        drawn.truncate(CANDIDATES.saturating_sub(self.order.len()));
        drawn
    }

    /// Slowly, since those that stay the longest, as attackers do, move to the front.
    fn drop_one_a_day(&mut self, now: Now, has_left: impl Fn(&Candidate) -> bool) -> bool {
        let place = self.order.iter().position(has_left);
        let Some(place) = place.filter(|_| now.unix() >= self.changed.saturating_add(DAY)) else {
            return false;
        };
        self.order.remove(place);
        self.note_change(now);
        true
    }

    fn add(&mut self, now: Now, mut new: Vec<Candidate>) -> bool {
        if new.is_empty() {
            return false;
        }
        self.order.append(&mut new);
        self.note_change(now);
        true
    }

    fn note_change(&mut self, now: Now) {
        self.changed = now.unix().max(self.changed + 1);
    }
}
