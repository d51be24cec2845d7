//! Counting the sources' lists.
//!
//! A relay is in the census if a third of the sources list it. Attackers are always on, so they win
//! more than their share of seats, and under a majority rule a few of them could delete everyone
//! else. The low threshold would let five liars add whom they like. So a list counts for less if it
//! agrees with the majority less than the median list does, and liars who pad theirs lose their vote.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use libp2p::{Multiaddr, PeerId};

use super::entry::Entry;
use super::list::MAX_ENTRIES;
use super::ranges::{Range, keep_within_caps};

/// The number of sources that a device keeps, in a swarm that has so many.
pub(crate) const SEATS: usize = 15;

#[derive(Default)]
pub(crate) struct Census(BTreeMap<PeerId, Entry>);

/// For one relay in one range: the number of each list that has it, with that list's entry.
type Votes<'a> = Vec<(usize, &'a Entry)>;

impl Census {
    /// Each list must be as [`List::entries`](super::List::entries) gives it.
    pub fn count(lists: &[Vec<Entry>]) -> Self {
        let mut entries = elect(lists);
        keep_within_caps(&mut entries, |entry| entry.range);
        entries.truncate(MAX_ENTRIES);
        // Of a relay that has moved, the range with the most votes is inserted last, and stays.
        Self(entries.into_iter().rev().map(|entry| (entry.peer(), entry)).collect())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn get(&self, peer: &PeerId) -> Option<&Entry> {
        self.0.get(peer)
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.0.values()
    }
}

/// The entries that have enough votes, those with the most first. They may contradict each other.
pub(crate) fn elect(lists: &[Vec<Entry>]) -> Vec<Entry> {
    let mut votes = BTreeMap::<(PeerId, Range), Votes>::new();
    for (number, list) in lists.iter().enumerate() {
        for entry in list {
            votes.entry((entry.peer(), entry.range)).or_default().push((number, entry));
        }
    }
    let is_firm = |votes: &Votes| 2 * votes.len() > lists.len();
    let weights = weights(lists, votes.values().filter(|votes| is_firm(votes)));
    let has_a_third = |votes: &Votes| {
        3.0 * votes.iter().map(|(number, _)| weights[*number]).sum::<f64>() >= lists.len() as f64
    };
    let mut elected: Vec<_> =
        votes.into_values().filter(|votes| is_firm(votes) || has_a_third(votes)).collect();
    elected.sort_by_key(|votes| Reverse(votes.len()));
    elected.iter().filter_map(|votes| agreed_entry(votes, lists.len())).collect()
}

/// What each list's vote is worth, from 0 to 1. `firm` are the entries that most lists have.
fn weights<'a>(lists: &[Vec<Entry>], firm: impl Iterator<Item = &'a Votes<'a>>) -> Vec<f64> {
    let mut firm_entries = vec![0_u32; lists.len()];
    for (number, _) in firm.flatten() {
        firm_entries[*number] += 1;
    }
    let agreement = |(firm, list): (&u32, &Vec<Entry>)| f64::from(*firm) / list.len().max(1) as f64;
    let agreements: Vec<_> = firm_entries.iter().zip(lists).map(agreement).collect();
    let mut sorted = agreements.clone();
    sorted.sort_by(f64::total_cmp);
    // The lower median, so that liars need more than half of the lists to set it.
    let median = sorted.get(lists.len().saturating_sub(1) / 2).copied().unwrap_or(0.0);
    let weight = |agreement: f64| if agreement >= median { 1.0 } else { agreement / median };
    agreements.into_iter().map(weight).collect()
}

/// The version of an entry whose first address the most of all `lists` have.
fn agreed_entry(votes: &Votes, lists: usize) -> Option<Entry> {
    let versions = || votes.iter().map(|(_, entry)| *entry);
    let support = |address: &Multiaddr| {
        versions().filter(|entry| entry.contact.addresses.contains(address)).count()
    };
    let commonest = versions().max_by_key(|entry| {
        (entry.contact.addresses.first().map(support), versions().filter(|v| v == entry).count())
    })?;
    let is_firm = 2 * votes.len() > lists;
    let mut entry = Entry { is_firm, ..commonest.clone() };
    // Else a few liars who agree could add an address of their own to an honest relay's.
    let in_range = entry.addresses_in_range();
    entry
        .contact
        .addresses
        .retain(|address| in_range.contains(address) || 2 * support(address) > lists);
    // A circuit works wherever its relay really is, so liars could claim any range for it.
    if !is_firm && matches!(entry.range, Range::Punched(_)) {
        entry.range = Range::Unproven;
    }
    entry.contact.addresses = entry.vouched(&entry.contact.addresses);
    Some(entry)
}
