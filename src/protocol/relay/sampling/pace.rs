//! Keeping swaps and visits to a small share of a narrow line.
//!
//! The line is judged by how long the relay's own latest swaps took. One quick swap shows that it is
//! wide, so neither a few slow peers nor a lost packet make it look narrow.

use std::collections::VecDeque;
use std::time::Duration;

const SAMPLES: usize = 8;
/// A shorter swap shows nothing but the round trip.
const MIN_BYTES: usize = 2048;
/// Bytes a second, round trip included. A line of 512 kbit/s shows about this, and so does a wide
/// one that is over a tenth of a second from all its peers.
const NARROW: f64 = 40_000.0;
/// A handshake, libp2p's greetings and a swap.
const VISIT_BYTES: f64 = 8000.0;
/// For this device's own calls. As much again goes to the calls that they bring back.
const SHARE: f64 = 1.0 / 40.0;
const LONGEST_PAUSE: Duration = Duration::from_secs(15);

/// The bytes and the time of each of the latest swaps.
#[derive(Default)]
pub(crate) struct Pace(VecDeque<(usize, Duration)>);

impl Pace {
    pub fn on_swap(&mut self, bytes: usize, time: Duration) {
        if bytes >= MIN_BYTES {
            self.0.truncate(SAMPLES - 1);
            self.0.push_front((bytes, time));
        }
    }

    /// The least pause after each peer that is called.
    pub fn pause(&self) -> Duration {
        let rates = self.0.iter().map(|(bytes, time)| *bytes as f64 / time.as_secs_f64());
        match rates.reduce(f64::max).filter(|best| *best < NARROW && 2 * self.0.len() >= SAMPLES) {
            Some(rate) => Duration::from_secs_f64(VISIT_BYTES / SHARE / rate).min(LONGEST_PAUSE),
            None => Duration::ZERO,
        }
    }

    /// What a swap takes: the lower quartile, so that the peers that are slow do not count.
    pub fn round_trip(&self) -> Duration {
        let mut times: Vec<_> = self.0.iter().map(|(_, time)| *time).collect();
        times.sort();
        times.get(times.len() / 4).copied().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_quick_swap_among_the_latest_lifts_the_pause() {
        let mut pace = Pace::default();
        let pauses = [200, 200, 200, 200, 50, 200].map(|millis| {
            pace.on_swap(6400, Duration::from_millis(millis));
            pace.pause().as_secs()
        });
        assert_eq!(pauses, [0, 0, 0, 10, 0, 0]);
    }
}
