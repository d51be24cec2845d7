//! Who is connected, who is being dialled, and who has gone quiet.
//!
//! Failed dials are remembered per peer *and* address: a stranger who names a peer with a wrong
//! address must not make it look dead to everyone else's cells.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use libp2p::{Multiaddr, PeerId};

use super::Watch;
use super::address::{LOCAL, has_name};
use super::connection::Connection;
use super::watch::News;
use super::{AddressPolicy, Contact, DialId, Frame, NetCommand, NetEvent, Protocol, RequestId};
use crate::protocol::lookup::{Lookup, Seed};
use crate::protocol::time::{Now, Tick};

/// How long one address is dialled alone before the next is tried beside it: the connection attempt
/// delay of Happy Eyeballs (RFC 8305). Addresses go in the peer's order, not by family.
const DIAL_HEAD_START: Duration = Duration::from_millis(150);
const FIRST_REDIAL: Duration = Duration::from_millis(250);
/// A peer that trickles can make the line seem no slower than this.
const MAX_LAG: Duration = Duration::from_secs(60);
const MAX_PENDING_DIALS: usize = 256;
/// Cells, which strangers address as they like, leave the rest to this device's own dials.
const MAX_DIALS_FOR_CELLS: usize = 192;
const MAX_REMEMBERED_DIALS: usize = 4096;
/// As many as a descriptor has.
const MAX_CONFIRMED_ADDRESSES: usize = 6;

/// Which connections to a contact count.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Trust {
    /// Any that is open.
    Any,
    /// None, until this device has itself reached the peer at one of the contact's addresses. Else a
    /// stranger could name a peer with no address or a wrong one, and learn whether it is connected.
    Named,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    /// Connected and answering.
    Ready,
    /// Not known to be slow or down, but not connected yet.
    Untried,
    /// Connected or being dialled, but silent for too long.
    Slow,
    /// Every address failed when it was last tried.
    Down,
}

pub(crate) struct Connections {
    policy: AddressPolicy,
    /// Each connection with the peer's IP address, unless it is a circuit.
    open: Lookup<PeerId, (Connection, Option<IpAddr>)>,
    /// For peers that are connected: what is known of where they are.
    whereabouts: Lookup<PeerId, Whereabouts>,
    dials: Lookup<PeerId, Vec<Dial>>,
    /// An upper bound on the number of dials in `dials`.
    dial_count: usize,
    pending_dials: Lookup<DialId, PeerId>,
    requests: Lookup<RequestId, PeerId>,
    last_id: u64,
    last_heard: Option<Tick>,
    /// The longest recent crossing, and when it was seen.
    lag: (Duration, Tick),
    news: News,
    commands: VecDeque<NetCommand>,
}

#[derive(Default)]
struct Whereabouts {
    /// The addresses at which this device's own dials have reached the peer, the latest first.
    confirmed: Vec<Multiaddr>,
    quic_ip: Option<IpAddr>,
}

struct Dial {
    address: Multiaddr,
    /// When the running attempt began, or the last one failed.
    since: Tick,
    pending: Option<DialId>,
    failures: u32,
}

impl Connections {
    /// Peers must not know `seed`, or they could name ids that collide in the hash tables.
    pub fn new(policy: AddressPolicy, seed: u64) -> Self {
        Self {
            policy,
            open: Lookup::with_hasher(Seed::with_seed(seed)),
            whereabouts: Lookup::with_hasher(Seed::with_seed(seed)),
            dials: Lookup::with_hasher(Seed::with_seed(seed)),
            dial_count: 0,
            pending_dials: Lookup::default(),
            requests: Lookup::default(),
            last_id: 0,
            last_heard: None,
            lag: Default::default(),
            news: News::default(),
            commands: VecDeque::new(),
        }
    }

    /// Forgets every connection, dial and request. No id is used again.
    pub fn reset(&mut self) {
        self.open.clear();
        self.whereabouts.clear();
        self.retain_dials(|_| false);
        self.pending_dials.clear();
        self.requests.clear();
    }

    pub fn poll_command(&mut self) -> Option<NetCommand> {
        self.commands.pop_front()
    }

    pub fn command(&mut self, command: impl Into<NetCommand>) {
        self.commands.push_back(command.into());
    }

    /// The peers whose [`Reach`] or requests an event has changed since [`Self::forget_news`].
    pub fn news(&self) -> News {
        self.news
    }

    /// Call once every [`Watch`] has had its turn.
    pub fn forget_news(&mut self) {
        self.news = News::default();
    }

    /// Has all that waits for this peer look again.
    pub fn wake(&mut self, peer: &PeerId) {
        self.news.add(peer);
    }

    /// Whether the peer is connected and answering.
    pub fn is_ready(&self, now: Now, peer: &PeerId) -> bool {
        self.connection(peer).is_some_and(|connection| connection.is_ready(now))
    }

    /// Since when a peer that is connected, but too slow, has been silent.
    pub fn silent_since(&self, now: Now, peer: &PeerId) -> Option<Tick> {
        self.connection(peer).filter(|connection| !connection.is_ready(now))?.silent_since()
    }

    pub fn is_connected(&self, peer: &PeerId) -> bool {
        self.open.contains_key(peer)
    }

    /// Whether this device is on the network at all, as far as it can tell.
    pub fn is_online(&self) -> bool {
        !self.open.is_empty()
    }

    /// When a peer beyond this device's own network last showed life.
    pub fn last_heard(&self) -> Option<Tick> {
        self.last_heard
    }

    /// The IP address of a connected peer, unless it is connected through a circuit.
    pub fn ip(&self, peer: &PeerId) -> Option<IpAddr> {
        self.open.get(peer)?.1
    }

    /// The addresses at which this device's own dials have reached a peer that is still connected.
    pub fn confirmed(&self, peer: &PeerId) -> &[Multiaddr] {
        self.whereabouts.get(peer).map_or(&[], |known| &known.confirmed)
    }

    /// The address from which a peer that is still connected has spoken QUIC.
    pub fn quic_ip(&self, peer: &PeerId) -> Option<IpAddr> {
        self.whereabouts.get(peer)?.quic_ip
    }

    pub fn open_requests(&self, peer: &PeerId) -> usize {
        self.connection(peer).map_or(0, Connection::open_requests)
    }

    /// Whether a request of this length would soon be on its way to the peer.
    pub fn has_room(&self, peer: &PeerId, len: usize) -> bool {
        self.connection(peer).is_none_or(|connection| connection.has_room(len))
    }

    /// Until when a peer that was busy is to be sent no data cell.
    pub fn rests_until(&self, peer: &PeerId) -> Tick {
        self.connection(peer).map_or(Tick::ZERO, |connection| connection.flow.rests_until)
    }

    /// Call when a peer has answered a data cell of this length.
    pub fn on_verdict(&mut self, now: Now, peer: &PeerId, len: usize, is_busy: bool) {
        if let Some((connection, _)) = self.open.get_mut(peer) {
            connection.flow.on_verdict(now, len, is_busy);
        }
    }

    /// How long a request takes to cross, in either direction. It grows for as long as one is seen
    /// to be crossing, so a timer that allows for it does not run out meanwhile. Then it fades.
    pub fn lag(&self, now: Now) -> Duration {
        self.lag.0.saturating_sub(now.since(self.lag.1) / 2)
    }

    pub fn reach(&self, now: Now, contact: &Contact) -> Reach {
        self.reach_with(Trust::Any, now, contact)
    }

    pub fn reach_with(&self, trust: Trust, now: Now, contact: &Contact) -> Reach {
        if let Some(connection) = self.trusted_connection(trust, contact) {
            return if connection.is_ready(now) { Reach::Ready } else { Reach::Slow };
        }
        let (mut reach, dials) = (Reach::Down, self.dials_to(&contact.peer));
        for address in &contact.addresses {
            match dials.iter().find(|dial| dial.address == *address) {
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

    /// When a peer that is being dialled will count as slow.
    pub fn untried_until(&self, peer: &PeerId) -> Tick {
        let first_tries = self.dials_to(peer).iter().filter(|dial| dial.failures == 0);
        first_tries.map(|dial| dial.since + DIAL_HEAD_START).max().unwrap_or(Tick::MAX)
    }

    /// Call when this device's own network has changed: old failures then say nothing.
    pub fn forget_failures(&mut self) {
        self.retain_dials(|dial| dial.pending.is_some());
        self.news = News::ALL;
    }

    /// Call when this device has slept.
    pub fn on_waking(&mut self, now: Now) {
        for (connection, _) in self.open.values_mut() {
            connection.on_waking(now);
        }
        self.news = News::ALL;
    }

    /// Has later dials go through new circuits of the proxy's, and begin without waiting for the old.
    pub fn change_circuit(&mut self) {
        self.command(NetCommand::NewCircuit);
        self.retain_dials(|_| false);
        self.news = News::ALL;
    }

    /// Works towards a connection that answers. An address that failed is tried again with
    /// exponential back-off, at least every `longest_pause`. Until the watch is due, another call
    /// does nothing, and [`Self::reach`] changes only as [`Self::untried_until`] says.
    pub fn connect(&mut self, now: Now, contact: &Contact, longest_pause: Duration) -> Watch {
        self.connect_with(Trust::Any, now, contact, longest_pause)
    }

    pub fn connect_with(
        &mut self,
        trust: Trust,
        now: Now,
        contact: &Contact,
        longest_pause: Duration,
    ) -> Watch {
        Watch::on(&contact.peer, self.connect_as(false, trust, now, contact, longest_pause))
    }

    /// The same for one of the user's own devices, which is believed about private addresses.
    pub fn connect_to_own(&mut self, now: Now, own: &Contact, longest_pause: Duration) -> Watch {
        Watch::on(&own.peer, self.connect_as(true, Trust::Any, now, own, longest_pause))
    }

    fn connect_as(
        &mut self,
        is_own: bool,
        trust: Trust,
        now: Now,
        contact: &Contact,
        pause: Duration,
    ) -> Tick {
        let trusted = self.trusted_connection(trust, contact);
        if let Some(connection) = trusted.filter(|connection| now.tick < connection.dead_at()) {
            return if connection.is_ready(now) {
                connection.slow_at()
            } else {
                connection.dead_at()
            };
        }
        let most = if trust == Trust::Named { MAX_DIALS_FOR_CELLS } else { MAX_PENDING_DIALS };
        if self.pending_dials.len() >= most {
            return now.tick + FIRST_REDIAL;
        }
        let (dials, mut due) = (self.dials_to(&contact.peer), Tick::MAX);
        let has_others = contact.addresses.len() > 1;
        for address in &contact.addresses {
            let failures = match dials.iter().find(|dial| dial.address == *address) {
                None => 0,
                Some(Dial { pending: Some(_), since, .. }) => match *since + DIAL_HEAD_START {
                    alone_until if has_others && now.tick < alone_until => {
                        return due.min(alone_until);
                    }
                    _ => continue,
                },
                Some(dial) if now.tick >= dial.rested_at(pause) => dial.failures,
                Some(dial) => {
                    due = due.min(dial.rested_at(pause));
                    continue;
                }
            };
            if (if is_own { &LOCAL } else { &self.policy }).admits(address) {
                self.start_dial(now, contact.peer, address.clone(), failures);
                return if has_others { now.tick + DIAL_HEAD_START } else { Tick::MAX };
            }
        }
        due
    }

    /// Dials an address that the user gave, to which the policy does not apply.
    pub fn dial_seed(&mut self, address: Multiaddr) -> DialId {
        self.dial(None, address)
    }

    /// A proxy is given a name as it is.
    pub fn must_resolve(&self, seed: &Multiaddr) -> bool {
        has_name(seed) && !self.policy.is_proxied
    }

    pub fn resolve(&mut self, address: Multiaddr) -> DialId {
        self.start(|id| NetCommand::Resolve { id, address })
    }

    pub fn find_providers(&mut self, key: Vec<u8>, announce: Vec<Multiaddr>) -> DialId {
        self.start(|id| NetCommand::FindProviders { id, key, announce })
    }

    pub fn request(
        &mut self,
        now: Now,
        protocol: Protocol,
        peer: PeerId,
        frame: impl Into<Frame>,
    ) -> RequestId {
        self.last_id += 1;
        let (id, frame) = (RequestId(self.last_id), frame.into());
        if let Some((connection, _)) = self.open.get_mut(&peer) {
            connection.on_request(now, id, frame.len());
        }
        self.requests.insert(id, peer);
        self.commands.push_back(NetCommand::Request { id, protocol, peer, frame });
        id
    }

    /// When the peer will have been silent for too long since this request, sent at `sent`.
    pub fn stalls_at(&self, id: RequestId, sent: Tick) -> Tick {
        let connection = self.requests.get(&id).and_then(|peer| self.connection(peer));
        connection.map_or(Tick::ZERO, |connection| connection.stalls_at(id, sent))
    }

    pub fn handle(&mut self, now: Now, event: &NetEvent) {
        let speaker = match event {
            NetEvent::Connected { ip, .. } => Some(*ip),
            NetEvent::Alive(peer) => Some(self.ip(peer)),
            NetEvent::Response { id, frame: Some(_) } => self.requests.get(id).map(|p| self.ip(p)),
            _ => None,
        };
        if speaker.is_some_and(|ip| ip.is_none_or(|ip| self.policy.admits_ip(ip))) {
            self.last_heard = Some(now.tick);
        }
        match event {
            NetEvent::Connected { peer, ip } => self.on_connected(now, *peer, *ip),
            NetEvent::Quic { peer, ip } if self.is_connected(peer) => {
                self.whereabouts.entry(*peer).or_default().quic_ip = Some(*ip);
            }
            NetEvent::Disconnected(peer) => self.on_disconnected(peer),
            NetEvent::Dialled { id, result } => self.on_dialled(now, *id, result.is_ok()),
            NetEvent::Progress(id) => self.on_progress(now, *id),
            NetEvent::Arriving { peer, age } => self.on_arriving(now, peer, *age),
            NetEvent::Response { id, frame } => self.on_response(now, *id, frame.is_some()),
            _ => {}
        }
    }

    pub fn on_connected(&mut self, now: Now, peer: PeerId, ip: Option<IpAddr>) {
        self.open.insert(peer, (Connection::new(now, self.connection(&peer)), ip));
        self.change_dials(&peer, |dials| dials.retain(|dial| dial.pending.is_some()));
        self.news.add(&peer);
    }

    pub fn hang_up(&mut self, peer: PeerId) {
        if self.is_connected(&peer) {
            self.command(NetCommand::HangUp(peer));
            self.on_disconnected(&peer);
        }
    }

    pub fn on_disconnected(&mut self, peer: &PeerId) {
        self.open.remove(peer);
        self.whereabouts.remove(peer);
        self.news.add(peer);
    }

    pub fn on_dialled(&mut self, now: Now, id: DialId, succeeded: bool) {
        let Some(peer) = self.pending_dials.remove(&id) else { return };
        let dial = self.dials_to(&peer).iter().find(|dial| dial.pending == Some(id));
        if let Some(address) = dial.map(|dial| dial.address.clone())
            && succeeded
            && self.is_connected(&peer)
        {
            let confirmed = &mut self.whereabouts.entry(peer).or_default().confirmed;
            confirmed.retain(|known| *known != address);
            confirmed.truncate(MAX_CONFIRMED_ADDRESSES - 1);
            confirmed.insert(0, address);
        }
        self.change_dials(&peer, |dials| {
            let ended = dials.extract_if(.., |dial| dial.pending == Some(id)).next();
            dials.extend(ended.filter(|_| !succeeded).map(|dial| {
                let failures = dial.failures.saturating_add(1);
                Dial { since: now.tick, pending: None, failures, ..dial }
            }));
        });
        self.news.add(&peer);
    }

    pub fn on_progress(&mut self, now: Now, id: RequestId) {
        let Some(peer) = self.requests.get(&id) else { return };
        let Some((connection, _)) = self.open.get_mut(peer) else { return };
        if !connection.is_ready(now) {
            self.news.add(peer);
        }
        if let Some(age) = connection.on_progress(now, id) {
            self.note_crossing(now, age);
        }
    }

    pub fn on_response(&mut self, now: Now, id: RequestId, answered: bool) {
        let Some(peer) = self.requests.remove(&id) else { return };
        if let Some((connection, _)) = self.open.get_mut(&peer) {
            connection.on_response(now, id, answered);
        }
        self.news.add(&peer);
    }

    fn on_arriving(&mut self, now: Now, peer: &PeerId, age: Duration) {
        let Some((connection, _)) = self.open.get_mut(peer) else { return };
        if !connection.is_ready(now) {
            self.news.add(peer);
        }
        let age = connection.on_arriving(now, age);
        self.note_crossing(now, age);
    }

    fn note_crossing(&mut self, now: Now, age: Duration) {
        self.lag = (self.lag(now).max(age).min(MAX_LAG), now.tick);
    }

    fn connection(&self, peer: &PeerId) -> Option<&Connection> {
        self.open.get(peer).map(|(connection, _)| connection)
    }

    fn trusted_connection(&self, trust: Trust, contact: &Contact) -> Option<&Connection> {
        let is_named =
            || self.confirmed(&contact.peer).iter().any(|known| contact.addresses.contains(known));
        self.connection(&contact.peer).filter(|_| trust == Trust::Any || is_named())
    }

    fn dials_to(&self, peer: &PeerId) -> &[Dial] {
        self.dials.get(peer).map_or(&[], Vec::as_slice)
    }

    fn start_dial(&mut self, now: Now, peer: PeerId, address: Multiaddr, failures: u32) {
        self.make_room();
        let id = match self.is_ready(now, &peer) {
            true => self.start(|id| NetCommand::Confirm { id, peer, address: address.clone() }),
            false => self.dial(Some(peer), address.clone()),
        };
        let dials = self.dials.entry(peer).or_insert_with(|| Vec::with_capacity(1));
        dials.retain(|dial| dial.address != address);
        dials.push(Dial { address, since: now.tick, pending: Some(id), failures });
        self.dial_count += 1;
        self.pending_dials.insert(id, peer);
    }

    fn dial(&mut self, peer: Option<PeerId>, address: Multiaddr) -> DialId {
        self.start(|id| NetCommand::Dial { id, peer, address })
    }

    fn start(&mut self, command: impl FnOnce(DialId) -> NetCommand) -> DialId {
        self.last_id += 1;
        let id = DialId(self.last_id);
        self.commands.push_back(command(id));
        id
    }

    /// Once the table of dials is full, keeps the pending ones and the later half.
    fn make_room(&mut self) {
        if self.dial_count >= MAX_REMEMBERED_DIALS {
            let mut times: Vec<Tick> = self.dials.values().flatten().map(|d| d.since).collect();
            times.sort_unstable();
            let cut = times.iter().rev().nth(MAX_REMEMBERED_DIALS / 2).copied();
            self.retain_dials(|dial| dial.pending.is_some() || Some(dial.since) > cut);
        }
    }

    fn retain_dials(&mut self, is_kept: impl Fn(&Dial) -> bool) {
        self.dials.retain(|_, dials| {
            dials.retain(&is_kept);
            !dials.is_empty()
        });
        self.dial_count = self.dials.values().map(Vec::len).sum();
    }

    fn change_dials(&mut self, peer: &PeerId, change: impl FnOnce(&mut Vec<Dial>)) {
        let Some(dials) = self.dials.get_mut(peer) else { return };
        change(dials);
        if dials.is_empty() {
            self.dials.remove(peer);
        }
    }
}

impl Dial {
    fn rested_at(&self, longest_pause: Duration) -> Tick {
        self.since + (FIRST_REDIAL * (1 << self.failures.min(12))).min(longest_pause)
    }
}

#[cfg(test)]
mod tests;
