//! Fetching later lists from the sources, each time under a new identity.
//!
//! They do not come through the guards. A source has seen this device's address, and if it saw a
//! guard too it could join the two: by a date that it gave to one caller alone, or by the hour.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use libp2p::PeerId;
use rand::RngExt;

use super::canvass::{Canvass, open_anew};
use super::seat::Seat;
use crate::protocol::census::{Entry, List};
use crate::protocol::crypto::Rng;
use crate::protocol::endpoint::view::View;
use crate::protocol::time::{DAY, HOUR, Now, Tick};
use crate::protocol::transport::{Connections, RequestId};

/// A list is fetched again once it is this old.
const LIST_LIFE: u64 = DAY;
/// The usual pass asks this many sources, since each list may be as long as a data cell.
const FEW_SOURCES: usize = 3;
const PAUSE_SECONDS: Range<u64> = HOUR / 2..3 * HOUR / 2;
/// Passes that ask all sources, because a young swarm has grown, are at first this far apart. The
/// pause then doubles, since not every relay that is heard of enters the census.
const FIRST_CATCH_UP_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_CATCH_UP_PAUSE: Duration = Duration::from_secs(6 * HOUR);

#[derive(Default)]
pub(super) struct Refresh {
    pass: Option<Pass>,
    next_pass: Tick,
    asked_all_at: Option<Tick>,
    catch_up_pause: Duration,
    wants_catch_up: bool,
}

struct Pass {
    canvass: Canvass,
    asked: Vec<PeerId>,
    asks_all: bool,
}

/// What a pass has brought.
pub(super) struct Fetched {
    pub asked: Vec<PeerId>,
    pub lists: Vec<List>,
}

impl Refresh {
    /// Has all sources asked soon.
    pub fn catch_up(&mut self) {
        self.wants_catch_up = true;
    }

    /// True if a pass was under way.
    pub fn stop(&mut self) -> bool {
        self.pass.take().is_some()
    }

    pub fn is_under_way(&self) -> bool {
        self.pass.is_some()
    }

    pub fn has_lately_asked_all(&self, now: Now) -> bool {
        self.asked_all_at.is_some_and(|at| now.since(at).as_secs() < LIST_LIFE)
    }

    pub fn on_response(&mut self, now: Now, id: RequestId, frame: Option<Bytes>) {
        if let Some(pass) = &mut self.pass {
            pass.canvass.on_response(now, id, frame);
        }
    }

    /// The sources that a pass is to ask now, and whether that is all of them.
    pub fn due_sources(
        &mut self,
        now: Now,
        seats: &BTreeMap<PeerId, Seat>,
        is_behind: bool,
        rng: &mut Rng,
    ) -> (Vec<PeerId>, bool) {
        self.next_pass = now.tick + Duration::from_secs(rng.random_range(PAUSE_SECONDS));
        let is_catching_up = self.wants_catch_up && now.tick >= self.next_catch_up();
        if is_catching_up {
            self.wants_catch_up = false;
            self.catch_up_pause =
                (2 * self.catch_up_pause).clamp(FIRST_CATCH_UP_PAUSE, LONGEST_CATCH_UP_PAUSE);
        }
        let asks_all = is_behind || is_catching_up;
        let mut due: Vec<_> =
            seats.iter().filter(|(_, seat)| asks_all || seat.age(now) >= LIST_LIFE).collect();
        due.sort_by_key(|(_, seat)| seat.missed);
        due.truncate(if asks_all { usize::MAX } else { FEW_SOURCES });
        (due.into_iter().map(|(source, _)| *source).collect(), asks_all)
    }

    /// `entries` say where those of the sources are that can still be dialled.
    pub fn start(
        &mut self,
        view: View,
        (asked, asks_all): (Vec<PeerId>, bool),
        entries: &[Entry],
        connections: &mut Connections,
        rng: &mut Rng,
    ) {
        open_anew(connections, rng);
        let canvass = Canvass::new(view, entries, entries.len());
        self.pass = Some(Pass { canvass, asked, asks_all });
    }

    /// `Some` once a pass has ended.
    pub fn advance(&mut self, now: Now, connections: &mut Connections) -> Option<Fetched> {
        let lists = self.pass.as_mut()?.canvass.advance(now, connections)?;
        let Pass { asked, asks_all, .. } = self.pass.take()?;
        if asks_all {
            self.asked_all_at = Some(now.tick);
        }
        Some(Fetched { asked, lists })
    }

    pub fn deadline(&self) -> Option<Tick> {
        match &self.pass {
            Some(pass) => pass.canvass.deadline(),
            None if self.wants_catch_up => Some(self.next_pass.min(self.next_catch_up())),
            None => Some(self.next_pass),
        }
    }

    fn next_catch_up(&self) -> Tick {
        self.asked_all_at.map_or(Tick::ZERO, |at| at + self.catch_up_pause)
    }
}
