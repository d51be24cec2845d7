//! An offer to several: each who answers its ticket gets a seat, which is a transfer of its own.

use super::inbound::Reception;
use super::role::Role;
use super::{Channel, Direction, Ending, Liveness, Packet, Sender, Stage, Transfer};
use crate::protocol::crypto::Rng;
use crate::protocol::onion::TransferId;
use crate::protocol::proto::{Outcome, transfer_record};
use crate::protocol::time::Now;

/// The transfer to the author of `packet`, if they hold the ticket and fewer than all seats are `taken`.
pub(crate) fn take(
    now: Now,
    (offer, taken): (&mut Transfer, usize),
    packet: &Packet,
    tail_id: TransferId,
    rng: &mut Rng,
) -> Result<Transfer, Reception> {
    let sender = match &offer.stage {
        Stage::Sending(sender) if taken < offer.role.seats().unwrap_or(0) as usize => sender,
        Stage::Ended(Ending { outcome, by_peer: false, .. }) if *outcome != Outcome::Complete => {
            return Err(offer.turn_away(now, packet, *outcome));
        }
        _ => return Err(offer.turn_away(now, packet, Outcome::TicketUsed)),
    };
    let channel = offer.offer.as_ref().and_then(|keys| Channel::from_reply(keys, packet));
    let channel = channel.and_then(|channel| channel.answering(packet, rng));
    let channel = Some(channel.ok_or(Reception::Unreadable)?);
    let stage = Stage::Sending(Box::new(Sender::new(sender.manifest.clone(), sender.rate_limit)));
    let liveness = Liveness::new(now, rng);
    Ok(Transfer {
        role: Role(Some(transfer_record::Role::SeatOf(offer.id.0.to_vec()))),
        channel,
        has_open_parent: true,
        place: offer.place.clone(),
        started_ms: now.unix_ms(),
        ..Transfer::new(tail_id, offer.expires, Direction::Send, offer.size, stage, liveness)
    })
}

/// How an offer ends, given how its seats stand: once each has been taken and has ended, or at once
/// if its files have changed. The `bool` says that a receiver brought it about.
pub(crate) fn verdict<'a>(
    offer: &Transfer,
    seats: impl Iterator<Item = &'a Transfer>,
) -> Option<(Outcome, bool)> {
    let ending = |seat: &Transfer| match seat.stage {
        Stage::Ended(Ending { outcome, by_peer, .. }) => Some((outcome, by_peer)),
        _ => None,
    };
    let endings: Vec<_> = seats.filter_map(ending).collect();
    if endings.contains(&(Outcome::SourceChanged, false)) {
        return Some((Outcome::SourceChanged, false));
    }
    let failure = endings.iter().find(|(outcome, _)| *outcome != Outcome::Complete);
    (endings.len() >= offer.role.seats()? as usize)
        .then(|| failure.copied().unwrap_or((Outcome::Complete, true)))
}
