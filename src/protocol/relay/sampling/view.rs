//! The partial view: the small, ever-changing set of peers that swaps draw on.
//!
//! As in Cyclon (Voulgaris et al., 2005), the oldest entry is the next partner, and new entries
//! replace those that were given away. Age is a descriptor's signed date, not a count of rounds.

use rand::seq::IteratorRandom;

use crate::protocol::crypto::Rng;
use crate::protocol::identity::Descriptor;
use crate::protocol::time::Now;
use crate::protocol::transport::{Prefix, Scale, ShortId};

const VIEW_LEN: usize = 40;
const SITE_PLACES: usize = 4;

pub(super) struct View {
    peers: Vec<Descriptor>,
    /// Whether the peers that claim one site get only a few places.
    caps_sites: bool,
}

impl View {
    pub fn new(caps_sites: bool) -> Self {
        Self { peers: Vec::new(), caps_sites }
    }

    pub fn peers(&self) -> &[Descriptor] {
        &self.peers
    }

    pub fn get(&self, peer: ShortId) -> Option<&Descriptor> {
        self.peers.iter().find(|known| known.short_id == peer)
    }

    pub fn pop_oldest(&mut self) -> Option<Descriptor> {
        let (oldest, _) = self.peers.iter().enumerate().min_by_key(|(_, peer)| peer.issued_ms)?;
        Some(self.peers.swap_remove(oldest))
    }

    pub fn sample(&self, now: Now, to: ShortId, count: usize, rng: &mut Rng) -> Vec<Descriptor> {
        let useful = self.peers.iter().filter(|peer| peer.short_id != to && peer.is_current(now));
        useful.sample(rng, count).into_iter().cloned().collect()
    }

    /// A full view takes a new peer only in the place of one that was `given` away in this swap.
    pub fn merge(&mut self, new: Descriptor, given: &mut Vec<ShortId>) {
        if let Some(known) = self.peers.iter_mut().find(|known| known.short_id == new.short_id) {
            if new.issued_ms > known.issued_ms {
                *known = new;
            }
            return;
        }
        if self.caps_sites && self.is_full_of_site(&new) {
            return;
        }
        while self.peers.len() >= VIEW_LEN {
            let Some(peer) = given.pop() else { return };
            self.peers.retain(|known| known.short_id != peer);
        }
        self.peers.push(new);
    }

    fn is_full_of_site(&self, new: &Descriptor) -> bool {
        let site = |peer: &Descriptor| Some(Prefix::of(peer.claimed_ip?, Scale::Site));
        let Some(claimed) = site(new) else { return false };
        self.peers.iter().filter(|known| site(known) == Some(claimed)).count() >= SITE_PLACES
    }
}
