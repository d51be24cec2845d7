//! What a device does for strangers: peer sampling, lists, forwarding cells, and the DHT.
//!
//! It knows nothing of the endpoint, which may read it. It keeps and fetches its owner's links like
//! any others: if it refused, a holder of a link could ask every relay and see which one does not.

mod allowance;
mod dht;
mod fair_budget;
mod fair_share;
mod forwarding;
mod lane;
mod line;
mod listing;
mod lists;
mod meeting;
mod queues;
pub(crate) mod reachability;
pub(crate) mod sampling;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use libp2p::{Multiaddr, PeerId};
use rand::SeedableRng;

pub(crate) use allowance::Cap;
use dht::Dht;
#[cfg(any(test, fuzzing))]
pub(crate) use dht::DhtProxy;
use forwarding::Forwarding;
use lane::Lane;
pub(crate) use lane::{LANE_STAMP_LIFE_IN_DAYS, lane_challenge};
use lists::{Asking, ListServer};
use reachability::{Reachability, Reached, Reservations};
pub(crate) use sampling::Twin;
use sampling::{Directory, Roster, Sampling, Seeds, SwarmName};

use crate::protocol::availability::{self, Method, Uptime};
use crate::protocol::crypto::Rng;
use crate::protocol::error::{Error, ErrorKind};
use crate::protocol::host::Host;
use crate::protocol::identity::Descriptor;
use crate::protocol::onion::{Arrival, Persistence};
use crate::protocol::proto;
use crate::protocol::storage::{DamagedRecord, Records};
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::{Connections, Face, NetCommand, NetEvent};

const SEEDS: &str = "seeds";
const PEERS: &str = "peers";
const ROSTER: &str = "roster";
const TOKENS: &str = "tokens";
/// Only format 2 has this record.
const SCOUTED: &str = "scouted";
const RELAYING: &str = "relaying";

/// New peers are written down no more often than this, and less often for every so many known.
const SAVING_PAUSE: Duration = Duration::from_secs(3);
const PEERS_PER_PAUSE: usize = 16;

pub(crate) struct Relay {
    config: RelayConfig,
    rng: Rng,
    /// What this device says of itself. It is published only if the device is listed.
    descriptor: Descriptor,
    /// Where this device listens, private addresses too. They are never published.
    listeners: Vec<Multiaddr>,
    sampling: Sampling,
    lists: ListServer,
    /// An unlisted device samples over these, so that it cannot be followed from network to network.
    visitor: Option<Connections>,
    reachability: Reachability,
    forwarding: Forwarding,
    dht: Dht,
    next_saving: Tick,
    /// Of what changes with time alone: whether sampling has settled, and whether the day's cap is
    /// used up.
    last_seen: [bool; 2],
    events: VecDeque<RelayEvent>,
}

#[derive(Clone)]
pub(crate) struct RelayConfig {
    pub sampling: sampling::SamplingConfig,
    /// Publish no descriptor and relay nothing.
    pub unlisted: bool,
    pub is_copy: bool,
    /// Addresses at which the owner says that this device is reached.
    pub announce: Vec<Multiaddr>,
    pub cap: Cap,
    pub predictor: Method,
    pub persistence: Persistence,
}

/// What the relay is told of its owner. None of it depends on a transfer or a link.
#[derive(Clone, Copy)]
pub(crate) struct Owner<'a> {
    /// The owner's other devices.
    pub devices: &'a BTreeSet<PeerId>,
    /// Whether someone must be able to dial this device even if it is unlisted.
    pub expects_calls: bool,
}

pub(crate) enum RelayEvent {
    /// A cell that goes no further. The relay cannot tell whether it is genuine.
    Arrival(Box<Arrival>),
    /// What a swap brought.
    Descriptors(Vec<Descriptor>),
    /// This device has a new descriptor.
    Reissued { has_moved: bool },
    /// Something else that the relay's accessors tell may have changed.
    Changed,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum RelayTimer {
    Sampling,
    Probe,
    Reservation,
    Allowance,
    Forwarding,
    DhtProxy,
    SavePeers,
}

impl RelayTimer {
    pub const COUNT: usize = 7;
}

impl Relay {
    /// `others` is when the owner's other devices have been on, which helps to predict this one.
    pub fn start(
        config: RelayConfig,
        records: &Records,
        others: &[&Uptime],
        now: Now,
        host: &mut Host,
        mut rng: Rng,
    ) -> Result<Self, DamagedRecord> {
        let (me, sampling) = (host.keys.peer(), config.sampling.clone());
        let directory =
            Directory::new(&host.keys.salt, &sampling, records.read_or_default(PEERS)?, now);
        host.rotate_keys(now, directory.is_out_of_date(now), &mut rng);
        let forecast =
            availability::predict(&host.uptime, others, config.predictor, sampling.round, now);
        let relaying: proto::RelayingRecord = records.read_or_default(RELAYING)?;
        let allowance = allowance::Allowance::new(config.cap, relaying.day, relaying.bytes);
        let reservations = Reservations::new(relaying.circuits, now);
        let (policy, announce) = (sampling.policy.clone(), config.announce.clone());
        let seeds = Seeds::new(records.read_or_default(SEEDS)?, now);
        let is_founder = seeds.is_founder();
        let roster = Roster::new(policy.clone(), sampling.listed, records.read_or_default(ROSTER)?);
        let lane = Lane::new(me, records.read_or_default(TOKENS)?);
        host.journal.erase(records, SCOUTED);
        let visitor =
            config.unlisted.then(|| Connections::new(policy.clone(), host.keys.table_seed()));
        let (is_listed, for_forwarding) = (!config.unlisted, Rng::from_rng(&mut rng));
        let mut relay = Self {
            lists: ListServer::new(),
            visitor,
            descriptor: Descriptor::issue(&host.keys, Vec::new(), forecast, now.unix_ms()),
            listeners: Vec::new(),
            sampling: Sampling::new(&host.keys, sampling, directory, roster, seeds, now),
            reachability: Reachability::new(policy, announce, is_founder, reservations, now),
            forwarding: Forwarding::new(
                host,
                is_listed,
                allowance,
                lane,
                config.persistence,
                for_forwarding,
            ),
            dht: Dht::start(records, is_listed, now, host, Rng::from_rng(&mut rng))?,
            next_saving: Tick::ZERO,
            last_seen: [false; 2],
            events: VecDeque::new(),
            config,
            rng,
        };
        relay.dht.introduce(host, relay.sampling.relays(now));
        relay.renew_visitor();
        Ok(relay)
    }

    pub fn sampling(&self) -> &Sampling {
        &self.sampling
    }

    /// Lists these relays, as one that had been running for days would have.
    #[cfg(feature = "lab")]
    pub fn acquaint<'a>(&mut self, now: Now, relays: impl Iterator<Item = &'a Descriptor>) {
        for relay in relays.filter(|relay| relay.short_id != self.descriptor.short_id) {
            self.sampling.roster.assume_reached(now, relay);
        }
    }

    /// Offers these relays to the directory, as if visits had found each at its first address.
    #[cfg(feature = "lab")]
    pub fn fill_directory(&mut self, now: Now, relays: &[Descriptor]) {
        for relay in relays.iter().filter(|relay| relay.short_id != self.descriptor.short_id) {
            self.sampling.directory.insert(now, relay.clone(), relay.claimed_ip);
        }
    }

    /// When any peer beyond this device's own network last showed life.
    pub fn last_heard(&self, device: &Connections) -> Option<Tick> {
        self.visitor.as_ref().and_then(Connections::last_heard).max(device.last_heard())
    }

    pub fn is_online(&self, device: &Connections) -> bool {
        device.is_online() || self.visitor.as_ref().is_some_and(Connections::is_online)
    }

    pub fn twin(&self, now: Now) -> Option<Twin> {
        self.sampling.twin_watch.twin(now).or(self.config.is_copy.then_some(Twin::Possible))
    }

    pub fn poll_visitor(&mut self) -> Option<NetCommand> {
        self.visitor.as_mut()?.poll_command()
    }

    /// The size of the cells passed on since the start.
    pub fn relayed_bytes(&self) -> u64 {
        self.forwarding.relayed_bytes()
    }

    pub fn is_daily_cap_reached(&self, now: Now) -> bool {
        self.forwarding.allowance.is_used_up(now)
    }

    /// Remembers an address to join a swarm by, and tries it at once.
    pub fn join(&mut self, now: Now, host: &mut Host, address: Multiaddr) {
        self.sampling.seeds.add(now, address);
        self.on_joining(now, host);
    }

    /// Remembers the name of a swarm, and searches for it at once.
    pub fn join_by_name(
        &mut self,
        now: Now,
        host: &mut Host,
        name: SwarmName,
    ) -> Result<(), Error> {
        if let Some(present) = self.sampling.seeds.name.as_ref().filter(|known| **known != name)
            && self.sampling.directory.len() > 0
        {
            let message = format!(
                "this device is in the swarm \"{present}\", and to join \"{name}\" too would merge \
                 the two for everyone: give each swarm a home of its own"
            );
            return Err(Error::new(ErrorKind::Usage, message));
        }
        self.sampling.join_by_name(name);
        self.on_joining(now, host);
        Ok(())
    }

    /// Joins the swarm of a device that the owner trusts, unless this one has a swarm already:
    /// joining two would bridge them.
    pub fn adopt(
        &mut self,
        now: Now,
        host: &mut Host,
        seeds: Vec<Multiaddr>,
        peers: Vec<Descriptor>,
    ) {
        if !self.sampling.has_swarm() {
            self.sampling.seeds.is_adopted = !peers.is_empty();
            seeds.into_iter().for_each(|seed| self.sampling.seeds.add(now, seed));
            self.sampling.introduce(now, peers.into_iter(), &host.connections);
            self.on_joining(now, host);
        }
    }

    /// For the device's face, call it after the host's connections have had the event.
    pub fn handle_net(&mut self, now: Now, host: &mut Host, face: Face, event: &NetEvent) {
        if face == Face::Visitor || self.visitor.is_none() {
            self.on_sampling_event(now, host, event);
        }
        if face == Face::Visitor {
            return;
        }
        match event {
            NetEvent::Listening(listeners) => self.on_listening(now, host, listeners),
            NetEvent::Probed { listener, address } => {
                self.reachability.on_probed(now, listener, address.clone());
                self.publish_addresses(now, host);
            }
            NetEvent::Mapped(mapped) => {
                self.reachability.on_mapped(now, mapped.clone());
                self.publish_addresses(now, host);
                self.events.push_back(RelayEvent::Changed);
            }
            NetEvent::Reserved { relay, is_limited } => {
                let reservations = &mut self.reachability.reservations;
                reservations.on_reserved(now, &mut host.connections, *relay, *is_limited);
                self.publish_addresses(now, host);
            }
            NetEvent::Unreserved(relay) => {
                let is_online = self.is_online(&host.connections);
                self.reachability.reservations.on_unreserved(now, is_online, *relay);
                self.publish_addresses(now, host);
            }
            NetEvent::Hosting(peer) => self.forwarding.on_hosting(host, *peer),
            NetEvent::Disconnected(peer) => self.forwarding.on_disconnected(host, peer),
            NetEvent::Lent(bytes) => self.forwarding.allowance.spend(now, *bytes),
            NetEvent::Response { id, frame } => {
                self.forwarding.on_response(now, host, *id, frame.clone())
            }
            NetEvent::Dht(event) => self.dht.handle(now, host, event),
            _ => {}
        }
    }

    /// The answer to a peer that offers a cell; `None` if the request was malformed.
    pub fn handle_cell(
        &mut self,
        now: Now,
        host: &Host,
        peer: PeerId,
        frame: Bytes,
    ) -> Option<Bytes> {
        self.forwarding.on_request(now, host, peer, frame)
    }

    /// The same for a peer that asks for the list, or for descriptors.
    pub fn handle_census(
        &mut self,
        now: Now,
        host: &Host,
        peer: PeerId,
        frame: Bytes,
    ) -> Option<Bytes> {
        if !self.sampling.roster.is_kept() {
            return None;
        }
        let is_client = self.forwarding.lane.place_of(&peer).is_some();
        let asking =
            Asking { peer, is_client, own: &self.descriptor, sampling: &mut self.sampling };
        self.lists.answer(now, host, asking, frame)
    }

    pub fn start_round(&mut self, now: Now, host: &mut Host, others: &[&Uptime]) {
        self.sampling.review(now);
        let doubts_clock = self.sampling.doubts_clock(now);
        if !doubts_clock {
            self.dht.review(now, host, self.sampling.roster.dht_positions());
            self.forwarding.lane.review(now);
        }
        if host.rotate_keys(now, doubts_clock, &mut self.rng) {
            self.forwarding.forget_entries();
        }
        let RelayConfig { predictor, sampling, .. } = &self.config;
        let forecast = availability::predict(&host.uptime, others, *predictor, sampling.round, now);
        self.reissue(now, host, self.descriptor.contact.addresses.clone(), forecast);
        self.events.push_back(RelayEvent::Reissued { has_moved: false });
    }

    /// Does all that is due.
    pub fn advance(&mut self, now: Now, host: &mut Host, owner: Owner) {
        self.advance_sampling(now, host);
        self.advance_reachability(now, host, owner);
        self.dht.serve(host, self.is_listed() && self.reached() == Reached::Directly);
        loop {
            let Self { sampling, descriptor, .. } = self;
            let name = |count, rng: &mut Rng| proto::DhtResponse {
                own: Some(descriptor.signed.clone()),
                names: sampling.name(now, count, rng),
                ..Default::default()
            };
            self.dht.advance(now, host, &mut self.forwarding, name);
            // A cell that this device passed to itself needs another turn.
            if !self.forwarding.advance(now, host) {
                break;
            }
        }
        self.events.extend(self.forwarding.take_arrivals().map(RelayEvent::Arrival));
        let seen = [self.sampling.is_settled(now), self.is_daily_cap_reached(now)];
        if std::mem::replace(&mut self.last_seen, seen) != seen {
            self.events.push_back(RelayEvent::Changed);
        }
        if self.has_unsaved_peers() && self.next_saving <= now.tick {
            let pauses = 1 + self.sampling.directory.len() / PEERS_PER_PAUSE;
            self.next_saving = now.tick + SAVING_PAUSE * pauses as u32;
            self.save_peers(host);
        }
    }

    /// When each timer is next due. Ask after [`Self::advance`].
    pub fn timers(&self, now: Now, host: &Host) -> [(RelayTimer, Option<Tick>); RelayTimer::COUNT] {
        let probe =
            self.reachability.probes.deadline().filter(|_| self.is_online(&host.connections));
        [
            (RelayTimer::Sampling, self.sampling.deadline(now)),
            (RelayTimer::Probe, probe.filter(|_| self.reachability.needs_probes())),
            (RelayTimer::Reservation, self.reachability.reservations.deadline()),
            (RelayTimer::Allowance, self.forwarding.allowance.deadline(now)),
            (RelayTimer::Forwarding, self.forwarding.deadline()),
            (RelayTimer::DhtProxy, self.dht.deadline()),
            (RelayTimer::SavePeers, self.has_unsaved_peers().then_some(self.next_saving)),
        ]
    }

    pub fn poll_event(&mut self) -> Option<RelayEvent> {
        self.events.pop_front()
    }

    /// Stores what is otherwise written down only now and then.
    pub fn checkpoint(&mut self, host: &mut Host) {
        self.save_peers(host);
        self.save_relaying(host);
        if let Some(tokens) = self.forwarding.lane.take_record() {
            host.journal.save(TOKENS, &tokens);
        }
    }

    /// The roster is large, so a checkpoint stores it only if much has changed.
    pub fn save_roster(&mut self, host: &mut Host) {
        if self.sampling.roster.has_changed() {
            host.journal.save(ROSTER, &self.sampling.roster.take_record());
        }
    }

    fn on_joining(&mut self, now: Now, host: &mut Host) {
        host.journal.save(SEEDS, &self.sampling.seeds.to_record());
        if !self.sampling.seeds.is_founder() {
            self.reachability.on_joining();
            self.publish_addresses(now, host);
        }
        self.events.push_back(RelayEvent::Changed);
    }

    fn has_unsaved_peers(&self) -> bool {
        self.sampling.directory.has_news() || self.sampling.roster.has_changed_much()
    }

    fn save_peers(&mut self, host: &mut Host) {
        host.journal.save(PEERS, &self.sampling.directory.take_record());
        if self.sampling.roster.has_changed_much() {
            self.save_roster(host);
        }
    }

    fn save_relaying(&self, host: &mut Host) {
        let (day, bytes) = self.forwarding.allowance.tally();
        let circuits = self.reachability.reservations.to_record();
        host.journal.save(RELAYING, &proto::RelayingRecord { circuits, day, bytes });
    }
}
