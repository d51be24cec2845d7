//! What the router does by itself: it keeps the guards, the pool and the layers, and empties its
//! queue.

use bytes::Bytes;
use libp2p::PeerId;

use super::courier::Courier;
use super::guards::GuardNews;
use super::{GUARDS, Router, hash_of};
use crate::protocol::endpoint::squad::Squad;
use crate::protocol::endpoint::view::View;
use crate::protocol::host::Host;
use crate::protocol::identity::Descriptor;
use crate::protocol::onion::{MAX_MEMBERS, Outcome, TransferId};
use crate::protocol::storage::Journal;
use crate::protocol::time::{Now, Tick, earliest};
use crate::protocol::transport::{Face, NetEvent, RequestId};

/// What [`Router::advance`] found.
#[derive(Default)]
pub(crate) struct RouterNews {
    /// The siblings should be told the guards.
    pub has_new_sample: bool,
    /// And the endpoint's descriptor.
    pub has_new_identity: bool,
    /// Every route should be built anew.
    pub has_new_guards: bool,
    /// A guard is up after an outage, in which cells were lost.
    pub is_back: bool,
    /// A route that could not be built may now be, or there is another reason why not.
    pub is_news: bool,
    /// The layers that have new members.
    pub replaced: Vec<TransferId>,
}

impl Router {
    /// An event of the endpoint's face, or of the device's after its connections have had it.
    pub fn handle_net(&mut self, view: View, face: Face, event: &NetEvent) {
        if face == Face::Endpoint {
            self.access.connections.handle(view.now, event);
        }
        match event {
            NetEvent::Connected { peer, .. } if face == Face::Endpoint => {
                self.guards.on_connected(peer)
            }
            NetEvent::Response { id, frame } => self.on_response(view, face, *id, frame),
            _ => {}
        }
    }

    /// The answer to a guard that offers a cell; `None` if the request was malformed.
    pub fn on_offer(&mut self, now: Now, guard: &PeerId, frame: Bytes) -> Option<Bytes> {
        let verdict = self.access.on_offer(frame)?;
        self.vetting.on_cell(now, guard);
        Some(verdict.to_frame())
    }

    /// False if the arrival with this id was no answer to the router itself.
    pub fn on_answer(&mut self, view: View, id: TransferId, payload: &[u8]) -> bool {
        self.pool.on_answer(view, id, payload) || self.layers.on_answer(view, id, payload)
    }

    /// Call when this device has slept or moved.
    pub fn on_new_network(&mut self, now: Now) {
        self.access.connections.forget_failures();
        self.guards.on_new_network(now);
    }

    /// Call when the relay has a new descriptor, which is at the start and once a round.
    pub fn review(&mut self, view: View, journal: &mut Journal) {
        let availability = view.relay.descriptor().availability;
        self.access.review(view.now, availability, view.doubts_clock(), journal, &mut self.rng);
    }

    /// `is_awaited`: whether anyone may send to the squad unasked.
    pub fn advance(
        &mut self,
        view: View,
        journal: &mut Journal,
        is_awaited: impl Fn() -> bool,
    ) -> RouterNews {
        if !self.uses_guards {
            self.lag = view.connections.lag(view.now);
            return RouterNews::default();
        }
        let (now, connections) = (view.now, &mut self.access.connections);
        self.lag = connections.lag(now);
        let GuardNews { has_changed, is_news, is_back, has_failed_over } =
            self.guards.advance(view, &self.picker, connections, is_awaited, &mut self.rng);
        let mut news =
            RouterNews { has_new_sample: has_changed, is_back, is_news, ..Default::default() };
        if has_changed {
            news.has_new_identity = self.guards.sample.take_is_discarded();
            if news.has_new_identity {
                // The guards that were given up chose the strangers.
                self.pool.discard();
                self.access.renew(now, journal, &mut self.rng);
            }
            let listed = hash_of(&self.guards.sample.listed(now));
            news.has_new_guards =
                std::mem::replace(&mut self.listed, listed) != listed || news.has_new_identity;
        }
        // They are sealed to the guards that are down, and would hold the queue for long.
        while has_failed_over && self.queue.drop_latest(&()) {}
        let up = self.guards.up(now, &self.access.connections).take(MAX_MEMBERS);
        self.vetting.track(now, up.map(Descriptor::peer));
        if self.pool.has_work(now) || self.layers.has_work() || self.vetting.has_work(now) {
            let guards = self.guards_up(now).take(MAX_MEMBERS).cloned().collect();
            let Self { access, queue, rng, pool, layers, picker, vetting, .. } = self;
            let courier = &mut Courier { view, guards, lag: self.lag, access, queue, rng };
            news.is_news |= pool.advance(courier);
            layers.advance(courier, picker, pool, vetting);
            news.replaced = layers.take_replaced();
            self.guards.on_swallowing(now, &vetting.advance(courier));
        }
        news
    }

    /// Keeps the guards connected, and offers the queued cells to their first layers.
    pub fn flush(&mut self, now: Now, host: &mut Host, squad: &Squad) {
        if !self.uses_guards {
            return drop(self.queue.advance(now, &mut host.connections));
        }
        if self.guards.sample.len() > 0 {
            self.access.open();
        }
        let connections = &mut self.access.connections;
        self.guards
            .keep_connected(now, [connections, &mut host.connections], || squad.has_old_sibling());
        self.queue.advance(now, connections);
        connections.forget_news();
    }

    /// Stores the pool and the layers that have changed. True if any layer had.
    pub fn save(&mut self, journal: &mut Journal) -> bool {
        self.pool.save(journal);
        self.layers.save(journal)
    }

    pub fn save_guards(&self, journal: &mut Journal) {
        journal.save(GUARDS, &self.guards.sample.to_record());
    }

    pub fn upkeep_deadline(&self, now: Now) -> Option<Tick> {
        let pool = self.pool.deadline(self.guards_up(now).next().is_some());
        earliest([self.guards.deadline(now), pool, self.layers.deadline(), self.vetting.deadline()])
            .filter(|_| self.uses_guards)
    }

    pub fn queue_deadline(&self) -> Option<Tick> {
        self.queue.deadline()
    }

    fn on_response(&mut self, view: View, face: Face, id: RequestId, frame: &Option<Bytes>) {
        if self.guards.on_response(view, face, id, frame.clone())
            || self.uses_guards != (face == Face::Endpoint)
        {
            return;
        }
        match self.queue.on_response(view.now, id, frame.clone()) {
            Some(Outcome { peer, verdict, .. }) if self.uses_guards => {
                self.guards.on_verdict(view.now, peer, verdict)
            }
            _ => _ = self.pool.on_response(view, id, frame.clone()),
        }
    }
}
