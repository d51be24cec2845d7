//! Peer sampling: finding the relays that this one names to those who ask.
//!
//! Swaps keep the overlay mixed, as the shuffles of Cyclon do (Voulgaris et al., 2005). Names
//! come not from the swap's view, which a few flooding peers could fill, but from a [`Directory`]
//! of peers that were reached. That does not hold off an attacker with addresses in very many
//! ranges, nor one who supplied a device's only seed.

mod clock_samples;
mod config;
mod directory;
mod discovery;
mod name;
mod pace;
mod partners;
mod scouts;
mod seeds;
mod twin;
mod unverified;
mod view;
mod visits;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use bytes::Bytes;
use libp2p::{Multiaddr, PeerId};
use prost::Message;
use rand::RngExt;
use rand::seq::SliceRandom;

use clock_samples::ClockSamples;
pub(crate) use config::SamplingConfig;
pub(crate) use directory::{Directory, SAMPLES};
pub(crate) use discovery::SearchReport;
use discovery::{Discovery, Standing};
pub(crate) use name::SwarmName;
use pace::Pace;
use partners::Partners;
pub(crate) use scouts::Scouts;
pub(crate) use seeds::{SeedReport, Seeds};
pub(crate) use twin::Twin;
use twin::TwinWatch;
use unverified::UnverifiedSample;
use view::View;
use visits::Visits;

use crate::protocol::crypto::Rng;
use crate::protocol::identity::Descriptor;
use crate::protocol::onion::shuffle_by_place;
use crate::protocol::proto;
use crate::protocol::time::{Backoff, Now, Tick, earliest};
use crate::protocol::transport::{Connections, DialId, Protocol, Providers, RequestId, ShortId};

/// Other peers' descriptors in each swap...
const SWAP_LEN: usize = 12;
/// ...and how many of them come from the view, which has the freshest.
const FROM_VIEW: usize = 4;
/// Thirteen descriptors of the largest size, with room to spare.
pub(crate) const MAX_SWAP_FRAME: usize = 8 * 1024;

/// The most relays that are named at once, and their bytes, which leave room in a swap and a cell.
pub(crate) const MAX_NAMES: usize = 24;
const NAMES_BYTES: usize = MAX_SWAP_FRAME - 1024;
/// One for each layer of relays in a route with guards.
pub(crate) const MIN_RELAYS: usize = 4;
/// A dial through Tor first builds a circuit, which the time of a swap does not show.
const PROXY_ROUND_TRIP: Duration = Duration::from_millis(2500);
const FIRST_INTERVAL: Duration = Duration::from_millis(100);
/// While a node knows fewer peers than this, each new one brings its swaps back to a quick pace.
const ENOUGH_PEERS: usize = 48;
const EAGER_INTERVAL: Duration = Duration::from_millis(400);
/// Swaps to try before routes are picked, so that they are not picked from the first few peers...
const SETTLING_SWAPS: u32 = 4;
/// ...and how long the first visits are waited for.
const SETTLING_TIME: Duration = Duration::from_secs(3);

pub(crate) struct Sampling {
    me: PeerId,
    config: SamplingConfig,
    view: View,
    unverified: UnverifiedSample,
    visits: Visits,
    pub directory: Directory,
    pub seeds: Seeds,
    pub discovery: Discovery,
    timer: Backoff,
    pub pace: Pace,
    /// No peer is called before this, which only a narrow line makes later than now.
    next_call: Tick,
    partners: Partners,
    /// Each with its size, and when it was sent.
    open: BTreeMap<RequestId, (OpenSwap, usize, Tick)>,
    attempts: u32,
    first_answer: Option<Tick>,
    /// It has lost its last connection, and swaps sooner until it has an answer.
    is_cut_off: bool,
    pub turned_away: TurnedAway,
    pub clock_samples: ClockSamples,
    pub twin_watch: TwinWatch,
}

struct OpenSwap {
    peer: PeerId,
    given: Vec<ShortId>,
}

/// Why descriptors were passed over, to explain a swarm that looks empty.
#[derive(Clone, Copy, Default)]
pub(crate) struct TurnedAway {
    pub private: bool,
    pub untimely: bool,
}

/// What a swap needs from the rest of the relay.
pub(crate) struct SwapContext<'a> {
    pub now: Now,
    pub rng: &'a mut Rng,
    pub connections: &'a mut Connections,
    /// The descriptor to publish, if this device is listed.
    pub own: Option<&'a Descriptor>,
}

impl Sampling {
    pub fn new(
        me: PeerId,
        config: SamplingConfig,
        directory: Directory,
        seeds: Seeds,
        now: Now,
        rng: &mut Rng,
    ) -> Self {
        Self {
            me,
            view: View::default(),
            unverified: UnverifiedSample::new(now, rng),
            visits: Visits::default(),
            directory,
            seeds,
            discovery: Discovery::default(),
            timer: Backoff::new(now.tick, FIRST_INTERVAL, config.round),
            pace: Pace::default(),
            next_call: Tick::ZERO,
            partners: Partners::new(&config.policy),
            open: BTreeMap::new(),
            attempts: 0,
            first_answer: None,
            is_cut_off: false,
            turned_away: TurnedAway::default(),
            clock_samples: ClockSamples::default(),
            twin_watch: TwinWatch::default(),
            config,
        }
    }

    /// The devices that can be dialled and sealed to.
    pub fn relays(&self, now: Now) -> impl Iterator<Item = &Descriptor> {
        let viewed = self.view.peers().iter().filter(|_| self.config.is_plain);
        let known = self.directory.iter().filter(|_| !self.config.is_plain).chain(viewed);
        known.filter(move |peer| self.is_usable(now, peer))
    }

    #[cfg(feature = "lab")]
    pub fn descriptors(&self) -> impl Iterator<Item = &Descriptor> {
        self.directory.iter().chain(self.view.peers()).chain(self.unverified.peers())
    }

    pub fn has_swarm(&self) -> bool {
        !self.seeds.is_empty() || self.directory.len() > 0 || !self.unverified.is_empty()
    }

    pub fn has_been_answered(&self) -> bool {
        self.first_answer.is_some()
    }

    pub fn is_settled(&self, now: Now) -> bool {
        let Some(first_answer) = self.first_answer else { return false };
        let is_visiting = !self.visits.is_idle() || self.partners.is_visiting();
        self.attempts > SETTLING_SWAPS
            && !(is_visiting && self.knows_few() && now.since(first_answer) < SETTLING_TIME)
    }

    /// What to allow for each round trip of a handshake.
    pub fn round_trip(&self) -> Duration {
        let least = if self.config.policy.is_proxied { PROXY_ROUND_TRIP } else { Duration::ZERO };
        self.pace.round_trip().max(least)
    }

    /// Takes the swarm's name, and searches for it at once.
    pub fn join_by_name(&mut self, name: SwarmName) {
        (self.seeds.name, self.discovery) = (Some(name), Discovery::asked());
    }

    /// `reached_at`: where this device is listed and dialled directly.
    pub fn advance(&mut self, context: &mut SwapContext, reached_at: &[Multiaddr]) {
        let (now, known) = (context.now, self.directory.len());
        let mut seeds = self.seeds.advance(now, context.connections, known);
        if let Some(name) = &self.seeds.name {
            let lacks_peers = !self.has_been_answered() || self.is_cut_off || known < MIN_RELAYS;
            // Its seeds get their time too: one may be all that it needs.
            let knows_peers = known + self.seeds.len() > 0;
            let standing = Standing { name, knows_peers, lacks_peers, addresses: reached_at };
            seeds.extend(self.discovery.advance(now, context.connections, standing));
        }
        for seed in seeds {
            self.swap(context, seed, false);
        }
        // Until then the user is waiting, and there is nothing else to use the line for.
        let pause = if self.is_settled(now) { self.pace.pause() } else { Duration::ZERO };
        if now.tick >= self.next_call && self.timer.fire(now) {
            self.attempts = self.attempts.saturating_add(1);
            if let Some(next) = self.next_partner(context.rng) {
                self.partners.add(now, &next.contact, false);
                self.next_call = now.tick + pause;
            }
        }
        let is_wanted = |peer: &Descriptor| {
            self.directory.get(peer.short_id).is_none() && self.directory.might_keep(peer)
        };
        if now.tick >= self.next_call
            && let Some(peer) = self.visits.next(now, self.knows_few(), context.rng, is_wanted)
        {
            self.partners.add(now, &peer.contact, true);
            self.next_call = now.tick + pause;
        }
        for (peer, is_visit) in self.partners.take_reached(now, context.connections) {
            self.swap(context, peer, is_visit);
        }
    }

    pub fn deadline(&self, now: Now) -> Option<Tick> {
        let settling = self.first_answer.map(|at| at + SETTLING_TIME).filter(|due| *due > now.tick);
        let call = earliest([Some(self.timer.due()), self.visits.deadline()]);
        let (call, dialling) = (call.max(Some(self.next_call)), self.partners.deadline());
        earliest([call, dialling, settling, self.seeds.deadline(), self.discovery.deadline(now)])
    }

    /// Either the clock is far off, or this device has been away for days and has not met the swarm
    /// since. Until it is known which, nothing is erased for its age.
    pub fn doubts_clock(&self, now: Now) -> bool {
        self.directory.is_out_of_date(now)
    }

    /// The seconds by which this device's clock is ahead of its peers', if that is beyond doubt.
    pub fn clock_error(&self) -> Option<i64> {
        // A descriptor is up to a round old when it is handed over.
        let least = 2 * self.config.round.as_secs().max(120);
        self.clock_samples.lead().filter(|seconds| seconds.unsigned_abs() > least)
    }

    /// Whether a descriptor is current, and names an address that may be dialled.
    pub fn is_usable(&self, now: Now, peer: &Descriptor) -> bool {
        peer.is_current(now) && self.can_dial(peer)
    }

    /// Call once a round.
    pub fn review(&mut self, now: Now, rng: &mut Rng) {
        self.directory.review(now);
        self.unverified.review(now, rng);
    }

    /// Takes peers on a sibling's word.
    pub fn introduce(&mut self, now: Now, peers: impl Iterator<Item = Descriptor>) {
        for peer in peers {
            if self.admit(now, &peer) {
                self.view.merge(peer.clone(), &mut Vec::new());
                self.hear_of(now, &peer);
            }
        }
        self.timer.hasten(now, FIRST_INTERVAL);
    }

    /// Call when this device's addresses have changed, so that others soon hear of them.
    pub fn spread_news(&mut self, now: Now) {
        self.timer.hasten(now, FIRST_INTERVAL);
    }

    /// Call when the last connection has closed. One is always kept, since its pings are what shows
    /// that the line is up.
    pub fn on_cut_off(&mut self, now: Now) {
        self.is_cut_off = true;
        self.timer.hasten(now, EAGER_INTERVAL);
    }

    /// Until the swarm has answered, most known peers may be gone, so one that turns up is asked.
    pub fn on_connected(&mut self, context: &mut SwapContext, peer: PeerId) {
        if !self.has_been_answered()
            && self.directory.get(ShortId::of(&peer)).is_some()
            && !self.has_use_for(&peer)
        {
            self.swap(context, peer, true);
        }
    }

    pub fn on_direct_connection(&mut self, now: Now, peer: &PeerId, ip: IpAddr) {
        let peer = ShortId::of(peer);
        let known = self.visits.take_punched(peer).or_else(|| self.directory.get(peer).cloned());
        known.into_iter().for_each(|known| self.meet(now, &known, Some(ip)));
    }

    pub fn on_dialled(
        &mut self,
        context: &mut SwapContext,
        id: DialId,
        result: Result<PeerId, String>,
    ) {
        let provider = self.discovery.calls.on_dialled(id, result.clone());
        if let Some(peer) = provider.or_else(|| self.seeds.on_dialled(id, result)) {
            self.swap(context, peer, false);
        }
        self.discovery.call_providers(context.now);
    }

    pub fn on_providers(
        &mut self,
        SwapContext { now, rng, .. }: &mut SwapContext,
        id: DialId,
        result: Result<Providers, String>,
    ) {
        self.discovery.on_providers((*now, rng), (self.me, &self.config.policy), id, result);
    }

    /// Returns the answer, and the descriptors that came.
    pub fn on_request(
        &mut self,
        context: &mut SwapContext,
        peer: PeerId,
        frame: Bytes,
    ) -> Option<(Bytes, Vec<Descriptor>)> {
        let swap = proto::Swap::decode(frame).ok()?;
        let count = if swap.names > 0 { 0 } else { SWAP_LEN.min(swap.wanted() as usize) };
        let (mut answer, given) = self.offer(context, peer, count, count);
        if swap.names > 0 && context.own.is_some() {
            answer.others = self.name(context.now, swap.names, context.rng);
        }
        let known = self.directory.get(ShortId::of(&peer)).cloned();
        let seen = self.absorb(context, OpenSwap { peer, given }, swap, false);
        // A peer that was known at other addresses is shown that descriptor, which may be a twin's.
        let has_moved = |known: &Descriptor| {
            seen.iter().any(|new| new.peer() == peer && new.contact != known.contact)
        };
        if let Some(known) = known.filter(has_moved) {
            answer.others.truncate(SWAP_LEN - 1);
            answer.others.push(known.signed.clone());
        }
        Some((answer.encode_to_vec().into(), seen))
    }

    /// The descriptors that came; `None` if the request was not a swap.
    pub fn on_response(
        &mut self,
        context: &mut SwapContext,
        id: RequestId,
        frame: Option<Bytes>,
    ) -> Option<Vec<Descriptor>> {
        let (now, (open, len, sent)) = (context.now, self.open.remove(&id)?);
        frame.iter().for_each(|frame| self.pace.on_swap(len + frame.len(), now.since(sent)));
        let swap = frame.and_then(|frame| proto::Swap::decode(frame).ok());
        self.seeds.on_swapped(now, open.peer, swap.is_some());
        self.discovery.calls.on_swapped(now, open.peer, swap.is_some());
        self.discovery.call_providers(now);
        let Some(swap) = swap else { return Some(Vec::new()) };
        if std::mem::take(&mut self.is_cut_off) && self.is_settled(now) && !self.knows_few() {
            self.timer.restart(now, self.config.round);
        }
        if self.first_answer.is_none() {
            (self.first_answer, self.attempts) = (Some(now.tick), 0);
            self.timer.hasten(now, FIRST_INTERVAL);
        }
        Some(self.absorb(context, open, swap, true))
    }

    /// Relays from the directory, in a random order that is fair to address ranges.
    pub fn name(&self, now: Now, count: u32, rng: &mut Rng) -> Vec<proto::SignedDescriptor> {
        let mut relays: Vec<_> = self.relays(now).filter(|_| count > 0).cloned().collect();
        match self.config.policy.local {
            true => relays.shuffle(rng),
            false => shuffle_by_place(&mut relays, rng),
        }
        let (names, mut bytes) = (relays.into_iter().map(|relay| relay.signed.clone()), 0);
        let fitting = names.take(MAX_NAMES.min(count as usize)).take_while(|name| {
            bytes += name.encoded_len();
            bytes <= NAMES_BYTES
        });
        fitting.collect()
    }

    /// Those of the first `count` that are genuine and usable, each once. None enters a table.
    pub fn read_names(
        &self,
        now: Now,
        names: impl IntoIterator<Item = proto::SignedDescriptor>,
        count: usize,
    ) -> Vec<Descriptor> {
        let mut read: Vec<Descriptor> = Vec::new();
        for name in names.into_iter().take(count).filter_map(Descriptor::verify) {
            if self.is_usable(now, &name)
                && read.iter().all(|other| other.short_id != name.short_id)
            {
                read.push(name);
            }
        }
        read
    }

    fn has_use_for(&self, peer: &PeerId) -> bool {
        self.partners.contains(peer) || self.open.values().any(|(open, ..)| open.peer == *peer)
    }

    fn knows_few(&self) -> bool {
        self.directory.len() < ENOUGH_PEERS.min(self.config.samples)
    }

    /// The oldest of the view, or else any known peer, even one whose descriptor has expired. The
    /// view runs dry in a small swarm and after a restart, and a flood may have filled it.
    fn next_partner(&mut self, rng: &mut Rng) -> Option<Descriptor> {
        let index = rng.random_range(0..self.directory.len().max(1));
        let known = self.directory.iter().nth(index).cloned();
        if known.is_some() && !self.config.is_plain && self.attempts.is_multiple_of(2) {
            return known;
        }
        self.view.pop_oldest().or(known)
    }

    fn swap(&mut self, context: &mut SwapContext, peer: PeerId, is_visit: bool) {
        let count = if is_visit { 0 } else { SWAP_LEN };
        let wanted = if is_visit && self.visits.has_plenty() { 0 } else { SWAP_LEN };
        let (swap, given) = self.offer(context, peer, count, wanted);
        let (now, frame) = (context.now, swap.encode_to_vec());
        let open = (OpenSwap { peer, given }, frame.len(), now.tick);
        self.open.insert(context.connections.request(now, Protocol::Sampling, peer, frame), open);
    }

    /// A swap with `count` other peers, and those of them that came from the view.
    fn offer(
        &self,
        context: &mut SwapContext,
        to: PeerId,
        count: usize,
        wanted: usize,
    ) -> (proto::Swap, Vec<ShortId>) {
        let (mut others, mut given, to) = (Vec::new(), Vec::new(), ShortId::of(&to));
        if count > 0 {
            let from_view = if self.config.is_plain { count } else { count.min(FROM_VIEW) };
            let viewed = self.view.sample(context.now, to, from_view, context.rng);
            given.extend(viewed.iter().map(|peer| peer.short_id));
            let skipped = [&given[..], &[to]].concat();
            let heard = self.unverified.sample(&skipped, count - given.len(), context.rng);
            others.extend(viewed.iter().chain(heard).map(|peer| peer.signed.clone()));
        }
        let swap = proto::Swap {
            own: context.own.map(|own| own.signed.clone()),
            others,
            wanted: Some(wanted as u32),
            names: 0,
        };
        (swap, given)
    }

    fn absorb(
        &mut self,
        context: &SwapContext,
        OpenSwap { peer: from, mut given }: OpenSwap,
        swap: proto::Swap,
        was_asked: bool,
    ) -> Vec<Descriptor> {
        let now = context.now;
        // Nodes on a LAN publish no descriptor outside `local` mode, so there is none to turn away:
        // their address is the only sign.
        let is_private = |ip| !self.config.policy.admits_ip(ip);
        self.turned_away.private |= was_asked
            && swap.own.is_none()
            && context.connections.ip(&from).is_some_and(is_private);
        let own = swap.own.and_then(|own| self.verify(own)).filter(|own| own.peer() == from);
        own.iter().filter(|_| was_asked).for_each(|own| self.clock_samples.hear(now, own));
        let others = swap.others.into_iter().take(SWAP_LEN).filter_map(|other| self.verify(other));
        let mut seen: Vec<_> = own.into_iter().chain(others).collect();
        seen.retain(|descriptor| self.admit(now, descriptor));
        for descriptor in &seen {
            self.view.merge(descriptor.clone(), &mut given);
            let is_speaker = descriptor.peer() == from;
            if is_speaker {
                self.meet(now, descriptor, context.connections.ip(&from));
            }
            // Unsolicited descriptors could be sent without end, and crowd out every other visit.
            if is_speaker || was_asked || self.knows_few() {
                self.hear_of(now, descriptor);
            } else {
                self.directory.refresh(now, descriptor);
            }
        }
        seen
    }

    /// Checking a signature is the main cost of a swap, and in a small swarm most descriptors are
    /// known already.
    fn verify(&self, signed: proto::SignedDescriptor) -> Option<Descriptor> {
        let known = Descriptor::claimed_id(&signed).and_then(|id| self.view.get(id));
        known.filter(|known| known.signed == signed).cloned().or_else(|| Descriptor::verify(signed))
    }

    fn hear_of(&mut self, now: Now, peer: &Descriptor) {
        if self.config.is_plain {
            return;
        }
        self.unverified.insert(peer);
        if self.config.policy.local {
            self.meet(now, peer, None);
        } else if !self.directory.refresh(now, peer) && self.directory.might_keep(peer) {
            self.visits.add(peer);
        }
    }

    fn meet(&mut self, now: Now, peer: &Descriptor, ip: Option<IpAddr>) {
        if ip.is_none() && !self.config.policy.local {
            self.visits.on_met_through_circuit(peer);
        }
        if self.directory.insert(now, peer.clone(), ip) {
            self.visits.on_new_sample();
            if self.knows_few() && !self.config.is_plain {
                self.timer.hasten(now, EAGER_INTERVAL);
            }
        }
    }

    fn admit(&mut self, now: Now, descriptor: &Descriptor) -> bool {
        if descriptor.peer() == self.me {
            self.twin_watch.on_own(now, descriptor.issued_ms);
            return false;
        }
        let (timely, public) = (descriptor.is_current(now), self.can_dial(descriptor));
        self.turned_away.untimely |= !timely;
        self.turned_away.private |= !public;
        timely && public
    }

    fn can_dial(&self, descriptor: &Descriptor) -> bool {
        let policy = &self.config.policy;
        descriptor.claimed_ip.is_some_and(|ip| policy.admits_ip(ip))
            || descriptor.contact.addresses.iter().any(|address| policy.admits(address))
    }
}
