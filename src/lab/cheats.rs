//! What devices that cheat make of the swaps that they take part in.

use std::collections::BTreeMap;

use bytes::Bytes;
use libp2p::multiaddr::Protocol;
use prost::Message;
use rand::seq::IteratorRandom;

use super::device::{Cheat, Device};
use crate::protocol::crypto::Rng;
use crate::protocol::identity::Descriptor;
use crate::protocol::proto::{SignedDescriptor, Swap};
use crate::protocol::time::Now;
use crate::protocol::transport::Contact;

/// As many as a swap may hold.
pub(super) const FLOOD_LEN: usize = 12;
/// A mark is this port plus the number of the device at the caller's address.
const FIRST_MARK: u16 = 10_000;

#[derive(Default)]
pub(super) struct Cheats {
    /// The latest descriptor of each device that floods.
    flooders: BTreeMap<usize, SignedDescriptor>,
}

impl Cheats {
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
                _ = self.flooders.insert(speaker, own.signed.clone())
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
                let always =
                    crate::protocol::identity::Availability { next_round: 100, next_day: 100 };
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
        swap.encode_to_vec().into()
    }
}

/// The device that a member's addresses were marked for, if any.
pub(super) fn read_mark(member: &Contact) -> Option<usize> {
    member.addresses.iter().flatten().find_map(|part| match part {
        Protocol::Tcp(port) => port.checked_sub(FIRST_MARK).map(usize::from),
        _ => None,
    })
}
