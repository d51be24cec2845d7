//! All of this device's transfers: which are due, and their turns to send.
//!
//! A transfer is looked at only when its deadline comes or something reaches it, so one that is
//! idle costs the others nothing.

mod admission;
mod direct;
mod forgetting;
mod job;
mod schedule;
mod starting;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use libp2p::PeerId;
use rand::RngExt;
use rand::seq::SliceRandom;

use direct::Direct;
use job::Job;
pub(crate) use job::move_paths;
use schedule::Schedule;
pub use starting::OfferOptions;
pub(crate) use starting::{Issued, MAX_LINK_LIFE, MAX_RECEIVERS, Supply};

use super::router::{LayerId, RouteView, Router, Sent};
use super::transfer::conversation::{Completed, take_completed};
use super::transfer::{
    DiskCommand, DiskEvent, DiskTask, NumberedTail, Packet, Reception, Transfer,
};
use super::view::{Shortage, View};
use crate::protocol::crypto::Rng;
use crate::protocol::onion::TransferId;
use crate::protocol::proto::Outcome;
use crate::protocol::storage::{DamagedRecord, Journal, Records};
use crate::protocol::time::{Now, Tick, earliest};

/// How often a transfer looks again that has no route, or no room in the router's queue.
const BLOCKED_POLL: Duration = Duration::from_millis(100);
const SLOW_STORE: Duration = Duration::from_secs(5);
/// Chunks on their way to disk, over all transfers: 32 MiB.
const MAX_OPEN_WRITES: usize = 128;

pub(crate) struct Transfers {
    jobs: BTreeMap<TransferId, Job>,
    /// The id of each, by the one in its tails.
    by_tail: BTreeMap<TransferId, TransferId>,
    /// Whether new tickets say that this device takes part in the ephemeral exchange.
    has_exchange: bool,
    /// The deliveries to inboxes that have not ended.
    open_deliveries: BTreeSet<TransferId>,
    schedule: Schedule,
    pub direct: Direct,
    /// In Unix seconds: nothing expires before.
    next_expiry: u64,
    open_writes: usize,
    disk: VecDeque<DiskCommand>,
    rng: Rng,
}

/// What [`Transfers::advance`] did.
#[derive(Default)]
pub(crate) struct Turn {
    /// Those that may have changed, or have been erased.
    pub touched: BTreeSet<TransferId>,
    /// Those that were given new routes.
    pub rerouted: Vec<TransferId>,
}

impl Transfers {
    pub fn start(
        records: &Records,
        now: Now,
        (seed, has_exchange): (u64, bool),
        mut rng: Rng,
    ) -> Result<Self, DamagedRecord> {
        let stored = Job::read_all(records, now, &mut rng)?;
        let (jobs, by_tail, open_deliveries, schedule, disk) = Default::default();
        let (next_expiry, direct) = (u64::MAX, Direct::new(seed));
        let mut transfers = Self {
            jobs,
            by_tail,
            has_exchange,
            open_deliveries,
            schedule,
            direct,
            next_expiry,
            open_writes: 0,
            disk,
            rng,
        };
        stored.into_iter().for_each(|job| transfers.insert(job));
        Ok(transfers)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Transfer> {
        self.jobs.values().map(|job| &job.transfer)
    }

    /// Those that go through the swarm.
    pub fn routed(&self) -> impl Iterator<Item = &Transfer> {
        self.iter().filter(|transfer| transfer.nearby.is_none())
    }

    pub fn nearby(&self) -> impl Iterator<Item = &Transfer> {
        self.direct.peers.keys().filter_map(|id| self.get(*id))
    }

    pub fn get(&self, id: TransferId) -> Option<&Transfer> {
        Some(&self.jobs.get(&id)?.transfer)
    }

    pub fn id_of(&self, tail_id: TransferId) -> Option<TransferId> {
        self.by_tail.get(&tail_id).copied()
    }

    /// The transfer then gets a turn, since it may have changed.
    pub fn get_mut(&mut self, id: TransferId) -> Option<&mut Transfer> {
        let job = self.jobs.get_mut(&id)?;
        self.schedule.wake(id);
        Some(&mut job.transfer)
    }

    /// What a delivery that has just completed held.
    pub fn take_completed(&mut self, id: TransferId) -> Option<Completed> {
        take_completed(&mut self.jobs.get_mut(&id)?.transfer)
    }

    pub fn route(&self, id: TransferId) -> Option<RouteView> {
        Some(self.jobs.get(&id)?.routes.as_ref().ok()?.plan.view())
    }

    pub fn own_tail(&self, id: TransferId) -> Option<&NumberedTail> {
        Some(&self.jobs.get(&id)?.routes.as_ref().ok()?.own_tail)
    }

    /// Why a transfer that needs a route has none.
    pub fn shortage(&self, id: TransferId) -> Option<Shortage> {
        let job = self.jobs.get(&id).filter(|job| job.transfer.is_talking())?;
        job.routes.as_ref().err().copied()
    }

    /// Whether a transfer's beginning or ending would outlast a crash.
    pub fn is_stored(&self, id: TransferId) -> bool {
        self.jobs.get(&id).is_some_and(|job| job.unsaved_since.is_none())
    }

    /// Whether a transfer has been kept silent for long, because its record is not stored.
    pub fn waits_for_store(&self, now: Now, id: TransferId) -> bool {
        let since = self.jobs.get(&id).and_then(|job| job.unsaved_since);
        since.is_some_and(|since| now.since(since) >= SLOW_STORE)
    }

    /// All that belongs to it ends with it.
    pub fn stop(&mut self, now: Now, id: TransferId, outcome: Outcome) {
        let ended = self.iter().filter(|t| t.belongs_to(id)).map(|t| t.id);
        for id in ended.collect::<Vec<_>>() {
            self.get_mut(id).into_iter().for_each(|transfer| transfer.stop(now, outcome));
        }
    }

    /// False if there is no room for it just now. One that `can_wait` is then left unread.
    pub fn on_packet(
        &mut self,
        view: View,
        router: &mut Router,
        packet: &Packet,
        can_wait: bool,
    ) -> bool {
        if packet.header.is_dispatched {
            return self.on_dispatched(view, router, packet).unwrap_or(true);
        }
        let Some(id) = self.aim_of(packet).filter(|id| !self.direct.peers.contains_key(id)) else {
            return true;
        };
        if !self.has_room_for(packet) {
            return false;
        }
        let reception = match self.addressee(view, id, packet) {
            Ok(id) => self.read_packet(view.now, id, packet, can_wait),
            Err(reception) => reception,
        };
        if let Reception::TurnedAway(refusal) = &reception
            && let Some(layer) = self.get(id).map(Transfer::layer)
            && let Ok(plan) = router.plan(view, LayerId::Own(layer))
        {
            let (channel, last_word) = &**refusal;
            let route = router.join(&plan, channel.their_route().clone());
            let no_tail = NumberedTail::default();
            router.send(view.now, &[route], |rng| [channel.seal(last_word, &no_tail, rng)]);
        }
        !matches!(reception, Reception::NotNow)
    }

    /// A neighbour's packet reaches only a nearby transfer. Else whoever holds any link could try
    /// it on every device of their LAN.
    pub fn on_direct_packet(&mut self, now: Now, peer: PeerId, packet: &Packet) {
        let id = self.aim_of(packet).filter(|_| self.has_room_for(packet));
        let Some(id) = id.filter(|id| self.direct.peers.contains_key(id)) else { return };
        match self.read_packet(now, id, packet, false) {
            Reception::Read => self.on_meeting(now, id, peer),
            Reception::TurnedAway(refusal) => {
                let ((channel, last_word), no_tail) = (&*refusal, NumberedTail::default());
                let packet = || Some(channel.seal(last_word, &no_tail, &mut self.rng));
                self.direct.send(now, Some(peer), packet);
            }
            _ => {}
        }
    }

    /// Call when a neighbour has proved to be the other end of a nearby transfer.
    pub fn on_meeting(&mut self, now: Now, id: TransferId, peer: PeerId) {
        if self.direct.peers.insert(id, Some(peer)) != Some(Some(peer)) {
            self.get_mut(id).into_iter().for_each(|transfer| transfer.resume(now));
        }
    }

    pub fn on_disk(&mut self, now: Now, id: TransferId, event: DiskEvent) {
        self.open_writes -= usize::from(matches!(event, DiskEvent::Written(..)));
        if let Some(job) = self.jobs.get_mut(&id) {
            job.transfer.on_disk(now, event, &mut self.rng);
            self.schedule.wake(id);
        }
    }

    pub fn poll_disk(&mut self) -> Option<DiskCommand> {
        self.disk.pop_front()
    }

    /// Call when the tails of the transfers that `is_meant` are out of date.
    pub fn forget_routes(&mut self, now: Now, is_meant: impl Fn(&Transfer) -> bool) {
        for job in self.jobs.values_mut().filter(|job| is_meant(&job.transfer)) {
            // The new tail travels with the next message, so there should be one soon.
            if std::mem::replace(&mut job.routes, Err(Shortage::Looking)).is_ok() {
                job.transfer.resume(now);
            }
        }
        self.on_swarm_changed();
    }

    /// Call when the swarm has changed: a route may now be found, and the clock be believed.
    pub fn on_swarm_changed(&mut self) {
        self.next_expiry = 0;
        let unrouted = self.jobs.values().filter(|job| job.lacks_routes());
        let talking = unrouted.filter(|job| job.transfer.is_talking());
        talking.for_each(|job| self.schedule.wake(job.transfer.id));
    }

    /// Has each ask the other side at once, if it is waiting to hear from it.
    pub fn resume(&mut self, now: Now) {
        self.jobs.values_mut().for_each(|job| job.transfer.resume(now));
        self.wake_all();
    }

    /// Call once a round, for what takes hours and has no timer of its own.
    pub fn wake_all(&mut self) {
        self.jobs.keys().for_each(|id| self.schedule.wake(*id));
        self.next_expiry = 0;
    }

    pub fn advance(&mut self, view: View, router: &mut Router, journal: &mut Journal) -> Turn {
        let (now, erased) = (view.now, self.expire(view, journal));
        self.enforce_quotas(now);
        let mut due = self.schedule.take_due(now);
        self.settle_offers(now, &due);
        due.append(&mut self.schedule.take_due(now));
        forgetting::orphan(&mut self.jobs, &mut due);
        let (mut talking, mut rerouted) = (Vec::new(), Vec::new());
        for id in &due {
            let Some(job) = self.jobs.get_mut(id) else { continue };
            job.transfer.advance(now, router.lag());
            rerouted.extend(job.maintain(view, router, journal).then_some(*id));
            talking.extend((job.transfer.is_talking() && job.is_saved(journal)).then_some(*id));
        }
        // Round-robin, one cell each, so that transfers share the line.
        talking.shuffle(&mut self.rng);
        let mut held_back = BTreeSet::new();
        while !talking.is_empty() {
            talking.retain(|id| {
                let (job, direct) = (self.jobs.get_mut(id), &mut self.direct);
                let sent = job.map(|job| job.send_next(now, router, direct, &mut self.rng));
                held_back.extend((sent == Some(Sent::QueueFull)).then_some(*id));
                sent == Some(Sent::Queued)
            });
        }
        for id in &due {
            self.end_turn(now, *id, router, held_back.contains(id), journal);
        }
        Turn { touched: due.into_iter().chain(erased).collect(), rerouted }
    }

    /// Takes all that have ended off the list. They are erased as soon as nothing needs them.
    pub fn clear_history(&mut self) {
        self.jobs.values_mut().for_each(|job| _ = job.transfer.unlist());
        self.wake_all();
    }

    /// Whether a stored transfer would need this layer after a restart.
    pub fn needs_layer(&self, layer: TransferId) -> bool {
        let needs = |transfer: &Transfer| transfer.layer() == layer && transfer.is_tied();
        self.get(layer).is_some_and(needs) || self.iter().any(needs)
    }

    pub fn checkpoint(&mut self, journal: &mut Journal) {
        for job in self.jobs.values_mut() {
            if job.transfer.note_progress() {
                job.save(journal);
            }
        }
    }

    pub fn deadline(&self, now: Now) -> Option<Tick> {
        earliest([self.schedule.deadline(), now.tick_at(self.next_expiry)])
    }

    /// Returns those that it has erased.
    fn expire(&mut self, view: View, journal: &mut Journal) -> Vec<TransferId> {
        if view.now.unix() < self.next_expiry {
            return Vec::new();
        }
        // All else is looked at again within a round.
        let later = self.iter().map(|transfer| transfer.expires).filter(|at| *at > view.now.unix());
        self.next_expiry = later.min().unwrap_or(u64::MAX);
        let erase = |job: Job| {
            let Transfer { id, tail_id, .. } = job.transfer;
            self.by_tail.extract_if(tail_id..=tail_id, |_, known| *known == id).count();
            self.direct.peers.remove(&id);
            job.erase(journal);
            id
        };
        forgetting::expire(&mut self.jobs, &mut self.schedule, view)
            .into_iter()
            .map(erase)
            .collect()
    }

    /// Takes a new transfer in, under an id that its ticket does not give.
    fn begin(&mut self, mut transfer: Transfer) -> TransferId {
        let id = TransferId(self.rng.random());
        transfer.id = id;
        self.by_tail.insert(transfer.tail_id, id);
        self.insert(Job::new(transfer));
        id
    }

    fn aim_of(&self, packet: &Packet) -> Option<TransferId> {
        self.id_of(TransferId::parse(&packet.header.id)?)
    }

    fn insert(&mut self, job: Job) {
        let Transfer { id, tail_id, expires, .. } = job.transfer;
        // A ticket that was declined or cancelled may have been answered anew.
        if job.transfer.outcome().is_none() || !self.by_tail.contains_key(&tail_id) {
            self.by_tail.insert(tail_id, id);
        }
        self.open_deliveries.extend(job.transfer.is_open_delivery().then_some(id));
        self.direct.peers.extend(job.transfer.nearby.is_some().then_some((id, None)));
        self.next_expiry = self.next_expiry.min(expires);
        self.jobs.insert(id, job);
        self.schedule.wake(id);
    }

    fn has_room_for(&self, packet: &Packet) -> bool {
        packet.header.piece.is_none() || self.open_writes < MAX_OPEN_WRITES
    }

    fn read_packet(
        &mut self,
        now: Now,
        id: TransferId,
        packet: &Packet,
        can_wait: bool,
    ) -> Reception {
        self.schedule.wake(id);
        let reception = match self.jobs.get_mut(&id).map(|job| &mut job.transfer) {
            Some(transfer) if can_wait && transfer.must_wait_with(packet) => Reception::NotNow,
            Some(transfer) => transfer.on_packet(now, packet, &mut self.rng),
            None => Reception::Unreadable,
        };
        self.collect_disk_commands(id);
        reception
    }

    /// Lines up the next pieces, and says when the transfer is next due.
    fn end_turn(
        &mut self,
        now: Now,
        id: TransferId,
        router: &Router,
        is_held_back: bool,
        journal: &Journal,
    ) {
        let Some(job) = self.jobs.get_mut(&id) else { return };
        job.transfer.advance(now, router.lag());
        let backlog = if job.transfer.nearby.is_some() { 0 } else { router.backlog() };
        let is_waiting = is_held_back || !job.is_saved(journal);
        let pause = if is_waiting || job.lacks_routes() { BLOCKED_POLL } else { Duration::ZERO };
        self.schedule.set(id, job.transfer.deadline(backlog).map(|due| due.max(now.tick + pause)));
        // Any event may be the one that stores its record, or takes a cell out of the queue.
        if is_waiting || job.transfer.waits_for_backlog(backlog) {
            self.schedule.wake(id);
        }
        self.collect_disk_commands(id);
    }

    fn collect_disk_commands(&mut self, id: TransferId) {
        let job = self.jobs.get_mut(&id);
        for command in job.into_iter().flat_map(|job| job.transfer.take_disk_commands()) {
            self.open_writes += usize::from(matches!(command.task, DiskTask::Write(..)));
            self.disk.push_back(command);
        }
    }
}
