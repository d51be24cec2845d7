//! Sharing places out by address range, as a defence against Sybil attacks: identities are free, and
//! ranges are not.
//!
//! A *site* is an IPv4 /24 or an IPv6 /48, and an *operator* a /16 or a /32.

use std::collections::BTreeMap;

use crate::protocol::transport::{Prefix, Scale};

/// A swarm with fewer sites than this lists several relays of each.
const ENOUGH_SITES: usize = 16;
/// An operator has this many places, or more while there are too few operators to fill the next.
const OPERATOR_PLACES: usize = 4;
const ENOUGH_PLACES: usize = 256;
/// Relays that prove no address get a tenth of the places, or this many. So do those with IPv6
/// alone, where ranges cost nothing.
const FEWEST_SHARED_PLACES: usize = 8;

/// What a relay has shown of where it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Range {
    /// It has answered a dial at this site.
    Direct(Prefix),
    /// It is behind NAT, and has spoken QUIC from this site.
    Punched(Prefix),
    /// It is behind NAT, and could be anywhere.
    Unproven,
    /// In `local` mode addresses say nothing, and each identity counts by itself.
    Local,
}

/// How many relays each range has.
#[derive(Default)]
pub(crate) struct Tally {
    sites: BTreeMap<Prefix, usize>,
    operators: BTreeMap<Prefix, usize>,
    ipv4: Family,
    ipv6: Family,
    unproven: usize,
}

#[derive(Default)]
struct Family {
    relays: usize,
    sites: usize,
    operators: usize,
}

/// The most relays that each kind of range may have.
#[derive(Clone, Copy)]
pub(crate) struct Caps {
    per_site: usize,
    per_operator: usize,
    ipv6: usize,
    unproven: usize,
}

impl Range {
    pub fn operator(self) -> Option<Prefix> {
        self.site().map(operator_of)
    }

    pub fn site(self) -> Option<Prefix> {
        match self {
            Self::Direct(site) | Self::Punched(site) => Some(site),
            Self::Unproven | Self::Local => None,
        }
    }
}

impl Caps {
    /// Whether relays that had room under the `earlier` caps may have none under these.
    pub fn are_tighter_than(self, earlier: Self) -> bool {
        self.per_site < earlier.per_site
            || self.per_operator < earlier.per_operator
            || self.ipv6 < earlier.ipv6
            || self.unproven < earlier.unproven
    }
}

impl Tally {
    pub fn of(ranges: impl Iterator<Item = Range>) -> Self {
        let mut tally = Self::default();
        ranges.for_each(|range| tally.add(range));
        tally
    }

    pub fn add(&mut self, range: Range) {
        self.unproven += usize::from(range == Range::Unproven);
        let Some(site) = range.site() else { return };
        let family = if site.ip().is_ipv4() { &mut self.ipv4 } else { &mut self.ipv6 };
        let at_site = self.sites.entry(site).or_default();
        let at_operator = self.operators.entry(operator_of(site)).or_default();
        family.relays += 1;
        family.sites += usize::from(*at_site == 0);
        family.operators += usize::from(*at_operator == 0);
        *at_site += 1;
        *at_operator += 1;
    }

    pub fn sites(&self) -> usize {
        self.sites.len()
    }

    /// The caps for a swarm that has these ranges.
    pub fn caps(&self) -> Caps {
        // A ninth of the others is a tenth of all.
        let share_beside = |others: usize| FEWEST_SHARED_PLACES.max(others / 9);
        let per_operator = OPERATOR_PLACES.max(ENOUGH_PLACES.div_ceil(self.operators.len().max(1)));
        let places = |family: &Family| family.sites.min(per_operator * family.operators);
        let is_mostly_ipv6 = self.ipv6.operators > self.ipv4.operators;
        let (ipv6, proven) = match is_mostly_ipv6 {
            true => (usize::MAX, places(&self.ipv4) + places(&self.ipv6)),
            false => (share_beside(places(&self.ipv4)), places(&self.ipv4)),
        };
        let per_site = ENOUGH_SITES.div_ceil(self.sites.len().max(1));
        Caps { per_site, per_operator, ipv6, unproven: share_beside(proven) }
    }

    pub fn has_room(&self, range: Range, caps: Caps) -> bool {
        let Some(site) = range.site() else {
            return range == Range::Local || self.unproven < caps.unproven;
        };
        let count = |counts: &BTreeMap<Prefix, usize>, key| counts.get(&key).copied().unwrap_or(0);
        count(&self.sites, site) < caps.per_site
            && count(&self.operators, operator_of(site)) < caps.per_operator
            && (site.ip().is_ipv4() || self.ipv6.relays < caps.ipv6)
    }
}

/// Drops each item whose range is full of earlier ones.
pub(crate) fn keep_within_caps<T>(items: &mut Vec<T>, range: impl Fn(&T) -> Range) {
    let caps = Tally::of(items.iter().map(&range)).caps();
    let mut kept = Tally::default();
    items.retain(|item| {
        let has_room = kept.has_room(range(item), caps);
        if has_room {
            kept.add(range(item));
        }
        has_room
    });
}

fn operator_of(site: Prefix) -> Prefix {
    Prefix::of(site.ip(), Scale::Operator)
}
