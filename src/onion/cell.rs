//! The fixed-size cell: `nonce | tag | route area | payload`.
//!
//! A cell has one size at every hop and no bytes in common between hops, so it tells a relay
//! nothing of its position and cannot be followed by its looks. Each hop's tag covers every byte,
//! so a mark put on a cell dies at the next honest relay. Timing is not hidden.

use bytes::{Bytes, BytesMut};
use chacha20::ChaCha20;
use chacha20::cipher::{KeyIvInit, StreamCipher, StreamCipherSeek};
use rand::{Rng as _, RngExt};
use subtle::ConstantTimeEq;

use super::envelope::CellKey;
use crate::crypto::{Rng, Secret};

pub(super) const CONTROL_LEN: usize = 24 * 1024;
pub(super) const DATA_LEN: usize = 280 * 1024;
/// A data cell, its entry and their protobuf framing.
pub(crate) const MAX_RELAY_FRAME: usize = DATA_LEN + 256;

pub(super) const MAX_HOPS: usize = 5;
const NONCE_LEN: usize = 16;
const TAG_LEN: usize = 16;
const HEAD_LEN: usize = NONCE_LEN + TAG_LEN;
/// The next hop's head, a two-byte length, and the sealed instruction with its padding.
const SLOT_LEN: usize = 2176;
pub(super) const MAX_INSTRUCTION_LEN: usize = SLOT_LEN - HEAD_LEN - 2;
const ROUTE_LEN: usize = MAX_HOPS * SLOT_LEN;
pub(super) const PAYLOAD_START: usize = HEAD_LEN + ROUTE_LEN;

/// What it takes to send a cell through one layer.
#[derive(Clone)]
pub(super) struct Hop {
    pub key: CellKey,
    /// At most [`MAX_INSTRUCTION_LEN`] bytes.
    pub sealed_instruction: Vec<u8>,
}

/// Bytes of one of the two cell sizes.
#[derive(Clone)]
pub(crate) struct Cell(BytesMut);

impl Cell {
    pub fn parse(bytes: Bytes) -> Option<Self> {
        matches!(bytes.len(), CONTROL_LEN | DATA_LEN).then(|| Self(bytes.into()))
    }

    /// The smaller cell that has room for such a payload.
    pub(super) fn with_room_for(payload_len: usize) -> Option<Self> {
        let sizes = [CONTROL_LEN, DATA_LEN];
        let size = sizes.into_iter().find(|size| payload_len <= size - PAYLOAD_START)?;
        Some(Self(BytesMut::zeroed(size)))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn into_bytes(self) -> Bytes {
        self.0.freeze()
    }

    pub(super) fn payload_mut(&mut self) -> &mut [u8] {
        &mut self.0[PAYLOAD_START..]
    }

    /// Wraps the payload for one to five hops, the nearest first.
    pub(super) fn wrap(&mut self, hops: &[Hop], rng: &mut Rng) {
        let nonces: Vec<[u8; NONCE_LEN]> = hops.iter().map(|_| rng.random()).collect();
        let keys: Vec<_> = hops.iter().zip(&nonces).map(|(h, n)| HopKeys::new(&h.key, n)).collect();
        let filler = filler(&keys[..keys.len() - 1]);

        rng.fill_bytes(&mut self.0[..PAYLOAD_START]);
        for (index, (hop, hop_keys)) in hops.iter().zip(&keys).enumerate().rev() {
            self.push_slot(&hop.sealed_instruction, rng);
            let (route, payload) = self.0[HEAD_LEN..].split_at_mut(ROUTE_LEN);
            hop_keys.stream_at(0).apply_keystream(route);
            if index == hops.len() - 1 {
                route[ROUTE_LEN - filler.len()..].copy_from_slice(&filler);
            }
            hop_keys.stream_at(ROUTE_LEN + SLOT_LEN).apply_keystream(payload);
            let tag = hop_keys.tag(&self.0[HEAD_LEN..]);
            self.0[..NONCE_LEN].copy_from_slice(&nonces[index]);
            self.0[NONCE_LEN..HEAD_LEN].copy_from_slice(&tag);
        }
    }

    /// Takes off one layer, or returns `None` if the tag does not hold.
    pub(super) fn peel(&mut self, key: &CellKey) -> Option<Slot> {
        let keys = HopKeys::new(key, &self.0[..NONCE_LEN]);
        let tag = keys.tag(&self.0[HEAD_LEN..]);
        if !bool::from(tag.ct_eq(&self.0[NONCE_LEN..HEAD_LEN])) {
            return None;
        }
        let mut stream = keys.stream_at(0);
        let mut slot = self.0[HEAD_LEN..HEAD_LEN + SLOT_LEN].to_vec();
        stream.apply_keystream(&mut slot);
        self.0.copy_within(HEAD_LEN + SLOT_LEN..PAYLOAD_START, HEAD_LEN);
        self.0[PAYLOAD_START - SLOT_LEN..PAYLOAD_START].fill(0);
        stream.apply_keystream(&mut self.0[HEAD_LEN..]);
        self.0[..HEAD_LEN].copy_from_slice(&slot[..HEAD_LEN]);

        let (length, rest) = slot[HEAD_LEN..].split_first_chunk()?;
        let sealed_instruction = rest.get(..u16::from_be_bytes(*length).into())?.to_vec();
        Some(Slot { sealed_instruction, tag })
    }

    /// Shifts the route area back by a slot, and fills the first with the head and `instruction`.
    fn push_slot(&mut self, instruction: &[u8], rng: &mut Rng) {
        self.0.copy_within(HEAD_LEN..PAYLOAD_START - SLOT_LEN, HEAD_LEN + SLOT_LEN);
        self.0.copy_within(..HEAD_LEN, HEAD_LEN);
        let (length, rest) = self.0[2 * HEAD_LEN..HEAD_LEN + SLOT_LEN].split_at_mut(2);
        let (used, padding) = rest.split_at_mut(instruction.len());
        length.copy_from_slice(&(instruction.len() as u16).to_be_bytes());
        used.copy_from_slice(instruction);
        rng.fill_bytes(padding);
    }
}

/// What peeling a cell yields.
pub(super) struct Slot {
    pub sealed_instruction: Vec<u8>,
    /// The tag that held, which names this very cell.
    pub tag: [u8; TAG_LEN],
}

/// The end of the route area once these hops have each shifted it and refilled it with keystream.
fn filler(earlier_hops: &[HopKeys]) -> Vec<u8> {
    let mut filler = Vec::new();
    for keys in earlier_hops {
        filler.resize(filler.len() + SLOT_LEN, 0);
        keys.stream_at(ROUTE_LEN + SLOT_LEN - filler.len()).apply_keystream(&mut filler);
    }
    filler
}

/// The keys of one cell at one hop.
struct HopKeys {
    stream: Secret,
    mac: Secret,
}

impl HopKeys {
    fn new(key: &CellKey, nonce: &[u8]) -> Self {
        let derive = |label: &[u8]| Secret::from(key.0.mac(&[label, nonce]));
        Self { stream: derive(b"spores/1 stream"), mac: derive(b"spores/1 mac") }
    }

    fn stream_at(&self, offset: usize) -> ChaCha20 {
        // The key serves one cell, so the cipher's own nonce can be zero.
        let mut stream = ChaCha20::new(self.stream.expose().into(), &Default::default());
        stream.seek(offset);
        stream
    }

    fn tag(&self, body: &[u8]) -> [u8; TAG_LEN] {
        let mac = self.mac.mac(&[body]);
        std::array::from_fn(|index| mac.as_bytes()[index])
    }
}
