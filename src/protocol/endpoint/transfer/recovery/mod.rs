//! Loss recovery and congestion control for the sender, in the parts that RFC 9002 has: an RTT
//! estimator, loss detection, a congestion controller and a pacer. They count in pieces.

mod congestion;
mod loss;
mod pacer;
mod rtt;
#[cfg(test)]
mod tests;

use std::time::Duration;

use congestion::Controller;
pub(super) use congestion::{MAX_WINDOW, MIN_WINDOW};
use loss::{Delivery, LossDetector, Path};
pub(super) use loss::{SIZE_RATIO, SMALL_PIECE};
pub(super) use pacer::Pacer;

use super::Ranges;
use crate::protocol::proto::Piece;
use crate::protocol::time::{Now, Tick};

/// Before anything has come back: the manifest has to cross a slow line beside the first chunks.
const INITIAL_SILENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Recovery {
    detector: LossDetector,
    controller: Controller,
    pacer: Pacer,
    /// Whether every piece has been sent that is not known to be lost.
    pub is_ending: bool,
}

impl Recovery {
    /// How many more pieces the window allows.
    pub fn room(&self) -> usize {
        self.controller.window().saturating_sub(self.detector.in_flight())
    }

    pub fn in_flight(&self) -> usize {
        self.detector.in_flight()
    }

    pub fn next_departure(&self) -> Tick {
        self.pacer.next()
    }

    /// How long the receiver may keep an acknowledgement back, each being a cell of its own. As in
    /// QUIC's acknowledgement frequency extension, it is a part of the round trip.
    pub fn ack_delay(&self) -> Duration {
        self.controller.min_rtt() / 4
    }

    /// For how long it is normal to hear nothing of the pieces in flight.
    pub fn usual_silence(&self) -> Duration {
        match self.detector.in_flight() {
            0 => Duration::ZERO,
            _ if self.controller.min_rtt().is_zero() => {
                self.detector.guessed_rtt().unwrap_or(INITIAL_SILENCE)
            }
            _ => self.controller.min_rtt(),
        }
    }

    pub fn on_piece(&mut self, now: Now, serial: u64, piece: &Piece) {
        let departure = self.controller.on_sent(now, self.detector.in_flight());
        self.detector.on_piece(now, serial, piece.number, piece.data.len(), departure);
        let interval = self.controller.pacing_interval();
        self.pacer.on_sent(now, interval, MIN_WINDOW as u32 * interval);
    }

    /// When to ask for an acknowledgement, which will show what is lost.
    pub fn next_probe(&self) -> Option<Tick> {
        self.detector.next_probe()
    }

    /// Call for a message that carries no piece.
    pub fn on_probe(&mut self, now: Now, serial: u64, asks: bool) {
        self.detector.on_probe(now, serial, asks);
    }

    /// Call when either end is known to have been off, or cut off.
    pub fn on_stall(&mut self, now: Now) {
        self.detector.on_stall(now);
    }

    pub fn on_echo(&mut self, now: Now, serial: u64) {
        self.detector.on_echo(now, serial);
    }

    pub fn on_ack(&mut self, now: Now, arrivals: &[u64], have: &Ranges) {
        let Delivery { pieces, samples } = self.detector.on_ack(now, arrivals, have);
        self.controller.on_delivered(now, pieces);
        for (departure, rtt) in samples {
            self.controller.on_sample(now, departure, rtt);
        }
    }

    /// The pieces that have just become lost.
    pub fn take_lost(&mut self, now: Now) -> Vec<u64> {
        let losses = self.detector.take_lost(now, self.path());
        if losses.is_timeout {
            self.controller.on_timeout();
        }
        losses.pieces
    }

    pub fn deadline(&self) -> Option<Tick> {
        self.detector.deadline(self.path())
    }

    fn path(&self) -> Path {
        Path { piece_time: self.controller.piece_time(), is_ending: self.is_ending }
    }
}
