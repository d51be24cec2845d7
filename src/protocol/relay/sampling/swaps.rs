//! A swap: what a device gives in one, and which tables take what it is given.

use std::net::IpAddr;

use bytes::Bytes;
use libp2p::PeerId;
use prost::Message;
use rand::seq::{IteratorRandom, SliceRandom};

use super::roster::Enrolment;
use super::{EAGER_INTERVAL, FIRST_INTERVAL, OpenSwap, Sampling, SwapContext, is_worth_a_visit};
use crate::protocol::crypto::Rng;
use crate::protocol::identity::Descriptor;
use crate::protocol::proto;
use crate::protocol::time::Now;
use crate::protocol::transport::{Connections, Prefix, Protocol, RequestId, Scale, ShortId};

/// Other peers' descriptors in each swap...
const SWAP_LEN: usize = 12;
/// ...and how many of them come from the view, which has the freshest.
const FROM_VIEW: usize = 4;
/// A visit asks for at least this many. With none, it would look like an endpoint's greeting.
const FEWEST_WANTED: usize = 2;
const MAX_FIRST_CONTACTS: usize = 16;

impl Sampling {
    /// Returns the answer, and the descriptors that came.
    pub fn on_request(
        &mut self,
        context: &mut SwapContext,
        peer: PeerId,
        swap: proto::Swap,
    ) -> (proto::Swap, Vec<Descriptor>) {
        let count = if swap.names > 0 { 0 } else { SWAP_LEN.min(swap.wanted() as usize) };
        let (mut answer, given) = self.offer(context, peer, count, count);
        if swap.names > 0 && context.own.is_some() {
            answer.others = self.name(context.now, swap.names, context.rng);
        }
        let known = self.directory.get(ShortId::of(&peer)).cloned();
        let seen = self.absorb(context, OpenSwap { peer, given, wanted: None }, swap);
        // A peer that was known at other addresses is shown that descriptor, which may be a twin's.
        let has_moved = |known: &Descriptor| {
            seen.iter().any(|new| new.peer() == peer && new.contact != known.contact)
        };
        if let Some(known) = known.filter(has_moved) {
            answer.others.truncate(SWAP_LEN - 1);
            answer.others.push(known.signed.clone());
        }
        (answer, seen)
    }

    /// The descriptors that came; `None` if the request was not a swap.
    pub fn on_response(
        &mut self,
        context: &mut SwapContext,
        id: RequestId,
        frame: Option<Bytes>,
    ) -> Option<Vec<Descriptor>> {
        let (now, (open, len, sent)) = (context.now, self.open.remove(&id)?);
        frame.iter().for_each(|frame| self.pace.on_swap(len + frame.len(), now.since(sent)));
        let swap = frame.and_then(|frame| proto::Swap::decode(frame).ok());
        let peer = open.peer;
        let is_first_contact =
            self.seeds.is_swapping_with(peer) || self.discovery.calls.is_swapping_with(peer);
        self.seeds.on_swapped(now, open.peer, swap.is_some());
        self.discovery.calls.on_swapped(now, open.peer, swap.is_some());
        self.discovery.call_providers(now);
        let Some(swap) = swap else { return Some(Vec::new()) };
        if std::mem::take(&mut self.is_cut_off) && self.is_settled(now) && !self.knows_few() {
            self.timer.restart(now, self.config.round);
        }
        if self.first_answer.is_none() {
            (self.first_answer, self.attempts) = (Some(now.tick), 0);
            self.timer.hasten(now, FIRST_INTERVAL);
        }
        let seen = self.absorb(context, open, swap);
        if let Some(own) = seen.iter().find(|own| is_first_contact && own.peer() == peer) {
            self.first_contacts.retain(|known| known.peer() != peer);
            self.first_contacts.truncate(MAX_FIRST_CONTACTS - 1);
            self.first_contacts.insert(0, own.clone());
        }
        Some(seen)
    }

    pub(super) fn swap(&mut self, context: &mut SwapContext, peer: PeerId, is_visit: bool) {
        // What an unlisted device knows would let it be followed from one identity to the next.
        let is_secretive = self.config.is_unlisted && !self.config.is_plain;
        let count = if is_visit || is_secretive { 0 } else { SWAP_LEN };
        let wanted = if is_visit && self.visits.has_plenty() { FEWEST_WANTED } else { SWAP_LEN };
        let (swap, given) = self.offer(context, peer, count, wanted);
        let (now, frame) = (context.now, swap.encode_to_vec());
        let open = (OpenSwap { peer, given, wanted: Some(wanted) }, frame.len(), now.tick);
        self.open.insert(context.connections.request(now, Protocol::Sampling, peer, frame), open);
    }

    /// A swap with `count` other peers, and those of them that came from the view.
    fn offer(
        &self,
        context: &mut SwapContext,
        to: PeerId,
        count: usize,
        wanted: usize,
    ) -> (proto::Swap, Vec<ShortId>) {
        let (mut others, mut given, to) = (Vec::new(), Vec::new(), ShortId::of(&to));
        if count > 0 {
            let from_view = if self.config.is_plain { count } else { count.min(FROM_VIEW) };
            let viewed = self.view.sample(context.now, to, from_view, context.rng);
            given.extend(viewed.iter().map(|peer| peer.short_id));
            let mut reached = self.sample_reached(context.now, context.rng);
            reached.retain(|peer| peer.short_id != to && !given.contains(&peer.short_id));
            others.extend(viewed.iter().chain(reached).take(count).map(|peer| peer.signed.clone()));
        }
        let swap = proto::Swap {
            own: context.own.map(|own| own.signed.clone()),
            others,
            wanted: Some(wanted as u32),
            ..Default::default()
        };
        (swap, given)
    }

    /// A flood fills the view, and a swarm that gossiped only its views would stop hearing of honest
    /// peers. Brahms (Bortnikov et al., 2009) feeds its samples back into gossip for the same reason.
    fn sample_reached(&self, now: Now, rng: &mut Rng) -> Vec<&Descriptor> {
        const WITH_SPARES: usize = 3 * SWAP_LEN;
        let mut sample = match self.roster.len() {
            _ if self.config.is_plain => Vec::new(),
            0 => self.directory.iter().sample(rng, WITH_SPARES),
            _ => self.roster.sample(WITH_SPARES, rng),
        };
        sample.retain(|peer| peer.is_current(now));
        sample.shuffle(rng);
        sample
    }

    fn absorb(
        &mut self,
        context: &SwapContext,
        OpenSwap { peer: from, mut given, wanted }: OpenSwap,
        swap: proto::Swap,
    ) -> Vec<Descriptor> {
        let (now, was_asked) = (context.now, wanted.is_some());
        // Nodes on a LAN publish no descriptor outside `local` mode, so there is none to turn away:
        // their address is the only sign.
        let is_private = |ip| !self.config.policy.admits_ip(ip);
        self.turned_away.private |= was_asked
            && swap.own.is_none()
            && context.connections.ip(&from).is_some_and(is_private);
        let own = swap.own.and_then(|own| self.verify(own)).filter(|own| own.peer() == from);
        own.iter().filter(|_| was_asked).for_each(|own| self.clock_samples.hear(now, own));
        let others = swap
            .others
            .into_iter()
            .take(wanted.unwrap_or(SWAP_LEN))
            .filter_map(|other| self.verify(other));
        let mut seen: Vec<_> = own.into_iter().chain(others).collect();
        seen.retain(|descriptor| self.admit(now, descriptor));
        let ip = context.connections.ip(&from);
        for descriptor in &seen {
            let is_speaker = descriptor.peer() == from;
            if is_speaker {
                self.meet(now, descriptor, ip);
                self.enrol(now, descriptor, context.connections);
            }
            // Names that nobody asked for could be sent without end, so they only renew known ones.
            if is_speaker || was_asked || self.config.is_plain {
                self.view.merge(descriptor.clone(), &mut given);
                self.hear_of(now, descriptor, ip, context.connections);
            } else {
                self.directory.refresh(now, descriptor);
                self.roster.refresh(now, descriptor);
            }
        }
        self.review_regulars(now);
        seen
    }

    /// Checking a signature is the main cost of a swap, and in a small swarm most descriptors are
    /// known already.
    fn verify(&self, signed: proto::SignedDescriptor) -> Option<Descriptor> {
        let known = Descriptor::claimed_id(&signed)
            .and_then(|id| self.roster.get(id).or_else(|| self.view.get(id)));
        known.filter(|known| known.signed == signed).cloned().or_else(|| Descriptor::verify(signed))
    }

    /// `from` is the address of whoever named the peer.
    pub(super) fn hear_of(
        &mut self,
        now: Now,
        peer: &Descriptor,
        from: Option<IpAddr>,
        connections: &Connections,
    ) {
        if self.config.is_plain {
            return;
        }
        if self.config.policy.local {
            self.meet(now, peer, None);
            return self.enrol(now, peer, connections);
        }
        self.directory.refresh(now, peer);
        self.roster.refresh(now, peer);
        if !self.keeps_to_regulars && is_worth_a_visit(now, peer, &self.directory, &self.roster) {
            self.visits.add(peer, from.map(|ip| Prefix::of(ip, Scale::Site)));
        }
    }

    pub(super) fn meet(&mut self, now: Now, peer: &Descriptor, ip: Option<IpAddr>) {
        if ip.is_none() && !self.config.policy.local {
            self.visits.on_met_through_circuit(peer);
        }
        if self.directory.insert(now, peer.clone(), ip) {
            self.on_progress(now);
        }
    }

    pub(super) fn enrol(&mut self, now: Now, peer: &Descriptor, connections: &Connections) {
        match self.roster.on_reached(now, peer, connections) {
            Enrolment::Listed => self.on_progress(now),
            // The visit was worth making, but is no sign that there are more relays to hear of.
            Enrolment::Renewed => self.visits.on_new_sample(),
            Enrolment::Nothing => {}
        }
    }

    fn on_progress(&mut self, now: Now) {
        self.visits.on_new_sample();
        if self.is_eager() && !self.config.is_plain {
            self.timer.hasten(now, EAGER_INTERVAL);
        }
    }

    pub(super) fn admit(&mut self, now: Now, descriptor: &Descriptor) -> bool {
        if descriptor.peer() == self.me {
            self.twin_watch.on_own(now, descriptor.issued_ms);
            return false;
        }
        let (timely, public) = (descriptor.is_current(now), self.can_dial(descriptor));
        self.turned_away.untimely |= !timely;
        self.turned_away.private |= !public;
        timely && public
    }
}
