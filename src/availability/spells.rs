//! A device's `USE` events, compacted into spells online.

use std::ops::Range;
use std::time::Duration;

use crate::proto::History;
use crate::time::{DAY, Now};

/// Four of each day of the week.
pub(super) const MEMORY: u64 = 28 * DAY;
/// At most 16 kB when encoded, however restless the device.
const MAX_SPELLS: usize = 2048;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Spells {
    /// Unix seconds from which the record is complete.
    since: u64,
    /// The first and last `USE` of each, in order.
    spells: Vec<(u64, u64)>,
}

impl Spells {
    pub fn since(&self) -> u64 {
        self.since
    }

    pub fn iter(&self) -> impl Iterator<Item = (u64, u64)> {
        self.spells.iter().copied()
    }

    pub fn latest(&self) -> Option<(u64, u64)> {
        self.spells.last().copied()
    }

    /// Call at the start and once a round. True if a new spell begins.
    pub fn note_use(&mut self, now: Now, round: Duration) -> bool {
        let (now, round) = (now.unix(), round.as_secs().max(1));
        // What lies ahead was noted under a wrong clock.
        self.spells.retain(|(start, _)| *start <= now);
        // The second test is for a timer that fires a little late, just across a round's end.
        let goes_on = |end: u64| now / round <= end / round + 1 || now <= end + round + 1;
        let start = self.latest().filter(|(_, end)| goes_on(*end)).map(|(start, _)| start);
        self.set_latest(start.unwrap_or(now), now);
        self.forget_before(now.saturating_sub(MEMORY));
        start.is_none()
    }

    /// Adds a spell, in place of any that reach it.
    pub fn set_latest(&mut self, start: u64, end: u64) {
        if self.spells.is_empty() && self.since == 0 {
            self.since = start;
        }
        self.since = self.since.min(start);
        self.spells.retain(|(_, earlier_end)| *earlier_end < start);
        self.spells.push((start, end.max(start)));
    }

    /// The share of these seconds spent online. A `USE` vouches for half of the round after it.
    pub fn share_of(&self, period: Range<u64>, round: u64) -> f64 {
        let overlap = |(start, end): (u64, u64)| {
            end.saturating_add(round / 2).min(period.end).saturating_sub(start.max(period.start))
        };
        (self.iter().map(overlap).sum::<u64>() as f64 / (period.end - period.start) as f64).min(1.0)
    }

    pub fn to_proto(&self) -> History {
        let mut last = self.since;
        let bounds = self.iter().flat_map(<[u64; 2]>::from);
        let steps = bounds.map(|bound| bound - std::mem::replace(&mut last, bound)).collect();
        History { since: self.since, steps }
    }

    pub fn from_proto(history: &History) -> Self {
        let mut last = history.since;
        let mut bound = |step: u64| {
            last = last.saturating_add(step);
            last
        };
        let pairs = history.steps.as_chunks().0.iter().take(MAX_SPELLS);
        Self {
            since: history.since,
            spells: pairs.map(|[off, on]| (bound(*off), bound(*on))).collect(),
        }
    }

    fn forget_before(&mut self, oldest: u64) {
        let excess = self.spells.len().saturating_sub(MAX_SPELLS);
        let oldest = if excess > 0 { oldest.max(self.spells[excess].0) } else { oldest };
        // By whole days, so that the days of the day-long prediction keep their bounds.
        let days = oldest.saturating_sub(self.since).div_ceil(DAY);
        self.since = Some(self.since + days * DAY).filter(|_| excess == 0).unwrap_or(oldest);
        let since = self.since;
        self.spells.retain(|(_, end)| *end >= since);
        self.spells.iter_mut().take(1).for_each(|(start, _)| *start = since.max(*start));
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    fn offsets(spells: &Spells) -> Vec<(u64, u64)> {
        let zero = Now::test(0).unix();
        spells.iter().map(|(start, end)| (start - zero, end - zero)).collect()
    }

    #[test]
    fn uses_in_consecutive_rounds_are_one_spell() {
        let mut spells = Spells::default();
        let began = [5, 59, 120, 240, 300].map(|s| spells.note_use(Now::test(s * 1000), MINUTE));
        assert_eq!(began, [true, false, false, true, false]);
        assert_eq!(offsets(&spells), [(5, 120), (240, 300)]);
        assert_eq!(Spells::from_proto(&spells.to_proto()), spells);
    }

    #[test]
    fn a_clock_that_is_set_back_erases_the_future() {
        let mut spells = Spells::default();
        for seconds in [0, 60, 120, 9000, 70] {
            spells.note_use(Now::test(seconds * 1000), MINUTE);
        }
        assert_eq!(offsets(&spells), [(0, 70)]);
    }

    #[test]
    fn no_pattern_of_use_outgrows_its_note() {
        for pause in [1, 2, 500] {
            let mut spells = Spells::default();
            for minute in (0..60 * 1440).step_by(pause) {
                spells.note_use(Now::test(minute * 60_000), MINUTE);
            }
            assert!(spells.to_proto().encoded_len() < 16_000);
            assert!(spells.since() + MEMORY >= spells.latest().unwrap().1);
        }
    }
}
