//! A discrete-event simulation of the network: simulated links between devices, and a clock that
//! jumps from event to event.

mod traffic;

use std::net::Ipv4Addr;
use std::time::Duration;

use bytes::Bytes;
use libp2p::{Multiaddr, PeerId, multiaddr};
use prost::Message;
use rand::{RngExt, SeedableRng};

use super::carrying::{Carrier, InTransit};
use super::cheats::{Cheats, FLOOD_LEN};
use super::device::{Device, Power};
use super::event_queue::EventQueue;
use super::lan::Lan;
use super::links::{Paths, Port, SimulatedLinks};
#[cfg(test)]
use super::relay_tap::RelayTap;
use super::schedule::{Scheduled, What};
use crate::protocol::crypto::Rng;
use crate::protocol::identity::Descriptor;
use crate::protocol::lookup::Lookup;
use crate::protocol::node::{Command, Config, Node};
use crate::protocol::proto::Swap;
use crate::protocol::storage::Records;
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::{DhtKey, Protocol};

/// As in `net`.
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
    pub face: crate::protocol::transport::Face,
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
    pub(super) cheats: Cheats,
    ports: Lookup<PeerId, Port>,
    /// Set it to `Some` to record who asks the DHT about which key.
    pub dht_tap: Option<Vec<(usize, DhtKey)>>,
    /// Set it to `Some` to record each connection that opens: the caller, and the device called.
    pub call_tap: Option<Vec<(Port, usize)>>,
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
            call_tap: None,
            #[cfg(test)]
            relay_tap: None,
            cheats: Cheats::default(),
            ports: Lookup::default(),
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
        self.place(config, usual_ip(index), Records::default(), seed)
    }

    /// Adds a device at this address, with these records in its home.
    pub fn place(
        &mut self,
        config: Config,
        ip: Ipv4Addr,
        records: Records,
        seed: Option<usize>,
    ) -> usize {
        let (index, address) =
            (self.devices.len(), Multiaddr::from(ip).with(multiaddr::Protocol::Tcp(4001)));
        let (rng, now) = (Rng::from_rng(&mut self.rng), self.now());
        self.devices.push(Device::new(config, address, records, rng, now));
        self.ports.insert(self.devices[index].peer(), Port::of(index));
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

    /// Has each of `relays` list all of `known`, as it would after running for days. Playing the
    /// visits would take time in proportion to the square of the swarm.
    pub fn acquaint(&mut self, relays: impl IntoIterator<Item = usize>, known: &[Descriptor]) {
        for relay in relays {
            let device = &mut self.devices[relay];
            if device.power == Power::Off {
                // Its node starts, only to store the roster.
                self.set_power(relay, Power::On);
                self.with_node(relay, |node, now| node.acquaint(now, known.iter()));
                self.shut_down(relay);
            } else {
                device.node.acquaint(Now::simulated(self.tick), known.iter());
            }
        }
    }

    pub fn descriptors(&self, devices: impl IntoIterator<Item = usize>) -> Vec<Descriptor> {
        devices.into_iter().map(|device| self.devices[device].descriptor().clone()).collect()
    }

    /// Has all listed devices that are on list each other.
    pub fn acquaint_all(&mut self) {
        let is_relay = |index: &usize| {
            self.devices[*index].power == Power::On && !self.devices[*index].config.unlisted
        };
        let relays: Vec<_> = (0..self.devices.len()).filter(is_relay).collect();
        self.acquaint(relays.clone(), &self.descriptors(relays));
    }

    /// `None` for a relay that was invented.
    pub fn find(&self, peer: PeerId) -> Option<usize> {
        self.ports.get(&peer).map(|port| port.device)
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

    pub(super) fn carrier(&mut self) -> Carrier<'_> {
        let Self { devices, in_transit, events, rng, tick, conditions, .. } = self;
        let Conditions { latency, uplink, .. } = *conditions;
        Carrier { devices, in_transit, events, rng, tick: *tick, latency, uplink }
    }

    fn schedule(&mut self, port: Port, delay: Duration, what: What) {
        self.carrier().schedule(port, delay, what);
    }
}

/// Each device has a /16 of its own.
pub(super) fn usual_ip(index: usize) -> Ipv4Addr {
    [11 + (index / 256) as u8, index as u8, 0, 1].into()
}

/// What only tests do to a network: tap it, and place and move its devices.
#[cfg(test)]
impl Network {
    /// Adds a device, with the first device as its seed.
    pub fn add(&mut self, config: Config) -> usize {
        self.add_by(config, self.devices.first().map(|_| 0))
    }

    pub fn add_at(&mut self, config: Config, ip: Ipv4Addr) -> usize {
        self.place(config, ip, Records::default(), self.devices.first().map(|_| 0))
    }

    /// Adds a device that goes on from these records.
    pub fn add_from(&mut self, config: Config, records: Records) -> usize {
        self.place(config, usual_ip(self.devices.len()), records, None)
    }

    /// Gives a device another address, and tells neither it nor its peers.
    pub fn move_to(&mut self, index: usize, address: Multiaddr) {
        self.devices[index].address = address;
        self.links.abandon(index);
    }

    fn tap(&mut self, protocol: Protocol, from: usize, to: Port, frame: &Bytes) {
        let tap = match protocol {
            Protocol::Relay => &mut self.tap,
            Protocol::Squad | Protocol::Pairing => &mut self.squad_tap,
            Protocol::Sampling | Protocol::Census => return,
        };
        tap.iter_mut().for_each(|tap| {
            tap.push(Crossing { from, to: to.device, face: to.face, frame: frame.clone() })
        });
    }
}
