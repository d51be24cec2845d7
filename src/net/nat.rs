//! libp2p's protocols for devices behind NAT, and their limits: AutoNAT, circuit relay v2, DCUtR.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use libp2p::swarm::behaviour::toggle::Toggle;
use libp2p::swarm::{FromSwarm, NetworkBehaviour, NewExternalAddrCandidate};
use libp2p::{Multiaddr, PeerId, autonat, dcutr, relay};

use super::Options;
use super::shield::Shielded;

/// A node with a cap cannot count a circuit's bytes, so it lends only enough for a hole punch.
pub(super) const SMALL_CIRCUIT: u64 = 128 * 1024;
const MAX_CIRCUITS: usize = 256;
const MAX_CIRCUITS_PER_PEER: usize = 32;
const CIRCUIT_LIFE: Duration = Duration::from_secs(60 * 60);
/// One for each inbound connection, since a reservation costs no more than that does.
const MAX_RESERVATIONS: usize = 512;
/// In effect as long as the connection: a renewal that races the expiry makes libp2p's relay panic.
const RESERVATION_LIFE: Duration = Duration::from_secs(10 * 365 * 24 * 60 * 60);
/// The token buckets for reservations and for circuits: this many at once from one address, then
/// one a second.
const BURST: NonZeroU32 = NonZeroU32::new(64).unwrap();
/// How often AutoNAT looks whether the core has named a server to ask.
const PROBE_POLL: Duration = Duration::from_secs(1);

#[derive(NetworkBehaviour)]
pub(super) struct Nat {
    /// AutoNAT version 1, whose server dials only the address that a request came from. Version 2
    /// never tests an address twice, and keeps every one that a peer has named.
    pub probe: Toggle<Shielded<autonat::Behaviour>>,
    /// The circuit relay, which serves while the swarm has an external address.
    pub server: Shielded<relay::Behaviour>,
    pub client: Shielded<relay::client::Behaviour>,
    pub punch: Shielded<dcutr::Behaviour>,
}

impl Nat {
    pub fn new(
        me: PeerId,
        client: relay::client::Behaviour,
        options: &Options,
        is_open: Arc<AtomicBool>,
    ) -> Self {
        let hears = |event: &FromSwarm| {
            use FromSwarm::*;
            matches!(event, ConnectionEstablished(_) | ConnectionClosed(_) | DialFailure(_))
        };
        let probe = || Shielded { inner: autonat::Behaviour::new(me, probing()), hears };
        Self {
            probe: (!options.policy.local && !options.policy.is_proxied).then(probe).into(),
            server: Shielded {
                inner: relay::Behaviour::new(me, serving(options.is_capped, is_open)),
                // When it starts or stops serving it tells every connection that it knows of, and
                // one through a circuit then panics.
                hears: |event| !matches!(event, FromSwarm::ConnectionEstablished(new) if new.endpoint.is_relayed()),
            },
            client: Shielded { inner: client, hears: |_| true },
            punch: punching(me, &[]),
        }
    }
}

/// DCUtR, libp2p's hole punching, forgets neither an address nor a punch, so it is replaced from
/// time to time. That is safe as long as it hears of no connection closing.
pub(super) fn punching(me: PeerId, addresses: &[Multiaddr]) -> Shielded<dcutr::Behaviour> {
    let mut inner = dcutr::Behaviour::new(me);
    for addr in addresses {
        inner
            .on_swarm_event(FromSwarm::NewExternalAddrCandidate(NewExternalAddrCandidate { addr }));
    }
    Shielded { inner, hears: |event| matches!(event, FromSwarm::DialFailure(_)) }
}

fn probing() -> autonat::Config {
    autonat::Config {
        boot_delay: PROBE_POLL,
        retry_interval: PROBE_POLL,
        refresh_interval: PROBE_POLL,
        throttle_server_period: Duration::ZERO,
        use_connected: false,
        // Others list kinds that are not spoken here. The gate skips those, and bounds the rest.
        max_peer_addresses: 16,
        throttle_clients_global_max: 8,
        // The gate applies the node's own idea of what is public.
        only_global_ips: false,
        ..Default::default()
    }
}

fn serving(is_capped: bool, is_open: Arc<AtomicBool>) -> relay::Config {
    let config = relay::Config {
        max_reservations: MAX_RESERVATIONS,
        reservation_duration: RESERVATION_LIFE,
        reservation_rate_limiters: Vec::new(),
        max_circuits: MAX_CIRCUITS,
        max_circuits_per_peer: MAX_CIRCUITS_PER_PEER,
        max_circuit_duration: CIRCUIT_LIFE,
        max_circuit_bytes: if is_capped { SMALL_CIRCUIT } else { 0 },
        circuit_src_rate_limiters: vec![Box::new(move |_, _: &Multiaddr, _| is_open.load(Relaxed))],
        ..Default::default()
    };
    let second = Duration::from_secs(1);
    config.reservation_rate_per_ip(BURST, second).circuit_src_per_ip(BURST, second)
}
