//! A client of the IPFS DHT, which finds a key's providers and may become one.
//!
//! libp2p's Kademlia does not serve: it tells no provider's address, dials every provider as if it
//! were a node of the DHT, crawls for a routing table, and reports an announcement before it is sent.
//! This one keeps no table and no connection, and answers nothing.

mod lookup;
mod wire;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::time::Duration;

use futures::future::{BoxFuture, join_all, select_ok};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt, TryFutureExt};
use libp2p::core::Endpoint;
use libp2p::core::transport::{DialOpts, PortUse};
use libp2p::identity::Keypair;
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId, Transport};
use tokio::time::{Instant, timeout, timeout_at};

use lookup::{Lookup, REPLICAS};
use wire::{Answer, Request};

use super::dialling::transport_cause;
use super::gate::ip_of;
use super::proxy::PROXY_LIMIT;
use super::transport::{self, Stack};
use super::{Medium, Options, names};
use crate::protocol::transport::{Contact, Providers, has_name};

/// Kademlia's alpha, and how many of the closest nodes must have answered, as in go-libp2p.
const PARALLELISM: usize = 10;
const RESILIENCY: usize = 3;
/// For one node: a dial and an answer. A bootstrap node, on which all depends, gets twice this.
const NODE_LIMIT: Duration = Duration::from_secs(5);
/// For the whole look-up, in those limits.
const STEPS: u32 = 8;
/// Once enough have answered, the nodes that are still being asked get this long.
const GRACE: Duration = Duration::from_secs(1);
const MAX_PROVIDERS: usize = 1024;

struct Client {
    transport: Stack,
    options: Options,
    node_limit: Duration,
}

type Outcome = Result<(Contact, Answer), String>;

/// `device` is used only to `announce` addresses.
pub(super) async fn find_providers(
    options: Options,
    device: Keypair,
    key: Vec<u8>,
    announce: Vec<Multiaddr>,
) -> Result<Providers, String> {
    let identity = if announce.is_empty() { Keypair::generate_ed25519() } else { device };
    let transport = transport::build(&identity, options.medium, None, &Default::default())
        .map_err(|e| e.to_string())?;
    let node_limit = if options.policy.is_proxied { PROXY_LIMIT / 2 } else { NODE_LIMIT };
    let mut client = Client { transport, options, node_limit };
    let mut request =
        Request { protocol: client.options.bootstrap.protocol.clone(), key, own: None };
    let needed = if announce.is_empty() { RESILIENCY } else { REPLICAS };
    let (mut providers, closest) = client.look_up(&request, needed).await?;
    if !announce.is_empty() {
        let me = identity.public().to_peer_id();
        request.own = Some(Contact { peer: me, addresses: announce });
        let asks = closest.iter().map(|node| client.ask(node.clone().into(), &request, node_limit));
        let answers: Vec<_> = join_all(Vec::from_iter(asks)).await.into_iter().flatten().collect();
        if answers.is_empty() {
            return Err("no node of the IPFS DHT took this device's announcement".into());
        }
        // Of two that announce themselves at once, the later thus hears of the earlier.
        answers.into_iter().for_each(|(_, answer)| keep(&mut providers, answer.providers));
    }
    let is_direct = client.options.medium == Medium::Internet;
    let ways = closest.iter().flat_map(|node| &node.addresses).filter(|_| is_direct);
    let mut sources: Vec<_> = ways.filter_map(|way| source_for(ip_of(way)?)).collect();
    sources.sort();
    sources.dedup();
    let contact = |(peer, addresses)| Contact { peer, addresses };
    Ok(Providers { contacts: providers.into_iter().map(contact).collect(), sources })
}

/// A node to ask. A bootstrap address need not name its peer.
struct Node {
    peer: Option<PeerId>,
    addresses: Vec<Multiaddr>,
}

impl From<Contact> for Node {
    fn from(Contact { peer, addresses }: Contact) -> Self {
        Self { peer: Some(peer), addresses }
    }
}

impl Client {
    /// The providers, and the closest nodes that answered, each with the address that worked.
    async fn look_up(
        &mut self,
        request: &Request,
        needed: usize,
    ) -> Result<(BTreeMap<PeerId, Vec<Multiaddr>>, Vec<Contact>), String> {
        let (mut lookup, mut providers) = (Lookup::new(&request.key), BTreeMap::new());
        let (mut open, mut failure) = (FuturesUnordered::new(), String::new());
        let tagged = |asked: Option<PeerId>, ask: BoxFuture<'static, Outcome>| {
            ask.map(move |outcome| (asked, outcome))
        };
        for address in self.bootstrap_addresses().await? {
            let named = |part| if let Protocol::P2p(peer) = part { Some(peer) } else { None };
            let node =
                Node { peer: address.iter().last().and_then(named), addresses: vec![address] };
            open.push(tagged(None, self.ask(node, request, 2 * self.node_limit)));
        }
        let (mut asking, mut limit) = (0, Instant::now() + STEPS * self.node_limit);
        while let Ok(Some((asked, outcome))) = timeout_at(limit, open.next()).await {
            asking -= usize::from(asked.is_some());
            match outcome {
                Ok((node, answer)) => {
                    lookup.on_answer(node, answer.closer);
                    keep(&mut providers, answer.providers);
                }
                Err(reason) => {
                    asked.iter().for_each(|peer| lookup.on_failure(peer));
                    failure = reason;
                }
            }
            while asking < PARALLELISM
                && let Some(node) = lookup.next()
            {
                asking += 1;
                open.push(tagged(Some(node.peer), self.ask(node.into(), request, self.node_limit)));
            }
            if lookup.has_converged(needed) {
                limit = limit.min(Instant::now() + GRACE);
            }
        }
        match lookup.closest() {
            closest if closest.is_empty() => Err(self.explain(&failure)),
            closest => Ok((providers, closest)),
        }
    }

    async fn bootstrap_addresses(&mut self) -> Result<Vec<Multiaddr>, String> {
        let is_proxied = self.options.policy.is_proxied;
        let records = |given: Multiaddr| async move {
            match given.iter().next() {
                Some(Protocol::Dnsaddr(_)) if is_proxied => {
                    Err("a proxy cannot look up a /dnsaddr, \
                    so give a host and a port, or join by an invitation that has addresses"
                        .to_string())
                }
                _ if has_name(&given) && !is_proxied => names::resolve(given).await,
                _ => Ok(vec![given]),
            }
        };
        let found =
            join_all(self.options.bootstrap.addresses.clone().into_iter().map(records)).await;
        let addresses: Vec<_> = found.iter().flatten().flatten().cloned().collect();
        let failure = found.into_iter().find_map(Result::err);
        match addresses.is_empty() {
            true => {
                Err(self.explain(failure.as_deref().unwrap_or("it has no TCP or QUIC address")))
            }
            false => Ok(addresses),
        }
    }

    fn ask(
        &mut self,
        node: Node,
        request: &Request,
        limit: Duration,
    ) -> BoxFuture<'static, Outcome> {
        let options = DialOpts { role: Endpoint::Dialer, port_use: PortUse::New };
        let dial = |address: Multiaddr| {
            let dial = self.transport.dial(address.clone(), options);
            let dial = async { dial?.await.map_err(libp2p::TransportError::Other) };
            dial.map_ok(|(peer, connection)| (peer, address, connection)).boxed()
        };
        let dials: Vec<_> = node.addresses.into_iter().map(dial).collect();
        let (request, policy) = (request.clone(), self.options.policy.clone());
        let ask = async move {
            let (peer, address, connection) =
                select_ok(dials).await.map_err(|error| transport_cause(&error))?.0;
            if node.peer.is_some_and(|named| named != peer) {
                return Err("a node with another peer id answers there".to_string());
            }
            let answer =
                wire::ask(connection, &request, &policy).await.map_err(|e| e.to_string())?;
            Ok((Contact { peer, addresses: vec![address] }, answer))
        };
        timeout(limit, ask)
            .map(|outcome| outcome.unwrap_or(Err("it does not answer".into())))
            .boxed()
    }

    fn explain(&self, cause: &str) -> String {
        let given = self.options.bootstrap.addresses.iter().map(ToString::to_string);
        let given = Vec::from_iter(given).join(", ");
        format!("the IPFS DHT cannot be entered at {given} (the setting \"bootstrap\"): {cause}")
    }
}

/// The closest nodes answer last, so what they name displaces what is there.
fn keep(providers: &mut BTreeMap<PeerId, Vec<Multiaddr>>, named: Vec<Contact>) {
    for Contact { peer, addresses } in named {
        if providers.len() >= MAX_PROVIDERS && !providers.contains_key(&peer) {
            let after = providers.range(peer..).next().or(providers.first_key_value());
            after.map(|(peer, _)| *peer).iter().for_each(|peer| _ = providers.remove(peer));
        }
        providers.insert(peer, addresses);
    }
}

/// The address of this device's that the system uses towards a host. No packet is sent.
fn source_for(host: IpAddr) -> Option<IpAddr> {
    let any: IpAddr =
        if host.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect((host, 1)).and_then(|()| socket.local_addr()).ok().map(|own| own.ip())
}
