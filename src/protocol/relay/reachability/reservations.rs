//! The reservations (circuit relay v2) by which a device behind NAT can be reached.
//!
//! Tickets and descriptors carry these addresses for days, so a relay is kept for as long as it
//! serves, and is asked first after a restart or a lost connection.

use std::collections::BTreeMap;
use std::time::Duration;

use libp2p::{Multiaddr, PeerId};

use crate::protocol::time::{Backoff, Now, Tick};
use crate::protocol::transport::{Circuit, Connections, NetCommand};

/// Two, so that one can be lost. A descriptor holds no more.
const WANTED: usize = 2;
const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// How long a relay that refused, or was no better than those held, is left alone.
const REST: Duration = Duration::from_secs(2 * 60);
/// How long one relay is waited for before another is asked beside it.
const HEAD_START: Duration = Duration::from_secs(2);
const MAX_ASKED: usize = 4;

pub(crate) struct Reservations {
    /// Reservations without limits come first, and otherwise the oldest.
    held: Vec<Held>,
    asked: BTreeMap<PeerId, (Circuit, Tick)>,
    /// The relays that served last.
    former: Vec<Circuit>,
    resting: BTreeMap<PeerId, Tick>,
    timer: Backoff,
    is_looking: bool,
}

struct Held {
    circuit: Circuit,
    is_limited: bool,
    since: Tick,
}

impl Reservations {
    pub fn new(former: Vec<Vec<u8>>, now: Now) -> Self {
        let read = |bytes: Vec<u8>| Circuit::parse(&bytes.try_into().ok()?);
        Self {
            held: Vec::new(),
            asked: BTreeMap::new(),
            former: former.into_iter().filter_map(read).collect(),
            resting: BTreeMap::new(),
            timer: Backoff::new(now.tick, FIRST_PAUSE, LONGEST_PAUSE),
            is_looking: false,
        }
    }

    pub fn count(&self) -> usize {
        self.held.len()
    }

    pub fn addresses(&self) -> impl Iterator<Item = Multiaddr> {
        self.held.iter().map(|held| held.circuit.to_address())
    }

    pub fn to_record(&self) -> Vec<Vec<u8>> {
        self.former.iter().map(|circuit| circuit.to_address().to_vec()).collect()
    }

    /// `way_to` gives the address at which to dial a relay, if it may serve. `candidates` gives more
    /// relays, the best first.
    pub fn advance(
        &mut self,
        now: Now,
        connections: &mut Connections,
        is_online: bool,
        is_needed: bool,
        way_to: impl Fn(&Circuit) -> Option<Multiaddr>,
        candidates: impl FnOnce() -> Vec<Circuit>,
    ) {
        for unfit in self.held.extract_if(.., |held| !is_needed || way_to(&held.circuit).is_none())
        {
            connections.command(NetCommand::Release(unfit.circuit.relay));
        }
        let missing = WANTED - self.held.iter().filter(|held| !held.is_limited).count();
        self.is_looking = is_needed && missing > 0;
        if !self.is_looking || !self.timer.fire(now) {
            return;
        }
        // A relay is not to blame while this device is cut off, and then no new one is tried.
        self.resting.retain(|_, since| is_online && now.since(*since) < REST);
        let awaited = self.asked.values().filter(|(_, since)| now.since(*since) < HEAD_START);
        let room = missing.saturating_sub(awaited.count()).min(MAX_ASKED - self.asked.len());
        let others = if is_online { candidates() } else { Vec::new() };
        let options = self.former.iter().cloned().chain(others);
        let mut options = options.filter_map(|circuit| Some((way_to(&circuit)?, circuit)));
        for _ in 0..room {
            let Some((way, circuit)) = options.find(|(_, circuit)| self.is_untried(&circuit.relay))
            else {
                break;
            };
            connections.command(NetCommand::Reserve(circuit.clone(), way));
            self.asked.insert(circuit.relay, (circuit, now.tick));
        }
    }

    pub fn deadline(&self) -> Option<Tick> {
        self.is_looking.then_some(self.timer.due())
    }

    /// Call when there may be a new relay to ask.
    pub fn on_new_peer(&mut self, now: Now) {
        if self.held.len() < WANTED {
            self.timer.hasten(now, FIRST_PAUSE);
        }
    }

    pub fn on_reserved(
        &mut self,
        now: Now,
        connections: &mut Connections,
        relay: PeerId,
        is_limited: bool,
    ) {
        let Some((circuit, _)) = self.asked.remove(&relay) else { return };
        self.held.push(Held { circuit, is_limited, since: now.tick });
        self.held.sort_by_key(|held| held.is_limited);
        for surplus in self.held.drain(WANTED.min(self.held.len())..) {
            self.resting.insert(surplus.circuit.relay, now.tick);
            connections.command(NetCommand::Release(surplus.circuit.relay));
        }
        self.former.retain(|old| self.held.iter().all(|held| held.circuit.relay != old.relay));
        self.former.splice(..0, self.held.iter().map(|held| held.circuit.clone()));
        self.former.truncate(WANTED);
    }

    pub fn on_unreserved(&mut self, now: Now, is_online: bool, relay: PeerId) {
        let lost = self.held.extract_if(.., |held| held.circuit.relay == relay).next();
        if lost.is_some() {
            self.timer.restart(now, FIRST_PAUSE);
        }
        let was_brief = lost.is_some_and(|held| now.since(held.since) < HEAD_START);
        if (self.asked.remove(&relay).is_some() || was_brief) && is_online {
            self.resting.insert(relay, now.tick);
            self.on_new_peer(now);
        }
    }

    fn is_untried(&self, relay: &PeerId) -> bool {
        !self.asked.contains_key(relay)
            && !self.resting.contains_key(relay)
            && self.held.iter().all(|held| held.circuit.relay != *relay)
    }
}
