//! A record of all that goes into one device's relay and comes out of it, to be played again.

use bytes::Bytes;
use libp2p::PeerId;

use super::links::Port;
use crate::protocol::node::Node;
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::{Face, NetCommand, NetEvent, Protocol};

pub(crate) struct RelayTap {
    device: usize,
    inputs: Vec<(Tick, Face, Input)>,
    /// Its commands, and its answers. Each is given by its time and a hash.
    pub outputs: [Vec<(Tick, blake3::Hash)>; 2],
}

enum Input {
    Events(Vec<NetEvent>),
    Request((Protocol, PeerId, Bytes)),
}

impl RelayTap {
    pub fn new(device: usize) -> Self {
        Self { device, inputs: Vec::new(), outputs: Default::default() }
    }

    pub(super) fn on_events(&mut self, now: Now, port: Port, events: &[NetEvent]) {
        if self.is_tapped(port) {
            self.inputs.push((now.tick, port.face, Input::Events(events.to_vec())));
        }
    }

    pub(super) fn on_request(
        &mut self,
        now: Now,
        port: Port,
        request: (Protocol, PeerId, Bytes),
        answer: &Option<Bytes>,
    ) {
        if self.is_tapped(port) {
            self.inputs.push((now.tick, port.face, Input::Request(request)));
            self.outputs[1].push((now.tick, blake3::hash(answer.as_deref().unwrap_or_default())));
        }
    }

    pub(super) fn on_command(&mut self, now: Now, device: usize, face: Face, command: &NetCommand) {
        if self.is_tapped(Port { device, face }) {
            let bytes = match command {
                NetCommand::Request { id, protocol, peer, frame } => [
                    format!("{face:?} {id:?} {protocol:?} {peer}").as_bytes(),
                    &frame.clone().join(),
                ]
                .concat(),
                other => format!("{face:?} {other:?}").into(),
            };
            self.outputs[0].push((now.tick, blake3::hash(&bytes)));
        }
    }

    /// Gives the same inputs at the same times to another node, until `end`.
    pub fn replay(&self, mut node: Node, start: Tick, end: Tick) -> Self {
        let mut tap = Self::new(self.device);
        tap.advance(&mut node, start);
        for (tick, face, input) in &self.inputs {
            tap.run_to(&mut node, *tick);
            let (now, port) = (Now::simulated(*tick), Port { device: self.device, face: *face });
            match input {
                Input::Events(events) => {
                    events.iter().for_each(|e| node.handle_net(now, *face, e.clone()))
                }
                Input::Request(request @ (protocol, peer, frame)) => {
                    let answer = node.handle_request(now, *face, *protocol, *peer, frame.clone());
                    tap.on_request(now, port, request.clone(), &answer);
                }
            }
            tap.advance(&mut node, *tick);
        }
        tap.run_to(&mut node, end);
        tap
    }

    fn run_to(&mut self, node: &mut Node, end: Tick) {
        while node.deadline() <= end {
            self.advance(node, node.deadline());
        }
    }

    fn advance(&mut self, node: &mut Node, tick: Tick) {
        node.advance(Now::simulated(tick));
        while let Some((face, command)) = node.poll_net() {
            self.on_command(Now::simulated(tick), self.device, face, &command);
        }
    }

    fn is_tapped(&self, port: Port) -> bool {
        port.device == self.device && matches!(port.face, Face::Device | Face::Visitor)
    }
}
