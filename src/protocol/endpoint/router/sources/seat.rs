//! One source's place, with the list that it gave last.

use crate::protocol::census::List;
use crate::protocol::time::{DAY, Now, Tick};

/// A source has gone if it has been silent for this long, and has just been asked again.
const SILENCE: u64 = 7 * DAY;

pub(super) struct Seat {
    pub list: List,
    /// In Unix seconds.
    pub fetched: u64,
    /// When it was last asked in this run, and has not answered since.
    pub missed: Option<Tick>,
}

impl Seat {
    pub fn age(&self, now: Now) -> u64 {
        now.unix().abs_diff(self.fetched)
    }

    pub fn has_gone(&self, now: Now) -> bool {
        self.missed.is_some() && self.age(now) >= SILENCE
    }
}
