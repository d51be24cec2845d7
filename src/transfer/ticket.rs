//! What one person hands another: an anonymous address, and keys made for this transfer alone.

use prost::Message;
use sha2::{Digest, Sha256};

use super::{Parcel, Summary, TicketError, armour};
use crate::crypto::{PublicKey, Secret};
use crate::onion::Route;
use crate::proto::{self, TicketKind};
use crate::time::{CLOCK_TOLERANCE, DAY, Now};

pub(crate) const TICKET_LIFE: u64 = 7 * DAY;
/// Room for a ticket in UTF-16 with a long mail around it.
pub(crate) const MAX_TICKET_TEXT: usize = 256 * 1024;

#[derive(Clone)]
pub(crate) struct Ticket {
    pub tail: Route,
    pub public_key: PublicKey,
    pub secret: Secret,
    pub expires: u64,
    pub purpose: Purpose,
    /// The bytes as they were handed over, with any fields that this release does not know.
    encoded: Vec<u8>,
}

#[derive(Clone)]
pub(crate) enum Purpose {
    Offer(Summary),
    Inbox { quota: u64 },
}

impl Ticket {
    pub fn new(
        tail: Route,
        public_key: PublicKey,
        secret: Secret,
        expires: u64,
        purpose: Purpose,
    ) -> Self {
        let (kind, summary, quota) = match &purpose {
            Purpose::Offer(summary) => (TicketKind::Offer, Some(summary.to_proto()), 0),
            Purpose::Inbox { quota } => (TicketKind::Inbox, None, *quota),
        };
        let encoded = proto::Ticket {
            kind: kind.into(),
            tail: Some(tail.to_tail()),
            public_key: public_key.as_bytes().to_vec(),
            secret: secret.expose().to_vec(),
            expires,
            summary,
            quota,
        }
        .encode_to_vec();
        Self { tail, public_key, secret, expires, purpose, encoded }
    }

    pub fn parse(text: &str) -> Result<Self, TicketError> {
        let (ticket, encoded) =
            armour::read::<proto::Ticket>(text, &[TicketKind::Offer, TicketKind::Inbox])?;
        let purpose = match ticket.kind() {
            TicketKind::Inbox => Purpose::Inbox { quota: ticket.quota },
            _ => {
                let summary = ticket.summary.clone().ok_or(TicketError::Malformed)?;
                proto::Shape::try_from(summary.shape).map_err(|_| TicketError::Newer)?;
                Purpose::Offer(Summary::from_proto(summary).map_err(TicketError::Flawed)?)
            }
        };
        Self::from_proto(ticket, purpose, encoded).ok_or(TicketError::Malformed)
    }

    pub fn summary(&self) -> Result<&Summary, TicketError> {
        match &self.purpose {
            Purpose::Offer(summary) => Ok(summary),
            Purpose::Inbox { .. } => Err(TicketError::WrongKind(TicketKind::Inbox)),
        }
    }

    pub fn quota(&self) -> Result<u64, TicketError> {
        match self.purpose {
            Purpose::Offer(_) => Err(TicketError::WrongKind(TicketKind::Offer)),
            Purpose::Inbox { quota } => Ok(quota),
        }
    }

    pub fn check_time(&self, now: Now) -> Result<(), TicketError> {
        match self.expires.checked_sub(now.unix()) {
            None | Some(0) => Err(TicketError::Expired),
            Some(left) if left > TICKET_LIFE + CLOCK_TOLERANCE => Err(TicketError::Early),
            Some(_) => Ok(()),
        }
    }

    pub fn to_text(&self) -> String {
        armour::wrap(&self.encoded)
    }

    /// Goes into the transfer's keys, so that the safety words vouch for the whole ticket.
    pub fn hash(&self) -> [u8; 32] {
        Sha256::digest(&self.encoded).into()
    }

    fn from_proto(ticket: proto::Ticket, purpose: Purpose, encoded: Vec<u8>) -> Option<Self> {
        Some(Self {
            tail: Route::from_tail(ticket.tail?)?,
            public_key: PublicKey::parse(&ticket.public_key)?,
            secret: Secret::parse(&ticket.secret)?,
            expires: ticket.expires,
            purpose,
            encoded,
        })
    }
}

/// A first parcel as text, to be carried by hand.
pub(crate) fn write_reply(parcel: proto::Parcel) -> String {
    let reply = proto::Reply { kind: TicketKind::Reply.into(), parcel: Some(parcel) };
    armour::wrap(&reply.encode_to_vec())
}

pub(crate) fn read_reply(text: &str) -> Result<Parcel, TicketError> {
    let (reply, _) = armour::read::<proto::Reply>(text, &[TicketKind::Reply])?;
    reply.parcel.and_then(Parcel::from_proto).ok_or(TicketError::Malformed)
}
