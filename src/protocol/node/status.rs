//! How a node stands, as its user is told.

use std::collections::BTreeMap;
use std::ffi::OsString;

use libp2p::PeerId;
use serde::{Deserialize, Serialize};

use super::warnings::{troubles, warnings};
use crate::protocol::endpoint::people;
use crate::protocol::endpoint::squad::SquadStatus;
use crate::protocol::endpoint::transfer::{Direction, Transfer, TransferState, TransferStatus};
use crate::protocol::endpoint::{Endpoint, Shortage, View};
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::onion::TransferId;
use crate::protocol::proto::Outcome;
use crate::protocol::relay::Twin;
use crate::protocol::relay::reachability::Reached;
use crate::protocol::text::bare;

pub(crate) const UNPUBLISHED: &str = "the link is not published yet, and will be once this device reaches \
    its swarm. Until then, whoever tries it is told that it was not found";

/// A snapshot of a node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// This device's libp2p peer id.
    pub peer_id: String,
    /// The addresses in its descriptor. With none, it is unlisted and relays nothing.
    pub published_addresses: Vec<String>,
    /// How other devices open a connection to it.
    pub reached: Reached,
    /// The name of its swarm, if it was joined by one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub swarm_name: Option<String>,
    /// Whether the IPFS DHT names this device to those who look for that name.
    #[serde(default)]
    pub announced: bool,
    /// Whether all its connections go through a proxy.
    #[serde(default)]
    pub proxied: bool,
    /// The relays in its directory; or in its census, once an unlisted device has stopped sampling.
    pub relays_known: usize,
    /// The size of the cells passed on since the node started.
    pub relayed_bytes: u64,
    /// The peer ids of this person's devices, this one among them.
    pub squad: Vec<String>,
    /// How many relays stand next to this device.
    pub guards: usize,
    /// How many relays have stood next to its squad in the last 90 days.
    #[serde(default)]
    pub guards_used: usize,
    /// The first of the warnings.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
    /// What holds it up or weakens its anonymity, the most pressing first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// Open transfers, and ended ones until they would have expired.
    pub transfers: Vec<TransferStatus>,
}

/// What `doctor` needs to know of a node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Checkup {
    pub status: Status,
    pub listeners: Vec<String>,
    /// Others should be able to dial it, and cannot.
    pub needs_circuit: bool,
    /// Why no route can be built.
    pub shortage: Option<Shortage>,
    pub has_compared_clocks: bool,
    pub clock_error: Option<i64>,
    /// It is connected to some other device just now.
    pub is_online: bool,
    pub twin: Option<Twin>,
    pub disk_troubles: Vec<String>,
    /// Those of its warnings that say why it cannot find its swarm, or be found.
    #[serde(default)]
    pub troubles: Vec<String>,
    /// For each seed that did not answer: its address, and why.
    pub silent_seeds: Vec<(String, String)>,
}

/// All that the page shows of a node.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Overview {
    pub status: Status,
    pub squad: SquadStatus,
    pub shortage: Option<Shortage>,
    pub uses_guards: bool,
    /// By the ids of transfers: the outward layers and the inward ones.
    pub routes: BTreeMap<String, [Vec<Vec<RouteMember>>; 2]>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct RouteMember {
    pub peer_id: String,
    pub is_guard: bool,
    pub is_connected: bool,
}

/// A transfer's status, and what those who wait for its end must know besides.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct TransferSnapshot {
    pub status: TransferStatus,
    /// The other side needs nothing more from this node.
    pub is_settled: bool,
    /// Partial data is still being removed.
    pub is_clearing: bool,
    /// Where an open download goes.
    pub folder: Option<OsString>,
    /// Of an inbox; or the seats of an offer to several.
    pub deliveries: Vec<TransferStatus>,
}

impl Status {
    pub(super) fn of(view: View, endpoint: &Endpoint) -> Self {
        let (View { relay, squad, .. }, router) = (view, endpoint.router());
        let (me, relays_known) = (relay.descriptor().peer(), router.relays_known(view));
        let published = relay.descriptor().contact.addresses.iter().filter(|_| relay.is_listed());
        let (warnings, sample) = (warnings(view, endpoint, relays_known), &router.guards.sample);
        Self {
            peer_id: me.to_string(),
            published_addresses: published.map(ToString::to_string).collect(),
            reached: relay.reached(),
            swarm_name: relay.sampling().seeds.name.as_ref().map(ToString::to_string),
            announced: relay.sampling().discovery.is_announced(),
            proxied: relay.is_proxied(),
            relays_known,
            relayed_bytes: relay.relayed_bytes(),
            squad: [&me].into_iter().chain(squad.siblings()).map(PeerId::to_string).collect(),
            guards: if router.uses_guards() { sample.len() } else { 0 },
            guards_used: sample.used(view.now),
            warning: warnings.first().cloned(),
            warnings,
            transfers: (endpoint.transfers().iter().filter(|transfer| people::is_listed(transfer)))
                .map(|transfer| describe(view, endpoint, transfer))
                .collect(),
        }
    }
}

impl Checkup {
    pub(super) fn of(view: View, endpoint: &Endpoint) -> Self {
        let (relay, sampling) = (view.relay, view.relay.sampling());
        Self {
            status: Status::of(view, endpoint),
            listeners: relay.listeners().iter().map(ToString::to_string).collect(),
            needs_circuit: relay.is_sought(endpoint.owner(view.now))
                && relay.reached() == Reached::OutboundOnly,
            shortage: endpoint.router().shortage(view),
            has_compared_clocks: sampling.clock_samples.lead().is_some(),
            clock_error: sampling.clock_error(),
            is_online: relay.is_online(view.connections),
            twin: relay.twin(view.now),
            disk_troubles: (endpoint.transfers().iter())
                .filter_map(|t| Some(format!("transfer {}: {}", t.id, t.disk_trouble()?)))
                .collect(),
            troubles: troubles(view),
            silent_seeds: sampling
                .seeds
                .failures()
                .map(|(at, why)| (at.to_string(), why))
                .collect(),
        }
    }
}

impl Overview {
    pub(super) fn of(view: View, endpoint: &Endpoint) -> Self {
        let (router, transfers) = (endpoint.router(), endpoint.transfers());
        let connections =
            if router.uses_guards() { &router.access.connections } else { view.connections };
        let member = |peer: PeerId| RouteMember {
            peer_id: peer.to_string(),
            is_guard: router.guards.sample.contains(&peer),
            is_connected: connections.is_ready(view.now, &peer),
        };
        let layers = |layers: Vec<Vec<PeerId>>| {
            layers.into_iter().map(|layer| layer.into_iter().map(member).collect()).collect()
        };
        let routes = transfers.iter().filter_map(|transfer| {
            let route = transfers.route(transfer.id)?;
            Some((transfer.id.to_string(), [route.outward, route.inward].map(layers)))
        });
        Self {
            status: Status::of(view, endpoint),
            squad: endpoint.squad_status(view),
            shortage: router.shortage(view),
            uses_guards: router.uses_guards(),
            routes: routes.collect(),
        }
    }
}

impl TransferSnapshot {
    pub(super) fn of(view: View, endpoint: &Endpoint, transfer: &Transfer) -> Self {
        let (id, transfers) = (transfer.id, endpoint.transfers());
        let deliveries = transfers
            .iter()
            .filter(|part| part.inbox.or(part.role.offer()) == Some(id) && people::is_listed(part));
        Self {
            status: describe(view, endpoint, transfer),
            is_settled: is_settled(endpoint, id),
            is_clearing: transfers.iter().any(|t| t.belongs_to(id) && t.is_clearing()),
            folder: (transfer.direction == Direction::Receive && transfer.outcome().is_none())
                .then(|| transfer.paths().first().map(Into::into))
                .flatten(),
            deliveries: deliveries.map(|delivery| describe(view, endpoint, delivery)).collect(),
        }
    }

    /// Whether it has ended, and its partial data is gone.
    pub fn is_over(&self) -> bool {
        self.status.state.has_ended() && !self.is_clearing
    }
}

/// The transfer whose id starts with `prefix`.
pub(super) fn find_transfer<'a>(endpoint: &'a Endpoint, prefix: &str) -> Result<&'a Transfer> {
    let is_meant = |t: &&Transfer| t.id.starts_with(prefix) && t.listed_until() != Some(0);
    let mut matches = endpoint.transfers().iter().filter(is_meant);
    let problem = match (matches.next(), matches.next()) {
        (Some(transfer), None) if !bare(prefix).is_empty() => return Ok(transfer),
        (Some(_), Some(_)) => "several transfers have an id that starts with",
        _ => "this home has no transfer with the id",
    };
    let message = format!("{problem} \"{prefix}\": `spores status` lists them");
    Err(Error::new(ErrorKind::UnknownTransfer, message))
}

/// Whether the other side has been told all that it must be of this transfer's end.
pub(super) fn is_settled(endpoint: &Endpoint, id: TransferId) -> bool {
    let transfers = endpoint.transfers();
    if let Some(nearby) = transfers.get(id).filter(|transfer| transfer.nearby.is_some()) {
        return !nearby.is_talking() && transfers.direct.is_idle();
    }
    !transfers.iter().any(|transfer| transfer.belongs_to(id) && transfer.is_talking())
        && !endpoint.links().is_withdrawing(id)
        && endpoint.router().is_idle()
}

fn describe(view: View, endpoint: &Endpoint, transfer: &Transfer) -> TransferStatus {
    let mut status = TransferStatus::of(transfer);
    let link =
        endpoint.links().link(transfer.id).filter(|_| transfer.role.correspondent().is_none());
    status.unpublished = link.is_some() && !endpoint.links().is_published(transfer.id);
    status.link = status.link.or(link);
    people::annotate(&mut status, transfer, endpoint.transfers());
    if let Some(count) = status.receivers {
        let outcomes = || endpoint.transfers().seats(transfer.id).map(Transfer::outcome);
        let (came, done) =
            (outcomes().count(), outcomes().flatten().filter(|o| *o == Outcome::Complete).count());
        let tally = format!("receivers: {came} of {count} have come, and {done} have all of it");
        status.error = status.error.map(|e| Error::new(e.kind(), format!("{e} ({tally})")));
        status.note = status.note.map(|_| tally);
    }
    let shortage =
        endpoint.router().guards.obstacle().or(endpoint.transfers().shortage(transfer.id));
    let shortage = shortage.map(|shortage| shortage.to_string());
    let store = (endpoint.transfers().waits_for_store(view.now, transfer.id))
        .then(|| "waiting for the disk that holds this device's home".into());
    let obstacle = match status.nearby {
        true => store,
        false => view.check_clock().err().map(|error| error.to_string()).or(store).or(shortage),
    };
    let obstacle = if status.unpublished { Some(UNPUBLISHED.into()) } else { obstacle };
    if obstacle.is_some() && !status.state.has_ended() {
        (status.state, status.note) = (TransferState::Waiting, obstacle);
    }
    status
}
