//! Liveness: whether the other side hears us.
//!
//! Routes run one way, so hearing from the other side proves nothing about our own cells. Every
//! message echoes the serial of the last one received, and only a new echo shows that both
//! directions work. Silence brings *questions*, keep-alives with `ask` set, and then a *repair*,
//! which builds the route anew. Both have exponential back-off, and are put off on a slow line,
//! where a question would take the place of what it asks about.

use std::collections::VecDeque;
use std::time::Duration;

use rand::RngExt;

use crate::protocol::crypto::Rng;
use crate::protocol::proto::{Message, message::Body};
use crate::protocol::time::{Backoff, Now, Tick};

/// The first question comes after twice the longest recent silence, within these bounds.
const SHORTEST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(8);
const STALL: Duration = Duration::from_secs(10);
const LONGEST_USUAL_SILENCE: Duration = Duration::from_secs(60);
const LONGEST_ASKING_PAUSE: Duration = Duration::from_secs(30);
/// While the other side's squad answers for it, questions only check that nothing was lost.
const LONGEST_PARKED_PAUSE: Duration = Duration::from_secs(5 * 60);
/// A repair may bring DHT requests about, so repairs grow far rarer than questions.
const LONGEST_REPAIR_PAUSE: Duration = Duration::from_secs(60 * 60);
const TIMED_QUESTIONS: usize = 8;
const REMINDER_PAUSE: Duration = Duration::from_secs(6 * 60 * 60);

pub(crate) struct Liveness {
    /// When the first question left. Waiting for a route is no silence of the other side's.
    began: Option<Tick>,
    /// The serials of the latest questions, and when they left.
    questions: VecDeque<(u64, Tick)>,
    round_trip: Option<Duration>,
    next_serial: u64,
    last_received: u64,
    /// The latest of our serials that came back.
    echoed: u64,
    echoed_at: Option<Tick>,
    /// When a new piece last came, or was acknowledged.
    progressed_at: Option<Tick>,
    longest_silence: Duration,
    /// What the slowness of the path explains.
    usual_silence: Duration,
    ask: Backoff,
    /// The next question is not to be put off.
    is_urgent: bool,
    unanswered: u32,
    repair: Backoff,
    /// Set while a sibling answers for the other side: the pause before the next question.
    parked: Option<Duration>,
}

impl Liveness {
    pub fn new(now: Now, rng: &mut Rng) -> Self {
        let start = rng.random_range(1..1 << 62);
        Self {
            began: None,
            questions: VecDeque::new(),
            round_trip: None,
            next_serial: start + 1,
            last_received: 0,
            echoed: start,
            echoed_at: None,
            progressed_at: None,
            longest_silence: Duration::ZERO,
            usual_silence: Duration::ZERO,
            is_urgent: true,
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
        now.since(self.echoed_at.max(self.progressed_at).or(self.began).unwrap_or(now.tick))
    }

    pub fn usual_silence(&self) -> Duration {
        self.usual_silence
    }

    /// The silence that the slowness of the path does not explain.
    pub fn unusual_silence(&self, now: Now) -> Duration {
        self.silence(now).saturating_sub(self.usual_silence)
    }

    /// Whether questions have gone unanswered for longer than the slowest line takes for one.
    pub fn is_stalled(&self, now: Now) -> bool {
        self.unanswered >= 2 && self.unusual_silence(now) > STALL
    }

    /// That of the latest question that was answered.
    pub fn round_trip(&self) -> Option<Duration> {
        self.round_trip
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
        let (serial, echo) = (self.next_serial - 1, self.last_received);
        Message { serial, echo, ask, body, ..Message::default() }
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

    /// A new piece has come, or been acknowledged. The echo may be old, after a long queue; but if
    /// either side did not hear the other, progress would soon stop.
    pub fn on_progress(&mut self, now: Now) {
        self.longest_silence = self.silence(now).min(LONGEST_WAIT).max(self.longest_silence);
        self.progressed_at = Some(now.tick);
        self.restart(now);
    }

    pub fn allow_silence(&mut self, usual: Duration) {
        self.usual_silence = usual.min(LONGEST_USUAL_SILENCE);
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
        let question = self.questions.iter().find(|(serial, _)| *serial == echo);
        self.round_trip = question.map(|(_, sent)| now.since(*sent)).or(self.round_trip);
        if let Some(previous) = self.echoed_at.replace(now.tick) {
            let silence = now.since(previous).min(self.wait());
            self.longest_silence = silence.max(self.longest_silence.mul_f64(0.8));
        }
        self.restart(now);
        true
    }

    fn restart(&mut self, now: Now) {
        (self.unanswered, self.is_urgent) = (0, false);
        self.ask.restart(now, self.wait());
        self.repair.restart(now, 4 * self.wait());
    }

    pub fn should_ask(&mut self, now: Now) -> bool {
        if now.tick < self.next_question() || !self.ask.fire(now) {
            return false;
        }
        if self.began.is_none() {
            self.began = Some(now.tick);
            self.repair.restart(now, 4 * SHORTEST_WAIT);
        }
        self.questions.truncate(TIMED_QUESTIONS - 1);
        self.questions.push_front((self.next_serial, now.tick));
        (self.unanswered, self.is_urgent) = (self.unanswered.saturating_add(1), false);
        true
    }

    /// Whether it is time to start asking again, long after the questions were given up.
    pub fn is_due_again(&self, now: Now) -> bool {
        now.since(self.ask.due()) >= REMINDER_PAUSE
    }

    /// Asks at once, and soon again.
    pub fn ask_now(&mut self, now: Now) {
        self.ask = Backoff::new(now.tick, SHORTEST_WAIT, LONGEST_ASKING_PAUSE);
        (self.unanswered, self.is_urgent) = (0, true);
    }

    /// Whether it is time for a new route. It is then tried at once.
    pub fn should_repair(&mut self, now: Now) -> bool {
        let is_due = self.next_repair().is_some_and(|due| due <= now.tick) && self.repair.fire(now);
        if is_due {
            self.is_urgent = true;
            self.ask.bring_forward(now);
        }
        is_due
    }

    pub fn deadline(&self) -> Tick {
        self.next_question().min(self.next_repair().unwrap_or(Tick::MAX))
    }

    fn next_question(&self) -> Tick {
        self.ask.due() + if self.is_urgent { Duration::ZERO } else { self.usual_silence }
    }

    fn next_repair(&self) -> Option<Tick> {
        (self.unanswered >= 2).then(|| self.repair.due() + 2 * self.usual_silence)
    }

    fn wait(&self) -> Duration {
        (2 * self.longest_silence).clamp(SHORTEST_WAIT, LONGEST_WAIT)
    }
}
