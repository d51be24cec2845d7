//! How fast a transfer goes: a moving average over its latest steps of progress.
//!
//! On a slow line a step comes only every ten or twenty seconds, so an average over a fixed time
//! would swing between nothing and too much.

use std::collections::VecDeque;
use std::time::Duration;

use crate::protocol::time::{Now, Tick};

/// The average covers this many steps, of at least this length. The first comes after one.
const STEPS: usize = 12;
const SHORTEST_STEP: Duration = Duration::from_millis(500);

/// When, and how many bytes were done by then.
#[derive(Default)]
pub(super) struct Speedometer {
    steps: VecDeque<(Tick, u64)>,
    noted: Tick,
}

impl Speedometer {
    pub fn note(&mut self, now: Now, done: u64) {
        self.noted = now.tick;
        match self.steps.back() {
            Some((_, last)) if done < *last => self.restart(now, done),
            Some((at, last)) if done == *last || now.since(*at) < SHORTEST_STEP => {}
            _ => {
                self.steps.drain(..self.steps.len().saturating_sub(STEPS));
                self.steps.push_back((now.tick, done));
            }
        }
    }

    /// Call while nothing can move, which says nothing of the speed afterwards.
    pub fn restart(&mut self, now: Now, done: u64) {
        self.steps = [(now.tick, done)].into();
    }

    /// For how long nothing has moved, though it could have.
    pub fn standstill(&self) -> Duration {
        self.steps.back().map_or(Duration::ZERO, |(at, _)| self.noted.saturating_sub(*at))
    }

    pub fn bytes_per_second(&self) -> Option<f64> {
        let ((start, before), (end, done)) = self.steps.front().zip(self.steps.back())?;
        (end > start).then(|| (done - before) as f64 / (*end - *start).as_secs_f64())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_steady_between_rare_steps_and_follows_a_change() {
        let mut meter = Speedometer::default();
        let mut rates = Vec::new();
        for tenth in 0..3000_u64 {
            let chunks = tenth.min(2000) / 100 + tenth.saturating_sub(2000);
            meter.note(Now::test(100 * tenth), 1000 * chunks);
            rates.push(meter.bytes_per_second());
        }
        assert!(rates[..100].iter().all(Option::is_none));
        assert!(rates[100..=2000].iter().all(|rate| *rate == Some(100.0)));
        assert_eq!(rates[2060], Some(10_000.0));
        meter.restart(Now::test(400_000), 7);
        meter.note(Now::test(450_000), 7);
        assert_eq!(meter.standstill(), Duration::from_secs(50));
    }
}
