//! Forward secrecy: an ephemeral X-Wing exchange between the two ends.
//!
//! The replier's first packets carry a new public key, and the maker's answers an encapsulation to it.
//! The secret that the ticket gave is the pre-shared key, so the ticket vouches for both. It takes no
//! round trip of its own.

use crate::protocol::crypto::hybrid::{self, HybridKey};
use crate::protocol::crypto::{Agreement, Rng, Secret};
use crate::protocol::proto::{ExchangeRecord, PacketHeader, channel_record};

const LABEL: &str = "spores/1 exchange";

pub(super) enum Exchange {
    /// One of the two runs the first release.
    None,
    /// The replier waits for the answer. With its key is the public one.
    Offered(HybridKey, Vec<u8>),
    Done(Keys),
}

pub(super) struct Keys {
    control: Secret,
    /// For messages with a piece. It goes when the transfer ends; the other must outlast that, to
    /// confirm the end.
    content: Option<Secret>,
    /// At the maker.
    encapsulated: Vec<u8>,
    /// The replier's latest packet showed that it has these keys. A crash can undo that.
    is_shared: bool,
}

impl Exchange {
    pub fn offer(rng: &mut Rng) -> Self {
        Self::offered(Secret::random(rng))
    }

    /// The maker's part, given the replier's first packet. `None` if that holds no sound key.
    pub fn answer(header: &PacketHeader, ticket_secret: &Secret, rng: &mut Rng) -> Option<Self> {
        if header.exchange.is_empty() {
            return Some(Self::None);
        }
        let (encapsulated, secret) = hybrid::agree(&header.exchange, &terms(ticket_secret), rng)?;
        Some(Self::Done(Keys { encapsulated, ..Keys::of(&secret) }))
    }

    /// The secret for a message of this side's, once there is one, and what its header is to carry.
    pub fn for_sealing(&self, has_piece: bool) -> (Option<&Secret>, &[u8]) {
        match self {
            Self::None => (None, &[]),
            Self::Offered(_, public) => (None, public),
            Self::Done(keys) => {
                let secret = keys.pick(has_piece).unwrap_or(&keys.control);
                (Some(secret), if keys.is_shared { &[] } else { &keys.encapsulated })
            }
        }
    }

    /// The secret for a packet that `is_exchanged`.
    pub fn for_opening(&self, header: &PacketHeader, ticket_secret: &Secret) -> Option<Secret> {
        let pick = |keys: &Keys| keys.pick(header.piece.is_some()).cloned();
        match self {
            Self::None => None,
            Self::Offered(key, _) => pick(&Keys::accept(key, header, ticket_secret)?),
            Self::Done(keys) => pick(keys),
        }
    }

    /// Call for each packet that has opened. True if the exchange has just been completed.
    pub fn on_packet(&mut self, header: &PacketHeader, ticket_secret: &Secret) -> bool {
        let keys = match self {
            Self::Offered(key, _) if header.is_exchanged => {
                Keys::accept(key, header, ticket_secret)
            }
            Self::Done(keys) => {
                keys.is_shared = header.is_exchanged;
                None
            }
            _ => None,
        };
        keys.map(|keys| *self = Self::Done(keys)).is_some()
    }

    pub fn forget_content(&mut self) {
        if let Self::Done(keys) = self {
            keys.content = None;
        }
    }

    pub fn to_record(&self) -> Option<channel_record::Exchange> {
        let bytes = |secret: &Secret| secret.expose().to_vec();
        match self {
            Self::None => None,
            Self::Offered(key, _) => Some(channel_record::Exchange::Offered(bytes(&key.0))),
            Self::Done(keys) => Some(channel_record::Exchange::Exchanged(ExchangeRecord {
                control_key: bytes(&keys.control),
                content_key: keys.content.as_ref().map(bytes).unwrap_or_default(),
                encapsulated: keys.encapsulated.clone(),
            })),
        }
    }

    pub fn from_record(record: Option<channel_record::Exchange>) -> Option<Self> {
        Some(match record {
            None => Self::None,
            Some(channel_record::Exchange::Offered(seed)) => Self::offered(Secret::parse(&seed)?),
            Some(channel_record::Exchange::Exchanged(keys)) => Self::Done(Keys {
                control: Secret::parse(&keys.control_key)?,
                content: Secret::parse(&keys.content_key),
                encapsulated: keys.encapsulated,
                is_shared: false,
            }),
        })
    }

    fn offered(seed: Secret) -> Self {
        let key = HybridKey(seed);
        let public = key.public();
        Self::Offered(key, public)
    }
}

impl Keys {
    fn of(secret: &Secret) -> Self {
        Self {
            control: secret.derive("spores/1 control key"),
            content: Some(secret.derive("spores/1 content key")),
            encapsulated: Vec::new(),
            is_shared: false,
        }
    }

    fn accept(key: &HybridKey, header: &PacketHeader, ticket_secret: &Secret) -> Option<Self> {
        key.accept(&terms(ticket_secret), &header.exchange).map(|secret| Self::of(&secret))
    }

    fn pick(&self, has_piece: bool) -> Option<&Secret> {
        if has_piece { self.content.as_ref() } else { Some(&self.control) }
    }
}

fn terms(ticket_secret: &Secret) -> Agreement<'_> {
    Agreement { label: LABEL, psk: ticket_secret, info: &[] }
}
