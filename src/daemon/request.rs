//! What a client can ask of a running node, and what comes back. None of it is public, but for the
//! types that the library hands on.

use std::ffi::OsString;

use futures::stream::BoxStream;
use serde::{Deserialize, Serialize};

#[cfg(feature = "lab")]
use crate::protocol::endpoint::meter::{Measure, Measured};
use crate::protocol::endpoint::people::Recipient;
use crate::protocol::endpoint::squad::SquadStatus;
use crate::protocol::endpoint::transfer::{TransferStatus, Way};
use crate::protocol::endpoint::transfers::OfferOptions;
use crate::protocol::error::Result;
use crate::protocol::node::{Answer, Query, Status, SwarmInvitation};
use crate::protocol::variants::variants;
use crate::store::LeftOut;

/// The client's method of the same name says what each does.
#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    Stance,
    GiveWay,
    Query(Query),
    Watch(Query),
    Events,
    Join(Vec<String>),
    JoinSwarm(SwarmInvitation),
    CheckProxy,
    Offer {
        what: SendRequest,
        options: OfferOptions,
    },
    Deliver {
        what: SendRequest,
        to: Target,
    },
    AddContact {
        name: String,
        folder: OsString,
        card: Option<String>,
    },
    RemoveContact(String),
    MarkRead(Vec<String>),
    ClearHistory,
    EraseKeys,
    Withdraw,
    OpenInbox {
        folder: OsString,
        quota: u64,
        options: OfferOptions,
        abandoned: Vec<String>,
    },
    LookUp(String, Way),
    Accept {
        ticket: String,
        folder: OsString,
        way: Way,
    },
    AcceptByHand {
        ticket: String,
        folder: OsString,
    },
    Import(String),
    Decline(String, Way),
    Cancel(String),
    Invite {
        name: Option<String>,
        approved: bool,
    },
    PublishInvitation(String),
    Decide {
        invitation: String,
        admit: bool,
    },
    JoinSquad {
        invitation: String,
        name: Option<String>,
    },
    Remove(String),
    Leave,
    ResetGuards,
    SettleListing(crate::protocol::endpoint::listing::ListingStep),
    #[cfg(feature = "lab")]
    Measure(Measure),
}

impl Request {
    /// Whether its user would wait in vain for a proxy that is down.
    pub(super) fn needs_swarm(&self) -> bool {
        match self {
            Self::Offer { what: SendRequest { way, .. }, .. }
            | Self::LookUp(_, way)
            | Self::Accept { way, .. } => *way == Way::Swarm,
            Self::Join(_) | Self::JoinSwarm(_) | Self::CheckProxy => true,
            Self::Deliver { to, .. } => matches!(to, Target::Inbox { .. }),
            Self::OpenInbox { .. } | Self::AcceptByHand { .. } | Self::JoinSquad { .. } => true,
            _ => false,
        }
    }
}

variants! {
    #[derive(Serialize, Deserialize)]
    pub(crate) enum Response {
        Preparing(Preparing),
        Done(()),
        Yes(bool),
        Stance(Stance),
        Text(String),
        MaybeText(Option<String>),
        Failures(Vec<Option<String>>),
        Joined(Joined),
        Offer(Offer),
        Delivery(Delivery),
        HandReply(HandReply),
        Answer(Box<Answer>),
        Event(Box<Event>),
        #[cfg(feature = "lab")]
        Measured(Option<Measured>),
    }
}

/// One response, perhaps after some `Preparing`; or for `Watch` and `Events`, one for each change.
/// Dropping it abandons the request.
pub(super) type Responses = BoxStream<'static, Result<Response>>;

/// What a user asks to send.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct SendRequest {
    /// Absolute.
    pub paths: Vec<OsString>,
    pub is_note: bool,
    /// Bytes a second.
    pub rate_limit: Option<u64>,
    pub keeps_attributes: bool,
    /// The ids of transfers of which one is taken up, if it is of the same thing.
    pub abandoned: Vec<String>,
    /// For an offer.
    pub way: Way,
}

/// Whom a delivery is for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Target {
    /// The inbox with this ticket. With a folder, its owner may answer into that.
    Inbox {
        ticket: String,
        answers: Option<OsString>,
    },
    Known(Recipient),
}

/// What came of joining a swarm.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Joined {
    /// Nobody else was found under its name.
    pub is_first: bool,
    /// The ways in that did not work, though another did.
    pub failures: Vec<String>,
}

/// What was open already when the same thing was asked for.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Earlier {
    /// Nothing new was started.
    pub is_taken_up: bool,
    /// The ids of the others.
    pub alike: Vec<String>,
}

/// Each serves wherever an earlier one would.
#[derive(Clone, Copy, PartialEq, PartialOrd, Serialize, Deserialize)]
pub(crate) enum RunMode {
    /// Run by a command until it is done. It is unlisted, since its descriptor would outlive it by
    /// days and fill other people's layers with a dead relay.
    Temporary,
    /// The same, but it listens, for a device that answers an invitation.
    Inviting,
    Lasting,
}

/// How a node runs.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Stance {
    pub mode: RunMode,
    pub is_local: bool,
    /// Whether the home relays when its node lasts.
    #[serde(default)]
    pub is_listed: bool,
    pub proxy: Option<std::net::SocketAddr>,
}

/// What happens before there is a ticket.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Preparing {
    Hashing { done: u64, total: u64 },
    Waiting(String),
}

/// Something on offer, or an inbox.
#[derive(Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Offer {
    /// The transfer's id on this device.
    pub id: String,
    /// The line to hand over; empty with [`OfferOptions::ticket_only`]. Whoever first uses an
    /// offer's link gets the files.
    pub link: String,
    /// The same as a long text, which needs no look-up. It is empty if the link was made with no network.
    pub ticket: String,
    /// The swarm was out of reach. The link leads nowhere until this device has reached it.
    #[serde(default)]
    pub unpublished: bool,
    /// It was made from stored state.
    #[serde(default)]
    pub(crate) is_offline: bool,
    pub(crate) left_out: LeftOut,
    #[serde(default)]
    pub(crate) earlier: Earlier,
}

/// Something on its way to an inbox.
#[derive(Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Delivery {
    /// The transfer's id on this device.
    pub id: String,
    /// If answers are allowed: the id of the inbox that takes them.
    #[serde(default)]
    pub answers: Option<String>,
    pub(crate) left_out: LeftOut,
    #[serde(default)]
    pub(crate) earlier: Earlier,
}

/// An answer to a ticket that is carried by hand, so that nothing is sent until the sender has it.
#[derive(Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HandReply {
    /// The transfer's id on this device.
    pub id: String,
    /// The text for the sender to import.
    pub text: String,
    /// The swarm was out of reach, so nothing can arrive until this device has reached it.
    #[serde(default)]
    pub offline: bool,
}

/// Something that has changed, as it now stands. A listener that falls behind misses steps on the
/// way, but never the last one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Event {
    /// The relays known, the guards, the addresses or the warning.
    Swarm(Status),
    /// The squad's devices, or their presence.
    Squad(SquadStatus),
    /// A transfer that is new, has moved or has ended. A delivery to an inbox is one of its own.
    Transfer(TransferStatus),
}

impl Offer {
    /// What is in the folders but is not sent, such as links and unreadable files: the first
    /// thousand paths, each with the reason.
    pub fn left_out(&self) -> &[(String, String)] {
        &self.left_out.listed
    }
}

impl Delivery {
    /// As [`Offer::left_out`].
    pub fn left_out(&self) -> &[(String, String)] {
        &self.left_out.listed
    }
}
