//! Packets in custody, and the disk work that the core asks its driver for.

use bytes::Bytes;
use libp2p::PeerId;

use crate::protocol::crypto::KEY_LEN;
use crate::protocol::endpoint::transfer::{Link, PERSONAL_DELIVERY_LIFE, Packet};
use crate::protocol::onion::TransferId;
use crate::protocol::proto::{CustodyRecord, Deposit, PacketHeader};
use crate::protocol::time::Now;

/// Far above the pieces of any transfer.
pub(super) const MAX_PIECE: u64 = u32::MAX as u64;

/// Each packet on disk has a number of its own.
#[derive(Debug)]
pub(crate) enum CustodyCommand {
    List,
    Put {
        number: u64,
        record: CustodyRecord,
        packet: Bytes,
    },
    Get(u64),
    /// No event answers this command.
    Delete(u64),
}

#[derive(Debug)]
pub(crate) enum CustodyEvent {
    Listed(Vec<(u64, CustodyRecord)>),
    /// Only once it is synced does a packet count as stored.
    Put {
        number: u64,
        is_stored: bool,
    },
    Got {
        number: u64,
        packet: Option<Bytes>,
    },
}

/// One counterpart's packets for one transfer of one sibling.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Lot {
    pub device: PeerId,
    pub id: TransferId,
    pub held_key: [u8; KEY_LEN],
}

/// A packet's key in its lot, sorted in the order of handing over: the manifest's pieces come
/// before the file's.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Place {
    /// By the packet's number.
    Message(u64),
    Piece(u64),
}

/// A packet for a sibling. Its message is sealed under keys that this device does not have.
pub(crate) struct Consignment {
    pub(super) device: PeerId,
    pub(super) id: TransferId,
    pub(super) expires: u64,
    pub(super) header: PacketHeader,
    pub(super) packet: Bytes,
    /// Empty, unless the packet is the sibling's own and is to be dispatched.
    pub(super) link: String,
}

impl Consignment {
    pub fn parse(device: PeerId, expires: u64, packet: Bytes) -> Option<Self> {
        let header = Packet::parse(packet.clone())?.header;
        let id = TransferId::parse(&header.id).filter(|_| header.piece < Some(MAX_PIECE))?;
        Some(Self { device, id, expires, header, packet, link: String::new() })
    }

    pub fn deposited(now: Now, device: PeerId, deposit: Deposit) -> Option<Self> {
        let (id, link) =
            (TransferId::parse(&deposit.id)?, Link::parse(&deposit.link).ok()?.to_text());
        let expires = deposit.expires.min(now.unix() + PERSONAL_DELIVERY_LIFE);
        Some(Self { id, link, ..Self::parse(device, expires, deposit.parcel)? })
    }

    pub fn id(&self) -> TransferId {
        self.id
    }

    /// `None` for a `Held`, which is only worth passing on at once.
    pub(super) fn lot(&self) -> Option<Lot> {
        let held_key = self.header.held_key[..].try_into().ok()?;
        Some(Lot { device: self.device, id: self.id, held_key })
    }

    pub(super) fn to_record(&self) -> CustodyRecord {
        CustodyRecord {
            device: self.device.to_bytes(),
            id: self.id.0.to_vec(),
            held_key: self.header.held_key.clone(),
            expires: self.expires,
            piece: self.header.piece,
            size: self.packet.len() as u64,
            link: self.link.clone(),
        }
    }
}

impl Place {
    pub fn of(record: &CustodyRecord, number: u64) -> Self {
        record.piece.map_or(Self::Message(number), Self::Piece)
    }
}

impl Lot {
    pub fn of(record: &CustodyRecord) -> Option<Self> {
        (record.piece < Some(MAX_PIECE)).then_some(())?;
        Some(Self {
            device: PeerId::from_bytes(&record.device).ok()?,
            id: TransferId::parse(&record.id)?,
            held_key: record.held_key[..].try_into().ok()?,
        })
    }
}
