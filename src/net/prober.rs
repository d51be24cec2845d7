//! Has libp2p's AutoNAT ask one chosen server about one chosen port.

use std::collections::VecDeque;

use libp2p::autonat::{self, InboundProbeEvent, OutboundProbeError, OutboundProbeEvent};
use libp2p::autonat::{ProbeId, ResponseError};
use libp2p::core::transport::ListenerId;
use libp2p::multiaddr::Protocol;
use libp2p::swarm::{ExpiredListenAddr, FromSwarm, NetworkBehaviour, NewListenAddr};
use libp2p::{Multiaddr, PeerId, Swarm};

use super::swarm::Behaviour;
use crate::protocol::transport::{NetEvent, without_peer};

const MAX_OPEN: usize = 16;

#[derive(Default)]
pub(super) struct Prober {
    /// The server and the listener that AutoNAT has been given, until it asks.
    next: Option<(PeerId, Multiaddr)>,
    open: VecDeque<(ProbeId, Multiaddr)>,
}

impl Prober {
    /// The port is given as a listener's, since AutoNAT never forgets any other address.
    pub fn probe(&mut self, swarm: &mut Swarm<Behaviour>, server: PeerId, listener: Multiaddr) {
        let Some(autonat) = swarm.behaviour_mut().nat.probe.as_mut() else { return };
        self.take_next(&mut autonat.inner);
        let (listener_id, addr) = (ListenerId::next(), &blank(&listener));
        autonat.inner.on_swarm_event(FromSwarm::NewListenAddr(NewListenAddr { listener_id, addr }));
        autonat.inner.add_server(server, None);
        self.next = Some((server, listener));
    }

    pub fn on_event(
        &mut self,
        swarm: &mut Swarm<Behaviour>,
        event: autonat::Event,
    ) -> Option<NetEvent> {
        if let autonat::Event::InboundProbe(InboundProbeEvent::Response { peer, address, .. }) =
            &event
        {
            close_dial_back(swarm, peer, address);
        }
        let autonat::Event::OutboundProbe(event) = event else { return None };
        let (id, address) = match event {
            OutboundProbeEvent::Request { probe_id, .. } => {
                let listener =
                    self.take_next(&mut swarm.behaviour_mut().nat.probe.as_mut()?.inner)?;
                self.open.truncate(MAX_OPEN - 1);
                self.open.push_front((probe_id, listener));
                return None;
            }
            OutboundProbeEvent::Response { probe_id, address, .. } => {
                (probe_id, Some(without_peer(&address)))
            }
            OutboundProbeEvent::Error {
                probe_id,
                error: OutboundProbeError::Response(ResponseError::DialError),
                ..
            } => (probe_id, None),
            OutboundProbeEvent::Error { .. } => return None,
        };
        let (_, listener) = self.open.iter().find(|(open, _)| *open == id)?;
        Some(NetEvent::Probed { listener: listener.clone(), address })
    }

    fn take_next(&mut self, autonat: &mut autonat::Behaviour) -> Option<Multiaddr> {
        let (server, listener) = self.next.take()?;
        let (listener_id, addr) = (ListenerId::next(), &blank(&listener));
        autonat
            .on_swarm_event(FromSwarm::ExpiredListenAddr(ExpiredListenAddr { listener_id, addr }));
        autonat.remove_server(&server);
        Some(listener)
    }
}

/// Left open, these would fill the peer's share of connections, and its next probes would fail.
fn close_dial_back(swarm: &mut Swarm<Behaviour>, peer: &PeerId, address: &Multiaddr) {
    let connections = swarm.behaviour().gate.connections(peer).iter();
    let dialled = connections.rev().find(|open| without_peer(&open.way) == without_peer(address));
    if let Some(id) = dialled.map(|open| open.id) {
        swarm.close_connection(id);
    }
}

/// The server puts in the IP address that it sees, so the listener's own need not be told.
fn blank(listener: &Multiaddr) -> Multiaddr {
    listener.iter().skip(1).fold(Protocol::Ip4(0.into()).into(), Multiaddr::with)
}
