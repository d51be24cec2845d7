//! What the router does by itself: it keeps the guards, the census and the layers, and empties its
//! queue.

use bytes::Bytes;
use libp2p::PeerId;

use super::courier::Courier;
use super::drawing::Drawing;
use super::guards::GuardNews;
use super::sources::Standing;
use super::{GUARDS, Router, hash_of};
use crate::protocol::endpoint::squad::Squad;
use crate::protocol::endpoint::view::View;
use crate::protocol::host::Host;
use crate::protocol::identity::Descriptor;
use crate::protocol::onion::{Layer, MAX_MEMBERS, Outcome, TransferId};
use crate::protocol::storage::Journal;
use crate::protocol::time::{Now, Tick, earliest};
use crate::protocol::transport::{Contact, Face, NetCommand, NetEvent, RequestId, Trust};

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
        if face == Face::Census {
            return self.sources.handle_net(view.now, event);
        }
        if face == Face::Endpoint {
            self.access.connections.handle(view.now, event);
        }
        match event {
            NetEvent::Connected { peer, .. } if face == Face::Endpoint => {
                self.guards.on_connected(peer)
            }
            NetEvent::Disconnected(peer) if face == Face::Endpoint => {
                self.guards.on_disconnected(peer)
            }
            NetEvent::Response { id, frame } => self.on_response(view, face, *id, frame),
            _ => {}
        }
    }

    pub fn poll_net(&mut self) -> Option<(Face, NetCommand)> {
        let own = self.access.connections.poll_command().map(|own| (Face::Endpoint, own));
        own.or_else(|| Some((Face::Census, self.sources.connections.poll_command()?)))
    }

    /// The answer to a guard that offers a cell; `None` if the request was malformed.
    pub fn on_offer(&mut self, now: Now, guard: &PeerId, frame: Bytes) -> Option<Bytes> {
        let verdict = self.access.on_offer(frame)?;
        self.vetting.on_cell(now, guard);
        Some(verdict.to_frame())
    }

    /// False if the arrival with this id was no answer to the router itself.
    pub fn on_answer(&mut self, view: View, id: TransferId) -> bool {
        self.layers.on_answer(view.now, id)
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

    /// Call at each of the endpoint's rounds, if the clock is sound.
    pub fn start_round(&mut self, now: Now) {
        self.guards.age(now);
        self.sources.review_soon();
    }

    /// Call when the relay knows more or less of the swarm.
    pub fn on_swarm_changed(&mut self) {
        self.guards.review_soon();
        if self.standing == Standing::Starting || self.sources.has_no_seats() {
            self.sources.review_soon();
        }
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
        let now = view.now;
        self.lag = self.access.connections.lag(now);
        let has_new_supply = self.advance_sources(view, &is_awaited);
        let GuardNews { has_changed, is_news, is_back, has_failed_over } =
            self.guards.advance(view, &self.sources, &mut self.access, is_awaited, &mut self.rng);
        let is_news = is_news || has_new_supply;
        let mut news =
            RouterNews { has_new_sample: has_changed, is_back, is_news, ..Default::default() };
        if has_changed {
            news.has_new_identity = self.guards.sample.take_is_discarded();
            if news.has_new_identity {
                self.layers.reserve.discard();
                self.guards.start_anew();
                self.access.renew(now, journal, &mut self.rng);
            }
            let listed = hash_of(&self.guards.sample.listed(now));
            news.has_new_guards =
                std::mem::replace(&mut self.listed, listed) != listed || news.has_new_identity;
        }
        // They are sealed to the guards that are down, and would hold the queue for long.
        while has_failed_over && self.queue.drop_latest(&()) {}
        let up = self.guards.up(now, &self.access.connections).take(MAX_MEMBERS);
        if self.vetting.track(now, up.map(Descriptor::peer)) {
            self.layers.try_again();
        }
        self.run_errands(view, &mut news);
        news
    }

    /// Keeps the guards connected, and offers the queued cells to their first layers.
    pub fn flush(&mut self, now: Now, host: &mut Host, squad: &Squad) {
        if !self.uses_guards {
            return drop(self.queue.advance(now, &mut host.connections, &|_| Some(Trust::Any)));
        }
        if self.guards.sample.len() > 0 {
            self.access.open();
        }
        let connections = &mut self.access.connections;
        let squad_key = squad.key().unwrap_or(&host.keys.squad);
        self.guards.keep_connected(now, [connections, &mut host.connections], squad_key, || {
            squad.has_old_sibling()
        });
        let vetter = |guard: &Contact| self.guards.is_admitted(&guard.peer).then_some(Trust::Any);
        self.queue.advance(now, connections, &vetter);
        connections.forget_news();
    }

    /// Stores the lists and the layers that have changed. True if any layer had.
    pub fn save(&mut self, journal: &mut Journal) -> bool {
        self.sources.save(journal);
        self.layers.save(journal)
    }

    pub fn save_guards(&self, journal: &mut Journal) {
        journal.save(GUARDS, &self.guards.sample.to_record());
    }

    pub fn upkeep_deadline(&self, now: Now) -> Option<Tick> {
        let has_guard = self.guards_up(now).next().is_some();
        let reserve = self.layers.reserve.deadline(now).filter(|_| has_guard);
        earliest([
            self.guards.deadline(now),
            self.sources.deadline(has_guard),
            reserve,
            self.layers.deadline(now),
            self.vetting.deadline(),
        ])
        .filter(|_| self.uses_guards)
    }

    pub fn queue_deadline(&self) -> Option<Tick> {
        self.queue.deadline()
    }

    /// True if there is news of what can be drawn.
    fn advance_sources(&mut self, view: View, is_awaited: impl Fn() -> bool) -> bool {
        let standing = self.guards.standing(view.now, &self.access.connections, is_awaited);
        if std::mem::replace(&mut self.standing, standing) != standing {
            self.sources.review_soon();
        }
        let has_ended = self.sources.advance(view, standing, &mut self.rng);
        if has_ended && standing != Standing::Idle {
            self.guards.review_soon();
            self.layers.reserve.on_census(self.sources.census());
        }
        has_ended
    }

    /// Does all that goes to the guards, or through them.
    fn run_errands(&mut self, view: View, news: &mut RouterNews) {
        let now = view.now;
        let has_guard = self.guards_up(now).next().is_some();
        let has_work_for_guards =
            || self.layers.reserve.has_work(now) || self.guards.is_inquiry_due(now);
        let has_work =
            self.layers.has_work() || self.vetting.has_work(now) || self.guards.is_inquiring();
        if !(has_work || has_guard && has_work_for_guards()) {
            return;
        }
        let up: Layer = self.guards_up(now).take(MAX_MEMBERS).cloned().collect();
        let lane_guards =
            up.iter().filter(|guard| self.guards.has_lane(&guard.peer())).cloned().collect();
        let Self { access, queue, rng, sources, guards, layers, picker, vetting, .. } = self;
        let courier =
            &mut Courier { view, guards: up, lane_guards, lag: self.lag, access, queue, rng };
        let drawing = Drawing { picker, sources };
        news.is_news |= has_guard && layers.reserve.advance(courier, drawing);
        layers.advance(courier, drawing, vetting);
        news.replaced = layers.take_replaced();
        if has_guard && layers.lacks_descriptors(now) {
            guards.seek_informed_one(now, courier.rng);
        }
        guards.advance_inquiry(courier);
        guards.on_swallowing(now, &vetting.advance(courier));
    }

    fn on_response(&mut self, view: View, face: Face, id: RequestId, frame: &Option<Bytes>) {
        let now = view.now;
        if self.guards.on_response(view, face, id, frame)
            || self.uses_guards != (face == Face::Endpoint)
        {
            return;
        }
        match self.queue.on_response(now, id, frame.clone()) {
            _ if !self.uses_guards => {}
            Some(Outcome { peer, verdict, .. }) => self.guards.on_verdict(now, peer, verdict),
            None => _ = self.layers.on_response(now, id, frame),
        }
    }
}
