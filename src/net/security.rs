//! Offers TLS and noise on one connection, TLS first.

use std::time::Duration;

use futures::future::{BoxFuture, Either as Secured};
use futures::{AsyncRead, AsyncWrite, FutureExt};
use libp2p::core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade, UpgradeInfo};
use libp2p::identity::Keypair;
use libp2p::{PeerId, noise, tls};

use super::tls::Tls;

const TLS: &str = "/tls/1.0.0";
const NOISE: &str = "/noise";
/// Each step of a dial gets this long, so one that moves on a slow line is not cut off: the
/// connection, the handshake, and the choice of a multiplexer.
pub(super) const STEP_LIMIT: Duration = Duration::from_secs(10);

/// libp2p has such a choice only inside its builder, which cannot wrap the socket beneath.
#[derive(Clone)]
pub(super) struct TlsOrNoise {
    tls: Tls,
    noise: noise::Config,
}

impl TlsOrNoise {
    pub fn new(identity: &Keypair) -> std::io::Result<Self> {
        Ok(Self {
            tls: Tls::new(identity)?,
            noise: noise::Config::new(identity).map_err(std::io::Error::other)?,
        })
    }
}

type Stream<S> = Secured<tls::TlsStream<S>, noise::Output<S>>;
type Handshake<S> = BoxFuture<'static, std::io::Result<(PeerId, Stream<S>)>>;

impl UpgradeInfo for TlsOrNoise {
    type Info = &'static str;
    type InfoIter = [&'static str; 2];

    fn protocol_info(&self) -> Self::InfoIter {
        [TLS, NOISE]
    }
}

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> InboundConnectionUpgrade<S>
    for TlsOrNoise
{
    type Output = (PeerId, Stream<S>);
    type Error = std::io::Error;
    type Future = Handshake<S>;

    fn upgrade_inbound(self, socket: S, name: &'static str) -> Handshake<S> {
        match name {
            TLS => finish(self.tls.accept(socket), Secured::Left),
            _ => finish(self.noise.upgrade_inbound(socket, name), Secured::Right),
        }
    }
}

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> OutboundConnectionUpgrade<S>
    for TlsOrNoise
{
    type Output = (PeerId, Stream<S>);
    type Error = std::io::Error;
    type Future = Handshake<S>;

    fn upgrade_outbound(self, socket: S, name: &'static str) -> Handshake<S> {
        match name {
            TLS => finish(self.tls.connect(socket), Secured::Left),
            _ => finish(self.noise.upgrade_outbound(socket, name), Secured::Right),
        }
    }
}

fn finish<S: 'static, T: 'static, E: std::error::Error + Send + Sync + 'static>(
    handshake: impl Future<Output = Result<(PeerId, T), E>> + Send + 'static,
    wrap: fn(T) -> Stream<S>,
) -> Handshake<S> {
    let secure = async move {
        let secured = tokio::time::timeout(STEP_LIMIT, handshake).await?;
        secured.map(|(peer, stream)| (peer, wrap(stream))).map_err(std::io::Error::other)
    };
    secure.boxed()
}
