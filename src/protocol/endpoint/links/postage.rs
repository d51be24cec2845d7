//! What an owner pays for room in the DHT.
//!
//! A link starts with almost no work, and the work is raised only when its record does not stay.
//! Proxies may lie about that, so the owner waits at least as long as the next stamp would take.

use std::time::Duration;

use rand::RngExt;

use crate::protocol::crypto::Rng;
use crate::protocol::dht::DhtRecord;
use crate::protocol::proto::Stamp;
use crate::protocol::stamp::{Challenge, MAX_WORK, Search};
use crate::protocol::time::{Now, Tick};

/// The first takes some 20 ms, and the others 0.3, 3, 20 and 80 s.
const WORK: [u32; 5] = [4, 8, 11, 14, MAX_WORK];
/// A record is looked up again after about this long, and then four times as long, up to the next.
const FIRST_CHECK: Duration = Duration::from_secs(60);
const LONGEST_CHECK: Duration = Duration::from_secs(4 * 60 * 60);

/// The stamp of one link, and the checks that its record has stayed.
#[derive(Default)]
pub(crate) struct Postage {
    stamp: Option<(Challenge, Stamp)>,
    raise: Raise,
    /// When the next check is due, and the pause before it.
    check: Option<(Tick, Duration)>,
    /// For a positive control in the lab.
    pub is_withheld: bool,
}

#[derive(Default)]
enum Raise {
    #[default]
    Needless,
    Needed,
    Searching(Search),
}

impl Postage {
    /// Goes on with the stamp of a stored record.
    pub fn of(record: Option<&DhtRecord>) -> Self {
        let stamp = record.and_then(|record| Some((record.challenge(), record.stamp?)));
        Self { stamp, ..Self::default() }
    }

    /// How long a put of this record waits, after its first denials, before it counts as turned down.
    pub fn patience_for(record: &DhtRecord) -> Duration {
        Search::expected_time(next_work(record.stamp).unwrap_or(MAX_WORK))
    }

    pub fn stamp_for(&mut self, challenge: Challenge, rng: &mut Rng) -> Option<Stamp> {
        if self.is_withheld {
            return None;
        }
        if self.stamp.is_none_or(|(paid_for, _)| paid_for != challenge) {
            self.stamp = Some((challenge, challenge.solve(WORK[0], rng)));
            self.raise = Raise::Needless;
            self.check = None;
        }
        self.stamp.map(|(_, stamp)| stamp)
    }

    pub fn on_turned_down(&mut self) {
        if matches!(self.raise, Raise::Needless) && !self.is_withheld {
            self.raise = Raise::Needed;
        }
    }

    /// True if the record should be signed anew, since there is a better stamp.
    pub fn advance(&mut self, now: Now, rng: &mut Rng) -> bool {
        if matches!(self.raise, Raise::Needed) {
            self.raise = Raise::Needless;
            // The record is from before stamps, and signing it anew gives it the first.
            let Some((challenge, stamp)) = self.stamp else { return true };
            if let Some(work) = next_work(Some(stamp)) {
                self.raise = Raise::Searching(Search::new(challenge, work, rng));
            }
        }
        let Raise::Searching(search) = &mut self.raise else { return false };
        let Some(stamp) = search.advance(now) else { return false };
        self.stamp = Some((search.challenge(), stamp));
        self.raise = Raise::Needless;
        self.check = None;
        true
    }

    /// Whether a check is due; if so, the next is set. The pauses are random, so that the checks of
    /// two links do not come together.
    pub fn is_check_due(&mut self, now: Now, rng: &mut Rng) -> bool {
        let (is_due, pause) = match self.check {
            Some((due, _)) if now.tick < due => return false,
            Some((_, pause)) => (true, LONGEST_CHECK.min(4 * pause)),
            None => (false, FIRST_CHECK),
        };
        self.check = Some((now.tick + pause.mul_f64(rng.random_range(0.5..1.5)), pause));
        is_due
    }

    pub fn check_deadline(&self) -> Option<Tick> {
        self.check.map(|(due, _)| due)
    }

    pub fn search_deadline(&self) -> Option<Tick> {
        match &self.raise {
            Raise::Searching(search) => Some(search.deadline()),
            Raise::Needless | Raise::Needed => None,
        }
    }
}

fn next_work(stamp: Option<Stamp>) -> Option<u32> {
    WORK.into_iter().find(|work| stamp.is_none_or(|stamp| *work > stamp.work))
}
