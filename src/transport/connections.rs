//! Who is connected, who is being dialled, and who has gone quiet.
//!
//! Failed dials are remembered per peer *and* address: a stranger who names a peer with a wrong
//! address must not make it look dead to everyone else's cells.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use bytes::Bytes;
use libp2p::{Multiaddr, PeerId};

use super::address::LOCAL;
use super::{AddressPolicy, DialId, NetCommand, Protocol, RequestId};
use crate::time::{Now, Tick};

/// How long one address is dialled alone before the next is tried beside it.
const DIAL_HEAD_START: Duration = Duration::from_millis(150);
const FIRST_REDIAL: Duration = Duration::from_millis(250);
const MAX_PENDING_DIALS: usize = 256;
const MAX_REMEMBERED_DIALS: usize = 4096;

/// A peer counts as stalled after three times its longest recent silence, within these bounds.
const MIN_PATIENCE: Duration = Duration::from_millis(400);
const MAX_PATIENCE: Duration = Duration::from_secs(6);
/// A silent link may lead to an address that one of its ends has left, so the peer is dialled
/// again, but not before the link is this old.
const MIN_LINK_AGE: Duration = Duration::from_secs(5);
const FIRST_SILENCE: Duration = Duration::from_millis(200);

/// A peer, and where someone says that it is.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Contact {
    pub peer: PeerId,
    pub addresses: Vec<Multiaddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    /// Connected and answering.
    Ready,
    /// Nothing speaks against it, but there is no connection yet.
    Untried,
    /// Connected or being dialled, but silent for too long.
    Slow,
    /// Every address failed when it was last tried.
    Down,
}

pub(crate) struct Connections {
    policy: AddressPolicy,
    links: BTreeMap<Key, Link>,
    /// Where the peers are that are connected directly.
    ips: BTreeMap<PeerId, IpAddr>,
    dials: BTreeMap<Key, BTreeMap<Multiaddr, Dial>>,
    pending_dials: BTreeMap<DialId, (PeerId, Multiaddr)>,
    requests: BTreeMap<RequestId, Key>,
    last_id: u64,
    commands: VecDeque<NetCommand>,
}

/// Peer ids are slow to compare, and these tables are searched several times for each cell.
type Key = (u64, PeerId);

fn key(peer: &PeerId) -> Key {
    (peer.as_ref().digest().last_chunk().copied().map_or(0, u64::from_le_bytes), *peer)
}

struct Link {
    /// For each open request, when the peer last showed progress on anything.
    waiting: BTreeMap<RequestId, Tick>,
    longest_silence: Duration,
    opened: Tick,
}

struct Dial {
    /// When the running attempt began, or the last one failed.
    since: Tick,
    pending: bool,
    failures: u32,
}

impl Connections {
    pub fn new(policy: AddressPolicy) -> Self {
        Self {
            policy,
            links: BTreeMap::new(),
            ips: BTreeMap::new(),
            dials: BTreeMap::new(),
            pending_dials: BTreeMap::new(),
            requests: BTreeMap::new(),
            last_id: 0,
            commands: VecDeque::new(),
        }
    }

    pub fn poll_command(&mut self) -> Option<NetCommand> {
        self.commands.pop_front()
    }

    pub fn command(&mut self, command: NetCommand) {
        self.commands.push_back(command);
    }

    /// Whether the peer is connected and answering.
    pub fn is_ready(&self, now: Now, peer: &PeerId) -> bool {
        self.links.get(&key(peer)).is_some_and(|link| {
            link.waiting.values().all(|since| now.since(*since) <= link.patience())
        })
    }

    pub fn is_connected(&self, peer: &PeerId) -> bool {
        self.links.contains_key(&key(peer))
    }

    /// Whether this device is on the network at all, as far as it can tell.
    pub fn is_online(&self) -> bool {
        !self.links.is_empty()
    }

    /// Where a peer is connected from or at, unless it is connected through a circuit.
    pub fn ip(&self, peer: &PeerId) -> Option<IpAddr> {
        self.ips.get(peer).copied()
    }

    pub fn locate(&mut self, peer: PeerId, ip: Option<IpAddr>) {
        match ip {
            Some(ip) => self.ips.insert(peer, ip),
            None => self.ips.remove(&peer),
        };
    }

    pub fn open_requests(&self, peer: &PeerId) -> usize {
        self.links.get(&key(peer)).map_or(0, |link| link.waiting.len())
    }

    pub fn reach(&self, now: Now, contact: &Contact) -> Reach {
        if self.is_connected(&contact.peer) {
            return if self.is_ready(now, &contact.peer) { Reach::Ready } else { Reach::Slow };
        }
        let (mut reach, dials) = (Reach::Down, self.dials.get(&key(&contact.peer)));
        for address in &contact.addresses {
            match dials.and_then(|dials| dials.get(address)) {
                None if self.policy.admits(address) => return Reach::Untried,
                Some(Dial { failures: 0, since, .. }) if now.since(*since) < DIAL_HEAD_START => {
                    return Reach::Untried;
                }
                Some(Dial { failures: 0, .. }) => reach = Reach::Slow,
                _ => {}
            }
        }
        reach
    }

    /// Call when this device's own network has changed: old failures then say nothing.
    pub fn forget_failures(&mut self) {
        self.retain_dials(|dial| dial.pending);
    }

    /// Works towards a connection that answers; call it again while one is wanted. An address that failed is
    /// tried again with back-off, at least every `longest_pause`.
    pub fn connect(&mut self, now: Now, contact: &Contact, longest_pause: Duration) {
        self.connect_as(false, now, contact, longest_pause);
    }

    /// The same for one of the user's own devices, which is believed about private addresses.
    pub fn connect_to_own(&mut self, now: Now, contact: &Contact, longest_pause: Duration) {
        self.connect_as(true, now, contact, longest_pause);
    }

    fn connect_as(&mut self, is_own: bool, now: Now, contact: &Contact, longest_pause: Duration) {
        let is_served =
            self.links.get(&key(&contact.peer)).is_some_and(|link| !link.seems_dead(now));
        if is_served || self.pending_dials.len() >= MAX_PENDING_DIALS {
            return;
        }
        let dials = self.dials.get(&key(&contact.peer));
        for address in &contact.addresses {
            let failures = match dials.and_then(|dials| dials.get(address)) {
                None => 0,
                Some(dial) if dial.pending && now.since(dial.since) < DIAL_HEAD_START => return,
                Some(dial) if !dial.pending && dial.has_rested(now, longest_pause) => dial.failures,
                _ => continue,
            };
            if !(if is_own { &LOCAL } else { &self.policy }).admits(address) {
                continue;
            }
            self.make_room();
            let dial = Dial { since: now.tick, pending: true, failures };
            self.dials.entry(key(&contact.peer)).or_default().insert(address.clone(), dial);
            let id = self.dial(Some(contact.peer), address.clone());
            self.pending_dials.insert(id, (contact.peer, address.clone()));
            return;
        }
    }

    /// Dials an address that the user gave, to which the policy does not apply.
    pub fn dial_seed(&mut self, address: Multiaddr) -> DialId {
        self.dial(None, address)
    }

    pub fn request(
        &mut self,
        now: Now,
        protocol: Protocol,
        peer: PeerId,
        frame: Bytes,
    ) -> RequestId {
        self.last_id += 1;
        let id = RequestId(self.last_id);
        if let Some(link) = self.links.get_mut(&key(&peer)) {
            link.waiting.insert(id, now.tick);
        }
        self.requests.insert(id, key(&peer));
        self.commands.push_back(NetCommand::Request { id, protocol, peer, frame });
        id
    }

    /// Whether the peer has been silent for too long since this request, sent at `sent`.
    pub fn is_stalled(&self, now: Now, id: RequestId, sent: Tick) -> bool {
        let link = self.requests.get(&id).and_then(|peer| self.links.get(peer));
        link.is_none_or(|link| now.since(*link.waiting.get(&id).unwrap_or(&sent)) > link.patience())
    }

    pub fn on_connected(&mut self, now: Now, peer: PeerId) {
        let longest_silence =
            self.links.get(&key(&peer)).map_or(FIRST_SILENCE, |l| l.longest_silence);
        // Requests stuck on an older connection say nothing about this one.
        let link = Link { waiting: BTreeMap::new(), longest_silence, opened: now.tick };
        self.links.insert(key(&peer), link);
        self.change_dials(&peer, |dials| dials.retain(|_, dial| dial.pending));
    }

    pub fn on_disconnected(&mut self, peer: &PeerId) {
        self.links.remove(&key(peer));
        self.ips.remove(peer);
    }

    pub fn on_dialled(&mut self, now: Now, id: DialId, succeeded: bool) {
        let Some((peer, address)) = self.pending_dials.remove(&id) else { return };
        self.change_dials(&peer, |dials| {
            if let Some(dial) = dials.remove(&address).filter(|_| !succeeded) {
                let failures = dial.failures.saturating_add(1);
                dials.insert(address, Dial { since: now.tick, pending: false, failures });
            }
        });
    }

    pub fn on_progress(&mut self, now: Now, id: RequestId) {
        let Some(link) = self.requests.get(&id).and_then(|peer| self.links.get_mut(peer)) else {
            return;
        };
        let Some(since) = link.waiting.get(&id) else { return };
        // Capped, so that one long freeze does not teach us to wait that long for the next.
        let silence = now.since(*since).min(link.patience());
        link.longest_silence = silence.max(link.longest_silence.mul_f64(0.9));
        link.waiting.values_mut().for_each(|since| *since = now.tick);
    }

    pub fn on_response(&mut self, now: Now, id: RequestId, answered: bool) {
        if answered {
            self.on_progress(now, id);
        }
        if let Some(link) = self.requests.remove(&id).and_then(|peer| self.links.get_mut(&peer)) {
            link.waiting.remove(&id);
        }
    }

    fn dial(&mut self, peer: Option<PeerId>, address: Multiaddr) -> DialId {
        self.last_id += 1;
        let id = DialId(self.last_id);
        self.commands.push_back(NetCommand::Dial { id, peer, address });
        id
    }

    fn make_room(&mut self) {
        if self.dials.values().map(BTreeMap::len).sum::<usize>() >= MAX_REMEMBERED_DIALS {
            let dials = self.dials.values().flat_map(BTreeMap::values);
            let mut times: Vec<Tick> = dials.map(|dial| dial.since).collect();
            let median = *times.select_nth_unstable(MAX_REMEMBERED_DIALS / 2).1;
            self.retain_dials(|dial| dial.pending || dial.since > median);
        }
    }

    fn retain_dials(&mut self, is_kept: impl Fn(&Dial) -> bool) {
        self.dials.retain(|_, dials| {
            dials.retain(|_, dial| is_kept(dial));
            !dials.is_empty()
        });
    }

    fn change_dials(&mut self, peer: &PeerId, change: impl FnOnce(&mut BTreeMap<Multiaddr, Dial>)) {
        let Some(dials) = self.dials.get_mut(&key(peer)) else { return };
        change(dials);
        if dials.is_empty() {
            self.dials.remove(&key(peer));
        }
    }
}

impl Link {
    fn seems_dead(&self, now: Now) -> bool {
        now.since(self.opened) >= MIN_LINK_AGE
            && self.waiting.values().any(|since| now.since(*since) > 2 * self.patience())
    }

    fn patience(&self) -> Duration {
        (3 * self.longest_silence).clamp(MIN_PATIENCE, MAX_PATIENCE)
    }
}

impl Dial {
    fn has_rested(&self, now: Now, longest_pause: Duration) -> bool {
        now.since(self.since) >= (FIRST_REDIAL * (1 << self.failures.min(12))).min(longest_pause)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::identity::test_devices;

    const PAUSE: Duration = Duration::from_secs(3);

    fn contact(address: &str) -> Contact {
        let peer = test_devices(1, 1)[0].0.peer();
        Contact { peer, addresses: vec![address.parse().unwrap()] }
    }

    #[test]
    fn a_wrong_address_does_not_count_against_the_right_one() {
        let mut connections = Connections::new(AddressPolicy::default());
        let (wrong, right) = (contact("/ip4/11.0.0.1/tcp/1"), contact("/ip4/11.0.0.2/tcp/1"));
        connections.connect(Now::test(0), &wrong, PAUSE);
        let Some(NetCommand::Dial { id, .. }) = connections.poll_command() else { panic!() };
        connections.on_dialled(Now::test(1), id, false);
        assert_eq!(connections.reach(Now::test(2), &wrong), Reach::Down);
        assert_eq!(connections.reach(Now::test(2), &right), Reach::Untried);

        connections.connect(Now::test(2), &wrong, PAUSE);
        assert!(connections.poll_command().is_none(), "it rests first");
        connections.connect(Now::test(600), &wrong, PAUSE);
        assert!(connections.poll_command().is_some());
    }

    #[test]
    fn a_private_address_or_a_name_is_not_dialled() {
        let mut connections = Connections::new(AddressPolicy::default());
        for address in ["/ip4/127.0.0.1/tcp/22", "/dns4/example.org/tcp/1"] {
            connections.connect(Now::test(0), &contact(address), PAUSE);
            assert!(connections.poll_command().is_none());
            assert_eq!(connections.reach(Now::test(0), &contact(address)), Reach::Down);
        }
    }

    #[test]
    fn a_slow_peer_is_not_a_stalled_one() {
        let mut connections = Connections::new(AddressPolicy::default());
        let contact = contact("/ip4/11.0.0.1/tcp/1");
        connections.on_connected(Now::test(0), contact.peer);
        let id = connections.request(Now::test(0), Protocol::Relay, contact.peer, Bytes::new());
        for step in 1..=20 {
            assert!(!connections.is_stalled(Now::test(step * 500), id, Tick::ZERO));
            connections.on_progress(Now::test(step * 500), id);
        }
        assert_eq!(connections.reach(Now::test(12_000), &contact), Reach::Slow);
        connections.on_connected(Now::test(12_000), contact.peer);
        assert_eq!(connections.reach(Now::test(12_000), &contact), Reach::Ready);
    }
}
