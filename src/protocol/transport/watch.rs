//! Wake-up conditions for work that waits for some peers, so that it need not be polled.

use std::ops::{BitOr, BitOrAssign};

use libp2p::PeerId;

use super::ShortId;
use crate::protocol::time::{Now, Tick};

/// A Bloom filter of peers, with 128 bits and one hash function. A false positive only costs a
/// needless wake-up.
#[derive(Clone, Copy, Default)]
pub(crate) struct News(u128);

/// Due at a time, or sooner on news of one of its peers. The default is due at once.
#[derive(Clone, Copy, Default)]
pub(crate) struct Watch {
    due: Tick,
    peers: News,
}

impl News {
    pub(super) const ALL: Self = Self(u128::MAX);

    pub(super) fn add(&mut self, peer: &PeerId) {
        self.0 |= 1 << (ShortId::of(peer).to_u64() % u64::from(u128::BITS));
    }
}

impl Watch {
    pub const NEVER: Self = Self::at(Tick::MAX);

    pub const fn at(due: Tick) -> Self {
        Self { due, peers: News(0) }
    }

    pub fn on(peer: &PeerId, due: Tick) -> Self {
        let mut watch = Self::at(due);
        watch.peers.add(peer);
        watch
    }

    pub fn is_due(&self, now: Now, news: News) -> bool {
        now.tick >= self.due || self.peers.0 & news.0 != 0
    }

    pub fn deadline(&self) -> Option<Tick> {
        Some(self.due).filter(|due| *due < Tick::MAX)
    }
}

impl BitOr for Watch {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self { due: self.due.min(other.due), peers: News(self.peers.0 | other.peers.0) }
    }
}

impl BitOrAssign for Watch {
    fn bitor_assign(&mut self, other: Self) {
        *self = *self | other;
    }
}
