//! The library's interface: a thin, public face on the daemon's client.

mod pairing;
mod receiving;

use std::path::Path;

use futures::Stream;

pub use pairing::{Guest, Invitation};
pub use receiving::Incoming;

use crate::daemon::Settings;
use crate::daemon::{self, Client, Content, Delivery, Event, LINGER, Offer, RunMode, Running};
use crate::protocol::endpoint::transfer::{Ticket, TransferStatus};
use crate::protocol::endpoint::transfers::OfferOptions;
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::node::Status;
use crate::protocol::proto::TicketKind;
use crate::store::Home;

/// A running node. It has threads of its own, and stops when dropped.
///
/// Its async methods need a Tokio runtime with timers. Those that start something return once that
/// is stored in the home, and it then goes on after a restart.
pub struct Daemon {
    node: Running,
    home: Home,
}

impl Daemon {
    /// Starts the node of `home`, and returns once it listens. On first use it makes the home and
    /// the device's keys.
    pub fn start(home: &Path, settings: Settings) -> Result<Self> {
        let home = Home::new(home);
        Ok(Self { node: daemon::launch(&home, settings, RunMode::Lasting)?, home })
    }

    /// The addresses that the node listened at when it started. Others can join by them.
    pub fn addresses(&self) -> Vec<String> {
        self.node.addresses()
    }

    /// Remembers the address of a node in a swarm, and waits for it to answer. If it does not,
    /// that is an error, and it will be tried again.
    pub async fn join(&self, address: &str) -> Result<()> {
        match self.client().join(vec![address.into()]).await?.pop().flatten() {
            Some(why) => {
                Err(Error::new(ErrorKind::Unreachable, format!("{address} did not answer: {why}")))
            }
            None => Ok(()),
        }
    }

    /// The node, its swarm and its transfers.
    pub async fn status(&self) -> Result<Status> {
        self.client().status().get().await
    }

    /// How the swarm, the squad and each transfer stand when it is first polled, and then each
    /// change. It ends when the node stops.
    pub fn events(&self) -> impl Stream<Item = Event> + Send + Unpin + use<> {
        self.client().events()
    }

    /// Offers a file or a folder by a link: [`Self::offer`] with its defaults.
    pub async fn send(&self, path: &Path) -> Result<Offer> {
        self.offer(Content::paths([path]), OfferOptions::default()).await
    }

    /// Offers something to whoever first uses its link or ticket. This waits for as long as too
    /// few relays are known; [`Status::warning`] then says so.
    pub async fn offer(&self, content: Content, options: OfferOptions) -> Result<Offer> {
        content.send(&self.home, async |what| self.client().offer(what, options, drop).await).await
    }

    /// Opens a drop box, to which anyone with its link can deliver up to `quota` bytes in all.
    /// Each delivery gets a folder of its own in `folder`, and is told by [`Self::events`].
    pub async fn open_inbox(
        &self,
        folder: &Path,
        quota: u64,
        options: OfferOptions,
    ) -> Result<Offer> {
        self.client().open_inbox(folder, quota, options, Vec::new(), drop).await
    }

    /// Sends to the inbox that has this link or ticket.
    pub async fn deliver(&self, inbox: &str, content: Content) -> Result<Delivery> {
        let ticket = self.client().resolve(inbox, TicketKind::Inbox).await?;
        Ticket::parse_inbox(&ticket, daemon::system::Clock::start().now())?;
        content.send(&self.home, async |what| self.client().deliver(what, ticket, drop).await).await
    }

    /// Takes in the text of a [`HandReply`](crate::HandReply) to one of this device's tickets, and
    /// returns the transfer's id.
    pub async fn import(&self, reply: &str) -> Result<String> {
        self.client().import(reply).await
    }

    /// Waits for a transfer to complete, and shows `on_change` each step on the way. A transfer
    /// that fails or is cancelled is an error.
    pub async fn wait(
        &self,
        id: &str,
        mut on_change: impl FnMut(&TransferStatus),
    ) -> Result<TransferStatus> {
        let (mut transfer, mut last) = (self.client().transfer(id), None);
        loop {
            let snapshot = transfer.next().await?;
            if last.as_ref() != Some(&snapshot.status) {
                on_change(&snapshot.status);
            }
            if snapshot.is_over() {
                return snapshot.status.error.clone().map_or(Ok(snapshot.status), Err);
            }
            last = Some(snapshot.status);
        }
    }

    /// Ends a transfer or closes an inbox, tells the other side, and erases its keys and partial data.
    pub async fn cancel(&self, id: &str) -> Result<()> {
        self.client().cancel(id).await.map(drop)
    }

    /// Stops the node once the other side of each ended transfer knows of its end, or after 20 s.
    /// Dropping the node stops it at once, and may leave a sender waiting for its receipt.
    pub async fn shut_down(self) {
        tokio::time::timeout(LINGER, self.client().is_settled().until(|is_so| *is_so)).await.ok();
    }

    fn client(&self) -> &Client {
        &self.node.client
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.node.stop();
    }
}
