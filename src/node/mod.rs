//! The state machine that joins the protocol's parts.
//!
//! It does no I/O and reads no clock. A driver feeds it events by `handle_*`, calls
//! [`Node::advance`], carries out what `poll_*` yield, and comes back by [`Node::deadline`].

mod job;
mod jobs;
mod planner;
mod records;
mod relaying;
mod status;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use libp2p::{Multiaddr, PeerId};

use job::Job;
pub(crate) use jobs::Offered;
pub(crate) use planner::Shortage;
pub(crate) use records::{RecordChange, Records};
pub use status::Status;

use crate::availability::Uptime;
use crate::crypto::Rng;
use crate::identity::{Descriptor, Keys};
use crate::onion::{Delivery, Forwarder, Guards, Picker, Relay, TransferId};
use crate::sampling::{self, Sampling, SeedReport};
use crate::time::{Now, Tick, earliest};
use crate::transfer::DiskCommand;
use crate::transport::{AddressPolicy, Connections, NetCommand, NetEvent, Protocol};

/// No deadline is nearer than this, so that work which is blocked cannot make a driver spin.
const MIN_SLEEP: Duration = Duration::from_millis(2);

#[derive(Clone, Debug)]
pub(crate) struct Config {
    pub picker: Picker,
    pub guards: bool,
    /// Publish no descriptor and relay nothing.
    pub unlisted: bool,
    pub policy: AddressPolicy,
}

pub(crate) struct Node {
    config: Config,
    rng: Rng,
    keys: Keys,
    uptime: Uptime,
    own: Descriptor,
    connections: Connections,
    sampling: Sampling,
    guards: Guards,
    relay: Relay,
    forwarder: Forwarder,
    deliveries: VecDeque<Delivery>,
    jobs: BTreeMap<TransferId, Job>,
    next_round: Tick,
    saving: records::Saving,
    disk: VecDeque<DiskCommand>,
}

impl Node {
    pub fn peer(&self) -> PeerId {
        self.own.peer()
    }

    pub fn keys(&self) -> &Keys {
        &self.keys
    }

    /// Remembers an address to join a swarm by, and tries it at once.
    pub fn join(&mut self, now: Now, address: Multiaddr) {
        self.sampling.seeds.add(now, address);
        self.save_seeds();
    }

    pub fn seed_report(&self, address: &Multiaddr) -> Option<&SeedReport> {
        self.sampling.seeds.report(address)
    }

    pub fn handle_net(&mut self, now: Now, event: NetEvent) {
        match event {
            NetEvent::Listening(listeners) => {
                self.reissue(now, self.config.policy.publishable(&listeners));
            }
            NetEvent::Connected(peer) => self.connections.on_connected(peer),
            NetEvent::Disconnected(peer) => self.connections.on_disconnected(&peer),
            NetEvent::Dialled { id, result } => {
                self.connections.on_dialled(now, id, result.is_ok());
                self.with_sampling(now, |sampling, context| {
                    sampling.on_dialled(context, id, result)
                });
            }
            NetEvent::Progress(id) => self.connections.on_progress(now, id),
            NetEvent::Response { id, frame } => {
                self.connections.on_response(now, id, frame.is_some());
                self.forwarder.on_response(now, id, frame.clone());
                let known = self.sampling.directory.len();
                let seen = self.sampling.on_response(now, id, frame);
                self.on_descriptors(now, known, &seen);
            }
        }
    }

    /// The answer to a peer's request; `None` if it was malformed.
    pub fn handle_request(
        &mut self,
        now: Now,
        protocol: Protocol,
        peer: PeerId,
        frame: Bytes,
    ) -> Option<Bytes> {
        match protocol {
            Protocol::Relay => self.handle_relay_request(now, peer, frame),
            Protocol::Sampling => {
                let known = self.sampling.directory.len();
                let (answer, seen) = self.with_sampling(now, |sampling, context| {
                    sampling.on_request(context, peer, frame)
                })?;
                self.on_descriptors(now, known, &seen);
                Some(answer)
            }
        }
    }

    /// Does all that is due. Call it after events, and at the deadline.
    pub fn advance(&mut self, now: Now) {
        if now.tick >= self.next_round {
            self.start_round(now);
        }
        self.with_sampling(now, Sampling::advance);
        self.advance_guards(now);
        loop {
            self.advance_jobs(now);
            self.forwarder.advance(now, &mut self.connections);
            // A cell that this device passed to itself needs another turn.
            if !self.handle_forwarder_reports(now) {
                break;
            }
        }
        self.save_news(now);
    }

    pub fn deadline(&self, now: Now) -> Tick {
        let parts = [
            self.sampling.deadline(now),
            self.guards.deadline(now).filter(|_| self.config.guards),
            self.forwarder.deadline(now),
            self.jobs_deadline(now),
            self.save_deadline(),
        ];
        earliest(parts)
            .map_or(self.next_round, |due| due.min(self.next_round))
            .max(now.tick + MIN_SLEEP)
    }

    pub fn poll_net(&mut self) -> Option<NetCommand> {
        self.connections.poll_command()
    }

    pub fn poll_disk(&mut self) -> Option<DiskCommand> {
        self.disk.pop_front()
    }

    fn start_round(&mut self, now: Now) {
        self.next_round = now.tick + self.config.picker.round;
        self.uptime.observe(now);
        if self.keys.rotate(now, &mut self.rng) {
            self.relay.forget_entries();
            self.save_keys();
        }
        self.reissue(now, self.own.contact.addresses.clone());
        self.save_round(now);
    }

    fn reissue(&mut self, now: Now, addresses: Vec<Multiaddr>) {
        // Later than the last, unless that was issued under a clock that was far ahead.
        let after_last = Some(self.own.issued_ms + 1).filter(|_| self.own.is_current(now));
        let issued_ms = now.unix_ms().max(after_last.unwrap_or(0));
        self.own = Descriptor::issue(&self.keys, addresses, self.uptime.predict(), issued_ms);
    }

    fn is_listed(&self) -> bool {
        !self.config.unlisted && !self.own.contact.addresses.is_empty()
    }

    fn with_sampling<T>(
        &mut self,
        now: Now,
        work: impl FnOnce(&mut Sampling, &mut sampling::Context) -> T,
    ) -> T {
        let own = self.is_listed().then_some(&self.own);
        let (rng, connections) = (&mut self.rng, &mut self.connections);
        work(&mut self.sampling, &mut sampling::Context { now, rng, connections, own })
    }

    fn on_descriptors(&mut self, now: Now, known_before: usize, seen: &[Descriptor]) {
        seen.iter().for_each(|descriptor| self.guards.on_descriptor(descriptor));
        if self.sampling.directory.len() > known_before {
            self.guards.on_new_peer(now);
        }
    }
}
