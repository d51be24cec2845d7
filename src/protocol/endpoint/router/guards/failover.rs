//! Taking the next guard while none is up, and telling guards that are gone from those that are
//! only kept busy.

use std::time::Duration;

use libp2p::PeerId;

use super::Guards;
use super::outage::{Outage, Step};
use super::places::Answer;
use super::ration::Cause;
use crate::protocol::crypto::Rng;
use crate::protocol::endpoint::view::View;
use crate::protocol::time::Now;
use crate::protocol::transport::{Connections, Reach};
use crate::protocol::weakness::Weakness;

/// For a guard that was taken for its descriptors to answer, and to be asked.
const NEW_GUARDS_TIME: Duration = Duration::from_secs(4);
const FIRST_START: Duration = Duration::from_secs(60);

impl Guards {
    /// Call while no guard is up, and one is needed.
    pub(super) fn fail_over(&mut self, view: View, connections: &mut Connections, rng: &mut Rng) {
        let now = view.now;
        // One that has been replaced counts as gone. Else a single guard that swallows cells would
        // keep the device from replacing those that are off.
        let answering = self.sample.guards().iter().map(|guard| guard.relay.peer()).find(|guard| {
            connections.is_connected(guard)
                && self.places.answer(guard) != Some(Answer::Unlisted)
                && !self.sample.was_replaced(guard)
                && !view.weaknesses.has(Weakness::BusyIsDown)
        });
        let usual_cause = self.cause_of_outage(now);
        let outage = self.outage.get_or_insert_with(|| {
            self.keepalive.wake();
            Outage::new(now, view.relay.sampling().round_trip())
        });
        // A device that sleeps leaves its connections open, and that shows only when they time out.
        let is_one_connected =
            self.sample.guards().iter().any(|guard| connections.is_connected(&guard.relay.peer()));
        if !is_one_connected && !outage.forced.is_empty() {
            self.sample.count_as_outage(&std::mem::take(&mut outage.forced));
        }
        let newest = self.sample.guards().iter().find(|g| Some(g.relay.peer()) == outage.newest);
        let has_failed = newest
            .is_some_and(|g| connections.reach(now, &g.contact(now, connections)) == Reach::Down);
        let doubts_circuit = view.relay.is_proxied() && !view.weaknesses.has(Weakness::OneCircuit);
        outage.note_guards(now, self.sample.len());
        match outage.step(now, view.relay.last_heard(view.connections), has_failed) {
            Step::Wait => {}
            Step::Redial => {
                self.sample.take_hearsay(u64::MAX);
                self.sample.pin_circuits(now, true);
                connections.forget_failures();
            }
            // Under a wrong clock every guard's key looks lapsed, and so would the next one's.
            Step::Take if view.doubts_clock() => outage.on_take(now, None),
            Step::Take if doubts_circuit && outage.tries_circuit(now) => {
                let peers: Vec<_> =
                    self.sample.guards().iter().map(|guard| guard.relay.peer()).collect();
                peers.into_iter().for_each(|guard| connections.hang_up(guard));
                connections.change_circuit();
            }
            Step::Take => {
                let cause = answering.map_or(usual_cause, Cause::Replacing);
                let taken = self.sample.take(now, cause, |_| true, rng);
                outage.note_guards(now, self.sample.len());
                outage.on_take(now, taken.ok());
                outage.forced.extend(taken.ok().filter(|_| answering.is_some()));
                self.obstacle = taken.err();
            }
        }
    }

    /// Call while the guards that are up answer, but give too few descriptors for a layer. No stranger
    /// can bring that about, so it counts as an outage.
    pub(in crate::protocol::endpoint::router) fn seek_informed_one(
        &mut self,
        now: Now,
        rng: &mut Rng,
    ) {
        if now.tick >= self.next_take_for_descriptors {
            self.next_take_for_descriptors = now.tick + NEW_GUARDS_TIME;
            self.is_review_due |= self.sample.take(now, Cause::Outage, |_| true, rng).is_ok();
        }
    }

    /// A first start is no outage: most of a census may be off, and a network that is hostile then
    /// has chosen the census too.
    fn cause_of_outage(&self, now: Now) -> Cause {
        match self.first_drawn {
            Some(at) if now.since(at) < FIRST_START => Cause::Start,
            _ => Cause::Outage,
        }
    }

    /// Call when a guard has answered a greeting.
    pub(super) fn on_sign_of_life(&mut self, guard: &PeerId) {
        if let Some(outage) = self.outage.as_mut().filter(|outage| !outage.forced.contains(guard)) {
            outage.forced.clear();
        }
    }
}
