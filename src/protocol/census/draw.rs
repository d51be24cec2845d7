//! Drawing from a census, so that every site has the same chance.

use std::collections::BTreeMap;

use rand::RngExt;
use rand::seq::SliceRandom;

use super::entry::Entry;
use super::ranges::{Range, Tally};
use crate::protocol::crypto::Rng;
use crate::protocol::transport::Prefix;

/// A draw: a site first, and then an identity in it. One relay of every site comes before a second
/// of any, and that first turn has no more than a tenth of relays that prove no address.
pub(crate) fn in_random_order<'a>(
    entries: impl IntoIterator<Item = &'a Entry>,
    rng: &mut Rng,
) -> Vec<&'a Entry> {
    let mut entries = Vec::from_iter(entries);
    entries.shuffle(rng);
    let sites = Tally::of(entries.iter().map(|entry| entry.range)).sites();
    let mut taken = BTreeMap::<Option<Prefix>, usize>::new();
    let mut turn_of = |entry: &Entry| {
        let count = taken.entry(entry.range.site()).or_default();
        *count += 1;
        match entry.range {
            Range::Local => 1,
            Range::Unproven if *count <= sites / 9 => 1,
            Range::Unproven => 2,
            Range::Direct(_) | Range::Punched(_) => *count,
        }
    };
    // The lot is drawn anew, since a site with many relays comes early in the shuffle.
    let mut turns: Vec<_> =
        entries.into_iter().map(|entry| ((turn_of(entry), rng.random::<u64>()), entry)).collect();
    turns.sort_by_key(|(turn, _)| *turn);
    turns.into_iter().map(|(_, entry)| entry).collect()
}

/// Whether at least half of the sites that are reached directly have a relay with a client lane.
pub(crate) fn have_mostly_lanes<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> bool {
    let mut sites = BTreeMap::new();
    for entry in entries {
        let site = match entry.range {
            Range::Direct(site) => (Some(site), None),
            Range::Local => (None, Some(entry.peer())),
            Range::Punched(_) | Range::Unproven => continue,
        };
        *sites.entry(site).or_insert(false) |= entry.has_lane;
    }
    let with_lane = sites.values().filter(|has_lane| **has_lane).count();
    with_lane > 0 && 2 * with_lane >= sites.len()
}
