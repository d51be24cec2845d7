//! Kademlia's iterative look-up: which node to ask next, and when the closest have been found.

use std::collections::BTreeMap;

use libp2p::PeerId;
use libp2p::kad::{KBucketDistance, KBucketKey};

use crate::protocol::transport::Contact;

/// Kademlia's k.
pub(super) const REPLICAS: usize = 20;
/// Nodes that keep naming closer ones cannot have more than this many dialled.
const MAX_ASKED: usize = 160;

pub(super) struct Lookup {
    key: KBucketKey<Vec<u8>>,
    nodes: BTreeMap<KBucketDistance, (Contact, Step)>,
    asked: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Step {
    Heard,
    Asked,
    Answered,
    Failed,
}

impl Lookup {
    pub fn new(key: &[u8]) -> Self {
        Self { key: KBucketKey::new(key.into()), nodes: BTreeMap::new(), asked: 0 }
    }

    pub fn next(&mut self) -> Option<Contact> {
        let alive = self.nodes.values_mut().filter(|(_, step)| *step != Step::Failed);
        let (node, step) = alive.take(REPLICAS).find(|(_, step)| *step == Step::Heard)?;
        (self.asked < MAX_ASKED).then_some(())?;
        (*step, self.asked) = (Step::Asked, self.asked + 1);
        Some(node.clone())
    }

    pub fn on_answer(&mut self, node: Contact, closer: Vec<Contact>) {
        self.nodes.insert(self.distance(&node.peer), (node, Step::Answered));
        for node in closer {
            self.nodes.entry(self.distance(&node.peer)).or_insert((node, Step::Heard));
        }
    }

    pub fn on_failure(&mut self, peer: &PeerId) {
        let node = self.nodes.get_mut(&self.distance(peer));
        node.into_iter().filter(|(_, step)| *step == Step::Asked).for_each(|n| n.1 = Step::Failed);
    }

    /// Whether so many of the closest nodes that are not dead have answered.
    pub fn has_converged(&self, count: usize) -> bool {
        let alive = self.nodes.values().filter(|(_, step)| *step != Step::Failed);
        !self.nodes.is_empty() && alive.take(count).all(|(_, step)| *step == Step::Answered)
    }

    pub fn closest(&self) -> Vec<Contact> {
        let answered = self.nodes.values().filter(|(_, step)| *step == Step::Answered);
        answered.take(REPLICAS).map(|(node, _)| node.clone()).collect()
    }

    fn distance(&self, peer: &PeerId) -> KBucketDistance {
        self.key.distance(&KBucketKey::from(*peer))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(number: usize) -> Contact {
        let id = [&[0, 8], &(number as u64).to_be_bytes()[..]].concat();
        Contact { peer: PeerId::from_bytes(&id).unwrap(), addresses: Vec::new() }
    }

    /// The nodes by their distance from the key.
    fn ranked(lookup: &Lookup, count: usize) -> Vec<Contact> {
        let mut nodes: Vec<_> = (0..count).map(node).collect();
        nodes.sort_by_cached_key(|node| lookup.distance(&node.peer));
        nodes
    }

    #[test]
    fn it_ends_at_the_closest_nodes_that_are_alive() {
        let mut lookup = Lookup::new(b"key");
        let nodes = ranked(&lookup, 2000);
        // Each knows those at about half its distance, and every third is dead.
        let known = |rank: usize| nodes[(rank / 2).saturating_sub(10)..][..REPLICAS].to_vec();
        lookup.on_answer(nodes[1999].clone(), known(1999));
        assert!(!lookup.has_converged(3));
        while let Some(next) = lookup.next() {
            match nodes.iter().position(|node| *node == next).unwrap() {
                rank if rank % 3 == 0 => lookup.on_failure(&next.peer),
                rank => lookup.on_answer(next, known(rank)),
            }
        }
        let alive = (0..20).filter(|rank| rank % 3 != 0).map(|rank| nodes[rank].clone());
        assert!(
            lookup.has_converged(REPLICAS) && lookup.closest().starts_with(&Vec::from_iter(alive))
        );
    }

    #[test]
    fn nodes_that_name_closer_ones_without_end_are_given_up() {
        let mut lookup = Lookup::new(b"key");
        let mut liars = ranked(&lookup, 1000);
        lookup.on_answer(liars.pop().unwrap(), liars.pop().into_iter().collect());
        while let Some(next) = lookup.next() {
            lookup.on_answer(next, liars.pop().into_iter().collect());
        }
        assert_eq!(lookup.asked, MAX_ASKED);
    }
}
