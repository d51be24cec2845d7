//! What a layer's members are told to do with a cell: forward it, or take it.

use std::fmt;

use libp2p::{Multiaddr, PeerId};
use prost::Message;

use super::envelope::{Entry, LayerSecret};
use crate::protocol::crypto::unpad;
use crate::protocol::crypto::{PAD_OVERHEAD, PrivateKey, Rng, SEAL_OVERHEAD, Secret, pad_into};
use crate::protocol::identity::Descriptor;
use crate::protocol::proto::{self, instruction::Kind};
use crate::protocol::transport::{Contact, parse_addresses};

/// A `Forward` is padded to this size, so that a tail does not tell how large its layers are.
const FORWARD_LEN: usize = 2048;
const DELIVER_LEN: usize = 192;
/// The room in a `Forward` for members, after its length and its protobuf framing.
const LIST_LEN: usize = FORWARD_LEN - PAD_OVERHEAD - 3;
pub(crate) const MAX_MEMBERS: usize = 14;

const _: () = assert!(FORWARD_LEN + SEAL_OVERHEAD <= super::cell::MAX_INSTRUCTION_LEN);

/// The name by which one end device knows a transfer. The other end has its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TransferId(pub [u8; 16]);

impl TransferId {
    /// Names no transfer: a cell with it is from a sibling.
    pub const SQUAD: Self = Self([0; 16]);

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }

    /// Undoes `to_string`.
    pub fn from_text(text: &str) -> Option<Self> {
        Self::parse(&data_encoding::HEXLOWER.decode(text.as_bytes()).ok()?)
    }

    /// Whether a user who typed `prefix` may have meant this id.
    pub fn starts_with(self, prefix: &str) -> bool {
        self.to_string().starts_with(&crate::protocol::text::bare(prefix).to_ascii_lowercase())
    }
}

impl fmt::Display for TransferId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&data_encoding::HEXLOWER.encode(&self.0))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Member {
    pub contact: Contact,
    pub entry: Entry,
}

/// One to fourteen members: who a layer is, and its envelope.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct MemberList(pub Vec<Member>);

impl MemberList {
    pub(super) fn seal(layer: &[Descriptor], secret: &LayerSecret, rng: &mut Rng) -> Self {
        let member = |relay: &Descriptor| Member {
            contact: relay.contact.clone(),
            entry: secret.seal_to(&relay.onion_key, rng),
        };
        Self(layer.iter().map(member).collect())
    }

    /// Whether a list of these devices, with all their addresses, fits in an instruction.
    pub(super) fn has_room_for<'a>(layer: impl Iterator<Item = &'a Descriptor>) -> bool {
        let blank = |relay: &Descriptor| Member { contact: relay.contact.clone(), entry: [0; _] };
        let list = Self(layer.map(blank).collect());
        list.0.len() <= MAX_MEMBERS && list.to_proto().encoded_len() <= LIST_LEN
    }

    pub(super) fn to_proto(&self) -> proto::MemberList {
        let member = |member: &Member| proto::Member {
            peer: member.contact.peer.to_bytes(),
            addresses: member.contact.addresses.iter().map(Multiaddr::to_vec).collect(),
            entry: member.entry.to_vec(),
        };
        proto::MemberList { members: self.0.iter().map(member).collect() }
    }

    pub(super) fn from_proto(list: proto::MemberList) -> Option<Self> {
        if !(1..=MAX_MEMBERS).contains(&list.members.len()) {
            return None;
        }
        let member = |member: proto::Member| {
            let peer = PeerId::from_bytes(&member.peer).ok()?;
            let contact = Contact { peer, addresses: parse_addresses(member.addresses) };
            Some(Member { contact, entry: member.entry.try_into().ok()? })
        };
        list.members.into_iter().map(member).collect::<Option<_>>().map(Self)
    }

    /// Drops addresses until the list fits: guards may have gained some since they were picked,
    /// and a stranger's tail may hold any.
    pub(super) fn to_fitting_proto(&self) -> proto::MemberList {
        let mut list = self.to_proto();
        while list.encoded_len() > LIST_LEN {
            let richest = list.members.iter_mut().max_by_key(|member| member.addresses.len());
            if richest.and_then(|member| member.addresses.pop()).is_none() {
                list.members.pop();
            }
        }
        list
    }
}

pub(super) enum Instruction {
    Forward(MemberList),
    Deliver(Deliver),
    /// The payload, which this key opens, is a DHT request.
    Perform(PrivateKey),
}

/// The last instruction of a tail.
///
/// Anyone can build a layer for any device. Without the squad's MAC, a ticket's holder could build
/// a `Deliver` for every device in the swarm, and see which one answers.
pub(super) struct Deliver {
    pub key: PrivateKey,
    pub device: PeerId,
    pub id: TransferId,
    pub expires: u64,
    pub mac: blake3::Hash,
}

impl Deliver {
    /// Covers the layer's secret, so that a genuine `Deliver` cannot be moved to another layer.
    pub fn expected_mac(&self, squad: &Secret, layer: &LayerSecret) -> blake3::Hash {
        squad.derive("spores/1 deliver").mac(&[
            layer.0.expose(),
            self.key.0.expose(),
            &self.id.0,
            &self.expires.to_be_bytes(),
            &self.device.to_bytes(),
        ])
    }
}

impl Instruction {
    pub fn seal(&self, layer: &LayerSecret, rng: &mut Rng) -> Vec<u8> {
        let (kind, length) = match self {
            Self::Forward(next) => (Kind::Forward(next.to_fitting_proto()), FORWARD_LEN),
            Self::Perform(key) => (Kind::Perform(key.0.expose().to_vec()), DELIVER_LEN),
            Self::Deliver(deliver) => {
                let deliver = proto::Deliver {
                    private_key: deliver.key.0.expose().to_vec(),
                    device: deliver.device.to_bytes(),
                    id: deliver.id.0.to_vec(),
                    expires: deliver.expires,
                    mac: deliver.mac.as_bytes().to_vec(),
                };
                (Kind::Deliver(deliver), DELIVER_LEN)
            }
        };
        let mut padded = zeroize::Zeroizing::new(vec![0; length]);
        pad_into(&mut padded, &proto::Instruction { kind: Some(kind) }, rng);
        layer.route_key().0.seal(&padded, &[], rng)
    }

    pub fn open(sealed: &[u8], layer: &LayerSecret) -> Option<Self> {
        let padded = zeroize::Zeroizing::new(layer.route_key().0.open(sealed, &[])?);
        Some(match proto::Instruction::decode(unpad(&padded)?).ok()?.kind? {
            Kind::Forward(next) => Self::Forward(MemberList::from_proto(next)?),
            Kind::Perform(key) => Self::Perform(PrivateKey(Secret::parse(&key)?)),
            Kind::Deliver(deliver) => Self::Deliver(Deliver {
                key: PrivateKey(Secret::parse(&deliver.private_key)?),
                device: PeerId::from_bytes(&deliver.device).ok()?,
                id: TransferId::parse(&deliver.id)?,
                expires: deliver.expires,
                mac: blake3::Hash::from_slice(&deliver.mac).ok()?,
            }),
        })
    }
}
