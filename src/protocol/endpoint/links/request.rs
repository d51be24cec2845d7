//! One put or get, through DHT proxies. Any of them may lie or vanish, so several are asked.

use std::time::Duration;

use prost::Message;

use super::postage::Postage;
use crate::protocol::dht::DhtRecord;
use crate::protocol::endpoint::router::{LayerId, Outbound, Router};
use crate::protocol::endpoint::view::View;
use crate::protocol::onion::TransferId;
use crate::protocol::proto;
use crate::protocol::time::{Backoff, Now, Tick};
use crate::protocol::transport::DhtKey;

const FIRST_GET_RETRY: Duration = Duration::from_secs(1);
/// The proxy has to make a put and then a get.
const FIRST_PUT_RETRY: Duration = Duration::from_secs(3);
const LONGEST_RETRY: Duration = Duration::from_secs(10);
const ATTEMPTS_PER_ROUTE: u32 = 2;
/// This many empty answers are needed before a record is taken not to exist.
const DENIALS: u32 = 6;
/// How long a put that one proxy has confirmed waits for a second.
const SECOND_OPINION: Duration = Duration::from_secs(1);
/// A put counts as turned down after this many empty answers, if none confirms it in this time more.
const PUT_DENIALS: u32 = 2;
const LEAST_PUT_PATIENCE: Duration = Duration::from_secs(2);
const TIME_LIMIT: Duration = Duration::from_secs(60);

pub(crate) enum Task {
    Put(DhtRecord),
    Get(DhtKey),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Finding {
    /// After a put, the record that was put, or another with at least its sequence.
    Found(DhtRecord),
    Nothing,
    NoAnswer,
}

pub(crate) struct DhtRequest {
    task: Task,
    layer: LayerId,
    /// Each ends at different proxies.
    routes: Vec<Outbound>,
    /// The attempts that are left before the routes are built anew.
    route_life: u32,
    way_back: Option<proto::Tail>,
    retry: Backoff,
    /// What the line adds to the way there and back.
    lag: Duration,
    attempts: u32,
    denials: u32,
    found: Option<DhtRecord>,
    ends: Tick,
}

impl DhtRequest {
    pub fn new(task: Task, layer: LayerId, now: Now) -> Self {
        let first = if matches!(task, Task::Put(_)) { FIRST_PUT_RETRY } else { FIRST_GET_RETRY };
        Self {
            task,
            layer,
            routes: Vec::new(),
            route_life: 0,
            way_back: None,
            retry: Backoff::new(now.tick, first, LONGEST_RETRY),
            lag: Duration::ZERO,
            attempts: 0,
            denials: 0,
            found: None,
            ends: now.tick + TIME_LIMIT,
        }
    }

    /// Makes an attempt, if one is due. Answers come to a tail with this `id`.
    pub fn send(&mut self, view: View, router: &mut Router, id: TransferId) {
        self.lag = if self.routes.is_empty() { Duration::ZERO } else { 2 * router.lag() };
        if self.found.is_some() || view.now.tick < self.retry.due() + self.lag {
            return;
        }
        // With too few relays the old routes stay, if there are any.
        if self.route_life == 0
            && let Ok((routes, way_back)) = router.dht_routes(view, self.layer, id)
        {
            (self.routes, self.way_back) = (routes, Some(way_back.to_tail()));
            self.route_life = ATTEMPTS_PER_ROUTE;
            if let (LayerId::Own(layer), 1.., 0) = (self.layer, self.attempts, self.denials) {
                router.layers.suspect(view.now, layer);
            }
        }
        if self.routes.is_empty() {
            return;
        }
        router.send(view.now, &self.routes, |_| {
            self.retry.fire(view.now);
            (self.attempts, self.route_life) =
                (self.attempts + 1, self.route_life.saturating_sub(1));
            let task = Some(match &self.task {
                Task::Put(record) => proto::dht_request::Task::Put(record.encoded.to_vec()),
                Task::Get(key) => proto::dht_request::Task::Get(key.to_vec()),
            });
            [proto::DhtRequest { way_back: self.way_back.clone(), task }]
        });
    }

    /// Call when the guards or a layer have changed.
    pub fn forget_routes(&mut self, now: Now, is_meant: impl Fn(LayerId) -> bool) {
        if is_meant(self.layer) {
            (self.routes, self.route_life) = (Vec::new(), 0);
            self.retry.bring_forward(now);
        }
    }

    pub fn on_answer(&mut self, now: Now, payload: &[u8]) {
        let answer = proto::DhtResponse::decode(payload).unwrap_or_default();
        let (key, least, wait) = match &self.task {
            Task::Put(put) if self.found.is_none() => (put.key, put.sequence, SECOND_OPINION),
            Task::Put(put) => (put.key, put.sequence, Duration::ZERO),
            Task::Get(key) => (*key, 0, Duration::ZERO),
        };
        match DhtRecord::verify(answer.record).filter(|r| r.key == key && r.sequence >= least) {
            Some(record) => {
                (self.found, self.ends) = (Some(record), self.ends.min(now.tick + wait))
            }
            None => self.denials += 1,
        }
        let patience = match &self.task {
            // One proxy can answer many times, but only for the attempts that reached it.
            Task::Get(_) if self.denials >= DENIALS && self.attempts >= DENIALS / 2 => {
                SECOND_OPINION
            }
            Task::Put(put) if self.denials >= PUT_DENIALS && put.stamp.is_some() => {
                Postage::patience_for(put).max(LEAST_PUT_PATIENCE) + self.lag
            }
            _ => return,
        };
        self.ends = self.ends.min(now.tick + patience);
    }

    pub fn has_ended(&self, now: Now) -> bool {
        now.tick >= self.ends
    }

    pub fn finding(self) -> Finding {
        match self.found {
            Some(record) => Finding::Found(record),
            None if self.denials > 0 => Finding::Nothing,
            None => Finding::NoAnswer,
        }
    }

    pub fn deadline(&self) -> Tick {
        if self.found.is_some() { self.ends } else { self.ends.min(self.retry.due() + self.lag) }
    }
}
