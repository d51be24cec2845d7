//! The fixed-size cell: `nonce | tag | route area | payload`.
//!
//! The route area and its filler are built as in Sphinx (Danezis and Goldberg, 2009), but each
//! hop's key comes from an envelope, and each hop's tag covers the payload too. So a tagging attack
//! dies at the next honest relay. A cell has one size at every hop and no bytes in common between
//! hops, so it tells a relay nothing of its position and cannot be followed by its looks. Timing is
//! not hidden.

use bytes::{Bytes, BytesMut};
use rand::{Rng as _, RngExt};

use super::envelope::CellKey;
use crate::protocol::crypto::{Rng, TAG_LEN};

pub(crate) const CONTROL_LEN: usize = 24 * 1024;
pub(crate) const DATA_LEN: usize = 280 * 1024;
/// A data cell, its entry and their protobuf framing.
pub(crate) const MAX_RELAY_FRAME: usize = DATA_LEN + 256;

pub(super) const MAX_HOPS: usize = 5;
const NONCE_LEN: usize = 16;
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
        self.wrap_under(hops, &nonces, rng);
    }

    /// The same with a given nonce for each hop.
    pub(super) fn wrap_under(&mut self, hops: &[Hop], nonces: &[[u8; NONCE_LEN]], rng: &mut Rng) {
        let filler = filler(hops, nonces);
        rng.fill_bytes(&mut self.0[..PAYLOAD_START]);
        for (index, (hop, nonce)) in hops.iter().zip(nonces).enumerate().rev() {
            self.push_slot(&hop.sealed_instruction, rng);
            if index == hops.len() - 1 {
                self.0[PAYLOAD_START - filler.len()..PAYLOAD_START].copy_from_slice(&filler);
            }
            let tag = hop.key.0.for_nonce(nonce).encrypt(&mut self.0[HEAD_LEN..], &[]);
            self.0[..NONCE_LEN].copy_from_slice(nonce);
            self.0[NONCE_LEN..HEAD_LEN].copy_from_slice(&tag);
        }
    }

    /// Takes off one layer. `None`, with the cell spoilt, if the tag does not hold.
    pub(super) fn peel(&mut self, key: &CellKey) -> Option<Slot> {
        let (head, body) = self.0.split_at_mut(HEAD_LEN);
        let (nonce, tag) = head.split_at(NONCE_LEN);
        key.0.for_nonce(nonce).decrypt(body, tag, &[]).then_some(())?;
        let mark = replay_mark(key, nonce);
        let slot = body[..SLOT_LEN].to_vec();
        body.copy_within(SLOT_LEN..ROUTE_LEN, 0);
        refill(key, nonce, &mut body[ROUTE_LEN - SLOT_LEN..ROUTE_LEN]);
        head.copy_from_slice(&slot[..HEAD_LEN]);

        let (length, rest) = slot[HEAD_LEN..].split_first_chunk()?;
        let sealed_instruction = rest.get(..u16::from_be_bytes(*length).into())?.to_vec();
        Some(Slot { sealed_instruction, mark })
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
    /// The replay tag, which names this very cell at this layer.
    pub mark: [u8; 32],
}

/// Sphinx's filler: the end of the route area as the last hop will decrypt it. That is what each
/// earlier hop has refilled the area with, under the keystreams of the hops after that one.
fn filler(hops: &[Hop], nonces: &[[u8; NONCE_LEN]]) -> Vec<u8> {
    let (mut route, mut length) = (vec![0; ROUTE_LEN], 0);
    for (earlier, (hop, nonce)) in hops.iter().zip(nonces).zip(hops.iter().zip(nonces).skip(1)) {
        route.copy_within(SLOT_LEN.., 0);
        refill(&earlier.0.key, earlier.1, &mut route[ROUTE_LEN - SLOT_LEN..]);
        // Encrypting applies the same keystream as decrypting. This tag never leaves the device.
        hop.key.0.for_nonce(nonce).encrypt(&mut route, &[]);
        length += SLOT_LEN;
    }
    route.split_off(ROUTE_LEN - length)
}

pub(super) fn replay_mark(key: &CellKey, nonce: &[u8]) -> [u8; 32] {
    key.0.mac(&[b"spores/1 replay", nonce]).into()
}

fn refill(key: &CellKey, nonce: &[u8], slot: &mut [u8]) {
    key.0.expand(&[b"spores/1 refill", nonce], slot);
}
