//! The DHT proxy: it does puts and gets for strangers, who are known only by a tail.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use prost::Message;

use crate::protocol::dht::DhtRecord;
use crate::protocol::onion::Route;
use crate::protocol::proto::{self, dht_request::Task};
use crate::protocol::relay::fair_budget::FairBudget;
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::{Connections, DhtCommand, DhtKey, Prefix, QueryId};

/// The errands that are run in one window. One site gets half of them, which is two a second.
const ERRANDS: usize = 64;
const WINDOW: Duration = Duration::from_secs(16);
/// A node that was away may have an old record, so several copies are compared...
const ENOUGH_COPIES: u32 = 8;
/// ...but they are waited for no longer than this after the first.
const GATHERING: Duration = Duration::from_millis(300);
/// Nodes acknowledge a put before they have checked it.
const SETTLING: Duration = Duration::from_millis(30);
const TIME_LIMIT: Duration = Duration::from_secs(12);

pub(crate) struct DhtProxy {
    open: BTreeMap<QueryId, Proxied>,
    /// Errands for so many relays of the directory. Earlier releases draw their layers from these.
    pub(super) namings: Vec<(Asker, u32)>,
    last_query: u64,
    budget: FairBudget,
}

/// Who is to get an answer, and the site whose share of the queue that answer uses.
pub(crate) struct Asker {
    pub way_back: Route,
    pub site: Option<Prefix>,
}

struct Proxied {
    asker: Asker,
    key: DhtKey,
    step: Step,
    due: Tick,
    newest: Option<DhtRecord>,
    copies: u32,
}

#[derive(PartialEq)]
enum Step {
    Putting,
    Settling,
    Fetching,
}

impl Default for DhtProxy {
    fn default() -> Self {
        let budget = FairBudget::new(ERRANDS, WINDOW);
        Self { open: BTreeMap::new(), namings: Vec::new(), last_query: 0, budget }
    }
}

impl DhtProxy {
    /// A request that is malformed, or past the share of the site that brought it, is dropped. Its
    /// asker then tries another proxy.
    pub fn take(
        &mut self,
        now: Now,
        site: Option<Prefix>,
        payload: Bytes,
        connections: &mut Connections,
    ) -> Option<()> {
        self.budget.take(now, site).then_some(())?;
        let request = proto::DhtRequest::decode(payload).ok()?;
        let asker = Asker { way_back: Route::from_tail(request.way_back?)?, site };
        let query = QueryId(self.last_query + 1);
        let (key, step) = match request.task? {
            Task::Names(count) => {
                self.namings.push((asker, count));
                return Some(());
            }
            Task::Get(key) => {
                let key = key.try_into().ok()?;
                connections.command(DhtCommand::Get { query, key });
                (key, Step::Fetching)
            }
            Task::Put(value) => {
                let record =
                    DhtRecord::verify(value.into()).filter(|record| record.is_current(now))?;
                let DhtRecord { key, encoded: value, .. } = record;
                connections.command(DhtCommand::Put { query: Some(query), key, value });
                (key, Step::Putting)
            }
        };
        self.last_query += 1;
        let due = now.tick + TIME_LIMIT;
        self.open.insert(query, Proxied { asker, key, step, due, newest: None, copies: 0 });
        Some(())
    }

    pub fn on_found(&mut self, now: Now, query: QueryId, value: Bytes) -> Option<()> {
        let proxied = self.open.get_mut(&query)?;
        let known = proxied.newest.clone().filter(|known| known.encoded == value);
        let record = known.or_else(|| DhtRecord::verify(value))?;
        (record.key == proxied.key && record.is_current(now)).then_some(())?;
        if proxied.newest.as_ref().is_none_or(|known| known.sequence < record.sequence) {
            proxied.newest = Some(record);
        }
        proxied.copies += 1;
        let wait = if proxied.copies < ENOUGH_COPIES { GATHERING } else { Duration::ZERO };
        proxied.due = proxied.due.min(now.tick + wait);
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
    ) -> Vec<(Asker, proto::DhtResponse)> {
        for (&query, put) in &mut self.open {
            if put.step == Step::Settling && put.due <= now.tick {
                (put.step, put.due) = (Step::Fetching, now.tick + TIME_LIMIT);
                connections.command(DhtCommand::Get { query, key: put.key });
            }
        }
        let due = self.open.extract_if(.., |_, proxied| proxied.due <= now.tick);
        let answer = |(query, Proxied { asker, newest, .. })| {
            connections.command(DhtCommand::Stop(query));
            let record = newest.map(|record| record.encoded).unwrap_or_default();
            (asker, proto::DhtResponse { record, ..Default::default() })
        };
        due.map(answer).collect()
    }

    pub fn deadline(&self) -> Option<Tick> {
        self.open.values().map(|proxied| proxied.due).min()
    }
}
