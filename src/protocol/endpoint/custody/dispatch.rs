//! Sending a sibling's delivery on while the sibling is off.
//!
//! Each stored packet goes inside one of this device's own, and the inbox answers that with a
//! *receipt*, in the form of a `Held`. It is stop-and-wait ARQ. While the inbox is silent only the
//! opening packet is sent, which is small.

use std::time::Duration;

use bytes::Bytes;
use prost::Message;

use super::store::{Lot, MAX_PIECE, Place};
use crate::protocol::crypto::Secret;
use crate::protocol::endpoint::links::Links;
use crate::protocol::endpoint::router::{LayerId, Router};
use crate::protocol::endpoint::transfer::{Link, MAX_HELD_RANGES, Packet, Ranges, Ticket};
use crate::protocol::endpoint::view::View;
use crate::protocol::error::Result;
use crate::protocol::onion::{Route, TransferId};
use crate::protocol::proto::{self, Held};
use crate::protocol::time::{Backoff, Now, Tick};

/// Above the least time between two receipts.
const SHORTEST_PAUSE: Duration = Duration::from_millis(200);
/// While the inbox answers, but takes nothing.
const LONGEST_PAUSE: Duration = Duration::from_secs(5 * 60);
const FIRST_PROBE: Duration = Duration::from_secs(2);
const LONGEST_PROBE: Duration = Duration::from_secs(30);
const PIECE_TIMEOUT: Duration = Duration::from_secs(10);
const FIRST_LOOKUP: Duration = Duration::from_secs(10);
const LONGEST_LOOKUP: Duration = Duration::from_secs(10 * 60);

pub(super) struct Dispatch {
    link: Link,
    their_tail: Option<Route>,
    lookup: Backoff,
    /// The id in this device's tail, by which receipts are known. `None` while the sibling is on.
    id: Option<TransferId>,
    next: Backoff,
    pause: Duration,
    /// The packet that has been read from disk.
    pub loaded: Option<(Place, Bytes)>,
    /// The packet that awaits its receipt.
    sent: Option<Place>,
    serial: u64,
    is_heard: bool,
    taken: Ranges,
    is_done: bool,
}

impl Dispatch {
    pub fn new(now: Now, link: &str) -> Option<Box<Self>> {
        Some(Box::new(Self {
            link: Link::parse(link).ok()?,
            their_tail: None,
            lookup: Backoff::new(now.tick, FIRST_LOOKUP, LONGEST_LOOKUP),
            id: None,
            next: Backoff::new(now.tick, FIRST_PROBE, LONGEST_PROBE),
            pause: SHORTEST_PAUSE,
            loaded: None,
            sent: None,
            serial: 0,
            is_heard: false,
            taken: Ranges::default(),
            is_done: false,
        }))
    }

    pub fn deadline(&self) -> Option<Tick> {
        (self.id.is_some() && !self.is_done).then(|| self.next.due())
    }

    /// Sends the packet that is loaded. Returns the next to read from disk, if one is due, and its number.
    /// `found`: the inboxes that have been looked up.
    pub fn advance(
        &mut self,
        view: View,
        (router, links): (&mut Router, &mut Links),
        found: &[(TransferId, Result<Ticket>)],
        (lot, expires): (&Lot, u64),
        stored: impl Iterator<Item = (Place, u64)>,
    ) -> Option<(Place, u64)> {
        let away = view.squad.away().find(|(device, _)| *device == lot.device);
        let layer = away.and_then(|(_, standby)| standby.layer_of_transfer(lot.id));
        self.id = layer.map(|_| view.derive_id(&[b"dispatch", &lot.held_key]));
        if let Some((_, Ok(inbox))) = found.iter().find(|(id, _)| *id == lot.id)
            && self.their_tail.replace(inbox.tail.clone()).is_none()
        {
            self.next.bring_forward(view.now);
        }
        let layer = LayerId::Siblings(lot.device, Some(layer.filter(|_| !self.is_done)?));
        self.send(view, router, (lot, layer), expires);
        self.poll(view.now, links, (lot, layer), stored)
    }

    /// False if it is not this one's id.
    pub fn on_answer(&mut self, now: Now, lot: &Lot, id: TransferId, payload: &Bytes) -> bool {
        let packet = (self.id == Some(id)).then(|| Packet::parse(payload.clone())).flatten();
        if let Some(receipt) = packet.and_then(|packet| packet.open_held(&receipt_key(lot))) {
            self.on_receipt(now, &receipt);
        }
        self.id == Some(id)
    }

    fn poll(
        &mut self,
        now: Now,
        links: &mut Links,
        (lot, layer): (&Lot, LayerId),
        mut stored: impl Iterator<Item = (Place, u64)>,
    ) -> Option<(Place, u64)> {
        self.next.fire(now).then_some(())?;
        self.is_heard &= self.sent.take().is_none();
        if !self.is_heard && self.lookup.fire(now) {
            links.seek_inbox(now, lot.id, layer, self.link.clone());
        }
        self.their_tail.as_ref()?;
        let next = stored.find(|(place, _)| match place {
            Place::Message(_) => !self.is_heard,
            Place::Piece(piece) => self.is_heard && !self.taken.contains(*piece),
        });
        self.is_done = self.is_heard && next.is_none();
        next
    }

    fn send(
        &mut self,
        view: View,
        router: &mut Router,
        (lot, layer): (&Lot, LayerId),
        expires: u64,
    ) -> Option<()> {
        let (now, (place, sealed)) = (view.now, self.loaded.take()?);
        let (plan, their_tail) = (router.plan(view, layer).ok()?, self.their_tail.clone()?);
        let piece = if let Place::Piece(piece) = place { Some(piece) } else { None };
        (self.sent, self.serial) = (Some(place), self.serial + 1);
        let header = proto::PacketHeader {
            id: their_tail.id().0.to_vec(),
            tail: router.tail(view, &plan, self.id?, expires).to_tail().encode_to_vec().into(),
            piece,
            serial: self.serial,
            held_key: receipt_key(lot).expose().to_vec(),
            is_dispatched: true,
            ..Default::default()
        };
        if piece.is_some() {
            let timeout = PIECE_TIMEOUT + 2 * router.lag();
            self.next = Backoff::new(now.tick + timeout, FIRST_PROBE, LONGEST_PROBE);
        }
        let route = router.join(&plan, their_tail);
        router.send(now, &[route], |_| {
            [proto::Packet { header: header.encode_to_vec().into(), sealed }]
        });
        Some(())
    }

    fn on_receipt(&mut self, now: Now, receipt: &Held) {
        let Some(place) = self.sent.take_if(|_| receipt.echo == self.serial) else { return };
        let has = Ranges::from_runs(&receipt.pieces, MAX_HELD_RANGES, MAX_PIECE);
        match place {
            // It may have lost what it took before its silence.
            Place::Message(_) => self.taken = has,
            Place::Piece(piece) if receipt.arrivals.contains(&self.serial) => {
                self.taken.extend(&has);
                self.taken.insert_one(piece);
                self.pause = SHORTEST_PAUSE;
            }
            Place::Piece(_) => self.pause = (2 * self.pause).min(LONGEST_PAUSE),
        }
        self.is_heard = true;
        self.next = Backoff::new(now.tick + self.pause, FIRST_PROBE, LONGEST_PROBE);
    }
}

/// Not the lot's own key, so that a sibling of the inbox keeps the two senders' tails apart.
fn receipt_key(lot: &Lot) -> Secret {
    Secret::from(blake3::Hash::from(lot.held_key)).derive("spores/1 receipt key")
}
