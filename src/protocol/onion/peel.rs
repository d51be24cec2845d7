//! What a member of a layer does with a cell. It needs no state about the route.

use std::collections::BTreeMap;

use bytes::Bytes;
use libp2p::PeerId;
use rand::SeedableRng;

use super::cell::{Cell, PAYLOAD_START};
use super::envelope::{Entry, LayerSecret};
use super::instruction::{Deliver, Instruction, MemberList, TransferId};
use super::replay::ReplayFilter;
use super::route::PAYLOAD_LABEL;
use crate::protocol::crypto::{KEY_LEN, PAD_OVERHEAD, PrivateKey, Rng, Secret, unpad};
use crate::protocol::identity::Keys;
use crate::protocol::proto::RelayRequest;
use crate::protocol::time::Now;

const MAX_CACHED_ENTRIES: usize = 1024;
/// Where the plaintext starts in a cell: after the encapsulated key and the length.
const MESSAGE_START: usize = PAYLOAD_START + KEY_LEN + PAD_OVERHEAD;

pub(crate) struct Peeler {
    /// A cache of opened entries, which saves one X25519 operation a cell.
    opened: BTreeMap<Entry, LayerSecret>,
    replays: ReplayFilter,
}

pub(crate) enum Peeled {
    /// The entry is not for this device, or the cell was changed on its way.
    Refused,
    /// A replay or a bad instruction. The previous hop is answered as if all were well.
    Dropped,
    /// There is no room for the cell just now. It may be offered again.
    Declined,
    Forward(MemberList, Cell),
    Deliver(Arrival),
    Perform(SealedRequest),
}

/// A DHT request. Like an [`Arrival`], it is opened only after the previous hop has its answer.
pub(crate) struct SealedRequest(PrivateKey, Cell);

/// A cell that claims to be for this device's squad. It is checked and opened after the previous
/// hop has its answer, so that the answer takes no longer than a relay's.
pub(crate) struct Arrival {
    deliver: Deliver,
    layer: LayerSecret,
    cell: Cell,
}

/// What a genuine [`Arrival`] held.
pub(crate) struct Payload {
    pub device: PeerId,
    pub id: TransferId,
    pub expires: u64,
    pub payload: Bytes,
}

impl Peeler {
    pub fn new(replays: ReplayFilter) -> Self {
        Self { opened: BTreeMap::new(), replays }
    }

    /// One for tests, benchmarks and attackers, whose replay filter has a key that anyone knows.
    pub fn unkeyed() -> Self {
        Self::new(ReplayFilter::new(Default::default(), &mut Rng::seed_from_u64(0)))
    }

    pub fn peel(&mut self, keys: &Keys, entry: &Entry, cell: Cell) -> Peeled {
        self.peel_if(|_| true, keys, entry, cell)
    }

    /// `has_room` is given the next layer, unless the cell goes no further.
    pub fn peel_if(
        &mut self,
        has_room: impl FnOnce(Option<&MemberList>) -> bool,
        keys: &Keys,
        entry: &Entry,
        mut cell: Cell,
    ) -> Peeled {
        let Some(secret) = self.open(keys, entry) else { return Peeled::Refused };
        let Some(slot) = cell.peel(&secret.cell_key()) else { return Peeled::Refused };
        let instruction = Instruction::open(&slot.sealed_instruction, &secret);
        let next = match &instruction {
            Some(Instruction::Forward(next)) => Some(next),
            _ => None,
        };
        if !has_room(next) {
            return Peeled::Declined;
        }
        match instruction.filter(|_| self.replays.is_new(&slot.mark)) {
            Some(Instruction::Forward(next)) => Peeled::Forward(next, cell),
            Some(Instruction::Deliver(deliver)) => {
                Peeled::Deliver(Arrival { deliver, layer: secret, cell })
            }
            Some(Instruction::Perform(key)) => Peeled::Perform(SealedRequest(key, cell)),
            None => Peeled::Dropped,
        }
    }

    /// Call when an onion key is erased: the secrets that it opened must go with it.
    pub fn forget_entries(&mut self) {
        self.opened.clear();
    }

    fn open(&mut self, keys: &Keys, entry: &Entry) -> Option<LayerSecret> {
        if let Some(secret) = self.opened.get(entry) {
            return Some(secret.clone());
        }
        let secret = keys.onion_keys().find_map(|key| LayerSecret::open(entry, key))?;
        if self.opened.len() >= MAX_CACHED_ENTRIES {
            self.opened.clear();
        }
        self.opened.insert(*entry, secret.clone());
        Some(secret)
    }
}

impl SealedRequest {
    pub fn open(mut self) -> Option<Bytes> {
        unpad(self.0.open(PAYLOAD_LABEL, self.1.payload_mut())?).map(Bytes::copy_from_slice)
    }
}

impl Arrival {
    /// `None` unless the `Deliver` was made under one of the squad's keys, and has not expired.
    pub fn open<'a>(
        mut self,
        now: Now,
        squad_keys: impl IntoIterator<Item = &'a Secret>,
    ) -> Option<Payload> {
        let Deliver { ref key, device, id, expires, mac } = self.deliver;
        let is_its_key = |squad_key| mac == self.deliver.expected_mac(squad_key, &self.layer);
        (now.unix() < expires && squad_keys.into_iter().any(is_its_key)).then_some(())?;
        let payload = unpad(key.open(PAYLOAD_LABEL, self.cell.payload_mut())?)?;
        let length = payload.len();
        let payload = self.cell.into_bytes().slice(MESSAGE_START..MESSAGE_START + length);
        Some(Payload { device, id, expires, payload })
    }
}

/// The entry and the cell in a peer's request, if it is well formed.
pub(crate) fn read_offer(frame: Bytes) -> Option<(Entry, Cell)> {
    let request: RelayRequest = prost::Message::decode(frame).ok()?;
    Some((request.entry.try_into().ok()?, Cell::parse(request.cell)?))
}
