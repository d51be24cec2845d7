//! The random order in which relays are offered to a layer, as a defence against Sybil attacks.
//!
//! A directory with room to spare holds everyone, however many share an address. So, as in the
//! directory, address ranges are drawn rather than identities: one relay of every operator comes
//! before a second of any.

use std::collections::{BTreeMap, BTreeSet};

use rand::RngExt;
use rand::seq::SliceRandom;

use crate::protocol::crypto::Rng;
use crate::protocol::identity::Descriptor;
use crate::protocol::transport::{Prefix, Scale};

/// With this many sites, or else hosts, a route does without a second relay from any.
const ENOUGH_PLACES: usize = 12;

pub(crate) fn shuffle_by_place(relays: &mut Vec<Descriptor>, rng: &mut Rng) {
    interleave_ranges(relays, |relay| relay.seen_at, rng);
    for scale in [Scale::Site, Scale::Host] {
        let mut seen = BTreeSet::new();
        let is_first = |relay: &&Descriptor| place(relay, scale).is_none_or(|p| seen.insert(p));
        let firsts: Vec<_> = relays.iter().filter(is_first).cloned().collect();
        if firsts.len() >= ENOUGH_PLACES {
            return *relays = firsts;
        }
    }
}

/// A random order in which the ranges of addresses take turns, at every scale.
pub(crate) fn interleave_ranges<T>(
    items: &mut Vec<T>,
    ip: impl Fn(&T) -> Option<std::net::IpAddr>,
    rng: &mut Rng,
) {
    items.shuffle(rng);
    for scale in [Scale::Host, Scale::Site, Scale::Operator] {
        let mut ranges = BTreeMap::new();
        let mut turn = |item: &T| {
            let Some(ip) = ip(item) else { return (0, rng.random()) };
            let range = ranges.entry(Prefix::of(ip, scale));
            let (taken, lot) = range.or_insert_with(|| (0, rng.random::<u64>()));
            *taken += 1;
            (*taken - 1, *lot)
        };
        let mut turns: Vec<_> = items.drain(..).map(|item| (turn(&item), item)).collect();
        turns.sort_by_key(|(turn, _)| *turn);
        items.extend(turns.into_iter().map(|(_, item)| item));
    }
}

fn place(relay: &Descriptor, scale: Scale) -> Option<Prefix> {
    relay.seen_at.map(|ip| Prefix::of(ip, scale))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::crypto::test_rng;
    use crate::protocol::identity::test_devices;

    /// The positions of 100 relays at one site, shuffled among `others` that each have a /16.
    fn crowd_positions(others: usize) -> Vec<usize> {
        let mut relays: Vec<_> =
            test_devices(100 + others as u8, 1).into_iter().map(|(_, relay)| relay).collect();
        for (index, relay) in (0..).zip(&mut relays) {
            let ip = if index < 100 { [9, 9, 9, index % 2] } else { [11, index, 0, 1] };
            relay.seen_at = Some(ip.into());
        }
        shuffle_by_place(&mut relays, &mut test_rng(2));
        let is_crowd = |index: &usize| relays[*index].seen_at < Some([11, 0, 0, 0].into());
        (0..relays.len()).filter(is_crowd).collect()
    }

    #[test]
    fn a_crowd_at_one_site_is_offered_once_or_else_after_all_others() {
        assert_eq!(crowd_positions(20).len(), 1);
        assert_eq!(crowd_positions(10).len(), 2);
        assert_eq!(crowd_positions(5)[1..], Vec::from_iter(6..105));
    }
}
