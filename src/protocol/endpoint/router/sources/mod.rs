//! The *sources*: the relays whose lists this device counts to make its census.
//!
//! They hold their seats for one term, and none is replaced early: attackers stay longer than others,
//! and would gather in the seats. A list counts until a later one replaces it. While the device has
//! guards and none is up, nothing is fetched, since a hostile network would choose who answers.

mod canvass;
mod refresh;
mod seat;
mod seating;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::OnceLock;
use std::time::Duration;

use libp2p::PeerId;
use rand::RngExt;

use refresh::{Fetched, Refresh};
use seat::Seat;
use seating::{Failure, Seated, Seating};

use crate::protocol::census::{Census, Entry, List, SEATS};
use crate::protocol::crypto::Rng;
use crate::protocol::endpoint::view::View;
use crate::protocol::proto::{SeatRecord, SourcesRecord};
use crate::protocol::relay::sampling::MIN_RELAYS;
use crate::protocol::storage::{DamagedRecord, Journal, Records};
use crate::protocol::time::{Backoff, DAY, HOUR, Now, Tick, earliest};
use crate::protocol::transport::{AddressPolicy, Connections, NetEvent};

const SOURCES: &str = "sources";
const SEAT: &str = "seat/";
const TERM: Range<u64> = 90 * DAY..120 * DAY;
/// Nothing is drawn from lists that are mostly older than this, before their sources have been asked.
const FRESHNESS: u64 = 3 * DAY;
/// A census of fewer relays may be of a swarm that is just starting. First guards are drawn from it
/// only this soon after it was fetched.
const YOUNG_SWARM: usize = 50;
const YOUNG_FRESHNESS: Duration = Duration::from_secs(5);
/// A node with no guards fetches lists at its own pace, so that a fetch does not announce a link.
const FIRST_PREFETCH: Range<u64> = HOUR..3 * HOUR;
const PREFETCH_PAUSE: Range<u64> = DAY..2 * DAY;
const FIRST_RETRY: Duration = Duration::from_millis(500);
/// The longest pause between seatings while nothing can be drawn, and while the old seats serve.
const LONGEST_NEEDED_RETRY: Duration = Duration::from_secs(60);
const LONGEST_RETRY: Duration = Duration::from_secs(6 * HOUR);

pub(super) struct Sources {
    policy: AddressPolicy,
    seats: BTreeMap<PeerId, Seat>,
    term_ends: u64,
    /// How many seats could have been filled when they were drawn.
    eligible: usize,
    /// It is counted only once it is needed.
    census: OnceLock<Census>,
    /// Those of the throwaway identity that lists are fetched under.
    pub connections: Connections,
    seating: Option<Seating>,
    seated_at: Option<Tick>,
    last_failure: Option<Failure>,
    retry: Option<Backoff>,
    next_prefetch: Tick,
    refresh: Refresh,
    /// The size of the directory when it was last compared with the census.
    relays_known: usize,
    is_review_due: bool,
    /// The sources whose records are out of date.
    unsaved: BTreeSet<PeerId>,
}

/// How the device stands with its guards.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Standing {
    /// It has neither guards nor candidates, and needs none.
    Idle,
    /// It has none, and waits to draw them.
    Starting,
    Outage,
    GuardUp,
}

/// What guards and layers are to be drawn from.
#[derive(Clone, Copy)]
pub(super) enum Supply<'a> {
    Census(&'a Census),
    /// Most relays serve no list, and this device has never had a census.
    NoCensus,
    /// Nothing, for now.
    Pending,
}

impl Sources {
    pub fn start(
        records: &Records,
        policy: AddressPolicy,
        now: Now,
        rng: &mut Rng,
    ) -> Result<Self, DamagedRecord> {
        let read = |(_, record): (&str, SeatRecord)| {
            let list = List::verify(PeerId::from_bytes(&record.source).ok()?, record.list)?;
            Some((list.source, Seat { list, fetched: record.fetched, missed: None }))
        };
        let SourcesRecord { term_ends, eligible } = records.read_or_default(SOURCES)?;
        Ok(Self {
            seats: records.read_all(SEAT)?.into_iter().filter_map(read).collect(),
            term_ends,
            eligible: eligible as usize,
            census: OnceLock::new(),
            connections: Connections::new(policy.clone(), rng.random()),
            policy,
            seating: None,
            seated_at: None,
            last_failure: None,
            retry: None,
            next_prefetch: now.tick + Duration::from_secs(rng.random_range(FIRST_PREFETCH)),
            refresh: Refresh::default(),
            relays_known: 0,
            is_review_due: true,
            unsaved: BTreeSet::new(),
        })
    }

    /// However old it is; `None` if this device has never had one.
    pub fn census(&self) -> Option<&Census> {
        let count = || {
            let lists = self.seats.values().map(|seat| seat.list.entries(&self.policy));
            Census::count(&Vec::from_iter(lists))
        };
        (!self.seats.is_empty()).then(|| self.census.get_or_init(count))
    }

    pub fn supply(&self, view: View, standing: Standing) -> Supply<'_> {
        let is_fit = match standing {
            Standing::Idle | Standing::Outage => return Supply::Pending,
            Standing::Starting => self.suits_first_guards(view),
            Standing::GuardUp => !self.is_behind(view.now),
        };
        match self.census() {
            Some(census) if is_fit => Supply::Census(census),
            None if self.lacks_lists() => Supply::NoCensus,
            _ => Supply::Pending,
        }
    }

    pub fn has_no_seats(&self) -> bool {
        self.seats.is_empty()
    }

    /// Whether it has no census because most relays serve no list.
    pub fn lacks_lists(&self) -> bool {
        self.seats.is_empty() && self.last_failure == Some(Failure::FewLists)
    }

    /// Whether lists are needed, and the last attempt to get them has failed.
    pub fn is_stuck(&self) -> bool {
        self.retry.is_some() && self.last_failure == Some(Failure::NoAnswer)
    }

    /// Call when the standing has changed, and once a round.
    pub fn review_soon(&mut self) {
        self.is_review_due = true;
    }

    /// An event of the face that fetches lists.
    pub fn handle_net(&mut self, now: Now, event: &NetEvent) {
        if self.seating.is_none() && !self.refresh.is_under_way() {
            return;
        }
        self.connections.handle(now, event);
        if let NetEvent::Response { id, frame } = event {
            match &mut self.seating {
                Some(seating) => seating.on_response(now, *id, frame.clone()),
                None => self.refresh.on_response(now, *id, frame.clone()),
            }
        }
    }

    /// Fills the seats or fetches later lists, as is needed. True if the supply may have changed.
    pub fn advance(&mut self, view: View, standing: Standing, rng: &mut Rng) -> bool {
        let now = view.now;
        if standing != Standing::GuardUp && self.refresh.stop() {
            canvass::close(&mut self.connections);
        }
        if standing == Standing::Outage {
            self.stop_seating();
            self.retry = None;
            self.is_review_due = false;
            return false;
        }
        let is_due = std::mem::take(&mut self.is_review_due)
            || self.retry.as_ref().is_some_and(|retry| retry.due() <= now.tick);
        if is_due && self.seating.is_none() {
            self.review(view, standing, rng);
        }
        let Some(seating) = &mut self.seating else {
            return standing == Standing::GuardUp && self.advance_refresh(view, rng);
        };
        let outcome = seating.advance(view, &mut self.connections, &self.policy, rng);
        self.connections.forget_news();
        let Some(outcome) = outcome else { return false };
        self.stop_seating();
        self.is_review_due = true;
        self.last_failure =
            outcome.and_then(|seated| self.take_seats(view, standing, seated, rng)).err();
        true
    }

    pub fn save(&mut self, journal: &mut Journal) {
        if self.unsaved.is_empty() {
            return;
        }
        for source in std::mem::take(&mut self.unsaved) {
            let record = self.seats.get(&source).map(|seat| SeatRecord {
                source: source.to_bytes(),
                list: seat.list.encoded.clone(),
                fetched: seat.fetched,
            });
            journal.replace(format!("{SEAT}{source}"), record, false);
        }
        journal.save(
            SOURCES,
            &SourcesRecord { term_ends: self.term_ends, eligible: self.eligible as u32 },
        );
    }

    pub fn deadline(&self, has_guard: bool) -> Option<Tick> {
        if let Some(seating) = &self.seating {
            return seating.deadline();
        }
        earliest([
            self.retry.as_ref().map(Backoff::due),
            self.is_review_due.then_some(Tick::ZERO),
            self.refresh.deadline().filter(|_| has_guard && !self.seats.is_empty()),
        ])
    }

    /// True if a pass has ended.
    fn advance_refresh(&mut self, view: View, rng: &mut Rng) -> bool {
        self.note_growth(view);
        let (now, is_behind) = (view.now, self.is_behind(view.now));
        let is_due = is_behind || self.refresh.deadline() <= Some(now.tick);
        if is_due && !self.refresh.is_under_way() && !self.seats.is_empty() {
            let due = self.refresh.due_sources(now, &self.seats, is_behind, rng);
            let entries: Vec<_> = due.0.iter().filter_map(|source| self.entry_of(source)).collect();
            if !due.0.is_empty() {
                self.refresh.start(view, due, &entries, &mut self.connections, rng);
            }
        }
        let fetched = self.refresh.advance(now, &mut self.connections);
        self.connections.forget_news();
        let Some(Fetched { asked, lists }) = fetched else { return false };
        canvass::close(&mut self.connections);
        for (_, seat) in self.seats.iter_mut().filter(|(source, _)| asked.contains(source)) {
            seat.missed = Some(now.tick);
        }
        for list in lists {
            self.unsaved.insert(list.source);
            self.seats.insert(list.source, Seat { list, fetched: now.unix(), missed: None });
            self.census.take();
        }
        self.is_review_due = true;
        self.relays_known = 0;
        true
    }

    /// Has all lists fetched if the device itself knows more relays than a small census has. A
    /// guard's word would not do: whoever swayed it could have just that guard's clients call.
    fn note_growth(&mut self, view: View) {
        let known = view.relay.sampling().directory.len();
        if std::mem::replace(&mut self.relays_known, known) != known
            && let Some(census) = self.census().filter(|census| census.len() < YOUNG_SWARM)
        {
            let strangers = census.entries().filter(|entry| !view.is_own(&entry.peer()));
            if view.relays().count() > strangers.count() {
                self.refresh.catch_up();
            }
        }
    }

    /// Where a source is now, by the census or else by its own list.
    fn entry_of(&self, source: &PeerId) -> Option<Entry> {
        let own = || {
            let entries = self.seats.get(source)?.list.entries(&self.policy);
            entries.into_iter().find(|entry| entry.peer() == *source)
        };
        self.census()?.get(source).cloned().or_else(own)
    }

    fn review(&mut self, view: View, standing: Standing, rng: &mut Rng) {
        let now = view.now;
        let is_needed = match standing {
            _ if view.check_swarm().is_err() => false,
            // The device's own tables will show when that has changed.
            _ if self.lacks_lists() && !seating::expects_lists(view, &self.policy) => false,
            Standing::Idle => now.tick >= self.next_prefetch,
            Standing::Starting => !self.suits_first_guards(view),
            Standing::GuardUp => self.needs_new_seats(view),
            Standing::Outage => false,
        };
        if !is_needed {
            self.retry = None;
            return;
        }
        let is_awaited =
            (standing == Standing::Starting || self.seats.is_empty()) && !self.lacks_lists();
        let longest = if is_awaited { LONGEST_NEEDED_RETRY } else { LONGEST_RETRY };
        if self.retry.get_or_insert(Backoff::new(now.tick, FIRST_RETRY, longest)).fire(now) {
            self.next_prefetch = now.tick + Duration::from_secs(rng.random_range(PREFETCH_PAUSE));
            let live = self
                .seats
                .values()
                .filter(|seat| standing == Standing::GuardUp && !seat.has_gone(now));
            let held = live.map(|seat| seat.list.clone()).collect();
            self.refresh.stop();
            self.seating =
                Some(Seating::start(view, held, &mut self.connections, &self.policy, rng));
        }
    }

    fn stop_seating(&mut self) {
        if self.seating.take().is_some() {
            canvass::close(&mut self.connections);
        }
    }

    fn take_seats(
        &mut self,
        view: View,
        standing: Standing,
        seated: Seated,
        rng: &mut Rng,
    ) -> Result<(), Failure> {
        let (now, Seated { lists, eligible, tried }) = (view.now, seated);
        // Whoever lets only a few relays answer must not make the census, and still less replace one.
        let replaces = standing == Standing::GuardUp && !self.seats.is_empty();
        let fewest = (tried / if replaces { 5 } else { 10 }).clamp(1, SEATS);
        if lists.len() < fewest {
            return Err(Failure::NoAnswer);
        }
        let seat = |list: List| (list.source, Seat { list, fetched: now.unix(), missed: None });
        let earlier = std::mem::replace(&mut self.seats, lists.into_iter().map(seat).collect());
        self.unsaved.extend(earlier.keys().chain(self.seats.keys()));
        self.census.take();
        self.term_ends = now.unix() + rng.random_range(TERM);
        self.eligible = eligible;
        self.seated_at = Some(now.tick);
        if standing == Standing::Starting && !self.suits_first_guards(view) {
            return Err(Failure::NoAnswer);
        }
        Ok(())
    }

    fn needs_new_seats(&self, view: View) -> bool {
        let (now, Some(census)) = (view.now, self.census()) else { return true };
        let live = self.seats.values().filter(|seat| !seat.has_gone(now)).count();
        let has_grown = || {
            let eligible = census.entries().filter(|entry| seating::is_eligible(view, entry));
            seating::seats_for(eligible) > self.eligible
        };
        now.unix() >= self.term_ends
            || self.term_ends > now.unix() + 2 * TERM.end
            || 2 * live < self.seats.len()
            || (self.seats.len() < SEATS && has_grown())
    }

    fn suits_first_guards(&self, view: View) -> bool {
        let Some(census) = self.census() else { return false };
        let is_new = self.seated_at.is_some_and(|at| view.now.since(at) < YOUNG_FRESHNESS);
        let strangers = census.entries().map(Entry::peer).filter(|peer| !view.is_own(peer));
        !self.is_stale(view.now)
            && (is_new || census.len() >= YOUNG_SWARM)
            && strangers.take(MIN_RELAYS).count() == MIN_RELAYS
    }

    /// Whether the lists are old, and their sources are yet to be asked for later ones.
    fn is_behind(&self, now: Now) -> bool {
        self.is_stale(now) && !self.refresh.has_lately_asked_all(now)
    }

    fn is_stale(&self, now: Now) -> bool {
        let stale = self.seats.values().filter(|seat| seat.age(now) >= FRESHNESS);
        2 * stale.count() > self.seats.len()
    }
}
