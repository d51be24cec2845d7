//! This device's own puts and gets, which go by onion route to DHT proxies.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::RngExt;

use super::request::{DhtRequest, Finding, Task};
use crate::protocol::crypto::Rng;
use crate::protocol::endpoint::router::{LayerId, Router};
use crate::protocol::endpoint::transfer::Link;
use crate::protocol::endpoint::view::View;
use crate::protocol::onion::TransferId;
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::DhtKey;

/// How often a request looks again that has no route, or no room in the router's queue.
const BLOCKED_POLL: Duration = Duration::from_millis(100);

/// What a request is for.
#[derive(Clone, PartialEq)]
pub(crate) enum Cause {
    Publication(TransferId),
    /// Whether a publication's record is still there.
    Check(TransferId),
    /// A user's.
    Lookup(Link),
    /// The inbox that a delivery is to go to.
    Inbox(TransferId, Link),
    /// A transfer that has had no answer reads its link again.
    Refetch(TransferId),
    /// A transfer that has stalled leaves its tail, and looks for the other side's.
    Leaving(TransferId),
    Seeking(TransferId),
    SiblingsRecord,
    SiblingsSpare(DhtKey),
}

pub(crate) struct DhtClient {
    /// By the id in the tail that their answers come through.
    requests: BTreeMap<TransferId, (Cause, DhtRequest)>,
    rng: Rng,
}

impl DhtClient {
    pub fn new(rng: Rng) -> Self {
        Self { requests: BTreeMap::new(), rng }
    }

    pub fn len(&self) -> usize {
        self.requests.len()
    }

    pub fn start(&mut self, now: Now, cause: Cause, layer: LayerId, task: Task) {
        self.requests
            .insert(TransferId(self.rng.random()), (cause, DhtRequest::new(task, layer, now)));
    }

    /// The same, unless one with this cause is under way.
    pub fn start_once(&mut self, now: Now, cause: Cause, layer: LayerId, task: Task) {
        if self.requests.values().all(|(open, _)| *open != cause) {
            self.start(now, cause, layer, task);
        }
    }

    pub fn forget_routes(&mut self, now: Now, is_meant: impl Fn(LayerId) -> bool) {
        self.requests.values_mut().for_each(|(_, request)| request.forget_routes(now, &is_meant));
    }

    pub fn abandon(&mut self, cause: &Cause) {
        self.requests.retain(|_, (open, _)| open != cause);
    }

    /// False if no request has this id.
    pub fn on_answer(&mut self, now: Now, id: TransferId, payload: &[u8]) -> bool {
        self.requests.get_mut(&id).map(|(_, request)| request.on_answer(now, payload)).is_some()
    }

    pub fn take_findings(&mut self, now: Now) -> Vec<(Cause, Finding)> {
        let ended = self.requests.extract_if(.., |_, (_, request)| request.has_ended(now));
        ended.map(|(_, (cause, request))| (cause, request.finding())).collect()
    }

    pub fn send(&mut self, view: View, router: &mut Router) {
        for (id, (_, request)) in &mut self.requests {
            request.send(view, router, *id);
        }
    }

    pub fn deadline(&self, now: Now) -> Option<Tick> {
        let due = self.requests.values().map(|(_, request)| request.deadline()).min()?;
        Some(if due > now.tick { due } else { now.tick + BLOCKED_POLL })
    }
}
