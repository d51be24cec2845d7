//! What a member of a layer does with a cell. It needs no state about the route.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::cell::Cell;
use super::envelope::{Entry, LayerSecret};
use super::instruction::{Deliver, Instruction, MemberList, TransferId};
use super::replay::ReplayFilter;
use super::route::PAYLOAD_LABEL;
use crate::crypto::{PrivateKey, unpad};
use crate::identity::Keys;
use crate::time::Now;

const MAX_CACHED_ENTRIES: usize = 1024;

#[derive(Default)]
pub(crate) struct Relay {
    /// Saves one X25519 operation a cell, and changes no answer.
    opened: BTreeMap<Entry, LayerSecret>,
    replays: ReplayFilter,
}

pub(crate) enum Peeled {
    /// The entry is not for this device, or the cell was changed on its way.
    Refused,
    /// A replay or a forged `Deliver`. The previous hop is answered as if all were well.
    Dropped,
    Forward(MemberList, Cell),
    Deliver(Delivery),
}

/// A cell for this device, still sealed: it is opened after the previous hop has its answer, so
/// that the answer takes no longer than a relay's.
pub(crate) struct Delivery {
    pub id: TransferId,
    key: PrivateKey,
    cell: Cell,
}

impl Relay {
    pub fn peel(&mut self, now: Now, keys: &Keys, entry: &Entry, mut cell: Cell) -> Peeled {
        let Some(secret) = self.open(keys, entry) else { return Peeled::Refused };
        let Some(slot) = cell.peel(&secret.cell_key()) else { return Peeled::Refused };
        if !self.replays.is_new(&slot.mark) {
            return Peeled::Dropped;
        }
        match Instruction::open(&slot.sealed_instruction, &secret) {
            Some(Instruction::Forward(next)) => Peeled::Forward(next, cell),
            Some(Instruction::Deliver(deliver)) if is_ours(now, keys, &deliver, &secret) => {
                Peeled::Deliver(Delivery { id: deliver.id, key: deliver.key, cell })
            }
            _ => Peeled::Dropped,
        }
    }

    /// Call when an onion key is erased: what it opened must go with it.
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

fn is_ours(now: Now, keys: &Keys, deliver: &Deliver, secret: &LayerSecret) -> bool {
    deliver.mac == deliver.expected_mac(&keys.squad, secret)
        && deliver.device == keys.peer()
        && now.unix() < deliver.expires
}

impl Delivery {
    /// The payload that the route's builder put in.
    pub fn open(mut self) -> Option<Bytes> {
        let payload = unpad(self.key.open(PAYLOAD_LABEL, self.cell.payload_mut())?)?;
        Some(Bytes::copy_from_slice(payload))
    }
}
