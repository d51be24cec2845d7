//! Asking whether any member of a layer is left, by *echoes*: empty cells that go through it and
//! come back. That shows whether a stall is the layer's fault.

use std::time::Duration;

use super::courier::Courier;
use crate::protocol::time::{Now, Tick};

/// All members are gone if none has passed on any of this many echoes.
const ECHOES: usize = 6;
const ECHO_PAUSE: Duration = Duration::from_secs(3);
const PROBE_PAUSE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Probe {
    /// While one is under way: the echoes sent, and when the next step is due.
    running: Option<(usize, Tick)>,
    next: Tick,
}

pub(super) enum ProbeStep {
    /// An echo is to be sent. So many have been before it, and have not come back.
    Echo(usize),
    /// None has.
    Silence,
}

impl Probe {
    /// Begins one, unless there has just been one.
    pub fn start(&mut self, now: Now) {
        if self.running.is_none() && now.tick >= self.next {
            self.running = Some((0, now.tick));
        }
    }

    pub fn on_answer(&mut self, now: Now) {
        self.running = None;
        self.next = now.tick + PROBE_PAUSE;
    }

    /// With no guard up, or a queue that holds the echoes back, their loss says nothing.
    pub fn poll(&mut self, courier: &Courier) -> Option<ProbeStep> {
        let (now, has_guard) = (courier.view.now, !courier.guards.is_empty());
        let (echoes, due) = self.running.take().filter(|_| has_guard)?;
        if now.tick < due {
            self.running = Some((echoes, due));
            return None;
        }
        if echoes < ECHOES {
            self.running = Some((echoes + 1, now.tick + ECHO_PAUSE + 2 * courier.lag));
            return Some(ProbeStep::Echo(echoes));
        }
        self.next = now.tick + PROBE_PAUSE;
        (courier.is_idle() && now.since(due) < ECHO_PAUSE).then_some(ProbeStep::Silence)
    }

    pub fn deadline(&self) -> Option<Tick> {
        self.running.map(|(_, due)| due)
    }
}
