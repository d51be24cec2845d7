//! What becomes of a node's commands to the network: dials, requests, pings and their failures.

use std::time::Duration;

use bytes::Bytes;
use libp2p::{Multiaddr, PeerId};
use prost::Message;
use rand::RngExt;
use rand::seq::IteratorRandom;

use super::{Network, PING_INTERVAL};
use crate::lab::device::{Cheat, Power};
use crate::lab::dht;
use crate::lab::links::Port;
use crate::lab::schedule::{Scheduled, What};
use crate::protocol::proto::{RelayRequest, Verdict};
use crate::protocol::time::Tick;
use crate::protocol::transport::{DhtCommand, DialId, Face, Frame, NetCommand, NetEvent};
use crate::protocol::transport::{Protocol, RequestId};

/// As in `net`.
const DIAL_LIMIT: Duration = Duration::from_secs(10);
const STALL_LIMIT: Duration = Duration::from_secs(15);

impl Network {
    pub(super) fn execute(&mut self, from: Port, command: NetCommand) {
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
            NetCommand::Close => {
                self.close_face(from);
                if from.face == Face::Census {
                    self.devices[index].identities[from.face as usize] = self.devices[index].peer();
                }
            }
            NetCommand::HangUp(peer) => self.disconnect(from, self.ports[&peer]),
            NetCommand::Squad { siblings, topic } => {
                let before = std::mem::replace(&mut self.devices[index].siblings, siblings.clone());
                self.devices[index].topic = topic;
                let ports =
                    before.union(&siblings).filter_map(|peer| self.ports.get(peer).copied());
                Vec::from_iter(ports).into_iter().for_each(|port| self.disconnect(from, port));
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
                let siblings = self.devices[index].siblings.iter();
                for to in Vec::from_iter(siblings.filter_map(|peer| self.ports.get(peer).copied()))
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
            // There are no read budgets here.
            NetCommand::Client(..) => {}
            NetCommand::NewCircuit => self.devices[index].has_bad_circuit = false,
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
            NetCommand::Dial { id, peer, address } => self.start_dial(from, id, peer, address),
            NetCommand::Confirm { id, peer, address } => {
                self.start_dial(from, id, Some(peer), address)
            }
            NetCommand::Request { id, protocol, peer, frame } => {
                self.request(from, self.ports[&peer], id, protocol, frame);
            }
        }
    }

    fn start_dial(&mut self, from: Port, id: DialId, peer: Option<PeerId>, address: Multiaddr) {
        let line = self.devices[from.device].line.map_or(Duration::ZERO, |line| line.round_trip);
        let handshake = 4 * self.carrier().latency() + 2 * line;
        let caller = self.peer_at(from);
        self.schedule(from, handshake, What::Dial { id, caller, peer, address });
    }

    fn close_face(&mut self, port: Port) {
        let links = self.links.of(port.device).into_iter().filter(|(own, _)| *own == port);
        links.for_each(|(own, other)| self.disconnect(own, other));
        self.devices[port.device]
            .ringing
            .retain(|(face, _)| port.face != Face::Census || *face != port.face);
        if port.face == Face::Nearby {
            self.set_on_lan(port.device, false);
        }
    }

    pub(super) fn set_on_lan(&mut self, index: usize, is_on: bool) {
        for (port, event) in self.lan.set(index, is_on.then_some(&self.devices[index])) {
            self.schedule(port, Duration::ZERO, What::Event(event));
        }
    }

    fn request(&mut self, from: Port, to: Port, id: RequestId, protocol: Protocol, frame: Frame) {
        self.devices[from.device].open.insert((from.face, id), to);
        if protocol == Protocol::Relay && self.devices[from.device].cheat == Some(Cheat::Mute) {
            let frame = Some(Verdict::Accepted.to_frame());
            return self.schedule(from, Duration::ZERO, What::Answer { id, frame });
        }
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

    pub(super) fn happen(&mut self, mut entry: Scheduled) {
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
            // That face has been closed since.
            What::Dial { caller, .. } if face == Face::Census && caller != self.peer_at(port) => {}
            What::Dial { id, peer, address, .. } => self.dial(port, id, peer, &address),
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

    pub(super) fn relays_links(&self, index: usize) -> impl Iterator<Item = (Port, Port)> + use<> {
        self.links
            .of(index)
            .into_iter()
            .filter(|(own, _)| matches!(own.face, Face::Device | Face::Visitor))
    }

    fn dial(&mut self, from: Port, id: DialId, peer: Option<PeerId>, address: &Multiaddr) {
        let is_there = |index: &usize| self.devices[*index].address == *address;
        let target = match peer {
            Some(peer) => self
                .ports
                .get(&peer)
                .filter(|port| port.face == Face::Device)
                .map(|port| port.device),
            None => (0..self.devices.len()).find(is_there),
        };
        let is_barred = from.face == Face::Endpoint && self.devices[from.device].has_bad_circuit;
        match target.filter(|index| is_there(index) && !is_barred) {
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
    pub(super) fn pick_up(&mut self, from: Port, to: Port) -> NetEvent {
        self.links.open(from, to, self.tick);
        if let Some(tap) = &mut self.call_tap {
            tap.push((from, to.device));
        }
        self.tell(to, self.devices[from.device].connected(from.face));
        self.devices[to.device].connected(to.face)
    }

    pub(super) fn arrive(
        &mut self,
        from: Port,
        to: Port,
        protocol: Protocol,
        frame: Bytes,
    ) -> Option<Bytes> {
        let is_cell = protocol == Protocol::Relay;
        self.devices[to.device].cells_heard += u64::from(is_cell);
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
        if let (now, Some(tap)) = (self.now(), &mut self.relay_tap) {
            tap.on_request(now, to, (protocol, peer, frame), &answer);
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
        let (now, ends) = (self.now(), [from.device, to.device]);
        match protocol {
            Protocol::Sampling => {
                self.cheats.falsify(now, &self.devices, ends, frame, &mut self.rng)
            }
            Protocol::Census if from.face == Face::Device => {
                self.cheats.falsify_census(now, &self.devices, ends, frame, &mut self.rng)
            }
            _ => frame,
        }
    }

    #[cfg(test)]
    fn drops_cells(&self, port: Port) -> bool {
        port.face == Face::Device && self.devices[port.device].cheat == Some(Cheat::Drop)
    }

    #[cfg(not(test))]
    fn drops_cells(&self, _: Port) -> bool {
        false
    }

    /// Whether the two are connected, and each offers the other the squad's protocols.
    pub(super) fn are_siblings(&self, one: Port, other: Port) -> bool {
        let offers = |a: Port, b: Port| self.devices[a.device].siblings.contains(&self.peer_at(b));
        self.links.is_open(one, other) && offers(one, other) && offers(other, one)
    }

    fn peer_at(&self, port: Port) -> PeerId {
        self.devices[port.device].identities[port.face as usize]
    }

    pub(in crate::lab) fn disconnect(&mut self, one: Port, other: Port) {
        if self.links.close(one, other) {
            self.on_closed(one, other);
            self.on_closed(other, one);
        }
    }

    pub(super) fn on_closed(&mut self, own: Port, other: Port) {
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

    pub(super) fn tell(&mut self, port: Port, event: NetEvent) {
        self.tell_all(port, [event]);
    }

    fn tell_all<const N: usize>(&mut self, port: Port, events: [NetEvent; N]) {
        #[cfg(test)]
        if let (now, Some(tap)) = (self.now(), &mut self.relay_tap) {
            tap.on_events(now, port, &events);
        }
        self.with_node(port.device, |node, now| {
            events.map(|event| node.handle_net(now, port.face, event))
        });
    }
}
