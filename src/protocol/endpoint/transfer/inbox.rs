//! A drop box: a ticket that many may answer, each with a delivery of their own.

use super::inbound::Reception;
use super::role::{Recognition, Role, recognise};
use super::{Channel, Direction, Liveness, Packet, Place, Receiver, Stage, Summary, Transfer};
use super::{Link, PERSONAL_DELIVERY_LIFE, TICKET_LIFE};
use crate::protocol::crypto::{KEY_LEN, Rng};
use crate::protocol::onion::TransferId;
use crate::protocol::proto::{Outcome, Proposal, ReturnAddress, TicketKind, transfer_record};
use crate::protocol::time::{CLOCK_TOLERANCE, Now};

/// A holder of an inbox's ticket who asks to deliver.
pub(crate) struct Caller {
    channel: Channel,
    pub summary: Summary,
    expires: u64,
    return_address: Option<ReturnAddress>,
}

impl Caller {
    /// Reads the first packet of a delivery. `is_stored`: the inbox's record is on disk as it stands.
    ///
    /// Its size is checked only against the whole quota, which the ticket states. Refusing by what
    /// is left of the quota would let anyone measure other people's deliveries, at no cost.
    pub fn read(
        now: Now,
        (inbox, is_stored): (&mut Transfer, bool),
        packet: &Packet,
    ) -> Result<Self, Reception> {
        let keys = inbox.offer.as_ref().ok_or(Reception::Unreadable)?;
        let channel = Channel::from_reply(keys, packet).ok_or(Reception::Unreadable)?;
        let proposal = channel.open(packet).and_then(|message| message.proposal);
        let Proposal { summary, expires, return_address, is_greeting } =
            proposal.ok_or(Reception::Unreadable)?;
        let (return_address, is_personal) =
            (return_address.and_then(sound_address), inbox.role.correspondent().is_some());
        // An expired delivery's record is erased, and a replay must not start it again.
        let life = if is_personal { PERSONAL_DELIVERY_LIFE } else { TICKET_LIFE };
        let is_timely = (1..=life + CLOCK_TOLERANCE).contains(&expires.saturating_sub(now.unix()));
        let outcome = match Summary::from_proto(summary.unwrap_or_default()) {
            _ if inbox.outcome().is_some() => Outcome::Cancelled,
            _ if !is_timely => Outcome::Expired,
            _ if !is_welcome(inbox, return_address.as_ref()) => Outcome::TicketUsed,
            // Its sender never greets again, so a crash must not undo it.
            _ if is_greeting && (!is_stored || inbox.changes.stage) => {
                return Err(Reception::NotNow);
            }
            _ if is_greeting => Outcome::Complete,
            Ok(summary) if summary.room() <= inbox.size => {
                let return_address = return_address.filter(|a| !is_personal && !a.link.is_empty());
                let expires = expires.min(inbox.expires);
                return Ok(Self { channel, summary, expires, return_address });
            }
            _ => Outcome::NoRoom,
        };
        Err(inbox.turn_away(now, packet, outcome))
    }

    /// `None` if that packet's part of the exchange is unsound.
    pub fn admit(
        self,
        (tail_id, packet): (TransferId, &Packet),
        inbox: &Transfer,
        now: Now,
        rng: &mut Rng,
    ) -> Option<Transfer> {
        let Self { channel, summary, expires, return_address } = self;
        let (channel, size) = (channel.answering(packet, rng)?, summary.size);
        let stage = Stage::Receiving(Box::new(Receiver::new(summary, false, rng)));
        Some(Transfer {
            inbox: Some(inbox.id),
            has_open_parent: true,
            role: Role(return_address.map(transfer_record::Role::Answerable)),
            channel: Some(channel),
            place: Place { is_wrapped: true, ..inbox.place.clone() },
            started_ms: now.unix_ms(),
            ..Transfer::new(
                tail_id,
                expires,
                Direction::Receive,
                size,
                stage,
                Liveness::new(now, rng),
            )
        })
    }
}

/// A public inbox welcomes anyone. A personal one notes its first caller, and any other.
fn is_welcome(inbox: &mut Transfer, address: Option<&ReturnAddress>) -> bool {
    let Some(person) = inbox.role.correspondent_mut() else { return true };
    match address.map_or(Recognition::Intruder, |address| recognise(person, address)) {
        Recognition::Known => true,
        Recognition::First => {
            (inbox.changes.record, inbox.changes.stage) = (true, true);
            true
        }
        Recognition::Intruder => {
            inbox.changes.record |= !std::mem::replace(&mut person.has_intruder, true);
            false
        }
    }
}

/// A stranger wrote it. Its link, if it has one, is kept in the one form that this device writes.
fn sound_address(ReturnAddress { link, token }: ReturnAddress) -> Option<ReturnAddress> {
    let is_personal = |link: &Link| link.kind == TicketKind::Personal;
    let link = match link.is_empty() {
        true => link,
        false => Link::parse(&link).ok().filter(is_personal)?.to_text(),
    };
    (token.len() == KEY_LEN).then_some(ReturnAddress { link, token })
}
