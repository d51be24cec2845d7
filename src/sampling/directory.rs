//! The peers that routes are picked from.
//!
//! Of all peers seen, it keeps those that rank first under a private hash. Hearing of a peer more
//! often does not raise its chance, and a short absence does not cost it its place.

use std::collections::BTreeMap;

use crate::crypto::Secret;
use crate::identity::Descriptor;
use crate::proto;
use crate::time::Now;

const CAPACITY: usize = 256;

pub(crate) struct Directory {
    rank_key: Secret,
    peers: BTreeMap<[u8; 32], Descriptor>,
    /// Whether a peer, or an address of one, is missing from the stored record.
    has_news: bool,
}

impl Directory {
    pub fn new(salt: &Secret, record: proto::PeersRecord, now: Now) -> Self {
        let rank_key = salt.derive("spores/1 directory rank");
        let mut directory = Self { rank_key, peers: BTreeMap::new(), has_news: false };
        for descriptor in record.peers.into_iter().filter_map(Descriptor::verify) {
            directory.insert(now, descriptor);
        }
        directory.has_news = false;
        directory
    }

    pub fn len(&self) -> usize {
        self.peers.len()
    }

    /// Expired descriptors too: after a long absence they are the way back into the swarm.
    pub fn iter(&self) -> impl Iterator<Item = &Descriptor> {
        self.peers.values()
    }

    /// Whether peers are known, but none whose descriptor is current.
    pub fn is_out_of_date(&self, now: Now) -> bool {
        self.len() > 0 && !self.iter().any(|peer| peer.is_current(now))
    }

    /// True if the peer is new and was kept.
    pub fn insert(&mut self, now: Now, new: Descriptor) -> bool {
        let rank = *self.rank_key.mac(&[&new.peer().to_bytes()]).as_bytes();
        if let Some(known) = self.peers.get_mut(&rank) {
            if new.issued_ms > known.issued_ms || !known.is_current(now) {
                self.has_news |= new.contact != known.contact;
                *known = new;
            }
            return false;
        }
        self.peers.insert(rank, new);
        if self.peers.len() > CAPACITY {
            let last = self.peers.iter().max_by_key(|(rank, peer)| (!peer.is_current(now), *rank));
            if let Some(last) = last.map(|(rank, _)| *rank) {
                self.peers.remove(&last);
            }
        }
        let kept = self.peers.contains_key(&rank);
        self.has_news |= kept;
        kept
    }

    pub fn has_news(&self) -> bool {
        self.has_news
    }

    pub fn take_record(&mut self) -> proto::PeersRecord {
        self.has_news = false;
        proto::PeersRecord { peers: self.iter().map(|peer| peer.signed.clone()).collect() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::test_rng;
    use crate::identity::test_devices;

    #[test]
    fn the_sample_depends_on_neither_order_nor_repetition() {
        let mut peers: Vec<_> = [1, 2].into_iter().flat_map(|s| test_devices(200, s)).collect();
        let salt = Secret::random(&mut test_rng(3));
        let mut sample = |repeats: usize| {
            let mut directory = Directory::new(&salt, Default::default(), Now::test(0));
            peers.reverse();
            for (_, peer) in peers.iter().chain(peers[..40].iter().cycle().take(repeats)) {
                directory.insert(Now::test(0), peer.clone());
            }
            directory.iter().map(Descriptor::peer).collect::<Vec<_>>()
        };
        let plain = sample(0);
        assert_eq!(plain.len(), CAPACITY);
        assert_eq!(sample(2000), plain);
    }
}
