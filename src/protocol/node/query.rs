//! What can be asked of a node without changing it.

use std::time::Duration;

use libp2p::Multiaddr;
use serde::{Deserialize, Serialize};

use super::invitation::SwarmInvitation;
use super::status::{Checkup, Overview, Status, TransferSnapshot, find_transfer, is_settled};
use crate::protocol::endpoint::people::{self, Contact, Conversation, Recipient, contacts};
use crate::protocol::endpoint::squad::{Invitation, InviteProgress, JoinProgress, SquadStatus};
use crate::protocol::endpoint::transfer::{Likeness, Link, Ticket, Way};
use crate::protocol::endpoint::{Endpoint, Event, Shortage, View};
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::relay::sampling::{SearchReport, SeedReport};
use crate::protocol::variants::variants;

/// With no connection at all, a call that has failed shows by then that there is no network...
const QUICK_VERDICT: Duration = Duration::from_secs(1);
/// ...and otherwise a silence of this length does.
const SILENCE: Duration = Duration::from_secs(10);

/// Each has the [`Answer`] of the same name, unless it says otherwise.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Query {
    Status,
    Checkup,
    Overview,
    Squad,
    /// The one whose id starts so.
    Transfer(String),
    /// How the last attempt to join by this address went.
    Seed(Multiaddr),
    /// How the last search for the swarm by its name went.
    Search,
    /// An invitation to this device's swarm. It has addresses if the swarm has no name, or if asked.
    SwarmInvitation {
        by_address: bool,
    },
    /// How the invitation with this text stands.
    Invitation(String),
    /// How this device's answer to an invitation stands.
    Joining,
    /// `Yes`, or the reason why no transfer could start however long one waited.
    CanStart(Way),
    /// `Yes` if the ticket with this text has not been answered yet, or the reason why it cannot be.
    IsNew(String),
    /// `Yes` if the other side of each ended transfer knows of its end.
    IsSettled,
    /// `Ids`: the open transfers of the same thing.
    Alike(Likeness),
    /// `Yes` if the swarm counts as out of reach, for a command that has waited for this long.
    IsCutOff(Duration),
    Contacts,
    Conversations,
    /// `Ids`: that of the conversation with this recipient, or the reason why nothing can be sent.
    Conversation(Recipient),
    /// `Yes`, or the reason why a contact of this name and card cannot be added.
    CanAdd(String, Option<String>),
}

variants! {
    #[derive(Clone, PartialEq, Serialize, Deserialize)]
    pub(crate) enum Answer {
        Status(Status),
        Checkup(Checkup),
        Overview(Overview),
        Squad(SquadStatus),
        Transfer(TransferSnapshot),
        Seed(SeedReport),
        Search(SearchReport),
        SwarmInvitation(SwarmInvitation),
        Invitation(InviteProgress),
        Joining(JoinProgress),
        Contacts(Vec<Contact>),
        Conversations(Vec<Conversation>),
        Yes(bool),
        Ids(Vec<String>),
    }
}

impl Query {
    /// Whether the event may have changed the answer, but for counts of what was relayed.
    pub fn is_affected_by(&self, event: Event) -> bool {
        match self {
            Self::Invitation(_) | Self::Joining => matches!(event, Event::Squad | Event::Swarm),
            Self::Seed(_) | Self::Search | Self::Checkup => event == Event::Swarm,
            Self::Transfer(prefix) => match event {
                Event::Transfer(id) => id.starts_with(prefix),
                _ => matches!(event, Event::Swarm | Event::QueueEmpty),
            },
            _ => true,
        }
    }

    pub(super) fn answer(&self, view: View, endpoint: &Endpoint) -> Result<Answer> {
        let (transfers, mailbox) = (endpoint.transfers(), endpoint.mailbox());
        Ok(match self {
            Self::Status => Status::of(view, endpoint).into(),
            Self::Checkup => Checkup::of(view, endpoint).into(),
            Self::Overview => Overview::of(view, endpoint).into(),
            Self::Squad => endpoint.squad_status(view).into(),
            Self::Transfer(prefix) => {
                TransferSnapshot::of(view, endpoint, find_transfer(endpoint, prefix)?).into()
            }
            Self::Seed(address) => {
                let report = view.relay.sampling().seeds.report(address);
                report.cloned().unwrap_or(SeedReport::Pending).into()
            }
            Self::Search => view.relay.sampling().discovery.report().clone().into(),
            Self::SwarmInvitation { by_address } => SwarmInvitation::of(view, *by_address)?.into(),
            Self::Invitation(text) => {
                view.squad.invitation_progress(view.now, &Invitation::parse(text)?)?.into()
            }
            Self::Joining => {
                let stopped = "the pairing was interrupted: try again";
                let joining = endpoint.joining().ok_or(Error::new(ErrorKind::Interrupted, stopped));
                joining?.progress()?.into()
            }
            Self::CanStart(way) => transfers.check_can_start(view, *way).map(|()| true)?.into(),
            Self::IsNew(text) => {
                transfers.check_ticket(view, &Ticket::parse(text)?)?.is_none().into()
            }
            Self::Alike(likeness) => {
                let alike = transfers.iter().filter(|transfer| likeness.fits(transfer));
                Vec::from_iter(alike.map(|transfer| transfer.id.to_string())).into()
            }
            Self::IsCutOff(waited) => is_cut_off(view, endpoint, *waited).into(),
            Self::Contacts => people::list_contacts(mailbox, transfers, endpoint.links()).into(),
            Self::Conversations => people::conversations(view.now, mailbox, transfers).into(),
            Self::Conversation(to) => {
                let aim = people::find_conversation(view.now, mailbox, transfers, to)?;
                vec![aim.conversation.to_string()].into()
            }
            Self::CanAdd(name, card) => {
                let card = card.as_deref().map(Link::parse).transpose()?;
                contacts::check_new(transfers, name, card.as_ref()).map(|()| true)?.into()
            }
            Self::IsSettled => {
                let mut ended = transfers.iter().filter(|transfer| transfer.outcome().is_some());
                ended.all(|transfer| is_settled(endpoint, transfer.id)).into()
            }
        })
    }
}

/// A swarm that answers but is too small is not out of reach, and is waited for.
fn is_cut_off(view: View, endpoint: &Endpoint, waited: Duration) -> bool {
    let (router, sampling) = (endpoint.router(), view.relay.sampling());
    let has_failed = sampling.has_been_answered()
        || sampling.seeds.failures().next().is_some()
        || matches!(sampling.discovery.report(), SearchReport::Failed(_));
    let own = if router.uses_guards() { &router.access.connections } else { view.connections };
    let is_alone = !view.relay.is_online(view.connections) && !own.is_online();
    let is_silent = own.last_heard().is_none_or(|heard| view.now.since(heard) >= SILENCE);
    let could_serve =
        matches!(view.check_swarm(), Ok(()) | Err(Shortage::NoAnswer | Shortage::Looking));
    could_serve
        && ((waited >= QUICK_VERDICT && is_alone && has_failed) || (waited >= SILENCE && is_silent))
}
