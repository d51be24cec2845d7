//! Loss detection by time, after RACK-TLP (RFC 8985): a piece is lost once something that was sent
//! after it has arrived, and it is overdue. Cells take different paths, so being overtaken is not
//! enough; and the other side may be off, so being overdue is not either.
//!
//! After the last piece only *probes* follow, which are messages in control cells. On a narrow line
//! a probe passes pieces that are merely slow. So it counts only once no piece arrives any more, and
//! the pieces are allowed twelve times the delay that it met, being twelve times its size.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::congestion::{Departure, MAX_WINDOW};
use super::rtt::RttEstimator;
use crate::protocol::endpoint::transfer::{CHUNK_LEN, Ranges};
use crate::protocol::onion::{CONTROL_LEN, DATA_LEN};
use crate::protocol::time::{Now, Tick, earliest};

/// A piece up to this size surely fits a control cell, beside the header with its tail.
pub(in super::super) const SMALL_PIECE: usize = 4096;
pub(in super::super) const SIZE_RATIO: u32 = DATA_LEN.div_ceil(CONTROL_LEN) as u32;
/// Long enough for a relay to give up on one silent member and try the next.
const MIN_LOSS_DELAY: Duration = Duration::from_secs(1);
const MAX_LOSS_DELAY: Duration = Duration::from_secs(180);
/// For a data cell, while no round trip of any kind has been measured.
const INITIAL_RTT: Duration = Duration::from_secs(10);
/// No more is concluded from a probe's delay: what the first window takes at 256 kbit/s.
const MAX_GUESS: Duration = Duration::from_secs(40);
/// RFC 9002's packet threshold, as a time: a piece may wait while this many later ones cross. It is
/// high because two guards' connections can share a narrow line very unevenly.
const REORDERING: u32 = 8;
/// The narrowest line counts as idle once no piece has arrived for this many pieces' time.
const IDLE_PIECES: u32 = 4;
/// Lost flights are remembered, because a late arrival is what corrects the RTT estimate.
const MAX_FLIGHTS: usize = 4 * MAX_WINDOW;
const MAX_PROBES: usize = 16;
/// The tail loss probes in one silence, and the least pause between them. It doubles with each.
const TAIL_PROBES: usize = 4;
const MIN_PROBE_PAUSE: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct LossDetector {
    /// By serial, which is also the order of sending.
    flights: BTreeMap<u64, Flight>,
    /// The latest messages in control cells: their serials, when they left, and whether they asked for
    /// an answer. The echo of one that did not comes whenever the other side next speaks.
    probes: VecDeque<(u64, Tick, bool)>,
    rtt: Option<RttEstimator>,
    /// The latest and the least round trip of a probe.
    probe_rtt: Option<(Duration, Duration)>,
    /// The highest serials known to have arrived, in a data cell and in a control cell.
    last_piece: u64,
    last_probe: u64,
    last_delivery: Tick,
    /// What left before this may have waited for a device that slept, so its time says nothing of
    /// the path. As in Karn's algorithm, it gives no sample.
    last_stall: Tick,
}

/// One transmission of a piece.
struct Flight {
    piece: u64,
    len: usize,
    sent: Tick,
    /// The most that it may add to the RTT estimate: what seemed the worst case when it left. Else
    /// cells that waited out a device's sleep would slow recovery for long after.
    rtt_limit: Duration,
    departure: Departure,
    is_lost: bool,
}

/// What the detector is told of the path.
#[derive(Clone, Copy)]
pub(super) struct Path {
    /// What its narrowest part takes for a piece.
    pub piece_time: Duration,
    pub is_ending: bool,
}

/// What an acknowledgement has shown.
pub(super) struct Delivery {
    pub pieces: usize,
    /// The round trips of whole chunks. A shorter piece may have gone in the smaller, quicker cell.
    pub samples: Vec<(Departure, Duration)>,
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct Losses {
    pub pieces: Vec<u64>,
    /// Only a probe had overtaken them.
    pub is_timeout: bool,
}

impl LossDetector {
    pub fn in_flight(&self) -> usize {
        self.live().count()
    }

    pub fn on_piece(&mut self, now: Now, serial: u64, piece: u64, len: usize, state: Departure) {
        let rtt_limit = self
            .rtt
            .map_or(2 * INITIAL_RTT, |rtt| (rtt.smoothed() + rtt.margin()).max(MIN_LOSS_DELAY));
        let flight =
            Flight { piece, len, sent: now.tick, rtt_limit, departure: state, is_lost: false };
        self.flights.insert(serial, flight);
        if len <= SMALL_PIECE {
            self.on_probe(now, serial, true);
        }
        if self.flights.len() > MAX_FLIGHTS {
            self.flights.extract_if(.., |_, flight| flight.is_lost).next();
        }
    }

    pub fn on_probe(&mut self, now: Now, serial: u64, asks: bool) {
        self.probes.drain(..self.probes.len().saturating_sub(MAX_PROBES - 1));
        self.probes.push_back((serial, now.tick, asks));
    }

    pub fn on_stall(&mut self, now: Now) {
        self.last_stall = now.tick;
    }

    /// The message with this serial has arrived.
    pub fn on_echo(&mut self, now: Now, serial: u64) {
        if let Some((_, sent, asks)) = self.probes.iter().find(|(probe, ..)| *probe == serial) {
            if *asks && serial > self.last_probe && *sent >= self.last_stall {
                let rtt = now.since(*sent);
                let least = self.probe_rtt.map_or(rtt, |(_, least)| least.min(rtt));
                self.probe_rtt = Some((rtt, least));
            }
            self.last_probe = self.last_probe.max(serial);
        } else if self.flights.contains_key(&serial) {
            self.last_piece = self.last_piece.max(serial);
        }
    }

    /// `arrivals` are serials. Those of an acknowledgement that was lost show only in `have`.
    pub fn on_ack(&mut self, now: Now, arrivals: &[u64], have: &Ranges) -> Delivery {
        let (before, mut samples, mut slowest) = (self.flights.len(), Vec::new(), None);
        for serial in arrivals {
            self.on_echo(now, *serial);
            let is_telling = |f: &Flight| f.len == CHUNK_LEN && f.sent >= self.last_stall;
            let flight = self.flights.remove(serial).filter(is_telling);
            let Some(Flight { sent, rtt_limit, departure, .. }) = flight else { continue };
            let rtt = now.since(sent).max(Duration::from_millis(1));
            samples.push((departure, rtt));
            slowest = slowest.max(Some((rtt, rtt_limit)));
        }
        // One sample for each acknowledgement, as in RFC 9002; but the slowest, as paths differ.
        if let Some((rtt, limit)) = slowest {
            match &mut self.rtt {
                Some(known) => known.update(rtt, limit),
                None => self.rtt = Some(RttEstimator::new(rtt.min(limit))),
            }
        }
        self.flights.retain(|_, flight| flight.is_lost || !have.contains(flight.piece));
        let pieces = before - self.flights.len();
        if pieces > 0 {
            self.last_delivery = now.tick;
        }
        Delivery { pieces, samples }
    }

    /// When to send a tail loss probe: once an acknowledgement is overdue, and nothing has
    /// overtaken the latest piece.
    pub fn next_probe(&self) -> Option<Tick> {
        let (serial, latest) =
            self.live().last().filter(|(serial, _)| **serial >= self.last_probe)?;
        let silent_since = latest.sent.max(self.last_delivery);
        let sent =
            self.probes.iter().filter(|(probe, at, _)| probe > serial && *at >= silent_since);
        let pause = self.probe_rtt.map_or(Duration::ZERO, |(rtt, _)| rtt).max(MIN_PROBE_PAUSE);
        let first = silent_since + (self.rtt?.smoothed() * 5 / 4).max(MIN_PROBE_PAUSE);
        match sent.enumerate().last() {
            None => Some(first),
            Some((index, (_, at, _))) => {
                (index + 1 < TAIL_PROBES).then(|| first.max(*at + pause * (1 << index)))
            }
        }
    }

    pub fn take_lost(&mut self, now: Now, path: Path) -> Losses {
        let is_due = |(serial, flight): &(&u64, &Flight)| {
            self.lost_at(**serial, flight, path).is_some_and(|at| at <= now.tick)
        };
        let due: Vec<u64> = self.live().filter(is_due).map(|(serial, _)| *serial).collect();
        let mut losses = Losses::default();
        for (serial, flight) in self.flights.iter_mut().filter(|(serial, _)| due.contains(serial)) {
            flight.is_lost = true;
            losses.pieces.push(flight.piece);
            losses.is_timeout |= *serial > self.last_piece && flight.len > SMALL_PIECE;
        }
        losses
    }

    /// When time alone will next make a piece lost.
    pub fn deadline(&self, path: Path) -> Option<Tick> {
        self.live().filter_map(|(serial, flight)| self.lost_at(*serial, flight, path)).min()
    }

    /// What a data cell's round trip may be, going by a probe's. `None` once it has been measured.
    pub fn guessed_rtt(&self) -> Option<Duration> {
        self.probe_rtt
            .filter(|_| self.rtt.is_none())
            .map(|(latest, _)| (SIZE_RATIO * latest).min(MAX_GUESS))
    }

    fn lost_at(&self, serial: u64, flight: &Flight, path: Path) -> Option<Tick> {
        let (probe_rtt, least) = self.probe_rtt.unzip();
        let bounded = |delay: Duration| delay.clamp(MIN_LOSS_DELAY, MAX_LOSS_DELAY);
        if serial >= self.last_piece.max(self.last_probe) {
            return None;
        }
        if flight.len <= SMALL_PIECE {
            return Some(flight.sent + bounded(2 * probe_rtt.unwrap_or_default()));
        }
        let Some(rtt) = self.rtt else {
            return Some(flight.sent + bounded(2 * self.guessed_rtt().unwrap_or(INITIAL_RTT)));
        };
        // A narrow line shows in the round trip too. A rate that is low without it comes of loss.
        let piece_time = path.piece_time.min(rtt.smoothed() / 2);
        let reordering = REORDERING * piece_time;
        let mut by_piece = flight.sent + bounded(rtt.expected() + rtt.margin() + reordering);
        let mut overdue = flight.sent + rtt.margin();
        // At the end, on a line that has fallen idle, a needless copy takes no other's place.
        if path.is_ending {
            let idle = self.last_delivery + IDLE_PIECES * piece_time;
            by_piece = by_piece.min(idle.max(flight.sent + bounded(rtt.expected())));
            overdue = flight.sent;
        }
        let queueing = probe_rtt.zip(least).map_or(Duration::ZERO, |(rtt, least)| rtt - least);
        let by_probe = overdue.max(self.last_delivery)
            + bounded(rtt.smoothed() * 5 / 4 + (SIZE_RATIO * queueing).min(MAX_GUESS));
        earliest([
            (serial < self.last_piece).then_some(by_piece),
            (serial < self.last_probe).then_some(by_probe),
        ])
    }

    fn live(&self) -> impl Iterator<Item = (&u64, &Flight)> {
        self.flights.iter().filter(|(_, flight)| !flight.is_lost)
    }
}
