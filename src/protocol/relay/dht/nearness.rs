//! Which keys a node of the DHT keeps. If it kept any, one stamp would buy room on every node.

use libp2p::PeerId;
use sha2::{Digest, Sha256};

use crate::protocol::transport::DhtKey;

/// A record goes to the 20 closest nodes that are on, and as few as one in eight may be.
const NEIGHBOURS: usize = 160;

/// The keys that are no further from this node, by Kademlia's XOR metric, than its neighbours are.
pub(super) struct Nearness {
    centre: u128,
    radius: u128,
}

/// The position of a node or a key in the DHT: the start of its SHA-256.
pub(crate) fn dht_position(name: &[u8]) -> u128 {
    u128::from_be_bytes(Sha256::digest(name).as_chunks().0[0])
}

impl Nearness {
    /// `nodes` are the positions of the other nodes.
    pub fn new(me: &PeerId, nodes: impl Iterator<Item = u128>) -> Self {
        let centre = dht_position(&me.to_bytes());
        let mut distances: Vec<_> = nodes.map(|node| node ^ centre).collect();
        let radius = match distances.len() > NEIGHBOURS {
            true => *distances.select_nth_unstable(NEIGHBOURS).1,
            false => u128::MAX,
        };
        Self { centre, radius }
    }

    pub fn is_near(&self, key: &DhtKey) -> bool {
        dht_position(key) ^ self.centre <= self.radius
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::identity::test_devices;

    #[test]
    fn a_node_keeps_all_keys_in_a_small_swarm_and_a_tenth_among_1600() {
        let kept = |nodes: u32| {
            let nodes = (0..nodes).map(|node| dht_position(&node.to_be_bytes()));
            let nearness = Nearness::new(&test_devices(1, 1)[0].0.peer(), nodes);
            (0..1000_u128).filter(|key| nearness.is_near(&key.to_be_bytes())).count()
        };
        assert!(kept(160) == 1000 && (65..135).contains(&kept(1600)), "{}", kept(1600));
    }
}
