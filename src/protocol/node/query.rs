//! What can be asked of a node without changing it.

use libp2p::Multiaddr;
use serde::{Deserialize, Serialize};

use super::invitation::SwarmInvitation;
use super::status::{Checkup, Overview, Status, TransferSnapshot, find_transfer, is_settled};
use crate::protocol::endpoint::squad::{Invitation, InviteProgress, JoinProgress, SquadStatus};
use crate::protocol::endpoint::transfer::{Likeness, Ticket, Way};
use crate::protocol::endpoint::{Endpoint, Event, View};
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::relay::sampling::{SearchReport, SeedReport};
use crate::protocol::variants::variants;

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
        let transfers = endpoint.transfers();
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
            Self::IsSettled => {
                let mut ended = transfers.iter().filter(|transfer| transfer.outcome().is_some());
                ended.all(|transfer| is_settled(endpoint, transfer.id)).into()
            }
        })
    }
}
