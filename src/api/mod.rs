//! The library's interface: a thin, public face on the daemon's client.

mod inboxes;
mod pairing;

use std::io::{self, Write};
use std::path::Path;

use futures::Stream;
use tokio::sync::oneshot;

pub use pairing::{Guest, Invitation};

use crate::daemon::system::{self, Clock};
use crate::daemon::{self, Client, Content, Event, LINGER, Offer, RunMode, Running};
use crate::daemon::{HandReply, Settings, stopped};
use crate::protocol::endpoint::transfer::{Ticket, TransferStatus, Way};
use crate::protocol::endpoint::transfers::OfferOptions;
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::protocol::node::Status;
use crate::protocol::proto::{Shape, TicketKind};
use crate::store::{Home, Unprinted};

/// A running node. It has threads of its own, and stops when dropped.
///
/// Its async methods need a Tokio runtime with timers. Those that start something return once that
/// is stored in the home, and it then goes on after a restart.
pub struct Daemon {
    node: Running,
    home: Home,
}

/// What a link or a ticket offers. The sender does not know yet that it has been looked at.
#[derive(Clone)]
#[non_exhaustive]
pub struct Incoming {
    /// Of the first file or folder. It is the sender's choice: escape it before showing it.
    pub name: String,
    /// The size of the files.
    pub bytes: u64,
    /// How many files and folders there are.
    pub entries: u64,
    /// Whether it is a note, meant to be shown.
    pub is_text: bool,
    ticket: String,
}

impl Daemon {
    /// Starts the node of `home`, and returns once it listens. On first use it makes the home and
    /// the device's keys.
    pub fn start(home: &Path, settings: Settings) -> Result<Self> {
        let home = Home::new(home);
        Ok(Self { node: daemon::launch(&home, settings, RunMode::Lasting)?, home })
    }

    /// The same for a home that `spores passphrase set` has locked, on which [`Self::start`] fails with
    /// [`ErrorKind::Locked`]. A home without a passphrase ignores it.
    pub fn unlock(home: &Path, settings: Settings, passphrase: &str) -> Result<Self> {
        let home = Home::new(home);
        home.is_locked().then(|| home.unlock(passphrase)).transpose()?;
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
    /// few relays are known; [`Status::warning`] then says so. If the swarm is out of reach, the
    /// link is made all the same: see [`Offer::unpublished`].
    pub async fn offer(&self, content: Content, options: OfferOptions) -> Result<Offer> {
        content.send(&self.home, async |what| self.client().offer(what, options, drop).await).await
    }

    /// Starts to receive what a link or a ticket offers into `folder`, and returns the transfer's
    /// id: [`Self::inspect`], then [`Self::accept`].
    pub async fn receive(&self, link: &str, folder: &Path) -> Result<String> {
        self.accept(&self.inspect(link).await?, folder).await
    }

    /// Reads a ticket, or looks a link up.
    pub async fn inspect(&self, link: &str) -> Result<Incoming> {
        let ticket = Ticket::parse(&self.client().resolve(link, TicketKind::Offer).await?)?;
        let summary = ticket.summary()?;
        ticket.check_time(Clock::start().now())?;
        Ok(Incoming {
            name: summary.name.clone(),
            bytes: summary.size,
            entries: summary.entries,
            is_text: summary.shape == Shape::Note,
            ticket: ticket.to_text(),
        })
    }

    /// Starts to receive into `folder`, where nothing is overwritten, and returns the transfer's id.
    pub async fn accept(&self, offer: &Incoming, folder: &Path) -> Result<String> {
        self.client().accept(&offer.ticket, folder, Way::Swarm).await
    }

    /// The same, but nothing is sent until the sender has given the reply to [`Self::import`].
    pub async fn accept_by_hand(&self, offer: &Incoming, folder: &Path) -> Result<HandReply> {
        self.client().accept_by_hand(&offer.ticket, folder, drop).await
    }

    /// Receives a note or a single file, and writes it to `sink` once all of it is verified. Until
    /// then it is kept in the home, and another call for the same offer goes on with it.
    pub async fn accept_into<W: Write + Send + 'static>(
        &self,
        offer: &Incoming,
        mut sink: W,
    ) -> Result<W> {
        let ticket = Ticket::parse(&offer.ticket)?;
        if matches!(ticket.summary()?.shape, Shape::Folder | Shape::Several) {
            let message = "a stream takes one file, and more is on offer: give a folder";
            return Err(Error::new(ErrorKind::Usage, message));
        }
        let kept = Unprinted::new(&self.home, &ticket)?;
        if kept.file().is_none() {
            let id = self.accept(offer, &kept.folder).await?;
            self.wait(&id, |_| {}).await.inspect_err(|_| kept.remove_if_empty())?;
        }
        let (file, (reply, copied)) = (kept.file().unwrap_or_default(), oneshot::channel());
        let failure =
            format!("cannot write what was received, which stays in {}", kept.folder.display());
        let content = kept.read(&file);
        system::spawn("sink", move || {
            let copied = content.and_then(|(mut content, _)| io::copy(&mut content, &mut sink));
            reply.send(copied.and_then(|_| sink.flush()).map(|()| sink)).ok();
        })?;
        let sink = copied.await.map_err(stopped)?.explain(ErrorKind::System, failure)?;
        kept.remove().map(|()| sink)
    }

    /// Tells the sender that it is not wanted, which ends the offer.
    pub async fn decline(&self, offer: &Incoming) -> Result<()> {
        self.client().decline(&offer.ticket, Way::Swarm).await.map(drop)
    }

    /// Takes in the text of a [`HandReply`] to one of this device's tickets, and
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

    /// Forgets the transfers that have ended, and the list of what has come. The files stay.
    pub async fn clear_history(&self) -> Result<()> {
        self.client().clear_history().await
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
