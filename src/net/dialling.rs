//! Opening connections: directly, or through a circuit relay, which may have to be dialled first.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use libp2p::multiaddr::Protocol;
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::swarm::{ConnectionId, DialError};
use libp2p::{Multiaddr, PeerId, Swarm, TransportError};

use super::gate::ip_of;
use super::swarm::Behaviour;
use crate::protocol::transport::{Circuit, DialId, NetEvent, without_peer};

/// The dials under way, each with what it is for.
#[derive(Default)]
pub(super) struct Dials {
    open: BTreeMap<ConnectionId, Purpose>,
    /// The core's dials that only confirm an address.
    confirming: BTreeSet<DialId>,
    outcomes: VecDeque<Outcome>,
}

enum Purpose {
    Core(DialId),
    /// The relay of a circuit, and the tasks that wait for the connection to it.
    Relay(Circuit, Vec<CircuitTask>),
    Mirror,
}

enum CircuitTask {
    Dial(DialId, PeerId),
    Reserve,
}

impl CircuitTask {
    fn dial(&self) -> Option<DialId> {
        match self {
            Self::Dial(id, _) => Some(*id),
            Self::Reserve => None,
        }
    }
}

/// What is to be done now that a dial has ended.
pub(super) enum Outcome {
    Tell(NetEvent),
    Reserve(Circuit),
    FindMirror,
}

impl Dials {
    pub fn poll_outcome(&mut self) -> Option<Outcome> {
        self.outcomes.pop_front()
    }

    pub fn contains(&self, connection: &ConnectionId) -> bool {
        self.open.contains_key(connection)
    }

    /// The core's dials that have not ended.
    pub fn of_core(&self) -> impl Iterator<Item = DialId> {
        self.open.values().flat_map(|purpose| match purpose {
            Purpose::Core(id) => vec![*id],
            Purpose::Relay(_, tasks) => tasks.iter().filter_map(CircuitTask::dial).collect(),
            Purpose::Mirror => Vec::new(),
        })
    }

    pub fn seeks_mirror(&self) -> bool {
        self.open.values().any(|purpose| matches!(purpose, Purpose::Mirror))
    }

    pub fn dial_mirror(&mut self, swarm: &mut Swarm<Behaviour>, peer: PeerId, address: Multiaddr) {
        self.dial(swarm, Purpose::Mirror, Some(peer), address);
    }

    pub fn dial_for_reservation(
        &mut self,
        swarm: &mut Swarm<Behaviour>,
        circuit: Circuit,
        way: Multiaddr,
    ) {
        self.go_to_relay(swarm, circuit, way, CircuitTask::Reserve);
    }

    pub fn dial_for_core(
        &mut self,
        swarm: &mut Swarm<Behaviour>,
        id: DialId,
        peer: Option<PeerId>,
        address: Multiaddr,
    ) {
        let named = match address.iter().last() {
            Some(Protocol::P2p(named)) => Some(named),
            _ => None,
        };
        match (Circuit::parse(&without_peer(&address)), peer.or(named)) {
            (Some(circuit), Some(peer)) => {
                let way = circuit.address.clone();
                self.go_to_relay(swarm, circuit, way, CircuitTask::Dial(id, peer))
            }
            _ => self.dial(swarm, Purpose::Core(id), peer, address),
        }
    }

    pub fn confirm(
        &mut self,
        swarm: &mut Swarm<Behaviour>,
        id: DialId,
        peer: PeerId,
        address: Multiaddr,
    ) {
        self.confirming.insert(id);
        self.dial_for_core(swarm, id, Some(peer), address);
    }

    /// libp2p would dial the relay itself, but fails every task but the first while it does.
    fn go_to_relay(
        &mut self,
        swarm: &mut Swarm<Behaviour>,
        circuit: Circuit,
        way: Multiaddr,
        task: CircuitTask,
    ) {
        if swarm.behaviour().gate.connections(&circuit.relay).iter().any(|open| !open.is_circuit) {
            return self.run(swarm, &circuit, task);
        }
        for purpose in self.open.values_mut() {
            if let Purpose::Relay(dialled, tasks) = purpose
                && *dialled == circuit
            {
                return tasks.push(task);
            }
        }
        let relay = circuit.relay;
        self.dial(swarm, Purpose::Relay(circuit, vec![task]), Some(relay), way);
    }

    fn dial(
        &mut self,
        swarm: &mut Swarm<Behaviour>,
        purpose: Purpose,
        peer: Option<PeerId>,
        address: Multiaddr,
    ) {
        // Two nodes that dial each other from their listening ports get a TCP simultaneous open, in
        // which both act as the client. A mirror is to see the listening port.
        let options = match peer {
            Some(peer) => {
                let options = DialOpts::peer_id(peer)
                    .condition(PeerCondition::Always)
                    .addresses(vec![address]);
                if matches!(purpose, Purpose::Mirror) {
                    options
                } else {
                    options.allocate_new_port()
                }
                .build()
            }
            None => DialOpts::unknown_peer_id().address(address).allocate_new_port().build(),
        };
        let connection = options.connection_id();
        let gate = &mut swarm.behaviour_mut().gate;
        gate.trust(connection);
        if matches!(&purpose, Purpose::Core(id) if self.confirming.contains(id)) {
            gate.only_confirms(connection);
        }
        self.open.insert(connection, purpose);
        if let Err(error) = swarm.dial(options) {
            self.end_dial(swarm, connection, Err(dial_cause(&error)));
        }
    }

    pub fn end_dial(
        &mut self,
        swarm: &mut Swarm<Behaviour>,
        connection: ConnectionId,
        result: Result<PeerId, String>,
    ) {
        match self.open.remove(&connection) {
            Some(Purpose::Core(id)) => self.tell(NetEvent::Dialled { id, result }),
            Some(Purpose::Relay(circuit, tasks)) => {
                for task in tasks {
                    match task {
                        _ if result.is_ok() => self.run(swarm, &circuit, task),
                        CircuitTask::Reserve => self.tell(NetEvent::Unreserved(circuit.relay)),
                        CircuitTask::Dial(id, _) => {
                            self.tell(NetEvent::Dialled { id, result: result.clone() });
                        }
                    }
                }
            }
            Some(Purpose::Mirror) => self.outcomes.push_back(Outcome::FindMirror),
            None => {}
        }
    }

    fn run(&mut self, swarm: &mut Swarm<Behaviour>, circuit: &Circuit, task: CircuitTask) {
        match task {
            CircuitTask::Dial(id, peer) => {
                self.dial(swarm, Purpose::Core(id), Some(peer), circuit.to_address())
            }
            CircuitTask::Reserve => self.outcomes.push_back(Outcome::Reserve(circuit.clone())),
        }
    }

    fn tell(&mut self, event: NetEvent) {
        if let NetEvent::Dialled { id, .. } = &event {
            self.confirming.remove(id);
        }
        self.outcomes.push_back(Outcome::Tell(event));
    }
}

pub(super) fn dial_cause(error: &DialError) -> String {
    match error {
        DialError::LocalPeerId { .. } => "it is this device itself".into(),
        DialError::WrongPeerId { .. } => "a device with another peer id answers there".into(),
        DialError::Transport(errors) if !errors.is_empty() => transport_cause(&errors[0].1),
        other => other.to_string(),
    }
}

pub(super) fn transport_cause(error: &TransportError<std::io::Error>) -> String {
    let error = match error {
        TransportError::Other(error) => error,
        TransportError::MultiaddrNotSupported(address) => {
            return match ip_of(address).is_some_and(|ip| ip.is_unspecified()) {
                true => "only a listener takes that for a host: give the device's own".into(),
                false => "it is not a TCP or QUIC address".into(),
            };
        }
    };
    let causes =
        std::iter::successors(Some(error as &dyn std::error::Error), |cause| cause.source());
    causes.map(ToString::to_string).filter(|text| !text.is_empty()).last().unwrap_or_default()
}
