//! Congestion control by BBR's model (draft-ietf-ccwg-bbr): the window is twice what the path holds,
//! which is the highest recent rate of delivery times the least round trip.
//!
//! Loss plays no part, since a relay that leaves with cells in hand is no sign of congestion. Nor
//! are there gain cycles: what is sent too soon waits in a relay's memory, and not in the buffer of
//! a line that others share.
//!
//! A path whose devices sleep in turn has a low rate too, but wants a large window. It delivers in
//! bursts, which a narrow line cannot. So the window is at least three times the largest recent burst, much
//! as BBR allows for the aggregation of acknowledgements.

use std::collections::VecDeque;
use std::time::Duration;

use crate::protocol::time::{Now, Tick};

/// In pieces. It is also the initial window: the sender cannot see a narrow line at the other end,
/// and four take 38 s at 256 kbit/s.
pub(in super::super) const MIN_WINDOW: usize = 4;
/// 16 MiB, which carries 20 MB/s over a round trip of 0.8 s.
pub(in super::super) const MAX_WINDOW: usize = 64;
/// Added to the round trip, for delayed acknowledgements and for a relay that must pass over a
/// silent member. What is delivered within it is one burst.
const SLACK: Duration = Duration::from_secs(1);
/// As BBR's gain at the start: the rate may have to be found anew after each stall.
const BURST_GAIN: f64 = 3.0;
/// A maximum is kept for this many rounds, and for as many round trips with their slack.
const MAXIMUM_ROUNDS: u32 = 4;
/// The least round trip is measured anew after this many rounds, but no sooner than this.
const MIN_RTT_ROUNDS: u32 = 16;
const MIN_RTT_LIFE: Duration = Duration::from_secs(30);
const PROBE_RTT_WINDOW: usize = 2;

#[derive(Default)]
pub(super) struct Controller {
    /// The pieces delivered so far, and when the last one was.
    delivered: (u64, Tick),
    /// A *round* ends when a piece arrives that left after it began, so a stall takes only one. This
    /// is their count, and what had been delivered when the latest began.
    round: (u32, u64),
    /// Pieces a second.
    rates: WindowedMax,
    /// What had been delivered when the latest burst began, and when that was.
    burst: (u64, Tick),
    bursts: WindowedMax,
    /// With when it was last confirmed.
    min_rtt: Option<(Duration, Moment)>,
    /// BBR's ProbeRTT: the window is cut, so that a piece finds the queues empty.
    is_probing_rtt: bool,
}

/// The controller's state when a piece left.
#[derive(Clone, Copy)]
pub(super) struct Departure {
    delivered: (u64, Tick),
    is_rtt_probe: bool,
}

/// A time, or a length of time, both in rounds and on the clock.
#[derive(Clone, Copy)]
struct Moment(u32, Tick);

/// The samples that no later one has matched.
#[derive(Default)]
struct WindowedMax(VecDeque<(Moment, f64)>);

impl Controller {
    /// How many pieces may be in flight.
    pub fn window(&self) -> usize {
        let held = self.rates.get() * (2 * self.min_rtt() + SLACK).as_secs_f64();
        let window = (held + 2.0).max(BURST_GAIN * self.bursts.get()) as usize;
        let window = window.clamp(MIN_WINDOW, MAX_WINDOW);
        // After a time-out the queues are empty in any case.
        let is_cut = self.is_probing_rtt && self.rates.get() > 0.0;
        if is_cut { (window / 4).max(PROBE_RTT_WINDOW) } else { window }
    }

    /// Zero until it has been measured.
    pub fn min_rtt(&self) -> Duration {
        self.min_rtt.map_or(Duration::ZERO, |(rtt, _)| rtt)
    }

    /// The time from one piece to the next, which spreads a window over a round trip. A long one is
    /// not waited out, since this device may be on for less.
    pub fn pacing_interval(&self) -> Duration {
        self.min_rtt().min(SLACK) / self.window().max(MIN_WINDOW) as u32
    }

    /// What the narrowest part of the path takes for a piece; zero until it has been measured.
    pub fn piece_time(&self) -> Duration {
        Duration::try_from_secs_f64(1.0 / self.rates.get()).unwrap_or_default()
    }

    pub fn on_sent(&mut self, now: Now, in_flight: usize) -> Departure {
        if in_flight == 0 {
            self.delivered.1 = now.tick;
        }
        Departure { delivered: self.delivered, is_rtt_probe: self.is_probing_rtt }
    }

    /// Call before [`Self::on_sample`], with all that an acknowledgement covers.
    pub fn on_delivered(&mut self, now: Now, pieces: usize) {
        if pieces == 0 {
            return;
        }
        if now.since(self.burst.1) > SLACK {
            self.burst = (self.delivered.0, now.tick);
        }
        self.delivered = (self.delivered.0 + pieces as u64, now.tick);
        let burst = (self.delivered.0 - self.burst.0) as f64;
        self.bursts.insert(self.moment(now), burst, self.life());
    }

    pub fn on_sample(&mut self, now: Now, departure: Departure, rtt: Duration) {
        let (before, since) = departure.delivered;
        if before >= self.round.1 {
            self.round = (self.round.0.wrapping_add(1), self.delivered.0);
        }
        self.update_min_rtt(self.moment(now), departure, rtt);
        let rate = (self.delivered.0 - before) as f64 / now.since(since).max(rtt).as_secs_f64();
        self.rates.insert(self.moment(now), rate, self.life());
    }

    /// Call when no piece arrives any more. As after RFC 9002's persistent congestion, the rate must
    /// be found anew, so a wrong verdict on a slow line costs a few pieces and not a window.
    pub fn on_timeout(&mut self) {
        self.rates = WindowedMax::default();
    }

    fn update_min_rtt(&mut self, now: Moment, departure: Departure, rtt: Duration) {
        let (least, confirmed) = self.min_rtt.unwrap_or((rtt, now));
        if rtt <= least + least / 4 {
            (self.min_rtt, self.is_probing_rtt) = (Some((least.min(rtt), now)), false);
        } else if self.is_probing_rtt && departure.is_rtt_probe {
            (self.min_rtt, self.is_probing_rtt) = (Some((rtt, now)), false);
        } else if now.is_past(confirmed, Moment(MIN_RTT_ROUNDS, MIN_RTT_LIFE)) {
            self.is_probing_rtt = true;
        }
    }

    fn moment(&self, now: Now) -> Moment {
        Moment(self.round.0, now.tick)
    }

    fn life(&self) -> Moment {
        Moment(MAXIMUM_ROUNDS, MAXIMUM_ROUNDS * (self.min_rtt() + SLACK))
    }
}

impl Moment {
    fn is_past(self, start: Self, life: Self) -> bool {
        self.0.wrapping_sub(start.0) >= life.0 && self.1 >= start.1 + life.1
    }
}

impl WindowedMax {
    fn get(&self) -> f64 {
        self.0.front().map_or(0.0, |(_, value)| *value)
    }

    fn insert(&mut self, now: Moment, value: f64, life: Moment) {
        self.0.retain(|(at, higher)| *higher > value && !now.is_past(*at, life));
        self.0.push_back((now, value));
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
        assert!(windows[800..1500].iter().all(|window| *window <= 7));
    }

    #[test]
    fn a_path_that_has_become_longer_is_filled_again() {
        let windows = windows(|piece| (if piece < 300 { 50 } else { 3000 }, 100));
        assert!(windows[1000..].iter().filter(|window| **window >= 31).count() > 850);
    }
}
