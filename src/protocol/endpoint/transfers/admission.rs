//! Whom a ticket for many admits: the receivers of an offer to several, and an inbox's deliveries within
//! its quota.
//!
//! Anyone may hold an inbox's ticket, so all that they can start is bounded. They can still fill it.
//! Every limit is one inbox's own: else filling one and watching another would show that they are one
//! person's.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::Transfers;
use crate::protocol::crypto::Secret;
use crate::protocol::endpoint::router::{LayerId, Router};
use crate::protocol::endpoint::transfer::conversation::pieces_not_needed;
use crate::protocol::endpoint::transfer::summary::MAX_MANIFEST_SIZE;
use crate::protocol::endpoint::transfer::{
    Caller, Direction, Packet, Reception, Summary, Transfer,
};
use crate::protocol::endpoint::transfer::{seal_held, seat};
use crate::protocol::endpoint::view::View;
use crate::protocol::onion::{Route, TransferId};
use crate::protocol::proto::{Held, Outcome};
use crate::protocol::time::Now;

/// Further senders wait.
const MAX_OPEN_DELIVERIES: usize = 64;
/// Ended ones too, which are remembered until they would have expired.
const MAX_LISTED_DELIVERIES: usize = 1000;
/// When others are waiting, a delivery that has been silent for this long may lose its place.
const IDLE_LIMIT: Duration = Duration::from_secs(10 * 60);
/// The least time between two receipts for one delivery, so that they cannot fill this device's queue.
const RECEIPT_PAUSE: Duration = Duration::from_millis(100);

impl Transfers {
    /// The transfer that a packet with this id is for. For an inbox that is one of its deliveries,
    /// and for an offer to several one of its seats, which the packet may start.
    pub(super) fn addressee(
        &mut self,
        view: View,
        id: TransferId,
        packet: &Packet,
    ) -> Result<TransferId, Reception> {
        if self.get(id).is_some_and(|transfer| transfer.role.seats().is_some()) {
            return self.find_seat(view, id, packet);
        }
        if self.get(id).is_none_or(|transfer| transfer.direction != Direction::Inbox) {
            return Ok(id);
        }
        let (now, tail_id) =
            (view.now, view.derive_id(&[&packet.header.id, &packet.header.reply_key]));
        if let Some(delivery) = self.id_of(tail_id) {
            return Ok(delivery);
        }
        let listed = self.iter().filter(|transfer| transfer.inbox == Some(id)).count();
        let is_stored = self.is_stored(id);
        let inbox = self.get_mut(id).ok_or(Reception::Unreadable)?;
        let caller = Caller::read(now, (inbox, is_stored), packet)?;
        if listed >= MAX_LISTED_DELIVERIES {
            return Err(inbox.turn_away(now, packet, Outcome::NoRoom));
        }
        if !self.find_place(now, id, &caller.summary) {
            return Err(Reception::NotNow);
        }
        let delivery =
            caller.admit((tail_id, packet), &self.jobs[&id].transfer, now, &mut self.rng);
        Ok(self.begin(delivery.ok_or(Reception::Unreadable)?))
    }

    /// The seat of the packet's author, which the packet may take.
    fn find_seat(
        &mut self,
        view: View,
        offer: TransferId,
        packet: &Packet,
    ) -> Result<TransferId, Reception> {
        let tail_id = view.derive_id(&[&packet.header.id, &packet.header.reply_key]);
        if let Some(id) = self.id_of(tail_id) {
            return Ok(id);
        }
        let taken = self.seats(offer).count();
        let offer = &mut self.jobs.get_mut(&offer).ok_or(Reception::Unreadable)?.transfer;
        let seat = seat::take(view.now, (offer, taken), packet, tail_id, &mut self.rng)?;
        Ok(self.begin(seat))
    }

    pub fn seats(&self, offer: TransferId) -> impl Iterator<Item = &Transfer> {
        self.iter().filter(move |transfer| transfer.role.offer() == Some(offer))
    }

    /// Ends the offers that the endings among these transfers have decided.
    pub(super) fn settle_offers(&mut self, now: Now, due: &BTreeSet<TransferId>) {
        let ended = due.iter().filter_map(|id| self.get(*id)).filter(|t| t.outcome().is_some());
        for id in ended.filter_map(|seat| seat.role.offer()).collect::<BTreeSet<_>>() {
            let offer = self.get(id).filter(|offer| offer.outcome().is_none());
            match offer.and_then(|offer| seat::verdict(offer, self.seats(id))) {
                Some((outcome, true)) => {
                    self.get_mut(id).into_iter().for_each(|t| t.on_link_ended(now, outcome));
                }
                Some((outcome, false)) => self.stop(now, id, outcome),
                None => {}
            }
        }
    }

    /// Reads a packet that a sibling of its sender has dispatched, and gives that sibling a receipt.
    /// Only a personal inbox does so, and only for its correspondent.
    pub(super) fn on_dispatched(
        &mut self,
        view: View,
        router: &mut Router,
        outer: &Packet,
    ) -> Option<bool> {
        let (now, packet) = (view.now, outer.inner()?);
        // Else a correspondent could send it by another link, and a receipt would show whose that is.
        (packet.header.id == outer.header.id).then_some(())?;
        let inbox = self.aim_of(&packet)?;
        self.get(inbox)?.role.correspondent()?;
        let id = self.addressee(view, inbox, &packet).ok()?;
        let is_taken = match self.has_room_for(&packet) {
            true => match self.read_packet(now, id, &packet, true) {
                Reception::Read => true,
                Reception::NotNow => false,
                _ => return None,
            },
            false => false,
        };
        let job = self.jobs.get_mut(&id)?;
        if now.tick >= job.next_receipt
            && let Some(tail) = Route::parse_tail(&outer.header.tail)
            && let Some(key) = Secret::parse(&outer.header.held_key)
            && let Ok(plan) = router.plan(view, LayerId::Own(inbox))
        {
            job.next_receipt = now.tick + RECEIPT_PAUSE;
            let (echo, pieces) = (outer.header.serial, pieces_not_needed(&job.transfer));
            let arrivals = is_taken.then_some(echo).into_iter().collect();
            let (receipt, to) = (Held { pieces, arrivals, echo, ..Held::default() }, tail.id());
            let route = router.join(&plan, tail);
            router.send(now, &[route], |rng| [seal_held(&receipt, &key, to, rng)]);
        }
        Some(is_taken)
    }

    /// A quota is used by bytes that have come, not by claims, so that a lie cannot reserve it.
    pub(super) fn enforce_quotas(&mut self, now: Now) {
        // Nothing is taken or kept but by a delivery that is due for a turn.
        if !self.schedule.wakes_any(&self.open_deliveries) {
            return;
        }
        loop {
            self.settle_ended_deliveries();
            let Some(id) = self.find_excess().or_else(|| self.find_excess_of_memory()) else {
                return;
            };
            self.stop(now, id, Outcome::NoRoom);
        }
    }

    /// Charges an inbox for each delivery that has just completed.
    fn settle_ended_deliveries(&mut self) {
        let has_ended = |id: &TransferId| !self.get(*id).is_some_and(Transfer::is_open_delivery);
        for id in self.open_deliveries.iter().copied().filter(has_ended).collect::<Vec<_>>() {
            self.open_deliveries.remove(&id);
            if let Some((inbox, bytes)) = self.get_mut(id).and_then(Transfer::take_room_kept) {
                self.get_mut(inbox).into_iter().for_each(|inbox| inbox.use_quota(bytes));
            }
        }
    }

    /// The largest open delivery of an inbox that is over its quota.
    fn find_excess(&self) -> Option<TransferId> {
        let mut taken = BTreeMap::<TransferId, u64>::new();
        for delivery in self.open_deliveries() {
            *taken.entry(delivery.inbox?).or_default() += delivery.room_taken();
        }
        taken.into_iter().find_map(|(inbox, taken)| {
            (taken > self.get(inbox)?.quota_left()?).then_some(())?;
            let open = self.open_deliveries().filter(|t| t.inbox == Some(inbox));
            let stoppable = open.filter(|t| t.room_taken() > 0 && !t.is_verifying());
            stoppable.max_by_key(|t| t.summary().map(Summary::room)).map(|t| t.id)
        })
    }

    /// Of an inbox whose manifests take too much memory, the largest that is still arriving.
    fn find_excess_of_memory(&self) -> Option<TransferId> {
        let mut taken = BTreeMap::<TransferId, u64>::new();
        for delivery in self.open_deliveries() {
            *taken.entry(delivery.inbox?).or_default() += delivery.memory_taken();
        }
        let is_over =
            |t: &&Transfer| t.manifest().is_none() && taken[&t.layer()] > MAX_MANIFEST_SIZE;
        self.open_deliveries().filter(is_over).max_by_key(|t| t.memory_taken()).map(|t| t.id)
    }

    /// Whether one more delivery fits now. If not, an idle one gives way for the next attempt.
    fn find_place(&mut self, now: Now, inbox: TransferId, new: &Summary) -> bool {
        let others = || self.open_deliveries().filter(|t| t.inbox == Some(inbox));
        let memory = others().map(Transfer::memory_taken).sum::<u64>() + new.manifest_size;
        if others().count() < MAX_OPEN_DELIVERIES && memory <= MAX_MANIFEST_SIZE {
            return true;
        }
        let idle = others().filter(|t| t.silence(now) >= IDLE_LIMIT);
        if let Some(id) = idle.min_by_key(|t| t.room_taken()).map(|t| t.id) {
            self.stop(now, id, Outcome::NoRoom);
        }
        false
    }

    fn open_deliveries(&self) -> impl Iterator<Item = &Transfer> {
        self.open_deliveries.iter().filter_map(|id| self.get(*id)).filter(|t| t.is_open_delivery())
    }
}
