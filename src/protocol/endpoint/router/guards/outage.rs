//! When the next guard is taken: once none has been up for a few seconds, though the line is.
//!
//! A line that is down must not use guards up. Only the relay's peers can show that it is up, and
//! the relay is not asked to find out: that would let the endpoint's troubles show in its traffic.

use std::time::Duration;

use libp2p::PeerId;

use crate::protocol::time::{Now, Tick};

/// What was heard this soon after the outage began may have been on its way already.
const IN_FLIGHT: Duration = Duration::from_millis(300);
/// The time that guards get once the line is known to be up, and that a new one gets to answer...
const PATIENCE: Duration = Duration::from_secs(2);
/// ...and the most that they get if that was slow to be known, so that the line may have been down.
const LONGEST_PATIENCE: Duration = Duration::from_secs(6);
/// On a slow line they get the round trips of a handshake besides, up to this.
const HANDSHAKE_ROUND_TRIPS: u32 = 4;
const LONGEST_HANDSHAKE: Duration = Duration::from_secs(10);
/// Longer than the pause between pings.
const LINE_SILENCE: Duration = Duration::from_secs(20);
/// A timer that is later than this was not running, and nor was anything that it waited for.
const LATE: Duration = Duration::from_secs(1);
/// Under a proxy the relay's traffic takes another circuit, and shows nothing of the endpoint's. So
/// the guards are tried on this many new circuits before the first guard is taken, and on one more
/// before each other.
const CIRCUITS: u32 = 3;
const CIRCUIT_PATIENCE: Duration = Duration::from_secs(15);
const REFUSAL_PAUSE: Duration = Duration::from_secs(10);

pub(super) struct Outage {
    pub began: Tick,
    /// Only what is heard after this shows that the line is up.
    doubted: Tick,
    next_take: Option<Tick>,
    /// The guard that was taken last.
    pub newest: Option<PeerId>,
    guards: usize,
    handshake: Duration,
    untried_circuits: u32,
    /// The guards that were taken while another was still connected, and none has answered since.
    pub forced: Vec<PeerId>,
}

#[derive(Debug, PartialEq)]
pub(super) enum Step {
    Wait,
    /// The line has shown life: dial every guard now.
    Redial,
    Take,
}

impl Outage {
    /// `round_trip`: that of this device's line.
    pub fn new(now: Now, round_trip: Duration) -> Self {
        let (began, handshake) =
            (now.tick, (HANDSHAKE_ROUND_TRIPS * round_trip).min(LONGEST_HANDSHAKE));
        Self {
            began,
            doubted: began,
            next_take: None,
            newest: None,
            guards: 0,
            handshake,
            untried_circuits: CIRCUITS,
            forced: Vec::new(),
        }
    }

    /// `heard`: when the line last showed life. `has_failed`: the newest guard could not be dialled.
    pub fn step(&mut self, now: Now, heard: Option<Tick>, has_failed: bool) -> Step {
        let Some(due) = self.next_take else {
            if heard <= Some(self.doubted + IN_FLIGHT) {
                return Step::Wait;
            }
            let patience = now.since(self.doubted).clamp(PATIENCE, LONGEST_PATIENCE);
            self.next_take = Some(now.tick + patience + self.handshake);
            return Step::Redial;
        };
        if now.since(due) > LATE || heard.is_none_or(|heard| now.since(heard) > LINE_SILENCE) {
            (self.doubted, self.next_take) = (now.tick, None);
            return Step::Wait;
        }
        if now.tick >= due || has_failed { Step::Take } else { Step::Wait }
    }

    /// Call with the number of guards. One that a sibling has taken gets its time too.
    pub fn note_guards(&mut self, now: Now, count: usize) {
        if std::mem::replace(&mut self.guards, count) < count {
            self.next_take =
                self.next_take.map(|due| due.max(now.tick + PATIENCE + self.handshake));
            self.newest = None;
        }
    }

    /// Call in the place of a take, under a proxy. True if a new circuit is to be tried first.
    pub fn tries_circuit(&mut self, now: Now) -> bool {
        let Some(left) = self.untried_circuits.checked_sub(1) else { return false };
        self.untried_circuits = left;
        self.next_take = Some(now.tick + CIRCUIT_PATIENCE);
        self.newest = None;
        true
    }

    /// Call after [`Step::Take`], with the guard that was taken, if one could be.
    pub fn on_take(&mut self, now: Now, guard: Option<PeerId>) {
        self.next_take = Some(
            now.tick + if guard.is_some() { PATIENCE + self.handshake } else { REFUSAL_PAUSE },
        );
        self.newest = guard;
        self.untried_circuits = 1;
    }

    pub fn deadline(&self) -> Option<Tick> {
        self.next_take
    }
}
