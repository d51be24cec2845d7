//! A min-wise sample of every descriptor heard, from which swaps pass most of theirs on.
//!
//! A flood fills the view, and a swarm that gossiped only its views would stop hearing of honest
//! peers. The directory would serve, but must not be shown: whoever knew each device's could tell
//! whose ticket a layer is from.

use std::collections::BTreeMap;

use libp2p::PeerId;
use rand::seq::IteratorRandom;

use crate::crypto::{Rng, Secret};
use crate::identity::Descriptor;
use crate::time::{Now, Tick};

const CAPACITY: usize = 128;
const KEY_LIFE: Tick = Tick::from_secs(60 * 60);

pub(super) struct Hearsay {
    key: Secret,
    keyed_at: Tick,
    peers: BTreeMap<[u8; 32], Descriptor>,
}

impl Hearsay {
    pub fn new(now: Now, rng: &mut Rng) -> Self {
        Self { key: Secret::random(rng), keyed_at: now.tick, peers: BTreeMap::new() }
    }

    pub fn peers(&self) -> impl Iterator<Item = &Descriptor> {
        self.peers.values()
    }

    pub fn is_empty(&self) -> bool {
        self.peers.is_empty()
    }

    pub fn insert(&mut self, new: &Descriptor) {
        let rank = *self.key.mac(&[new.peer().as_ref().digest()]).as_bytes();
        let known = self.peers.entry(rank).or_insert_with(|| new.clone());
        if new.issued_ms > known.issued_ms {
            *known = new.clone();
        }
        if self.peers.len() > CAPACITY {
            self.peers.pop_last();
        }
    }

    pub fn sample(&self, skipped: &[PeerId], count: usize, rng: &mut Rng) -> Vec<&Descriptor> {
        let mut sample = self.peers.values().sample(rng, count + skipped.len());
        rand::seq::SliceRandom::shuffle(&mut sample[..], rng);
        sample.into_iter().filter(|peer| !skipped.contains(&peer.peer())).take(count).collect()
    }

    /// Call once a round.
    pub fn review(&mut self, now: Now, rng: &mut Rng) {
        self.peers.retain(|_, peer| peer.is_current(now));
        if now.since(self.keyed_at) >= KEY_LIFE {
            let old = std::mem::replace(self, Self::new(now, rng));
            old.peers.values().for_each(|peer| self.insert(peer));
        }
    }
}
