//! The encryption between the two end devices, and the route to the other one.
//!
//! The keys come from HPKE (RFC 9180) in PSK mode, with the ticket's public key and secret. Once the two
//! have made their [`Exchange`], messages are sealed under its keys instead.

use bytes::Bytes;
use prost::Message;

use super::Ticket;
use super::exchange::Exchange;
use crate::protocol::crypto::{Agreement, KEY_LEN, PrivateKey, Rng, Secret};
use crate::protocol::onion::{Route, TransferId};
use crate::protocol::proto::{self, message::Body};

const LABEL: &str = "spores/1 transfer";

/// What the maker of a ticket keeps, to read replies to it.
#[derive(Clone)]
pub(crate) struct TicketKeys {
    pub private: PrivateKey,
    pub secret: Secret,
    pub ticket_hash: [u8; 32],
}

/// A packet with its header read, but not yet authenticated.
pub(crate) struct Packet {
    pub header: proto::PacketHeader,
    raw: proto::Packet,
}

/// An encoded tail, and its sequence number among those that its builder has made for this
/// transfer.
#[derive(Clone, Default)]
pub(crate) struct NumberedTail {
    pub encoded: Bytes,
    pub number: u64,
}

pub(crate) struct Channel {
    secret: Secret,
    /// Whether this side answered the ticket. It then puts `reply_key` in all it sends.
    is_replier: bool,
    reply_key: [u8; KEY_LEN],
    their_tail: NumberedTail,
    their_route: Route,
    exchange: Exchange,
    /// Pieces were sealed before the exchange, for a sibling to keep.
    pub has_early_pieces: bool,
}

impl Packet {
    pub fn parse(payload: Bytes) -> Option<Self> {
        Self::from_proto(proto::Packet::decode(payload).ok()?)
    }

    pub fn from_proto(raw: proto::Packet) -> Option<Self> {
        Some(Self { header: proto::PacketHeader::decode(raw.header.clone()).ok()?, raw })
    }

    /// The packet inside one that is dispatched.
    pub fn inner(&self) -> Option<Self> {
        Self::parse(self.raw.sealed.clone()).filter(|inner| !inner.header.is_dispatched)
    }

    /// The notice in a packet that [`seal_held`] made with this key.
    pub fn open_held(&self, held_key: &Secret) -> Option<proto::Held> {
        proto::Held::decode(&held_key.open(&self.raw.sealed, &self.raw.header)?[..]).ok()
    }
}

/// Seals a sibling's notice to the author of packets that bore `held_key` and a tail with this
/// `id`.
pub(crate) fn seal_held(
    held: &proto::Held,
    held_key: &Secret,
    id: TransferId,
    rng: &mut Rng,
) -> proto::Packet {
    let id = id.0.to_vec();
    let header = proto::PacketHeader { id, is_held: true, ..Default::default() }.encode_to_vec();
    let sealed = held_key.seal_message(held, &header, rng);
    proto::Packet { header: header.into(), sealed: sealed.into() }
}

impl Channel {
    pub fn reply_to(ticket: &Ticket, rng: &mut Rng) -> Self {
        let terms = Agreement { label: LABEL, psk: &ticket.secret, info: &ticket.hash() };
        let (reply_key, secret) = ticket.public_key.agree(&terms, rng);
        let encoded = ticket.tail.to_tail().encode_to_vec().into();
        let their_tail = NumberedTail { encoded, number: 0 };
        Self {
            secret,
            is_replier: true,
            reply_key,
            their_tail,
            their_route: ticket.tail.clone(),
            exchange: if ticket.has_exchange { Exchange::offer(rng) } else { Exchange::None },
            has_early_pieces: false,
        }
    }

    /// The channel that a packet opens, if its author holds the ticket. It serves to turn them away; for
    /// more, see [`Self::answering`].
    pub fn from_reply(keys: &TicketKeys, packet: &Packet) -> Option<Self> {
        let terms = Agreement { label: LABEL, psk: &keys.secret, info: &keys.ticket_hash };
        let header = &packet.header;
        let channel = Self {
            secret: keys.private.accept(&terms, &header.reply_key)?,
            is_replier: false,
            reply_key: header.reply_key[..].try_into().ok()?,
            their_tail: NumberedTail::copy(&header.tail, header.tail_number),
            their_route: Route::parse_tail(&header.tail)?,
            exchange: Exchange::None,
            has_early_pieces: false,
        };
        channel.open(packet).map(|_| channel)
    }

    /// Makes the exchange that the same packet offers, if it offers one.
    pub fn answering(self, packet: &Packet, rng: &mut Rng) -> Option<Self> {
        Some(Self { exchange: Exchange::answer(&packet.header, &self.secret, rng)?, ..self })
    }

    /// Whether this side has offered the exchange, and has had no answer.
    pub fn awaits_exchange(&self) -> bool {
        matches!(self.exchange, Exchange::Offered(..))
    }

    /// Whether all of the content has forward secrecy; `None` until that is known.
    pub fn is_forward_secret(&self) -> Option<bool> {
        match self.exchange {
            Exchange::Offered(..) => self.has_early_pieces.then_some(false),
            Exchange::Done(_) => Some(!self.has_early_pieces),
            Exchange::None => Some(false),
        }
    }

    /// Call when the transfer has ended. No piece can be opened after that.
    pub fn forget_content(&mut self) {
        self.exchange.forget_content();
    }

    /// Call for each packet that [`Self::open`] accepted. True if the record has changed.
    pub fn on_opened(&mut self, Packet { header, .. }: &Packet) -> bool {
        let is_early = header.piece.is_some() && !header.is_exchanged && !self.has_early_pieces;
        self.has_early_pieces |= is_early;
        self.exchange.on_packet(header, &self.secret) || is_early
    }

    pub fn their_route(&self) -> &Route {
        &self.their_route
    }

    pub fn seal(
        &self,
        message: &proto::Message,
        own: &NumberedTail,
        rng: &mut Rng,
    ) -> proto::Packet {
        let piece = match &message.body {
            Some(Body::Piece(piece)) => Some(piece.number),
            _ => None,
        };
        let (exchanged, exchange) = self.exchange.for_sealing(piece.is_some());
        let header = proto::PacketHeader {
            id: self.their_route.id().0.to_vec(),
            tail: own.encoded.clone(),
            tail_number: own.number,
            reply_key: if self.is_replier { self.reply_key.to_vec() } else { Vec::new() },
            piece,
            serial: message.serial,
            held_key: self.held_key(self.is_replier).expose().to_vec(),
            is_held: false,
            is_dispatched: false,
            exchange: exchange.to_vec(),
            is_exchanged: exchanged.is_some(),
        }
        .encode_to_vec();
        let key = directed(exchanged.unwrap_or(&self.secret), self.is_replier);
        let sealed = key.seal_message(message, &header, rng);
        proto::Packet { header: header.into(), sealed: sealed.into() }
    }

    pub fn open(&self, packet: &Packet) -> Option<proto::Message> {
        let secret = match packet.header.is_exchanged {
            true => self.exchange.for_opening(&packet.header, &self.secret)?,
            false => self.secret.clone(),
        };
        let plain =
            directed(&secret, !self.is_replier).open(&packet.raw.sealed, &packet.raw.header)?;
        let message = proto::Message::decode(Bytes::from(plain)).ok()?;
        // A maker that was offered the exchange may refuse the transfer without it, and nothing more.
        let is_admitted = match self.exchange {
            _ if packet.header.is_exchanged || !self.is_replier => true,
            Exchange::None => true,
            Exchange::Offered(..) => matches!(message.body, Some(Body::End(_))),
            Exchange::Done(_) => false,
        };
        is_admitted.then_some(message)
    }

    pub fn open_held(&self, packet: &Packet) -> Option<proto::Held> {
        packet.open_held(&self.held_key(self.is_replier))
    }

    /// The key in the other side's headers, by which our siblings know its packets.
    pub fn their_held_key(&self) -> Secret {
        self.held_key(!self.is_replier)
    }

    /// Takes up the tail in a packet that [`Self::open`] accepted. True if it is a new one.
    pub fn follow(&mut self, packet: &Packet) -> bool {
        self.take_tail(&packet.header.tail, packet.header.tail_number)
    }

    /// As [`Self::follow`], for a tail that has come by another way that only the other side can
    /// write to.
    pub fn take_tail(&mut self, encoded: &[u8], number: u64) -> bool {
        // An equal number counts too: a crash can lose the record of the last one used.
        if number < self.their_tail.number || encoded == self.their_tail.encoded {
            return false;
        }
        let Some(route) = Route::parse_tail(encoded) else { return false };
        (self.their_tail, self.their_route) = (NumberedTail::copy(encoded, number), route);
        true
    }

    /// The secret of the DHT record in which this side, or the other, leaves its tail.
    pub fn rendezvous(&self, is_own: bool) -> Secret {
        self.key(self.is_replier == is_own).derive("spores/1 rendezvous")
    }

    /// The same on both sides, unless someone stands between them or took the ticket first.
    pub fn safety_words(&self) -> String {
        self.secret.safety_words()
    }

    pub fn to_record(&self) -> proto::ChannelRecord {
        proto::ChannelRecord {
            secret: self.secret.expose().to_vec(),
            reply_key: self.reply_key.to_vec(),
            their_tail: self.their_tail.encoded.clone(),
            their_tail_number: self.their_tail.number,
            is_replier: self.is_replier,
            exchange: self.exchange.to_record(),
            has_early_pieces: self.has_early_pieces,
        }
    }

    pub fn from_record(record: proto::ChannelRecord) -> Option<Self> {
        Some(Self {
            secret: Secret::parse(&record.secret)?,
            is_replier: record.is_replier,
            reply_key: record.reply_key.try_into().ok()?,
            their_route: Route::parse_tail(&record.their_tail)?,
            their_tail: NumberedTail {
                encoded: record.their_tail,
                number: record.their_tail_number,
            },
            exchange: Exchange::from_record(record.exchange)?,
            has_early_pieces: record.has_early_pieces,
        })
    }

    fn held_key(&self, from_replier: bool) -> Secret {
        self.key(from_replier).derive("spores/1 held key")
    }

    fn key(&self, from_replier: bool) -> Secret {
        directed(&self.secret, from_replier)
    }
}

/// A key for each direction, so that a message cannot be reflected to its author.
fn directed(secret: &Secret, from_replier: bool) -> Secret {
    secret.derive(if from_replier { "spores/1 from replier" } else { "spores/1 to replier" })
}

impl NumberedTail {
    /// A copy, because a slice would keep its whole cell alive.
    fn copy(encoded: &[u8], number: u64) -> Self {
        Self { encoded: Bytes::copy_from_slice(encoded), number }
    }
}

impl TicketKeys {
    pub fn to_record(&self) -> proto::OfferRecord {
        proto::OfferRecord {
            private_key: self.private.0.expose().to_vec(),
            secret: self.secret.expose().to_vec(),
            ticket_hash: self.ticket_hash.to_vec(),
        }
    }

    pub fn from_record(record: proto::OfferRecord) -> Option<Self> {
        Some(Self {
            private: PrivateKey(Secret::parse(&record.private_key)?),
            secret: Secret::parse(&record.secret)?,
            ticket_hash: record.ticket_hash.try_into().ok()?,
        })
    }
}
