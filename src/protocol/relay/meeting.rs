//! The relay's dealings with the peers that it meets: swaps, greetings, and the identity under
//! which it samples.

use bytes::Bytes;
use libp2p::PeerId;
use prost::Message;

use super::lane::Admission;
use super::sampling::{Sampling, SwapContext};
use super::{Relay, RelayEvent};
use crate::protocol::crypto::Secret;
use crate::protocol::host::Host;
use crate::protocol::identity::{Descriptor, keypair};
use crate::protocol::proto::{GreetingAnswer, Swap};
use crate::protocol::time::Now;
use crate::protocol::transport::{NetCommand, NetEvent};

impl Relay {
    /// The answer to a peer that swaps descriptors; `None` if the request was malformed.
    pub fn handle_swap(
        &mut self,
        now: Now,
        host: &mut Host,
        peer: PeerId,
        frame: Bytes,
    ) -> Option<Bytes> {
        let mut swap = Swap::decode(frame).ok()?;
        // An endpoint of an earlier release greets with a swap that gives and asks for nothing.
        let is_empty = swap == Swap { wanted: Some(0), ..Swap::default() };
        let greeting = swap.greeting.take().or_else(|| is_empty.then(Default::default));
        let known = self.sampling.directory.len();
        let (sampling, context) = &mut self.sampler(now, host);
        let (mut answer, seen) = sampling.on_request(context, peer, swap);
        self.on_swap(now, host, known, seen);
        if let Some(greeting) = greeting.filter(|_| !self.config.unlisted) {
            let (is_admitted, price) = match self.forwarding.on_greeting(now, host, peer, &greeting)
            {
                Admission::Given(_) | Admission::Kept => (true, 0),
                Admission::Refused(price) => (false, price),
            };
            answer.greeting_answer =
                self.descriptor.has_lane.then_some(GreetingAnswer { is_admitted, price });
        }
        Some(answer.encode_to_vec().into())
    }

    /// Gives an unlisted device a new identity to sample under. Call it when the device may be on
    /// another network.
    pub fn renew_visitor(&mut self) {
        if let Some(visitor) = &mut self.visitor {
            self.sampling.seeds.call_again();
            visitor.command(NetCommand::Assume(keypair(&Secret::random(&mut self.rng)).into()));
            visitor.forget_failures();
        }
    }

    pub(super) fn advance_sampling(&mut self, now: Now, host: &mut Host) {
        let is_announcer = self.is_listed() && self.sampling.seeds.name.is_some();
        let reached_at =
            if is_announcer { self.reachability.direct().to_vec() } else { Vec::new() };
        let (sampling, context) = &mut self.sampler(now, host);
        sampling.advance(context, &reached_at);
        self.visitor.iter_mut().for_each(|visitor| visitor.forget_news());
    }

    /// An event of the face that samples.
    pub(super) fn on_sampling_event(&mut self, now: Now, host: &mut Host, event: &NetEvent) {
        self.visitor.iter_mut().for_each(|visitor| visitor.handle(now, event));
        let known = self.sampling.directory.len();
        let (sampling, context) = &mut self.sampler(now, host);
        match event {
            NetEvent::Connected { peer, ip } => {
                ip.iter().for_each(|ip| sampling.on_direct_connection(now, peer, *ip));
                sampling.on_connected(context, *peer);
                self.reachability.reservations.on_new_peer(now);
                self.events.push_back(RelayEvent::Changed);
            }
            NetEvent::Quic { peer, .. } => sampling.on_quic(context, peer),
            NetEvent::Disconnected(_) if !context.connections.is_online() => {
                sampling.on_cut_off(now)
            }
            NetEvent::Dialled { id, result } => {
                sampling.on_dialled(context, *id, result.clone());
                self.events.push_back(RelayEvent::Changed);
            }
            NetEvent::Resolved { id, result } => {
                sampling.seeds.on_resolved(now, *id, result);
                self.events.push_back(RelayEvent::Changed);
            }
            NetEvent::Providers { id, result } => {
                sampling.on_providers(context, *id, result.clone());
                self.events.push_back(RelayEvent::Changed);
            }
            NetEvent::Response { id, frame } => {
                if let Some(seen) = sampling.on_response(context, *id, frame.clone()) {
                    self.on_swap(now, host, known, seen);
                }
            }
            _ => {}
        }
        if self.reachability.on_finding_nobody(self.sampling.discovery.sources()) {
            self.publish_addresses(now, host);
        }
    }

    fn sampler<'a>(
        &'a mut self,
        now: Now,
        host: &'a mut Host,
    ) -> (&'a mut Sampling, SwapContext<'a>) {
        let own = self.is_listed().then_some(&self.descriptor);
        let connections = self.visitor.as_mut().unwrap_or(&mut host.connections);
        (&mut self.sampling, SwapContext { now, rng: &mut self.rng, connections, own })
    }

    fn on_swap(&mut self, now: Now, host: &mut Host, known_before: usize, seen: Vec<Descriptor>) {
        self.dht.introduce(host, &seen);
        if self.sampling.directory.len() > known_before {
            self.reachability.reservations.on_new_peer(now);
        }
        self.events.push_back(RelayEvent::Descriptors(seen));
    }
}
