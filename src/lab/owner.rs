//! A simulated device's owner: typed commands and queries, with the types of their replies.

use crate::protocol::endpoint::meter::{Measure, Measured};
use crate::protocol::endpoint::people::{Contact, Recipient};
use crate::protocol::endpoint::squad::{Invitation, JoinProgress};
use crate::protocol::endpoint::transfer::{Link, Place, Source, Ticket, TransferStatus, Way};
use crate::protocol::endpoint::transfers::{Issued, OfferOptions};
use crate::protocol::endpoint::{EndpointCommand, Later, Reply, Routed};
use crate::protocol::error::Result;
use crate::protocol::node::{Answer, Node, Query, TransferSnapshot};
use crate::protocol::onion::TransferId;
use crate::protocol::time::Now;

const AS_DOCUMENTED: &str = "each command and query names the type of its reply";

pub(super) trait Owned {
    fn command<T: TryFrom<Reply>>(&mut self, now: Now, command: EndpointCommand) -> Result<T>;

    fn ask<T: TryFrom<Answer>>(&self, now: Now, query: Query) -> Result<T>;

    /// For a command that needs a route.
    fn routed<T: TryFrom<Reply>>(
        &mut self,
        now: Now,
        command: EndpointCommand,
    ) -> Result<Routed<T>> {
        Ok(match self.command(now, command)? {
            Reply::Later(Later(Some(shortage))) => Err(shortage),
            reply => Ok(reply.try_into().ok().expect(AS_DOCUMENTED)),
        })
    }

    fn offer(&mut self, now: Now, source: Source, options: OfferOptions) -> Result<Routed<Ticket>> {
        let ticket = self.routed(now, EndpointCommand::Offer { source, options })?;
        Ok(ticket.map(|issued: Box<Issued>| issued.1))
    }

    fn accept(&mut self, now: Now, ticket: &Ticket, folder: Place) -> Result<TransferId> {
        self.command(
            now,
            EndpointCommand::Accept { ticket: ticket.clone(), folder, way: Way::Swarm },
        )
    }

    fn open_inbox(
        &mut self,
        now: Now,
        folder: Place,
        quota: u64,
        options: OfferOptions,
    ) -> Result<Routed<Ticket>> {
        let ticket = self.routed(now, EndpointCommand::OpenInbox { folder, quota, options })?;
        Ok(ticket.map(|issued: Box<Issued>| issued.1))
    }

    fn deliver(&mut self, now: Now, inbox: &Ticket, source: Source) -> Result<TransferId> {
        self.command(now, EndpointCommand::Deliver { inbox: inbox.clone(), source })
    }

    /// Without their card, this device makes one.
    fn add_contact(&mut self, now: Now, name: &str, card: Option<Link>) -> Result<Contact> {
        let add = EndpointCommand::AddContact { name: name.into(), folder: "/out".into(), card };
        self.command::<TransferId>(now, add)?;
        Ok(self.contact(now, name))
    }

    fn contact(&self, now: Now, name: &str) -> Contact {
        let all: Vec<Contact> = self.ask(now, Query::Contacts).expect(AS_DOCUMENTED);
        all.into_iter().find(|contact| contact.name == name).expect("it has been added")
    }

    fn write(&mut self, now: Now, to: Recipient, source: Source) -> Result<TransferId> {
        self.command(now, EndpointCommand::Write { to, source })
    }

    fn invite(&mut self, now: Now, name: String, approved: bool) -> Result<Invitation> {
        self.command(now, EndpointCommand::Invite { name, approved })
    }

    fn join_squad(&mut self, now: Now, invitation: Invitation, name: String) -> Result<()> {
        self.command(now, EndpointCommand::JoinSquad { invitation, name })
    }

    fn joining(&self, now: Now) -> Result<JoinProgress> {
        self.ask(now, Query::Joining)
    }

    fn measure(&mut self, now: Now, measure: Measure) -> Result<Option<Measured>> {
        self.command(now, EndpointCommand::Measure(measure))
    }

    fn transfer_status(&self, now: Now, id: impl ToString) -> Result<TransferStatus> {
        self.ask(now, Query::Transfer(id.to_string())).map(|found: TransferSnapshot| found.status)
    }
}

impl Owned for Node {
    fn command<T: TryFrom<Reply>>(&mut self, now: Now, command: EndpointCommand) -> Result<T> {
        Ok(self.execute(now, command)?.try_into().ok().expect(AS_DOCUMENTED))
    }

    fn ask<T: TryFrom<Answer>>(&self, now: Now, query: Query) -> Result<T> {
        Ok(self.query(now, &query)?.try_into().ok().expect(AS_DOCUMENTED))
    }
}
