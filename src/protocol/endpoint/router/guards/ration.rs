//! How many guards have been used, and whether one more may be.
//!
//! Whoever can make guards fail, as a hostile network can, would otherwise have a device try relays
//! until it came to one of theirs.

use std::collections::BTreeSet;

use libp2p::PeerId;

use crate::protocol::endpoint::view::{Routed, Shortage};
use crate::protocol::proto::GuardUseRecord;
use crate::protocol::time::{DAY, Now};

const WINDOW: u64 = 90 * DAY;
/// Guards that are taken because none is up: this many at once, and then one a day.
const BURST: u64 = 8;
/// Guards that are taken in 90 days because the others answer, but carry no cells. Strangers can
/// bring that about, by flooding them.
const MAX_FORCED: usize = 2;
pub(crate) const MAX_GUARD_LIMIT: u64 = 200;
/// Above any limit, and few enough for an update to the squad.
const MAX_USES: usize = 256;

/// Why a guard is taken.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cause {
    /// There are fewer than the squad starts with.
    Start,
    /// None of the others answers.
    Outage,
    /// This one answers, but carries no cells, and nor does any other.
    Replacing(PeerId),
}

/// The relays that have heard from the squad's endpoints, the earliest first.
#[derive(Default)]
pub(super) struct Ration(Vec<GuardUseRecord>);

impl Ration {
    /// Those of earlier samples too.
    pub fn used(&self, now: Now) -> usize {
        let recent = self.0.iter().filter(|used| is_recent(used, now));
        recent.map(|used| &used.peer).collect::<BTreeSet<_>>().len()
    }

    pub fn has_used(&self, peer: &PeerId) -> bool {
        let peer = peer.to_bytes();
        self.0.iter().any(|used| used.peer == peer)
    }

    /// The burst is kept by the generic cell rate algorithm, replayed over the uses.
    pub fn check(&self, now: Now, limit: usize, cause: Cause) -> Routed<()> {
        let counted = || self.0.iter().filter(|used| !used.is_past && is_recent(used, now));
        let extras = counted().filter(|used| used.is_extra);
        let paid_at = extras.fold(0, |paid_at, used| used.at.min(now.unix()).max(paid_at) + DAY);
        match counted().count() {
            count if count >= limit => Err(Shortage::GuardLimit(limit)),
            _ if matches!(cause, Cause::Replacing(_))
                && counted().filter(|used| is_forced(used)).count() >= MAX_FORCED =>
            {
                Err(Shortage::GuardsBusy)
            }
            _ if cause == Cause::Outage && paid_at > now.unix() + (BURST - 1) * DAY => {
                Err(Shortage::GuardPause)
            }
            _ => Ok(()),
        }
    }

    pub fn was_forced(&self, peer: &PeerId) -> bool {
        let peer = peer.to_bytes();
        self.0.iter().any(|used| used.peer == peer && is_forced(used))
    }

    /// Whether a guard has been taken in the place of this one.
    pub fn was_replaced(&self, peer: &PeerId) -> bool {
        let peer = peer.to_bytes();
        self.0.iter().any(|used| used.replaces == peer && !used.is_past)
    }

    /// Call if the guards that seemed to answer when these were taken were in truth gone.
    pub fn count_as_outage(&mut self, peers: &[PeerId]) {
        let peers: Vec<_> = peers.iter().map(|peer| peer.to_bytes()).collect();
        for used in self.0.iter_mut().filter(|used| is_forced(used) && peers.contains(&used.peer)) {
            used.replaces.clear();
            used.is_extra = true;
        }
    }

    /// False if it was known.
    pub fn note(&mut self, now: Now, mut new: GuardUseRecord) -> bool {
        new.at = new.at.min(now.unix());
        let is_same = |old: &GuardUseRecord| old.peer == new.peer && (new.is_past || !old.is_past);
        let is_news = is_recent(&new, now)
            && PeerId::from_bytes(&new.peer).is_ok()
            && (!is_forced(&new) || PeerId::from_bytes(&new.replaces).is_ok())
            && !self.0.iter().any(|old| is_same(old) && is_recent(old, now));
        if !is_news {
            return false;
        }
        self.0.retain(|old| old.peer != new.peer && is_recent(old, now));
        if self.0.len() >= MAX_USES {
            let Some(past) = self.0.iter().position(|old| old.is_past && !new.is_past) else {
                return false;
            };
            self.0.remove(past);
        }
        self.0.insert(self.0.partition_point(|old| old.at <= new.at), new);
        true
    }

    /// Call when a new sample is drawn.
    pub fn start_anew(&mut self) {
        self.0.iter_mut().for_each(|used| used.is_past = true);
    }

    pub fn to_records(&self) -> Vec<GuardUseRecord> {
        self.0.clone()
    }
}

fn is_recent(used: &GuardUseRecord, now: Now) -> bool {
    now.unix().saturating_sub(used.at) < WINDOW
}

fn is_forced(used: &GuardUseRecord) -> bool {
    !used.replaces.is_empty()
}
