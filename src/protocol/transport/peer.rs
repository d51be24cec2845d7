//! Ways to name a peer.

use libp2p::{Multiaddr, PeerId};

/// A peer, and where someone says that it is.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Contact {
    pub peer: PeerId,
    pub addresses: Vec<Multiaddr>,
}

/// The last 128 bits of a peer id, which are quick to compare. Nobody can find a key that ends as
/// another does, but anyone can name such an id: use it only for peers that have proved their key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ShortId(pub(super) [u64; 2]);

impl ShortId {
    pub fn of(peer: &PeerId) -> Self {
        Self::ending(peer.as_ref().digest())
    }

    pub fn ending(key: &[u8]) -> Self {
        let end = key.last_chunk().copied().map_or(0, u128::from_le_bytes);
        Self([end as u64, (end >> 64) as u64])
    }

    pub fn to_u64(self) -> u64 {
        self.0[0]
    }

    pub fn to_bytes(self) -> [u8; 16] {
        (u128::from(self.0[1]) << 64 | u128::from(self.0[0])).to_le_bytes()
    }
}
