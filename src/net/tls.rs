//! libp2p's TLS, with a quicker cipher.
//!
//! libp2p's own asks for ChaCha20, and takes AES-GCM from AWS-LC, which runs it at half the speed
//! of `ring` on most processors. It offers no way to change either. Certificates are still made and
//! checked by libp2p, and the key exchange is still its hybrid one.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use futures::{AsyncRead, AsyncWrite};
use futures_rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use futures_rustls::rustls::client::Resumption;
use futures_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use futures_rustls::rustls::crypto::ring::cipher_suite;
use futures_rustls::rustls::server::NoServerSessionStorage;
use futures_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use futures_rustls::rustls::{ClientConfig, DigitallySignedStruct, DistinguishedName, Error};
use futures_rustls::rustls::{ServerConfig, SignatureScheme, version};
use futures_rustls::{TlsAcceptor, TlsConnector};
use libp2p::PeerId;
use libp2p::identity::Keypair;
use libp2p::tls::{TlsStream, certificate, make_client_config, make_server_config};

#[derive(Clone)]
pub(super) struct Tls {
    client: Arc<ClientConfig>,
    server: Arc<ServerConfig>,
}

impl Tls {
    pub fn new(identity: &Keypair) -> io::Result<Self> {
        let stock_client = make_client_config(identity, None).map_err(io::Error::other)?;
        let stock_server = make_server_config(identity).map_err(io::Error::other)?;
        let mut provider = stock_client.crypto_provider().as_ref().clone();
        provider.cipher_suites = vec![
            cipher_suite::TLS13_AES_256_GCM_SHA384,
            cipher_suite::TLS13_CHACHA20_POLY1305_SHA256,
            cipher_suite::TLS13_AES_128_GCM_SHA256,
        ];
        let provider = Arc::new(provider);

        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&version::TLS13])
            .map_err(io::Error::other)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(PeerCertificate))
            .with_client_cert_resolver(stock_client.client_auth_cert_resolver);
        client.alpn_protocols = stock_client.alpn_protocols;
        // Every peer has the same server name here, so one peer's TLS session would be offered to
        // the next.
        client.resumption = Resumption::disabled();

        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&version::TLS13])
            .map_err(io::Error::other)?
            .with_client_cert_verifier(Arc::new(PeerCertificate))
            .with_cert_resolver(stock_server.cert_resolver);
        server.alpn_protocols = stock_server.alpn_protocols;
        server.session_storage = Arc::new(NoServerSessionStorage {});
        Ok(Self { client: client.into(), server: server.into() })
    }

    pub async fn connect<S: AsyncRead + AsyncWrite + Unpin>(
        self,
        socket: S,
    ) -> io::Result<(PeerId, TlsStream<S>)> {
        // An address in place of a name leaves out the SNI extension, as libp2p's specification
        // asks.
        let nameless = ServerName::from(IpAddr::from(Ipv4Addr::UNSPECIFIED));
        identify(TlsConnector::from(self.client).connect(nameless, socket).await?.into())
    }

    pub async fn accept<S: AsyncRead + AsyncWrite + Unpin>(
        self,
        socket: S,
    ) -> io::Result<(PeerId, TlsStream<S>)> {
        identify(TlsAcceptor::from(self.server).accept(socket).await?.into())
    }
}

fn identify<S>(stream: TlsStream<S>) -> io::Result<(PeerId, TlsStream<S>)> {
    let Some([presented]) = stream.get_ref().1.peer_certificates() else {
        return Err(io::ErrorKind::InvalidData.into());
    };
    Ok((certificate::parse(presented).map_err(io::Error::other)?.peer_id(), stream))
}

/// Accepts one self-signed certificate that a libp2p identity vouches for. After a dial, the swarm
/// then checks that this is the identity that was dialled.
#[derive(Debug)]
struct PeerCertificate;

const SCHEMES: [SignatureScheme; 6] = [
    SignatureScheme::ECDSA_NISTP384_SHA384,
    SignatureScheme::ECDSA_NISTP256_SHA256,
    SignatureScheme::ED25519,
    SignatureScheme::RSA_PSS_SHA512,
    SignatureScheme::RSA_PSS_SHA384,
    SignatureScheme::RSA_PSS_SHA256,
];

fn check_chain(presented: &CertificateDer, chain: &[CertificateDer]) -> Result<(), Error> {
    certificate::parse(presented)?;
    chain.is_empty().then_some(()).ok_or(Error::General("a chain".into()))
}

/// The methods that rustls's traits for the two sides have in common.
macro_rules! signature_checks {
    () => {
        fn verify_tls13_signature(
            &self,
            message: &[u8],
            presented: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let certificate = certificate::parse(presented)?;
            certificate.verify_signature(signed.scheme, message, signed.signature())?;
            Ok(HandshakeSignatureValid::assertion())
        }

        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(Error::General("TLS 1.2".into()))
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            SCHEMES.into()
        }
    };
}

impl ServerCertVerifier for PeerCertificate {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer,
        chain: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        check_chain(presented, chain).map(|()| ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for PeerCertificate {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        presented: &CertificateDer,
        chain: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        check_chain(presented, chain).map(|()| ClientCertVerified::assertion())
    }

    signature_checks!();
}

#[cfg(test)]
mod tests {
    use futures_rustls::rustls::client::ResolvesClientCert;
    use futures_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
    use futures_rustls::rustls::{CipherSuite, NamedGroup};
    use libp2p::tcp::tokio::TcpStream;
    use tokio::net::TcpListener;

    use super::*;

    /// What our server makes of a client.
    async fn accept(client: ClientConfig) -> io::Result<(PeerId, TlsStream<TcpStream>)> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let dialled = tokio::net::TcpStream::connect(listener.local_addr()?).await?;
        let (tls, accepted) = (Tls::new(&Keypair::generate_ed25519())?, listener.accept().await?.0);
        let client = Tls { client: client.into(), ..tls.clone() };
        tokio::join!(tls.accept(TcpStream(accepted)), client.connect(TcpStream(dialled))).0
    }

    #[tokio::test]
    async fn the_key_exchange_is_hybrid_and_the_caller_is_known_by_its_certificate() {
        let caller = Keypair::generate_ed25519();
        let ours = Tls::new(&caller).unwrap().client.as_ref().clone();
        for (client, suite) in [
            (ours, CipherSuite::TLS13_AES_256_GCM_SHA384),
            (
                make_client_config(&caller, None).unwrap(),
                CipherSuite::TLS13_CHACHA20_POLY1305_SHA256,
            ),
        ] {
            let (peer, stream) = accept(client).await.unwrap();
            let state = stream.get_ref().1;
            assert_eq!(peer, caller.public().to_peer_id());
            assert_eq!(state.negotiated_cipher_suite().unwrap().suite(), suite);
            assert_eq!(
                state.negotiated_key_exchange_group().unwrap().name(),
                NamedGroup::X25519MLKEM768
            );
        }
    }

    #[tokio::test]
    async fn a_caller_that_shows_anothers_certificate_is_refused() {
        let [mut thief, victim] =
            [(); 2].map(|()| make_client_config(&Keypair::generate_ed25519(), None).unwrap());
        let [own, stolen] = [&thief, &victim]
            .map(|client| client.client_auth_cert_resolver.resolve(&[], &SCHEMES).unwrap());
        let shown = SingleCertAndKey::from(CertifiedKey::new(stolen.cert.clone(), own.key.clone()));
        thief.client_auth_cert_resolver = Arc::new(shown) as Arc<dyn ResolvesClientCert>;
        let error = accept(thief).await.err().unwrap();
        assert!(error.to_string().contains("BadSignature"), "{error}");
    }
}
