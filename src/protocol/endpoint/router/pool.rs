//! The pool: relays that strangers have named, from which every layer but the guards is drawn.
//!
//! Whatever was handed to this device's own address may be marked, as by a key that nobody else was
//! given, and what it knows can be read by others. So the endpoint borrows other relays' samples,
//! and a mark or a pattern in a layer leads no further than to a guard.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use libp2p::PeerId;
use rand::RngExt;
use rand::seq::SliceRandom;

use super::courier::Courier;
use super::walk::{Answer, Harvest, NAMES, Walk};
use crate::protocol::crypto::Rng;
use crate::protocol::endpoint::view::View;
use crate::protocol::identity::Descriptor;
use crate::protocol::onion::{Horizon, Layer, MAX_MEMBERS, Picker, TransferId};
use crate::protocol::proto::{NamesRecord, PoolRecord};
use crate::protocol::storage::{DamagedRecord, Journal, Records};
use crate::protocol::time::{DAY, Now, Tick};
use crate::protocol::transport::RequestId;

const POOL: &str = "pool";
/// A running node keeps this many answers of the last day, enough for three links...
const TARGET: usize = 32;
const MAX_ANSWERS: usize = 64;
/// ...by small walks at its own pace, so that a walk does not announce a link.
const SMALL_WALK: usize = 4;
const REFILL_SECONDS: Range<u64> = 60..120;
/// A line on which a cell takes this long has no room for them.
const NO_ROOM_LAG: Duration = Duration::from_secs(3);
/// A draw that cannot wait for that asks as many strangers as it lacks members, and this many more.
/// Each costs a cell out and one back, which is a second on a slow line.
const SPARE_ERRANDS: usize = 1;
/// If that was not enough, it asks this many.
const LARGE_WALK: usize = MAX_MEMBERS + 2;
/// After this many, a draw makes do with what there is...
const MAX_WALKS: u32 = 3;
/// ...if it comes within this time.
const HARVEST_LIFE: Duration = Duration::from_secs(10);
const WALK_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct Pool {
    /// The oldest first.
    answers: Vec<Answer>,
    /// With whether a draw waits for it.
    walk: Option<(Walk, bool)>,
    /// The size of the walk that a draw waits for.
    wanted: Option<usize>,
    /// The walks that were made for the draw that waits, and when the last one ended.
    walks: (u32, Tick),
    next_walk: Tick,
    /// `None` until a first layer has been drawn.
    next_refill: Option<Tick>,
    has_changed: bool,
}

/// A layer with its new members.
pub(super) struct Draw {
    pub layer: Layer,
    /// Some stranger chose several of them, or a guard chose some.
    pub is_short: bool,
}

impl Pool {
    pub fn start(records: &Records, now: Now) -> Result<Self, DamagedRecord> {
        let record: Option<PoolRecord> = records.read(POOL)?;
        let read = |record: NamesRecord| Answer {
            stranger: PeerId::from_bytes(&record.stranger).ok(),
            names: record
                .names
                .into_iter()
                .take(NAMES as usize)
                .filter_map(Descriptor::verify)
                .collect(),
        };
        Ok(Self {
            next_refill: record
                .as_ref()
                .map(|_| now.tick + Duration::from_secs(REFILL_SECONDS.start)),
            answers: record.into_iter().flat_map(|record| record.answers).map(read).collect(),
            walk: None,
            wanted: None,
            walks: (0, Tick::ZERO),
            next_walk: Tick::ZERO,
            has_changed: false,
        })
    }

    /// Adds members to `staying`, none of them `barred`, until it is enough. The answers that they
    /// come from are spent, so that two layers have no source in common. With `None`, ask again
    /// once the pool has changed.
    pub fn draw(
        &mut self,
        now: Now,
        picker: &Picker,
        staying: Layer,
        barred: &[Descriptor],
        rng: &mut Rng,
    ) -> Option<Draw> {
        let (draw, spent) = self.try_draw(now, picker, staying, barred, rng)?;
        let mut places = 0..;
        self.answers.retain(|_| !places.next().is_some_and(|place| spent.contains(&place)));
        (self.walks.0, self.has_changed) = (0, true);
        self.next_refill.get_or_insert(now.tick + refill_pause(rng));
        Some(draw)
    }

    /// The same, with the places of the answers, which are not spent.
    pub fn try_draw(
        &mut self,
        now: Now,
        picker: &Picker,
        mut layer: Layer,
        barred: &[Descriptor],
        rng: &mut Rng,
    ) -> Option<(Draw, BTreeSet<usize>)> {
        if self.wanted.is_some() || self.walk.as_ref().is_some_and(|(_, is_awaited)| *is_awaited) {
            return None;
        }
        let is_enough = |layer: &Layer| {
            layer.len() >= MAX_MEMBERS || picker.is_enough(now, Horizon::Day, layer)
        };
        let add = |layer: &mut Layer, answer: &Answer, is_fit: &dyn Fn(&Descriptor) -> bool| {
            let is_new = |name: &&Descriptor| {
                layer.iter().chain(barred).all(|old| old.short_id != name.short_id)
            };
            let mut names =
                answer.names.iter().filter(is_new).filter(|name| is_fit(name)).cloned().collect();
            !is_enough(layer) && picker.add_one(layer, &mut names)
        };
        let mut order: Vec<_> = self.answers.iter().enumerate().collect();
        order.shuffle(rng);
        order.sort_by_key(|(_, answer)| answer.stranger.is_none());
        let (mut spent, mut strangers, mut is_short) = (BTreeSet::new(), BTreeSet::new(), false);
        for (place, answer) in &order {
            // A liar then wins its own place and no more.
            if answer.stranger.is_none_or(|stranger| !strangers.contains(&stranger))
                && add(&mut layer, answer, &|name| name.is_current(now))
            {
                spent.insert(*place);
                strangers.extend(answer.stranger);
                is_short |= answer.stranger.is_none();
            }
        }
        if is_enough(&layer) {
            return Some((Draw { layer, is_short }, spent));
        }
        if now.since(self.walks.1) > HARVEST_LIFE {
            self.walks.0 = 0;
        }
        if self.walks.0 < MAX_WALKS || order.is_empty() {
            let lacking = picker.shortfall(now, Horizon::Day, &layer).min(MAX_MEMBERS);
            self.wanted =
                Some(if self.walks.0 == 0 { lacking + SPARE_ERRANDS } else { LARGE_WALK });
            return None;
        }
        for (place, answer) in order.iter().cycle().take(NAMES as usize * order.len()) {
            if add(&mut layer, answer, &|name| name.is_honoured(now)) {
                is_short = true;
                spent.insert(*place);
            }
        }
        Some((Draw { layer, is_short }, spent))
    }

    /// Has the next draw take what there is, and wait for no walk.
    pub fn make_do(&mut self, now: Now) {
        self.answers.retain(|answer| answer.names.iter().any(|name| name.is_honoured(now)));
        (self.wanted, self.walk, self.walks) = (None, None, (MAX_WALKS, now.tick));
    }

    /// False if the request was not a walk's.
    pub fn on_response(&mut self, view: View, id: RequestId, frame: Option<Bytes>) -> bool {
        self.walk.as_mut().is_some_and(|(walk, _)| walk.on_response(view, id, frame))
    }

    /// False if the errand was not a walk's.
    pub fn on_answer(&mut self, view: View, id: TransferId, payload: &[u8]) -> bool {
        self.walk.as_mut().is_some_and(|(walk, _)| walk.on_answer(view, id, payload))
    }

    pub fn has_work(&self, now: Now) -> bool {
        self.walk.is_some()
            || self.wanted.is_some()
            || self.next_refill.is_some_and(|due| due <= now.tick)
    }

    /// True if a draw that was put off may now succeed.
    pub fn advance(&mut self, courier: &mut Courier) -> bool {
        let now = courier.view.now;
        let is_refill_due = self.next_refill.is_some_and(|due| due <= now.tick);
        if is_refill_due {
            self.next_refill = Some(now.tick + refill_pause(courier.rng));
        }
        if self.wanted.is_some() && self.walk.as_ref().is_some_and(|(_, is_awaited)| !is_awaited) {
            self.walk = None;
        }
        if self.walk.is_none() && !courier.guards.is_empty() {
            let heard = || self.answers.iter().filter_map(|answer| answer.stranger).collect();
            if let Some(size) = self.wanted.take_if(|_| now.tick >= self.next_walk) {
                self.walk = Some((Walk::start(courier, size, heard()), true));
            } else if is_refill_due
                && courier.lag < NO_ROOM_LAG
                && self.recent_answers(now) < TARGET
            {
                self.walk = Some((Walk::start(courier, SMALL_WALK, heard()), false));
            }
        }
        let harvest = self.walk.as_mut().and_then(|(walk, _)| walk.advance(courier));
        let Some(Harvest { mut answers, is_complete, has_asked_all }) = harvest else {
            return false;
        };
        if answers.is_empty() {
            self.next_walk = now.tick + WALK_PAUSE;
        }
        self.answers.append(&mut answers);
        self.answers.retain(|answer| answer.names.iter().any(|name| name.is_honoured(now)));
        self.answers.drain(..self.answers.len().saturating_sub(MAX_ANSWERS));
        self.has_changed = true;
        let was_awaited = self.walk.take().is_some_and(|(_, is_awaited)| is_awaited);
        if was_awaited {
            let is_complete = is_complete && (self.walks.0 > 0 || has_asked_all);
            self.walks = (if is_complete { MAX_WALKS } else { self.walks.0 + 1 }, now.tick);
        }
        was_awaited
    }

    pub fn discard(&mut self) {
        self.has_changed |= !self.answers.is_empty();
        (self.answers, self.walk) = (Vec::new(), None);
    }

    pub fn save(&mut self, journal: &mut Journal) {
        if std::mem::take(&mut self.has_changed) {
            let record = |answer: &Answer| NamesRecord {
                stranger: answer.stranger.map(PeerId::to_bytes).unwrap_or_default(),
                names: answer.names.iter().map(|name| name.signed.clone()).collect(),
            };
            journal.save(POOL, &PoolRecord { answers: self.answers.iter().map(record).collect() });
        }
    }

    /// A draw that waits for a guard is taken up when one answers.
    pub fn deadline(&self, has_guard: bool) -> Option<Tick> {
        let walk = self.walk.as_ref().map(|(walk, _)| walk.deadline());
        let wanted = (self.wanted.is_some() && has_guard).then_some(self.next_walk);
        crate::protocol::time::earliest([walk, wanted, self.next_refill])
    }

    fn recent_answers(&self, now: Now) -> usize {
        let is_recent =
            |name: &Descriptor| now.unix() < (name.issued_ms / 1000).saturating_add(DAY);
        self.answers.iter().filter(|answer| answer.names.iter().any(is_recent)).count()
    }
}

fn refill_pause(rng: &mut Rng) -> Duration {
    Duration::from_secs(rng.random_range(REFILL_SECONDS))
}
