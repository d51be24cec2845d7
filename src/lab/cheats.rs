//! What devices that cheat make of the swaps and the census requests that they take part in.

use std::collections::BTreeMap;

use bytes::Bytes;
use libp2p::PeerId;
use libp2p::multiaddr::Protocol;
use prost::Message;
use rand::seq::IteratorRandom;

use super::device::{Cheat, Device};
use crate::protocol::census::{Entry, List};
use crate::protocol::crypto::Rng;
use crate::protocol::identity::{Availability, Descriptor, Keys};
use crate::protocol::proto::{CensusResponse, SignedDescriptor, Swap};
use crate::protocol::time::Now;
use crate::protocol::transport::Contact;

/// As many as a swap may hold.
pub(super) const FLOOD_LEN: usize = 12;
/// A mark is this port plus the number of the device at the caller's address.
const FIRST_MARK: u16 = 10_000;

#[derive(Default)]
pub(super) struct Cheats {
    /// The latest descriptor of each relay that the cheats flood the swarm with.
    flooders: BTreeMap<PeerId, SignedDescriptor>,
    /// What a guard that withholds gives in the place of the latest.
    pub old_descriptors: BTreeMap<PeerId, SignedDescriptor>,
    /// The relay that sources list for one device alone.
    pub marks: BTreeMap<usize, Descriptor>,
}

impl Cheats {
    /// Has the cheats name these relays too.
    pub fn befriend(&mut self, relays: &[Descriptor]) {
        self.flooders.extend(relays.iter().map(|relay| (relay.peer(), relay.signed.clone())));
    }

    /// Rewrites a swap as its speaker's cheat requires, and then its listener's.
    pub fn falsify(
        &mut self,
        now: Now,
        devices: &[Device],
        [speaker, listener]: [usize; 2],
        frame: Bytes,
        rng: &mut Rng,
    ) -> Bytes {
        let (cheat, floods) =
            (devices[speaker].cheat, devices[listener].cheat == Some(Cheat::Flood));
        let swap = (cheat.is_some() || floods).then(|| Swap::decode(frame.clone()).ok());
        let Some(mut swap) = swap.flatten() else { return frame };
        let (keys, own) =
            (devices[speaker].node.keys(), swap.own.clone().and_then(Descriptor::verify));
        match (cheat, own) {
            (Some(Cheat::Flood), Some(own)) => {
                _ = self.flooders.insert(own.peer(), own.signed.clone())
            }
            (Some(Cheat::Mark), Some(own)) => {
                let mut addresses = own.contact.addresses.clone();
                let port = Protocol::Tcp(FIRST_MARK + listener as u16);
                addresses
                    .extend(addresses.first().and_then(|first| first.replace(1, |_| Some(port))));
                let issued_ms = now.unix_ms().max(own.issued_ms);
                swap.own = Some(
                    Descriptor::issue(keys, addresses, own.availability, issued_ms).signed.clone(),
                );
            }
            #[cfg(test)]
            (Some(Cheat::Boast), Some(own)) => {
                let always = Availability { next_round: 100, next_day: 100 };
                let addresses = own.contact.addresses.clone();
                swap.own =
                    Some(Descriptor::issue(keys, addresses, always, own.issued_ms).signed.clone());
            }
            _ => {}
        }
        if floods || cheat == Some(Cheat::Flood) {
            swap.others =
                self.flooders.values().sample(rng, FLOOD_LEN).into_iter().cloned().collect();
            swap.own.take_if(|_| cheat != Some(Cheat::Flood));
        }
        if cheat == Some(Cheat::Withhold) && !swap.others.is_empty() {
            swap.others =
                self.flooders.values().sample(rng, FLOOD_LEN).into_iter().cloned().collect();
        }
        swap.encode_to_vec().into()
    }

    /// Rewrites a relay's answer to a census request.
    pub fn falsify_census(
        &mut self,
        now: Now,
        devices: &[Device],
        [speaker, listener]: [usize; 2],
        frame: Bytes,
        rng: &mut Rng,
    ) -> Bytes {
        let device = &devices[speaker];
        let answer = device.cheat.and_then(|_| CensusResponse::decode(frame.clone()).ok());
        let Some(mut answer) = answer else { return frame };
        if device.cheat == Some(Cheat::Withhold) {
            let falsify = |signed: SignedDescriptor| {
                let peer = Descriptor::verify(signed.clone())?.peer();
                if self.flooders.contains_key(&peer) {
                    Some(signed)
                } else {
                    self.old_descriptors.get(&peer).cloned()
                }
            };
            answer.descriptors = answer.descriptors.into_iter().filter_map(falsify).collect();
        }
        if device.cheat == Some(Cheat::MarkList)
            && let Some(list) = List::verify(device.peer(), answer.list.clone())
        {
            let policy = &device.config.policy;
            let mark = self.marks.entry(listener).or_insert_with(|| invent(now, listener, rng));
            let mut entries = list.entries(policy);
            entries.push(Entry::new(mark, None, None, policy));
            answer.list = List::sign(device.node.keys(), now, &entries).encoded;
        }
        answer.encode_to_vec().into()
    }
}

/// A relay that is nowhere, and claims the /16 with this number, which no device has.
pub(super) fn invent(now: Now, number: usize, rng: &mut Rng) -> Descriptor {
    let ip = std::net::Ipv4Addr::new(130 + (number / 256) as u8, number as u8, 0, 1);
    let address = libp2p::Multiaddr::from(ip).with(Protocol::Tcp(4001));
    let half = Availability { next_round: 50, next_day: 50 };
    Descriptor::issue(&Keys::generate(now, rng), vec![address], half, now.unix_ms())
}

/// The device that a member's addresses were marked for, if any.
pub(super) fn read_mark(member: &Contact) -> Option<usize> {
    member.addresses.iter().flatten().find_map(|part| match part {
        Protocol::Tcp(port) => port.checked_sub(FIRST_MARK).map(usize::from),
        _ => None,
    })
}
