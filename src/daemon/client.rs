//! The one client of a node. The library has it in the node's own process; the commands, the page
//! and the testbed have it over the control socket.

use std::marker::PhantomData;
use std::path::Path;
use std::sync::Arc;

use futures::{Stream, StreamExt, TryStreamExt, stream};

use super::control;
use super::core::{expected, stopped};
use super::request::{Delivery, Event, HandReply, Offer, Preparing, Request, Response, Responses};
use super::request::{Joined, SendRequest, Stance, Target};
use super::service::Service;
use super::system::Clock;
use crate::protocol::endpoint::listing::ListingStep;
#[cfg(feature = "lab")]
use crate::protocol::endpoint::meter::{Measure, Measured};
use crate::protocol::endpoint::people::{Contact, Conversation, Recipient};
use crate::protocol::endpoint::squad::{InviteProgress, JoinProgress, SquadStatus};
use crate::protocol::endpoint::transfer::Link;
use crate::protocol::endpoint::transfer::Way;
use crate::protocol::endpoint::transfers::OfferOptions;
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::node::{
    Answer, Checkup, Node, Overview, Query, Status, SwarmInvitation, TransferSnapshot,
};
use crate::protocol::proto::TicketKind;
use crate::store::Home;

/// A request that changes something returns once that is on disk. Dropping its future abandons it.
#[derive(Clone)]
pub(crate) struct Client(Transport);

#[derive(Clone)]
enum Transport {
    Direct(Service),
    /// Each request has a connection of its own.
    Socket(Home),
    /// A node that is not running, which answers queries alone.
    Stored(Arc<Node>, Clock),
}

/// Something about a node that can be read once, or followed as it changes.
pub(crate) struct Watch<T> {
    client: Client,
    query: Query,
    changes: Option<Responses>,
    answer: PhantomData<fn() -> T>,
}

impl Client {
    pub(super) fn direct(service: Service) -> Self {
        Self(Transport::Direct(service))
    }

    pub(super) fn stored(node: Node, clock: Clock) -> Self {
        Self(Transport::Stored(Arc::new(node), clock))
    }

    /// For whichever node runs on the home when a request is made.
    pub fn of(home: &Home) -> Self {
        Self(Transport::Socket(home.clone()))
    }

    /// The same, or `None` if no node runs there now.
    pub fn find(home: &Home) -> Result<Option<Self>> {
        Ok(control::is_served(home)?.then(|| Self::of(home)))
    }

    pub fn status(&self) -> Watch<Status> {
        self.watch(Query::Status)
    }

    pub fn checkup(&self) -> Watch<Checkup> {
        self.watch(Query::Checkup)
    }

    pub fn overview(&self) -> Watch<Overview> {
        self.watch(Query::Overview)
    }

    pub fn squad(&self) -> Watch<SquadStatus> {
        self.watch(Query::Squad)
    }

    /// The start of an id is enough.
    pub fn transfer(&self, id: &str) -> Watch<TransferSnapshot> {
        self.watch(Query::Transfer(id.into()))
    }

    pub fn invitation(&self, text: &str) -> Watch<InviteProgress> {
        self.watch(Query::Invitation(text.into()))
    }

    /// It has addresses if the swarm has no name, or `by_address`.
    pub fn swarm_invitation(&self, by_address: bool) -> Watch<SwarmInvitation> {
        self.watch(Query::SwarmInvitation { by_address })
    }

    pub fn contacts(&self) -> Watch<Vec<Contact>> {
        self.watch(Query::Contacts)
    }

    pub fn conversations(&self) -> Watch<Vec<Conversation>> {
        self.watch(Query::Conversations)
    }

    /// Fails if nothing could be sent to them.
    pub async fn check_recipient(&self, to: &Recipient) -> Result<()> {
        self.watch::<Vec<String>>(Query::Conversation(to.clone())).get().await.map(drop)
    }

    pub fn joining(&self) -> Watch<JoinProgress> {
        self.watch(Query::Joining)
    }

    /// Whether the other side of each ended transfer knows of its end.
    pub fn is_settled(&self) -> Watch<bool> {
        self.watch(Query::IsSettled)
    }

    /// How everything stands now, and then each change. It ends when the node stops.
    pub fn events(&self) -> impl Stream<Item = Event> + Send + Unpin + use<> {
        let events =
            self.open(Request::Events).map(|response| expected::<Box<Event>, _>(response?));
        Box::pin(events.scan((), |(), event| std::future::ready(event.ok().map(|event| *event))))
    }

    pub async fn stance(&self) -> Result<Stance> {
        self.ask(Request::Stance, drop).await
    }

    /// Has a node that is not lasting stop, so that another can run. It may do so before it answers.
    pub async fn give_way(&self) {
        self.ask::<()>(Request::GiveWay, drop).await.ok();
    }

    /// Remembers the addresses, and gives for each why it did not answer, if it did not.
    pub async fn join(&self, addresses: Vec<String>) -> Result<Vec<Option<String>>> {
        self.ask(Request::Join(addresses), drop).await
    }

    /// Remembers a swarm's name and addresses. It fails unless some way in works.
    pub async fn join_swarm(&self, swarm: SwarmInvitation) -> Result<Joined> {
        self.ask(Request::JoinSwarm(swarm), drop).await
    }

    /// Fails if the node has a proxy that does not answer.
    pub async fn check_proxy(&self) -> Result<()> {
        self.ask(Request::CheckProxy, drop).await
    }

    /// Waits for as long as too few relays are known.
    pub async fn offer(
        &self,
        what: SendRequest,
        options: OfferOptions,
        on_step: impl FnMut(Preparing),
    ) -> Result<Offer> {
        self.ask(Request::Offer { what, options }, on_step).await
    }

    pub async fn deliver(
        &self,
        what: SendRequest,
        to: Target,
        on_step: impl FnMut(Preparing),
    ) -> Result<Delivery> {
        self.ask(Request::Deliver { what, to }, on_step).await
    }

    /// `card` is a text that holds theirs. Without one, this device makes a card.
    pub async fn add_contact(
        &self,
        name: &str,
        card: Option<&str>,
        folder: &Path,
    ) -> Result<Contact> {
        let card = card.map(read_card).transpose()?;
        let request = Request::AddContact { name: name.into(), folder: folder.into(), card };
        let id: String = self.ask(request, drop).await?;
        let added = self.contacts().get().await?.into_iter().find(|contact| contact.id == id);
        added.ok_or_else(|| {
            Error::new(ErrorKind::UnknownContact, "the contact was removed meanwhile")
        })
    }

    /// Gives the id of the inbox that was kept for them.
    pub async fn remove_contact(&self, name: &str) -> Result<String> {
        self.ask(Request::RemoveContact(name.into()), drop).await
    }

    pub async fn mark_read(&self, ids: Vec<String>) -> Result<()> {
        self.ask(Request::MarkRead(ids), drop).await
    }

    /// Forgets the transfers that have ended, and the list of deliveries. The files stay.
    pub async fn clear_history(&self) -> Result<()> {
        self.ask(Request::ClearHistory, drop).await
    }

    /// Erases the keys on disk. The node then ends all that is open, and stops within a few seconds.
    pub async fn erase_keys(&self) -> Result<()> {
        self.ask(Request::EraseKeys, drop).await
    }

    /// Waits for that. True if the swarm and the other sides have been told of every end.
    pub async fn await_withdrawal(&self) -> bool {
        self.ask(Request::Withdraw, drop).await.unwrap_or(false)
    }

    pub async fn open_inbox(
        &self,
        folder: &Path,
        quota: u64,
        options: OfferOptions,
        abandoned: Vec<String>,
        on_step: impl FnMut(Preparing),
    ) -> Result<Offer> {
        let request = Request::OpenInbox { folder: folder.into(), quota, options, abandoned };
        self.ask(request, on_step).await
    }

    /// The text of the ticket or invitation behind a link.
    pub async fn look_up(
        &self,
        link: &Link,
        way: Way,
        on_step: impl FnMut(Preparing),
    ) -> Result<String> {
        self.ask(Request::LookUp(link.to_text(), way), on_step).await
    }

    /// The same for a text that holds a link of the `wanted` kind. Any other is returned as it is.
    pub async fn resolve(&self, text: &str, wanted: TicketKind) -> Result<String> {
        match Link::find(text, Clock::start().now(), wanted)? {
            Some(link) => self.look_up(&link, Way::of(wanted), drop).await,
            None => Ok(text.into()),
        }
    }

    /// Gives the transfer's id.
    pub async fn accept(&self, ticket: &str, folder: &Path, way: Way) -> Result<String> {
        self.ask(Request::Accept { ticket: ticket.into(), folder: folder.into(), way }, drop).await
    }

    pub async fn accept_by_hand(
        &self,
        ticket: &str,
        folder: &Path,
        on_step: impl FnMut(Preparing),
    ) -> Result<HandReply> {
        self.ask(Request::AcceptByHand { ticket: ticket.into(), folder: folder.into() }, on_step)
            .await
    }

    /// Takes in a reply that was carried by hand, and gives the transfer's id.
    pub async fn import(&self, reply: &str) -> Result<String> {
        self.ask(Request::Import(reply.into()), drop).await
    }

    /// Gives the id of the transfer that tells the sender.
    pub async fn decline(&self, ticket: &str, way: Way) -> Result<String> {
        self.ask(Request::Decline(ticket.into(), way), drop).await
    }

    /// Returns once the transfer's keys and partial data are gone.
    pub async fn cancel(&self, id: &str) -> Result<TransferSnapshot> {
        expected(*self.ask::<Box<Answer>>(Request::Cancel(id.into()), drop).await?)
    }

    /// Gives the invitation's text. `name` is this device's, and by default the machine's.
    pub async fn invite(&self, name: Option<String>, approved: bool) -> Result<String> {
        self.ask(Request::Invite { name, approved }, drop).await
    }

    /// Gives its link, if the swarm takes one.
    pub async fn publish_invitation(&self, invitation: &str) -> Result<Option<String>> {
        self.ask(Request::PublishInvitation(invitation.into()), drop).await
    }

    /// Says whether the device that presents the invitation may join.
    pub async fn decide(&self, invitation: &str, admit: bool) -> Result<()> {
        self.ask(Request::Decide { invitation: invitation.into(), admit }, drop).await
    }

    /// [`Self::joining`] then says how it goes.
    pub async fn join_squad(&self, invitation: &str, name: Option<String>) -> Result<()> {
        self.ask(Request::JoinSquad { invitation: invitation.into(), name }, drop).await
    }

    /// Gives the device's peer id.
    pub async fn remove(&self, device: &str) -> Result<String> {
        self.ask(Request::Remove(device.into()), drop).await
    }

    pub async fn leave(&self) -> Result<()> {
        self.ask(Request::Leave, drop).await
    }

    pub async fn reset_guards(&self) -> Result<()> {
        self.ask(Request::ResetGuards, drop).await
    }

    /// Makes the home unlisted. A node that lasts starts anew for that, and is waited for.
    pub async fn stop_relaying(&self) -> Result<()> {
        const RESTART: std::time::Duration = std::time::Duration::from_secs(30);
        const PAUSE: std::time::Duration = std::time::Duration::from_millis(50);
        let is_lasting = self.stance().await?.mode == super::RunMode::Lasting;
        match self.settle_listing(ListingStep::StopRelaying).await {
            Err(error) if error.kind() != ErrorKind::NoNode => return Err(error),
            _ => {}
        }
        let limit = tokio::time::Instant::now() + RESTART;
        loop {
            if !is_lasting || self.stance().await.is_ok_and(|stance| !stance.is_listed) {
                return Ok(());
            }
            if tokio::time::Instant::now() > limit {
                return Err(Error::new(
                    ErrorKind::NoNode,
                    "the node has not started again: start it, and try once more",
                ));
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    /// True if the home is listed, and the question or the warning was due.
    pub async fn settle_listing(&self, step: ListingStep) -> Result<bool> {
        self.ask(Request::SettleListing(step), drop).await
    }

    #[cfg(feature = "lab")]
    pub async fn measure(&self, measure: Measure) -> Result<Option<Measured>> {
        self.ask(Request::Measure(measure), drop).await
    }

    fn watch<T>(&self, query: Query) -> Watch<T> {
        Watch { client: self.clone(), query, changes: None, answer: PhantomData }
    }

    async fn ask<T: TryFrom<Response>>(
        &self,
        request: Request,
        mut on_step: impl FnMut(Preparing),
    ) -> Result<T> {
        let mut responses = self.open(request);
        loop {
            match next(&mut responses).await? {
                Response::Preparing(step) => on_step(step),
                response => return expected(response),
            }
        }
    }

    fn open(&self, request: Request) -> Responses {
        match (&self.0, request) {
            (Transport::Direct(service), request) => service.serve(request),
            (Transport::Socket(home), request) => control::request(home.clone(), request),
            (Transport::Stored(node, clock), Request::Query(query)) => {
                stream::iter([node.query(clock.now(), &query).map(|a| Box::new(a).into())]).boxed()
            }
            (Transport::Stored(..), _) => stream::empty().boxed(),
        }
    }
}

impl<T: TryFrom<Answer>> Watch<T> {
    /// How it stands now.
    pub fn get(&self) -> impl Future<Output = Result<T>> + use<T> {
        let (client, request) = (self.client.clone(), Request::Query(self.query.clone()));
        async move { expected(*client.ask::<Box<Answer>>(request, drop).await?) }
    }

    /// The same the first time, or after an error. After that it waits for a change.
    pub async fn next(&mut self) -> Result<T> {
        let open = || self.client.open(Request::Watch(self.query.clone()));
        let response = next(self.changes.get_or_insert_with(open)).await;
        let response = response.inspect_err(|_| self.changes = None)?;
        expected(*expected::<Box<Answer>, _>(response)?)
    }

    pub async fn until(&mut self, mut is_wanted: impl FnMut(&T) -> bool) -> Result<T> {
        loop {
            let answer = self.next().await?;
            if is_wanted(&answer) {
                return Ok(answer);
            }
        }
    }
}

fn read_card(text: &str) -> Result<String> {
    let missing = || {
        let message =
            "there is no card in this text: a card is one line that starts with \"spores1\"";
        Error::new(ErrorKind::BadTicket, message)
    };
    let card = Link::find(text, Clock::start().now(), TicketKind::Personal)?.ok_or_else(missing)?;
    Ok(card.to_text())
}

async fn next(responses: &mut Responses) -> Result<Response> {
    responses.try_next().await?.ok_or(()).map_err(stopped)
}
