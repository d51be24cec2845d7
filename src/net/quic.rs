//! libp2p's QUIC, without TLS sessions that carry over from one peer to the next.
//!
//! It gives every peer the same server name and cannot be told not to resume, so one peer's ticket
//! would be shown, in the clear, on the way to the next. So a dial from a new port gets a transport
//! of its own. Only a hole punch and a mirror need the listening port, and share its tickets.

use std::pin::Pin;
use std::task::{Context, Poll};

use libp2p::core::Endpoint;
use libp2p::core::transport::{DialOpts, ListenerId, PortUse, TransportEvent};
use libp2p::identity::Keypair;
use libp2p::quic::{Config, Connecting, Error, tokio::Transport as Inner};
use libp2p::{Multiaddr, Transport, TransportError};

use super::security::STEP_LIMIT;
use crate::protocol::onion::MAX_RELAY_FRAME;

const MAX_STREAMS: u32 = 32;

pub(super) struct Quic {
    identity: Keypair,
    shared: Inner,
}

impl Quic {
    pub fn new(identity: &Keypair) -> Self {
        Self { identity: identity.clone(), shared: transport(identity) }
    }
}

fn transport(identity: &Keypair) -> Inner {
    let mut config = Config::new(identity);
    (config.max_concurrent_stream_limit, config.handshake_timeout) = (MAX_STREAMS, STEP_LIMIT);
    config.max_stream_data = MAX_RELAY_FRAME as u32 + 1024;
    config.max_connection_data = 2 * config.max_stream_data;
    Inner::new(config)
}

impl Transport for Quic {
    type Output = <Inner as Transport>::Output;
    type Error = Error;
    type ListenerUpgrade = Connecting;
    type Dial = <Inner as Transport>::Dial;

    fn dial(
        &mut self,
        address: Multiaddr,
        options: DialOpts,
    ) -> Result<Self::Dial, TransportError<Error>> {
        match (options.role, options.port_use) {
            (Endpoint::Dialer, PortUse::New) => transport(&self.identity).dial(address, options),
            _ => self.shared.dial(address, options),
        }
    }

    fn listen_on(&mut self, id: ListenerId, at: Multiaddr) -> Result<(), TransportError<Error>> {
        self.shared.listen_on(id, at)
    }

    fn remove_listener(&mut self, id: ListenerId) -> bool {
        self.shared.remove_listener(id)
    }

    fn poll(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<TransportEvent<Connecting, Error>> {
        Pin::new(&mut self.shared).poll(context)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use futures_rustls::rustls::server::StoresServerSessions;
    use libp2p::core::muxing::StreamMuxerExt;
    use quinn::crypto::rustls::QuicServerConfig;

    use super::*;

    /// Counts the tickets that a server is shown.
    #[derive(Debug, Default)]
    struct Shown(AtomicUsize);

    impl StoresServerSessions for Shown {
        fn put(&self, _: Vec<u8>, _: Vec<u8>) -> bool {
            true
        }

        fn get(&self, ticket: &[u8]) -> Option<Vec<u8>> {
            self.take(ticket)
        }

        fn take(&self, _: &[u8]) -> Option<Vec<u8>> {
            self.0.fetch_add(1, Relaxed);
            None
        }

        fn can_cache(&self) -> bool {
            true
        }
    }

    async fn tickets_shown(port_use: PortUse) -> usize {
        let (mut quic, shown) =
            (Quic::new(&Keypair::generate_ed25519()), Arc::new(Shown::default()));
        for _ in 0..2 {
            let mut tls = libp2p::tls::make_server_config(&Keypair::generate_ed25519()).unwrap();
            tls.session_storage = shown.clone();
            let config = quinn::ServerConfig::with_crypto(Arc::new(
                QuicServerConfig::try_from(tls).unwrap(),
            ));
            let server = quinn::Endpoint::server(config, ([127, 0, 0, 1], 0).into()).unwrap();
            let address =
                format!("/ip4/127.0.0.1/udp/{}/quic-v1", server.local_addr().unwrap().port());
            let dial =
                quic.dial(address.parse().unwrap(), DialOpts { role: Endpoint::Dialer, port_use });
            let (dialled, accepted) =
                tokio::join!(dial.unwrap(), async { server.accept().await.unwrap().await });
            let (mut connection, accepted) = (dialled.unwrap().1, accepted.unwrap());
            // The tickets were sent before this stream.
            let mut stream = accepted.open_bi().await.unwrap();
            stream.0.write_all(b"x").await.unwrap();
            std::future::poll_fn(|context| connection.poll_inbound_unpin(context)).await.unwrap();
        }
        shown.0.load(Relaxed)
    }

    #[tokio::test]
    async fn a_dial_from_a_new_port_shows_no_other_peers_ticket() {
        assert_eq!(
            [tickets_shown(PortUse::New).await, tickets_shown(PortUse::Reuse).await],
            [0, 1]
        );
    }
}
