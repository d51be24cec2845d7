//! libp2p's Kademlia, held to what an anonymous node may do.
//!
//! Left to itself it would dial any address that a peer names, store whatever it is given, and tell
//! anyone who asks which peers it is connected to, which are a device's siblings among others.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::kad::store::{self, RecordStore};
use libp2p::kad::{self, ConnectionType, ProviderRecord, Record, RecordKey};
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::swarm::{ConnectionDenied, ConnectionId, DialError, FromSwarm, NetworkBehaviour};
use libp2p::swarm::{THandler, THandlerInEvent, THandlerOutEvent, ToSwarm};
use libp2p::{Multiaddr, PeerId, StreamProtocol};
use tokio::time::Instant;

use crate::protocol::dht::MAX_RECORD_LEN;
use crate::protocol::transport::without_peer;
use crate::protocol::transport::{AddressPolicy, Contact, DhtKey};

const PROTOCOL: StreamProtocol = StreamProtocol::new("/spores/kad/1.0.0");
/// A record, and twenty peers with their addresses.
const MAX_MESSAGE: usize = MAX_RECORD_LEN + 4096;
/// A look-up that meets a frozen node goes on with those that have answered by then.
const QUERY_LIMIT: Duration = Duration::from_secs(4);
/// Kademlia's alpha, as in go-libp2p. A silent node keeps its place among these to the end.
const PARALLELISM: NonZeroUsize = NonZeroUsize::new(10).unwrap();
const BOOTSTRAP_INTERVAL: Duration = Duration::from_secs(6 * 60 * 60);
/// A smaller table keeps its dead nodes: each one that came back in would start a bootstrap.
const ROOMY_TABLE: usize = 40;
/// A node that is offered to a full bucket makes Kademlia dial the bucket's stalest, to see whether
/// that is still there. A roomy table allows that this often, or every swap would cost a dial more.
const CHALLENGE_PAUSE: Duration = Duration::from_secs(5 * 60);

type Inner = kad::Behaviour<Mirror>;
type Order = THandlerInEvent<Inner>;

pub(super) struct Kademlia {
    pub inner: Inner,
    policy: AddressPolicy,
    /// Kademlia's own dials, and then the connections that came of them.
    dialled: BTreeMap<ConnectionId, PeerId>,
    next_challenge: Instant,
}

impl Kademlia {
    pub fn new(me: PeerId, policy: AddressPolicy) -> Self {
        let mut config = kad::Config::new(PROTOCOL);
        config
            .set_query_timeout(QUERY_LIMIT)
            .set_parallelism(PARALLELISM)
            .set_max_packet_size(MAX_MESSAGE)
            .set_record_filtering(kad::StoreInserts::FilterBoth)
            .set_kbucket_inserts(kad::BucketInserts::Manual)
            .set_caching(kad::Caching::Disabled)
            .set_record_ttl(None)
            .set_replication_interval(None)
            .set_publication_interval(None)
            .set_provider_publication_interval(None)
            .set_periodic_bootstrap_interval(Some(BOOTSTRAP_INTERVAL));
        let mut inner = Inner::with_config(me, Mirror::default(), config);
        inner.set_mode(Some(kad::Mode::Client));
        Self { inner, policy, dialled: BTreeMap::new(), next_challenge: Instant::now() }
    }

    pub fn introduce(&mut self, Contact { peer, addresses }: Contact) {
        let addresses = self.policy.best_direct(&addresses);
        let known = self.inner.kbucket(peer).and_then(|bucket| {
            let entry = bucket.iter().find(|entry| *entry.node.key.preimage() == peer)?;
            Some(entry.node.value.iter().any(|known| addresses.contains(&without_peer(known))))
        });
        if known == Some(false) {
            self.inner.remove_peer(&peer);
        }
        if known == Some(true) || self.must_wait_for_room(peer) {
            return;
        }
        for address in addresses {
            if self.inner.add_address(&peer, address) == kad::RoutingUpdate::Pending {
                self.next_challenge = Instant::now() + CHALLENGE_PAUSE;
            }
        }
    }

    fn must_wait_for_room(&mut self, peer: PeerId) -> bool {
        let is_full = self
            .inner
            .kbucket(peer)
            .is_some_and(|bucket| bucket.num_entries() >= kad::K_VALUE.get());
        is_full && Instant::now() < self.next_challenge && self.table_len() > ROOMY_TABLE
    }

    fn table_len(&mut self) -> usize {
        self.inner.kbuckets().map(|bucket| bucket.num_entries()).sum()
    }
}

impl NetworkBehaviour for Kademlia {
    type ConnectionHandler = THandler<Inner>;
    type ToSwarm = kad::Event;

    fn handle_pending_outbound_connection(
        &mut self,
        connection: ConnectionId,
        peer: Option<PeerId>,
        given: &[Multiaddr],
        role: Endpoint,
    ) -> Result<Vec<Multiaddr>, ConnectionDenied> {
        if !self.dialled.contains_key(&connection) {
            return Ok(Vec::new());
        }
        let named = self.inner.handle_pending_outbound_connection(connection, peer, given, role)?;
        Ok(self.policy.best_direct(&named))
    }

    fn handle_established_inbound_connection(
        &mut self,
        connection: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.inner.handle_established_inbound_connection(connection, peer, local, remote)
    }

    fn handle_established_outbound_connection(
        &mut self,
        connection: ConnectionId,
        peer: PeerId,
        address: &Multiaddr,
        role: Endpoint,
        port: PortUse,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.inner.handle_established_outbound_connection(connection, peer, address, role, port)
    }

    fn on_swarm_event(&mut self, event: FromSwarm) {
        match event {
            FromSwarm::ConnectionEstablished(_) => {}
            FromSwarm::ConnectionClosed(closed) => _ = self.dialled.remove(&closed.connection_id),
            FromSwarm::DialFailure(failure) => {
                if let Some(peer) = self.dialled.remove(&failure.connection_id)
                    && matches!(
                        failure.error,
                        DialError::Transport(_) | DialError::WrongPeerId { .. }
                    )
                    && self.table_len() > ROOMY_TABLE
                {
                    self.inner.remove_peer(&peer);
                }
            }
            // Kademlia has no use for this node's own addresses.
            _ => return,
        }
        self.inner.on_swarm_event(event);
    }

    fn on_connection_handler_event(
        &mut self,
        peer: PeerId,
        connection: ConnectionId,
        event: THandlerOutEvent<Self>,
    ) {
        self.inner.on_connection_handler_event(peer, connection, event);
    }

    fn poll(&mut self, context: &mut Context) -> Poll<ToSwarm<kad::Event, Order>> {
        loop {
            let mut action = ready!(self.inner.poll(context));
            match &mut action {
                ToSwarm::Dial { opts } => {
                    let Some(peer) = opts.get_peer_id() else { continue };
                    // From their listening ports, two nodes that dial each other would get a TCP
                    // simultaneous open.
                    *opts = DialOpts::peer_id(peer).allocate_new_port().build();
                    self.dialled.insert(opts.connection_id(), peer);
                }
                ToSwarm::NotifyHandler {
                    event:
                        Order::FindNodeRes { closer_peers, .. }
                        | Order::GetRecordRes { closer_peers, .. }
                        | Order::GetProvidersRes { closer_peers, .. },
                    ..
                } => closer_peers
                    .iter_mut()
                    .for_each(|peer| peer.connection_ty = ConnectionType::NotConnected),
                // The routing table takes only peers that a look-up led to, not those that this
                // device dials for its own ends.
                ToSwarm::GenerateEvent(kad::Event::RoutablePeer { peer, address }) => {
                    if self.dialled.values().any(|dialled| dialled == peer) {
                        self.introduce(Contact { peer: *peer, addresses: vec![address.clone()] });
                    }
                    continue;
                }
                ToSwarm::NewExternalAddrOfPeer { .. } => continue,
                _ => {}
            }
            return Poll::Ready(action);
        }
    }
}

/// A read-only copy of the records that the core keeps, from which Kademlia answers gets.
#[derive(Default)]
pub(super) struct Mirror(pub BTreeMap<DhtKey, Bytes>);

impl RecordStore for Mirror {
    type RecordsIter<'a> = std::iter::Empty<Cow<'a, Record>>;
    type ProvidedIter<'a> = std::iter::Empty<Cow<'a, ProviderRecord>>;

    fn get(&self, key: &RecordKey) -> Option<Cow<'_, Record>> {
        let value = self.0.get(&DhtKey::try_from(key.as_ref()).ok()?)?;
        Some(Cow::Owned(Record::new(key.clone(), value.to_vec())))
    }

    fn put(&mut self, _: Record) -> store::Result<()> {
        Err(store::Error::MaxRecords)
    }

    fn remove(&mut self, _: &RecordKey) {}

    fn records(&self) -> Self::RecordsIter<'_> {
        std::iter::empty()
    }

    fn add_provider(&mut self, _: ProviderRecord) -> store::Result<()> {
        Err(store::Error::MaxProvidedKeys)
    }

    fn providers(&self, _: &RecordKey) -> Vec<ProviderRecord> {
        Vec::new()
    }

    fn provided(&self) -> Self::ProvidedIter<'_> {
        std::iter::empty()
    }

    fn remove_provider(&mut self, _: &RecordKey, _: &PeerId) {}
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use libp2p::core::ConnectedPoint;
    use libp2p::swarm::behaviour::ConnectionEstablished;

    use super::*;

    /// Introduces a peer that has just called, and returns whether that makes Kademlia dial anyone.
    fn prompts_dial(kademlia: &mut Kademlia, number: usize) -> bool {
        let (peer, address) =
            (PeerId::random(), "/ip4/11.0.0.1/tcp/1".parse::<Multiaddr>().unwrap());
        let endpoint = ConnectedPoint::Listener {
            local_addr: address.clone(),
            send_back_addr: address.clone(),
        };
        kademlia.on_swarm_event(FromSwarm::ConnectionEstablished(ConnectionEstablished {
            peer_id: peer,
            connection_id: ConnectionId::new_unchecked(number),
            endpoint: &endpoint,
            failed_addresses: &[],
            other_established: 0,
        }));
        kademlia.introduce(Contact { peer, addresses: vec![address] });
        let mut dials = false;
        while let Poll::Ready(action) = kademlia.poll(&mut Context::from_waker(Waker::noop())) {
            dials |= matches!(action, ToSwarm::Dial { .. });
        }
        dials
    }

    #[tokio::test(start_paused = true)]
    async fn a_hundred_callers_at_full_buckets_cost_one_dial() {
        let mut kademlia = Kademlia::new(PeerId::random(), AddressPolicy::default());
        for _ in 0..2000 {
            let addresses = vec!["/ip4/11.0.0.1/tcp/1".parse().unwrap()];
            kademlia.introduce(Contact { peer: PeerId::random(), addresses });
        }
        assert_eq!((0..100).filter(|number| prompts_dial(&mut kademlia, *number)).count(), 1);
    }
}
