//! Guards: the few relays that the endpoint talks to, and the only ones that see its address. They
//! are Tor's entry guards, but shared by a squad, and taken on demand.
//!
//! Every new guard is another draw for an attacker, who can provoke new routes by opening transfers
//! or going silent (the predecessor attack). So nothing that the other end does takes a guard: the
//! next candidate is taken only when no guard will take a cell.

mod keepalive;
mod outage;
mod ration;
mod sample;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use libp2p::PeerId;

use keepalive::Keepalive;
use outage::{Outage, Step};
pub(crate) use ration::MAX_GUARD_LIMIT;
use sample::Guard;
pub(crate) use sample::{GuardConfig, Sample};

use crate::protocol::crypto::Rng;
use crate::protocol::endpoint::view::{Routed, Shortage, View};
use crate::protocol::identity::Descriptor;
use crate::protocol::onion::{Layer, Picker};
use crate::protocol::proto::Verdict;
use crate::protocol::time::{Now, Tick, earliest};
use crate::protocol::transport::{Connections, Face, Reach, RequestId};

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

pub(crate) struct Guards {
    pub sample: Sample,
    keepalive: Keepalive,
    /// The same under the lasting identity, for tails that name it.
    old_keepalive: Keepalive,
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
        self.sample.guards().iter().map(|guard| &guard.descriptor).filter(move |guard| {
            let peer = guard.peer();
            guard.is_honoured(now)
                && connections.is_ready(now, &peer)
                && !self.failing.get(&peer).is_some_and(|down| down.contains(&now.tick))
        })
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
        while self.sample.take(now, true, |next| peers.contains(&next.peer()), rng).is_ok() {}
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

    /// False if the request was no greeting.
    pub fn on_response(
        &mut self,
        view: View,
        face: Face,
        id: RequestId,
        frame: Option<Bytes>,
    ) -> bool {
        let keepalive =
            if face == Face::Endpoint { &mut self.keepalive } else { &mut self.old_keepalive };
        let Some((guard, own)) = keepalive.on_response(id, frame) else { return false };
        let own = view.relay.sampling().read_names(view.now, own, 1);
        own.iter().filter(|own| own.peer() == guard).for_each(|own| self.sample.on_descriptor(own));
        true
    }

    /// Takes the guards that are needed. `is_awaited`: whether anyone may send to the squad unasked.
    pub fn advance(
        &mut self,
        view: View,
        picker: &Picker,
        connections: &mut Connections,
        is_awaited: impl Fn() -> bool,
        rng: &mut Rng,
    ) -> GuardNews {
        let (now, wanted_until) = (view.now, self.wanted_until);
        let is_needed = || now.tick < wanted_until || is_awaited();
        if std::mem::take(&mut self.is_review_due) || self.sample.has_changed {
            self.review(view, picker, is_needed, rng);
        }
        self.failing.retain(|_, down| now.tick < down.end);
        let (is_up, obstacle) = (self.up(now, connections).next().is_some(), self.obstacle);
        let mut news = GuardNews::default();
        if !is_up && (self.sample.len() > 0 || self.sample.used(now) > 0) && is_needed() {
            self.fail_over(view, connections, rng);
        } else if let Some(outage) = self.outage.take() {
            news.is_back = is_up && now.since(outage.began) >= BRIEF_OUTAGE;
            (news.has_failed_over, self.obstacle) = (is_up && outage.newest.is_some(), None);
        }
        news.is_news =
            std::mem::replace(&mut self.was_up, is_up) != is_up || obstacle != self.obstacle;
        news.has_changed = std::mem::take(&mut self.sample.has_changed);
        if news.has_changed {
            self.keepalive.wake();
            self.old_keepalive.wake();
        }
        news
    }

    /// Dials and greets the guards: as the endpoint, and as the device where tails still name that.
    pub fn keep_connected(
        &mut self,
        now: Now,
        [endpoint, device]: [&mut Connections; 2],
        has_old_sibling: impl FnOnce() -> bool,
    ) {
        let is_eager = now.tick < self.wanted_until
            || self.outage.as_ref().is_some_and(|outage| now.since(outage.began) < EAGER_OUTAGE);
        let pause = |guard: &Guard| match guard.descriptor.is_current(now) {
            true if is_eager => EAGER_REDIAL,
            true => CALM_REDIAL,
            false => RARE_REDIAL,
        };
        let guards = self.sample.guards();
        self.keepalive
            .advance(now, endpoint, || guards.iter().map(|g| (g.contact(), pause(g))).collect());
        self.old_keepalive.advance(now, device, || {
            let are_all_old = has_old_sibling();
            let old =
                guards.iter().filter(|guard| are_all_old || now.unix() < guard.knows_device_until);
            old.map(|guard| (guard.descriptor.contact.clone(), CALM_REDIAL)).collect()
        });
    }

    pub fn deadline(&self, now: Now) -> Option<Tick> {
        let turns = self.failing.values().flat_map(|down| [down.start, down.end]);
        earliest([
            self.keepalive.deadline(),
            self.old_keepalive.deadline(),
            self.outage.as_ref().and_then(Outage::deadline),
            turns.filter(|turn| *turn > now.tick).min(),
            self.is_review_due.then_some(now.tick),
        ])
    }

    fn swallows_cells(&self, now: Now, guard: &PeerId) -> bool {
        self.failing.get(guard).is_some_and(|down| down.end > now.tick + DISGRACE)
    }

    fn review(&mut self, view: View, picker: &Picker, is_needed: impl Fn() -> bool, rng: &mut Rng) {
        let now = view.now;
        self.old_keepalive.wake();
        self.sample.pin_circuits(now, false);
        let lacks_guards = self.sample.is_short_of_guards() && (self.is_preparing || is_needed());
        if (self.sample.len() == 0 && !lacks_guards) || view.check_swarm().is_err() {
            return;
        }

        if self.sample.is_short_of_candidates() {
            let strangers =
                view.relay.scouts().relays(now).filter(|r| !view.squad.is_sibling(&r.peer()));
            let mut relays: Layer = strangers.cloned().collect();
            picker.shuffle(&mut relays, rng);
            self.sample.top_up(now, relays);
        }
        while lacks_guards
            && self.sample.is_short_of_guards()
            && self.sample.take(now, false, |_| true, rng).is_ok()
        {
            self.is_preparing = false;
        }
    }

    fn fail_over(&mut self, view: View, connections: &mut Connections, rng: &mut Rng) {
        let now = view.now;
        let outage = self.outage.get_or_insert_with(|| {
            self.keepalive.wake();
            Outage::new(now, view.relay.sampling().round_trip())
        });
        let newest =
            self.sample.guards().iter().find(|g| Some(g.descriptor.peer()) == outage.newest);
        let has_failed =
            newest.is_some_and(|g| connections.reach(now, &g.contact()) == Reach::Down);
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
            Step::Take => {
                let taken: Routed<PeerId> = self.sample.take(now, true, |_| true, rng);
                outage.note_guards(now, self.sample.len());
                outage.on_take(now, taken.ok());
                self.obstacle = taken.err();
            }
        }
    }
}
