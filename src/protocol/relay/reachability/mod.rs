//! How other devices reach this one: directly, or through circuit relays.

mod probes;
mod reservations;

use std::collections::BTreeSet;
use std::net::IpAddr;

use libp2p::Multiaddr;
use serde::{Deserialize, Serialize};

use probes::{Kind, Probes};
pub(crate) use reservations::Reservations;

use crate::protocol::time::Now;
use crate::protocol::transport::{AddressPolicy, Connections, NetCommand, direct_ip};

/// How other devices can open a connection to a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Reached {
    /// At an address of its own, or at a forwarded port.
    Directly,
    /// Through circuit relays, and then by a punched hole where the routers allow one.
    ThroughCircuits,
    /// They cannot. It still sends and receives, over connections that it opens itself.
    OutboundOnly,
}

pub(crate) struct Reachability {
    policy: AddressPolicy,
    /// Believed without a probe, on the owner's word.
    announced: Vec<Multiaddr>,
    is_founder: bool,
    /// See [`Self::on_finding_nobody`].
    sources: Vec<IpAddr>,
    listeners: Vec<Multiaddr>,
    /// The ports that the router says it forwards, or why it forwards none.
    mapped: Result<Vec<Multiaddr>, String>,
    pub probes: Probes,
    /// The kinds of listener that probes have reached at their own addresses.
    reached_as_itself: BTreeSet<Kind>,
    pub reservations: Reservations,
    /// The addresses at which this device is dialled directly.
    direct: Vec<Multiaddr>,
    has_ipv4: bool,
    /// What the network was last told.
    served: (Vec<Multiaddr>, bool),
}

impl Reachability {
    pub fn new(
        policy: AddressPolicy,
        announced: Vec<Multiaddr>,
        is_founder: bool,
        reservations: Reservations,
        now: Now,
    ) -> Self {
        Self {
            policy,
            announced,
            is_founder,
            sources: Vec::new(),
            listeners: Vec::new(),
            mapped: Ok(Vec::new()),
            probes: Probes::new(now, []),
            reached_as_itself: BTreeSet::new(),
            reservations,
            direct: Vec::new(),
            has_ipv4: false,
            served: (Vec::new(), false),
        }
    }

    pub fn reached(&self) -> Reached {
        match self.reservations.count() {
            1.. => Reached::ThroughCircuits,
            0 if self.direct.is_empty() => Reached::OutboundOnly,
            0 => Reached::Directly,
        }
    }

    pub fn direct(&self) -> &[Multiaddr] {
        &self.direct
    }

    /// Why `port_mapping` does not make this device reachable, if the router has shown that.
    pub fn mapping_trouble(&self) -> Option<&str> {
        match &self.mapped {
            Err(reason) => Some(reason),
            Ok(mapped) => (!mapped.iter().all(|address| self.policy.admits_direct(address)))
                .then_some("the router is itself behind another"),
        }
    }

    /// The addresses for this device's descriptor.
    pub fn addresses(&self) -> Vec<Multiaddr> {
        let circuits: Vec<_> = self.reservations.addresses().collect();
        // Beside circuits there is room for one address, as of a home with IPv6 and a NAT.
        let direct = self.direct.iter().take(if circuits.is_empty() { usize::MAX } else { 1 });
        self.policy.publishable(&direct.cloned().chain(circuits).collect::<Vec<_>>())
    }

    /// Many devices have no IPv6, so an address in that family alone is not enough. One with a public
    /// IPv4 listener first waits to hear whether that is reached.
    pub fn needs_circuits(&self) -> bool {
        let may_be_reached = self.needs_probes() && self.probes.are_new() && self.looks_public();
        !self.policy.local && !self.has_ipv4 && !may_be_reached
    }

    /// Whether it has a public IPv4 listener that no probes have found closed.
    pub fn looks_public(&self) -> bool {
        let public = self.listeners.iter().find(|l| is_ipv4(l) && self.policy.admits_direct(l));
        public.is_some_and(|listener| !self.probes.is_closed(listener))
    }

    pub fn needs_probes(&self) -> bool {
        !self.policy.local && self.announced.is_empty() && self.probes.deadline().is_some()
    }

    /// Whether the machine has IPv6 alone, as far as its listeners show.
    pub fn lacks_ipv4(&self) -> bool {
        let outward = || self.listeners.iter().filter(|listener| !is_loopback(listener));
        outward().next().is_some() && !outward().any(is_ipv4)
    }

    pub fn on_listening(&mut self, now: Now, listeners: Vec<Multiaddr>) {
        if listeners != self.listeners {
            self.listeners = listeners;
            self.probe_anew(now);
        }
    }

    pub fn on_mapped(&mut self, now: Now, mapped: Result<Vec<Multiaddr>, String>) {
        if std::mem::replace(&mut self.mapped, mapped).unwrap_or_default() != self.mapped() {
            self.probe_anew(now);
        }
    }

    /// Call when a search for the swarm left by these addresses, and found nobody. They then count
    /// as a first node's do. Its others do not: a hostile DHT can make any device seem the first.
    /// True if that is news.
    pub fn on_finding_nobody(&mut self, sources: &[IpAddr]) -> bool {
        let is_news = self.sources != sources;
        if is_news {
            self.sources = sources.to_vec();
            self.find_direct();
        }
        is_news
    }

    /// Call when this device is told of a swarm.
    pub fn on_joining(&mut self) {
        self.is_founder = false;
        self.find_direct();
    }

    pub fn on_probed(&mut self, now: Now, listener: &Multiaddr, address: Option<Multiaddr>) {
        let is_own = |address: &&Multiaddr| self.listeners.contains(address);
        self.reached_as_itself.extend(self.probes.confirmed().filter(is_own).filter_map(Kind::of));
        // A peer that names another address for such a listener may want this relay's calls.
        let is_credible = |address: &Multiaddr| {
            is_own(&address)
                || Kind::of(address).is_none_or(|kind| !self.reached_as_itself.contains(&kind))
        };
        let address =
            address.filter(|address| self.policy.admits_direct(address) && is_credible(address));
        self.probes.on_verdict(now, listener, address);
        self.find_direct();
    }

    /// Serves as a circuit relay wherever this device is reached directly, if it `is_willing`.
    pub fn serve(&mut self, connections: &mut Connections, is_willing: bool, has_room: bool) {
        let addresses = if is_willing && !self.policy.local { &self.direct[..] } else { &[] };
        let is_open = has_room && !addresses.is_empty();
        if (addresses, is_open) != (&self.served.0, self.served.1) {
            self.served = (addresses.to_vec(), is_open);
            connections.command(NetCommand::Serve { addresses: addresses.to_vec(), is_open });
        }
    }

    fn mapped(&self) -> &[Multiaddr] {
        self.mapped.as_deref().unwrap_or_default()
    }

    fn probe_anew(&mut self, now: Now) {
        // A private IPv4 address may have a port forwarded to it.
        let may_be_reached = |listener: &&Multiaddr| match is_ipv4(listener) {
            true => !is_loopback(listener),
            false => self.policy.admits_direct(listener),
        };
        let ports = self.mapped().iter().chain(&self.listeners);
        self.probes = Probes::new(now, ports.filter(may_be_reached));
        self.reached_as_itself.clear();
        self.find_direct();
    }

    /// An address counts once probes have reached it: under a VPN, a listener's own would give the
    /// device away. A swarm's first node has nobody to ask, so its listeners count until probes fail.
    fn find_direct(&mut self) {
        let mut direct = self.announced.clone();
        let is_believed = |own: &&Multiaddr| {
            let has_been_shown = direct_ip(own).is_some_and(|ip| self.sources.contains(&ip))
                || (!self.sources.is_empty() && self.mapped().contains(own));
            self.policy.local
                || ((self.is_founder || has_been_shown) && !self.probes.is_closed(own))
        };
        let own = self.listeners.iter().chain(self.mapped());
        for address in own.filter(is_believed).chain(self.probes.confirmed()) {
            if !direct.contains(address) {
                direct.push(address.clone());
            }
        }
        self.direct = self.policy.publishable(&direct);
        self.has_ipv4 = self.direct.iter().any(is_ipv4);
    }
}

fn is_ipv4(address: &Multiaddr) -> bool {
    Kind::of(address).is_some_and(|kind| !kind.is_ipv6)
}

fn is_loopback(address: &Multiaddr) -> bool {
    direct_ip(address).is_some_and(|ip| ip.is_loopback())
}

#[cfg(test)]
mod tests;
