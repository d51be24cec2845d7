//! One relay as a list has it: an identity, and where it was reached.

use std::net::Ipv6Addr;

use libp2p::{Multiaddr, PeerId};

use super::ranges::Range;
use crate::protocol::identity::Descriptor;
use crate::protocol::proto::ListEntry;
use crate::protocol::transport::{AddressPolicy, Circuit, Contact, Prefix, Scale};
use crate::protocol::transport::{direct_ip, parse_addresses};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Entry {
    /// The first address is the one at which it was reached.
    pub contact: Contact,
    pub range: Range,
    pub has_lane: bool,
    /// In a census: most of the sources list it in this range, so a few liars have not invented it.
    pub is_firm: bool,
}

impl Entry {
    /// For a relay that was reached at `address`, or else is taken at its word. A relay behind NAT
    /// counts under the site `punched_at`.
    pub fn new(
        relay: &Descriptor,
        address: Option<&Multiaddr>,
        punched_at: Option<Prefix>,
        policy: &AddressPolicy,
    ) -> Self {
        let published = &relay.contact.addresses;
        let mut addresses = published.clone();
        if !policy.local {
            // One way in for each family keeps a list short.
            addresses = policy.best_direct(published);
            let circuits = published.iter().filter(|address| is_circuit(address)).cloned();
            let place = if punched_at.is_some() { 0 } else { addresses.len() };
            addresses.splice(place..place, circuits);
        }
        if let Some(address) = address {
            addresses.retain(|other| other != address);
            addresses.insert(0, address.clone());
        }
        Self::at(Contact { peer: relay.peer(), addresses }, punched_at, relay.has_lane, policy)
    }

    /// For a relay of this device's own tables. It counts where it was found, not where it claims to be.
    pub fn of_known(relay: &Descriptor, policy: &AddressPolicy) -> Self {
        let mut entry = Self::new(relay, None, None, policy);
        if let (Range::Direct(_), Some(ip)) = (entry.range, relay.seen_at) {
            entry.range = Range::Direct(Prefix::of(ip, Scale::Site));
        }
        entry
    }

    /// `None` if it names no address that may be dialled.
    pub fn from_proto(entry: ListEntry, policy: &AddressPolicy) -> Option<Self> {
        let peer = PeerId::from_bytes(&entry.peer).ok()?;
        let mut addresses = parse_addresses(entry.addresses);
        addresses.retain(|address| policy.admits(address));
        let punched_at = <[u8; 16]>::try_from(entry.punched_at).ok();
        let punched_at = punched_at.map(|bytes| Ipv6Addr::from(bytes).to_canonical());
        let punched_at = punched_at.filter(|ip| policy.admits_ip(*ip));
        let punched_at = punched_at.map(|ip| Prefix::of(ip, Scale::Site));
        let is_dialable = !addresses.is_empty();
        is_dialable
            .then(|| Self::at(Contact { peer, addresses }, punched_at, entry.has_lane, policy))
    }

    pub fn to_proto(&self) -> ListEntry {
        let punched_at = match self.range {
            Range::Punched(site) => site.to_bytes().to_vec(),
            _ => Vec::new(),
        };
        ListEntry {
            peer: self.peer().to_bytes(),
            addresses: self.contact.addresses.iter().map(Multiaddr::to_vec).collect(),
            punched_at,
            has_lane: self.has_lane,
        }
    }

    pub fn peer(&self) -> PeerId {
        self.contact.peer
    }

    pub fn has_circuits(&self) -> bool {
        self.contact.addresses.iter().any(is_circuit)
    }

    /// Whether it could take a seat: it serves a list, and can prove its range by answering there.
    pub fn can_be_source(&self) -> bool {
        self.has_lane && matches!(self.range, Range::Direct(_) | Range::Local)
    }

    pub fn is_in_range(&self, address: &Multiaddr) -> bool {
        match self.range {
            Range::Local => true,
            Range::Direct(site) => site_of(address) == Some(site),
            Range::Punched(_) | Range::Unproven => is_circuit(address),
        }
    }

    /// Those at which an answer proves its range. A relay behind NAT has only its circuits.
    pub fn addresses_in_range(&self) -> Vec<Multiaddr> {
        Self { is_firm: false, ..self.clone() }.vouched(&self.contact.addresses)
    }

    /// The same, and a second way in for a device that lacks the range's IP family.
    pub fn vouched_addresses(&self) -> Vec<Multiaddr> {
        self.vouched(&self.contact.addresses)
    }

    /// The relay's descriptor with only the addresses that this entry vouches for, if it has any.
    pub fn vouch_for(&self, relay: &Descriptor) -> Option<Descriptor> {
        let addresses = self.vouched(&relay.contact.addresses);
        (!addresses.is_empty()).then(|| relay.restricted_to(addresses))
    }

    /// Liars may list a relay in a range that it does not have, and it then gives its true address
    /// beside that one. So other addresses count only if the entry is firm, and only as a second way in.
    pub(super) fn vouched(&self, addresses: &[Multiaddr]) -> Vec<Multiaddr> {
        let family = |address: &Multiaddr| direct_ip(address).map(|ip| ip.is_ipv4());
        let Some(listed) = addresses.iter().find(|address| self.is_in_range(address)) else {
            return Vec::new();
        };
        let is_vouched = |address: &&Multiaddr| {
            self.is_in_range(address) || (self.is_firm && family(address) != family(listed))
        };
        addresses.iter().filter(is_vouched).cloned().collect()
    }

    fn at(
        contact: Contact,
        punched_at: Option<Prefix>,
        has_lane: bool,
        policy: &AddressPolicy,
    ) -> Self {
        let range = match (contact.addresses.first().and_then(site_of), punched_at) {
            _ if policy.local => Range::Local,
            (Some(site), _) => Range::Direct(site),
            (None, Some(site)) => Range::Punched(site),
            (None, None) => Range::Unproven,
        };
        Self { contact, range, has_lane, is_firm: false }
    }
}

fn site_of(address: &Multiaddr) -> Option<Prefix> {
    direct_ip(address).map(|ip| Prefix::of(ip, Scale::Site))
}

fn is_circuit(address: &Multiaddr) -> bool {
    Circuit::parse(address).is_some()
}
