//! A rate limit that one caller cannot use up.
//!
//! It is a sliding window log. A site may take half of what is free, and its first turn in a window
//! is granted even when nothing is, up to twice the capacity. IPv6 sites cost nothing, so they count
//! by operator, and leave half of those first turns to others.

use std::collections::VecDeque;
use std::time::Duration;

use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::{Prefix, Scale};

pub(super) struct FairBudget {
    capacity: usize,
    window: Duration,
    /// The oldest first.
    turns: VecDeque<(Tick, Option<Prefix>)>,
}

impl FairBudget {
    pub fn new(capacity: usize, window: Duration) -> Self {
        Self { capacity, window, turns: VecDeque::new() }
    }

    /// For checking stamps, at a millisecond each.
    pub fn for_stamps() -> Self {
        Self::new(128, Duration::from_secs(1))
    }

    /// Whether the site may have a turn now, which is then counted.
    pub fn take(&mut self, now: Now, site: Option<Prefix>) -> bool {
        while self.turns.pop_front_if(|(taken, _)| now.since(*taken) >= self.window).is_some() {}
        let is_ipv6 = site.is_some_and(|site| site.ip().is_ipv6());
        let site =
            site.map(|site| if is_ipv6 { Prefix::of(site.ip(), Scale::Operator) } else { site });
        let own = self.turns.iter().filter(|(_, taker)| *taker == site).count();
        let limit = match own {
            0 if is_ipv6 => 3 * self.capacity / 2,
            0 => 2 * self.capacity,
            _ => self.capacity,
        };
        let has_room = own + self.turns.len() < limit;
        if has_room {
            self.turns.push_back((now.tick, site));
        }
        has_room
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn greedy_sites_leave_a_turn_for_each_newcomer() {
        let mut budget = FairBudget::new(64, Duration::from_secs(16));
        let mut turns = |millis, site: u8| {
            let site = Some(Prefix::of([11, site, 0, 1].into(), Scale::Site));
            (0..100).filter(|_| budget.take(Now::test(millis), site)).count()
        };
        let taken: Vec<_> = (0..100).map(|site| turns(0, site)).collect();
        assert_eq!(taken[..3], [32, 16, 8]);
        assert!(taken[..70].iter().all(|count| *count > 0));
        assert_eq!((taken.iter().sum::<usize>(), turns(16_000, 0)), (128, 32));
    }

    #[test]
    fn any_number_of_ipv6_ranges_leave_turns_to_others() {
        let mut budget = FairBudget::new(64, Duration::from_secs(16));
        let mut take = |ip| budget.take(Now::test(0), Some(Prefix::of(ip, Scale::Site)));
        (0..1000).for_each(|range| _ = take([0x2a00, range, 0, 0, 0, 0, 0, 1].into()));
        assert!((0..32).all(|site| take([11, site, 0, 1].into())));
    }
}
