//! A drop box: a ticket that many may answer, each with a delivery of their own.

use super::Transfer;
use super::inbound::Reception;
use super::{Channel, Direction, Liveness, Packet, Place, Receiver, Stage, Summary, TICKET_LIFE};
use crate::protocol::crypto::Rng;
use crate::protocol::onion::TransferId;
use crate::protocol::proto::Outcome;
use crate::protocol::time::{CLOCK_TOLERANCE, Now};

/// A holder of an inbox's ticket who asks to deliver.
pub(crate) struct Caller {
    channel: Channel,
    pub summary: Summary,
    expires: u64,
}

impl Caller {
    /// Reads the first packet of a delivery.
    ///
    /// Its size is checked only against the whole quota, which the ticket states. Refusing by what
    /// is left of the quota would let anyone measure other people's deliveries, at no cost.
    pub fn read(now: Now, inbox: &mut Transfer, packet: &Packet) -> Result<Self, Reception> {
        let keys = inbox.offer.as_ref().ok_or(Reception::Unreadable)?;
        let channel = Channel::from_reply(keys, packet).ok_or(Reception::Unreadable)?;
        let proposal = channel.open(packet).and_then(|message| message.proposal);
        let proposal = proposal.ok_or(Reception::Unreadable)?;
        // An expired delivery's record is erased, and a replay must not start it again.
        let is_timely = (1..=TICKET_LIFE + CLOCK_TOLERANCE)
            .contains(&proposal.expires.saturating_sub(now.unix()));
        let outcome = match Summary::from_proto(proposal.summary.unwrap_or_default()) {
            _ if inbox.outcome().is_some() => Outcome::Cancelled,
            _ if !is_timely => Outcome::Expired,
            Ok(summary) if summary.room() <= inbox.size => {
                return Ok(Self { channel, summary, expires: proposal.expires.min(inbox.expires) });
            }
            _ => Outcome::NoRoom,
        };
        Err(inbox.turn_away(now, packet, outcome))
    }

    pub fn admit(self, id: TransferId, inbox: &Transfer, now: Now, rng: &mut Rng) -> Transfer {
        let Self { channel, summary, expires } = self;
        let size = summary.size;
        let stage = Stage::Receiving(Box::new(Receiver::new(summary, false, rng)));
        Transfer {
            inbox: Some(inbox.id),
            channel: Some(channel),
            place: Place { is_wrapped: true, ..inbox.place.clone() },
            started_ms: now.unix_ms(),
            ..Transfer::new(id, expires, Direction::Receive, size, stage, Liveness::new(now, rng))
        }
    }
}
