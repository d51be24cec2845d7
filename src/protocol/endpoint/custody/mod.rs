//! Store-and-forward of packets for a sibling.
//!
//! While the sibling is in reach, packets go straight on. Otherwise they are kept on disk, as
//! sealed as they came, and their author gets a `Held` notice. The packets of one author for one
//! transfer are a *lot*.
//!
//! It works the other way too: a sibling *deposits* a delivery whose inbox is off, and this device
//! *dispatches* it once the sibling is off in turn.

mod deposit;
mod dispatch;
mod handover;
mod notice;
mod stock;
mod store;

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use libp2p::PeerId;

pub(crate) use deposit::Deposits;
use stock::{State, Stock};

use super::links::Links;
use super::router::Router;
use super::transfer::{MAX_HELD_RANGES, Ticket};
use super::view::View;
use crate::protocol::error::Result;
use crate::protocol::onion::TransferId;
use crate::protocol::proto::{CustodyRecord, Held};
use crate::protocol::time::{Now, Tick, earliest};
use crate::protocol::transport::RequestId;
pub(crate) use store::{Consignment, CustodyCommand, CustodyEvent};
use store::{Lot, Place};

/// Anyone with a ticket can start a lot, so their number is bounded, for each ticket and in all.
const MAX_LOTS_PER_TICKET: usize = 64;
const MAX_LOTS: usize = 1024;
/// A packet without a piece is outside the quota, so that a full one never holds up an ending.
const MAX_MESSAGE_LEN: usize = 24 * 1024;
/// Packets on their way to disk: 18 MB at most.
const MAX_WRITES: usize = 64;

/// In bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Quota {
    pub per_ticket: u64,
    pub total: u64,
}

pub(crate) struct Custody {
    quota: Quota,
    lots: BTreeMap<Lot, Stock>,
    /// Packets that may yet go on without touching the disk, and since when.
    passing: VecDeque<(Consignment, Tick)>,
    in_flight: BTreeMap<RequestId, InFlight>,
    /// The disk's open tasks, by packet number.
    writes: BTreeMap<u64, (Lot, Place, u64)>,
    reads: BTreeMap<u64, (Lot, Place, PeerId)>,
    /// Unknown until the disk has been listed.
    next_number: Option<u64>,
    commands: VecDeque<CustodyCommand>,
}

/// A handover that awaits its answer.
enum InFlight {
    Passing(Box<Consignment>, Tick),
    Stored(Lot, Place),
}

impl Custody {
    pub fn new(quota: Quota) -> Self {
        Self {
            quota,
            lots: BTreeMap::new(),
            passing: VecDeque::new(),
            in_flight: BTreeMap::new(),
            writes: BTreeMap::new(),
            reads: BTreeMap::new(),
            next_number: None,
            commands: [CustodyCommand::List].into(),
        }
    }

    pub fn poll_command(&mut self) -> Option<CustodyCommand> {
        self.commands.pop_front()
    }

    pub fn bytes_for(&self, device: &PeerId) -> u64 {
        self.bytes_in(|lot| lot.device == *device)
    }

    /// Puts a packet on disk. False if there is no room for it.
    pub fn keep(&mut self, now: Now, consignment: Consignment) -> bool {
        let (Some(lot), Some(number)) = (consignment.lot(), self.next_number) else { return false };
        if !self.has_place_for(&lot) {
            self.discard(|_, stock| stock.numbers().next().is_none());
        }
        if !self.has_place_for(&lot) || self.writes.len() >= MAX_WRITES {
            return false;
        }
        let record = consignment.to_record();
        let has_room = self.has_room(&lot);
        let stock = self.lots.entry(lot).or_insert_with(|| Stock::new(&record, now));
        stock.notices.on_packet(now, &consignment.header);
        let place = Place::of(&record, number);
        match place {
            Place::Piece(_) if stock.contains(place) => {
                stock.notices.on_stored(now, consignment.header.serial);
                return true;
            }
            Place::Piece(_) if !has_room => return false,
            Place::Message(_) if consignment.packet.len() > MAX_MESSAGE_LEN => return false,
            _ => {}
        }
        let displaced = stock.insert(place, number, record.size, State::Writing);
        self.commands.extend(displaced.map(CustodyCommand::Delete));
        self.next_number = Some(number + 1);
        self.writes.insert(number, (lot, place, consignment.header.serial));
        self.commands.push_back(CustodyCommand::Put { number, record, packet: consignment.packet });
        true
    }

    /// Erases what is kept for one transfer of a sibling.
    pub fn discard_transfer(&mut self, device: PeerId, id: TransferId) {
        self.discard(|lot, _| (lot.device, lot.id) == (device, id));
    }

    /// Erases what has expired, and what is for devices that have left the squad.
    pub fn tidy(&mut self, now: Now, is_sibling: impl Fn(&PeerId) -> bool) {
        self.discard(|lot, stock| now.unix() >= stock.expires || !is_sibling(&lot.device));
    }

    /// Call when the guards have changed.
    pub fn forget_routes(&mut self) {
        self.lots.values_mut().for_each(|stock| stock.notices.forget_route());
    }

    pub fn send_notices(&mut self, view: View, router: &mut Router) {
        let due =
            self.lots.iter().filter(|(_, s)| s.dispatch.is_none() && s.notices.is_due(view.now));
        for (lot, full) in due.map(|(lot, _)| (*lot, !self.has_room(lot))).collect::<Vec<_>>() {
            let Some(stock) = self.lots.get_mut(&lot) else { continue };
            let holder = view.keys.salt.derive("spores/1 holder").mac(&[&lot.held_key, &lot.id.0]);
            let holder = u64::from_be_bytes(holder.as_bytes().as_chunks().0[0]);
            let pieces = stock.pieces().to_runs(MAX_HELD_RANGES);
            stock.notices.send(
                view,
                router,
                &lot,
                Held { holder, pieces, full, ..Held::default() },
            );
        }
    }

    /// Sends siblings' deposits on. `found`: the inboxes that have been looked up.
    pub fn dispatch(
        &mut self,
        view: View,
        (router, links): (&mut Router, &mut Links),
        found: &[(TransferId, Result<Ticket>)],
    ) {
        for (lot, stock) in &mut self.lots {
            let Some(mut dispatch) = stock.dispatch.take() else { continue };
            let next = dispatch.advance(
                view,
                (router, links),
                found,
                (lot, stock.expires),
                stock.stored(),
            );
            if let Some((place, number)) = next {
                self.reads.insert(number, (*lot, place, lot.device));
                self.commands.push_back(CustodyCommand::Get(number));
            }
            stock.dispatch = Some(dispatch);
        }
    }

    /// False if no dispatch has this id.
    pub fn on_receipt(&mut self, now: Now, id: TransferId, payload: &Bytes) -> bool {
        let mut open =
            self.lots.iter_mut().filter_map(|(lot, s)| Some((lot, s.dispatch.as_mut()?)));
        open.any(|(lot, dispatch)| dispatch.on_answer(now, lot, id, payload))
    }

    pub fn deadline(&self, now: Now) -> Option<Tick> {
        let due = |s: &Stock| s.dispatch.as_ref().map_or(s.notices.due(), |open| open.deadline());
        earliest(self.lots.values().map(due).chain([self.handover_deadline(now)]))
    }

    fn on_stored(&mut self, now: Now, number: u64, is_stored: bool) -> Option<()> {
        let (lot, place, serial) = self.writes.remove(&number)?;
        let stock = self.lots.get_mut(&lot)?;
        stock.notices.disk_has_failed = !is_stored;
        if is_stored {
            stock.set_state(place, State::Stored);
            stock.notices.on_stored(now, serial);
        } else {
            stock.remove(place);
        }
        Some(())
    }

    fn on_listed(&mut self, now: Now, mut records: Vec<(u64, CustodyRecord)>) {
        records.sort_by_key(|(number, _)| *number);
        self.next_number = Some(records.last().map_or(0, |(number, _)| number.saturating_add(1)));
        for (number, record) in records {
            let displaced = Lot::of(&record).map_or(Some(number), |lot| {
                let stock = self.lots.entry(lot).or_insert_with(|| Stock::new(&record, now));
                stock.insert(Place::of(&record, number), number, record.size, State::Stored)
            });
            self.commands.extend(displaced.map(CustodyCommand::Delete));
        }
    }

    fn has_place_for(&self, lot: &Lot) -> bool {
        let same_ticket = |other: &&Lot| (other.device, other.id) == (lot.device, lot.id);
        self.lots.contains_key(lot)
            || (self.lots.len() < MAX_LOTS
                && self.lots.keys().filter(same_ticket).count() < MAX_LOTS_PER_TICKET)
    }

    fn has_room(&self, lot: &Lot) -> bool {
        let for_ticket = self.bytes_in(|other| (other.device, other.id) == (lot.device, lot.id));
        for_ticket + stock::PIECE_ROOM <= self.quota.per_ticket
            && self.bytes_in(|_| true) + stock::PIECE_ROOM <= self.quota.total
    }

    fn bytes_in(&self, counts: impl Fn(&Lot) -> bool) -> u64 {
        self.lots.iter().filter(|(lot, _)| counts(lot)).map(|(_, stock)| stock.bytes()).sum()
    }

    fn discard(&mut self, is_doomed: impl Fn(&Lot, &Stock) -> bool) {
        for (_, stock) in self.lots.extract_if(.., |lot, stock| is_doomed(lot, stock)) {
            self.commands.extend(stock.numbers().map(CustodyCommand::Delete));
        }
    }
}
