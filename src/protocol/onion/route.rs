//! Routes, built from the destination backwards.
//!
//! The destination builds the last layers and hands them out as its *tail*, which is like a mix
//! network's reply block but can be used many times. Whoever holds a tail can put layers in front
//! of it and send cells through it, and learns only its first layer.

use libp2p::PeerId;

use super::cell::{Cell, Hop, MAX_HOPS, MAX_INSTRUCTION_LEN};
use super::envelope::{CellKey, LayerSecret};
use super::instruction::{Deliver, Instruction, Member, MemberList, TransferId};
use super::pick::Layer;
use crate::protocol::crypto::{HPKE_OVERHEAD, PAD_OVERHEAD, PrivateKey, PublicKey, Rng, Secret};
use crate::protocol::crypto::{hpke_text, pad_into};
use crate::protocol::identity::{Descriptor, keypair};
use crate::protocol::proto;
use crate::protocol::transport::Contact;

pub(super) const PAYLOAD_LABEL: &str = "spores/1 payload";

/// A tail leaves room for the sender's two layers.
const MAX_TAIL_HOPS: usize = MAX_HOPS - 2;

#[derive(Clone)]
pub(crate) struct Route {
    first: MemberList,
    hops: Vec<Hop>,
    public_key: PublicKey,
    id: TransferId,
}

impl Route {
    /// The last layer of a route: any member of `squad_layer` takes cells for `device`.
    pub fn ending_at(
        squad_layer: &[Descriptor],
        squad_key: &Secret,
        device: PeerId,
        id: TransferId,
        expires: u64,
        rng: &mut Rng,
    ) -> Self {
        let secret = LayerSecret::random(rng);
        let key = PrivateKey::random(rng);
        let public_key = key.public();
        let mut deliver = Deliver { key, device, id, expires, mac: [0; 32].into() };
        deliver.mac = deliver.expected_mac(squad_key, &secret);
        Self::last(squad_layer, &secret, Instruction::Deliver(deliver), public_key, id, rng)
    }

    /// The last layer of a DHT request's route: ordinary relays, any of which acts as the DHT
    /// proxy.
    pub fn to_proxies(layer: &[Descriptor], rng: &mut Rng) -> Self {
        let (secret, key) = (LayerSecret::random(rng), PrivateKey::random(rng));
        let (public_key, no_id) = (key.public(), TransferId([0; 16]));
        Self::last(layer, &secret, Instruction::Perform(key), public_key, no_id, rng)
    }

    /// A tail that leads nowhere and only bears an id, for packets that travel without cells.
    pub fn nowhere(id: TransferId) -> Self {
        let filler = Secret::from(blake3::hash(b"spores/1 nowhere"));
        let peer = libp2p::identity::PublicKey::from(keypair(&filler).public()).to_peer_id();
        let member = Member { contact: Contact { peer, addresses: Vec::new() }, entry: [0; _] };
        let hop = Hop { key: CellKey(filler.clone()), sealed_instruction: Vec::new() };
        let public_key = PrivateKey(filler).public();
        Self { first: MemberList(vec![member]), hops: vec![hop], public_key, id }
    }

    pub fn leads_nowhere(&self) -> bool {
        self.hops.iter().all(|hop| hop.sealed_instruction.is_empty())
    }

    fn last(
        layer: &[Descriptor],
        secret: &LayerSecret,
        instruction: Instruction,
        public_key: PublicKey,
        id: TransferId,
        rng: &mut Rng,
    ) -> Self {
        let hop = Hop { key: secret.cell_key(), sealed_instruction: instruction.seal(secret, rng) };
        Self { first: MemberList::seal(layer, secret, rng), hops: vec![hop], public_key, id }
    }

    /// Puts at most two layers in front, in the order that a cell meets them. Each gets a new
    /// secret.
    pub fn behind(mut self, layers: &[Layer], rng: &mut Rng) -> Self {
        for layer in layers.iter().rev() {
            let secret = LayerSecret::random(rng);
            let next = std::mem::replace(&mut self.first, MemberList::seal(layer, &secret, rng));
            let sealed_instruction = Instruction::Forward(next).seal(&secret, rng);
            self.hops.insert(0, Hop { key: secret.cell_key(), sealed_instruction });
        }
        self
    }

    /// The id by which the destination knows the transfer.
    pub fn id(&self) -> TransferId {
        self.id
    }

    pub fn first(&self) -> &MemberList {
        &self.first
    }

    /// The smaller cell that carries `payload` to the destination's squad, if either does.
    pub fn cell(&self, payload: &impl prost::Message, rng: &mut Rng) -> Option<Cell> {
        let mut cell = self.seal(payload, rng)?;
        cell.wrap(&self.hops, rng);
        Some(cell)
    }

    /// The same with one nonce at every hop, as an attacker may choose it.
    #[cfg(feature = "lab")]
    pub fn cell_under(
        &self,
        nonce: [u8; 16],
        payload: &impl prost::Message,
        rng: &mut Rng,
    ) -> Option<Cell> {
        let mut cell = self.seal(payload, rng)?;
        cell.wrap_under(&self.hops, &vec![nonce; self.hops.len()], rng);
        Some(cell)
    }

    /// What the relay at this hop gives its replay filter for a cell with this nonce.
    #[cfg(feature = "lab")]
    pub fn replay_mark(&self, hop: usize, nonce: &[u8; 16]) -> [u8; 32] {
        super::cell::replay_mark(&self.hops[hop].key, nonce)
    }

    fn seal(&self, payload: &impl prost::Message, rng: &mut Rng) -> Option<Cell> {
        let mut cell = Cell::with_room_for(payload.encoded_len() + PAD_OVERHEAD + HPKE_OVERHEAD)?;
        pad_into(hpke_text(cell.payload_mut()), payload, rng);
        self.public_key.seal(PAYLOAD_LABEL, cell.payload_mut(), rng);
        Some(cell)
    }

    pub fn to_tail(&self) -> proto::Tail {
        let hop = |hop: &Hop| proto::Hop {
            cell_key: hop.key.0.expose().to_vec(),
            sealed_instruction: hop.sealed_instruction.clone(),
        };
        proto::Tail {
            first: Some(self.first.to_fitting_proto()),
            hops: self.hops.iter().map(hop).collect(),
            public_key: self.public_key.as_bytes().to_vec(),
            id: self.id.0.to_vec(),
        }
    }

    pub fn parse_tail(encoded: &[u8]) -> Option<Self> {
        Self::from_tail(prost::Message::decode(encoded).ok()?)
    }

    pub fn from_tail(tail: proto::Tail) -> Option<Self> {
        if !(1..=MAX_TAIL_HOPS).contains(&tail.hops.len()) {
            return None;
        }
        let hop = |proto::Hop { cell_key, sealed_instruction }| {
            let key = CellKey(Secret::parse(&cell_key)?);
            (sealed_instruction.len() <= MAX_INSTRUCTION_LEN)
                .then_some(Hop { key, sealed_instruction })
        };
        Some(Self {
            first: MemberList::from_proto(tail.first?)?,
            hops: tail.hops.into_iter().map(hop).collect::<Option<_>>()?,
            public_key: PublicKey::parse(&tail.public_key)?,
            id: TransferId::parse(&tail.id)?,
        })
    }
}
