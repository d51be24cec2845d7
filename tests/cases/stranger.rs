//! A bare libp2p peer over TCP, noise and yamux, which sends whatever a test tells it to.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use libp2p::core::muxing::{StreamMuxerBox, StreamMuxerExt, SubstreamBox};
use libp2p::core::transport::{DialOpts, PortUse};
use libp2p::core::{Endpoint, upgrade::Version};
use libp2p::identity::Keypair;
use libp2p::{Transport, noise, tcp, yamux};

pub struct Stranger {
    connection: StreamMuxerBox,
    inbound: Vec<SubstreamBox>,
}

impl Stranger {
    pub async fn connect(address: &str) -> Self {
        let mut transport = tcp::tokio::Transport::default()
            .upgrade(Version::V1)
            .authenticate(noise::Config::new(&Keypair::generate_ed25519()).unwrap())
            .multiplex(yamux::Config::default())
            .boxed();
        let options = DialOpts { role: Endpoint::Dialer, port_use: PortUse::New };
        let (_, connection) =
            transport.dial(address.parse().unwrap(), options).unwrap().await.unwrap();
        Self { connection, inbound: Vec::new() }
    }

    /// Sends `bytes` on a new stream, and returns all that comes back; `None` if the node does
    /// not speak the protocol.
    pub async fn exchange(&mut self, protocol: &str, bytes: &[u8]) -> Option<Vec<u8>> {
        let mut stream =
            poll_fn(|context| self.connection.poll_outbound_unpin(context)).await.unwrap();
        let lines = ["/multistream/1.0.0", protocol];
        let greeting = lines.map(|line| frame(format!("{line}\n").as_bytes())).concat();
        let talk = async {
            let mut answer = Vec::new();
            // The node may reset the stream at any point, which is an answer too.
            stream.write_all(&[&greeting, bytes].concat()).await.ok();
            stream.close().await.ok();
            stream.read_to_end(&mut answer).await.ok();
            answer.strip_prefix(&greeting[..]).map(<[u8]>::to_vec)
        };
        tokio::select! {
            answer = talk => answer,
            never = poll_fn(|context| self.drive(context)) => never,
        }
    }

    /// The first bytes of every stream that the node has opened, once one asks for `protocol`.
    pub async fn streams_opened_until(&mut self, protocol: &str) -> String {
        let (mut text, mut buffer) = (String::new(), [0; 1024]);
        poll_fn(|context| {
            let _: Poll<()> = self.drive(context);
            for stream in &mut self.inbound {
                while let Poll::Ready(Ok(count @ 1..)) =
                    Pin::new(&mut *stream).poll_read(context, &mut buffer)
                {
                    text += &String::from_utf8_lossy(&buffer[..count]);
                }
            }
            if text.contains(protocol) { Poll::Ready(text.clone()) } else { Poll::Pending }
        })
        .await
    }

    fn drive<T>(&mut self, context: &mut Context) -> Poll<T> {
        while let Poll::Ready(stream) = self.connection.poll_inbound_unpin(context) {
            self.inbound.push(stream.unwrap());
        }
        Poll::Pending
    }
}

pub fn frame(body: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    prost::encode_length_delimiter(body.len(), &mut frame).unwrap();
    [&frame, body].concat()
}
