//! The *regulars*: the few relays that an unlisted device goes on calling once it knows the swarm.
//!
//! A relay sees the address of whoever calls it, and when. If a device called a new one in every
//! round, anyone with a few relays would soon have the hours of every address, to match with a
//! link's. So it ranks the relays that it knows in a private order that never changes, and keeps to
//! the first that answers.

use std::time::Duration;

use super::directory::Directory;
use crate::protocol::crypto::Secret;
use crate::protocol::identity::Descriptor;
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::{Circuit, Contact};

/// A device samples like any other until it has reached this many relays, and so can tell that the
/// swarm is not small...
const RELAYS_REACHED: usize = 64;
/// ...and again whenever it has fewer current descriptors than this, as after days away. A regular
/// that withholds descriptors can thus bring ordinary sampling back, but cannot choose who is known.
const CURRENT_DESCRIPTORS: usize = 16;
/// While none answers, one is called, then two more, and then this many at a time.
pub(super) const MOST_CALLS: usize = 4;
/// The time that those get to answer before the next are called.
const HEAD_START: Duration = Duration::from_millis(700);

pub(super) struct Regulars {
    rank_key: Secret,
    /// The place in the order of the next silent relay to call, and the soonest time for that.
    next_place: usize,
    next_try: Tick,
}

/// Whether the directory is good enough for the device to call nobody but its regulars.
pub(super) fn knows_swarm(now: Now, directory: &Directory) -> bool {
    let current = directory.iter().filter(|relay| relay.is_current(now));
    directory.len() >= RELAYS_REACHED && current.count() >= CURRENT_DESCRIPTORS
}

impl Regulars {
    pub fn new(salt: &Secret) -> Self {
        Self { rank_key: salt.derive("spores/1 regulars"), next_place: 0, next_try: Tick::ZERO }
    }

    /// Those behind NAT come last, since their circuit relays see the caller too.
    pub fn order<'a>(&self, relays: impl Iterator<Item = &'a Descriptor>) -> Vec<&'a Contact> {
        let mut order: Vec<_> = relays.map(|relay| &relay.contact).collect();
        order.sort_by_cached_key(|relay| {
            let is_behind_nat = relay.addresses.iter().any(|a| Circuit::parse(a).is_some());
            (is_behind_nat, *self.rank_key.mac(&[&relay.peer.to_bytes()]).as_bytes())
        });
        order
    }

    /// Call when the device has lost its connections, so that it begins with the first again.
    pub fn start_over(&mut self) {
        self.next_place = 0;
    }

    /// The relays to call now. `answering` is the place in the order of the first that answers.
    /// Those before it are called too, in turn, so that the device returns to one that is back.
    pub fn next_calls(
        &mut self,
        now: Now,
        order: &[&Contact],
        answering: Option<usize>,
    ) -> Vec<Contact> {
        let mut places = Vec::from_iter(answering);
        let silent = answering.unwrap_or(order.len());
        if self.next_place >= silent {
            self.next_place = 0;
        }
        if now.tick >= self.next_try {
            let count = if answering.is_some() { 1 } else { MOST_CALLS.min(self.next_place + 1) };
            let end = silent.min(self.next_place + count);
            places.extend(self.next_place..end);
            self.next_place = end;
            self.next_try = now.tick + HEAD_START;
        }
        places.into_iter().map(|place| order[place].clone()).collect()
    }
}
