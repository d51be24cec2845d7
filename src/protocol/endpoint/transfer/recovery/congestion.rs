//! Congestion control by BBR's model (draft-ietf-ccwg-bbr): the window is twice what the path holds,
//! which is the highest recent rate of delivery times the least round trip.
//!
//! Loss plays no part, since a relay that leaves with cells in hand is no sign of congestion. Nor
//! are there gain cycles: what is sent too soon waits in a relay's memory, and not in the buffer of
//! a line that others share.

use std::collections::VecDeque;
use std::time::Duration;

use crate::protocol::time::{Now, Tick};

/// In pieces. It is also the initial window: the sender cannot see a narrow line at the other end,
/// and four take 38 s at 256 kbit/s.
pub(in super::super) const MIN_WINDOW: usize = 4;
/// 16 MiB, which carries 20 MB/s over a round trip of 0.8 s.
pub(in super::super) const MAX_WINDOW: usize = 64;
/// Added to the round trip, for delayed acknowledgements and for a relay that must pass over a
/// silent member.
const SLACK: Duration = Duration::from_secs(1);
/// The highest rate is kept for this many round trips, each with its slack.
const RATE_ROUNDS: u32 = 4;
/// The least round trip is measured anew after this many, but no sooner than this.
const MIN_RTT_ROUNDS: u32 = 16;
const MIN_RTT_LIFE: Duration = Duration::from_secs(30);
const PROBE_RTT_WINDOW: usize = 2;

#[derive(Default)]
pub(super) struct Controller {
    /// The pieces delivered so far, and when the last one was.
    delivered: (u64, Tick),
    /// A windowed maximum of pieces a second: the samples that no later one has matched.
    rates: VecDeque<(Tick, f64)>,
    /// With when it was last confirmed.
    min_rtt: Option<(Duration, Tick)>,
    /// BBR's ProbeRTT: the window is cut, so that a piece finds the queues empty.
    is_probing_rtt: bool,
}

/// The controller's state when a piece left.
#[derive(Clone, Copy)]
pub(super) struct Departure {
    delivered: (u64, Tick),
    is_rtt_probe: bool,
}

impl Controller {
    /// How many pieces may be in flight.
    pub fn window(&self) -> usize {
        let held = self.rate() * (2 * self.min_rtt() + SLACK).as_secs_f64();
        let window = (held as usize).saturating_add(2).clamp(MIN_WINDOW, MAX_WINDOW);
        // After a time-out the queues are empty in any case.
        let is_cut = self.is_probing_rtt && !self.rates.is_empty();
        if is_cut { (window / 4).max(PROBE_RTT_WINDOW) } else { window }
    }

    /// Zero until it has been measured.
    pub fn min_rtt(&self) -> Duration {
        self.min_rtt.map_or(Duration::ZERO, |(rtt, _)| rtt)
    }

    /// The time from one piece to the next, which spreads a window over a round trip.
    pub fn pacing_interval(&self) -> Duration {
        self.min_rtt() / self.window().max(MIN_WINDOW) as u32
    }

    /// What the narrowest part of the path takes for a piece; zero until it has been measured.
    pub fn piece_time(&self) -> Duration {
        Duration::try_from_secs_f64(1.0 / self.rate()).unwrap_or_default()
    }

    pub fn on_sent(&mut self, now: Now, in_flight: usize) -> Departure {
        if in_flight == 0 {
            self.delivered.1 = now.tick;
        }
        Departure { delivered: self.delivered, is_rtt_probe: self.is_probing_rtt }
    }

    /// Call before [`Self::on_sample`], with all that an acknowledgement covers.
    pub fn on_delivered(&mut self, now: Now, pieces: usize) {
        if pieces > 0 {
            self.delivered = (self.delivered.0 + pieces as u64, now.tick);
        }
    }

    pub fn on_sample(&mut self, now: Now, departure: Departure, rtt: Duration) {
        self.update_min_rtt(now, departure, rtt);
        let (before, since) = departure.delivered;
        let rate = (self.delivered.0 - before) as f64 / now.since(since).max(rtt).as_secs_f64();
        let life = RATE_ROUNDS * (self.min_rtt() + SLACK);
        self.rates.retain(|(at, higher)| *higher > rate && now.since(*at) < life);
        self.rates.push_back((now.tick, rate));
    }

    /// Call when no piece arrives any more. As after RFC 9002's persistent congestion, the rate must
    /// be found anew, so a wrong verdict on a slow line costs a few pieces and not a window.
    pub fn on_timeout(&mut self) {
        self.rates.clear();
    }

    fn update_min_rtt(&mut self, now: Now, departure: Departure, rtt: Duration) {
        let (least, confirmed) = self.min_rtt.unwrap_or((rtt, now.tick));
        if rtt <= least + least / 4 {
            (self.min_rtt, self.is_probing_rtt) = (Some((least.min(rtt), now.tick)), false);
        } else if self.is_probing_rtt && departure.is_rtt_probe {
            (self.min_rtt, self.is_probing_rtt) = (Some((rtt, now.tick)), false);
        } else if now.since(confirmed) > MIN_RTT_LIFE.max(MIN_RTT_ROUNDS * least) {
            self.is_probing_rtt = true;
        }
    }

    fn rate(&self) -> f64 {
        self.rates.front().map_or(0.0, |(_, rate)| *rate)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Keeps the window full for 2,000 pieces, on a path that takes `delay` and serves one piece at
    /// a time. `path` gives both in milliseconds, by piece. Returns the window at each delivery.
    fn windows(path: impl Fn(usize) -> (u64, u64)) -> Vec<usize> {
        let (mut controller, mut flights) = (Controller::default(), VecDeque::new());
        let (mut now, mut free_at) = (0, 0);
        let mut step = |piece| {
            let (delay, service) = path(piece);
            while flights.len() < controller.window() {
                free_at = now.max(free_at) + service;
                let departure = controller.on_sent(Now::test(now), flights.len());
                flights.push_back((departure, now, free_at + delay));
            }
            let (departure, sent, arrives) = flights.pop_front().unwrap();
            now = now.max(arrives);
            controller.on_delivered(Now::test(now), 1);
            controller.on_sample(Now::test(now), departure, Duration::from_millis(now - sent));
            controller.window()
        };
        (0..2000).map(&mut step).collect()
    }

    #[test]
    fn a_quick_path_soon_has_the_whole_window() {
        assert_eq!(windows(|_| (500, 5))[60], MAX_WINDOW);
    }

    #[test]
    fn the_queue_before_a_narrow_line_does_not_creep_up() {
        assert_eq!(windows(|_| (300, 9400)).into_iter().max(), Some(6));
    }

    #[test]
    fn the_window_follows_a_rate_that_falls_and_rises() {
        let windows = windows(|piece| (300, if (500..1500).contains(&piece) { 2300 } else { 20 }));
        assert_eq!([windows[499], windows[1600]], [MAX_WINDOW; 2]);
        assert!(windows[650..1500].iter().all(|window| *window <= 7));
    }

    #[test]
    fn a_path_that_has_become_longer_is_filled_again() {
        let windows = windows(|piece| (if piece < 300 { 50 } else { 3000 }, 100));
        assert!(windows[1000..].iter().filter(|window| **window >= 31).count() > 850);
    }
}
