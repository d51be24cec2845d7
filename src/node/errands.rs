//! This device's own puts and gets, which go by onion route.

use std::time::Duration;

use rand::RngExt;

use super::Node;
use crate::links::{Errand, Finding, Link, Task};
use crate::onion::{Origin, Route, TransferId};
use crate::time::{CLOCK_TOLERANCE, Now, Tick};

/// How often an errand without a route, or without room in the queue, looks again.
const BLOCKED_POLL: Duration = Duration::from_millis(100);

/// What an errand is for.
#[derive(Clone, PartialEq)]
pub(super) enum Cause {
    Publication(TransferId),
    /// A user's.
    Lookup(Link),
    /// A transfer that has had no answer reads its link again.
    Refetch(TransferId),
    /// A transfer that has stalled leaves its tail, and looks for the other side's.
    Leaving(TransferId),
    Seeking(TransferId),
    SiblingsRecord,
}

impl Node {
    pub(super) fn start_errand(&mut self, now: Now, cause: Cause, task: Task) {
        self.errands.insert(TransferId(self.rng.random()), (cause, Errand::new(task, now)));
    }

    pub(super) fn has_errand(&self, wanted: &Cause) -> bool {
        self.errands.values().any(|(cause, _)| cause == wanted)
    }

    pub(super) fn advance_errands(&mut self, now: Now) {
        for (id, (cause, mut errand)) in std::mem::take(&mut self.errands) {
            if let Some(finding) = errand.finding(now) {
                self.on_finding(now, cause, finding);
                continue;
            }
            if self.forwarder.has_room(Origin::Own) {
                if errand.needs_routes(now) {
                    self.route_errand(now, id, &mut errand);
                }
                for (first, cell) in errand.poll_cells(now, &mut self.rng) {
                    self.forwarder.push(now, Origin::Own, first, cell, &mut self.rng);
                }
            }
            self.errands.insert(id, (cause, errand));
        }
    }

    pub(super) fn errands_deadline(&self, now: Now) -> Option<Tick> {
        let due = self.errands.values().map(|(_, errand)| errand.deadline()).min()?;
        let is_new = self.errands.values().any(|(_, errand)| errand.is_new(now));
        Some(if due > now.tick || is_new { due } else { now.tick + BLOCKED_POLL })
    }

    /// With too few relays the old routes stay, if there are any.
    fn route_errand(&mut self, now: Now, id: TransferId, errand: &mut Errand) {
        let Ok((plan, performers)) = self.plan_errand(now) else { return };
        let Self { own, keys, rng, .. } = self;
        let expires = now.unix() + CLOCK_TOLERANCE;
        let end =
            Route::ending_at(std::slice::from_ref(own), &keys.squad, own.peer(), id, expires, rng);
        let way_back = end.behind(&plan.inward, rng);
        let halves = performers.chunks(performers.len().div_ceil(2)).cycle().take(2);
        let routes = halves.map(|half| Route::to_performers(half, rng).behind(&plan.outward, rng));
        errand.reroute(routes.collect(), &way_back);
    }

    fn on_finding(&mut self, now: Now, cause: Cause, finding: Finding) {
        match (cause, finding) {
            (Cause::Publication(id), finding) => {
                self.publications.entry(id).and_modify(|publication| publication.on_put(finding));
            }
            (Cause::Lookup(link), finding) => self.findings.push((link, finding, now.tick)),
            (Cause::Refetch(id), Finding::Found(record)) => _ = self.on_refetched(now, id, &record),
            (Cause::Seeking(id), Finding::Found(record)) => _ = self.on_sought(now, id, &record),
            _ => {}
        }
    }
}
