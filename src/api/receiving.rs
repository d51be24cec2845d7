//! Looking at what is on offer, and accepting or declining it.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use tokio::sync::oneshot;

use super::Daemon;
use crate::daemon::system::{self, Clock};
use crate::daemon::{HandReply, Unprinted, stopped};
use crate::protocol::endpoint::transfer::{Ticket, Way};
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::protocol::proto::{Shape, TicketKind};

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
            let id = self.accept(offer, &kept.0).await?;
            self.wait(&id, |_| {}).await.inspect_err(|_| kept.remove_if_empty())?;
        }
        let (file, (reply, copied)) = (kept.file().unwrap_or_default(), oneshot::channel());
        let failure =
            format!("cannot write what was received, which stays in {}", kept.0.display());
        system::spawn("sink", move || {
            let copied = File::open(file).and_then(|mut file| io::copy(&mut file, &mut sink));
            reply.send(copied.and_then(|_| sink.flush()).map(|()| sink)).ok();
        })?;
        let sink = copied.await.map_err(stopped)?.explain(ErrorKind::System, failure)?;
        kept.remove().map(|()| sink)
    }

    /// Tells the sender that it is not wanted, which ends the offer.
    pub async fn decline(&self, offer: &Incoming) -> Result<()> {
        self.client().decline(&offer.ticket, Way::Swarm).await.map(drop)
    }
}
