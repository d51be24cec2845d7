//! Spacing departures by a token bucket (RFC 9002, section 7.7), kept as the time at which the next
//! one is allowed.

use std::time::Duration;

use crate::protocol::time::{Now, Tick};

#[derive(Default)]
pub(in super::super) struct Pacer {
    next: Tick,
}

impl Pacer {
    pub fn next(&self) -> Tick {
        self.next
    }

    /// The departure takes `interval`. Idle time before it counts against that, up to `burst`.
    pub fn on_sent(&mut self, now: Now, interval: Duration, burst: Duration) {
        self.next = self.next.max(now.tick.saturating_sub(burst)) + interval;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_pause_earns_no_more_than_the_burst() {
        let (mut pacer, now, second) =
            (Pacer::default(), Now::test(60_000), Duration::from_secs(1));
        let mut sent = 0;
        while pacer.next() <= now.tick {
            pacer.on_sent(now, second, 2 * second);
            sent += 1;
        }
        assert_eq!((sent, pacer.next()), (3, now.tick + second));
    }
}
