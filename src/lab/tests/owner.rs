//! The rest of what a simulated device's owner can do, which only tests ask for.

use crate::lab::owner::Owned;
use crate::protocol::endpoint::squad::SquadStatus;
use crate::protocol::endpoint::transfer::Link;
use crate::protocol::endpoint::transfer::{Place, Ticket};
use crate::protocol::endpoint::{EndpointCommand, Reply, Routed};
use crate::protocol::error::Result;
use crate::protocol::node::{Query, Status, TransferSnapshot};
use crate::protocol::onion::TransferId;
use crate::protocol::time::Now;

pub(super) trait Tested: Owned {
    fn accept_by_hand(
        &mut self,
        now: Now,
        ticket: &Ticket,
        folder: Place,
    ) -> Result<Routed<(TransferId, String)>> {
        self.routed(now, EndpointCommand::AcceptByHand { ticket: ticket.clone(), folder })
    }

    fn import(&mut self, now: Now, reply: &str) -> Result<TransferId> {
        self.command(now, EndpointCommand::Import(reply.into()))
    }

    fn decline(&mut self, now: Now, ticket: &Ticket) -> Result<TransferId> {
        self.command(now, EndpointCommand::Decline(ticket.clone(), Default::default()))
    }

    fn cancel(&mut self, now: Now, id: TransferId) {
        self.command(now, EndpointCommand::Cancel(id)).unwrap()
    }

    fn look_up(&mut self, now: Now, link: &Link) -> Result<Option<String>> {
        Ok(self.command::<Reply>(now, EndpointCommand::LookUp(link.clone()))?.try_into().ok())
    }

    fn leave(&mut self, now: Now) {
        self.command(now, EndpointCommand::Leave).unwrap()
    }

    fn status(&self, now: Now) -> Status {
        self.ask(now, Query::Status).unwrap()
    }

    fn squad_status(&self, now: Now) -> SquadStatus {
        self.ask(now, Query::Squad).unwrap()
    }

    fn snapshot(&self, now: Now, id: TransferId) -> TransferSnapshot {
        self.ask(now, Query::Transfer(id.to_string())).unwrap()
    }
}

impl<T: Owned> Tested for T {}
