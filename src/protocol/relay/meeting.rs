//! The relay's dealings with the peers that it meets: swaps and scouting, and the identity under
//! which it makes them.

use bytes::Bytes;
use libp2p::PeerId;

use super::sampling::{Sampling, Scouts, SwapContext};
use super::{Relay, RelayEvent};
use crate::protocol::crypto::Secret;
use crate::protocol::host::Host;
use crate::protocol::identity::{Descriptor, keypair};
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
        let known = self.sampling.directory.len();
        let (sampling, _, context) = &mut self.sampler(now, host);
        let (answer, seen) = sampling.on_request(context, peer, frame)?;
        self.on_swap(now, host, known, seen);
        Some(answer)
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
        let (sampling, scouts, context) = &mut self.sampler(now, host);
        sampling.advance(context, &reached_at);
        scouts.advance(context, sampling);
        self.visitor.iter_mut().for_each(|visitor| visitor.forget_news());
    }

    /// An event of the face that samples.
    pub(super) fn on_sampling_event(&mut self, now: Now, host: &mut Host, event: &NetEvent) {
        self.visitor.iter_mut().for_each(|visitor| visitor.handle(now, event));
        let known = self.sampling.directory.len();
        let (sampling, scouts, context) = &mut self.sampler(now, host);
        match event {
            NetEvent::Connected { peer, ip } => {
                ip.iter().for_each(|ip| sampling.on_direct_connection(now, peer, *ip));
                sampling.on_connected(context, *peer);
                self.reachability.reservations.on_new_peer(now);
                self.events.push_back(RelayEvent::Changed);
            }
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
                } else if let Some(seen) = scouts.on_response(context, sampling, *id, frame.clone())
                {
                    self.events.push_back(RelayEvent::Descriptors(seen));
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
    ) -> (&'a mut Sampling, &'a mut Scouts, SwapContext<'a>) {
        let own = self.is_listed().then_some(&self.descriptor);
        let connections = self.visitor.as_mut().unwrap_or(&mut host.connections);
        (
            &mut self.sampling,
            &mut self.scouts,
            SwapContext { now, rng: &mut self.rng, connections, own },
        )
    }

    fn on_swap(&mut self, now: Now, host: &mut Host, known_before: usize, seen: Vec<Descriptor>) {
        self.dht.introduce(host, &seen);
        seen.iter().for_each(|peer| _ = self.scouts.found.refresh(now, peer));
        if self.sampling.directory.len() > known_before {
            self.reachability.reservations.on_new_peer(now);
            self.scouts.on_new_peer(now, &self.sampling);
        }
        self.events.push_back(RelayEvent::Descriptors(seen));
    }
}
