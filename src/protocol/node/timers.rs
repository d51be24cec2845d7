//! The one table of deadlines. Each role sets its own entries, and the driver sleeps until the first.

use std::time::Duration;

use crate::protocol::endpoint::EndpointTimer;
use crate::protocol::relay::RelayTimer;
use crate::protocol::time::{Now, Tick, earliest};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Timer {
    /// The step of the availability predictions, and of all slow upkeep.
    Round,
    Checkpoint,
    Relay(RelayTimer),
    Endpoint(EndpointTimer),
}

#[derive(Default)]
pub(super) struct Timers([Option<Tick>; 2 + RelayTimer::COUNT + EndpointTimer::COUNT]);

impl Timers {
    pub fn set(&mut self, timer: Timer, due: Option<Tick>) {
        self.0[timer.index()] = due;
    }

    /// Whether a periodic timer is due; if so, it is set again.
    pub fn fire(&mut self, timer: Timer, now: Now, period: Duration) -> bool {
        let is_due = self.0[timer.index()].is_some_and(|due| due <= now.tick);
        if is_due {
            self.set(timer, Some(now.tick + period));
        }
        is_due
    }

    /// Whether any timer is due that is not the endpoint's.
    pub fn is_relays_turn(&self, now: Now) -> bool {
        self.0[..2 + RelayTimer::COUNT].iter().flatten().any(|due| *due <= now.tick)
    }

    pub fn next(&self) -> Tick {
        earliest(self.0).unwrap_or(Tick::MAX)
    }
}

impl Timer {
    fn index(self) -> usize {
        match self {
            Self::Round => 0,
            Self::Checkpoint => 1,
            Self::Relay(timer) => 2 + timer as usize,
            Self::Endpoint(timer) => 2 + RelayTimer::COUNT + timer as usize,
        }
    }
}
