//! The simulated links: which sockets are connected, and what has passed between them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::protocol::lookup::Lookup;
use crate::protocol::time::Tick;
use crate::protocol::transport::Face;

/// As in `net`.
const IDLE_LIMIT: Duration = Duration::from_secs(90);

/// What opening a connection costs, in both directions: TCP, TLS, identify and pings until it closes.
const HANDSHAKE_BYTES: u64 = 12_000;

pub(super) const FACES: [Face; 5] =
    [Face::Device, Face::Visitor, Face::Endpoint, Face::Nearby, Face::Census];

/// One face of one device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Port {
    pub device: usize,
    pub face: Face,
}

#[derive(Default)]
pub(crate) struct SimulatedLinks {
    /// For each face of each device, the ports that it is connected to, and when it last sent to each.
    links: Vec<[Lookup<Port, Tick>; FACES.len()]>,
    /// Half-open connections, which one end has moved away from. They look open, and nothing
    /// crosses them.
    lingering: BTreeSet<(Port, Port)>,
    /// The size of all messages and handshakes so far.
    pub bytes: u64,
}

/// The first and the last relay that each measured cell passed.
#[derive(Default)]
pub(crate) struct Paths {
    /// By a cell's nonce.
    pub first: BTreeMap<[u8; 16], usize>,
    /// By a cell's number.
    pub last: BTreeMap<u64, usize>,
}

impl Port {
    /// The device's lasting identity, which is the only one that can be dialled.
    pub fn of(device: usize) -> Self {
        Self { device, face: Face::Device }
    }
}

impl SimulatedLinks {
    pub fn add_device(&mut self) {
        self.links.push(Default::default());
    }

    pub fn open(&mut self, one: Port, other: Port, tick: Tick) {
        self.lingering.remove(&(one.min(other), one.max(other)));
        self.bytes += HANDSHAKE_BYTES;
        self.at_mut(one).insert(other, tick);
        self.at_mut(other).insert(one, tick);
    }

    /// False if the connection was not open.
    pub fn close(&mut self, one: Port, other: Port) -> bool {
        self.lingering.remove(&(one.min(other), one.max(other)));
        self.at_mut(one).remove(&other).and(self.at_mut(other).remove(&one)).is_some()
    }

    pub fn carry(&mut self, from: Port, to: Port, bytes: usize, tick: Tick) {
        self.bytes += bytes as u64;
        self.at_mut(from).entry(to).and_modify(|used| *used = tick);
    }

    pub fn is_open(&self, one: Port, other: Port) -> bool {
        self.at(one).contains_key(&other)
    }

    pub fn lingers(&self, one: Port, other: Port) -> bool {
        self.lingering.contains(&(one.min(other), one.max(other)))
    }

    /// The connections of all the device's faces, each as its own port and the other.
    pub fn of(&self, device: usize) -> BTreeSet<(Port, Port)> {
        let ports = FACES.map(|face| Port { device, face }).into_iter();
        ports.flat_map(|own| self.at(own).keys().map(move |other| (own, *other))).collect()
    }

    pub fn idle(&self, tick: Tick) -> BTreeSet<(Port, Port)> {
        let is_old = |used: &Tick| tick > *used + IDLE_LIMIT;
        let mut idle = BTreeSet::new();
        for one in (0..self.links.len()).flat_map(|device| FACES.map(|face| Port { device, face }))
        {
            let unused = self.at(one).iter().filter(|(other, used)| {
                one < **other && is_old(used) && is_old(&self.at(**other)[&one])
            });
            idle.extend(unused.map(|(other, _)| (one, *other)));
        }
        idle
    }

    #[cfg(test)]
    pub fn abandon(&mut self, device: usize) {
        self.lingering.extend(self.of(device).into_iter().map(|(a, b)| (a.min(b), a.max(b))));
    }

    fn at(&self, port: Port) -> &Lookup<Port, Tick> {
        &self.links[port.device][port.face as usize]
    }

    fn at_mut(&mut self, port: Port) -> &mut Lookup<Port, Tick> {
        &mut self.links[port.device][port.face as usize]
    }
}
