//! Keeping connections to guards open, by *greetings*: empty swaps, which ask for a place in the
//! client lane and bring each guard's latest descriptor.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use libp2p::PeerId;
use prost::Message;

use crate::protocol::proto;
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::{Connections, Contact, Protocol, RequestId, Watch};

/// Below the idle time-out of connections, and soon enough to notice dead guards within a minute.
const GREETING_INTERVAL: Duration = Duration::from_secs(25);
/// Greetings out of turn are at least this far apart.
const GREETING_PAUSE: Duration = Duration::from_secs(5);
/// A guard that fell silent this soon after all were greeted does not have them greeted again.
const SAME_SILENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Keepalive {
    next_greeting: BTreeMap<PeerId, Tick>,
    last_greeting_of_all: Option<Tick>,
    open: BTreeMap<RequestId, PeerId>,
    watch: Watch,
}

impl Keepalive {
    /// Call when the guards, or how soon they are to be dialled, have changed.
    pub fn wake(&mut self) {
        self.watch = Watch::default();
    }

    /// Has every guard greeted now, which shows whether its connection still works.
    pub fn greet_all(&mut self, now: Now) {
        if self.last_greeting_of_all.is_none_or(|last| now.since(last) >= GREETING_PAUSE) {
            self.last_greeting_of_all = Some(now.tick);
            self.next_greeting.clear();
            self.wake();
        }
    }

    /// Has this guard greeted now.
    pub fn greet(&mut self, guard: &PeerId) {
        self.next_greeting.remove(guard);
        self.wake();
    }

    /// `guards` gives each with the longest pause before it is dialled again.
    pub fn advance(
        &mut self,
        now: Now,
        connections: &mut Connections,
        guards: impl FnOnce(&Connections) -> Vec<(Contact, Duration)>,
        greeting: impl Fn(&PeerId) -> proto::Greeting,
    ) {
        if !self.watch.is_due(now, connections.news()) {
            return;
        }
        let guards = guards(connections);
        // If the fault is at this end, the connections to the other guards are dead too.
        let has_fallen_silent = |(guard, _): &(Contact, _)| {
            connections.silent_since(now, &guard.peer)
                > self.last_greeting_of_all.map(|last| last + SAME_SILENCE)
        };
        if guards.iter().any(has_fallen_silent) {
            self.greet_all(now);
        }
        let earlier = std::mem::take(&mut self.next_greeting);
        self.watch = Watch::NEVER;
        for (guard, pause) in guards {
            if connections.is_connected(&guard.peer) {
                let due = earlier.get(&guard.peer).copied().filter(|due| *due > now.tick);
                if due.is_none() {
                    let frame = proto::Swap {
                        wanted: Some(0),
                        greeting: Some(greeting(&guard.peer)),
                        ..Default::default()
                    }
                    .encode_to_vec();
                    let id = connections.request(now, Protocol::Sampling, guard.peer, frame);
                    self.open.insert(id, guard.peer);
                }
                let due = due.unwrap_or(now.tick + GREETING_INTERVAL);
                self.next_greeting.insert(guard.peer, due);
                self.watch |= Watch::at(due);
            }
            self.watch |= connections.connect(now, &guard, pause);
        }
    }

    /// `None` if the request was no greeting; else the guard, and its answer if it gave one.
    pub fn on_response(
        &mut self,
        id: RequestId,
        frame: Option<Bytes>,
    ) -> Option<(PeerId, Option<proto::Swap>)> {
        let guard = self.open.remove(&id)?;
        Some((guard, frame.and_then(|frame| proto::Swap::decode(frame).ok())))
    }

    pub fn deadline(&self) -> Option<Tick> {
        self.watch.deadline()
    }
}
