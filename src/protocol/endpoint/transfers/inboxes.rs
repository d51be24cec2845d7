//! Which deliveries an inbox takes, and keeping them within its quota.
//!
//! Anyone may hold an inbox's ticket, so all that they can start is bounded. They can still fill it.
//! Every limit is one inbox's own: else filling one and watching another would show that they are one
//! person's.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Transfers;
use super::job::Job;
use crate::protocol::endpoint::transfer::summary::MAX_MANIFEST_SIZE;
use crate::protocol::endpoint::transfer::{
    Caller, Direction, Packet, Reception, Summary, Transfer,
};
use crate::protocol::endpoint::view::View;
use crate::protocol::onion::TransferId;
use crate::protocol::proto::Outcome;
use crate::protocol::time::Now;

/// Further senders wait.
const MAX_OPEN_DELIVERIES: usize = 64;
/// Ended ones too, which are listed until they would have expired.
const MAX_LISTED_DELIVERIES: usize = 1000;
/// When others are waiting, a delivery that has been silent for this long may lose its place.
const IDLE_LIMIT: Duration = Duration::from_secs(10 * 60);

impl Transfers {
    /// The transfer that a packet with this id is for. For an inbox that is one of its deliveries,
    /// which the packet may start.
    pub(super) fn addressee(
        &mut self,
        view: View,
        id: TransferId,
        packet: &Packet,
    ) -> Result<TransferId, Reception> {
        if self.get(id).is_none_or(|transfer| transfer.direction != Direction::Inbox) {
            return Ok(id);
        }
        let (now, delivery) = (view.now, view.derive_id(&[&id.0, &packet.header.reply_key]));
        if self.jobs.contains_key(&delivery) {
            return Ok(delivery);
        }
        let listed = self.iter().filter(|transfer| transfer.inbox == Some(id)).count();
        let inbox = self.get_mut(id).ok_or(Reception::Unreadable)?;
        let caller = Caller::read(now, inbox, packet)?;
        if listed >= MAX_LISTED_DELIVERIES {
            return Err(inbox.turn_away(now, packet, Outcome::NoRoom));
        }
        if !self.find_place(now, id, &caller.summary) {
            return Err(Reception::NotNow);
        }
        let transfer = caller.admit(delivery, &self.jobs[&id].transfer, now, &mut self.rng);
        self.insert(Job::new(transfer));
        Ok(delivery)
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
