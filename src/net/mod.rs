//! Carries out the core's network commands with libp2p.

mod activity;
mod backlog;
mod batched;
mod budget;
mod circuits;
mod dht;
mod dialling;
mod exchange;
mod faces;
mod frame;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod gate;
mod gossip;
mod handler;
mod ipfs;
mod kademlia;
mod lane;
mod listen;
mod mapping;
mod members;
mod mux;
mod names;
mod nat;
mod neighbours;
mod options;
mod outside;
mod prober;
mod protocol;
mod proxy;
mod quic;
mod screen;
mod searches;
mod security;
mod shield;
mod stream;
mod swarm;
mod tls;
mod transport;

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;

use libp2p::identity::Keypair;
use libp2p::swarm::SwarmEvent;
use libp2p::{Multiaddr, PeerId, Swarm, TransportError, gossipsub, identify, ping, relay};
use prometheus_client::metrics::{counter::Counter, gauge::Gauge};
use tokio::sync::oneshot;

use circuits::Circuits;
use dialling::{Dials, Outcome, dial_cause, transport_cause};
pub(crate) use faces::Faces;
pub(crate) use listen::default_addresses;
pub(crate) use mapping::PortMapper;
use nat::{NatEvent, SMALL_CIRCUIT};
use neighbours::Neighbours;
pub(crate) use options::{Bootstrap, Medium, Options};
use outside::Outside;
use prober::Prober;
use protocol::Report;
pub(crate) use proxy::check_proxy;
use searches::Searches;
use swarm::{Behaviour, BehaviourEvent};
use transport::Controls;

use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::protocol::transport::{Face, LOCAL, NetCommand, NetEvent, Protocol, is_quic};

/// A listener on all interfaces reports them one by one, with nothing to mark the last.
const LISTENERS_QUIET: Duration = Duration::from_millis(30);
const LISTENERS_LIMIT: Duration = Duration::from_secs(3);

pub(crate) enum Incoming {
    Event(NetEvent),
    Request { protocol: Protocol, peer: PeerId, frame: Bytes, answer: oneshot::Sender<Bytes> },
}

#[derive(Clone, Default)]
pub(crate) struct Gauges {
    pub direct_connections: Gauge,
    pub circuit_connections: Gauge,
    pub circuits_lent: Counter,
}

pub(crate) struct Network {
    swarm: Swarm<Behaviour>,
    identity: Keypair,
    options: Options,
    controls: Controls,
    dials: Dials,
    searches: Searches,
    /// Only on the LAN.
    neighbours: Option<Neighbours>,
    queries: dht::Queries,
    circuits: Circuits,
    outside: Outside,
    prober: Prober,
    incoming: VecDeque<Incoming>,
    topic: Option<gossipsub::IdentTopic>,
    pub gauges: Gauges,
}

impl Network {
    pub fn new(identity: Keypair, options: Options) -> Result<Self> {
        let circuits = Circuits::default();
        let controls = Controls::default();
        let swarm = swarm::build(identity.clone(), &options, circuits.is_open.clone(), &controls)?;
        let (dials, searches, queries, outside, prober, incoming, topic, gauges) =
            Default::default();
        Ok(Self {
            swarm,
            identity,
            options,
            controls,
            dials,
            searches,
            neighbours: None,
            queries,
            circuits,
            outside,
            prober,
            incoming,
            topic,
            gauges,
        })
    }

    /// One with the same options and gauges, under another identity. It only dials, unless it
    /// is on the LAN.
    fn beside(&self, face: Face, identity: Keypair) -> Result<Self> {
        if face == Face::Nearby && self.options.medium == Medium::Internet {
            let options =
                Options { policy: LOCAL.clone(), medium: Medium::Lan, ..self.options.clone() };
            let (mut new, failure) = (Self::new(identity, options)?, "cannot listen on the LAN");
            new.swarm.listen_on(listen::any_tcp_port()).explain(ErrorKind::Listen, failure)?;
            let neighbours = Neighbours::start(*new.swarm.local_peer_id());
            new.neighbours = Some(neighbours.explain(ErrorKind::System, failure)?);
            return Ok(new);
        }
        let mut new = Self::new(identity, self.options.clone())?;
        new.swarm.behaviour_mut().gate.takes_calls = false;
        Ok(Self { gauges: self.gauges.clone(), ..new })
    }

    /// Closes its sockets, and gives the events by which all that it had open ends.
    fn close(mut self) -> VecDeque<Incoming> {
        let Behaviour { gate, relay, sampling, census, .. } = self.swarm.behaviour();
        let requests = relay.unanswered().chain(sampling.unanswered()).chain(census.unanswered());
        let mut events: Vec<_> =
            requests.map(|id| NetEvent::Response { id, frame: None }).collect();
        let moved = || "this device has moved to another network".to_string();
        events
            .extend(self.dials.of_core().map(|id| NetEvent::Dialled { id, result: Err(moved()) }));
        events.extend(self.searches.abandon(&moved()));
        for peer in self.swarm.connected_peers() {
            gate.connections(peer).iter().for_each(|open| _ = self.gauge(open.is_circuit).dec());
            events.push(NetEvent::Disconnected(*peer));
        }
        self.incoming.extend(events.into_iter().map(Incoming::Event));
        self.incoming
    }

    /// Listens at every address, and returns them with their ports filled in. With `best_effort`
    /// one is enough, since a machine may lack IPv6.
    pub async fn listen(
        &mut self,
        wanted: &[Multiaddr],
        last_run: &[Multiaddr],
        best_effort: bool,
    ) -> Result<Vec<Multiaddr>> {
        // All are checked before any is bound, or our own IPv4 port would look taken for IPv6.
        let chosen: Vec<_> =
            wanted.iter().map(|address| listen::choose(address, last_run)).collect();
        let mut unreported = Vec::new();
        for (index, (address, chosen)) in wanted.iter().zip(chosen).enumerate() {
            let listening =
                chosen.map_err(TransportError::Other).and_then(|c| self.swarm.listen_on(c));
            match listening {
                Ok(listener) => unreported.push((listener, address)),
                Err(_) if best_effort && (!unreported.is_empty() || index + 1 < wanted.len()) => {}
                Err(_) if wanted.len() > 1 && listen::is_for_missing_ipv6(address) => {}
                Err(error) => {
                    let cause = transport_cause(&error);
                    let message = format!(
                        "cannot listen at {address}: {cause}; choose another with --listen"
                    );
                    return Err(Error::new(ErrorKind::Listen, message));
                }
            }
        }
        let mut bound = Vec::new();
        let limit = tokio::time::Instant::now() + LISTENERS_LIMIT;
        loop {
            let quiet = tokio::time::Instant::now() + LISTENERS_QUIET;
            let until = if unreported.is_empty() { quiet.min(limit) } else { limit };
            let Ok(event) = tokio::time::timeout_at(until, self.swarm.select_next_some()).await
            else {
                return Ok(bound);
            };
            if let SwarmEvent::NewListenAddr { listener_id, address } = &event {
                let reported = unreported.extract_if(.., |(listener, _)| listener == listener_id);
                let port = listen::port(address).unwrap_or(0);
                bound.extend(reported.map(|(_, wanted)| listen::with_port(wanted, port)));
            } else if unreported.is_empty() {
                self.on_swarm_event(event);
                return Ok(bound);
            }
            self.on_swarm_event(event);
        }
    }

    pub fn listeners(&self) -> Vec<Multiaddr> {
        swarm::listeners(&self.swarm)
    }

    pub fn execute(&mut self, command: NetCommand) {
        let Self { swarm, dials, circuits, outside, .. } = self;
        match command {
            NetCommand::Assume(_) | NetCommand::Close => unreachable!("`Faces` deals with these"),
            NetCommand::HangUp(peer) => _ = swarm.disconnect_peer_id(peer),
            NetCommand::Dial { id, peer, address } => {
                if gate::is_circuit(&address) && !swarm.behaviour().gate.takes_calls {
                    outside.bind_for_punching(swarm);
                }
                dials.dial_for_core(swarm, id, peer, address)
            }
            NetCommand::Confirm { id, peer, address } => dials.confirm(swarm, id, peer, address),
            NetCommand::NewCircuit => _ = self.controls.circuit.fetch_add(1, Relaxed),
            NetCommand::Client(peer, place) => {
                self.controls.clients.set(peer, place);
                swarm.behaviour_mut().gate.set_client(peer, place.is_some());
            }
            NetCommand::Dht(command) => {
                self.queries.execute(&mut swarm.behaviour_mut().kademlia, command)
            }
            NetCommand::Resolve { id, address } => {
                let event = |id, result| NetEvent::Resolved { id, result };
                self.searches.start(id, names::resolve(address), event)
            }
            NetCommand::FindProviders { id, key, announce } => {
                let (options, identity) = (self.options.clone(), self.identity.clone());
                let search = ipfs::find_providers(options, identity, key, announce);
                self.searches.start(id, search, |id, result| NetEvent::Providers { id, result })
            }
            NetCommand::Probe { server, listener } => self.prober.probe(swarm, server, listener),
            NetCommand::Reserve(circuit, way) => dials.dial_for_reservation(swarm, circuit, way),
            NetCommand::Release(relay) => Circuits::release(swarm, relay),
            NetCommand::Serve { addresses, is_open } => {
                circuits.serve(swarm, addresses, is_open);
                outside.update_punching(swarm);
            }
            NetCommand::Request { id, protocol: Protocol::Relay, peer, .. }
                if circuits.is_too_narrow(swarm, &peer) =>
            {
                self.emit(NetEvent::Response { id, frame: None });
            }
            NetCommand::Request { id, protocol, peer, frame } => {
                let behaviour = self.swarm.behaviour_mut();
                match protocol {
                    Protocol::Relay => behaviour.relay.request(id, peer, frame),
                    Protocol::Sampling => behaviour.sampling.request(id, peer, frame),
                    Protocol::Census => behaviour.census.request(id, peer, frame),
                    Protocol::Squad => behaviour.squad.inner.request(id, peer, frame),
                    Protocol::Pairing => behaviour.pairing.request(id, peer, frame),
                }
            }
            NetCommand::Squad { siblings, topic } => {
                self.topic = topic.map(gossipsub::IdentTopic::new);
                let behaviour = self.swarm.behaviour_mut();
                behaviour.squad.set_members(siblings.clone());
                behaviour.gossip.follow(self.topic.as_ref(), siblings);
            }
            NetCommand::Publish(message) => {
                // Publishing fails when no sibling listens; siblings catch up when they connect.
                if let Some(topic) = &self.topic {
                    self.swarm.behaviour_mut().gossip.inner.publish(topic.hash(), message).ok();
                }
            }
        }
        self.follow_up();
    }

    /// Cancel-safe: nothing is lost if the future is dropped.
    pub async fn next(&mut self) -> Incoming {
        loop {
            if let Some(incoming) = self.incoming.pop_front() {
                return incoming;
            }
            tokio::select! {
                biased;
                Some(event) = self.searches.next() => self.emit(event),
                Some(all) = async { self.neighbours.as_mut()?.next().await } => self.emit(NetEvent::Neighbours(all)),
                () = self.queries.lull() => self.queries.hurry(&mut self.swarm.behaviour_mut().kademlia),
                event = self.swarm.select_next_some() => self.on_swarm_event(event),
            }
        }
    }

    fn on_swarm_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::Behaviour(event) => self.on_behaviour_event(event),
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, endpoint, .. } => {
                self.gauge(endpoint.is_relayed()).inc();
                let ip = gate::ip_of(gate::way_of(&endpoint)).filter(|_| !endpoint.is_relayed());
                self.emit(NetEvent::Connected { peer: peer_id, ip });
                if let Some(ip) = ip.filter(|_| is_quic(gate::way_of(&endpoint))) {
                    self.emit(NetEvent::Quic { peer: peer_id, ip });
                }
                let is_chosen = self.dials.contains(&connection_id)
                    && !self.options.policy.local
                    && !self.options.policy.is_proxied;
                self.outside.on_connected(&mut self.swarm, connection_id, &endpoint, is_chosen);
                self.dials.end_dial(&mut self.swarm, connection_id, Ok(peer_id));
            }
            SwarmEvent::OutgoingConnectionError { connection_id, error, peer_id } => {
                // The peer has answered there, and only the connection is not needed.
                let reached = peer_id.filter(|_| gate::is_needless_circuit(&error));
                let result = reached.ok_or_else(|| dial_cause(&error));
                self.dials.end_dial(&mut self.swarm, connection_id, result);
            }
            SwarmEvent::ConnectionClosed {
                peer_id,
                connection_id,
                endpoint,
                num_established,
                ..
            } => {
                self.gauge(endpoint.is_relayed()).dec();
                if num_established == 0 {
                    self.circuits.foreign.remove(&peer_id);
                    self.emit(NetEvent::Disconnected(peer_id));
                }
                self.outside.on_closed(&mut self.swarm, &mut self.dials, connection_id);
            }
            SwarmEvent::NewListenAddr { listener_id, .. }
            | SwarmEvent::ExpiredListenAddr { listener_id, .. }
            | SwarmEvent::ListenerClosed { listener_id, .. } => {
                let is_closed = matches!(event, SwarmEvent::ListenerClosed { .. });
                if let Some(neighbours) = &self.neighbours {
                    neighbours.announce(self.listeners());
                } else if !self.swarm.behaviour().gate.takes_calls {
                    self.outside.on_bound(&mut self.swarm);
                } else if !self.circuits.on_circuit_listener(
                    &mut self.swarm,
                    listener_id,
                    is_closed,
                ) {
                    self.emit(NetEvent::Listening(self.listeners()));
                }
            }
            _ => {}
        }
        self.follow_up();
    }

    /// Acts on the dials that have ended, and passes on the events of dials and circuits.
    fn follow_up(&mut self) {
        while let Some(outcome) = self.dials.poll_outcome() {
            match outcome {
                Outcome::Tell(event) => self.emit(event),
                Outcome::Reserve(circuit) => self.circuits.reserve(&mut self.swarm, &circuit),
                Outcome::FindMirror => self.outside.keep_mirror(&mut self.swarm, &mut self.dials),
            }
        }
        self.incoming.extend(self.circuits.events.drain(..).map(Incoming::Event));
    }

    fn on_behaviour_event(&mut self, event: BehaviourEvent) {
        use BehaviourEvent::*;
        match event {
            Relay((peer, report)) => self.on_report(Protocol::Relay, peer, report),
            Sampling((peer, report)) => self.on_report(Protocol::Sampling, peer, report),
            Census((peer, report)) => self.on_report(Protocol::Census, peer, report),
            Squad((peer, report)) => self.on_report(Protocol::Squad, peer, report),
            Pairing((peer, report)) => self.on_report(Protocol::Pairing, peer, report),
            Gossip(gossipsub::Event::Message { message, .. }) => {
                self.emit(NetEvent::Gossip(message.data));
            }
            Kademlia(event) => {
                let event = self.queries.on_event(&mut self.swarm.behaviour_mut().kademlia, event);
                event.into_iter().for_each(|event| self.emit(NetEvent::Dht(event)));
            }
            Ping(event) => self.on_ping(event),
            Identify(identify::Event::Received { connection_id, peer_id, info }) => {
                if info.agent_version != swarm::AGENT {
                    self.circuits.foreign.insert(peer_id);
                }
                let Self { swarm, dials, outside, options, .. } = self;
                outside.on_identified(swarm, dials, &options.policy, connection_id, peer_id, info);
                self.suit_foreign_relay(&peer_id);
            }
            Nat(NatEvent::Probe(event)) => {
                let event = self.prober.on_event(&mut self.swarm, event);
                self.incoming.extend(event.map(Incoming::Event));
            }
            Nat(NatEvent::Client(event)) => {
                if let relay::client::Event::ReservationReqAccepted { relay_peer_id, .. } = &event {
                    self.suit_foreign_relay(relay_peer_id);
                }
                self.circuits.on_client_event(event)
            }
            Nat(NatEvent::Server(event)) => self.on_server_event(event),
            _ => {}
        }
    }

    fn suit_foreign_relay(&mut self, peer: &PeerId) {
        if self.circuits.keep_one_connection(&mut self.swarm, peer) {
            self.outside.forget_spare_mirror(peer);
        }
    }

    fn on_server_event(&mut self, event: relay::Event) {
        match event {
            relay::Event::CircuitReqAccepted { .. } => {
                self.gauges.circuits_lent.inc();
                if self.options.is_capped {
                    self.emit(NetEvent::Lent(SMALL_CIRCUIT));
                }
            }
            relay::Event::ReservationReqAccepted { src_peer_id, .. } => {
                self.swarm.behaviour_mut().gate.note_use(&src_peer_id);
                self.emit(NetEvent::Hosting(src_peer_id));
            }
            _ => {}
        }
    }

    fn on_ping(&mut self, ping::Event { peer, connection, result }: ping::Event) {
        let is_needed = self.circuits.is_reserved_at(&peer);
        let swarm::Behaviour { gate, relay, squad, .. } = self.swarm.behaviour_mut();
        // On a slow line a ping may wait for long behind cells.
        let is_busy = gate.idle_time(&peer) < 2 * swarm::PING_INTERVAL
            && [relay.used(&peer), squad.inner.used(&peer)].contains(&Some(connection));
        match result {
            Ok(_) => {
                gate.on_alive(peer, connection);
                relay.on_alive(&peer, connection);
                squad.inner.on_alive(&peer, connection);
                if is_needed {
                    gate.note_use(&peer);
                }
                self.emit(NetEvent::Alive(peer));
            }
            Err(failure) if is_silence(&failure) && !is_busy => {
                self.swarm.close_connection(connection);
            }
            Err(_) => {}
        }
    }

    fn gauge(&self, is_circuit: bool) -> &Gauge {
        let Gauges { direct_connections, circuit_connections, .. } = &self.gauges;
        if is_circuit { circuit_connections } else { direct_connections }
    }

    fn on_report(&mut self, protocol: Protocol, peer: PeerId, report: Report) {
        if !matches!(report, Report::Response(_, Err(_))) {
            self.swarm.behaviour_mut().gate.note_use(&peer);
        }
        match report {
            Report::Request { frame, answer } => {
                self.incoming.push_back(Incoming::Request { protocol, peer, frame, answer });
            }
            Report::Progress(id) => self.emit(NetEvent::Progress(id)),
            Report::Arriving(age) => self.emit(NetEvent::Arriving { peer, age }),
            Report::Response(id, result) => {
                if let Err(error) = &result {
                    tracing::debug!(?protocol, cause = %error.kind(), "a request failed");
                }
                self.emit(NetEvent::Response { id, frame: result.ok() });
            }
        }
    }

    fn emit(&mut self, event: NetEvent) {
        self.incoming.push_back(Incoming::Event(event));
    }
}

/// Any other failure is an answer of sorts. Under lazy negotiation, that is how a peer without ping
/// shows.
fn is_silence(failure: &ping::Failure) -> bool {
    let ping::Failure::Other { error } = failure else {
        return matches!(failure, ping::Failure::Timeout);
    };
    error.downcast_ref::<std::io::Error>().is_some_and(|e| e.kind() == std::io::ErrorKind::TimedOut)
}
