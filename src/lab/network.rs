//! The links between simulated devices, and the clock that jumps from event to event.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::time::Duration;

use bytes::Bytes;
use libp2p::{Multiaddr, PeerId};
use prost::Message;
use rand::{RngExt, SeedableRng};

use super::Cheat;
use super::device::{Device, Power};
use crate::crypto::Rng;
use crate::node::{Config, Node};
use crate::proto::{RelayResponse, SignedDescriptor, Verdict};
use crate::time::{Now, Tick};
use crate::transport::{DhtEvent, DhtKey, DialId, NetCommand, NetEvent, Protocol, RequestId};

/// As in `net`.
const DIAL_LIMIT: Duration = Duration::from_secs(10);
const STALL_LIMIT: Duration = Duration::from_secs(15);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub(crate) struct Conditions {
    /// One way. Each message takes from half to one and a half times this.
    pub latency: Duration,
    /// Each device's, in bytes a second.
    pub uplink: u64,
    /// The chance that a relay accepts a cell and then loses it.
    pub loss: f64,
    /// The chance that a relay's answer is lost, so that the cell also goes to another.
    pub duplication: f64,
}

impl Default for Conditions {
    fn default() -> Self {
        Self { latency: Duration::from_millis(25), uplink: 2_500_000, loss: 0.0, duplication: 0.0 }
    }
}

/// A message as it crossed a link.
pub(crate) struct Crossing {
    pub from: usize,
    pub to: usize,
    pub frame: Bytes,
}

pub(crate) struct Network {
    pub devices: Vec<Device>,
    pub conditions: Conditions,
    pub rng: Rng,
    /// Set it to `Some` to record crossings.
    pub tap: Option<Vec<Crossing>>,
    /// The same for gossip, the squad's protocol and pairing, in both directions.
    pub squad_tap: Option<Vec<Crossing>>,
    /// The latest descriptor of each device that floods.
    pub(super) accomplices: BTreeMap<usize, SignedDescriptor>,
    indices: BTreeMap<PeerId, usize>,
    /// Where each device was at first, to save a search.
    addressed: BTreeMap<Multiaddr, usize>,
    /// The same for who asks the DHT about which key.
    pub dht_tap: Option<Vec<(usize, DhtKey)>>,
    tick: Tick,
    agenda: BTreeMap<(Tick, u64), Entry>,
    scheduled: u64,
    /// What frozen devices will find when they thaw.
    postponed: Vec<Entry>,
    links: BTreeSet<(usize, usize)>,
    /// Links that one end has moved away from. They look open, and nothing crosses them.
    lingering: BTreeSet<(usize, usize)>,
    /// Requests without an answer yet, by asker, and whom they went to.
    open: BTreeMap<(usize, RequestId), usize>,
}

struct Entry {
    device: usize,
    run: u32,
    what: What,
}

enum What {
    Wake,
    Event(NetEvent),
    Dial { id: DialId, address: Multiaddr, gives_up: Tick },
    Arrival { from: usize, from_run: u32, id: RequestId, protocol: Protocol, frame: Bytes },
    Answer { id: RequestId, frame: Option<Bytes> },
    Timeout(RequestId),
    Swallowed { id: RequestId, to: usize },
}

impl Network {
    pub fn new(seed: u64, conditions: Conditions) -> Self {
        Self {
            devices: Vec::new(),
            conditions,
            rng: Rng::seed_from_u64(seed),
            tap: None,
            squad_tap: None,
            dht_tap: None,
            accomplices: BTreeMap::new(),
            indices: BTreeMap::new(),
            addressed: BTreeMap::new(),
            tick: Tick::ZERO,
            agenda: BTreeMap::new(),
            scheduled: 0,
            postponed: Vec::new(),
            links: BTreeSet::new(),
            lingering: BTreeSet::new(),
            open: BTreeMap::new(),
        }
    }

    pub fn now(&self) -> Now {
        Now::after_test_start(self.tick)
    }

    /// Adds a device in a /16 of its own, which joins by the first one.
    pub fn add(&mut self, config: Config) -> usize {
        let index = self.devices.len();
        self.add_at(config, [11 + (index / 256) as u8, index as u8, 0, 1].into())
    }

    pub fn add_at(&mut self, config: Config, ip: Ipv4Addr) -> usize {
        let (index, address) = (self.devices.len(), format!("/ip4/{ip}/tcp/4001"));
        let (rng, now) = (Rng::from_rng(&mut self.rng), self.now());
        self.devices.push(Device::new(config, address.parse().unwrap(), rng, now));
        self.indices.insert(self.devices[index].peer(), index);
        self.addressed.insert(self.devices[index].address.clone(), index);
        let seed = (index > 0).then(|| self.devices[0].address.clone());
        self.with_node(index, |node, now| seed.map(|seed| node.join(now, seed)));
        index
    }

    pub fn index_of(&self, peer: PeerId) -> usize {
        self.indices[&peer]
    }

    /// Acts on a node as its user would, and carries out what follows.
    pub fn with_node<T>(&mut self, index: usize, work: impl FnOnce(&mut Node, Now) -> T) -> T {
        let now = self.devices[index].local(self.now());
        let result = work(&mut self.devices[index].node, now);
        self.devices[index].advance(now);
        while let Some(command) = self.devices[index].node.poll_net() {
            if self.devices[index].takes_step() {
                self.execute(index, command);
            }
        }
        if self.devices[index].steps_left == Some(0) {
            self.set_power(index, Power::Off);
            return result;
        }
        let due = self.devices[index].node.deadline(now);
        if due < self.devices[index].wakes_at {
            self.devices[index].wakes_at = due;
            self.schedule(index, due - self.tick, What::Wake);
        }
        result
    }

    pub fn set_power(&mut self, index: usize, power: Power) {
        match (std::mem::replace(&mut self.devices[index].power, power), power) {
            (Power::Off, Power::Off) | (Power::On | Power::Frozen, Power::Frozen) => {}
            (_, Power::Off) => {
                (0..self.devices.len()).for_each(|other| self.disconnect(index, other));
                self.open.retain(|(asker, _), _| *asker != index);
                self.devices[index].run += 1;
                self.devices[index].wakes_at = Tick::MAX;
            }
            (Power::Off, _) => {
                let (rng, now) = (Rng::from_rng(&mut self.rng), self.now());
                self.devices[index].restart(rng, now);
                self.with_node(index, |_, _| ());
            }
            (_, Power::On) => {
                let waiting: Vec<_> =
                    self.postponed.extract_if(.., |entry| entry.device == index).collect();
                waiting.into_iter().for_each(|entry| self.enter(Duration::ZERO, entry));
            }
        }
    }

    /// Gives a device another address, and tells neither it nor its peers.
    pub fn move_to(&mut self, index: usize, address: Multiaddr) {
        self.devices[index].address = address;
        self.lingering.extend(self.links.iter().filter(|(a, b)| [*a, *b].contains(&index)));
    }

    /// Whether `is_done` came true within `limit` of simulated time.
    pub fn run_until(
        &mut self,
        limit: Duration,
        mut is_done: impl FnMut(&mut Self) -> bool,
    ) -> bool {
        let end = self.tick + limit;
        while !is_done(self) {
            let Some(next) = self.agenda.first_entry().filter(|next| next.key().0 <= end) else {
                self.tick = end;
                return false;
            };
            self.tick = next.key().0;
            let entry = next.remove();
            self.happen(entry);
        }
        true
    }

    pub fn run_for(&mut self, time: Duration) {
        self.run_until(time, |_| false);
    }

    /// Switches every device off, lets time pass, and switches those that ran on again.
    pub fn skip(&mut self, time: Duration) {
        let running: Vec<_> =
            (0..self.devices.len()).filter(|i| self.devices[*i].power != Power::Off).collect();
        for index in &running {
            self.with_node(*index, |node, _| node.save_all());
            self.set_power(*index, Power::Off);
        }
        self.run_for(time);
        running.into_iter().for_each(|index| self.set_power(index, Power::On));
    }

    fn execute(&mut self, from: usize, command: NetCommand) {
        match command {
            NetCommand::Squad { siblings, topic } => {
                let before = std::mem::replace(&mut self.devices[from].siblings, siblings.clone());
                self.devices[from].topic = topic;
                before
                    .union(&siblings)
                    .for_each(|peer| self.disconnect(from, self.index_of(*peer)));
            }
            NetCommand::Dht(command) => self.use_dht(from, command),
            NetCommand::Publish(message) => {
                for to in self.devices[from]
                    .siblings
                    .iter()
                    .map(|p| self.index_of(*p))
                    .collect::<Vec<_>>()
                {
                    if self.are_siblings(from, to)
                        && self.devices[from].topic == self.devices[to].topic
                    {
                        self.record_squad_message(from, to, message.clone().into());
                        let latency = self.latency();
                        self.schedule(to, latency, What::Event(NetEvent::Gossip(message.clone())));
                    }
                }
            }
            // Every device here has a public address.
            NetCommand::Probe(_) | NetCommand::Release(_) | NetCommand::Serve { .. } => {}
            NetCommand::Reserve(circuit) => {
                self.schedule(
                    from,
                    Duration::ZERO,
                    What::Event(NetEvent::Unreserved(circuit.relay)),
                );
            }
            NetCommand::Dial { id, address, .. } => {
                let (handshake, gives_up) = (4 * self.latency(), self.tick + DIAL_LIMIT);
                self.schedule(from, handshake, What::Dial { id, address, gives_up });
            }
            NetCommand::Request { id, protocol, peer, frame } => {
                let to = self.index_of(peer);
                self.open.insert((from, id), to);
                let is_offered = protocol != Protocol::Squad || self.are_siblings(from, to);
                if !self.links.contains(&link(from, to)) || !is_offered {
                    return self.schedule(from, Duration::ZERO, What::Answer { id, frame: None });
                }
                if self.lingering.contains(&link(from, to)) {
                    return self.schedule(from, STALL_LIMIT, What::Swallowed { id, to });
                }
                let sending =
                    Duration::from_secs_f64(frame.len() as f64 / self.conditions.uplink as f64);
                let uplink = &mut self.devices[from].uplink_free_at;
                *uplink = self.tick.max(*uplink) + sending;
                let (sent, latency) = (*uplink - self.tick, self.latency());
                let reports = if self.devices[to].power == Power::On {
                    sent.div_duration_f64(PROGRESS_INTERVAL) as u32
                } else {
                    0
                };
                for step in 1..=reports {
                    self.schedule(
                        from,
                        step * PROGRESS_INTERVAL + 2 * latency,
                        What::Event(NetEvent::Progress(id)),
                    );
                }
                let from_run = self.devices[from].run;
                self.schedule(
                    to,
                    sent + latency,
                    What::Arrival { from, from_run, id, protocol, frame },
                );
                self.schedule(from, sent + STALL_LIMIT, What::Timeout(id));
            }
        }
    }

    fn happen(&mut self, entry: Entry) {
        let index = entry.device;
        match self.devices[index].power {
            _ if entry.run != self.devices[index].run => return,
            Power::Off => return,
            Power::Frozen => return self.postponed.push(entry),
            Power::On => {}
        }
        match entry.what {
            What::Wake if self.tick < self.devices[index].wakes_at => {}
            What::Wake => {
                self.devices[index].wakes_at = Tick::MAX;
                self.with_node(index, |_, _| ());
            }
            What::Event(event) => self.tell(index, event),
            What::Dial { id, address, gives_up } => self.dial(index, id, address, gives_up),
            What::Arrival { from, from_run, id, protocol, frame } => {
                let frame = self.arrive(from, index, protocol, frame);
                let latency = self.latency();
                self.enter(
                    latency,
                    Entry { device: from, run: from_run, what: What::Answer { id, frame } },
                );
            }
            What::Answer { id, frame } => {
                if self.open.remove(&(index, id)).is_some() {
                    self.tell(index, NetEvent::Response { id, frame });
                }
            }
            What::Swallowed { to, .. } if self.lingering.contains(&link(index, to)) => {
                self.disconnect(index, to);
            }
            What::Swallowed { id, .. } => {
                self.schedule(index, Duration::ZERO, What::Answer { id, frame: None });
            }
            What::Timeout(id) => {
                if let Some(&to) = self.open.get(&(index, id)) {
                    self.disconnect(index, to);
                }
            }
        }
    }

    fn dial(&mut self, from: usize, id: DialId, address: Multiaddr, gives_up: Tick) {
        let is_there = |index: &usize| self.devices[*index].address == address;
        let target = self.addressed.get(&address).copied().filter(is_there);
        let target = target.or_else(|| (0..self.devices.len()).find(is_there));
        let result = match target.map(|to| (to, self.devices[to].power)) {
            Some((to, Power::On)) if to != from => {
                self.connect(from, to);
                Ok(self.devices[to].peer())
            }
            Some((_, Power::Frozen)) if self.tick < gives_up => {
                return self.schedule(
                    from,
                    Duration::from_millis(500),
                    What::Dial { id, address, gives_up },
                );
            }
            _ => Err("nobody is there".into()),
        };
        self.tell(from, NetEvent::Dialled { id, result });
    }

    pub(super) fn connect(&mut self, from: usize, to: usize) {
        self.links.insert(link(from, to));
        self.lingering.remove(&link(from, to));
        self.tell(to, self.devices[from].connected());
        self.tell(from, self.devices[to].connected());
    }

    pub(super) fn arrive(
        &mut self,
        from: usize,
        to: usize,
        protocol: Protocol,
        frame: Bytes,
    ) -> Option<Bytes> {
        if protocol == Protocol::Relay {
            if let Some(tap) = &mut self.tap {
                tap.push(Crossing { from, to, frame: frame.clone() });
            }
            if self.rng.random_bool(self.conditions.loss)
                || self.devices[to].cheat == Some(Cheat::Drop)
            {
                return Some(
                    RelayResponse { verdict: Verdict::Accepted.into() }.encode_to_vec().into(),
                );
            }
        }
        let peer = self.devices[from].peer();
        if protocol == Protocol::Sampling {
            let frame = self.falsify(from, frame);
            let answer =
                self.with_node(to, |node, now| node.handle_request(now, protocol, peer, frame));
            return answer.map(|answer| self.falsify(to, answer));
        }
        let answer =
            self.with_node(to, |node, now| node.handle_request(now, protocol, peer, frame.clone()));
        if matches!(protocol, Protocol::Squad | Protocol::Pairing) {
            self.record_squad_message(from, to, frame);
            self.record_squad_message(to, from, answer.clone().unwrap_or_default());
        }
        let chance = if protocol == Protocol::Relay { self.conditions.duplication } else { 0.0 };
        answer.filter(|_| chance == 0.0 || !self.rng.random_bool(chance))
    }

    fn record_squad_message(&mut self, from: usize, to: usize, frame: Bytes) {
        if let Some(tap) = &mut self.squad_tap {
            tap.push(Crossing { from, to, frame });
        }
    }

    /// Whether the two are connected, and each offers the other the squad's protocols.
    fn are_siblings(&self, one: usize, other: usize) -> bool {
        let offers =
            |a: usize, b: usize| self.devices[a].siblings.contains(&self.devices[b].peer());
        self.links.contains(&link(one, other)) && offers(one, other) && offers(other, one)
    }

    fn disconnect(&mut self, one: usize, other: usize) {
        self.lingering.remove(&link(one, other));
        if !self.links.remove(&link(one, other)) {
            return;
        }
        for (asker, asked) in [(one, other), (other, one)] {
            let peer = self.devices[asked].peer();
            self.schedule(asker, Duration::ZERO, What::Event(NetEvent::Disconnected(peer)));
            let failed = self.open.iter().filter(|((from, _), to)| (*from, **to) == (asker, asked));
            for id in failed.map(|((_, id), _)| *id).collect::<Vec<_>>() {
                self.schedule(asker, Duration::ZERO, What::Answer { id, frame: None });
            }
        }
    }

    fn tell(&mut self, index: usize, event: NetEvent) {
        self.with_node(index, |node, now| node.handle_net(now, event));
    }

    pub(super) fn tell_later(&mut self, index: usize, round_trips: u32, event: DhtEvent) {
        let delay = 2 * round_trips * self.conditions.latency;
        self.schedule(index, delay, What::Event(NetEvent::Dht(event)));
    }

    fn latency(&mut self) -> Duration {
        self.conditions.latency.mul_f64(self.rng.random_range(0.5..1.5))
    }

    fn schedule(&mut self, device: usize, delay: Duration, what: What) {
        self.enter(delay, Entry { device, run: self.devices[device].run, what });
    }

    fn enter(&mut self, delay: Duration, entry: Entry) {
        self.scheduled += 1;
        self.agenda.insert((self.tick + delay, self.scheduled), entry);
    }
}

fn link(one: usize, other: usize) -> (usize, usize) {
    (one.min(other), one.max(other))
}
