//! What the owner can ask the endpoint to do.

use libp2p::PeerId;

use super::event::Event;
use super::links::layer_of_lookup;
#[cfg(feature = "lab")]
use super::meter::{Measure, Measured};
use super::people::{self, Parts, Recipient, contacts};
use super::router::Router;
use super::squad::{Invitation, Joining, SquadContext};
use super::transfer::{Link, Place, Source, Ticket, Way};
use super::transfers::{Issued, OfferOptions, Supply};
use super::view::{Routed, Shortage, View};
use super::{Context, Endpoint};
use crate::protocol::error::Result;
use crate::protocol::onion::TransferId;
use crate::protocol::proto::Outcome;
use crate::protocol::time::Tick;
use crate::protocol::variants::variants;

/// How long an unlisted device seeks circuits for an invitation that is about to be made.
const INVITING: Tick = Tick::from_secs(60);

/// Each comment starts with the [`Reply`].
#[derive(Clone)]
pub(crate) enum EndpointCommand {
    /// `Issued`.
    Offer { source: Source, options: OfferOptions },
    /// `Issued`, with its link. Offers across the LAN.
    OfferNearby { source: Source, options: OfferOptions },
    /// `Issued`.
    OpenInbox { folder: Place, quota: u64, options: OfferOptions },
    /// `Transfer`. Sends to someone's inbox.
    Deliver { inbox: Ticket, source: Source },
    /// `Transfer`. The same, and lets the inbox's owner answer into `folder`.
    Converse { inbox: Ticket, source: Source, folder: Place },
    /// `Transfer`. Sends to a contact, or answers a delivery.
    Write { to: Recipient, source: Source },
    /// `Transfer`: the inbox that is kept for the contact. Without their card, it makes one.
    AddContact { name: String, folder: Place, card: Option<Link> },
    /// `Transfer`: that inbox.
    RemoveContact(String),
    /// `Done`. Marks these deliveries as read.
    MarkRead(Vec<TransferId>),
    /// `Done`. Forgets the transfers that have ended, and the list of deliveries.
    ClearHistory,
    /// `Done`. Ends every transfer, inbox and contact.
    CancelAll,
    /// As the command inside, which makes do with what is stored.
    Offline(Box<EndpointCommand>),
    /// `Done`. Has a transfer's link given out before it is published.
    Reveal(TransferId),
    /// `Transfer`.
    Accept { ticket: Ticket, folder: Place, way: Way },
    /// `ByHand`.
    AcceptByHand { ticket: Ticket, folder: Place },
    /// `Transfer`. Takes in a reply that was carried by hand.
    Import(String),
    /// `Transfer`.
    Decline(Ticket, Way),
    /// `Done`.
    Cancel(TransferId),
    /// `Text`: the ticket or invitation behind a link.
    LookUp(Link),
    /// The same, across the LAN.
    LookUpNearby(Link),
    /// `Done`, once another device could dial this one. Behind NAT that takes a circuit.
    PrepareInvitation,
    /// `Invitation`. If it is `approved`, the first device to present it is admitted unasked.
    Invite { name: String, approved: bool },
    /// `Text`: its link.
    PublishInvitation(Invitation),
    /// `Done`. Says whether the device that presents this invitation may join.
    Decide { invitation: Invitation, admit: bool },
    /// `Done`, which means begun.
    JoinSquad { invitation: Invitation, name: String },
    /// `Device`. Removes the sibling with this name or peer id.
    Remove(String),
    /// `Done`.
    Leave,
    /// `Done`. Gives up the squad's guards and candidates, and draws new ones.
    ResetGuards,
    /// `Yes` if the question or the warning was due.
    SettleListing(super::listing::ListingStep),
    /// `Measured`.
    #[cfg(feature = "lab")]
    Measure(Measure),
}

variants! {
    /// What a command gives.
    pub(crate) enum Reply {
        Done(()),
        Yes(bool),
        Later(Later),
        Issued(Box<Issued>),
        Transfer(TransferId),
        ByHand((TransferId, String)),
        Text(String),
        Invitation(Invitation),
        Device(PeerId),
        #[cfg(feature = "lab")]
        Measured(Option<Measured>),
    }
}

/// Nothing can be given yet, for this reason if one is known. Repeat the command after the next
/// [`Event::Swarm`] or [`Event::Link`].
pub(crate) struct Later(pub Option<Shortage>);

impl Endpoint {
    pub fn execute(&mut self, cx: &mut Context, command: EndpointCommand) -> Result<Reply> {
        use EndpointCommand::*;
        let (command, supply) = match command {
            Offline(command) => (*command, Supply::Store),
            command => (command, Supply::Swarm),
        };
        let (transfers, router, links) = (&mut self.transfers, &mut self.router, &mut self.links);
        let (now, squad) = (cx.now, &mut self.squad);
        let view = cx.view(squad);
        Ok(match command {
            Offer { source, options } => {
                let ticket = transfers.offer(view, router, source, options, supply)?;
                self.hand_over(cx, ticket, options)
            }
            OfferNearby { source, options } => {
                let make_link = |expires| self.nearby.new_link(expires);
                Box::new(transfers.offer_nearby(view, source, options, make_link)?).into()
            }
            OpenInbox { folder, quota, options } => {
                let ticket = transfers.open_inbox(view, router, folder, quota, options, supply)?;
                self.hand_over(cx, ticket, options)
            }
            Deliver { inbox, source } => {
                pass_layer_on(view, router, &inbox, transfers.deliver(view, &inbox, source)?)
            }
            Converse { inbox, source, folder } => {
                let parts = &mut Parts { view, router, transfers, links };
                people::begin_conversation(&mut self.rng, parts, &inbox, (source, folder))?.into()
            }
            Write { to, source } => {
                let parts = &mut Parts { view, router, transfers, links };
                people::write(&self.people.mailbox, parts, &to, source)?.into()
            }
            AddContact { name, folder, card } => {
                let parts = &mut Parts { view, router, transfers, links };
                contacts::add(&mut self.rng, parts, &name, folder, card.as_ref())?.into()
            }
            RemoveContact(name) => {
                let parts = &mut Parts { view, router, transfers, links };
                contacts::remove(&mut self.people.mailbox, parts, &name)?.into()
            }
            MarkRead(ids) => {
                self.people.mark_read(now, transfers, &ids);
                Reply::Done(())
            }
            CancelAll => {
                let all = Vec::from_iter(transfers.iter().map(|transfer| transfer.id));
                for id in all {
                    transfers.get_mut(id).into_iter().for_each(|t| t.stop(now, Outcome::Cancelled));
                }
                Reply::Done(())
            }
            ClearHistory => {
                transfers.clear_history();
                self.people.mailbox.forget(|_| true);
                Reply::Done(())
            }
            Offline(command) => self.execute(cx, Offline(command))?,
            Reveal(id) => {
                links.reveal(id);
                Reply::Done(())
            }
            Accept { ticket, folder, way } => {
                pass_layer_on(view, router, &ticket, transfers.accept(view, &ticket, folder, way)?)
            }
            AcceptByHand { ticket, folder } => {
                let ticket = (&ticket, lookup_layer(view, &ticket));
                once_ready(
                    transfers.accept_by_hand(view, router, ticket, folder, supply)?.map(Some),
                )
            }
            Import(reply) => transfers.import(view, &reply)?.into(),
            Decline(ticket, way) => {
                pass_layer_on(view, router, &ticket, transfers.decline(view, &ticket, way)?)
            }
            Cancel(id) => {
                transfers.stop(now, id, Outcome::Cancelled);
                Reply::Done(())
            }
            LookUp(link) => match links.look_up(view, &link)? {
                Some(text) => text.into(),
                None => Later(router.shortage(view)).into(),
            },
            LookUpNearby(link) => once_ready(Ok(self.nearby.look_up(view, link)?)),
            PublishInvitation(invitation) => {
                once_ready(links.publish_invitation(view, router, &invitation))
            }
            PrepareInvitation => {
                let waits =
                    cx.relay.lacks_circuit() && view.check_swarm() != Err(Shortage::NoSwarm);
                self.inviting_until = now.tick + INVITING;
                if waits { Later(None).into() } else { Reply::Done(()) }
            }
            Invite { name, approved } => self.invite(cx, name, approved)?.into(),
            Decide { invitation, admit } => {
                self.events.insert(Event::Squad);
                self.squad.decide(&invitation, admit)?.into()
            }
            JoinSquad { invitation, name } => {
                self.joining = Some(Joining::start(now, squad, invitation, name)?);
                self.events.insert(Event::Squad);
                Reply::Done(())
            }
            Remove(device) => {
                let removed =
                    squad.remove(&mut SquadContext::new(now, cx.host, &mut self.rng), &device)?;
                // Drawn here and now, or the others would each draw guards of their own.
                if !squad.is_alone() {
                    router.guards.prepare();
                }
                removed.into()
            }
            Leave => {
                squad.leave(&mut SquadContext::new(now, cx.host, &mut self.rng));
                Reply::Done(())
            }
            ResetGuards => {
                router.guards.sample.reset();
                router.guards.prepare();
                Reply::Done(())
            }
            SettleListing(step) => self.listing.take(step, &mut cx.host.journal).into(),
            #[cfg(feature = "lab")]
            Measure(measure) => self.meter.perform(view, router, measure).into(),
        })
    }

    fn hand_over(
        &mut self,
        cx: &Context,
        mut issued: Routed<Issued>,
        options: OfferOptions,
    ) -> Reply {
        if let Ok((id, ticket)) = &mut issued {
            let (view, kind) = (cx.view(&self.squad), ticket.kind());
            self.links.publish(view, &self.router, (*id, ticket, kind), options.by_link);
        }
        once_ready(issued.map(|issued| Some(Box::new(issued))))
    }

    fn invite(&mut self, cx: &mut Context, name: String, approved: bool) -> Result<Invitation> {
        // Drawn here and now, or the two devices would each draw guards of their own.
        self.router.guards.prepare();
        // A sibling is told the private addresses too.
        let (listeners, published) =
            (cx.relay.listeners(), &cx.relay.descriptor().contact.addresses);
        let addresses = listeners.iter().chain(published.iter().filter(|a| !listeners.contains(a)));
        let context = &mut SquadContext::new(cx.now, cx.host, &mut self.rng);
        self.squad.invite(context, addresses.cloned().collect(), name, approved)
    }
}

/// A transfer goes on with the layer by which its link was looked up, so that the two are one draw.
fn pass_layer_on(view: View, router: &mut Router, ticket: &Ticket, id: TransferId) -> Reply {
    lookup_layer(view, ticket).into_iter().for_each(|lookup| router.layers.rename(lookup, id));
    id.into()
}

fn lookup_layer(view: View, ticket: &Ticket) -> Option<TransferId> {
    let link = Link::parse(&ticket.link).ok().filter(|_| ticket.way() == Way::Swarm)?;
    Some(layer_of_lookup(view, &link))
}

fn once_ready(result: Routed<Option<impl Into<Reply>>>) -> Reply {
    match result {
        Ok(Some(value)) => value.into(),
        Ok(None) => Later(None).into(),
        Err(shortage) => Later(Some(shortage)).into(),
    }
}
