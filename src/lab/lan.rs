//! One LAN, on which every device is, as mDNS shows it.

use std::collections::BTreeMap;

use libp2p::PeerId;

use super::device::Device;
use super::links::Port;
use crate::protocol::transport::{Contact, Face, NetEvent};

/// The devices whose nearby faces are open.
#[derive(Default)]
pub(crate) struct Lan(BTreeMap<usize, Contact>);

impl Lan {
    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn find(&self, peer: Option<PeerId>) -> Option<Port> {
        let (device, _) = self.0.iter().find(|(_, contact)| Some(contact.peer) == peer)?;
        Some(Port { device: *device, face: Face::Nearby })
    }

    /// Opens a device's face, or closes it. Returns what each open one is then told.
    pub(super) fn set(&mut self, index: usize, open: Option<&Device>) -> Vec<(Port, NetEvent)> {
        self.0.remove(&index);
        self.0.extend(open.map(|device| {
            let peer = device.identities[Face::Nearby as usize];
            (index, Contact { peer, addresses: vec![device.address.clone()] })
        }));
        let tell = |&device: &usize| {
            let others = self.0.iter().filter(|(other, _)| **other != device);
            let event = NetEvent::Neighbours(others.map(|(_, contact)| contact.clone()).collect());
            (Port { device, face: Face::Nearby }, event)
        };
        self.0.keys().map(tell).collect()
    }
}
