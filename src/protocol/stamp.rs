//! Stamps: proofs of work, as in Hashcash (Back, 2002), with Argon2id as the hash.
//!
//! Identities are free, and honest relays lend their addresses to anyone. So when strangers compete
//! for room, only work can ration it. Argon2id needs memory, which keeps special hardware from being
//! much quicker than a laptop.

use std::time::Duration;

use argon2::{Algorithm, Argon2, Block, Params, Version};
use rand::RngExt;

use crate::protocol::crypto::Rng;
use crate::protocol::proto::Stamp;
use crate::protocol::time::{Now, Tick};

/// No stamp counts for more. One of this work takes 65,536 tries, which is about a minute.
pub(crate) const MAX_WORK: u32 = 16;
/// One try takes about a millisecond.
const MEMORY_KIB: u32 = 1024;
const SALT: &[u8] = b"spores/1 stamp";
/// A search makes this many tries at a time, and then lets the core do its other work.
const TRIES_AT_ONCE: usize = 4;
const SEARCH_PAUSE: Duration = Duration::from_millis(5);

/// A hash of all that a stamp is good for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Challenge([u8; 32]);

/// The search for one stamp.
pub(crate) struct Search {
    challenge: Challenge,
    next: Stamp,
    due: Tick,
}

impl Challenge {
    /// `purpose` is a label that no other kind of stamp has.
    pub fn new(purpose: &str, parts: &[&[u8]]) -> Self {
        Self(blake3::derive_key(purpose, &parts.concat()))
    }

    /// It costs one try.
    pub fn is_met_by(self, stamp: Stamp) -> bool {
        stamp.work <= MAX_WORK && self.zero_bits(stamp, &mut new_memory()) >= stamp.work
    }

    /// Searches until it has a stamp, so it is only for very little work.
    pub fn solve(self, work: u32, rng: &mut Rng) -> Stamp {
        let mut search = Search::new(self, work, rng);
        loop {
            if let Some(stamp) = search.try_some() {
                return stamp;
            }
        }
    }

    /// The claimed work is hashed too, so a lucky try counts for no more than was aimed at.
    fn zero_bits(self, stamp: Stamp, memory: &mut [Block]) -> u32 {
        let params = Params::new(MEMORY_KIB, 1, 1, None).expect("the parameters are in range");
        let input = [&self.0[..], &stamp.work.to_be_bytes(), &stamp.nonce.to_be_bytes()].concat();
        let mut hash = [0; 32];
        Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
            .hash_password_into_with_memory(&input, SALT, &mut hash, memory)
            .expect("the salt and the memory are long enough");
        u32::from_be_bytes(hash.as_chunks().0[0]).leading_zeros()
    }
}

impl Search {
    pub fn new(challenge: Challenge, work: u32, rng: &mut Rng) -> Self {
        let next = Stamp { work: work.min(MAX_WORK), nonce: rng.random() };
        Self { challenge, next, due: Tick::ZERO }
    }

    /// About how long a search for this much work takes.
    pub fn expected_time(work: u32) -> Duration {
        SEARCH_PAUSE * (1 << work.min(MAX_WORK)) / TRIES_AT_ONCE as u32
    }

    pub fn challenge(&self) -> Challenge {
        self.challenge
    }

    /// Makes the tries that are due.
    pub fn advance(&mut self, now: Now) -> Option<Stamp> {
        if now.tick < self.due {
            return None;
        }
        self.due = now.tick + SEARCH_PAUSE;
        self.try_some()
    }

    pub fn deadline(&self) -> Tick {
        self.due
    }

    fn try_some(&mut self) -> Option<Stamp> {
        let mut memory = new_memory();
        for _ in 0..TRIES_AT_ONCE {
            self.next.nonce = self.next.nonce.wrapping_add(1);
            if self.challenge.zero_bits(self.next, &mut memory) >= self.next.work {
                return Some(self.next);
            }
        }
        None
    }
}

fn new_memory() -> Vec<Block> {
    vec![Block::new(); MEMORY_KIB as usize]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::crypto::test_rng;

    #[test]
    fn a_stamp_holds_only_for_its_challenge_and_its_work() {
        let challenge = Challenge::new("a test", &[b"one"]);
        let stamp = challenge.solve(8, &mut test_rng(1));
        assert!(challenge.is_met_by(stamp));
        assert!(!Challenge::new("a test", &[b"two"]).is_met_by(stamp));
        assert!(!Challenge::new("another", &[b"one"]).is_met_by(stamp));
        assert!(!challenge.is_met_by(Stamp { work: 9, ..stamp }));
        assert!(!challenge.is_met_by(Stamp { work: u32::MAX, ..stamp }));
    }
}
