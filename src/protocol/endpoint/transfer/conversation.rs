//! Deliveries in a conversation. One is made before its inbox has been looked up, and its packets
//! can be sealed in advance for a sibling to send.

use bytes::Bytes;

use super::role::Role;
use super::{Channel, Link, Liveness, NumberedTail, Source, Stage, Summary, Ticket, Transfer};
use crate::protocol::crypto::Rng;
use crate::protocol::onion::TransferId;
use crate::protocol::proto::{self, AddresseeRecord, Message, Outcome, TicketKind, message::Body};
use crate::protocol::time::Now;

/// A complete delivery, before it is filed.
pub(crate) struct Completed {
    pub summary: Summary,
    pub path: Option<std::path::PathBuf>,
}

/// It says nothing until [`address`] is called.
pub(crate) fn unaddressed(
    (id, expires): (TransferId, u64),
    addressee: AddresseeRecord,
    source: Source,
    liveness: Liveness,
) -> Transfer {
    let role = Role(Some(proto::transfer_record::Role::Addressee(addressee)));
    Transfer { role, ..Transfer::sending(id, expires, source, liveness) }
}

pub(crate) fn is_unaddressed(transfer: &Transfer) -> bool {
    transfer.role.addressee().is_some()
        && transfer.channel.is_none()
        && transfer.outcome().is_none()
}

/// Gives it the inbox to go to.
pub(crate) fn address(now: Now, transfer: &mut Transfer, inbox: &Ticket, rng: &mut Rng) {
    let room = transfer.summary().map_or(0, Summary::room);
    if !inbox.quota().is_ok_and(|quota| room <= quota) {
        return transfer.on_link_ended(now, Outcome::NoRoom);
    }
    (transfer.channel, transfer.link) = (Some(Channel::reply_to(inbox, rng)), inbox.link.clone());
    // Else a crash could have it delivered twice, under two keys.
    (transfer.started_ms, transfer.changes.record, transfer.changes.stage) =
        (now.unix_ms(), true, true);
    transfer.liveness.ask_now(now);
}

/// Gives what was delivered, once.
pub(crate) fn take_completed(transfer: &mut Transfer) -> Option<Completed> {
    let Stage::Ended(ending) = &mut transfer.stage else { return None };
    let path = ending.placed.as_ref().map(|placed| placed.path.clone());
    // After a crash the folder's own name may be all that is known.
    let path = path.filter(|path| *path != transfer.place.folder());
    Some(Completed { summary: *ending.delivered.take()?, path })
}

/// Whether it goes to a personal inbox, and neither that nor a sibling of its owner has answered.
pub(crate) fn is_unheard(transfer: &Transfer) -> bool {
    transfer.role.addressee().is_some()
        && transfer.proposal().is_some()
        && !transfer.liveness.is_parked()
        && Link::parse(&transfer.link).is_ok_and(|link| link.kind == TicketKind::Personal)
}

/// The packet that opens a delivery, with the tail through which it is to be answered.
pub(crate) fn seal_opening(
    transfer: &Transfer,
    tail: &NumberedTail,
    rng: &mut Rng,
) -> Option<proto::Packet> {
    let message = Message { ask: true, proposal: Some(transfer.proposal()?), ..Message::default() };
    Some(transfer.channel()?.seal(&message, tail, rng))
}

/// It has no tail, which leaves room in a cell for that of whoever sends it.
pub(crate) fn seal_piece(
    transfer: &Transfer,
    (number, data): (u64, Bytes),
    rng: &mut Rng,
) -> Option<proto::Packet> {
    let body = Some(Body::Piece(proto::Piece { number, data, ack_delay_ms: 0 }));
    let message = Message { body, ..Message::default() };
    Some(transfer.channel()?.seal(&message, &NumberedTail::default(), rng))
}

/// The pieces that a delivery to this device needs no more, in the form of an acknowledgement's.
pub(crate) fn pieces_not_needed(transfer: &Transfer) -> Vec<u64> {
    match &transfer.stage {
        Stage::Receiving(receiver) => receiver.ack().have,
        _ => vec![0, u32::MAX.into()],
    }
}
