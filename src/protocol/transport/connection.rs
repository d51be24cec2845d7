//! One connection, and whether the peer on it is slow, stalled or gone.

use std::time::Duration;

use super::RequestId;
use super::flow::{Flow, Load};
use crate::protocol::time::{Now, Tick};

/// A peer counts as stalled after three times its longest recent silence, or the time that a request
/// has lately taken to cross, within these bounds. For so long, it may wait in the line's buffer.
const MIN_PATIENCE: Duration = Duration::from_millis(400);
const MAX_PATIENCE: Duration = Duration::from_secs(10);
/// A silent connection may lead to an address that one of its ends has left, so the peer is dialled
/// again, but not before the connection is this old.
const MIN_AGE: Duration = Duration::from_secs(5);
const FIRST_SILENCE: Duration = Duration::from_millis(200);

pub(super) struct Connection {
    /// The oldest is first.
    waiting: Vec<Request>,
    longest_silence: Duration,
    /// A decaying maximum of how long a request, in either direction, was seen to be crossing.
    longest_crossing: Duration,
    last_life: Tick,
    pub flow: Flow,
    opened: Tick,
}

struct Request {
    id: RequestId,
    load: Load,
    /// When it was sent, or the peer has since shown progress on anything.
    heard: Tick,
}

impl Connection {
    /// Requests stuck on an `older` connection say nothing about this one.
    pub fn new(now: Now, older: Option<&Self>) -> Self {
        Self {
            waiting: Vec::new(),
            longest_silence: older.map_or(FIRST_SILENCE, |older| older.longest_silence),
            longest_crossing: older.map_or(Duration::ZERO, |older| older.longest_crossing),
            last_life: now.tick,
            flow: Flow::default(),
            opened: now.tick,
        }
    }

    /// The answers that came while this device slept say nothing of how slow the peer is.
    pub fn on_waking(&mut self, now: Now) {
        self.longest_silence = FIRST_SILENCE;
        self.waiting.iter_mut().for_each(|request| request.heard = now.tick);
    }

    pub fn open_requests(&self) -> usize {
        self.waiting.len()
    }

    pub fn has_room(&self, len: usize) -> bool {
        self.flow.has_room(self.waiting.iter().map(|request| request.load), len)
    }

    pub fn is_ready(&self, now: Now) -> bool {
        now.tick < self.slow_at()
    }

    pub fn silent_since(&self) -> Option<Tick> {
        self.waiting.first().map(|request| request.heard)
    }

    /// When the peer will count as slow, if it stays silent.
    pub fn slow_at(&self) -> Tick {
        self.silent_since().map_or(Tick::MAX, |since| since + self.patience())
    }

    pub fn dead_at(&self) -> Tick {
        self.slow_at().saturating_add(self.patience()).max(self.opened + MIN_AGE)
    }

    pub fn stalls_at(&self, id: RequestId, sent: Tick) -> Tick {
        self.request(id).map_or(sent, |request| request.heard) + self.patience()
    }

    pub fn on_request(&mut self, now: Now, id: RequestId, len: usize) {
        self.waiting.push(Request { id, load: self.flow.load(now, len), heard: now.tick });
    }

    /// The peer is still reading this request. Returns for how long it has been crossing.
    pub fn on_progress(&mut self, now: Now, id: RequestId) -> Option<Duration> {
        let (heard, age) = self.request(id).map(|r| (r.heard, now.since(r.load.sent)))?;
        Some(self.on_crossing(now, heard, age))
    }

    /// The same for a request of the peer's, behind which its answers to ours have to wait.
    pub fn on_arriving(&mut self, now: Now, age: Duration) -> Duration {
        self.on_crossing(now, self.silent_since().unwrap_or(now.tick), age)
    }

    pub fn on_response(&mut self, now: Now, id: RequestId, is_answered: bool) {
        let Some(request) = self.waiting.extract_if(.., |open| open.id == id).next() else {
            return;
        };
        if is_answered {
            self.longest_silence = self.longest_silence * 9 / 10;
            self.on_life(now, request.heard);
            self.flow.on_answer(now, request.load);
            self.longest_crossing = self.longest_crossing * 3 / 4;
        }
    }

    /// A time in which either end was frozen is no part of a crossing.
    fn on_crossing(&mut self, now: Now, silent_since: Tick, age: Duration) -> Duration {
        let age = age.min(self.longest_crossing + now.since(self.last_life).min(self.patience()));
        self.on_life(now, silent_since);
        self.longest_crossing = self.longest_crossing.max(age);
        age
    }

    fn on_life(&mut self, now: Now, silent_since: Tick) {
        // Capped, so that one long freeze does not teach us to wait that long for the next.
        let silence = now.since(silent_since).min(self.patience());
        self.longest_silence = silence.max(self.longest_silence);
        self.waiting.iter_mut().for_each(|request| request.heard = now.tick);
        self.last_life = now.tick;
    }

    fn request(&self, id: RequestId) -> Option<&Request> {
        self.waiting.iter().find(|request| request.id == id)
    }

    fn patience(&self) -> Duration {
        (3 * self.longest_silence).max(self.longest_crossing).clamp(MIN_PATIENCE, MAX_PATIENCE)
    }
}
