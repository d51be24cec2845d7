//! The memory that one protocol's requests may take while they are read and answered.
//!
//! If it went to whoever came first, a few stalled streams would keep everyone else out. So when it
//! is full, whoever holds the most loses the request that has been silent the longest.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures::future::AbortHandle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::gate::Site;
use crate::protocol::transport::LanePlace;

/// Whose share a request uses.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Payer {
    Site(Site),
    Client(LanePlace),
}

#[derive(Clone)]
pub(super) struct Budget {
    books: Arc<Mutex<Books>>,
    /// The memory really in use. It lags behind `books` until evicted requests have freed their
    /// buffers.
    memory: Arc<Semaphore>,
}

struct Books {
    free: usize,
    last_stamp: u64,
    payers: BTreeMap<Payer, Account>,
}

#[derive(Default)]
struct Account {
    bytes: usize,
    /// Keyed by the stamp of each request's latest progress, so the stalest comes first.
    claims: BTreeMap<u64, (usize, AbortHandle)>,
}

/// One request's share.
pub(super) struct Claim {
    budget: Budget,
    payer: Payer,
    stamp: u64,
    memory: Vec<OwnedSemaphorePermit>,
}

impl Budget {
    pub fn new(bytes: usize) -> Self {
        let books = Books { free: bytes, last_stamp: 0, payers: BTreeMap::new() };
        Self { books: Arc::new(Mutex::new(books)), memory: Arc::new(Semaphore::new(bytes)) }
    }

    /// `abort` must end the task that holds the claim.
    pub fn claim(&self, payer: Payer, abort: AbortHandle) -> Claim {
        let stamp = self.books().enter(payer, 0, abort);
        Claim { budget: self.clone(), payer, stamp, memory: Vec::new() }
    }

    fn books(&self) -> MutexGuard<'_, Books> {
        self.books.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Claim {
    /// Records progress, and takes `more` bytes.
    pub async fn grow(&mut self, more: usize) -> io::Result<()> {
        let booked = self.budget.books().rebook(self.payer, self.stamp, more);
        self.stamp = booked.ok_or(io::ErrorKind::OutOfMemory)?;
        if more > 0 {
            let memory = self.budget.memory.clone().acquire_many_owned(more as u32).await;
            self.memory.push(memory.map_err(io::Error::other)?);
        }
        Ok(())
    }

    /// Keeps the memory but ends the claim: the request is with the core now, so ending its task
    /// would free nothing.
    pub fn into_memory(mut self) -> Vec<OwnedSemaphorePermit> {
        std::mem::take(&mut self.memory)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.budget.books().strike(self.payer, self.stamp);
    }
}

impl Books {
    fn rebook(&mut self, payer: Payer, stamp: u64, more: usize) -> Option<u64> {
        let (bytes, abort) = self.strike(payer, stamp)?;
        while self.free < bytes + more {
            let (&greediest, account) = self.payers.iter().max_by_key(|(_, a)| a.bytes)?;
            let (&stalest, _) = account.claims.first_key_value()?;
            self.strike(greediest, stalest)?.1.abort();
        }
        Some(self.enter(payer, bytes + more, abort))
    }

    fn enter(&mut self, payer: Payer, bytes: usize, abort: AbortHandle) -> u64 {
        self.last_stamp += 1;
        self.free -= bytes;
        let account = self.payers.entry(payer).or_default();
        account.bytes += bytes;
        account.claims.insert(self.last_stamp, (bytes, abort));
        self.last_stamp
    }

    fn strike(&mut self, payer: Payer, stamp: u64) -> Option<(usize, AbortHandle)> {
        let account = self.payers.get_mut(&payer)?;
        let (bytes, abort) = account.claims.remove(&stamp)?;
        account.bytes -= bytes;
        self.free += bytes;
        if account.claims.is_empty() {
            self.payers.remove(&payer);
        }
        Some((bytes, abort))
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;
    use crate::net::gate::site_of;

    #[test]
    fn a_full_budget_ends_the_stalest_request_of_the_site_that_holds_most() {
        let budget = Budget::new(40);
        let claim = |site: u8| {
            let (abort, _) = AbortHandle::new_pair();
            let site = site_of(&format!("/ip4/11.0.{site}.1/tcp/1").parse().unwrap());
            (budget.claim(Payer::Site(site), abort.clone()), abort)
        };
        let mut claims = Vec::from([1, 2, 2, 2].map(claim));
        for (index, more) in [(0, 10), (1, 10), (2, 10), (3, 10), (1, 0)] {
            claims[index].0.grow(more).now_or_never().unwrap().unwrap();
        }
        let (mut newcomer, _) = claim(3);
        let mut growing = newcomer.grow(10).boxed();
        assert!((&mut growing).now_or_never().is_none(), "the memory is still in use");
        let ended: Vec<_> = claims.iter().map(|(_, abort)| abort.is_aborted()).collect();
        assert_eq!(ended, [false, false, true, false]);
        claims.remove(2);
        growing.now_or_never().unwrap().unwrap();
    }
}
