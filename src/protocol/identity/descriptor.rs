//! A device's signed identity, onion key, addresses and predicted availability.

use std::net::IpAddr;
use std::ops::Deref;
use std::sync::Arc;

use libp2p::Multiaddr;
use libp2p::identity::{self, ed25519};
use prost::Message;

use super::{Keys, memo};
use crate::protocol::crypto::{KEY_LEN, PublicKey};
use crate::protocol::proto;
use crate::protocol::time::{CLOCK_TOLERANCE, DAY, Now};
use crate::protocol::transport::{Contact, ShortId, direct_ip, parse_addresses};

const SIGNATURE_LABEL: &[u8] = b"spores/1 descriptor";
const LIFE: u64 = 2 * DAY;
const MAX_BODY: usize = 512;

/// What a device predicts of itself, in percent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Availability {
    pub next_round: u8,
    pub next_day: u8,
}

/// A descriptor whose signature holds: only signing or verifying makes one.
#[derive(Clone)]
pub(crate) struct Descriptor {
    claims: Arc<Claims>,
    // Tables are searched by these three fields, so they are not behind the `Arc`.
    pub short_id: ShortId,
    pub issued_ms: u64,
    usable_until: u64,
    /// Where this device has itself reached the other directly. It is not part of what is signed.
    pub seen_at: Option<IpAddr>,
}

#[derive(Clone)]
pub(crate) struct Claims {
    pub contact: Contact,
    /// The first address at which the device says that it can be dialled directly.
    pub claimed_ip: Option<IpAddr>,
    pub onion_key: PublicKey,
    pub onion_key_until: u64,
    pub availability: Availability,
    /// Whether it has a client lane, and serves a list and descriptors.
    pub has_lane: bool,
    pub signed: proto::SignedDescriptor,
}

impl Deref for Descriptor {
    type Target = Claims;

    fn deref(&self) -> &Claims {
        &self.claims
    }
}

impl Descriptor {
    pub fn issue(
        keys: &Keys,
        addresses: Vec<Multiaddr>,
        availability: Availability,
        issued_ms: u64,
    ) -> Self {
        Self::issue_stating(true, keys, addresses, availability, issued_ms)
    }

    pub fn issue_stating(
        has_lane: bool,
        keys: &Keys,
        addresses: Vec<Multiaddr>,
        availability: Availability,
        issued_ms: u64,
    ) -> Self {
        let (onion_key, onion_key_until) = keys.published();
        let expires = issued_ms / 1000 + LIFE;
        let body = proto::Descriptor {
            identity: keys.identity().public().to_bytes().to_vec(),
            onion_key: onion_key.as_bytes().to_vec(),
            onion_key_until,
            addresses: addresses.iter().map(Multiaddr::to_vec).collect(),
            next_round: availability.next_round.into(),
            next_day: availability.next_day.into(),
            issued_ms,
            expires,
            can_name: true,
            has_lane,
        }
        .encode_to_vec();
        let signature = keys.sign(SIGNATURE_LABEL, &body);
        Self::new(
            issued_ms,
            expires,
            Claims {
                claimed_ip: addresses.iter().find_map(direct_ip),
                contact: Contact { peer: keys.peer(), addresses },
                onion_key,
                onion_key_until,
                availability,
                has_lane,
                signed: proto::SignedDescriptor { body, signature },
            },
        )
    }

    pub fn verify(signed: proto::SignedDescriptor) -> Option<Self> {
        let known = memo::recall(&[&signed.body, &signed.signature]);
        known.or_else(|| Self::check(signed))
    }

    /// A guess at whose descriptor this is, which proves nothing: our own encoding has the key
    /// first.
    pub fn claimed_id(signed: &proto::SignedDescriptor) -> Option<ShortId> {
        const FIELD_HEAD: usize = 2;
        signed.body.get(..FIELD_HEAD + KEY_LEN).map(ShortId::ending)
    }

    fn new(issued_ms: u64, expires: u64, claims: Claims) -> Self {
        let new = Self {
            short_id: ShortId::of(&claims.contact.peer),
            issued_ms,
            usable_until: expires.min(issued_ms / 1000 + LIFE).min(claims.onion_key_until),
            claims: Arc::new(claims),
            seen_at: None,
        };
        memo::note(&[&new.signed.body, &new.signed.signature], &new);
        new
    }

    fn check(signed: proto::SignedDescriptor) -> Option<Self> {
        if signed.body.len() > MAX_BODY {
            return None;
        }
        let body = proto::Descriptor::decode(&signed.body[..]).ok()?;
        let key = ed25519::PublicKey::try_from_bytes(&body.identity).ok()?;
        if !key.verify(&[SIGNATURE_LABEL, &signed.body].concat(), &signed.signature) {
            return None;
        }
        let addresses = parse_addresses(body.addresses);
        let percent = |value: u32| value.min(100) as u8;
        Some(Self::new(
            body.issued_ms,
            body.expires,
            Claims {
                claimed_ip: addresses.iter().find_map(direct_ip),
                contact: Contact { peer: identity::PublicKey::from(key).to_peer_id(), addresses },
                onion_key: PublicKey::parse(&body.onion_key)?,
                onion_key_until: body.onion_key_until,
                availability: Availability {
                    next_round: percent(body.next_round),
                    next_day: percent(body.next_day),
                },
                has_lane: body.has_lane,
                signed,
            },
        ))
    }

    pub fn peer(&self) -> libp2p::PeerId {
        self.contact.peer
    }

    /// The same descriptor, but routes name only these of its addresses.
    pub fn restricted_to(&self, addresses: Vec<Multiaddr>) -> Self {
        if addresses == self.contact.addresses {
            return self.clone();
        }
        let mut claims = Claims::clone(&self.claims);
        claims.claimed_ip = addresses.iter().find_map(direct_ip);
        claims.contact.addresses = addresses;
        Self { claims: Arc::new(claims), ..self.clone() }
    }

    /// The IP addresses at which the device says that it can be dialled directly.
    pub fn claimed_ips(&self) -> impl Iterator<Item = IpAddr> {
        self.contact.addresses.iter().filter_map(direct_ip)
    }

    /// Whether the device still opens what is sealed to this descriptor.
    pub fn is_honoured(&self, now: Now) -> bool {
        now.unix() < self.onion_key_until
    }

    /// Takes `new` if it is a later descriptor of the same device. True if its addresses or its
    /// onion key differ.
    pub fn update(&mut self, new: &Self) -> bool {
        if new.short_id != self.short_id || new.issued_ms <= self.issued_ms {
            return false;
        }
        let old = std::mem::replace(self, new.clone());
        old.contact != new.contact || old.onion_key != new.onion_key
    }

    /// Whether the descriptor has been issued, give or take the tolerance for clocks, and has not
    /// expired.
    pub fn is_current(&self, now: Now) -> bool {
        !self.is_post_dated(now) && now.unix() < self.usable_until
    }

    pub fn is_post_dated(&self, now: Now) -> bool {
        self.issued_ms / 1000 > now.unix() + CLOCK_TOLERANCE
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::identity::test_devices;

    #[test]
    fn any_changed_byte_voids_a_descriptor() {
        let (keys, descriptor) = test_devices(1, 1).remove(0);
        let read = Descriptor::verify(descriptor.signed.clone()).unwrap();
        assert_eq!(read.contact, descriptor.contact);
        assert_eq!(read.peer(), keys.peer());
        assert_eq!(Descriptor::claimed_id(&read.signed), Some(read.short_id));
        for index in 0..descriptor.signed.body.len() {
            let mut signed = descriptor.signed.clone();
            signed.body[index] ^= 1;
            assert!(Descriptor::verify(signed).is_none(), "byte {index}");
        }
    }

    #[test]
    fn a_descriptor_counts_from_six_hours_early_until_two_days_on() {
        let (keys, _) = test_devices(1, 1).remove(0);
        let hour = |hours: u64| Now::test(hours * 3_600_000);
        let availability = Availability { next_round: 50, next_day: 50 };
        let descriptor = Descriptor::issue(&keys, vec![], availability, hour(10).unix_ms());
        let current = [3, 4, 57, 58].map(|hours| descriptor.is_current(hour(hours)));
        assert_eq!(current, [false, true, true, false]);
    }
}
