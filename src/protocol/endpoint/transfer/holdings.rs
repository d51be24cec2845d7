//! What the *holders*, the receiver's other devices, say that they hold for it.
//!
//! This only spares the sender from sending a piece again for a while. It never counts towards
//! `complete`, and it is set aside once the receiver is back and does not get the pieces.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Ranges;
use crate::protocol::proto::Held;
use crate::protocol::time::{HOUR, Now, Tick};

pub(crate) const MAX_HELD_RANGES: usize = 4096;
const MAX_HOLDERS: usize = 16;
/// A holder that has not repeated its notice for this long is taken to have lost the pieces.
const LIFE: u64 = 6 * HOUR;
/// How long a receiver that is online may go without getting any held piece.
const HANDOVER_LIMIT: Duration = Duration::from_secs(5);
/// After a failed handover, holders are believed only once the receiver has been silent for this
/// long. To wait for them anew would use up all the uptime of a receiver that is never on for long.
const DOUBT: Duration = Duration::from_secs(20);

#[derive(Default)]
pub(super) struct Holdings {
    holders: BTreeMap<u64, Holding>,
    /// Since when the receiver has been online and has got nothing.
    stuck_since: Option<Tick>,
    /// `None` until the holders have once failed to hand over.
    doubted_until: Option<Tick>,
}

struct Holding {
    pieces: Ranges,
    number: u64,
    expires: u64,
}

impl Holdings {
    pub fn add_to(&self, pieces: &mut Ranges) {
        self.holders.values().for_each(|holding| pieces.extend(&holding.pieces));
    }

    /// False if the notice is stale or not believed.
    pub fn on_held(&mut self, now: Now, held: &Held, piece_count: u64) -> bool {
        let is_news = match self.holders.get(&held.holder) {
            Some(known) => held.number > known.number,
            None => self.holders.len() < MAX_HOLDERS,
        };
        if !is_news || self.doubted_until.is_some_and(|until| now.tick < until) {
            return false;
        }
        let pieces = Ranges::from_runs(&held.pieces, MAX_HELD_RANGES, piece_count);
        let holding = Holding { pieces, number: held.number, expires: now.unix() + LIFE };
        self.holders.insert(held.holder, holding);
        true
    }

    /// Call when the receiver shows that it is online, or has been. `is_stuck`: it lacks pieces that are held,
    /// and has got none since it last spoke.
    pub fn on_receiver(&mut self, now: Now, is_stuck: bool) {
        self.stuck_since = is_stuck.then(|| self.stuck_since.unwrap_or(now.tick));
        let is_overdue = self.stuck_since.is_some_and(|since| now.since(since) >= HANDOVER_LIMIT);
        if is_overdue || self.doubted_until.is_some() {
            self.holders.clear();
            self.doubted_until = Some(now.tick + DOUBT);
        }
    }

    /// True if any holding has just expired.
    pub fn expire(&mut self, now: Now) -> bool {
        let before = self.holders.len();
        self.holders.retain(|_, holding| now.unix() < holding.expires);
        self.holders.len() < before
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holders_that_failed_once_are_not_waited_for_again() {
        let mut holdings = Holdings::default();
        let count = |holdings: &Holdings| {
            let mut pieces = Ranges::default();
            holdings.add_to(&mut pieces);
            pieces.count()
        };
        let notice = |number| Held { holder: 1, number, pieces: vec![0, 8], ..Held::default() };
        assert!(holdings.on_held(Now::test(0), &notice(1), 8));
        holdings.on_receiver(Now::test(1000), true);
        assert_eq!(count(&holdings), 8, "the holder has a few seconds to hand over");
        holdings.on_receiver(Now::test(6000), true);
        assert_eq!(count(&holdings), 0);
        assert!(!holdings.on_held(Now::test(25_000), &notice(2), 8));
        assert!(holdings.on_held(Now::test(26_000), &notice(3), 8), "the receiver has gone");
        assert_eq!(count(&holdings), 8);
        holdings.on_receiver(Now::test(30_000), false);
        assert_eq!(count(&holdings), 0);
    }
}
