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
pub(crate) const MAX_GUARD_LIMIT: u64 = 200;
/// Above any limit, and few enough for an update to the squad.
const MAX_USES: usize = 256;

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
    pub fn check(&self, now: Now, limit: usize, is_extra: bool) -> Routed<()> {
        let counted = || self.0.iter().filter(|used| !used.is_past && is_recent(used, now));
        let extras = counted().filter(|used| used.is_extra);
        let paid_at = extras.fold(0, |paid_at, used| used.at.min(now.unix()).max(paid_at) + DAY);
        match counted().count() {
            count if count >= limit => Err(Shortage::GuardLimit(limit)),
            _ if is_extra && paid_at > now.unix() + (BURST - 1) * DAY => Err(Shortage::GuardPause),
            _ => Ok(()),
        }
    }

    /// False if it was known.
    pub fn note(&mut self, now: Now, mut new: GuardUseRecord) -> bool {
        new.at = new.at.min(now.unix());
        let is_same = |old: &GuardUseRecord| old.peer == new.peer && (new.is_past || !old.is_past);
        let is_news = is_recent(&new, now)
            && PeerId::from_bytes(&new.peer).is_ok()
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
