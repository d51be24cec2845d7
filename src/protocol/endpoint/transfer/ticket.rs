//! What one person hands another: an anonymous address, and keys made for this transfer alone.

use prost::Message;
use sha2::{Digest, Sha256};

use super::{Flaw, Summary, TicketError, armour};
use crate::protocol::crypto::{PublicKey, Secret};
use crate::protocol::onion::Route;
use crate::protocol::proto::{self, TicketKind};
use crate::protocol::time::{CLOCK_TOLERANCE, DAY, Now};

pub(crate) const TICKET_LIFE: u64 = 7 * DAY;
/// A delivery to a personal inbox outlasts a long absence of either side.
pub(crate) const PERSONAL_DELIVERY_LIFE: u64 = 30 * DAY;
/// Room for a ticket in UTF-16 with a long mail around it.
pub(crate) const MAX_TICKET_TEXT: usize = 256 * 1024;
const MAX_TERMS_LEN: usize = 32 * 1024;

#[derive(Clone)]
pub(crate) struct Ticket {
    pub tail: Route,
    pub public_key: PublicKey,
    pub secret: Secret,
    pub expires: u64,
    pub purpose: Purpose,
    /// Its maker takes part in the ephemeral exchange.
    pub has_exchange: bool,
    /// The link by which a later tail is found. Tickets of the first release may have none.
    pub link: String,
    /// The encoded `Terms` as they were handed over, with any fields that this release does not
    /// know.
    terms: Vec<u8>,
}

#[derive(Clone)]
pub(crate) enum Purpose {
    Offer(Summary),
    Inbox { quota: u64 },
}

/// What a transfer crosses. Only its user chooses that, never a link or a ticket.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Way {
    #[default]
    Swarm,
    /// The LAN, directly. It is not anonymous.
    Nearby,
}

impl Way {
    /// That of a user who wants a link of this kind.
    pub fn of(wanted: TicketKind) -> Self {
        Self::nearby_if(wanted == TicketKind::Nearby)
    }

    pub fn nearby_if(is_so: bool) -> Self {
        if is_so { Self::Nearby } else { Self::Swarm }
    }

    /// That of an offer's link.
    pub fn kind(self) -> TicketKind {
        if self == Self::Nearby { TicketKind::Nearby } else { TicketKind::Offer }
    }
}

impl Ticket {
    pub fn new(
        tail: Route,
        public_key: PublicKey,
        secret: Secret,
        (expires, purpose): (u64, Purpose),
        has_exchange: bool,
    ) -> Self {
        let (summary, quota) = match &purpose {
            Purpose::Offer(summary) => (Some(summary.to_proto()), 0),
            Purpose::Inbox { quota } => (None, *quota),
        };
        let terms = proto::Terms {
            public_key: public_key.as_bytes().to_vec(),
            secret: secret.expose().to_vec(),
            expires,
            summary,
            quota,
            has_exchange,
        }
        .encode_to_vec();
        Self {
            tail,
            public_key,
            secret,
            expires,
            purpose,
            has_exchange,
            link: String::new(),
            terms,
        }
    }

    pub fn parse(text: &str) -> Result<Self, TicketError> {
        let ticket = armour::read::<proto::Ticket>(text, &[TicketKind::Offer, TicketKind::Inbox])?;
        let terms = proto::Terms::decode(&ticket.terms[..]).map_err(|_| TicketError::Malformed)?;
        let purpose = match (ticket.kind(), terms.summary.clone()) {
            (TicketKind::Inbox, None) => Purpose::Inbox { quota: terms.quota },
            (TicketKind::Offer, Some(summary)) => {
                proto::Shape::try_from(summary.shape).map_err(|_| TicketError::Newer)?;
                let summary = Summary::from_proto(summary).map_err(TicketError::Flawed)?;
                // Its manifest could then have any name.
                Flaw::Unsound.unless(!summary.name.is_empty()).map_err(TicketError::Flawed)?;
                Purpose::Offer(summary)
            }
            _ => return Err(TicketError::Malformed),
        };
        Self::from_proto(ticket, &terms, purpose).ok_or(TicketError::Malformed)
    }

    pub fn kind(&self) -> TicketKind {
        if self.summary().is_ok() { TicketKind::Offer } else { TicketKind::Inbox }
    }

    /// Whether it was made with no route, for a link that is published later. It is not handed over.
    pub fn lacks_tail(&self) -> bool {
        self.tail.leads_nowhere()
    }

    /// The way that its maker offers.
    pub fn way(&self) -> Way {
        Way::nearby_if(self.tail.leads_nowhere())
    }

    pub fn check_way(&self, chosen: Way) -> Result<(), TicketError> {
        if self.way() == chosen { Ok(()) } else { Err(TicketError::WrongKind(self.way().kind())) }
    }

    pub fn summary(&self) -> Result<&Summary, TicketError> {
        match &self.purpose {
            Purpose::Offer(summary) => Ok(summary),
            Purpose::Inbox { .. } => Err(TicketError::WrongKind(TicketKind::Inbox)),
        }
    }

    /// The ticket of an inbox that can take a delivery now.
    pub fn parse_inbox(text: &str, now: Now) -> Result<Self, TicketError> {
        let ticket = Self::parse(text)?;
        ticket.quota()?;
        ticket.check_time(now).map(|()| ticket)
    }

    pub fn quota(&self) -> Result<u64, TicketError> {
        match self.purpose {
            Purpose::Offer(_) => Err(TicketError::WrongKind(TicketKind::Offer)),
            Purpose::Inbox { quota } => Ok(quota),
        }
    }

    pub fn check_time(&self, now: Now) -> Result<(), TicketError> {
        match self.expires.saturating_sub(now.unix()) {
            0 => Err(TicketError::Expired),
            // A link can outlive a tail, so a ticket from a link may expire later.
            left if left > TICKET_LIFE + CLOCK_TOLERANCE && self.link.is_empty() => {
                Err(TicketError::Early)
            }
            _ => Ok(()),
        }
    }

    pub fn to_text(&self) -> String {
        armour::wrap(&self.to_body())
    }

    pub fn to_body(&self) -> Vec<u8> {
        [self.body_without_tail(), Self::body_of_tail(&self.tail)].concat()
    }

    pub fn body_without_tail(&self) -> Vec<u8> {
        let (kind, terms, link) = (self.kind().into(), self.terms.clone(), self.link.clone());
        proto::Ticket { kind, tail: None, terms, link }.encode_to_vec()
    }

    pub fn body_of_tail(tail: &Route) -> Vec<u8> {
        proto::Ticket { tail: Some(tail.to_tail()), ..Default::default() }.encode_to_vec()
    }

    /// Goes into the transfer's keys, so that the safety words vouch for all but the tail.
    pub fn hash(&self) -> [u8; 32] {
        Sha256::digest(&self.terms).into()
    }

    fn from_proto(ticket: proto::Ticket, terms: &proto::Terms, purpose: Purpose) -> Option<Self> {
        (ticket.terms.len() + ticket.link.len() <= MAX_TERMS_LEN).then_some(())?;
        Some(Self {
            tail: Route::from_tail(ticket.tail?)?,
            public_key: PublicKey::parse(&terms.public_key)?,
            secret: Secret::parse(&terms.secret)?,
            expires: terms.expires,
            purpose,
            has_exchange: terms.has_exchange,
            link: ticket.link,
            terms: ticket.terms,
        })
    }
}
