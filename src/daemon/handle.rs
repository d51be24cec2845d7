//! What can be asked of a running node. The library and the control socket both come through here.

use std::path::{Path, PathBuf};
use std::time::Duration;

use libp2p::Multiaddr;
use rand::RngExt;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot, watch};

use super::driver::Input;
use super::system;
use crate::error::{Error, ErrorKind, Explain, Result};
use crate::node::{Node, Routed, Shortage, Status};
use crate::sampling::SeedReport;
use crate::store::{check_folder, hash_source, open_source};
use crate::time::Now;
use crate::transfer::{Manifest, Source, Ticket, TransferStatus};

pub(crate) const POLL: Duration = Duration::from_millis(50);
/// Longer than a dial and a swap may take together.
const JOIN_LIMIT: Duration = Duration::from_secs(30);
/// How long `join` then waits for the first few swaps, to report a useful count.
const SETTLING_LIMIT: Duration = Duration::from_secs(2);

/// A file on offer.
#[derive(Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Offer {
    /// The transfer's id on this device.
    pub id: String,
    /// The text to hand to the receiver. Whoever uses it first gets the file.
    pub ticket: String,
}

/// What happens before there is a ticket.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Preparing {
    Hashing { done: u64, total: u64 },
    Waiting(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Sighting {
    pub status: TransferStatus,
    /// The other side needs nothing more from this node.
    pub is_settled: bool,
}

impl Sighting {
    pub fn of(node: &Node, id: &str) -> Result<Self> {
        let id = node.find_transfer(id)?;
        Ok(Self { status: node.transfer_status(id)?, is_settled: node.is_settled(id) })
    }
}

#[derive(Clone)]
pub(crate) struct Handle(pub(super) mpsc::Sender<Input>);

impl Handle {
    /// Runs `work` on the core's thread.
    pub async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Node, Now) -> T + Send + 'static,
    ) -> Result<T> {
        let (reply, result) = oneshot::channel();
        let call = Box::new(move |node: &mut Node, now| drop(reply.send(work(node, now))));
        self.0.send(Input::Call(call)).await.map_err(stopped)?;
        result.await.map_err(stopped)
    }

    pub async fn status(&self) -> Result<Status> {
        self.call(|node, now| node.status(now)).await
    }

    pub async fn transfer(&self, id: &str) -> Result<Sighting> {
        let id = id.to_owned();
        self.call(move |node, _| Sighting::of(node, &id)).await?
    }

    /// Remembers the addresses, and gives for each why it did not answer, if it did not.
    pub async fn join(&self, addresses: Vec<Multiaddr>) -> Result<Vec<Option<String>>> {
        let seeds = addresses.clone();
        self.call(|node, now| seeds.into_iter().for_each(|seed| node.join(now, seed))).await?;
        self.flush().await?;
        let mut failures = Vec::new();
        let limit = tokio::time::Instant::now() + JOIN_LIMIT;
        for address in addresses {
            let report = self.poll_until(limit, move |node, _| {
                node.seed_report(&address).filter(|report| **report != SeedReport::Pending).cloned()
            });
            failures.push(match report.await? {
                Some(SeedReport::Answered) => None,
                Some(SeedReport::Failed(reason)) => Some(reason),
                _ => Some("it took too long".into()),
            });
        }
        if failures.contains(&None) {
            let limit = tokio::time::Instant::now() + SETTLING_LIMIT;
            let is_settled = |node: &mut Node, now| node.check_swarm(now) != Err(Shortage::Looking);
            self.poll_until(limit, move |node, now| is_settled(node, now).then_some(())).await?;
        }
        Ok(failures)
    }

    /// Returns once the offer is stored. Dropped before that, it leaves nothing behind.
    pub async fn send(
        &self,
        path: &Path,
        rate_limit: Option<u64>,
        preparing: &watch::Sender<Option<Preparing>>,
    ) -> Result<Offer> {
        let failure = format!("cannot send {}", path.display());
        let (_, size) = open_source(path).explain(ErrorKind::BadPath, &failure)?;
        let path = std::path::absolute(path).explain(ErrorKind::BadPath, &failure)?;
        self.call(|node, _| node.check_can_start()).await??;
        let manifest = hash(path.clone(), size, preparing.clone()).await?;
        let source =
            Source { path, manifest: manifest.explain(ErrorKind::BadPath, &failure)?, rate_limit };
        let ticket =
            self.once_routed(preparing, move |node, now| node.offer(now, source.clone())).await?;
        Ok(Offer { id: ticket.tail.id().to_string(), ticket: ticket.to_text() })
    }

    /// Returns the transfer's id once it is stored.
    pub async fn receive(&self, ticket: &str, folder: &Path) -> Result<String> {
        let (ticket, folder) = self.check_download(ticket, folder).await?;
        let id = self.change(move |node, now| node.accept(now, &ticket, folder)).await?;
        Ok(id.to_string())
    }

    /// The same, but with a reply to carry by hand in the place of the ticket.
    pub async fn receive_by_hand(
        &self,
        ticket: &str,
        folder: &Path,
        preparing: &watch::Sender<Option<Preparing>>,
    ) -> Result<Offer> {
        let (ticket, folder) = self.check_download(ticket, folder).await?;
        let reply = move |node: &mut Node, now| node.accept_by_hand(now, &ticket, folder.clone());
        let (id, ticket) = self.once_routed(preparing, reply).await?;
        Ok(Offer { id: id.to_string(), ticket })
    }

    pub async fn import(&self, reply: String) -> Result<Sighting> {
        let id = self.change(move |node, now| node.import(now, &reply)).await?;
        self.transfer(&id.to_string()).await
    }

    /// Runs `work` on the core's thread, and returns once what it did is on disk.
    pub async fn change<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Node, Now) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let result = self.call(work).await??;
        self.flush().await?;
        Ok(result)
    }

    pub async fn cancel(&self, id: &str) -> Result<Sighting> {
        let prefix = id.to_owned();
        self.change(move |node, now| node.find_transfer(&prefix).map(|id| node.cancel(now, id)))
            .await?;
        self.transfer(id).await
    }

    /// Waits until the node has stopped.
    pub async fn closed(&self) {
        self.0.closed().await;
    }

    async fn check_download(&self, ticket: &str, folder: &Path) -> Result<(Ticket, PathBuf)> {
        let ticket = Ticket::parse(ticket)?;
        let failure = format!("cannot receive into {}", folder.display());
        let folder = std::path::absolute(folder).explain(ErrorKind::BadPath, &failure)?;
        let wanted = ticket.clone();
        if self.call(move |node, now| node.check_ticket(now, &wanted)).await??.is_none() {
            check_folder(&folder, ticket.summary.size).explain(ErrorKind::BadPath, &failure)?;
        }
        Ok((ticket, folder))
    }

    /// Tries `work` until there are enough relays for it, and stores what it did.
    async fn once_routed<T: Send + 'static>(
        &self,
        preparing: &watch::Sender<Option<Preparing>>,
        work: impl Fn(&mut Node, Now) -> Result<Routed<T>> + Clone + Send + 'static,
    ) -> Result<T> {
        loop {
            match self.call(work.clone()).await?? {
                Ok(result) => return self.flush().await.map(|()| result),
                Err(shortage) => {
                    preparing.send_replace(Some(Preparing::Waiting(shortage.to_string())))
                }
            };
            tokio::time::sleep(POLL).await;
        }
    }

    async fn flush(&self) -> Result<()> {
        let (done, result) = oneshot::channel();
        self.0.send(Input::Flush(done)).await.map_err(stopped)?;
        result.await.map_err(stopped)?
    }

    async fn poll_until<T: Send + 'static>(
        &self,
        limit: tokio::time::Instant,
        look: impl Fn(&mut Node, Now) -> Option<T> + Clone + Send + 'static,
    ) -> Result<Option<T>> {
        loop {
            let found = self.call(look.clone()).await?;
            if found.is_some() || tokio::time::Instant::now() >= limit {
                return Ok(found);
            }
            tokio::time::sleep(POLL).await;
        }
    }
}

/// Hashes on a thread of its own, which stops if the future is dropped.
async fn hash(
    path: PathBuf,
    total: u64,
    preparing: watch::Sender<Option<Preparing>>,
) -> Result<std::io::Result<Manifest>> {
    let id = system::fresh_rng()?.random();
    let (reply, result) = oneshot::channel();
    system::spawn("hash", move || {
        let go_on = |done| {
            preparing.send_replace(Some(Preparing::Hashing { done, total }));
            !reply.is_closed()
        };
        let manifest = hash_source(&path, id, go_on);
        reply.send(manifest).ok();
    })?;
    result.await.map_err(stopped)
}

pub(crate) fn stopped<T>(_: T) -> Error {
    Error::new(ErrorKind::NoNode, "the node has stopped: open transfers go on when it runs again")
}
