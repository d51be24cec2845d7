//! The libp2p swarm: its transports, its behaviours and their limits.

use std::sync::Arc;
use std::time::Duration;

use libp2p::connection_limits::{self, ConnectionLimits};
use libp2p::core::upgrade::Version;
use libp2p::identity::Keypair;
use libp2p::swarm::NetworkBehaviour;
use libp2p::{StreamProtocol, Swarm, SwarmBuilder, Transport, dns, identify, ping, tcp, yamux};
use tokio::sync::Semaphore;

use super::batched::Batched;
use super::exchange::Exchange;
use super::gossip::Gossip;
use super::handler::Terms;
use super::members::MembersOnly;
use super::security::TlsOrNoise;
use crate::error::{Error, ErrorKind, Explain, Result};
use crate::onion::MAX_RELAY_FRAME;
use crate::sampling::MAX_SWAP_FRAME;
use crate::squad::MAX_SQUAD_FRAME;

const RELAY_PROTOCOL: StreamProtocol = StreamProtocol::new("/spores/por/1.0.0");
const SAMPLING_PROTOCOL: StreamProtocol = StreamProtocol::new("/spores/rps/1.0.0");
const SQUAD_PROTOCOL: StreamProtocol = StreamProtocol::new("/spores/squad/1.0.0");
const PAIRING_PROTOCOL: StreamProtocol = StreamProtocol::new("/spores/pair/1.0.0");

/// Twice the pause between greetings to guards, which thus stay connected.
const IDLE_TIMEOUT: Duration = Duration::from_secs(90);
const PING_INTERVAL: Duration = Duration::from_secs(120);
const IDENTIFY_INTERVAL: Duration = Duration::from_secs(60 * 60);
/// Each stream may buffer about one cell that nobody has read yet.
const MAX_STREAMS: usize = 64;

#[derive(NetworkBehaviour)]
pub(super) struct Behaviour {
    /// First, so that the others never hear of a connection that it refuses.
    limits: connection_limits::Behaviour,
    identify: identify::Behaviour,
    ping: ping::Behaviour,
    pub relay: Exchange,
    pub sampling: Exchange,
    pub pairing: Exchange,
    pub squad: MembersOnly<Exchange>,
    pub gossip: Gossip,
}

pub(super) fn build(identity: Keypair) -> Result<Swarm<Behaviour>> {
    if std::env::var_os("SSLKEYLOGFILE").is_some() {
        let message =
            "SSLKEYLOGFILE is set, which would write every connection's keys to a file: unset it";
        return Err(Error::new(ErrorKind::BadSetting, message));
    }
    // With no resolver configured, names fail to resolve and all else works.
    let (resolver, resolver_options) = hickory_resolver::system_conf::read_system_conf()
        .unwrap_or_else(|_| {
            (dns::ResolverConfig::from_parts(None, vec![], vec![]), Default::default())
        });
    let mut multiplexer = yamux::Config::default();
    multiplexer.set_max_num_streams(MAX_STREAMS);
    let security = TlsOrNoise::new(&identity).explain(ErrorKind::System, "cannot set up TLS")?;
    let tcp = tcp::tokio::Transport::new(tcp::Config::new().nodelay(true))
        .map(|socket, _| Batched::new(socket))
        .upgrade(Version::V1Lazy)
        .authenticate(security)
        .multiplex(multiplexer);
    let Ok(builder) = SwarmBuilder::with_existing_identity(identity)
        .with_tokio()
        .with_quic_config(|mut config| {
            config.max_concurrent_stream_limit = MAX_STREAMS as u32;
            config.max_stream_data = MAX_RELAY_FRAME as u32 + 1024;
            config.max_connection_data = 8 * config.max_stream_data;
            config
        })
        .with_other_transport(|_| tcp);
    let Ok(builder) =
        builder.with_dns_config(resolver, resolver_options).with_behaviour(Behaviour::new);
    let swarm = builder.with_swarm_config(|config| {
        // Lazy negotiation saves a round trip on every cell.
        config
            .with_idle_connection_timeout(IDLE_TIMEOUT)
            .with_substream_upgrade_protocol_override(Version::V1Lazy)
    });
    Ok(swarm.build())
}

impl Behaviour {
    fn new(identity: &Keypair) -> Self {
        let limits = ConnectionLimits::default()
            .with_max_pending_incoming(Some(128))
            .with_max_established_incoming(Some(512))
            .with_max_established_per_peer(Some(8));
        // The same words from every node, and no word of its local network.
        let identify = identify::Config::new("/spores/1.0.0".into(), identity.public())
            .with_agent_version("spores".into())
            .with_hide_listen_addrs(true)
            .with_cache_size(0)
            .with_interval(IDENTIFY_INTERVAL);
        let exchange = |name, max_request, max_response, budget| {
            let budget = Arc::new(Semaphore::new(budget));
            let keeps_alive = name == SQUAD_PROTOCOL;
            Exchange::new(Terms { name, max_request, max_response, budget, keeps_alive })
        };
        Self {
            limits: connection_limits::Behaviour::new(limits),
            identify: identify::Behaviour::new(identify),
            ping: ping::Behaviour::new(ping::Config::new().with_interval(PING_INTERVAL)),
            relay: exchange(RELAY_PROTOCOL, MAX_RELAY_FRAME, 64, 24 << 20),
            sampling: exchange(SAMPLING_PROTOCOL, MAX_SWAP_FRAME, MAX_SWAP_FRAME, 2 << 20),
            pairing: exchange(PAIRING_PROTOCOL, MAX_SQUAD_FRAME, MAX_SQUAD_FRAME, 2 << 20),
            squad: MembersOnly::new(exchange(
                SQUAD_PROTOCOL,
                MAX_SQUAD_FRAME,
                MAX_SQUAD_FRAME,
                16 << 20,
            )),
            gossip: Gossip::silent(),
        }
    }
}
