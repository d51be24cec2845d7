//! Drop boxes, contacts, answers, and reading what has come.

use std::path::Path;

use super::Daemon;
use crate::daemon::system::Clock;
use crate::daemon::{Content, Delivery, Offer, Target};
use crate::protocol::endpoint::people::{Contact, Conversation, Recipient};
use crate::protocol::endpoint::transfer::Ticket;
use crate::protocol::endpoint::transfers::OfferOptions;
use crate::protocol::error::Result;
use crate::protocol::proto::TicketKind;

impl Daemon {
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
        self.send_to(self.find_inbox(inbox, None).await?, content).await
    }

    /// Makes a card for one person, with or without a network: hand them [`Contact::link`]. What they
    /// send lands in `folder`.
    pub async fn invite_contact(&self, name: &str, folder: &Path) -> Result<Contact> {
        self.client().add_contact(name, None, folder).await
    }

    /// The other side of [`Self::invite_contact`]. It needs no network either.
    pub async fn add_contact(&self, name: &str, card: &str, folder: &Path) -> Result<Contact> {
        self.client().add_contact(name, Some(card), folder).await
    }

    /// The contacts, by name.
    pub async fn contacts(&self) -> Result<Vec<Contact>> {
        self.client().contacts().get().await
    }

    /// Ends a contact's link, and all that is on its way to or from them. What has come stays on disk.
    pub async fn remove_contact(&self, name: &str) -> Result<()> {
        self.client().remove_contact(name).await.map(drop)
    }

    /// Sends to a contact. It waits for up to 30 days for their device.
    pub async fn send_to_contact(&self, name: &str, content: Content) -> Result<Delivery> {
        self.send_to(Target::Known(Recipient::Contact(name.into())), content).await
    }

    /// As [`Self::deliver`], and lets the inbox's owner answer for 90 days. Answers land in `folder`.
    pub async fn deliver_with_answers(
        &self,
        inbox: &str,
        content: Content,
        folder: &Path,
    ) -> Result<Delivery> {
        self.send_to(self.find_inbox(inbox, Some(folder)).await?, content).await
    }

    /// Sends to the other side of the delivery or the conversation with this id.
    pub async fn answer(&self, id: &str, content: Content) -> Result<Delivery> {
        self.send_to(Target::Known(Recipient::Answer(id.into())), content).await
    }

    /// What has come to this device's inboxes, the newest first.
    pub async fn conversations(&self) -> Result<Vec<Conversation>> {
        self.client().conversations().get().await
    }

    /// Marks a conversation's deliveries as read.
    pub async fn mark_read(&self, conversation: &Conversation) -> Result<()> {
        self.client()
            .mark_read(conversation.deliveries.iter().map(|mail| mail.id.clone()).collect())
            .await
    }

    async fn find_inbox(&self, inbox: &str, answers: Option<&Path>) -> Result<Target> {
        let ticket = self.client().resolve(inbox, TicketKind::Inbox).await?;
        Ticket::parse_inbox(&ticket, Clock::start().now())?;
        Ok(Target::Inbox { ticket, answers: answers.map(Into::into) })
    }

    async fn send_to(&self, to: Target, content: Content) -> Result<Delivery> {
        content.send(&self.home, async |what| self.client().deliver(what, to, drop).await).await
    }
}
