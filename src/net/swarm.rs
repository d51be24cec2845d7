//! The libp2p swarm: its transports, its behaviours and their limits.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use libp2p::core::upgrade::Version;
use libp2p::identity::Keypair;
use libp2p::swarm::NetworkBehaviour;
use libp2p::{Multiaddr, StreamProtocol, Swarm, Transport, identify, ping, relay};

use super::activity::Activities;
use super::budget::Budget;
use super::exchange::Exchange;
use super::gate::{Gate, is_circuit};
use super::gossip::Gossip;
use super::kademlia::Kademlia;
use super::lane::{ByLane, Clients};
use super::members::MembersOnly;
use super::nat::Nat;
use super::protocol::ProtocolConfig;
use super::screen::Screened;
use super::transport::Controls;
use super::{Medium, Options, transport};
use crate::protocol::census::{MAX_CENSUS_REQUEST, MAX_CENSUS_RESPONSE};
use crate::protocol::endpoint::squad::MAX_SQUAD_FRAME;
use crate::protocol::error::Result;
use crate::protocol::onion::MAX_RELAY_FRAME;
use crate::protocol::relay::sampling::MAX_SWAP_FRAME;
use crate::protocol::transport::{LANE_PLACES, preference};

const RELAY_PROTOCOL: StreamProtocol = StreamProtocol::new("/spores/por/1.0.0");
const SAMPLING_PROTOCOL: StreamProtocol = StreamProtocol::new("/spores/rps/1.0.0");
const CENSUS_PROTOCOL: StreamProtocol = StreamProtocol::new("/spores/census/1.0.0");
const SQUAD_PROTOCOL: StreamProtocol = StreamProtocol::new("/spores/squad/1.0.0");
const PAIRING_PROTOCOL: StreamProtocol = StreamProtocol::new("/spores/pair/1.0.0");
const NEARBY_PROTOCOL: StreamProtocol = StreamProtocol::new("/spores/nearby/1.0.0");
pub(super) const AGENT: &str = "spores";

/// Well above the pause between greetings to guards, which thus stay connected.
const IDLE_TIMEOUT: Duration = Duration::from_secs(90);
/// Pings keep NAT mappings open, and two that fail end a connection.
pub(super) const PING_INTERVAL: Duration = Duration::from_secs(15);
const IDENTIFY_INTERVAL: Duration = Duration::from_secs(60 * 60);
/// Streams of one connection that have not yet named their protocol.
const MAX_UNNAMED_STREAMS: usize = 16;
/// The least pause between a connection's requests, over time, where each costs signature checks.
const SWAP_PACE: Duration = Duration::from_secs(1);
/// A client asks for descriptors once for each link that it makes or follows.
const CENSUS_PACE: Duration = Duration::from_millis(20);
const PAIRING_PACE: Duration = Duration::from_millis(200);

#[derive(NetworkBehaviour)]
pub(super) struct Behaviour {
    /// First, so that the other behaviours never hear of a connection that the gate refuses.
    pub gate: Gate,
    identify: identify::Behaviour,
    ping: ping::Behaviour,
    pub nat: Nat,
    pub relay: Exchange,
    pub sampling: Exchange,
    pub census: Exchange,
    pub pairing: Exchange,
    pub squad: MembersOnly<Exchange>,
    pub gossip: Gossip,
    pub kademlia: Kademlia,
}

pub(super) fn build(
    identity: Keypair,
    options: &Options,
    takes_circuits: Arc<AtomicBool>,
    controls: &Controls,
) -> Result<Swarm<Behaviour>> {
    let me = identity.public().to_peer_id();
    let (circuits, client) = relay::client::new(me);
    let transport = transport::build(&identity, options.medium, Some(circuits), controls)?;
    let nat = Nat::new(me, client, options, takes_circuits);
    let behaviour = Behaviour::new(&identity, options, nat, &controls.clients);
    let transport = Screened(transport, behaviour.gate.screen.clone()).boxed();
    // Lazy negotiation saves a round trip on every cell.
    let config = libp2p::swarm::Config::with_tokio_executor()
        .with_idle_connection_timeout(IDLE_TIMEOUT)
        .with_max_negotiating_inbound_streams(MAX_UNNAMED_STREAMS)
        .with_substream_upgrade_protocol_override(Version::V1Lazy);
    Ok(Swarm::new(transport, behaviour, me, config))
}

/// The addresses of the swarm's own sockets, the best first. Circuits are left out.
pub(super) fn listeners(swarm: &Swarm<Behaviour>) -> Vec<Multiaddr> {
    let mut listeners: Vec<_> = swarm.listeners().filter(|a| !is_circuit(a)).cloned().collect();
    listeners.sort_by_key(|address| (preference(address), address.clone()));
    listeners
}

impl Behaviour {
    fn new(identity: &Keypair, options: &Options, nat: Nat, clients: &Clients) -> Self {
        // Every node gives the same agent and version, and none of its local addresses.
        let identify = identify::Config::new("/spores/1.0.0".into(), identity.public())
            .with_agent_version(AGENT.into())
            .with_hide_listen_addrs(true)
            .with_cache_size(0)
            .with_interval(IDENTIFY_INTERVAL);
        let activities = Activities::default();
        let exchange = |name, max_request, max_response, budget, pace| {
            let keeps_alive = name == SQUAD_PROTOCOL;
            // With room for a request from every place, none that has only one is ever the greediest.
            let is_for_clients =
                [RELAY_PROTOCOL, SAMPLING_PROTOCOL, CENSUS_PROTOCOL].contains(&name);
            let for_clients = if is_for_clients { LANE_PLACES * max_request } else { budget };
            let budgets = ByLane { clients: Budget::new(for_clients), others: Budget::new(budget) };
            let reuses_streams = [RELAY_PROTOCOL, NEARBY_PROTOCOL].contains(&name);
            Exchange::new(ProtocolConfig {
                name,
                max_request,
                max_response,
                budgets,
                clients: clients.clone(),
                activities: activities.clone(),
                pace,
                keeps_alive,
                reuses_streams,
            })
        };
        let (swap, squad, unpaced) = (MAX_SWAP_FRAME, MAX_SQUAD_FRAME, Duration::ZERO);
        // A verdict on a cell, or a ticket.
        let (carrier, answer) = match options.medium {
            Medium::Lan => (NEARBY_PROTOCOL, 8 * 1024),
            _ => (RELAY_PROTOCOL, 64),
        };
        let ping = ping::Config::new().with_interval(PING_INTERVAL).with_timeout(PING_INTERVAL);
        Self {
            gate: Gate::new(options.policy.clone()),
            kademlia: Kademlia::new(identity.public().to_peer_id(), options.policy.clone()),
            identify: identify::Behaviour::new(identify),
            ping: ping::Behaviour::new(ping),
            nat,
            relay: exchange(carrier, MAX_RELAY_FRAME, answer, 24 << 20, unpaced),
            sampling: exchange(SAMPLING_PROTOCOL, swap, swap, 2 << 20, SWAP_PACE),
            census: exchange(
                CENSUS_PROTOCOL,
                MAX_CENSUS_REQUEST,
                MAX_CENSUS_RESPONSE,
                1 << 20,
                CENSUS_PACE,
            ),
            pairing: exchange(PAIRING_PROTOCOL, squad, squad, 2 << 20, PAIRING_PACE),
            squad: MembersOnly::new(exchange(SQUAD_PROTOCOL, squad, squad, 16 << 20, unpaced)),
            gossip: Gossip::silent(),
        }
    }
}
