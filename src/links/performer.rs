//! Doing puts and gets for strangers, who are known only by a tail.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use prost::Message;

use super::Record;
use super::archive::tell;
use crate::onion::Route;
use crate::proto::{self, errand::Task};
use crate::time::{Now, Tick};
use crate::transport::{Connections, DhtCommand, DhtKey, QueryId};

/// Two errands a second, after a burst of this many.
const BURST: u32 = 32;
const PACE: Duration = Duration::from_millis(500);
/// A node that was away may have an old record, so several copies are compared...
const ENOUGH_COPIES: u32 = 8;
/// ...but they are waited for no longer than this after the first.
const GATHERING: Duration = Duration::from_millis(300);
/// Nodes acknowledge a put before they have checked it.
const SETTLING: Duration = Duration::from_millis(30);
const TIME_LIMIT: Duration = Duration::from_secs(12);

#[derive(Default)]
pub(crate) struct Performer {
    open: BTreeMap<QueryId, Performance>,
    last_query: u64,
    /// When the errands taken so far would be through, at the pace.
    booked_until: Tick,
}

struct Performance {
    way_back: Route,
    key: DhtKey,
    step: Step,
    due: Tick,
    newest: Option<Record>,
    copies: u32,
}

#[derive(PartialEq)]
enum Step {
    Putting,
    Settling,
    Fetching,
}

impl Performer {
    /// One that is malformed or past the rate is dropped, and its asker tries another relay.
    pub fn take(&mut self, now: Now, payload: Bytes, connections: &mut Connections) -> Option<()> {
        let booked_until = self.booked_until.max(now.tick) + PACE;
        (booked_until <= now.tick + BURST * PACE).then_some(())?;
        self.booked_until = booked_until;
        let errand = proto::Errand::decode(payload).ok()?;
        let (way_back, query) = (Route::from_tail(errand.way_back?)?, QueryId(self.last_query + 1));
        let (key, step) = match errand.task? {
            Task::Get(key) => {
                let key = key.try_into().ok()?;
                tell(connections, DhtCommand::Get { query, key });
                (key, Step::Fetching)
            }
            Task::Put(value) => {
                let record =
                    Record::verify(value.into()).filter(|record| record.is_current(now))?;
                let Record { key, encoded: value, .. } = record;
                tell(connections, DhtCommand::Put { query: Some(query), key, value });
                (key, Step::Putting)
            }
        };
        self.last_query += 1;
        let due = now.tick + TIME_LIMIT;
        self.open.insert(query, Performance { way_back, key, step, due, newest: None, copies: 0 });
        Some(())
    }

    pub fn on_found(&mut self, now: Now, query: QueryId, value: Bytes) -> Option<()> {
        let performance = self.open.get_mut(&query)?;
        let known = performance.newest.clone().filter(|known| known.encoded == value);
        let record = known.or_else(|| Record::verify(value))?;
        (record.key == performance.key && record.is_current(now)).then_some(())?;
        if performance.newest.as_ref().is_none_or(|known| known.sequence < record.sequence) {
            performance.newest = Some(record);
        }
        performance.copies += 1;
        let wait = if performance.copies < ENOUGH_COPIES { GATHERING } else { Duration::ZERO };
        performance.due = performance.due.min(now.tick + wait);
        Some(())
    }

    pub fn on_done(&mut self, now: Now, query: QueryId) {
        match self.open.get_mut(&query) {
            Some(put) if put.step == Step::Putting => {
                (put.step, put.due) = (Step::Settling, now.tick + SETTLING)
            }
            Some(get) => get.due = now.tick,
            None => {}
        }
    }

    /// The answers that are due. A put is answered with what a get then finds.
    pub fn advance(
        &mut self,
        now: Now,
        connections: &mut Connections,
    ) -> Vec<(Route, proto::ErrandAnswer)> {
        for (&query, put) in &mut self.open {
            if put.step == Step::Settling && put.due <= now.tick {
                (put.step, put.due) = (Step::Fetching, now.tick + TIME_LIMIT);
                tell(connections, DhtCommand::Get { query, key: put.key });
            }
        }
        let due = self.open.extract_if(.., |_, performance| performance.due <= now.tick);
        let answer = |(query, Performance { way_back, newest, .. })| {
            tell(connections, DhtCommand::Stop(query));
            let record = newest.map(|record| record.encoded).unwrap_or_default();
            (way_back, proto::ErrandAnswer { record })
        };
        due.map(answer).collect()
    }

    pub fn deadline(&self) -> Option<Tick> {
        self.open.values().map(|performance| performance.due).min()
    }
}
