//! Peer sampling: how devices hear of relays.
//!
//! Swaps keep the overlay mixed, as the shuffles of Cyclon do (Voulgaris et al., 2005). A few
//! flooding peers could fill the swap's view, so a peer counts only once it has been reached. Every
//! device keeps a sample of those, its [`Directory`], and a relay keeps them all in its [`Roster`].

mod announcements;
mod clock_samples;
mod config;
mod directory;
mod discovery;
mod name;
mod pace;
mod partners;
mod regulars;
mod roster;
mod seeds;
mod swaps;
mod twin;
mod view;
mod visits;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use libp2p::{Multiaddr, PeerId};
use prost::Message;
use rand::RngExt;
use rand::seq::SliceRandom;

use announcements::Announcements;
use clock_samples::ClockSamples;
pub(crate) use config::SamplingConfig;
pub(crate) use directory::{Directory, SAMPLES};
pub(crate) use discovery::SearchReport;
use discovery::{Discovery, Standing};
pub(crate) use name::SwarmName;
use pace::Pace;
use partners::Partners;
use regulars::Regulars;
#[cfg(feature = "lab")]
pub(crate) use roster::PROOF_LIFE;
pub(crate) use roster::Roster;
pub(crate) use seeds::{SeedReport, Seeds};
pub(crate) use twin::Twin;
use twin::TwinWatch;
use view::View;
use visits::Visits;

use crate::protocol::crypto::Rng;
use crate::protocol::identity::{Descriptor, Keys};
use crate::protocol::onion::shuffle_by_place;
use crate::protocol::proto;
use crate::protocol::time::{Backoff, Now, Tick, earliest};
use crate::protocol::transport::{Connections, Contact, DialId, Providers, RequestId};
use crate::protocol::transport::{ShortId, Trust, is_quic};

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
/// The same for a relay's roster.
const ENOUGH_LISTED: usize = 128;
const EAGER_INTERVAL: Duration = Duration::from_millis(400);
/// Swaps to try before routes are picked, so that they are not picked from the first few peers...
const SETTLING_SWAPS: u32 = 4;
/// ...and how long the first visits are waited for.
const SETTLING_TIME: Duration = Duration::from_secs(3);

pub(crate) struct Sampling {
    me: PeerId,
    config: SamplingConfig,
    view: View,
    visits: Visits,
    announcements: Announcements,
    pub directory: Directory,
    pub roster: Roster,
    /// The relays that have answered as seeds, or as providers of the swarm's name.
    first_contacts: Vec<Descriptor>,
    pub seeds: Seeds,
    pub discovery: Discovery,
    timer: Backoff,
    pub pace: Pace,
    /// No peer is called before this, which only a narrow line makes later than now.
    next_call: Tick,
    partners: Partners,
    regulars: Regulars,
    /// It visits nobody, and swaps with none but those.
    keeps_to_regulars: bool,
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
    /// How many other peers this device asked for; `None` if the peer began the swap.
    wanted: Option<usize>,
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
        keys: &Keys,
        config: SamplingConfig,
        directory: Directory,
        roster: Roster,
        seeds: Seeds,
        now: Now,
    ) -> Self {
        let proves_addresses = roster.is_kept() && !config.policy.local;
        Self {
            me: keys.peer(),
            regulars: Regulars::new(&keys.salt),
            keeps_to_regulars: config.has_regulars && regulars::knows_swarm(now, &directory),
            view: View::new(!config.is_plain && !config.policy.local),
            visits: Visits::default(),
            announcements: Announcements::default(),
            directory,
            roster,
            first_contacts: Vec::new(),
            seeds,
            discovery: Discovery::default(),
            timer: Backoff::new(now.tick, FIRST_INTERVAL, config.round),
            pace: Pace::default(),
            next_call: Tick::ZERO,
            partners: Partners::new(
                &config.policy,
                if proves_addresses { Trust::Named } else { Trust::Any },
            ),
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
        self.directory.iter().chain(self.view.peers()).chain(self.roster.descriptors())
    }

    pub fn first_contacts(&self) -> &[Descriptor] {
        &self.first_contacts
    }

    /// Whether the directory has stopped growing, and so does not show the size of the swarm.
    pub fn keeps_to_regulars(&self) -> bool {
        self.keeps_to_regulars
    }

    /// The relays that this device may call for a service, of those for which `way_to` gives a contact.
    pub fn callable(&self, now: Now, way_to: impl Fn(&Contact) -> Option<Contact>) -> Vec<Contact> {
        if self.keeps_to_regulars {
            let order = self.regulars.order(self.relays(now));
            return order.into_iter().filter_map(way_to).take(regulars::MOST_CALLS).collect();
        }
        self.relays(now).filter_map(|relay| way_to(&relay.contact)).collect()
    }

    pub fn has_swarm(&self) -> bool {
        !self.seeds.is_empty()
            || self.directory.len() > 0
            || !self.view.peers().is_empty()
            || !self.visits.is_idle()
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
            for next in self.next_partners(context) {
                self.partners.add(now, &next, false);
                self.next_call = now.tick + pause;
            }
        }
        if now.tick >= self.next_call
            && let Some(mut peer) = self.next_visit(now, context.rng)
        {
            // Only a call over QUIC shows in which range a relay behind NAT is.
            if context.own.is_some_and(|own| own.claimed_ip.is_none_or(|ip| ip.is_ipv6())) {
                peer.addresses.sort_by_key(|address| !is_quic(address));
            }
            self.partners.add(now, &peer, true);
            self.next_call = now.tick + pause;
        }
        for (peer, is_visit) in self.partners.take_reached(now, context.connections) {
            self.swap(context, peer, is_visit);
        }
    }

    pub fn deadline(&self, now: Now) -> Option<Tick> {
        let settling = self.first_answer.map(|at| at + SETTLING_TIME).filter(|due| *due > now.tick);
        let call = earliest([
            Some(self.timer.due()),
            self.visits.deadline(),
            self.announcements.deadline(),
        ]);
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
    pub fn review(&mut self, now: Now) {
        self.directory.review(now);
        self.review_regulars(now);
        if !self.doubts_clock(now) {
            self.roster.review(now);
        }
    }

    /// Takes peers on a sibling's word.
    pub fn introduce(
        &mut self,
        now: Now,
        peers: impl Iterator<Item = Descriptor>,
        connections: &Connections,
    ) {
        for peer in peers {
            if self.admit(now, &peer) {
                self.view.merge(peer.clone(), &mut Vec::new());
                self.hear_of(now, &peer, None, connections);
            }
        }
        self.timer.hasten(now, FIRST_INTERVAL);
    }

    /// Call when this device's addresses have changed, so that others soon hear of them.
    pub fn spread_news(&mut self, now: Now) {
        if self.roster.is_kept() {
            let known = self.directory.iter().filter(|peer| peer.is_current(now));
            self.announcements =
                Announcements::new(known.map(|peer| peer.contact.clone()).collect());
        }
        self.timer.hasten(now, FIRST_INTERVAL);
    }

    /// Call when the last connection has closed. One is always kept, since its pings are what shows
    /// that the line is up.
    pub fn on_cut_off(&mut self, now: Now) {
        self.is_cut_off = true;
        self.regulars.start_over();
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

    /// A hole punch may show the range of a relay after its swap is over.
    pub fn on_quic(&mut self, context: &SwapContext, peer: &PeerId) {
        let peer = ShortId::of(peer);
        if let Some(known) = self.roster.get(peer).or_else(|| self.directory.get(peer)).cloned() {
            self.enrol(context.now, &known, context.connections);
        }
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

    fn is_eager(&self) -> bool {
        self.knows_few() || (self.roster.is_kept() && self.roster.len() < ENOUGH_LISTED)
    }

    fn next_visit(&mut self, now: Now, rng: &mut Rng) -> Option<Contact> {
        let (is_eager, Self { visits, announcements, directory, roster, .. }) =
            (self.is_eager(), self);
        let is_wanted = |peer: &Descriptor| is_worth_a_visit(now, peer, directory, roster);
        announcements
            .next(now)
            .or_else(|| Some(visits.next(now, is_eager, rng, is_wanted)?.contact.clone()))
    }

    fn review_regulars(&mut self, now: Now) {
        self.keeps_to_regulars =
            self.config.has_regulars && regulars::knows_swarm(now, &self.directory);
        if self.keeps_to_regulars {
            self.visits.cancel();
        }
    }

    fn next_partners(&mut self, context: &mut SwapContext) -> Vec<Contact> {
        let now = context.now;
        if !self.keeps_to_regulars {
            let partner = self.random_partner(context.rng);
            return partner.into_iter().map(|partner| partner.contact.clone()).collect();
        }
        let order = self.regulars.order(self.directory.iter().filter(|r| self.is_usable(now, r)));
        // One that takes connections and answers no swap must not keep the device from the next.
        let is_answered = self.has_been_answered() && !self.is_cut_off;
        let is_answering =
            |relay: &&Contact| is_answered && context.connections.is_ready(now, &relay.peer);
        self.regulars.next_calls(now, &order, order.iter().position(is_answering))
    }

    /// The oldest of the view, or else any known peer, even one whose descriptor has expired. The
    /// view runs dry in a small swarm and after a restart, and a flood may have filled it.
    fn random_partner(&mut self, rng: &mut Rng) -> Option<Descriptor> {
        let index = rng.random_range(0..self.directory.len().max(1));
        let known = self.directory.iter().nth(index).cloned();
        if known.is_some() && !self.config.is_plain && self.attempts.is_multiple_of(2) {
            return known;
        }
        self.view.pop_oldest().or(known)
    }

    fn can_dial(&self, descriptor: &Descriptor) -> bool {
        let policy = &self.config.policy;
        descriptor.claimed_ip.is_some_and(|ip| policy.admits_ip(ip))
            || descriptor.contact.addresses.iter().any(|address| policy.admits(address))
    }
}

fn is_worth_a_visit(now: Now, peer: &Descriptor, directory: &Directory, roster: &Roster) -> bool {
    roster.wants(now, peer)
        || (directory.get(peer.short_id).is_none() && directory.might_keep(peer))
}
