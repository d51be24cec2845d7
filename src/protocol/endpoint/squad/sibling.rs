//! What a device knows of one of the others, and when it next tries to reach it.

use std::time::Duration;

use libp2p::{Multiaddr, PeerId};
use prost::Message;

use super::standby::Standby;
use crate::protocol::availability::Uptime;
use crate::protocol::identity::Descriptor;

use crate::protocol::proto::{History, Presence};
use crate::protocol::time::{Backoff, DAY, Now, Tick};
use crate::protocol::transport::{Connections, Contact, RequestId, Watch, parse_addresses};

/// A device that comes back calls its siblings, so those that stayed need to call only rarely.
const LONGEST_CALLING_PAUSE: Duration = Duration::from_secs(30 * 60);
const FIRST_CALLING_PAUSE: Duration = Duration::from_secs(2);
/// One call works through the sibling's addresses for this long.
const CALL_LENGTH: Duration = Duration::from_millis(1500);
const FIRST_BEACON: Duration = Duration::from_secs(3);
const FIRST_BEACON_PAUSE: Duration = Duration::from_secs(20);
/// A beacon costs a route, so a sibling that keeps coming and going restarts their back-off no more
/// often than this.
const BEACON_REST: Duration = Duration::from_secs(5 * 60);
const LONGEST_BEACON_PAUSE: Duration = Duration::from_secs(6 * 60 * 60);
const FIRST_SYNC_RETRY: Duration = Duration::from_millis(250);
/// Gossip is not acknowledged, so now and then the whole log is compared.
pub(super) const ROUTINE_SYNC: Duration = Duration::from_secs(10 * 60);

pub(super) struct Sibling {
    pub contact: Contact,
    pub is_connected: bool,
    pub descriptor: Option<Descriptor>,
    /// Its endpoint's, if it reaches its guards under an identity of their own.
    pub endpoint: Option<Descriptor>,
    /// As in its latest `Presence`.
    pub edition: Option<u32>,
    pub uptime: Uptime,
    /// The share of the last day that the sibling was online.
    pub recent_share: f64,
    pub standby: Standby,
    pub sync: Backoff,
    /// The sync or plea that awaits its answer.
    pub open: Option<RequestId>,
    pub is_pleading: bool,
    /// Whether the sibling has just been sent what it lacked.
    pub has_been_offered: bool,
    /// Whether the sibling has acknowledged all that this device had at the last sync.
    pub is_in_step: bool,
    /// Whether the sibling has acknowledged this device's addresses, so that a beacon would tell it
    /// nothing.
    pub knows_our_place: bool,
    pub beacon: Backoff,
    beacons_rest_until: Tick,
    call: Backoff,
    calling_until: Tick,
    calling: Watch,
}

impl Sibling {
    pub fn new(peer: PeerId, now: Now, is_connected: bool) -> Self {
        Self {
            is_connected,
            calling: Watch::NEVER,
            contact: Contact { peer, addresses: Vec::new() },
            descriptor: None,
            endpoint: None,
            edition: None,
            uptime: Uptime::default(),
            recent_share: 0.0,
            standby: Standby::default(),
            sync: Backoff::new(now.tick, FIRST_SYNC_RETRY, ROUTINE_SYNC),
            open: None,
            is_pleading: false,
            has_been_offered: false,
            is_in_step: false,
            knows_our_place: false,
            beacon: first_beacon(now),
            beacons_rest_until: Tick::ZERO,
            call: Backoff::new(now.tick, FIRST_CALLING_PAUSE, LONGEST_CALLING_PAUSE),
            calling_until: Tick::ZERO,
        }
    }

    /// Call when the way to the sibling may have changed.
    pub fn seek(&mut self, now: Now) {
        self.call = Backoff::new(now.tick, FIRST_CALLING_PAUSE, LONGEST_CALLING_PAUSE);
        if now.tick >= self.beacons_rest_until {
            self.announce(now);
        }
    }

    pub fn announce(&mut self, now: Now) {
        (self.beacon, self.beacons_rest_until) = (first_beacon(now), now.tick + BEACON_REST);
    }

    pub fn needs_beacons(&self) -> bool {
        !self.is_connected && !self.knows_our_place
    }

    pub fn sync_soon(&mut self, now: Now) {
        self.is_in_step = false;
        self.sync = Backoff::new(now.tick, FIRST_SYNC_RETRY, ROUTINE_SYNC);
    }

    pub fn call(&mut self, now: Now, connections: &mut Connections) {
        if self.call.fire(now) {
            (self.calling_until, self.calling) = (now.tick + CALL_LENGTH, Watch::default());
        }
        if self.calling.is_due(now, connections.news()) {
            self.calling = match now.tick < self.calling_until {
                true => connections.connect_to_own(now, &self.contact, CALL_LENGTH),
                false => Watch::NEVER,
            };
        }
    }

    pub fn next_call(&self) -> Tick {
        let next_address = self.calling.deadline().filter(|due| *due < self.calling_until);
        next_address.unwrap_or(self.call.due())
    }

    pub fn set_addresses(&mut self, now: Now, addresses: Vec<Multiaddr>) -> bool {
        let differs = addresses != self.contact.addresses;
        if differs {
            self.contact.addresses = addresses;
            self.seek(now);
        }
        differs
    }

    /// From peer sampling, which may hear of a move before the log does.
    pub fn on_descriptor(&mut self, now: Now, new: &Descriptor) {
        if self.descriptor.as_ref().is_none_or(|known| new.issued_ms > known.issued_ms) {
            if new.contact.addresses.iter().any(|new| !self.contact.addresses.contains(new)) {
                self.set_addresses(now, new.contact.addresses.clone());
            }
            self.descriptor = Some(new.clone());
        }
    }

    /// True if its addresses or its onion keys have changed.
    pub fn on_presence(&mut self, now: Now, body: &[u8]) -> Option<bool> {
        let presence = Presence::decode(body).ok()?;
        let new =
            Descriptor::verify(presence.descriptor?).filter(|d| d.peer() == self.contact.peer)?;
        self.uptime.set_latest(presence.start, presence.end);
        let (key, edition) = (self.endpoint.as_ref().map(|old| old.onion_key), self.edition);
        if self.endpoint.as_ref().map(|old| &old.signed) != presence.endpoint.as_ref() {
            self.endpoint = presence.endpoint.and_then(Descriptor::verify);
        }
        self.edition = Some(presence.edition);
        let has_new_endpoint =
            (key, edition) != (self.endpoint.as_ref().map(|new| new.onion_key), self.edition);
        if self
            .descriptor
            .as_ref()
            .is_some_and(|old| old.is_current(now) && old.issued_ms > new.issued_ms)
        {
            return Some(has_new_endpoint);
        }
        let mut addresses = parse_addresses(presence.addresses);
        let public = new.contact.addresses.iter().filter(|public| !addresses.contains(public));
        addresses.extend(public.cloned().collect::<Vec<_>>());
        let onion_key = new.onion_key;
        let has_new_key = self.descriptor.replace(new).is_none_or(|old| old.onion_key != onion_key);
        Some(self.set_addresses(now, addresses) || has_new_key || has_new_endpoint)
    }

    pub fn on_history(&mut self, body: &[u8]) -> Option<()> {
        let history = Uptime::from_proto(&History::decode(body).ok()?);
        let latest = std::mem::replace(&mut self.uptime, history).latest();
        if let Some((start, end)) = latest.filter(|latest| Some(*latest) > self.uptime.latest()) {
            self.uptime.set_latest(start, end);
        }
        Some(())
    }

    /// What a route's last layer names the sibling by.
    pub fn descriptor_for(&self, uses_guards: bool) -> Option<&Descriptor> {
        self.endpoint.as_ref().filter(|_| uses_guards).or(self.descriptor.as_ref())
    }
}

fn first_beacon(now: Now) -> Backoff {
    Backoff::new(now.tick + FIRST_BEACON, FIRST_BEACON_PAUSE, LONGEST_BEACON_PAUSE)
}

pub(super) fn recent_share(uptime: &Uptime, now: Now, round: Duration) -> f64 {
    let end = now.unix().max(DAY);
    uptime.share_of(end - DAY..end, round.as_secs())
}
