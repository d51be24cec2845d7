//! How much one connection is given at once: what it carries in two round trips and a moment more.
//!
//! Whatever is handed to a socket cannot be taken back, and all that follows waits behind it. So on
//! a narrow line the cells go one by one, and stay in their queue until then.

use std::time::Duration;

use crate::protocol::time::{Now, Tick};

/// A peer serves eight at once, and closing a stream takes a moment.
const MAX_REQUESTS: usize = 7;
/// Of them, so many may be large. The rest are for small ones to get past.
const MAX_LARGE_REQUESTS: usize = 6;
/// A data cell is large. A control cell is not, and its time shows little but the round trip.
const LARGE: usize = 64 * 1024;
/// Two cells of a line of 4 Mbit/s, so that one is crossing while the other's answer comes.
const SLACK: Duration = Duration::from_millis(750);
/// The longest rest is 2 to this power times what a large request takes.
const MAX_BACKOFF: u32 = 6;
const LONGEST_REST: Duration = Duration::from_secs(10 * 60);

#[derive(Default)]
pub(super) struct Flow {
    /// The bytes of all answered requests.
    delivered: u64,
    /// Bytes a second.
    rate: f64,
    min_rtt: Option<Duration>,
    /// No large request is to be sent before this.
    pub rests_until: Tick,
    backoff: u32,
}

/// A request as it left.
#[derive(Clone, Copy)]
pub(super) struct Load {
    len: usize,
    pub sent: Tick,
    delivered_before: u64,
}

impl Flow {
    pub fn load(&self, now: Now, len: usize) -> Load {
        Load { len, sent: now.tick, delivered_before: self.delivered }
    }

    /// Large and small requests each have the window to themselves.
    pub fn has_room(&self, open: impl ExactSizeIterator<Item = Load>, len: usize) -> bool {
        let (is_large, is_full) = (len >= LARGE, open.len() >= MAX_REQUESTS);
        let alike = open.filter(|load| (load.len >= LARGE) == is_large);
        let (count, bytes) = alike.fold((0, 0), |(count, sum), load| (count + 1, sum + load.len));
        let time = 2 * self.min_rtt.unwrap_or_default() + SLACK;
        let window = ((self.rate * time.as_secs_f64()) as usize).max(LARGE);
        !is_full && bytes < window && !(is_large && count >= MAX_LARGE_REQUESTS)
    }

    pub fn on_answer(&mut self, now: Now, load: Load) {
        let time = now.since(load.sent).max(Duration::from_micros(1));
        self.delivered += load.len as u64;
        self.min_rtt = Some(self.min_rtt.map_or(time, |least| least.min(time)));
        // A token bucket may let a small request through at once, however narrow its line is.
        if load.len >= LARGE {
            self.rate = (self.delivered - load.delivered_before) as f64 / time.as_secs_f64();
        }
    }

    /// Exponential back-off from a peer that was busy. It can say so only once the whole request
    /// has crossed, so asking again at once would fill a narrow line for nothing.
    pub fn on_verdict(&mut self, now: Now, len: usize, is_busy: bool) {
        if !is_busy {
            self.backoff = self.backoff.saturating_sub(1);
        } else if now.tick >= self.rests_until {
            self.backoff = (self.backoff + 1).min(MAX_BACKOFF);
            let time = Duration::try_from_secs_f64(len as f64 / self.rate).unwrap_or_default();
            self.rests_until = now.tick + (time * (1 << self.backoff)).min(LONGEST_REST);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CELL: usize = 280 * 1024;

    /// How many cells may be open after one has taken so long, on a line with a round trip of 50 ms.
    fn cells_after(millis: u64) -> usize {
        let mut flow = Flow::default();
        flow.on_answer(Now::test(50), flow.load(Now::test(0), 10));
        flow.on_answer(Now::test(50 + millis), flow.load(Now::test(50), CELL));
        let load = flow.load(Now::test(0), CELL);
        let cells = (0..).find(|open| !flow.has_room(vec![load; *open].into_iter(), CELL)).unwrap();
        assert!(flow.has_room(vec![load; cells].into_iter(), 24 * 1024));
        cells
    }

    #[test]
    fn a_narrow_line_gets_one_cell_at_a_time_and_a_small_one_always_has_a_place() {
        assert_eq!([9400, 1200, 620, 60].map(cells_after), [1, 1, 2, MAX_LARGE_REQUESTS]);
    }
}
