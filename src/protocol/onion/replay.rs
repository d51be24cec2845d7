//! A replay cache of recent cells, so that nobody can send one twice and watch where it comes out.
//!
//! It is two exact sets, the older of which is dropped when the newer is full. So it is bounded,
//! and does not outlive the process: a replay passes after a restart, or after a quarter of a
//! million other cells.

use std::collections::BTreeSet;

use crate::protocol::crypto::{Rng, Secret};
use crate::protocol::weakness::{Weakness, Weaknesses};

/// About 4 MB when full, and there are two.
const GENERATION_LEN: usize = 1 << 18;

pub(crate) struct ReplayFilter {
    /// Marks are cut to 64 bits under this key. A tail hands its cell keys over, so without it a
    /// link's holder could find a collision, plant it at a relay, and see whether that is a guard.
    key: Secret,
    weaknesses: Weaknesses,
    recent: BTreeSet<u64>,
    older: BTreeSet<u64>,
}

impl ReplayFilter {
    pub fn new(weaknesses: Weaknesses, rng: &mut Rng) -> Self {
        let key = Secret::random(rng);
        Self { key, weaknesses, recent: BTreeSet::new(), older: BTreeSet::new() }
    }

    /// Records a cell whose tag held; false if it has been seen. A mark is a MAC of the nonce under
    /// the layer's key, so nobody can make a cell for another layer that shadows this one.
    pub(super) fn is_new(&mut self, mark: &[u8; 32]) -> bool {
        let mark = self.shorten(mark);
        if self.older.contains(&mark) || !self.recent.insert(mark) {
            return false;
        }
        if self.recent.len() >= GENERATION_LEN {
            self.older = std::mem::take(&mut self.recent);
        }
        true
    }

    fn shorten(&self, mark: &[u8; 32]) -> u64 {
        let is_public = self.weaknesses.has(Weakness::PublicMarks);
        let hash = if is_public { *mark } else { self.key.mac(&[mark]).into() };
        let short = u64::from_be_bytes(hash.as_chunks().0[0]);
        if self.weaknesses.has(Weakness::ShortMarks) { short >> 32 } else { short }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::crypto::test_rng;

    #[test]
    fn it_remembers_a_whole_generation_and_stays_bounded() {
        let mut filter = ReplayFilter::new(Weaknesses::default(), &mut test_rng(1));
        let tag = |number: usize| blake3::hash(&number.to_be_bytes()).into();
        let count = 3 * GENERATION_LEN + 5;
        assert!((0..count).all(|number| filter.is_new(&tag(number))));
        assert!((count - GENERATION_LEN..count).all(|number| !filter.is_new(&tag(number))));
        assert!(filter.recent.len() + filter.older.len() < 2 * GENERATION_LEN);
    }
}
