//! Filling the seats, under a throwaway identity.
//!
//! The lists of the device's first contacts give a *pool*. The seats go to the first relays of a
//! random order of that pool that answer in their listed range, so an invented entry wins nothing.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::canvass::{Canvass, open_anew};
use crate::protocol::census::{Entry, List, SEATS, elect, have_mostly_lanes, in_random_order};
use crate::protocol::crypto::Rng;
use crate::protocol::endpoint::view::View;
use crate::protocol::identity::Descriptor;
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::{AddressPolicy, Connections, RequestId};

const FIRST_CONTACTS: usize = 5;
/// If none of those answers, the pool comes from this many relays that the device knows itself.
const KNOWN_RELAYS: usize = 9;
const MAX_TRIALS: usize = 128;

pub(super) struct Seating {
    stage: Stage,
    canvass: Canvass,
    /// Those of the present sources, which vote on the pool too.
    held: Vec<List>,
}

#[derive(Clone, Copy)]
enum Stage {
    FirstContacts,
    KnownRelays,
    Seats { eligible: usize },
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Failure {
    NoAnswer,
    /// Most relays are of earlier releases.
    FewLists,
}

/// The lists of the new sources.
pub(super) struct Seated {
    pub lists: Vec<List>,
    pub eligible: usize,
    pub tried: usize,
}

impl Seating {
    pub fn start(
        view: View,
        held: Vec<List>,
        connections: &mut Connections,
        policy: &AddressPolicy,
        rng: &mut Rng,
    ) -> Self {
        open_anew(connections, rng);
        let contacts = entries_of(view.relay.sampling().first_contacts().iter(), policy);
        let with_lists = contacts.iter().filter(|entry| entry.has_lane);
        let canvass = canvass(view, with_lists, FIRST_CONTACTS, rng);
        Self { stage: Stage::FirstContacts, canvass, held }
    }

    pub fn on_response(&mut self, now: Now, id: RequestId, frame: Option<Bytes>) {
        self.canvass.on_response(now, id, frame);
    }

    /// `Some` once it is over.
    pub fn advance(
        &mut self,
        view: View,
        connections: &mut Connections,
        policy: &AddressPolicy,
        rng: &mut Rng,
    ) -> Option<Result<Seated, Failure>> {
        loop {
            let mut lists = self.canvass.advance(view.now, connections)?;
            if let Stage::Seats { eligible } = self.stage {
                return Some(Ok(Seated { lists, eligible, tried: self.canvass.tried() }));
            }
            self.held.retain(|held| lists.iter().all(|new| new.source != held.source));
            lists.append(&mut self.held);
            if !lists.is_empty() {
                let pool = elect(&Vec::from_iter(lists.iter().map(|list| list.entries(policy))));
                if !have_mostly_lanes(pool.iter().filter(|entry| !view.is_own(&entry.peer()))) {
                    return Some(Err(Failure::FewLists));
                }
                let eligible: Vec<_> =
                    pool.iter().filter(|entry| is_eligible(view, entry)).collect();
                self.stage = Stage::Seats { eligible: seats_for(eligible.iter().copied()) };
                // A first contact has answered, but not yet at an address that is listed.
                open_anew(connections, rng);
                self.canvass = canvass(view, eligible, SEATS, rng);
            } else if matches!(self.stage, Stage::KnownRelays) {
                return Some(Err(Failure::NoAnswer));
            } else if expects_lists(view, policy) {
                let known = entries_of(view.relays(), policy);
                self.stage = Stage::KnownRelays;
                self.canvass = canvass(
                    view,
                    known.iter().filter(|entry| entry.can_be_source()),
                    KNOWN_RELAYS,
                    rng,
                );
            } else {
                let has_failed = self.canvass.tried() > 0;
                return Some(Err(if has_failed { Failure::NoAnswer } else { Failure::FewLists }));
            }
        }
    }

    pub fn deadline(&self) -> Option<Tick> {
        self.canvass.deadline()
    }
}

/// Whether most of the relays in the device's own directory serve lists.
pub(super) fn expects_lists(view: View, policy: &AddressPolicy) -> bool {
    have_mostly_lanes(&entries_of(view.relays(), policy))
}

/// A device's own list could be marked by anyone who calls it, and so could a sibling's.
pub(super) fn is_eligible(view: View, entry: &Entry) -> bool {
    entry.can_be_source() && !view.is_own(&entry.peer())
}

/// How many seats these could fill, at one a site.
pub(super) fn seats_for<'a>(eligible: impl Iterator<Item = &'a Entry>) -> usize {
    let holder = |entry: &Entry| entry.range.site().ok_or(entry.peer());
    eligible.map(holder).collect::<BTreeSet<_>>().len()
}

fn entries_of<'a>(
    relays: impl Iterator<Item = &'a Descriptor>,
    policy: &AddressPolicy,
) -> Vec<Entry> {
    relays.map(|relay| Entry::of_known(relay, policy)).collect()
}

fn canvass<'a>(
    view: View,
    entries: impl IntoIterator<Item = &'a Entry>,
    wanted: usize,
    rng: &mut Rng,
) -> Canvass {
    Canvass::new(view, in_random_order(entries, rng).into_iter().take(MAX_TRIALS), wanted)
}
