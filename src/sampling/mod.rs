//! Peer sampling: finding the devices that routes are picked from.
//!
//! Swaps keep the overlay mixed. Routes are not picked from the swap's view, which a few flooding
//! peers could fill, but from a [`Directory`] that everything seen passes through. Neither holds
//! off an attacker with very many identities.

mod directory;
mod seeds;
mod view;
mod witnesses;

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use libp2p::PeerId;
use prost::Message;
use rand::RngExt;

pub(crate) use directory::Directory;
pub(crate) use seeds::{SeedReport, Seeds};
use view::View;
use witnesses::Witnesses;

use crate::crypto::Rng;
use crate::identity::Descriptor;
use crate::proto;
use crate::time::{Backoff, Now, Tick, earliest};
use crate::transport::{AddressPolicy, Connections, DialId, Protocol, Reach, RequestId};

/// Entries of the view in each swap.
const SWAP_LEN: usize = 12;
/// Thirteen descriptors of the largest size, with room to spare.
pub(crate) const MAX_SWAP_FRAME: usize = 8 * 1024;

const FIRST_INTERVAL: Duration = Duration::from_millis(100);
/// While a node knows fewer peers than this, each new one brings its swaps back to a quick pace.
const ENOUGH_PEERS: usize = 48;
const EAGER_INTERVAL: Duration = Duration::from_millis(400);
/// Swaps to try before routes are picked, so that they are not picked from the first few peers.
const SETTLING_SWAPS: u32 = 4;
const PARTNER_TIMEOUT: Duration = Duration::from_secs(5);
const PARTNER_POLL: Duration = Duration::from_millis(100);

pub(crate) struct Sampling {
    me: PeerId,
    policy: AddressPolicy,
    view: View,
    pub directory: Directory,
    pub seeds: Seeds,
    timer: Backoff,
    /// Partners that are being dialled, and since when.
    partners: Vec<(Descriptor, Tick)>,
    open: BTreeMap<RequestId, OpenSwap>,
    attempts: u32,
    has_been_answered: bool,
    pub turned_away: TurnedAway,
    pub witnesses: Witnesses,
}

struct OpenSwap {
    peer: PeerId,
    given: Vec<PeerId>,
}

/// Why descriptors were passed over, to explain a swarm that looks empty.
#[derive(Clone, Copy, Default)]
pub(crate) struct TurnedAway {
    pub private: bool,
    pub untimely: bool,
}

/// What a swap needs from the rest of the node.
pub(crate) struct Context<'a> {
    pub now: Now,
    pub rng: &'a mut Rng,
    pub connections: &'a mut Connections,
    /// The descriptor to publish, if this device is listed.
    pub own: Option<&'a Descriptor>,
}

impl Sampling {
    pub fn new(
        me: PeerId,
        policy: AddressPolicy,
        directory: Directory,
        seeds: Seeds,
        round: Duration,
        now: Now,
    ) -> Self {
        Self {
            me,
            policy,
            view: View::default(),
            directory,
            seeds,
            timer: Backoff::new(now.tick, FIRST_INTERVAL, round),
            partners: Vec::new(),
            open: BTreeMap::new(),
            attempts: 0,
            has_been_answered: false,
            turned_away: TurnedAway::default(),
            witnesses: Witnesses::default(),
        }
    }

    /// The devices that can be dialled and sealed to.
    pub fn relays(&self, now: Now) -> impl Iterator<Item = &Descriptor> {
        self.directory.iter().filter(move |peer| peer.is_current(now) && self.can_dial(peer))
    }

    pub fn has_swarm(&self) -> bool {
        !self.seeds.is_empty() || self.directory.len() > 0
    }

    pub fn has_been_answered(&self) -> bool {
        self.has_been_answered
    }

    pub fn is_settled(&self) -> bool {
        self.has_been_answered && self.attempts > SETTLING_SWAPS
    }

    pub fn advance(&mut self, context: &mut Context) {
        let now = context.now;
        self.seeds.advance(now, context.connections, self.directory.len());
        if self.timer.fire(now) {
            self.attempts = self.attempts.saturating_add(1);
            let partner = self.next_partner(context.rng);
            self.partners.extend(partner.map(|partner| (partner, now.tick)));
        }
        for (partner, since) in std::mem::take(&mut self.partners) {
            context.connections.connect(now, &partner.contact, PARTNER_TIMEOUT);
            match context.connections.reach(now, &partner.contact) {
                Reach::Ready => self.swap(context, partner.peer()),
                _ if now.since(since) < PARTNER_TIMEOUT => self.partners.push((partner, since)),
                _ => {}
            }
        }
    }

    pub fn deadline(&self, now: Now) -> Option<Tick> {
        let dialling = (!self.partners.is_empty()).then_some(now.tick + PARTNER_POLL);
        earliest([Some(self.timer.due()), dialling, self.seeds.deadline()])
    }

    /// Takes peers on a sibling's word.
    pub fn introduce(&mut self, now: Now, peers: impl Iterator<Item = Descriptor>) {
        for peer in peers.filter(|peer| peer.peer() != self.me) {
            self.directory.insert(now, peer);
        }
        self.timer.hasten(now, FIRST_INTERVAL);
    }

    /// Asks a connected peer for its current descriptor, which also keeps the connection open.
    pub fn greet(&mut self, now: Now, connections: &mut Connections, peer: PeerId) {
        let frame = proto::Swap { wanted: Some(0), ..Default::default() }.encode_to_vec();
        let id = connections.request(now, Protocol::Sampling, peer, frame.into());
        self.open.insert(id, OpenSwap { peer, given: Vec::new() });
    }

    pub fn on_dialled(
        &mut self,
        context: &mut Context,
        id: DialId,
        result: Result<PeerId, String>,
    ) {
        if let Some(peer) = self.seeds.on_dialled(id, result) {
            self.swap(context, peer);
        }
    }

    /// Returns the answer, and the descriptors that came.
    pub fn on_request(
        &mut self,
        context: &mut Context,
        peer: PeerId,
        frame: Bytes,
    ) -> Option<(Bytes, Vec<Descriptor>)> {
        let swap = proto::Swap::decode(frame).ok()?;
        let (answer, given) = self.offer(context, peer, SWAP_LEN.min(swap.wanted() as usize));
        Some((answer, self.absorb(context.now, peer, swap, given, false)))
    }

    /// Returns the descriptors that came; none if the request was not a swap.
    pub fn on_response(
        &mut self,
        now: Now,
        id: RequestId,
        frame: Option<Bytes>,
    ) -> Vec<Descriptor> {
        let Some(OpenSwap { peer, given }) = self.open.remove(&id) else { return Vec::new() };
        let swap = frame.and_then(|frame| proto::Swap::decode(frame).ok());
        self.seeds.on_swapped(now, peer, swap.is_some());
        let Some(swap) = swap else { return Vec::new() };
        if !std::mem::replace(&mut self.has_been_answered, true) {
            self.attempts = 0;
            self.timer.hasten(now, FIRST_INTERVAL);
        }
        self.absorb(now, peer, swap, given, true)
    }

    /// The oldest of the view. In a small swarm, or after a restart, the view runs dry, and any
    /// known peer serves, even one whose descriptor has expired.
    fn next_partner(&mut self, rng: &mut Rng) -> Option<Descriptor> {
        self.view.pop_oldest().or_else(|| {
            let index = rng.random_range(0..self.directory.len().max(1));
            self.directory.iter().nth(index).cloned()
        })
    }

    fn swap(&mut self, context: &mut Context, peer: PeerId) {
        let (frame, given) = self.offer(context, peer, SWAP_LEN);
        let id = context.connections.request(context.now, Protocol::Sampling, peer, frame);
        self.open.insert(id, OpenSwap { peer, given });
    }

    fn offer(&self, context: &mut Context, to: PeerId, count: usize) -> (Bytes, Vec<PeerId>) {
        let given = self.view.sample(context.now, to, count, context.rng);
        let swap = proto::Swap {
            own: context.own.map(|own| own.signed.clone()),
            others: given.iter().map(|peer| peer.signed.clone()).collect(),
            wanted: Some(count as u32),
        };
        (swap.encode_to_vec().into(), given.iter().map(Descriptor::peer).collect())
    }

    fn absorb(
        &mut self,
        now: Now,
        from: PeerId,
        swap: proto::Swap,
        mut given: Vec<PeerId>,
        was_asked: bool,
    ) -> Vec<Descriptor> {
        // Checking a signature is the main cost of a swap, and most have been seen before.
        let verify = |signed: proto::SignedDescriptor| {
            let known = self.directory.iter().find(|known| known.signed == signed);
            known.cloned().or_else(|| Descriptor::verify(signed))
        };
        let own = swap.own.and_then(verify).filter(|own| own.peer() == from);
        own.iter().filter(|_| was_asked).for_each(|own| self.witnesses.hear(now, own));
        let others = swap.others.into_iter().take(SWAP_LEN).filter_map(verify);
        let mut seen: Vec<_> = own.into_iter().chain(others).collect();
        seen.retain(|descriptor| self.admit(now, descriptor));
        for descriptor in &seen {
            self.view.merge(descriptor.clone(), &mut given);
            if self.directory.insert(now, descriptor.clone()) && self.directory.len() < ENOUGH_PEERS
            {
                self.timer.hasten(now, EAGER_INTERVAL);
            }
        }
        seen
    }

    fn admit(&mut self, now: Now, descriptor: &Descriptor) -> bool {
        if descriptor.peer() == self.me {
            return false;
        }
        let (timely, public) = (descriptor.is_current(now), self.can_dial(descriptor));
        self.turned_away.untimely |= !timely;
        self.turned_away.private |= !public;
        timely && public
    }

    fn can_dial(&self, descriptor: &Descriptor) -> bool {
        descriptor.contact.addresses.iter().any(|address| self.policy.admits(address))
    }
}
