//! The stack under a face's connections: sockets, encryption and multiplexing.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use futures::{AsyncRead, AsyncWrite};
use libp2p::core::muxing::StreamMuxerBox;
use libp2p::core::transport::Boxed;
use libp2p::core::transport::timeout::TransportTimeout;
use libp2p::core::upgrade::Version;
use libp2p::identity::Keypair;
use libp2p::{PeerId, Transport, relay, tcp};

use super::batched::Batched;
use super::lane::Clients;
use super::mux::{Pools, Yamux};
use super::options::Medium;
use super::proxy::{PROXY_LIMIT, Socks};
use super::quic::Quic;
use super::security::{STEP_LIMIT, TlsOrNoise};
use crate::protocol::error::{Error, ErrorKind, Explain, Result};

pub(super) type Stack = Boxed<(PeerId, StreamMuxerBox)>;

/// What the core changes of a stack while it runs.
#[derive(Clone, Default)]
pub(super) struct Controls {
    pub clients: Clients,
    /// Counts the times that the proxy was asked for a new circuit.
    pub circuit: Arc<AtomicU64>,
}

/// No router passes on a packet with this time to live, so it cannot leave the LAN.
const ONE_HOP: u32 = 1;

pub(super) fn build(
    identity: &Keypair,
    medium: Medium,
    circuits: Option<relay::client::Transport>,
    controls: &Controls,
) -> Result<Stack> {
    if std::env::var_os("SSLKEYLOGFILE").is_some() {
        let message =
            "SSLKEYLOGFILE is set, which would write every connection's keys to a file: unset it";
        return Err(Error::new(ErrorKind::BadSetting, message));
    }
    let security = TlsOrNoise::new(identity).explain(ErrorKind::System, "cannot set up TLS")?;
    let upgrades = (security, Pools::new(), controls.clients.clone());
    let config = tcp::Config::new().nodelay(true);
    let (sockets, limit) = match medium {
        Medium::Internet => (tcp::tokio::Transport::new(config).boxed(), STEP_LIMIT),
        Medium::Lan => (tcp::tokio::Transport::new(config.ttl(ONE_HOP)).boxed(), STEP_LIMIT),
        Medium::Proxy(proxy) => {
            (Socks::new(proxy, identity, controls.circuit.clone()).boxed(), PROXY_LIMIT)
        }
    };
    let mut stack = secure(sockets.map(|socket, _| Batched::new(socket)).boxed(), limit, &upgrades);
    if let Some(circuits) = circuits {
        stack = either(secure(circuits.boxed(), STEP_LIMIT, &upgrades), stack);
    }
    if medium == Medium::Internet {
        let quic = Quic::new(identity).map(|(peer, link), _| (peer, StreamMuxerBox::new(link)));
        stack = either(stack, quic.boxed());
    }
    let stack = TransportTimeout::with_ingoing_timeout(stack, STEP_LIMIT * 3 / 2);
    Ok(TransportTimeout::with_outgoing_timeout(stack, limit + 2 * STEP_LIMIT).boxed())
}

fn secure<S: AsyncRead + AsyncWrite + Send + Unpin + 'static>(
    sockets: Boxed<S>,
    limit: Duration,
    (security, pools, clients): &(TlsOrNoise, Pools, Clients),
) -> Stack {
    let (pools, clients) = (pools.clone(), clients.clone());
    TransportTimeout::new(sockets, limit)
        .upgrade(Version::V1Lazy)
        .authenticate(security.clone())
        .multiplex_ext(move |peer, _| Yamux { pools, caller: clients.caller(*peer) })
        .boxed()
}

fn either(first: Stack, second: Stack) -> Stack {
    first.or_transport(second).map(|either, _| either.into_inner()).boxed()
}
