//! What one person hands another: an anonymous address, and keys made for this transfer alone.

use prost::Message;
use sha2::{Digest, Sha256};

use super::{Summary, armour};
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
    pub summary: Summary,
    /// The bytes as they were handed over, with any fields that this release does not know.
    encoded: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum TicketError {
    #[error("there is no ticket in this text: one starts with \"BEGIN SPORES TICKET\"")]
    Missing,
    #[error("the ticket is cut short: copy all of it, from its BEGIN line to its END line")]
    CutShort,
    #[error("the ticket is damaged: its checksum does not match; copy it again")]
    Damaged,
    #[error("this text holds several tickets: keep only the one that you want")]
    Several,
    #[error("the ticket comes from a newer version of SPORES: upgrade to open it")]
    Newer,
    #[error("the ticket is whole, but malformed or past a limit: ask the sender for a new one")]
    Malformed,
    #[error("the ticket has expired: ask the sender for a new one, or check this device's clock")]
    Expired,
    #[error("the ticket is dated in the future: check the clock, here and at the sender")]
    Early,
}

impl Ticket {
    pub fn new(
        tail: Route,
        public_key: PublicKey,
        secret: Secret,
        expires: u64,
        summary: Summary,
    ) -> Self {
        let encoded = proto::Ticket {
            kind: TicketKind::Offer.into(),
            tail: Some(tail.to_tail()),
            public_key: public_key.as_bytes().to_vec(),
            secret: secret.expose().to_vec(),
            expires,
            summary: Some(summary.to_proto()),
        }
        .encode_to_vec();
        Self { tail, public_key, secret, expires, summary, encoded }
    }

    pub fn parse(text: &str) -> Result<Self, TicketError> {
        let encoded = armour::unwrap(text)?;
        let ticket = proto::Ticket::decode(&encoded[..]).map_err(|_| TicketError::Malformed)?;
        if TicketKind::try_from(ticket.kind).is_err() {
            return Err(TicketError::Newer);
        }
        Self::from_proto(ticket, encoded).ok_or(TicketError::Malformed)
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

    fn from_proto(ticket: proto::Ticket, encoded: Vec<u8>) -> Option<Self> {
        (ticket.kind() == TicketKind::Offer).then_some(())?;
        Some(Self {
            tail: Route::from_tail(ticket.tail?)?,
            public_key: PublicKey::parse(&ticket.public_key)?,
            secret: Secret::parse(&ticket.secret)?,
            expires: ticket.expires,
            summary: Summary::from_proto(ticket.summary?)?,
            encoded,
        })
    }
}
