//! What only tests do to a simulated network: tap it, and place and move its devices.

use std::net::Ipv4Addr;

use bytes::Bytes;
use libp2p::Multiaddr;

use super::Network;
use super::links::Port;
use super::network::Crossing;
use crate::protocol::node::Config;
use crate::protocol::transport::Protocol;

impl Network {
    /// Adds a device, with the first device as its seed.
    pub fn add(&mut self, config: Config) -> usize {
        self.add_by(config, self.devices.first().map(|_| 0))
    }

    pub fn add_at(&mut self, config: Config, ip: Ipv4Addr) -> usize {
        self.place(config, ip, self.devices.first().map(|_| 0))
    }

    /// Gives a device another address, and tells neither it nor its peers.
    pub fn move_to(&mut self, index: usize, address: Multiaddr) {
        self.devices[index].address = address;
        self.links.abandon(index);
    }

    pub(super) fn tap(&mut self, protocol: Protocol, from: usize, to: Port, frame: &Bytes) {
        let tap = match protocol {
            Protocol::Relay => &mut self.tap,
            Protocol::Squad | Protocol::Pairing => &mut self.squad_tap,
            Protocol::Sampling => return,
        };
        tap.iter_mut().for_each(|tap| {
            tap.push(Crossing { from, to: to.device, face: to.face, frame: frame.clone() })
        });
    }
}
