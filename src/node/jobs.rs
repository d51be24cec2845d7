//! Starting, running and ending transfers.

use std::path::PathBuf;
use std::time::Duration;

use rand::RngExt;
use rand::seq::SliceRandom;

use super::{Job, Node, Shortage};
use crate::crypto::{PrivateKey, Secret};
use crate::error::{Error, ErrorKind, Result};
use crate::onion::{Origin, TransferId};
use crate::proto::Outcome;
use crate::time::{DAY, Now, Tick, earliest};
use crate::transfer::{DiskEvent, Source, TICKET_LIFE, write_reply};
use crate::transfer::{Ticket, TicketKeys, Transfer};

pub(crate) const MAX_TRANSFERS: usize = 100;
/// An expiry is rounded down to this, so that a ticket does not show its maker's exact clock.
const EXPIRY_STEP: u64 = 10 * 60;
/// How often a transfer without a route, or without room in the queue, looks again.
const BLOCKED_POLL: Duration = Duration::from_millis(100);
/// An expired transfer is listed for this long, so that its user can learn what became of it.
const EXPIRED_LISTING: u64 = DAY;

/// What needs a route; with a shortage, ask again later.
pub(crate) type Routed<T> = Result<T, Shortage>;

impl Node {
    pub fn offer(&mut self, now: Now, source: Source) -> Result<Routed<Ticket>> {
        self.check_can_start()?;
        let plan = match self.plan(now) {
            Ok(plan) => plan,
            Err(shortage) => return Ok(Err(shortage)),
        };
        let id = TransferId(self.rng.random());
        let life = (now.unix() + TICKET_LIFE).min(plan.life()).min(self.own.onion_key_until);
        let expires = life - life % EXPIRY_STEP;
        let tail = self.tail(now, &plan, id, expires);

        let (private, secret) = (PrivateKey::random(&mut self.rng), Secret::random(&mut self.rng));
        let summary = source.manifest.summary.clone();
        let ticket = Ticket::new(tail, private.public(), secret.clone(), expires, summary);
        let keys = TicketKeys { private, secret, ticket_hash: ticket.hash() };
        let transfer = Transfer::offer(&ticket, keys, source, now, &mut self.rng);
        self.jobs.insert(id, Job::new(transfer, 0));
        Ok(Ok(ticket))
    }

    /// Answers a ticket. Given the same one again, it returns the transfer that is under way.
    pub fn accept(&mut self, now: Now, ticket: &Ticket, folder: PathBuf) -> Result<TransferId> {
        let id = self.download_id(ticket);
        if self.check_ticket(now, ticket)?.is_none() {
            let transfer = Transfer::accept(id, ticket, folder, now, &mut self.rng);
            self.jobs.insert(id, Job::new(transfer, 0));
        }
        Ok(id)
    }

    /// Answers a ticket with a reply to carry by hand, and sends nothing until the sender speaks.
    /// Each call picks new layers, so it also revives a transfer whose routes have died.
    pub fn accept_by_hand(
        &mut self,
        now: Now,
        ticket: &Ticket,
        folder: PathBuf,
    ) -> Result<Routed<(TransferId, String)>> {
        self.check_ticket(now, ticket)?;
        let plan = match self.plan(now) {
            Ok(plan) => plan,
            Err(shortage) => return Ok(Err(shortage)),
        };
        let id = self.accept(now, ticket, folder)?;
        let tail = self.tail(now, &plan, id, ticket.expires);
        let reply = self.jobs.get_mut(&id).and_then(|job| {
            job.reroute(plan, &tail);
            let letter = job.transfer.reply_by_hand()?;
            job.seal(&letter, &mut self.rng).map(write_reply)
        });
        let ended = || Error::new(ErrorKind::TicketUsed, "the transfer has already ended");
        Ok(Ok((id, reply.ok_or_else(ended)?)))
    }

    /// Fails if the ticket cannot be answered; gives the transfer if it already has been.
    pub fn check_ticket(&self, now: Now, ticket: &Ticket) -> Result<Option<TransferId>> {
        ticket.check_time(now)?;
        let id = self.download_id(ticket);
        match self.jobs.get(&id).map(|job| job.transfer.outcome()) {
            Some(None) => Ok(Some(id)),
            Some(Some(Outcome::Complete)) => {
                let message = "this device has already received the file: a ticket works once";
                Err(Error::new(ErrorKind::TicketUsed, message))
            }
            _ => self.check_can_start().map(|()| None),
        }
    }

    fn download_id(&self, ticket: &Ticket) -> TransferId {
        let name = self.keys.salt.derive("spores/1 download id").mac(&[&ticket.hash()]);
        TransferId(std::array::from_fn(|index| name.as_bytes()[index]))
    }

    pub fn cancel(&mut self, now: Now, id: TransferId) {
        if let Some(job) = self.jobs.get_mut(&id) {
            job.transfer.cancel(now);
        }
    }

    pub fn handle_disk(&mut self, now: Now, id: TransferId, event: DiskEvent) {
        if let Some(job) = self.jobs.get_mut(&id) {
            job.transfer.on_disk(now, event, &mut self.rng);
        }
    }

    /// Fails if no transfer could start, however long one waited.
    pub fn check_can_start(&self) -> Result<()> {
        if !self.sampling.has_swarm() {
            return Err(Error::new(ErrorKind::NoSwarm, Shortage::NoSwarm.to_string()));
        }
        let running = self.jobs.values().filter(|job| job.transfer.outcome().is_none()).count();
        if running >= MAX_TRANSFERS {
            let message =
                format!("{MAX_TRANSFERS} transfers are open, which is the limit: cancel one");
            return Err(Error::new(ErrorKind::Limit, message));
        }
        Ok(())
    }

    pub(super) fn advance_jobs(&mut self, now: Now) {
        let mut jobs = std::mem::take(&mut self.jobs);
        let mut talking = Vec::new();
        for job in jobs.values_mut() {
            job.transfer.advance(now);
            self.maintain(now, job);
            if job.paths.is_ok() && job.transfer.is_talking() {
                talking.push(job);
            }
        }
        // One cell each in turn, so that transfers share the link.
        talking.shuffle(&mut self.rng);
        while !talking.is_empty() {
            talking.retain_mut(|job| self.send_next(now, job));
        }
        for (id, job) in &mut jobs {
            job.transfer.advance(now);
            self.disk.extend(job.transfer.take_disk_commands());
            if job.transfer.expires.saturating_add(EXPIRED_LISTING) <= now.unix() {
                self.erase_job(*id);
            }
        }
        jobs.retain(|_, job| job.transfer.expires.saturating_add(EXPIRED_LISTING) > now.unix());
        self.jobs = jobs;
    }

    pub(super) fn jobs_deadline(&self, now: Now) -> Option<Tick> {
        let has_room = self.forwarder.has_room(Origin::Own);
        earliest(self.jobs.values().map(|job| {
            let due = job.transfer.deadline(now)?;
            Some(if has_room && job.paths.is_ok() { due } else { due.max(now.tick + BLOCKED_POLL) })
        }))
    }

    /// Gives a job the routes that it lacks or should replace, and stores what has changed.
    fn maintain(&mut self, now: Now, job: &mut Job) {
        let mut changes = job.transfer.take_changes();
        if changes.their_tail {
            job.on_new_tail();
        }
        if job.transfer.is_talking() && (job.paths.is_err() || job.transfer.should_repair(now)) {
            match self.plan(now) {
                Ok(plan) => {
                    tracing::debug!("picked fresh layers for a transfer");
                    let tail = self.tail(now, &plan, job.transfer.id, job.transfer.expires);
                    job.reroute(plan, &tail);
                    changes.record = true;
                }
                // Old layers are better than none.
                Err(_) if job.paths.is_ok() => {}
                Err(shortage) => job.paths = Err(shortage),
            }
        }
        self.save_job(job, &changes);
    }

    fn send_next(&mut self, now: Now, job: &mut Job) -> bool {
        if !self.forwarder.has_room(Origin::Own) {
            return false;
        }
        let Some(letter) = job.transfer.poll_letter(now) else { return false };
        if let Some((first, cell)) = job.wrap(&letter, &mut self.rng) {
            self.forwarder.push(now, Origin::Own, first, cell, &mut self.rng);
        }
        true
    }
}
