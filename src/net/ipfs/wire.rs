//! The two messages of libp2p's Kademlia that concern providers.

use std::future::poll_fn;
use std::io;
use std::task::{Poll, ready};

use futures::{AsyncWriteExt, io::sink};
use libp2p::core::muxing::{StreamMuxerBox, StreamMuxerExt};
use libp2p::{Multiaddr, PeerId};
use multistream_select::{Version, dialer_select_proto};
use prost::Message;
use prost::encoding::{DecodeContext, decode_key, skip_field};

use super::lookup::REPLICAS;
use crate::net::activity::Activity;
use crate::net::frame;
use crate::protocol::transport::{AddressPolicy, Contact, is_quic};

const ADD_PROVIDER: i32 = 2;
const GET_PROVIDERS: i32 = 3;
const CLOSER_TAG: u32 = 8;
const PROVIDER_TAG: u32 = 9;
/// go-libp2p's limits for a message, and for one peer in it.
const MAX_MESSAGE: usize = 4 << 20;
const MAX_PEER: usize = 8 << 10;
const MAX_NAMED: usize = 256;

#[derive(Clone)]
pub(super) struct Request {
    pub protocol: String,
    pub key: Vec<u8>,
    /// This device, if it is to become a provider.
    pub own: Option<Contact>,
}

/// Each contact has only addresses that may be dialled, and at least one.
#[derive(Default)]
pub(super) struct Answer {
    pub closer: Vec<Contact>,
    pub providers: Vec<Contact>,
}

#[derive(Message)]
struct Query {
    #[prost(int32, tag = 1)]
    kind: i32,
    #[prost(bytes, tag = 2)]
    key: Vec<u8>,
    #[prost(message, repeated, tag = 9)]
    providers: Vec<Peer>,
}

#[derive(Message)]
struct Peer {
    #[prost(bytes, tag = 1)]
    id: Vec<u8>,
    #[prost(bytes, repeated, tag = 2)]
    addresses: Vec<Vec<u8>>,
}

/// go-libp2p does not answer an announcement, but resets the stream if it refuses one. So a question
/// follows on the same stream, and its answer shows that both were taken.
pub(super) async fn ask(
    mut connection: StreamMuxerBox,
    Request { protocol, key, own }: &Request,
    policy: &AddressPolicy,
) -> io::Result<Answer> {
    let stream = poll_fn(|context| connection.poll_outbound_unpin(context)).await?;
    let exchange = async {
        let unspoken = |_| io::Error::other(format!("it does not serve {protocol}"));
        let (_, mut stream) =
            dialer_select_proto(stream, [protocol], Version::V1).await.map_err(unspoken)?;
        let own = own.iter().map(|own| (ADD_PROVIDER, vec![Peer::of(own)]));
        for (kind, providers) in own.chain([(GET_PROVIDERS, Vec::new())]) {
            let query = Query { kind, key: key.clone(), providers };
            stream.write_all(&query.encode_length_delimited_to_vec()).await?;
        }
        stream.flush().await?;
        let activity = &Activity::new();
        let length = frame::read_length(&mut stream, MAX_MESSAGE, activity).await?;
        let body = frame::read_body(&mut stream, length, None, activity, &mut sink(), drop).await?;
        // Drawn anew each time, or a flood could be made to fill every place.
        let salt = PeerId::random().to_bytes();
        read_answer(&body, policy, &salt).ok_or(io::Error::other("its answer is malformed"))
    };
    // Whatever stream the node opens is dropped.
    let drive = poll_fn(|context| {
        loop {
            if let Err(error) = ready!(connection.poll_inbound_unpin(context)) {
                return Poll::Ready(Err(error));
            }
        }
    });
    tokio::select! {
        biased;
        answer = exchange => answer,
        failure = drive => failure,
    }
}

/// Peer by peer, since a whole message of empty ones would take many times its size.
fn read_answer(mut rest: &[u8], policy: &AddressPolicy, salt: &[u8]) -> Option<Answer> {
    let (mut closer, mut providers) = (Vec::new(), std::collections::BTreeMap::new());
    while !rest.is_empty() {
        let (tag, wire_type) = decode_key(&mut rest).ok()?;
        let mut field = rest;
        skip_field(wire_type, tag, &mut rest, DecodeContext::default()).ok()?;
        if ![CLOSER_TAG, PROVIDER_TAG].contains(&tag) || field.len() - rest.len() > MAX_PEER {
            continue;
        }
        field = &field[..field.len() - rest.len()];
        let Some(contact) = Peer::decode_length_delimited(field).ok()?.read(policy) else {
            continue;
        };
        if tag == CLOSER_TAG {
            closer.extend((closer.len() < REPLICAS).then_some(contact));
        } else {
            // A min-wise sample.
            let rank = blake3::hash(&[salt, &contact.peer.to_bytes()].concat());
            providers.insert(*rank.as_bytes(), contact);
            if providers.len() > MAX_NAMED {
                providers.pop_last();
            }
        }
    }
    Some(Answer { closer, providers: providers.into_values().collect() })
}

impl Peer {
    fn of(Contact { peer, addresses }: &Contact) -> Self {
        Self { id: peer.to_bytes(), addresses: addresses.iter().map(Multiaddr::to_vec).collect() }
    }

    fn read(self, policy: &AddressPolicy) -> Option<Contact> {
        let named = self.addresses.into_iter().filter_map(|bytes| Multiaddr::try_from(bytes).ok());
        let named: Vec<_> =
            named.filter(|address| !(policy.is_proxied && is_quic(address))).collect();
        // Loopback is preferred elsewhere, but a stranger's is not this machine.
        let is_near =
            |a: &&Multiaddr| crate::net::gate::ip_of(a).is_some_and(|ip| ip.is_loopback());
        let far: Vec<_> = named.iter().filter(|address| !is_near(address)).cloned().collect();
        let mut ways = [far, named].into_iter().map(|addresses| policy.best_direct(&addresses));
        let addresses = ways.find(|addresses| !addresses.is_empty())?;
        Some(Contact { peer: PeerId::from_bytes(&self.id).ok()?, addresses })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn provider(addresses: &[&str]) -> Peer {
        let addresses = addresses.iter().map(|address| address.parse().unwrap()).collect();
        Peer::of(&Contact { peer: PeerId::random(), addresses })
    }

    fn read(providers: Vec<Peer>) -> Vec<Contact> {
        let message = Query { kind: GET_PROVIDERS, key: vec![1], providers }.encode_to_vec();
        read_answer(&message, &AddressPolicy::default(), b"salt").unwrap().providers
    }

    #[test]
    fn junk_is_skipped_and_a_flood_is_sampled() {
        let (good, quic) = ("/ip4/11.0.0.1/tcp/1", "/ip4/11.0.0.1/udp/1/quic-v1");
        let junk = ["/ip4/10.0.0.1/tcp/1", "/ip4/169.254.169.254/tcp/80", "/dns4/a.example/tcp/1"];
        let nameless = Peer { id: vec![1, 2, 3], ..provider(&[good]) };
        let garbled = Peer { addresses: vec![vec![0xff; 9]], ..provider(&[]) };
        let found =
            read(vec![provider(&junk), nameless, garbled, provider(&[junk[0], quic, good])]);
        let addresses =
            Vec::from_iter(found.iter().flat_map(|c| &c.addresses).map(|a| a.to_string()));
        assert_eq!(addresses, [good]);
        assert_eq!(read((0..2000).map(|_| provider(&[good])).collect()).len(), MAX_NAMED);
    }

    proptest! {
        #![proptest_config(crate::fuzz::seeded(512))]

        #[test]
        fn a_changed_answer_names_nothing_that_may_not_be_dialled(changes: Vec<(u8, u8)>) {
            let providers = (0..4).map(|_| provider(&["/ip4/11.0.0.1/tcp/1"])).collect();
            let mut message = Query { kind: GET_PROVIDERS, key: vec![1], providers }.encode_to_vec();
            let (length, policy) = (message.len(), AddressPolicy::default());
            changes.iter().take(3).for_each(|(at, byte)| message[usize::from(*at) % length] = *byte);
            let Answer { closer, providers } = read_answer(&message, &policy, b"").unwrap_or_default();
            let mut addresses = closer.iter().chain(&providers).flat_map(|c| &c.addresses);
            prop_assert!(addresses.all(|address| policy.admits_direct(address)));
        }
    }
}
