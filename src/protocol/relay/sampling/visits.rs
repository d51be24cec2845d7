//! Peers that have been heard of, and must be reached before they enter the directory or the roster.
//!
//! Anyone can sign a descriptor with any address, so only a connection, a *visit*, shows where a
//! device is.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use rand::seq::IteratorRandom;

use crate::protocol::crypto::Rng;
use crate::protocol::identity::Descriptor;
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::{Prefix, ShortId};

const MAX_WAITING: usize = 64;
const MAX_TRIED: usize = 1024;
const MAX_PUNCHING: usize = 64;
/// The shortest pause between visits while few peers are known, and after that. Each visit leaves a
/// connection open for a while, which takes memory at both ends; but flooders are met first, and
/// have too large a share of a directory that fills slowly.
const EAGER_PAUSE: Duration = Duration::from_millis(20);
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(20);
/// Each visit lengthens the pause and each new peer in the directory shortens it, so that visits
/// slow down once fewer than one in eight brings a new peer.
const SLOWING: f64 = 1.09;
const QUICKENING: f64 = 0.5;

#[derive(Default)]
pub(super) struct Visits {
    /// By the site that named them. The sites take equal turns, so one that names many gains nothing.
    waiting: BTreeMap<Option<Prefix>, VecDeque<Descriptor>>,
    /// The date of the descriptor by which each peer was tried. Only a later one is worth another
    /// try.
    tried: BTreeMap<ShortId, u64>,
    /// Peers met through a circuit just now, whose address a hole punch may yet show.
    punching: VecDeque<Descriptor>,
    pause: Duration,
    due: Tick,
}

impl Visits {
    pub fn is_idle(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Whether so many are waiting that more would only push others out.
    pub fn has_plenty(&self) -> bool {
        self.waiting_count() >= MAX_WAITING / 2
    }

    pub fn deadline(&self) -> Option<Tick> {
        (!self.is_idle()).then_some(self.due)
    }

    pub fn add(&mut self, new: &Descriptor, named_by: Option<Prefix>) {
        let peer = new.short_id;
        if self.tried.get(&peer).is_some_and(|issued_ms| new.issued_ms <= *issued_ms) {
            return;
        }
        if let Some(known) =
            self.waiting.values_mut().flatten().find(|known| known.short_id == peer)
        {
            known.update(new);
            return;
        }
        self.waiting.entry(named_by).or_default().push_back(new.clone());
        if self.waiting_count() > MAX_WAITING {
            self.waiting.values_mut().max_by_key(|named| named.len()).map(VecDeque::pop_front);
            self.waiting.retain(|_, named| !named.is_empty());
        }
    }

    /// The peer to visit now, of those for which `is_wanted` still holds.
    pub fn next(
        &mut self,
        now: Now,
        is_eager: bool,
        rng: &mut Rng,
        is_wanted: impl Fn(&Descriptor) -> bool,
    ) -> Option<Descriptor> {
        while now.tick >= self.due && !self.is_idle() {
            let named = self.waiting.values_mut().choose(rng)?;
            let next = named.remove((0..named.len()).choose(rng)?)?;
            self.waiting.retain(|_, named| !named.is_empty());
            if is_wanted(&next) {
                let shortest = if is_eager { EAGER_PAUSE } else { SHORTEST_PAUSE };
                self.pause = self.pause.mul_f64(SLOWING).clamp(shortest, LONGEST_PAUSE);
                self.due = now.tick + self.pause;
                if self.tried.len() >= MAX_TRIED {
                    self.tried.clear();
                }
                self.tried.insert(next.short_id, next.issued_ms);
                return Some(next);
            }
        }
        None
    }

    pub fn cancel(&mut self) {
        self.waiting.clear();
    }

    pub fn on_new_sample(&mut self) {
        self.pause = self.pause.mul_f64(QUICKENING);
    }

    pub fn on_met_through_circuit(&mut self, peer: &Descriptor) {
        self.take_punched(peer.short_id);
        self.punching.truncate(MAX_PUNCHING - 1);
        self.punching.push_front(peer.clone());
    }

    pub fn take_punched(&mut self, peer: ShortId) -> Option<Descriptor> {
        self.punching.remove(self.punching.iter().position(|known| known.short_id == peer)?)
    }

    fn waiting_count(&self) -> usize {
        self.waiting.values().map(VecDeque::len).sum()
    }
}
