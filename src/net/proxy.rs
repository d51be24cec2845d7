//! Dialling through a SOCKS5 proxy (RFC 1928), which is how Tor is used.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, Pending};
use libp2p::core::transport::{DialOpts, ListenerId, TransportEvent};
use libp2p::identity::Keypair;
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, Transport, TransportError, tcp};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_socks::TargetAddr;
use tokio_socks::tcp::Socks5Stream;

use crate::protocol::crypto::Secret;
use crate::protocol::transport::without_peer;

/// Tor may have to build a circuit first.
pub(super) const PROXY_LIMIT: Duration = Duration::from_secs(30);
const GREETING_LIMIT: Duration = Duration::from_secs(5);
/// The version, and two ways to log in: none, and by a password.
const GREETING: [u8; 4] = [5, 2, 0, 2];

/// It only dials, and hands a DNS name to the proxy as it is.
pub(super) struct Socks {
    proxy: SocketAddr,
    /// Tor keeps streams with different credentials on different circuits. They derive from this
    /// secret of one identity's, so the proxy cannot work out whose they are.
    secret: Secret,
    circuit: Arc<AtomicU64>,
}

impl Socks {
    /// The credentials change whenever `circuit` does.
    pub fn new(proxy: SocketAddr, identity: &Keypair, circuit: Arc<AtomicU64>) -> Self {
        let secret = identity.derive_secret(b"spores/1 proxy user").and_then(|s| Secret::parse(&s));
        Self { proxy, secret: secret.expect("every face has an Ed25519 key"), circuit }
    }

    fn user(&self) -> String {
        let name = self.secret.mac(&[&self.circuit.load(Relaxed).to_be_bytes()]);
        data_encoding::HEXLOWER.encode(&name.as_bytes()[..16])
    }
}

/// Whether a SOCKS5 proxy answers there. It is asked to connect to nothing.
pub(crate) async fn check_proxy(proxy: SocketAddr) -> Result<(), String> {
    let greet = async {
        let (mut socket, mut answer) = (connect(proxy).await?, [0; 2]);
        let heard = socket.write_all(&GREETING).await.and(socket.read_exact(&mut answer).await);
        match (heard, answer) {
            (Ok(_), [5, 0 | 2]) => Ok(()),
            _ => Err(io::Error::other(format!("what answers at {proxy} is no SOCKS5 proxy"))),
        }
    };
    let silent = |_| format!("the proxy at {proxy} does not answer");
    tokio::time::timeout(GREETING_LIMIT, greet).await.map_err(silent)?.map_err(|e| e.to_string())
}

async fn connect(proxy: SocketAddr) -> io::Result<TcpStream> {
    let explain = |e: io::Error| format!("the proxy at {proxy} does not answer ({})", e.kind());
    let socket = TcpStream::connect(proxy).await.map_err(|e| io::Error::other(explain(e)))?;
    socket.set_nodelay(true).map(|()| socket)
}

fn target(address: &Multiaddr) -> Option<TargetAddr<'static>> {
    let address = without_peer(address);
    let mut parts = address.iter();
    let (host, Protocol::Tcp(port), None) = (parts.next()?, parts.next()?, parts.next()) else {
        return None;
    };
    match host {
        Protocol::Ip4(ip) => Some(TargetAddr::Ip((ip, port).into())),
        Protocol::Ip6(ip) => Some(TargetAddr::Ip((ip, port).into())),
        Protocol::Dns(name) | Protocol::Dns4(name) | Protocol::Dns6(name) => (name.len()
            <= u8::MAX.into())
        .then(|| TargetAddr::Domain(name.into_owned().into(), port)),
        _ => None,
    }
}

impl Transport for Socks {
    type Output = tcp::tokio::TcpStream;
    type Error = io::Error;
    type ListenerUpgrade = Pending<io::Result<Self::Output>>;
    type Dial = BoxFuture<'static, io::Result<Self::Output>>;

    fn dial(
        &mut self,
        to: Multiaddr,
        _: DialOpts,
    ) -> Result<Self::Dial, TransportError<io::Error>> {
        let (proxy, user) = (self.proxy, self.user());
        let dial = async move {
            let unfit = "through a proxy, only a host with a TCP port can be dialled";
            let target = target(&to).ok_or_else(|| io::Error::other(unfit))?;
            let socket = connect(proxy).await?;
            let stream =
                Socks5Stream::connect_with_password_and_socket(socket, target, &user, &user);
            let explain = |e| io::Error::other(format!("the proxy could not connect to it ({e})"));
            Ok(tcp::tokio::TcpStream(stream.await.map_err(explain)?.into_inner()))
        };
        Ok(dial.boxed())
    }

    fn listen_on(&mut self, _: ListenerId, at: Multiaddr) -> Result<(), TransportError<io::Error>> {
        Err(TransportError::MultiaddrNotSupported(at))
    }

    fn remove_listener(&mut self, _: ListenerId) -> bool {
        false
    }

    fn poll(
        self: Pin<&mut Self>,
        _: &mut Context,
    ) -> Poll<TransportEvent<Self::ListenerUpgrade, io::Error>> {
        Poll::Pending
    }
}
