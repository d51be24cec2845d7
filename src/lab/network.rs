//! A discrete-event simulation of the network: simulated links between devices, and a clock that
//! jumps from event to event.

use std::net::Ipv4Addr;
use std::time::Duration;

use bytes::Bytes;
use libp2p::{Multiaddr, PeerId, multiaddr};
use prost::Message;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};

use super::carrying::{Carrier, InTransit};
use super::cheats::{Cheats, FLOOD_LEN};
use super::device::{Device, Power};
use super::dht;
use super::event_queue::EventQueue;
use super::lan::Lan;
use super::links::{Paths, Port, SimulatedLinks};
#[cfg(test)]
use super::relay_tap::RelayTap;
use super::schedule::{Scheduled, What};
use crate::protocol::crypto::Rng;
use crate::protocol::lookup::Lookup;
use crate::protocol::node::{Command, Config, Node};
use crate::protocol::proto::{RelayRequest, Swap, Verdict};
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::{DhtCommand, DhtKey, DialId, Face, Frame, NetCommand, NetEvent};
use crate::protocol::transport::{Protocol, RequestId};

/// As in `net`.
const DIAL_LIMIT: Duration = Duration::from_secs(10);
const STALL_LIMIT: Duration = Duration::from_secs(15);
const PING_INTERVAL: Duration = Duration::from_secs(15);

#[derive(Clone, Copy)]
pub(crate) struct Conditions {
    /// One way. Each message takes from half to one and a half times this.
    pub latency: Duration,
    /// Each device's uplink, in bytes a second.
    pub uplink: u64,
    /// The chance that a relay accepts a cell and then loses it.
    pub loss: f64,
    /// The chance that a relay's answer is lost, so that the cell also goes to another.
    pub duplication: f64,
    /// Whether a frozen device finds the cells that were sent to it when it thaws.
    pub keeps_cells: bool,
}

impl Default for Conditions {
    fn default() -> Self {
        Self {
            latency: Duration::from_millis(25),
            uplink: 2_500_000,
            loss: 0.0,
            duplication: 0.0,
            keeps_cells: true,
        }
    }
}

/// A message as it crossed a simulated link.
#[cfg(test)]
pub(crate) struct Crossing {
    pub from: usize,
    pub to: usize,
    /// The face that it came to.
    pub face: Face,
    pub frame: Bytes,
}

pub(crate) struct Network {
    pub devices: Vec<Device>,
    pub conditions: Conditions,
    pub rng: Rng,
    /// Set it to `Some` to record crossings.
    #[cfg(test)]
    pub tap: Option<Vec<Crossing>>,
    /// The same for gossip, the squad's protocol and pairing, in both directions.
    #[cfg(test)]
    pub squad_tap: Option<Vec<Crossing>>,
    /// Set it to `Some` to record all that goes into a device's relay and comes out of it.
    #[cfg(test)]
    pub relay_tap: Option<RelayTap>,
    cheats: Cheats,
    ports: Lookup<PeerId, Port>,
    /// Where each device was at first, to save a search.
    addressed: Lookup<Multiaddr, usize>,
    /// Set it to `Some` to record who asks the DHT about which key.
    pub dht_tap: Option<Vec<(usize, DhtKey)>>,
    tick: Tick,
    in_transit: InTransit,
    events: EventQueue<Scheduled>,
    /// What frozen devices will find when they thaw.
    postponed: Lookup<usize, Vec<Scheduled>>,
    pub links: SimulatedLinks,
    pub lan: Lan,
    /// Set it to `Some` to record the paths of measured cells.
    pub paths: Option<Paths>,
}

impl Network {
    pub fn new(seed: u64, conditions: Conditions) -> Self {
        crate::protocol::identity::share_signature_checks();
        Self {
            devices: Vec::new(),
            conditions,
            rng: Rng::seed_from_u64(seed),
            #[cfg(test)]
            tap: None,
            #[cfg(test)]
            squad_tap: None,
            dht_tap: None,
            #[cfg(test)]
            relay_tap: None,
            cheats: Cheats::default(),
            ports: Lookup::default(),
            addressed: Lookup::default(),
            tick: Tick::ZERO,
            in_transit: InTransit::default(),
            events: EventQueue::new(),
            postponed: Lookup::default(),
            links: SimulatedLinks::default(),
            lan: Lan::default(),
            paths: None,
        }
    }

    pub fn now(&self) -> Now {
        Now::simulated(self.tick)
    }

    /// Adds a device in a /16 of its own, which joins through the device `seed`.
    pub fn add_by(&mut self, config: Config, seed: Option<usize>) -> usize {
        let index = self.devices.len();
        self.place(config, [11 + (index / 256) as u8, index as u8, 0, 1].into(), seed)
    }

    pub(super) fn place(&mut self, config: Config, ip: Ipv4Addr, seed: Option<usize>) -> usize {
        let (index, address) =
            (self.devices.len(), Multiaddr::from(ip).with(multiaddr::Protocol::Tcp(4001)));
        let (rng, now) = (Rng::from_rng(&mut self.rng), self.now());
        self.devices.push(Device::new(config, address.clone(), rng, now));
        self.ports.insert(self.devices[index].peer(), Port::of(index));
        self.addressed.insert(address, index);
        self.links.add_device();
        match seed {
            Some(seed) => self.join(index, seed),
            None => self.with_node(index, |_, _| ()),
        }
        index
    }

    pub fn join(&mut self, index: usize, seed: usize) {
        let seed = Command::Join(self.devices[seed].address.clone());
        self.with_node(index, |node, now| node.execute(now, seed).ok());
    }

    /// Siblings' gossip keeps their connections open.
    pub fn close_idle_links(&mut self) {
        let mut idle = self.links.idle(self.tick);
        idle.retain(|(one, other)| !self.are_siblings(*one, *other));
        idle.iter().for_each(|(one, other)| _ = self.links.close(*one, *other));
        // Device by device, which is much faster in a swarm too large for the processor's cache.
        idle.extend(idle.clone().into_iter().map(|(one, other)| (other, one)));
        idle.into_iter().for_each(|(own, other)| self.on_closed(own, other));
    }

    /// The device that has this identity, on any of its faces.
    pub fn index_of(&self, peer: PeerId) -> usize {
        self.ports[&peer].device
    }

    /// Acts on a node as its user would, and carries out what follows.
    pub fn with_node<T>(&mut self, index: usize, work: impl FnOnce(&mut Node, Now) -> T) -> T {
        let now = self.devices[index].local(self.now());
        let result = work(&mut self.devices[index].node, now);
        self.devices[index].advance(now);
        while let Some((face, command)) = self.devices[index].node.poll_net() {
            #[cfg(test)]
            self.relay_tap.iter_mut().for_each(|tap| tap.on_command(now, index, face, &command));
            if self.devices[index].takes_step() {
                self.execute(Port { device: index, face }, command);
            }
        }
        if self.devices[index].steps_left == Some(0) {
            self.set_power(index, Power::Off);
            return result;
        }
        let due = self.devices[index].node.deadline();
        if due < self.devices[index].wakes_at {
            self.devices[index].wakes_at = due;
            self.schedule(Port::of(index), due.saturating_sub(self.tick), What::Wake);
        }
        // The core has a use for pings only while no guard is up, so only then are they played.
        if !self.devices[index].is_pinging && self.devices[index].lacks_guard(now) {
            self.devices[index].is_pinging = true;
            let pause = PING_INTERVAL / self.relays_links(index).count().max(1) as u32;
            let pause = pause.mul_f64(self.rng.random_range(0.0..2.0)).min(PING_INTERVAL);
            self.schedule(Port::of(index), pause, What::Ping);
        }
        result
    }

    /// Switches every device off, lets time pass, and switches those that ran on again.
    pub fn skip(&mut self, time: Duration) {
        let running: Vec<_> =
            (0..self.devices.len()).filter(|i| self.devices[*i].power != Power::Off).collect();
        running.iter().for_each(|index| self.shut_down(*index));
        self.run_for(time);
        running.into_iter().for_each(|index| self.set_power(index, Power::On));
    }

    /// A clean shutdown saves the node's state.
    pub fn shut_down(&mut self, index: usize) {
        self.with_node(index, |node, _| node.checkpoint());
        self.set_power(index, Power::Off);
    }

    /// Connects `from` to `to`, and has it make a request that its core has not asked for.
    pub fn push(
        &mut self,
        from: usize,
        to: usize,
        protocol: Protocol,
        frame: Bytes,
    ) -> Option<Bytes> {
        let (from, to) = (Port::of(from), Port::of(to));
        if !self.links.is_open(from, to) {
            let connected = self.pick_up(from, to);
            self.tell(from, connected);
        }
        self.arrive(from, to, protocol, frame)
    }

    /// Has `from` make an unsolicited swap with `to`.
    pub fn push_swap(&mut self, from: usize, to: usize) {
        let own = self.devices[from].node.view(self.now()).relay.descriptor().signed.clone();
        let swap = Swap { own: Some(own), wanted: Some(FLOOD_LEN as u32), ..Swap::default() };
        self.push(from, to, Protocol::Sampling, swap.encode_to_vec().into());
    }

    pub fn set_power(&mut self, index: usize, power: Power) {
        match (std::mem::replace(&mut self.devices[index].power, power), power) {
            (Power::Off, Power::Off) | (Power::On | Power::Frozen, Power::Frozen) => {}
            (_, Power::Off) => {
                self.links
                    .of(index)
                    .into_iter()
                    .for_each(|(own, other)| self.disconnect(own, other));
                self.set_on_lan(index, false);
                self.devices[index].open.clear();
                self.devices[index].ringing.clear();
                self.devices[index].run += 1;
                self.devices[index].wakes_at = Tick::MAX;
            }
            (Power::Off, _) => {
                let (rng, now) = (Rng::from_rng(&mut self.rng), self.now());
                self.devices[index].restart(rng, now);
                self.with_node(index, |_, _| ());
            }
            (_, Power::On) => {
                let waiting = self.postponed.remove(&index).unwrap_or_default();
                waiting.into_iter().for_each(|entry| self.carrier().enter(Duration::ZERO, entry));
            }
        }
    }

    /// Whether `is_done` came true within `limit` of simulated time.
    pub fn run_until(
        &mut self,
        limit: Duration,
        mut is_done: impl FnMut(&mut Self) -> bool,
    ) -> bool {
        let end = self.tick + limit;
        while !is_done(self) {
            let Some((tick, entry)) = self.events.take_until(end) else {
                self.tick = end;
                return false;
            };
            self.tick = tick;
            self.happen(entry);
        }
        true
    }

    pub fn run_for(&mut self, time: Duration) {
        self.run_until(time, |_| false);
    }

    fn execute(&mut self, from: Port, command: NetCommand) {
        let index = from.device;
        match command {
            NetCommand::Assume(identity) => {
                self.close_face(from);
                let peer = libp2p::identity::PublicKey::from(identity.public()).to_peer_id();
                self.devices[index].identities[from.face as usize] = peer;
                self.ports.insert(peer, from);
                if from.face == Face::Nearby {
                    self.set_on_lan(index, true);
                }
            }
            NetCommand::Close => self.close_face(from),
            NetCommand::HangUp(peer) => self.disconnect(from, self.ports[&peer]),
            NetCommand::Squad { siblings, topic } => {
                let before = std::mem::replace(&mut self.devices[index].siblings, siblings.clone());
                self.devices[index].topic = topic;
                before.union(&siblings).for_each(|peer| self.disconnect(from, self.ports[peer]));
            }
            NetCommand::Dht(command) => {
                if let DhtCommand::Put { key, .. } | DhtCommand::Get { key, .. } = command {
                    self.dht_tap.iter_mut().for_each(|tap| tap.push((index, key)));
                }
                for (device, round_trips, event) in dht::perform(&mut self.devices, index, command)
                {
                    let delay = 2 * round_trips * self.conditions.latency;
                    self.schedule(Port::of(device), delay, What::Event(NetEvent::Dht(event)));
                }
            }
            NetCommand::Publish(message) => {
                for to in
                    self.devices[index].siblings.iter().map(|p| self.ports[p]).collect::<Vec<_>>()
                {
                    if self.are_siblings(from, to)
                        && self.devices[index].topic == self.devices[to.device].topic
                    {
                        #[cfg(test)]
                        self.tap(Protocol::Squad, index, to, &message.clone().into());
                        self.links.carry(from, to, message.len(), self.tick);
                        let latency = self.carrier().latency();
                        self.schedule(to, latency, What::Event(NetEvent::Gossip(message.clone())));
                    }
                }
            }
            // Every device here has a public address, and announces it.
            NetCommand::Probe { .. } | NetCommand::Release(_) | NetCommand::Serve { .. } => {}
            NetCommand::Resolve { id, .. } => {
                let event = NetEvent::Resolved { id, result: Err("there are no names".into()) };
                self.schedule(from, Duration::ZERO, What::Event(event));
            }
            NetCommand::FindProviders { id, .. } => {
                let event = NetEvent::Providers { id, result: Err("there is no IPFS".into()) };
                self.schedule(from, Duration::ZERO, What::Event(event));
            }
            NetCommand::Dial { id, peer, .. } if from.face == Face::Nearby => {
                let to = self.lan.find(peer);
                let result = to.map(|to| self.peer_at(to)).ok_or("nobody is there".into());
                let connected = to.map(|to| self.pick_up(from, to));
                for event in connected.into_iter().chain([NetEvent::Dialled { id, result }]) {
                    self.schedule(from, Duration::ZERO, What::Event(event));
                }
            }
            NetCommand::Reserve(circuit, _) => {
                self.schedule(
                    from,
                    Duration::ZERO,
                    What::Event(NetEvent::Unreserved(circuit.relay)),
                );
            }
            NetCommand::Dial { id, address, .. } => {
                let line = self.devices[index].line.map_or(Duration::ZERO, |line| line.round_trip);
                let handshake = 4 * self.carrier().latency() + 2 * line;
                self.schedule(from, handshake, What::Dial { id, address });
            }
            NetCommand::Request { id, protocol, peer, frame } => {
                self.request(from, self.ports[&peer], id, protocol, frame);
            }
        }
    }

    fn close_face(&mut self, port: Port) {
        let links = self.links.of(port.device).into_iter().filter(|(own, _)| *own == port);
        links.for_each(|(own, other)| self.disconnect(own, other));
        if port.face == Face::Nearby {
            self.set_on_lan(port.device, false);
        }
    }

    fn set_on_lan(&mut self, index: usize, is_on: bool) {
        for (port, event) in self.lan.set(index, is_on.then_some(&self.devices[index])) {
            self.schedule(port, Duration::ZERO, What::Event(event));
        }
    }

    fn request(&mut self, from: Port, to: Port, id: RequestId, protocol: Protocol, frame: Frame) {
        self.devices[from.device].open.insert((from.face, id), to);
        let is_offered = protocol != Protocol::Squad || self.are_siblings(from, to);
        if !self.links.is_open(from, to) || !is_offered {
            return self.schedule(from, Duration::ZERO, What::Answer { id, frame: None });
        }
        if self.links.lingers(from, to) {
            return self.schedule(from, STALL_LIMIT, What::Swallowed { id, to });
        }
        self.links.carry(from, to, frame.len(), self.tick);
        self.carrier().send_request(from, to, id, protocol, frame);
    }

    fn happen(&mut self, mut entry: Scheduled) {
        let (port, Port { device: index, face }) = (entry.port, entry.port);
        if let What::Line(step) = entry.what {
            return self.carrier().take_step(index, step);
        }
        match self.devices[index].power {
            _ if entry.run != self.devices[index].run => return,
            Power::Off => return,
            Power::Frozen => {
                if let What::Arrival { from, id, protocol, frame } = &mut entry.what {
                    frame.take_if(|_| *protocol == Protocol::Relay && !self.conditions.keeps_cells);
                    self.carrier().enter(STALL_LIMIT, from.expect(What::Timeout(*id)));
                }
                return self.postponed.entry(index).or_default().push(entry);
            }
            Power::On => {}
        }
        match entry.what {
            What::Wake if self.tick < self.devices[index].wakes_at => {}
            What::Wake => {
                self.devices[index].wakes_at = Tick::MAX;
                self.with_node(index, |_, _| ());
            }
            What::Line(_) => unreachable!("dealt with above"),
            What::Ping => self.ping(index),
            What::Unanswered(other) if self.answers(port, other) => {}
            What::Unanswered(other) => self.disconnect(port, other),
            What::Event(event) => self.tell(port, event),
            What::Dial { id, address } => self.dial(port, id, &address),
            What::Called { from, id } => {
                if self.devices[from.port.device].ringing.contains(&(from.port.face, id)) {
                    let latency = self.carrier().latency();
                    self.carrier()
                        .enter(3 * latency, from.expect(What::Redial { id, to: Some(index) }));
                }
            }
            What::Redial { id, to } => {
                if self.devices[index].ringing.remove(&(face, id)) {
                    self.end_dial(port, id, to);
                }
            }
            What::Arrival { from, id, protocol, frame } => {
                let frame =
                    frame.and_then(|frame| self.arrive(from.port, port, protocol, frame.join()));
                let len = frame.as_ref().map_or(0, Bytes::len);
                self.carrier().send_back(port, len, from.expect(What::Answer { id, frame }));
            }
            What::Answer { id, frame } => {
                if self.devices[index].open.remove(&(face, id)).is_some() {
                    self.tell(port, NetEvent::Response { id, frame });
                }
            }
            What::Swallowed { to, .. } if self.links.lingers(port, to) => self.disconnect(port, to),
            What::Swallowed { id, .. } => {
                self.schedule(port, Duration::ZERO, What::Answer { id, frame: None })
            }
            What::Timeout(id) => {
                if let Some(&to) = self.devices[index].open.get(&(face, id)) {
                    self.disconnect(port, to);
                }
            }
        }
    }

    fn ping(&mut self, index: usize) {
        self.devices[index].is_pinging = false;
        match self.relays_links(index).choose(&mut self.rng) {
            Some((own, other)) if self.answers(own, other) => {
                return self.tell(own, NetEvent::Alive(self.peer_at(other)));
            }
            Some((own, other)) => self.schedule(own, 2 * PING_INTERVAL, What::Unanswered(other)),
            None => {}
        }
        self.with_node(index, |_, _| ());
    }

    fn answers(&self, own: Port, other: Port) -> bool {
        self.devices[other.device].power == Power::On && !self.links.lingers(own, other)
    }

    fn relays_links(&self, index: usize) -> impl Iterator<Item = (Port, Port)> + use<> {
        self.links
            .of(index)
            .into_iter()
            .filter(|(own, _)| matches!(own.face, Face::Device | Face::Visitor))
    }

    fn dial(&mut self, from: Port, id: DialId, address: &Multiaddr) {
        let is_there = |index: &usize| self.devices[*index].address == *address;
        let target = self.addressed.get(address).copied().filter(is_there);
        match target.or_else(|| (0..self.devices.len()).find(is_there)) {
            Some(to) if self.devices[to].power == Power::Frozen => {
                self.devices[from.device].ringing.insert((from.face, id));
                let called = What::Called { from: self.carrier().caller(from), id };
                self.schedule(Port::of(to), Duration::ZERO, called);
                self.schedule(from, DIAL_LIMIT, What::Redial { id, to: None });
            }
            target => self.end_dial(from, id, target),
        }
    }

    fn end_dial(&mut self, from: Port, id: DialId, to: Option<usize>) {
        let reaches = |one: usize, other| {
            self.devices[one].reaches.as_ref().is_none_or(|r| r.contains(&other))
        };
        let answers = |to: &usize| {
            Port::of(*to) != from
                && self.devices[*to].power == Power::On
                && reaches(from.device, *to)
                && reaches(*to, from.device)
        };
        let Some(to) = to.filter(answers) else {
            return self
                .tell(from, NetEvent::Dialled { id, result: Err("nobody is there".into()) });
        };
        let connected = self.pick_up(from, Port::of(to));
        self.tell_all(
            from,
            [connected, NetEvent::Dialled { id, result: Ok(self.devices[to].peer()) }],
        );
    }

    /// Accepts a dial, and returns the event for the device that dialled.
    fn pick_up(&mut self, from: Port, to: Port) -> NetEvent {
        self.links.open(from, to, self.tick);
        self.tell(to, self.devices[from.device].connected(from.face));
        self.devices[to.device].connected(to.face)
    }

    fn arrive(&mut self, from: Port, to: Port, protocol: Protocol, frame: Bytes) -> Option<Bytes> {
        let is_cell = protocol == Protocol::Relay;
        let frame = self.pass(protocol, from, to, frame);
        if is_cell && (self.rng.random_bool(self.conditions.loss) || self.drops_cells(to)) {
            return Some(Verdict::Accepted.to_frame());
        }
        let (peer, noted) =
            (self.peer_at(from), self.devices[to.device].node.endpoint().meter.arrivals().len());
        if let Some(paths) = self.paths.as_mut().filter(|_| is_cell) {
            let request = RelayRequest::decode(frame.clone()).unwrap_or_default();
            paths.first.extend(request.cell.first_chunk().map(|nonce| (*nonce, to.device)));
        }
        let answer = self.with_node(to.device, |node, now| {
            node.handle_request(now, to.face, protocol, peer, frame.clone())
        });
        #[cfg(test)]
        if let Some(tap) = &mut self.relay_tap {
            tap.on_request(Now::simulated(self.tick), to, (protocol, peer, frame), &answer);
        }
        if let Some(paths) = &mut self.paths {
            let arrivals = self.devices[to.device].node.endpoint().meter.arrivals();
            paths.last.extend(arrivals.iter().skip(noted).map(|number| (*number, from.device)));
        }
        let answer = answer.map(|a| if is_cell { a } else { self.pass(protocol, to, from, a) });
        self.links.carry(to, from, answer.as_ref().map_or(0, Bytes::len), self.tick);
        let chance = if is_cell { self.conditions.duplication } else { 0.0 };
        answer.filter(|_| chance == 0.0 || !self.rng.random_bool(chance))
    }

    /// A frame as it comes out of a link.
    fn pass(&mut self, protocol: Protocol, from: Port, to: Port, frame: Bytes) -> Bytes {
        #[cfg(test)]
        self.tap(protocol, from.device, to, &frame);
        if protocol != Protocol::Sampling {
            return frame;
        }
        self.cheats.falsify(
            self.now(),
            &self.devices,
            [from.device, to.device],
            frame,
            &mut self.rng,
        )
    }

    #[cfg(test)]
    fn drops_cells(&self, port: Port) -> bool {
        port.face == Face::Device
            && self.devices[port.device].cheat == Some(super::device::Cheat::Drop)
    }

    #[cfg(not(test))]
    fn drops_cells(&self, _: Port) -> bool {
        false
    }

    /// Whether the two are connected, and each offers the other the squad's protocols.
    fn are_siblings(&self, one: Port, other: Port) -> bool {
        let offers = |a: Port, b: Port| self.devices[a.device].siblings.contains(&self.peer_at(b));
        self.links.is_open(one, other) && offers(one, other) && offers(other, one)
    }

    fn peer_at(&self, port: Port) -> PeerId {
        self.devices[port.device].identities[port.face as usize]
    }

    fn disconnect(&mut self, one: Port, other: Port) {
        if self.links.close(one, other) {
            self.on_closed(one, other);
            self.on_closed(other, one);
        }
    }

    fn on_closed(&mut self, own: Port, other: Port) {
        self.carrier().discard_in_transit(own, other);
        self.schedule(
            own,
            Duration::ZERO,
            What::Event(NetEvent::Disconnected(self.peer_at(other))),
        );
        let open = self.devices[own.device].open.iter();
        let failed = open.filter(|((face, _), to)| *face == own.face && **to == other);
        for id in failed.map(|((_, id), _)| *id).collect::<Vec<_>>() {
            self.schedule(own, Duration::ZERO, What::Answer { id, frame: None });
        }
    }

    fn tell(&mut self, port: Port, event: NetEvent) {
        self.tell_all(port, [event]);
    }

    fn tell_all<const N: usize>(&mut self, port: Port, events: [NetEvent; N]) {
        #[cfg(test)]
        if let Some(tap) = &mut self.relay_tap {
            tap.on_events(Now::simulated(self.tick), port, &events);
        }
        self.with_node(port.device, |node, now| {
            events.map(|event| node.handle_net(now, port.face, event))
        });
    }

    pub(super) fn carrier(&mut self) -> Carrier<'_> {
        let Self { devices, in_transit, events, rng, tick, conditions, .. } = self;
        let Conditions { latency, uplink, .. } = *conditions;
        Carrier { devices, in_transit, events, rng, tick: *tick, latency, uplink }
    }

    fn schedule(&mut self, port: Port, delay: Duration, what: What) {
        self.carrier().schedule(port, delay, what);
    }
}
