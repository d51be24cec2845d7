//! A min-wise sample of the peers that this device has reached.
//!
//! The idea is the sampler of Brahms (Bortnikov et al., 2009), but ranks go by address as well as
//! by identity, against Sybil attacks. Each operator's range, each site in it, each host in that
//! and each identity on that has a rank under a private hash. A full directory drops the last of
//! its most crowded range, so neither being heard of often nor having many identities in one place
//! gains anything. Unlike in Brahms, a short absence costs no peer its place: that would favour
//! attackers who are always on.

use std::net::IpAddr;

use super::SamplingConfig;
use crate::protocol::crypto::Secret;
use crate::protocol::identity::Descriptor;
use crate::protocol::proto;
use crate::protocol::time::{DAY, HOUR, Now};
use crate::protocol::transport::{Prefix, Scale, ShortId};

pub(crate) const SAMPLES: usize = 256;
/// Peers that were reached only through circuits could all be on one host. They get a tenth of the
/// places, or this many.
const FEWEST_CIRCUIT_PLACES: usize = 8;
/// Even a directory with room takes only so many of one site, or their share of the next number.
const FEWEST_SITE_PLACES: usize = 2;
const PLACES_OF_FEW_SITES: usize = 32;
/// Every rank is drawn anew once in this time, each at its own moment.
const RANK_LIFE: u64 = 14 * DAY;

/// Operator, site, host, identity. A peer with no known address is a range of its own.
type Ranks = [u64; 4];

pub(crate) struct Directory {
    rank_key: Secret,
    capacity: usize,
    /// In `local` mode addresses say nothing.
    ranks_by_place: bool,
    ranked_at: u64,
    /// Sorted. The next two lists have each peer at the same index.
    ranks: Vec<Ranks>,
    peers: Vec<Descriptor>,
    /// Sixteen bits of each id, which are quick to scan.
    hints: Vec<u16>,
    /// The size and rank of the range that would lose a peer next; `None` while there is room.
    bar: Option<(usize, u64)>,
    site_places: usize,
    /// Whether a peer, or an address of one, is missing from the stored record.
    has_news: bool,
}

impl Directory {
    pub fn new(
        salt: &Secret,
        config: &SamplingConfig,
        record: proto::PeersRecord,
        now: Now,
    ) -> Self {
        let mut directory = Self {
            rank_key: salt.derive("spores/1 directory rank"),
            capacity: config.samples,
            ranks_by_place: !config.policy.local,
            ranked_at: now.unix(),
            ranks: Vec::new(),
            peers: Vec::new(),
            hints: Vec::new(),
            bar: None,
            site_places: PLACES_OF_FEW_SITES,
            has_news: false,
        };
        let read = |record: proto::PeerRecord| {
            let mut peer = Descriptor::verify(record.descriptor?)?;
            peer.seen_at = record.seen_at.parse().ok();
            Some(peer)
        };
        record.peers.into_iter().filter_map(read).for_each(|peer| directory.put(peer));
        directory.trim(now);
        directory
    }

    pub fn len(&self) -> usize {
        self.peers.len()
    }

    /// Expired descriptors too: after a long absence they are the way back into the swarm.
    pub fn iter(&self) -> impl Iterator<Item = &Descriptor> {
        self.peers.iter()
    }

    /// Whether peers are known, but none whose descriptor is current.
    pub fn is_out_of_date(&self, now: Now) -> bool {
        self.len() > 0 && !self.iter().any(|peer| peer.is_current(now))
    }

    pub fn get(&self, peer: ShortId) -> Option<&Descriptor> {
        Some(&self.peers[self.find(peer)?])
    }

    /// Takes a later descriptor of a peer that is in the sample. False if it is not in it.
    pub fn refresh(&mut self, now: Now, new: &Descriptor) -> bool {
        let Some(place) = self.find(new.short_id) else { return false };
        let known = &mut self.peers[place];
        if new.issued_ms > known.issued_ms || !known.is_current(now) {
            self.has_news |= new.contact != known.contact;
            let seen_at = std::mem::replace(known, new.clone()).seen_at;
            known.seen_at = seen_at;
        }
        true
    }

    /// Whether a peer would get a place, if it were where it claims to be.
    pub fn might_keep(&self, peer: &Descriptor) -> bool {
        self.has_place_for(peer.short_id, peer.claimed_ip)
    }

    fn has_place_for(&self, peer: ShortId, ip: Option<IpAddr>) -> bool {
        if !self.ranks_by_place {
            return self.bar.is_none_or(|bar| self.ranks_of(peer, None)[0] < bar.1);
        }
        let Some(ip) = ip else { return true };
        let operator = self.rank(0, &Prefix::of(ip, Scale::Operator).to_bytes());
        let rest = &self.ranks[self.ranks.partition_point(|ranks| ranks[0] < operator)..];
        let range = &rest[..rest.iter().take_while(|ranks| ranks[0] == operator).count()];
        let has_room = self.bar.is_none_or(|bar| (range.len() + 1, operator) < bar);
        let Some(last) = range.last() else { return has_room };
        let ranks = self.ranks_of(peer, Some(ip));
        let is_ahead_in_site = |other: &&Ranks| other[1] == ranks[1] && **other < ranks;
        range.iter().filter(is_ahead_in_site).count() < self.site_places
            && (has_room || ranks < *last)
    }

    /// Offers a place to a peer that was reached at `ip`, or else through a circuit. True if it is
    /// new and was kept.
    pub fn insert(&mut self, now: Now, mut new: Descriptor, ip: Option<IpAddr>) -> bool {
        let peer = new.short_id;
        let is_known = self.refresh(now, &new);
        if let Some(place) = self.find(peer) {
            let known = &self.peers[place];
            // A peer that answers over both IPv4 and IPv6 would otherwise be ranked anew at every
            // turn.
            // One that is where it claims to be has not moved: anyone can carry a connection to it.
            let has_moved = |ip: IpAddr| {
                known.seen_at.is_none_or(|old| {
                    old != ip && old.is_ipv4() == ip.is_ipv4() && known.claimed_ip != Some(old)
                })
            };
            if !ip.is_some_and(has_moved) {
                return false;
            }
            new = self.remove(place);
        } else if !self.has_place_for(peer, ip) {
            return false;
        }
        new.seen_at = ip;
        self.put(new);
        self.trim(now);
        let is_kept = self.find(peer).is_some();
        self.has_news |= is_kept || is_known;
        is_kept && !is_known
    }

    /// Call once a round: ranks rotate and descriptors expire.
    pub fn review(&mut self, now: Now) {
        if now.unix().abs_diff(self.ranked_at) >= HOUR {
            self.ranked_at = now.unix();
            (self.ranks, self.hints) = Default::default();
            std::mem::take(&mut self.peers).into_iter().for_each(|peer| self.put(peer));
        }
        self.trim(now);
    }

    pub fn has_news(&self) -> bool {
        self.has_news
    }

    pub fn take_record(&mut self) -> proto::PeersRecord {
        self.has_news = false;
        let record = |peer: &Descriptor| proto::PeerRecord {
            descriptor: Some(peer.signed.clone()),
            seen_at: peer.seen_at.map(|ip| ip.to_string()).unwrap_or_default(),
        };
        proto::PeersRecord { peers: self.iter().map(record).collect() }
    }

    fn find(&self, peer: ShortId) -> Option<usize> {
        let hint = hint_of(peer);
        let mut likely = self.hints.iter().enumerate().filter(|(_, other)| **other == hint);
        likely.find(|(place, _)| self.peers[*place].short_id == peer).map(|(place, _)| place)
    }

    fn put(&mut self, peer: Descriptor) {
        let ranks = self.ranks_of(peer.short_id, peer.seen_at);
        let Err(place) = self.ranks.binary_search(&ranks) else { return };
        self.ranks.insert(place, ranks);
        self.hints.insert(place, hint_of(peer.short_id));
        self.peers.insert(place, peer);
    }

    fn remove(&mut self, place: usize) -> Descriptor {
        self.ranks.remove(place);
        self.hints.remove(place);
        self.peers.remove(place)
    }

    fn trim(&mut self, now: Now) {
        while let Some(surplus) = self.surplus_circuit(now) {
            self.remove(surplus);
        }
        while let Some(surplus) = self.surplus_of_site() {
            self.remove(surplus);
        }
        self.bar = None;
        while self.len() >= self.capacity {
            let expired = self.peers.iter().position(|peer| !peer.is_current(now));
            let crowd = most_crowded(&self.ranks, 0);
            if self.len() == self.capacity {
                return self.bar = expired.is_none().then_some((crowd.len(), crowd[0][0]));
            }
            let last = (1..4).fold(crowd, most_crowded)[0];
            self.remove(expired.unwrap_or_else(|| self.ranks.partition_point(|r| *r < last)));
        }
    }

    /// The last of a site that has too many.
    fn surplus_of_site(&mut self) -> Option<usize> {
        let sites = || self.ranks.chunk_by(|one, other| one[..2] == other[..2]);
        self.site_places = FEWEST_SITE_PLACES.max(PLACES_OF_FEW_SITES / sites().count().max(1));
        let last = sites().find(|site| site.len() > self.site_places)?.last()?;
        self.ranks.binary_search(last).ok()
    }

    fn surplus_circuit(&self, now: Now) -> Option<usize> {
        let unplaced = self.peers.iter().enumerate().filter(|(_, peer)| peer.seen_at.is_none());
        let places = FEWEST_CIRCUIT_PLACES.max(self.len().min(self.capacity) / 10);
        (self.ranks_by_place && unplaced.clone().count() > places).then_some(())?;
        unplaced.max_by_key(|(_, peer)| !peer.is_current(now)).map(|(place, _)| place)
    }

    fn ranks_of(&self, peer: ShortId, ip: Option<IpAddr>) -> Ranks {
        let identity = self.rank(3, &peer.to_bytes());
        let Some(ip) = ip.filter(|_| self.ranks_by_place) else { return [identity; 4] };
        let rank = |scale| self.rank(scale as u8, &Prefix::of(ip, scale).to_bytes());
        [rank(Scale::Operator), rank(Scale::Site), rank(Scale::Host), identity]
    }

    fn rank(&self, level: u8, name: &[u8]) -> u64 {
        let hash = |epoch: u64| {
            let hash = self.rank_key.mac(&[&[level], &epoch.to_be_bytes(), name]);
            u64::from_be_bytes(std::array::from_fn(|index| hash.as_bytes()[index]))
        };
        let phase = hash(u64::MAX) % RANK_LIFE;
        hash((self.ranked_at + phase) / RANK_LIFE)
    }
}

fn hint_of(peer: ShortId) -> u16 {
    u16::from_le_bytes(peer.to_bytes().as_chunks().0[0])
}

/// Of sorted ranks, the largest group that agrees at `level`; of equal ones, the last.
fn most_crowded(ranks: &[Ranks], level: usize) -> &[Ranks] {
    ranks.chunk_by(|a, b| a[level] == b[level]).max_by_key(|group| group.len()).unwrap_or(ranks)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use libp2p::PeerId;

    use super::*;
    use crate::protocol::crypto::test_rng;
    use crate::protocol::identity::test_devices;

    type Met = (Descriptor, Option<IpAddr>);

    /// Each claims a /16 of its own, and is found where `place` says.
    fn met(count: u8, seed: u8, place: impl Fn(usize) -> Option<String>) -> Vec<Met> {
        let devices = test_devices(count, seed.into()).into_iter().enumerate();
        devices
            .map(|(index, (_, peer))| (peer, place(index).map(|ip| ip.parse().unwrap())))
            .collect()
    }

    fn scattered() -> Vec<Met> {
        [21, 22].into_iter().flat_map(|s| met(200, s, |i| Some(format!("{s}.{i}.0.1")))).collect()
    }

    fn directory<'a>(peers: impl IntoIterator<Item = &'a Met>) -> Directory {
        let salt = Secret::random(&mut test_rng(3));
        let config = SamplingConfig {
            policy: Default::default(),
            round: Default::default(),
            samples: SAMPLES,
            listed: 0,
            is_unlisted: false,
            has_regulars: false,
            is_plain: false,
        };
        let mut directory = Directory::new(&salt, &config, Default::default(), Now::test(0));
        for (peer, ip) in peers {
            directory.insert(Now::test(0), peer.clone(), *ip);
        }
        Directory::new(&salt, &config, directory.take_record(), Now::test(0))
    }

    fn sample(directory: &Directory) -> BTreeSet<PeerId> {
        directory.iter().map(Descriptor::peer).collect()
    }

    fn places(directory: &Directory, peers: &[Met]) -> usize {
        peers.iter().filter(|(peer, _)| directory.get(peer.short_id).is_some()).count()
    }

    #[test]
    fn the_sample_depends_on_neither_order_nor_repetition() {
        let peers = scattered();
        let plain = sample(&directory(&peers));
        assert_eq!(plain.len(), SAMPLES);
        let flooded = peers.iter().rev().chain(peers[..40].iter().cycle().take(2000));
        assert_eq!(sample(&directory(flooded)), plain);
    }

    #[test]
    fn many_identities_in_one_range_count_as_one_whatever_they_claim() {
        let crowd = met(200, 1, |index| Some(format!("9.9.9.{index}")));
        assert!(places(&directory(crowd.iter().chain(&scattered())), &crowd) <= 1);
    }

    #[test]
    fn a_directory_with_room_takes_two_of_one_site() {
        let crowd = met(200, 1, |_| Some("9.9.9.9".into()));
        assert_eq!(places(&directory(crowd.iter().chain(&scattered()[..20])), &crowd), 2);
    }

    #[test]
    fn peers_behind_circuits_get_a_tenth_or_eight_until_a_punch_places_them() {
        let hidden = met(200, 1, |_| None);
        assert_eq!(places(&directory(scattered().iter().chain(&hidden)), &hidden), SAMPLES / 10);
        assert_eq!(directory(&hidden).len(), 8);
        let punched = met(200, 1, |index| Some(format!("9.{index}.0.1")));
        assert_eq!(directory(hidden.iter().chain(&punched)).len(), 200);
    }

    #[test]
    fn ranks_rotate_slowly() {
        let directory = &mut directory(&scattered());
        let operators = |directory: &Directory| {
            BTreeSet::from_iter(directory.ranks.iter().map(|ranks| ranks[0]))
        };
        let first = operators(directory);
        let mut redrawn = |days: u64| {
            directory.review(Now::test(days * DAY * 1000));
            operators(directory).difference(&first).count()
        };
        assert!((5..40).contains(&redrawn(1)));
        assert_eq!(redrawn(14), SAMPLES);
    }

    #[test]
    fn on_a_lan_too_only_a_peer_that_would_be_kept_is_worth_a_visit() {
        let (now, peers) = (Now::test(0), scattered());
        let mut directory = directory([]);
        directory.ranks_by_place = false;
        for (peer, ip) in &peers {
            assert_eq!(directory.might_keep(peer), directory.insert(now, peer.clone(), *ip));
        }
        let is_out = |peer: &Descriptor| directory.get(peer.short_id).is_none();
        assert!(!peers.iter().any(|(peer, _)| is_out(peer) && directory.might_keep(peer)));
    }
}
