//! The unverified sample: a min-wise sample of every peer heard of, reached or not. Most of the
//! descriptors that a swap passes on come from it.
//!
//! A flood fills the view, and a swarm that gossiped only its views would stop hearing of honest
//! peers. Brahms (Bortnikov et al., 2009) feeds its samples back into gossip for the same reason;
//! ours are the lowest ranks under one keyed hash (bottom-k), not one under each of many.

use rand::seq::IndexedRandom;

use crate::protocol::crypto::{Rng, Secret};
use crate::protocol::identity::Descriptor;
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::ShortId;

const CAPACITY: usize = 128;
const KEY_LIFE: Tick = Tick::from_secs(60 * 60);

pub(super) struct UnverifiedSample {
    key: Secret,
    keyed_at: Tick,
    /// Sorted by rank.
    peers: Vec<(u64, Descriptor)>,
}

impl UnverifiedSample {
    pub fn new(now: Now, rng: &mut Rng) -> Self {
        Self { key: Secret::random(rng), keyed_at: now.tick, peers: Vec::new() }
    }

    pub fn peers(&self) -> impl Iterator<Item = &Descriptor> {
        self.peers.iter().map(|(_, peer)| peer)
    }

    pub fn is_empty(&self) -> bool {
        self.peers.is_empty()
    }

    pub fn insert(&mut self, new: &Descriptor) {
        let hash = self.key.mac(&[&new.short_id.to_bytes()]);
        let rank = u64::from_be_bytes(hash.as_bytes().as_chunks().0[0]);
        match self.peers.binary_search_by_key(&rank, |(rank, _)| *rank) {
            Ok(place) if new.issued_ms > self.peers[place].1.issued_ms => {
                self.peers[place].1 = new.clone();
            }
            Err(place) if place < CAPACITY => {
                self.peers.truncate(CAPACITY - 1);
                self.peers.insert(place, (rank, new.clone()));
            }
            _ => {}
        }
    }

    pub fn sample(&self, skipped: &[ShortId], count: usize, rng: &mut Rng) -> Vec<&Descriptor> {
        let sample = self.peers.sample(rng, count + skipped.len()).map(|(_, peer)| peer);
        sample.filter(|peer| !skipped.contains(&peer.short_id)).take(count).collect()
    }

    /// Call once a round.
    pub fn review(&mut self, now: Now, rng: &mut Rng) {
        self.peers.retain(|(_, peer)| peer.is_current(now));
        if now.since(self.keyed_at) >= KEY_LIFE {
            let old = std::mem::replace(self, Self::new(now, rng));
            old.peers().for_each(|peer| self.insert(peer));
        }
    }
}
