//! Liveness: whether the other side hears us.
//!
//! Routes run one way, so hearing from the other side proves nothing about our own cells. Every
//! message echoes the serial of the last one received, and only a new echo shows that both
//! directions work. Silence brings *questions*, keep-alives with `ask` set, and then a *repair*,
//! which builds the route anew. Both have exponential back-off.

use std::time::Duration;

use rand::RngExt;

use crate::protocol::crypto::Rng;
use crate::protocol::proto::{Message, message::Body};
use crate::protocol::time::{Backoff, Now, Tick};

/// The first question comes after twice the longest recent silence, within these bounds.
const SHORTEST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(8);
const LONGEST_ASKING_PAUSE: Duration = Duration::from_secs(30);
/// While the other side's squad answers for it, questions only check that nothing was lost.
const LONGEST_PARKED_PAUSE: Duration = Duration::from_secs(5 * 60);
/// A repair may bring DHT requests about, so repairs grow far rarer than questions.
const LONGEST_REPAIR_PAUSE: Duration = Duration::from_secs(60 * 60);
const REMINDER_PAUSE: Duration = Duration::from_secs(6 * 60 * 60);

pub(crate) struct Liveness {
    began: Tick,
    next_serial: u64,
    last_received: u64,
    /// The latest of our serials that came back.
    echoed: u64,
    echoed_at: Option<Tick>,
    longest_silence: Duration,
    ask: Backoff,
    unanswered: u32,
    repair: Backoff,
    /// Set while a sibling answers for the other side: the pause before the next question.
    parked: Option<Duration>,
}

impl Liveness {
    pub fn new(now: Now, rng: &mut Rng) -> Self {
        let start = rng.random_range(1..1 << 62);
        Self {
            began: now.tick,
            next_serial: start + 1,
            last_received: 0,
            echoed: start,
            echoed_at: None,
            longest_silence: Duration::ZERO,
            ask: Backoff::new(now.tick, SHORTEST_WAIT, LONGEST_ASKING_PAUSE),
            unanswered: 0,
            parked: None,
            repair: Backoff::new(
                now.tick + 4 * SHORTEST_WAIT,
                4 * SHORTEST_WAIT,
                LONGEST_REPAIR_PAUSE,
            ),
        }
    }

    /// Call when the other side first speaks: there was no silence before that.
    pub fn begin(&mut self, now: Now) {
        self.began = now.tick;
        self.ask_now(now);
    }

    pub fn next_serial(&self) -> u64 {
        self.next_serial
    }

    pub fn echoed(&self) -> u64 {
        self.echoed
    }

    pub fn has_been_heard(&self) -> bool {
        self.echoed_at.is_some()
    }

    pub fn silence(&self, now: Now) -> Duration {
        now.since(self.echoed_at.unwrap_or(self.began))
    }

    /// Whether the latest answer came from a sibling of the other side.
    pub fn is_parked(&self) -> bool {
        self.parked.is_some()
    }

    /// How many questions in a row have had no answer.
    pub fn unanswered(&self) -> u32 {
        self.unanswered
    }

    pub fn stamp(&mut self, ask: bool, body: Option<Body>) -> Message {
        self.next_serial += 1;
        Message {
            serial: self.next_serial - 1,
            echo: self.last_received,
            ask,
            body,
            proposal: None,
        }
    }

    /// True if the message shows that its author hears us now.
    pub fn on_message(&mut self, now: Now, message: &Message) -> bool {
        self.last_received = message.serial;
        // The other side is back, so it is worth asking soon.
        if message.ask && self.is_parked() {
            self.ask.hasten(now, self.wait());
        }
        let is_fresh = self.on_echo(now, message.echo);
        if is_fresh {
            self.parked = None;
        }
        is_fresh
    }

    pub fn on_held(&mut self, now: Now, echo: u64, is_progress: bool) {
        if self.on_echo(now, echo) {
            let longer = self.parked.filter(|_| !is_progress).map(|pause| 2 * pause);
            let pause = longer.unwrap_or(self.wait()).min(LONGEST_PARKED_PAUSE);
            self.parked = Some(pause);
            self.ask = Backoff::new(now.tick + pause, self.wait(), LONGEST_ASKING_PAUSE);
            self.repair.restart(now, pause + 4 * self.wait());
        }
    }

    fn on_echo(&mut self, now: Now, echo: u64) -> bool {
        if !(self.echoed + 1..self.next_serial).contains(&echo) {
            return false;
        }
        self.echoed = echo;
        if let Some(previous) = self.echoed_at.replace(now.tick) {
            let silence = now.since(previous).min(self.wait());
            self.longest_silence = silence.max(self.longest_silence.mul_f64(0.8));
        }
        self.unanswered = 0;
        self.ask.restart(now, self.wait());
        self.repair.restart(now, 4 * self.wait());
        true
    }

    pub fn should_ask(&mut self, now: Now) -> bool {
        let is_due = self.ask.fire(now);
        self.unanswered = self.unanswered.saturating_add(is_due.into());
        is_due
    }

    /// Whether it is time to start asking again, long after the questions were given up.
    pub fn is_due_again(&self, now: Now) -> bool {
        now.since(self.ask.due()) >= REMINDER_PAUSE
    }

    /// Asks at once, and soon again.
    pub fn ask_now(&mut self, now: Now) {
        self.ask = Backoff::new(now.tick, SHORTEST_WAIT, LONGEST_ASKING_PAUSE);
        self.unanswered = 0;
    }

    /// Whether it is time for a new route. It is then tried at once.
    pub fn should_repair(&mut self, now: Now) -> bool {
        let is_due = self.unanswered >= 2 && self.repair.fire(now);
        if is_due {
            self.ask.bring_forward(now);
        }
        is_due
    }

    pub fn deadline(&self) -> Tick {
        match self.unanswered {
            0 | 1 => self.ask.due(),
            _ => self.ask.due().min(self.repair.due()),
        }
    }

    fn wait(&self) -> Duration {
        (2 * self.longest_silence).clamp(SHORTEST_WAIT, LONGEST_WAIT)
    }
}
