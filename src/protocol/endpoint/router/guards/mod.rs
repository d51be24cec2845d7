//! Guards: the few relays that the endpoint talks to, and the only ones that see its address. They
//! are Tor's entry guards, but shared by a squad, and taken on demand.
//!
//! Every new guard is another draw for an attacker, who can provoke new routes by opening transfers
//! or going silent (the predecessor attack). So nothing that the other end does takes a guard: the
//! next candidate is taken only when no guard will take a cell.

mod candidate;
mod candidates;
mod failover;
mod keepalive;
mod outage;
mod places;
mod ration;
mod sample;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use libp2p::PeerId;
use rand::RngExt;

use keepalive::Keepalive;
use outage::Outage;
use places::{Answer, Places};
use ration::Cause;
pub(crate) use ration::MAX_GUARD_LIMIT;
use sample::Guard;
pub(crate) use sample::{GuardConfig, Sample};

use super::access::Access;
use super::courier::Courier;
use super::inquiry::Inquiry;
use super::sources::{Sources, Standing, Supply};
use crate::protocol::crypto::{Rng, Secret};
use crate::protocol::endpoint::view::{Shortage, View};
use crate::protocol::identity::Descriptor;
use crate::protocol::onion::Layer;
use crate::protocol::proto::{Greeting, Swap, Verdict};
use crate::protocol::time::{HOUR, Now, Tick, earliest};
use crate::protocol::transport::{Circuit, Connections, Face, RequestId};

/// Guards count as wanted for this long after a cell or a route was.
const WANTING: Duration = Duration::from_secs(10);
/// A guard accepts cells before it knows that it can deliver them, so one that was lost is dialled
/// this often while cells are on their way, and in the first minute of an outage.
const EAGER_REDIAL: Duration = Duration::from_secs(1);
const EAGER_OUTAGE: Duration = Duration::from_secs(60);
const CALM_REDIAL: Duration = Duration::from_secs(15);
/// For a guard that has not been heard of for days.
const RARE_REDIAL: Duration = Duration::from_secs(60);
/// A guard counts as down once it has been busy for this long, which strangers can bring about...
const MAX_BUSY: Duration = Duration::from_secs(30);
/// ...and for this long after it last turned a cell away, or was found to pass none on.
const DISGRACE: Duration = Duration::from_secs(10);
const LONG_DISGRACE: Duration = Duration::from_secs(10 * 60);
/// A shorter outage is only a slow answer.
const BRIEF_OUTAGE: Duration = Duration::from_secs(1);
const SIBLINGS_TURN: Duration = Duration::from_secs(3);
/// The guards are asked for the candidates' descriptors this often, in seconds.
const INQUIRY_PAUSE: Range<u64> = 12 * HOUR..24 * HOUR;

pub(crate) struct Guards {
    pub sample: Sample,
    keepalive: Keepalive,
    /// The same under the lasting identity, for tails that name it.
    old_keepalive: Keepalive,
    places: Places,
    /// For the candidates' descriptors.
    inquiry: Option<Inquiry>,
    next_inquiry: Tick,
    next_take_for_descriptors: Tick,
    /// When the sample was drawn, if that was in this run and no guard has been up since.
    first_drawn: Option<Tick>,
    /// After the sample was given up: until when a sibling may draw the next one first.
    yields_until: Option<Tick>,
    /// When each guard that turns cells away counts as down.
    failing: BTreeMap<PeerId, Range<Tick>>,
    wanted_until: Tick,
    /// The starting guards are to be taken, though nothing is to be sent.
    is_preparing: bool,
    is_review_due: bool,
    was_up: bool,
    outage: Option<Outage>,
    obstacle: Option<Shortage>,
}

/// What [`Guards::advance`] found.
#[derive(Default)]
pub(crate) struct GuardNews {
    /// The sample should be stored, and told to the siblings.
    pub has_changed: bool,
    /// Whether a guard is up has changed, or the reason why none is.
    pub is_news: bool,
    /// A guard is up after an outage.
    pub is_back: bool,
    /// A new one was taken in that outage.
    pub has_failed_over: bool,
}

impl Guards {
    pub fn new(sample: Sample) -> Self {
        Self {
            sample,
            keepalive: Keepalive::default(),
            old_keepalive: Keepalive::default(),
            places: Places::default(),
            inquiry: None,
            next_inquiry: Tick::ZERO,
            next_take_for_descriptors: Tick::ZERO,
            first_drawn: None,
            yields_until: None,
            failing: BTreeMap::new(),
            wanted_until: Tick::ZERO,
            is_preparing: false,
            is_review_due: true,
            was_up: false,
            outage: None,
            obstacle: None,
        }
    }

    /// The guards that are connected, answering, and taking cells.
    pub fn up<'a>(
        &'a self,
        now: Now,
        connections: &'a Connections,
    ) -> impl Iterator<Item = &'a Descriptor> {
        self.sample.guards().iter().filter_map(move |guard| guard.relay.honoured(now)).filter(
            move |guard| {
                let peer = guard.peer();
                self.is_admitted(&peer)
                    && connections.is_ready(now, &peer)
                    && !self.failing.get(&peer).is_some_and(|down| down.contains(&now.tick))
            },
        )
    }

    /// Whether the guard has given this device a place. Until then a cell would count as a stranger's.
    pub fn is_admitted(&self, guard: &PeerId) -> bool {
        self.places.answer(guard) == Some(Answer::Admitted)
    }

    /// Whether the guard has ever been known to have a client lane.
    pub fn has_lane(&self, guard: &PeerId) -> bool {
        self.sample
            .guards()
            .iter()
            .any(|known| known.relay.peer() == *guard && known.relay.entry.has_lane)
    }

    /// Whether a guard that is up is of an earlier release.
    pub fn has_one_without_lane(&self, now: Now, connections: &Connections) -> bool {
        self.up(now, connections).any(|guard| !self.has_lane(&guard.peer()))
    }

    /// Whether a guard that is up is reached through a circuit or a punched hole.
    pub fn has_one_behind_nat(&self, now: Now, connections: &Connections) -> bool {
        let is_hidden = |guard: &Descriptor| {
            guard.contact.addresses.iter().any(|a| Circuit::parse(a).is_some())
        };
        self.up(now, connections).any(is_hidden)
    }

    pub(super) fn standing(
        &self,
        now: Now,
        connections: &Connections,
        is_awaited: impl Fn() -> bool,
    ) -> Standing {
        if self.up(now, connections).next().is_some() {
            Standing::GuardUp
        } else if !self.sample.is_undrawn() {
            Standing::Outage
        } else if self.yields_until.is_some() {
            Standing::Idle
        } else if self.is_preparing || now.tick < self.wanted_until || is_awaited() {
            Standing::Starting
        } else {
            Standing::Idle
        }
    }

    /// The guards to put in a route: those that are listed, less any that swallow cells.
    pub fn for_route(&self, now: Now) -> Layer {
        let mut guards = self.sample.listed(now);
        guards.retain(|guard| !self.swallows_cells(now, &guard.peer()));
        guards
    }

    /// Why no guard is taken, though none is up.
    pub fn obstacle(&self) -> Option<Shortage> {
        self.obstacle
    }

    /// Call when a cell is to be sent, or a route to be built.
    pub fn want(&mut self, now: Now) {
        if std::mem::replace(&mut self.wanted_until, now.tick + WANTING) <= now.tick {
            self.keepalive.wake();
            self.is_review_due = true;
        }
    }

    /// Has the starting guards taken as soon as there are candidates.
    pub fn prepare(&mut self) {
        (self.is_preparing, self.is_review_due) = (true, true);
    }

    /// Call when there may be new candidates.
    pub fn review_soon(&mut self) {
        self.is_review_due = true;
    }

    /// Makes guards of these candidates. False if the limits do not allow it, or one is none any more.
    pub fn take_all(&mut self, now: Now, peers: &[PeerId], rng: &mut Rng) -> bool {
        // Else one guard that was forced on this device would bring all the others with it.
        if !peers.iter().any(|peer| self.sample.was_forced(peer)) {
            while self.sample.take(now, Cause::Outage, |next| peers.contains(next), rng).is_ok() {}
        }
        peers.iter().all(|peer| self.sample.contains(peer))
    }

    /// Call when this device has slept or moved.
    pub fn on_new_network(&mut self, now: Now) {
        self.keepalive.greet_all(now);
        self.old_keepalive.greet_all(now);
    }

    /// Call once a round, if the clock is sound.
    pub fn age(&mut self, now: Now) {
        self.sample.age(now);
        self.is_review_due = true;
    }

    /// These guards accept cells, and pass none on.
    pub fn on_swallowing(&mut self, now: Now, guards: &[PeerId]) {
        self.failing
            .extend(guards.iter().map(|guard| (*guard, now.tick..now.tick + LONG_DISGRACE)));
        // So that the outage, if this begins one, is noticed at once.
        self.is_review_due |= !guards.is_empty();
    }

    pub fn on_connected(&mut self, peer: &PeerId) {
        self.failing.remove(peer);
        self.places.forget_answer(peer);
        self.keepalive.greet(peer);
    }

    pub fn on_disconnected(&mut self, peer: &PeerId) {
        self.places.forget_answer(peer);
    }

    pub fn on_verdict(&mut self, now: Now, peer: PeerId, verdict: Verdict) {
        if self.swallows_cells(now, &peer) {
            return;
        }
        let from = now.tick + if verdict == Verdict::Busy { MAX_BUSY } else { Duration::ZERO };
        match self.failing.remove(&peer).filter(|down| now.tick < down.end) {
            _ if verdict == Verdict::Accepted => {}
            down => {
                let from = down.map_or(from, |down| down.start.min(from));
                self.failing.insert(peer, from..now.tick + DISGRACE);
            }
        }
    }

    /// False if the request was neither a greeting nor for the candidates' descriptors.
    pub fn on_response(
        &mut self,
        view: View,
        face: Face,
        id: RequestId,
        frame: &Option<Bytes>,
    ) -> bool {
        let is_endpoint = face == Face::Endpoint;
        if is_endpoint
            && self.inquiry.as_mut().is_some_and(|inquiry| inquiry.on_response(view.now, id, frame))
        {
            return true;
        }
        let keepalive = if is_endpoint { &mut self.keepalive } else { &mut self.old_keepalive };
        let Some((guard, swap)) = keepalive.on_response(id, frame.clone()) else { return false };
        let Some(Swap { own, greeting_answer, .. }) = swap else { return true };
        let is_listed = own.is_some();
        let own = view.relay.sampling().read_names(view.now, own, 1);
        own.iter().filter(|own| own.peer() == guard).for_each(|own| self.sample.on_descriptor(own));
        if is_endpoint {
            let answer = match greeting_answer {
                _ if !is_listed => Answer::Unlisted,
                Some(answer) if answer.is_admitted => Answer::Admitted,
                Some(answer) => Answer::Refused(answer.price),
                None if self.has_lane(&guard) => Answer::Refused(0),
                None => Answer::Admitted,
            };
            self.places.on_answer(guard, answer);
            self.on_sign_of_life(&guard);
        }
        true
    }

    /// Takes the guards that are needed. `is_awaited`: whether anyone may send to the squad unasked.
    pub(super) fn advance(
        &mut self,
        view: View,
        sources: &Sources,
        access: &mut Access,
        is_awaited: impl Fn() -> bool,
        rng: &mut Rng,
    ) -> GuardNews {
        let (now, wanted_until) = (view.now, self.wanted_until);
        let is_needed = || now.tick < wanted_until || is_awaited();
        if let Some(guard) = self.places.advance(now, &access.descriptor().peer(), rng) {
            self.keepalive.greet(&guard);
        }
        let connections = &mut access.connections;
        self.take_turns(view);
        if std::mem::take(&mut self.is_review_due) || self.sample.has_changed {
            let supply = sources.supply(view, self.standing(now, connections, &is_awaited));
            self.review(view, supply, is_needed, rng);
        }
        self.failing.retain(|_, down| now.tick < down.end);
        let (is_up, obstacle) = (self.up(now, connections).next().is_some(), self.obstacle);
        let mut news = GuardNews::default();
        if !is_up && !self.sample.is_undrawn() && is_needed() {
            self.fail_over(view, connections, rng);
        } else if let Some(outage) = self.outage.take() {
            news.is_back = is_up && now.since(outage.began) >= BRIEF_OUTAGE;
            (news.has_failed_over, self.obstacle) = (is_up && outage.newest.is_some(), None);
        }
        news.is_news =
            std::mem::replace(&mut self.was_up, is_up) != is_up || obstacle != self.obstacle;
        self.is_review_due |= news.is_news && is_up;
        self.first_drawn.take_if(|_| is_up);
        news.has_changed = std::mem::take(&mut self.sample.has_changed);
        if news.has_changed {
            self.keepalive.wake();
            self.old_keepalive.wake();
        }
        news
    }

    /// Call when the sample has been given up, and the endpoint has a new identity.
    pub(super) fn start_anew(&mut self) {
        self.places = Places::default();
        self.outage = None;
        self.obstacle = None;
    }

    pub(super) fn is_inquiring(&self) -> bool {
        self.inquiry.is_some()
    }

    pub(super) fn is_inquiry_due(&self, now: Now) -> bool {
        now.tick >= self.next_inquiry
    }

    /// Keeps the candidates' descriptors fresh, which spares are sealed to.
    pub(super) fn advance_inquiry(&mut self, courier: &mut Courier) {
        let now = courier.view.now;
        if let Some(findings) = self.inquiry.as_ref().and_then(|inquiry| inquiry.findings(now)) {
            findings.descriptors.iter().for_each(|new| self.sample.on_descriptor(new));
            self.inquiry = None;
        } else if self.inquiry.is_none()
            && now.tick >= self.next_inquiry
            && !courier.guards.is_empty()
        {
            let peers = self.sample.candidates.iter().map(|candidate| candidate.peer()).collect();
            self.inquiry = Some(Inquiry::for_descriptors(courier, peers));
            self.next_inquiry =
                now.tick + Duration::from_secs(courier.rng.random_range(INQUIRY_PAUSE));
        }
    }

    /// Dials and greets the guards: as the endpoint, and as the device where tails still name that.
    pub fn keep_connected(
        &mut self,
        now: Now,
        [endpoint, device]: [&mut Connections; 2],
        squad_key: &Secret,
        has_old_sibling: impl FnOnce() -> bool,
    ) {
        let is_eager = now.tick < self.wanted_until
            || self.outage.as_ref().is_some_and(|outage| now.since(outage.began) < EAGER_OUTAGE);
        let pause = |guard: &Guard| match &guard.relay.descriptor {
            Some(last) if !last.is_current(now) => RARE_REDIAL,
            _ if is_eager => EAGER_REDIAL,
            _ => CALM_REDIAL,
        };
        let (guards, resets) = (self.sample.guards(), self.sample.resets());
        let contacts = |connections: &Connections| {
            guards.iter().map(|guard| (guard.contact(now, connections), pause(guard))).collect()
        };
        self.keepalive.advance(now, endpoint, contacts, |guard| {
            self.places.greeting(squad_key, resets, guard)
        });
        let old_contacts = |_: &Connections| {
            let are_all_old = has_old_sibling();
            let old =
                guards.iter().filter(|guard| are_all_old || now.unix() < guard.knows_device_until);
            old.map(|guard| (guard.relay.contact().clone(), CALM_REDIAL)).collect()
        };
        self.old_keepalive.advance(now, device, old_contacts, |_| Greeting::default());
    }

    pub fn deadline(&self, now: Now) -> Option<Tick> {
        let turns = self.failing.values().flat_map(|down| [down.start, down.end]);
        earliest([
            self.keepalive.deadline(),
            self.old_keepalive.deadline(),
            self.places.deadline(),
            self.yields_until,
            self.inquiry.as_ref().map(Inquiry::deadline),
            self.outage.as_ref().and_then(Outage::deadline),
            turns.filter(|turn| *turn > now.tick).min(),
            self.is_review_due.then_some(now.tick),
        ])
    }

    /// Siblings give a sample up together. If they all drew at once, each would add guards of its own.
    fn take_turns(&mut self, view: View) {
        if self.sample.is_discarded {
            let me = view.relay.descriptor().peer();
            let earlier = view.squad.siblings().range(..me);
            let turn = earlier.filter(|sibling| view.connections.is_connected(sibling)).count();
            self.yields_until = Some(view.now.tick + SIBLINGS_TURN * turn as u32);
        }
        self.is_review_due |= self.yields_until.take_if(|due| *due <= view.now.tick).is_some();
    }

    fn swallows_cells(&self, now: Now, guard: &PeerId) -> bool {
        self.failing.get(guard).is_some_and(|down| down.end > now.tick + DISGRACE)
    }

    fn review(&mut self, view: View, supply: Supply, is_needed: impl Fn() -> bool, rng: &mut Rng) {
        let now = view.now;
        self.old_keepalive.wake();
        self.sample.pin_circuits(now, false);
        if view.check_swarm().is_err() {
            return;
        }
        let last =
            |sample: &Sample| sample.candidates.iter().last().map(|candidate| candidate.peer());
        let last_before = last(&self.sample);
        match supply {
            Supply::Census(census) => {
                self.sample.draw_from(now, census, |peer| view.is_own(peer), rng)
            }
            Supply::NoCensus => self.sample.draw_from_known(now, view.relays(), rng),
            Supply::Pending => {}
        }
        if last(&self.sample) != last_before {
            self.next_inquiry = now.tick;
            if last_before.is_none() && self.sample.len() == 0 {
                self.first_drawn = Some(now.tick);
            }
        }
        let is_wanted = self.sample.is_short_of_guards() && (self.is_preparing || is_needed());
        while is_wanted
            && self.sample.is_short_of_guards()
            && self.sample.take(now, Cause::Start, |_| true, rng).is_ok()
        {
            self.is_preparing = false;
        }
    }
}
