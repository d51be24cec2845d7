//! Scouting: gathering the relays from which guards may be drawn, whether or not any ever is.
//!
//! Anyone can read the directory, and a swap or a DHT look-up shows whom a device has heard of. If
//! guards came from there, whoever knew a link's guards could look for the device that knows them
//! all. So scouting asks for names by requests of its own, and what it learns goes nowhere else.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use libp2p::PeerId;
use prost::Message;
use rand::seq::IteratorRandom;

use super::directory::Directory;
use super::partners::Partners;
use super::visits::Visits;
use super::{MAX_NAMES, Sampling, SamplingConfig, SwapContext};
use crate::protocol::crypto::Secret;
use crate::protocol::identity::Descriptor;
use crate::protocol::proto;
use crate::protocol::time::{Backoff, Now, Tick, earliest};
use crate::protocol::transport::{NetCommand, Protocol, RequestId, ShortId};

const CAPACITY: usize = 32;
/// At first a few names from each of several relays, so that no one of them picks many.
const FIRST_NAMES: usize = 6;
const ASKED_AT_ONCE: usize = 4;
/// Liars name only each other, and a min-wise sample sheds their excess only as it hears of more
/// relays. So a new device asks this many, at this pace, before it slows down.
const EAGER_ASKS: usize = 160;
const EAGER_PAUSE: Duration = Duration::from_secs(6);
/// The first relays are asked once this many are known, or sampling has settled.
const ENOUGH_TO_ASK: usize = 16;
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE_IN_ROUNDS: u32 = 8;
/// How long the first visits are waited for. Else guards would be those that answer soonest.
const SETTLING_TIME: Duration = Duration::from_millis(1500);

pub(crate) struct Scouts {
    /// A min-wise sample, under a rank of its own.
    pub(in crate::protocol::relay) found: Directory,
    visits: Visits,
    partners: Partners,
    /// Each with its peer, and whether it is a visit.
    open: BTreeMap<RequestId, (PeerId, bool)>,
    timer: Backoff,
    /// As in [`Sampling`].
    next_call: Tick,
    has_begun: bool,
    /// The relays that were asked in this run; a stored sample counts as enough of them.
    asked: usize,
    first_answer: Option<Tick>,
    is_settled: bool,
}

impl Scouts {
    pub fn new(
        salt: &Secret,
        config: &SamplingConfig,
        record: proto::PeersRecord,
        now: Now,
    ) -> Self {
        let config = SamplingConfig { samples: config.samples.min(CAPACITY), ..config.clone() };
        let found = Directory::new(&salt.derive("spores/1 scouting"), &config, record, now);
        let is_settled =
            2 * found.iter().filter(|peer| peer.is_current(now)).count() >= config.samples;
        Self {
            is_settled,
            asked: if is_settled { EAGER_ASKS } else { 0 },
            found,
            visits: Visits::default(),
            partners: Partners::new(&config.policy),
            open: BTreeMap::new(),
            timer: Backoff::new(now.tick, FIRST_PAUSE, LONGEST_PAUSE_IN_ROUNDS * config.round),
            next_call: Tick::ZERO,
            has_begun: false,
            first_answer: None,
        }
    }

    pub fn is_settled(&self) -> bool {
        self.is_settled
    }

    /// Relays that this device has reached. None until it has had time to find a fair sample.
    pub fn relays(&self, now: Now) -> impl Iterator<Item = &Descriptor> {
        self.found.iter().filter(move |peer| self.is_settled && peer.is_current(now))
    }

    pub fn advance(&mut self, context: &mut SwapContext, sampling: &Sampling) {
        let now = context.now;
        let is_first = !self.has_begun
            && !sampling.config.is_plain
            && sampling.has_been_answered()
            && (sampling.directory.len() >= ENOUGH_TO_ASK || sampling.is_settled(now));
        self.has_begun |= is_first;
        let pause = if self.is_settled { sampling.pace.pause() } else { Duration::ZERO };
        // Those that were named are visited first, or asking for more would leave no time for them.
        let may_ask = now.tick >= self.next_call && (pause.is_zero() || self.visits.is_idle());
        if self.has_begun && self.timer.fire(now) && may_ask {
            let is_eager = self.is_eager(sampling);
            let count = if is_eager || self.first_answer.is_none() { ASKED_AT_ONCE } else { 1 };
            (self.asked, self.next_call) = (self.asked + count, now.tick + pause * count as u32);
            if is_eager {
                self.timer.restart(now, EAGER_PAUSE);
            } else if self.found.len() == CAPACITY {
                self.timer.restart(now, LONGEST_PAUSE_IN_ROUNDS * sampling.config.round);
            }
            for relay in sampling.relays(now).sample(context.rng, count) {
                self.partners.add(now, &relay.contact, false);
            }
        }
        let found = &self.found;
        let is_wanted =
            |peer: &Descriptor| found.get(peer.short_id).is_none() && found.might_keep(peer);
        if now.tick >= self.next_call
            && let Some(peer) = self.visits.next(now, !self.is_settled, context.rng, is_wanted)
        {
            self.partners.add(now, &peer.contact, true);
            self.next_call = now.tick + pause;
        }
        for (peer, is_visit) in self.partners.take_reached(now, context.connections) {
            let names = if is_visit { 0 } else { self.names() as u32 };
            let frame = proto::Swap { wanted: Some(names), names, ..Default::default() };
            let id =
                context.connections.request(now, Protocol::Sampling, peer, frame.encode_to_vec());
            self.open.insert(id, (peer, is_visit));
        }
        let is_busy =
            !self.visits.is_idle() || self.partners.is_visiting() || !self.open.is_empty();
        self.is_settled |=
            self.first_answer.is_some_and(|at| !is_busy || now.since(at) >= SETTLING_TIME);
    }

    /// Call when the directory has grown, which in a small swarm means that the swarm has.
    pub fn on_new_peer(&mut self, now: Now, sampling: &Sampling) {
        if self.found.len() < CAPACITY / 4 {
            self.timer.hasten(now, FIRST_PAUSE);
        } else if self.is_eager(sampling)
            || (self.found.len() < CAPACITY && self.asked < EAGER_ASKS)
        {
            self.timer.hasten(now, EAGER_PAUSE);
        }
    }

    /// The descriptors that came; `None` if the request was not a scout's.
    pub fn on_response(
        &mut self,
        context: &mut SwapContext,
        sampling: &Sampling,
        id: RequestId,
        frame: Option<Bytes>,
    ) -> Option<Vec<Descriptor>> {
        let (now, (peer, is_visit)) = (context.now, self.open.remove(&id)?);
        let swap = frame.and_then(|frame| proto::Swap::decode(frame).ok());
        let Some(swap) = swap else { return Some(Vec::new()) };
        if !is_visit {
            self.first_answer.get_or_insert(now.tick);
            let names = sampling.read_names(now, swap.others, self.names());
            for name in &names {
                if !self.found.refresh(now, name)
                    && name.peer() != sampling.me
                    && self.found.might_keep(name)
                {
                    self.visits.add(name);
                }
            }
            return Some(names);
        }
        let mut own = sampling.read_names(now, swap.own, 1);
        own.retain(|own| own.peer() == peer);
        if own.iter().any(|own| self.found.insert(now, own.clone(), context.connections.ip(&peer)))
        {
            self.visits.on_new_sample();
        }
        // Anyone can ask a relay whether it is connected to a given device.
        if sampling.directory.get(ShortId::of(&peer)).is_none() && !sampling.has_use_for(&peer) {
            context.connections.command(NetCommand::HangUp(peer));
        }
        Some(own)
    }

    /// A small swarm has soon been heard of whole. In `local` mode a liar can have as many
    /// identities as it likes, so to hear of more relays would shed nothing.
    fn is_eager(&self, sampling: &Sampling) -> bool {
        let useful = sampling.directory.len().saturating_sub(CAPACITY);
        !sampling.config.policy.local && self.asked < EAGER_ASKS.min(useful)
    }

    fn names(&self) -> usize {
        if self.is_settled { MAX_NAMES } else { FIRST_NAMES }
    }

    pub fn deadline(&self) -> Option<Tick> {
        let settling = self.first_answer.filter(|_| !self.is_settled).map(|at| at + SETTLING_TIME);
        let asking = self.has_begun.then(|| self.timer.due());
        let visit = self.visits.deadline().map(|due| due.max(self.next_call));
        earliest([asking, settling, visit, self.partners.deadline()])
    }
}
