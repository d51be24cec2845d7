//! What the siblings are told of this device's open transfers, so that they can answer for it.

use std::collections::BTreeMap;
use std::time::Duration;

use prost::Message as _;

use super::squad::MAX_UPDATE_LEN;
use super::transfer::{Direction, NumberedTail, Transfer};
use super::transfers::{Transfers, Turn};
use crate::protocol::crypto::Rng;
use crate::protocol::onion::TransferId;
use crate::protocol::proto::{self, Message, message::Body};
use crate::protocol::time::{Now, Tick};

/// Progress alone is told no more often than this.
const PROGRESS_PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct TransferList {
    /// As last told: whether each has ended, and its last word.
    told: Option<BTreeMap<TransferId, (bool, Option<Body>)>>,
    last_look: Tick,
    /// `None` while nothing has changed.
    next_look: Option<Tick>,
}

impl TransferList {
    /// Has it all told again.
    pub fn forget(&mut self) {
        (self.told, self.next_look) = (None, Some(Tick::ZERO));
    }

    pub fn on_turn(&mut self, transfers: &Transfers, turn: &Turn) {
        let is_as_told = |id: &TransferId| {
            let told = self.told.as_ref().and_then(|told| told.get(id));
            let open = transfers.get(*id).filter(|t| t.is_open() && t.nearby.is_none());
            told.map(|(has_ended, _)| *has_ended) == open.map(|t| t.outcome().is_some())
        };
        if !turn.touched.iter().all(is_as_told) {
            self.next_look = Some(Tick::ZERO);
        } else if !turn.touched.is_empty() {
            self.next_look.get_or_insert(self.last_look + PROGRESS_PAUSE);
        }
    }

    pub fn deadline(&self) -> Option<Tick> {
        self.next_look
    }

    /// The open transfers, each with what a sibling should answer while this device is off, if
    /// there is news.
    pub fn poll(
        &mut self,
        now: Now,
        transfers: &Transfers,
        rng: &mut Rng,
    ) -> Option<proto::Transfers> {
        self.next_look.take_if(|due| *due <= now.tick)?;
        self.last_look = now.tick;
        let open = || transfers.routed().filter(|transfer| transfer.is_open());
        // A sibling would pass on an ending that a crash could still undo.
        let last_word = |t: &Transfer| t.last_word().filter(|_| transfers.is_stored(t.id));
        let has_ended = |t: &Transfer| t.outcome().is_some() && transfers.is_stored(t.id);
        let state = |t: &Transfer| (t.id, (has_ended(t), last_word(t)));
        let states = Some(open().map(state).collect());
        if states == self.told {
            return None;
        }
        self.told = states;
        let mut room = MAX_UPDATE_LEN / 3;
        let describe = |transfer: &Transfer| {
            let (id, sending) =
                (transfer.tail_id.0.to_vec(), transfer.direction == Direction::Send);
            let layer = transfer.layer().0.to_vec();
            let mut entry = proto::OpenTransfer { id, sending, layer, ..Default::default() };
            if let (Some(channel), body @ Some(_)) = (transfer.channel(), last_word(transfer)) {
                let message = Message { body, ..Message::default() };
                let packet = channel.seal(&message, &NumberedTail::default(), rng);
                if let Some(left) = room.checked_sub(packet.encoded_len()) {
                    (room, entry.last_word) = (left, Some(packet));
                    entry.held_key = channel.their_held_key().expose().to_vec();
                }
            }
            entry
        };
        Some(proto::Transfers { open: open().map(describe).collect() })
    }
}
