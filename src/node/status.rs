//! How a node stands, as its user is told.

use libp2p::PeerId;
use serde::{Deserialize, Serialize};

use super::{Job, Node, Shortage};
use crate::error::{Error, ErrorKind, Result};
use crate::identity::Descriptor;
use crate::onion::{Layer, Origin, TransferId};
use crate::time::Now;
use crate::transfer::{TransferState, TransferStatus};

/// Below this many relays, users are told how few hide them.
const SMALL_SWARM: usize = 50;
const NO_SUCH_ID: &str = "this home has no transfer with the id";

/// A snapshot of a node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// This device's libp2p peer id.
    pub peer_id: String,
    /// The addresses in its descriptor. With none, it is unlisted and relays nothing.
    pub published_addresses: Vec<String>,
    /// The devices that could be picked for a layer.
    pub relays_known: usize,
    /// The size of the cells passed on since the node started.
    pub relayed_bytes: u64,
    /// The peer ids of this person's devices, this one among them.
    pub squad: Vec<String>,
    /// How many relays stand next to this device.
    pub guards: usize,
    /// What is wrong or weak about the swarm, if anything.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
    /// Open transfers, and ended ones until they would have expired.
    pub transfers: Vec<TransferStatus>,
}

/// The layers of a transfer that this device picked, in the order that cells meet them.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct RouteView {
    pub outward: Vec<Vec<PeerId>>,
    pub inward: Vec<Vec<PeerId>>,
}

impl Node {
    pub fn status(&self, now: Now) -> Status {
        let published = self.own.contact.addresses.iter().filter(|_| self.is_listed());
        Status {
            peer_id: self.peer().to_string(),
            published_addresses: published.map(ToString::to_string).collect(),
            relays_known: self.relays(now).count(),
            relayed_bytes: self.forwarder.relayed_bytes(),
            squad: [&self.peer()]
                .into_iter()
                .chain(self.squad.siblings())
                .map(|p| p.to_string())
                .collect(),
            guards: if self.config.guards { self.guards.len() } else { 0 },
            warning: self
                .squad
                .warning()
                .filter(|_| self.squad.is_frozen())
                .map(String::from)
                .or(self.warning(now)),
            transfers: self.jobs.values().map(Job::status).collect(),
        }
    }

    /// The transfer whose id starts with `prefix`.
    pub fn find_transfer(&self, prefix: &str) -> Result<TransferId> {
        let wanted = prefix.trim().to_ascii_lowercase();
        let mut matches = self.jobs.keys().filter(|id| id.to_string().starts_with(&wanted));
        let problem = match (matches.next(), matches.next()) {
            (Some(id), None) if !wanted.is_empty() => return Ok(*id),
            (Some(_), Some(_)) => "several transfers have an id that starts with",
            _ => NO_SUCH_ID,
        };
        Err(unknown(problem, prefix))
    }

    pub fn transfer_status(&self, id: TransferId) -> Result<TransferStatus> {
        self.jobs.get(&id).map(Job::status).ok_or_else(|| unknown(NO_SUCH_ID, &id.to_string()))
    }

    /// Whether the other side has been told all that it must be of this transfer's end.
    pub fn is_settled(&self, id: TransferId) -> bool {
        self.jobs.get(&id).is_none_or(|job| !job.transfer.is_talking())
            && self.forwarder.queued_bytes(Origin::Own) == 0
    }

    pub fn route(&self, id: TransferId) -> Option<RouteView> {
        let plan = &self.jobs.get(&id)?.paths.as_ref().ok()?.plan;
        let peers = |layers: &[Layer]| {
            layers.iter().map(|layer| layer.iter().map(Descriptor::peer).collect()).collect()
        };
        Some(RouteView { outward: peers(&plan.outward), inward: peers(&plan.inward) })
    }

    pub fn warning(&self, now: Now) -> Option<String> {
        let known = self.relays(now).count();
        match self.check_swarm(now) {
            Err(Shortage::Looking) => None,
            Err(shortage) => Some(shortage.to_string()),
            Ok(()) => (known < SMALL_SWARM).then(|| {
                format!(
                    "only {known} relays hide you: whoever runs a few of them may trace a transfer"
                )
            }),
        }
    }
}

fn unknown(problem: &str, id: &str) -> Error {
    Error::new(
        ErrorKind::UnknownTransfer,
        format!("{problem} \"{id}\": `spores status` lists them"),
    )
}

impl Job {
    fn status(&self) -> TransferStatus {
        let mut status = self.transfer.status();
        if let Err(shortage) = &self.paths
            && self.transfer.is_talking()
            && !status.state.has_ended()
        {
            (status.state, status.note) = (TransferState::Waiting, Some(shortage.to_string()));
        }
        status
    }
}
