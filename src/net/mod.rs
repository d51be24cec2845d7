//! Carries out the core's network commands with libp2p.

mod batched;
mod exchange;
mod frame;
mod gossip;
mod handler;
mod listen;
mod members;
mod security;
mod swarm;
mod tls;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use libp2p::identity::Keypair;
use libp2p::multiaddr::Protocol as Part;
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::swarm::{ConnectionId, DialError, SwarmEvent};
use libp2p::{Multiaddr, PeerId, Swarm, TransportError, gossipsub, ping};
use tokio::sync::oneshot;

use handler::Report;
pub(crate) use listen::default_addresses;
use swarm::{Behaviour, BehaviourEvent};

use crate::error::{Error, ErrorKind, Result};
use crate::transport::{DialId, NetCommand, NetEvent, Protocol};

/// A listener on all interfaces reports them one by one, with nothing to mark the last.
const LISTENERS_QUIET: Duration = Duration::from_millis(30);
const LISTENERS_LIMIT: Duration = Duration::from_secs(3);

pub(crate) enum Incoming {
    Event(NetEvent),
    Request { protocol: Protocol, peer: PeerId, frame: Bytes, answer: oneshot::Sender<Bytes> },
}

pub(crate) struct Network {
    swarm: Swarm<Behaviour>,
    dials: BTreeMap<ConnectionId, DialId>,
    incoming: VecDeque<Incoming>,
    topic: Option<gossipsub::IdentTopic>,
}

impl Network {
    pub fn new(identity: Keypair) -> Result<Self> {
        Ok(Self {
            swarm: swarm::build(identity)?,
            dials: BTreeMap::new(),
            incoming: VecDeque::new(),
            topic: None,
        })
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
        let mut listeners: Vec<_> = self.swarm.listeners().cloned().collect();
        listeners.sort_by_key(|address| (crate::transport::preference(address), address.clone()));
        listeners
    }

    pub fn execute(&mut self, command: NetCommand) {
        match command {
            NetCommand::Dial { id, peer, address } => self.dial(id, peer, address),
            NetCommand::Request { id, protocol, peer, frame } => {
                let behaviour = self.swarm.behaviour_mut();
                match protocol {
                    Protocol::Relay => behaviour.relay.request(id, peer, frame),
                    Protocol::Sampling => behaviour.sampling.request(id, peer, frame),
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
                // It fails when no sibling listens, and those catch up when they connect.
                if let Some(topic) = &self.topic {
                    self.swarm.behaviour_mut().gossip.inner.publish(topic.hash(), message).ok();
                }
            }
        }
    }

    /// Nothing is lost if the future is dropped.
    pub async fn next(&mut self) -> Incoming {
        loop {
            if let Some(incoming) = self.incoming.pop_front() {
                return incoming;
            }
            let event = self.swarm.select_next_some().await;
            self.on_swarm_event(event);
        }
    }

    fn dial(&mut self, id: DialId, peer: Option<PeerId>, address: Multiaddr) {
        // Two nodes that dial each other from their listening TCP ports both end up as the caller.
        let is_tcp = address.iter().all(|part| !matches!(part, Part::Udp(_)));
        let options = match peer {
            Some(peer) => {
                let options = DialOpts::peer_id(peer)
                    .condition(PeerCondition::Always)
                    .addresses(vec![address]);
                if is_tcp { options.allocate_new_port() } else { options }.build()
            }
            None => DialOpts::unknown_peer_id().address(address).allocate_new_port().build(),
        };
        let connection = options.connection_id();
        match self.swarm.dial(options) {
            Ok(()) => drop(self.dials.insert(connection, id)),
            Err(error) => self.emit(NetEvent::Dialled { id, result: Err(dial_cause(&error)) }),
        }
    }

    fn on_swarm_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Relay((peer, report))) => {
                self.on_report(Protocol::Relay, peer, report);
            }
            SwarmEvent::Behaviour(BehaviourEvent::Sampling((peer, report))) => {
                self.on_report(Protocol::Sampling, peer, report);
            }
            SwarmEvent::Behaviour(BehaviourEvent::Squad((peer, report))) => {
                self.on_report(Protocol::Squad, peer, report);
            }
            SwarmEvent::Behaviour(BehaviourEvent::Pairing((peer, report))) => {
                self.on_report(Protocol::Pairing, peer, report);
            }
            SwarmEvent::Behaviour(BehaviourEvent::Gossip(gossipsub::Event::Message {
                message,
                ..
            })) => {
                self.emit(NetEvent::Gossip(message.data));
            }
            SwarmEvent::Behaviour(BehaviourEvent::Ping(ping::Event {
                connection,
                result: Err(ping::Failure::Timeout),
                ..
            })) => drop(self.swarm.close_connection(connection)),
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, .. } => {
                self.emit(NetEvent::Connected(peer_id));
                self.end_dial(connection_id, Ok(peer_id));
            }
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                self.end_dial(connection_id, Err(dial_cause(&error)));
            }
            SwarmEvent::ConnectionClosed { peer_id, num_established: 0, .. } => {
                self.emit(NetEvent::Disconnected(peer_id));
            }
            SwarmEvent::NewListenAddr { .. }
            | SwarmEvent::ExpiredListenAddr { .. }
            | SwarmEvent::ListenerClosed { .. } => self.emit(NetEvent::Listening(self.listeners())),
            _ => {}
        }
    }

    fn on_report(&mut self, protocol: Protocol, peer: PeerId, report: Report) {
        match report {
            Report::Request { frame, answer } => {
                self.incoming.push_back(Incoming::Request { protocol, peer, frame, answer });
            }
            Report::Progress(id) => self.emit(NetEvent::Progress(id)),
            Report::Response(id, result) => {
                if let Err(error) = &result {
                    tracing::debug!(?protocol, cause = %error.kind(), "a request failed");
                }
                self.emit(NetEvent::Response { id, frame: result.ok() });
            }
        }
    }

    fn end_dial(&mut self, connection: ConnectionId, result: Result<PeerId, String>) {
        if let Some(id) = self.dials.remove(&connection) {
            self.emit(NetEvent::Dialled { id, result });
        }
    }

    fn emit(&mut self, event: NetEvent) {
        self.incoming.push_back(Incoming::Event(event));
    }
}

fn dial_cause(error: &DialError) -> String {
    match error {
        DialError::LocalPeerId { .. } => "it is this device itself".into(),
        DialError::WrongPeerId { .. } => "a device with another peer id answers there".into(),
        DialError::Transport(errors) if !errors.is_empty() => transport_cause(&errors[0].1),
        other => other.to_string(),
    }
}

fn transport_cause(error: &TransportError<std::io::Error>) -> String {
    let TransportError::Other(error) = error else {
        return "it is not a TCP or QUIC address".into();
    };
    let causes =
        std::iter::successors(Some(error as &dyn std::error::Error), |cause| cause.source());
    let last = causes.map(ToString::to_string).filter(|text| !text.is_empty()).last();
    // The DNS transport lists the errors of its attempts, one a line.
    let last = last.unwrap_or_default();
    last.lines().last().unwrap_or_default().trim_start_matches([' ', '-']).into()
}
