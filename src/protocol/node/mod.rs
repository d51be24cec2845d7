//! A device: its relay and its endpoint, and dispatch between them and the driver.
//!
//! A driver feeds it events by `handle_*` and its owner's commands by [`Node::execute`], calls
//! [`Node::advance`], carries out what `poll_*` yield, and comes back by [`Node::deadline`].

mod config;
mod invitation;
mod query;
mod status;
mod timers;
mod wake;
mod warnings;

use std::time::Duration;

use bytes::Bytes;
use libp2p::{Multiaddr, PeerId};
use rand::SeedableRng;

pub(crate) use config::Config;
pub(crate) use invitation::{MERGING, ONE_STRANGER, SwarmInvitation};
pub(crate) use query::{Answer, Query};
pub use status::Status;
pub(crate) use status::{Checkup, Overview, RouteMember, TransferSnapshot, UNPUBLISHED};
use timers::{Timer, Timers};
use wake::Wake;
pub(crate) use warnings::{SMALL_SWARM, too_few};

use crate::protocol::crypto::Rng;
use crate::protocol::endpoint::custody::{CustodyCommand, CustodyEvent};
use crate::protocol::endpoint::transfer::{DiskCommand, DiskEvent};
use crate::protocol::endpoint::{Context, Endpoint, EndpointCommand, Event, Reply, View};
use crate::protocol::error::Result;
use crate::protocol::host::Host;
use crate::protocol::identity::Keys;
use crate::protocol::onion::TransferId;
use crate::protocol::relay::sampling::SwarmName;
use crate::protocol::relay::{Relay, RelayTimer};
use crate::protocol::storage::{DamagedRecord, RecordChange, Records};
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::{Face, NetCommand, NetEvent, Protocol};

/// No deadline is nearer than this, so that work which is blocked cannot make a driver spin.
const MIN_SLEEP: Duration = Duration::from_millis(2);
/// What changes all the time (presence, descriptors' dates) is written down this often.
const CHECKPOINT_PAUSE: Duration = Duration::from_secs(5 * 60);

pub(crate) struct Node {
    host: Host,
    relay: Relay,
    endpoint: Endpoint,
    timers: Timers,
    /// The relay's and the endpoint's.
    wakes: [Wake; 2],
    /// The relay takes a turn only for this or its own timers, so not even the timing of what it
    /// does depends on the endpoint.
    relay_has_input: bool,
    round: Duration,
}

#[derive(Clone)]
pub(crate) enum Command {
    /// Remembers an address to join a swarm by, and tries it at once.
    Join(Multiaddr),
    /// The same for a name.
    JoinByName(SwarmName),
    Endpoint(Box<EndpointCommand>),
}

impl From<EndpointCommand> for Command {
    fn from(command: EndpointCommand) -> Self {
        Self::Endpoint(Box::new(command))
    }
}

impl Node {
    /// Starts from what was stored, which may be nothing. Each role draws on a generator of its own.
    pub fn start(
        config: Config,
        records: &Records,
        mut rng: Rng,
        now: Now,
    ) -> Result<Self, DamagedRecord> {
        let round = config.picker.round;
        let mut host = Host::start(records, config.policy.clone(), round, now, &mut rng)?;
        host.weaknesses = config.weaknesses;
        let [for_relay, for_endpoint] = [(); 2].map(|()| Rng::from_rng(&mut rng));
        let endpoint = Endpoint::start(config.endpoint(), records, now, &mut host, for_endpoint)?;
        let others = endpoint.squad().uptime();
        let relay = Relay::start(config.relay(), records, &others, now, &mut host, for_relay)?;
        let mut timers = Timers::default();
        timers.set(Timer::Round, Some(now.tick + round));
        timers.set(Timer::Checkpoint, Some(now.tick + round));
        let wakes = [Wake::new(now), Wake::new(now)];
        Ok(Self { host, relay, endpoint, timers, wakes, relay_has_input: true, round })
    }

    pub fn peer(&self) -> PeerId {
        self.relay.descriptor().peer()
    }

    pub fn keys(&self) -> &Keys {
        &self.host.keys
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    pub fn view(&self, now: Now) -> View<'_> {
        View::new(now, &self.host, &self.relay, self.endpoint.squad())
    }

    pub fn execute(&mut self, now: Now, command: impl Into<Command>) -> Result<Reply> {
        match command.into() {
            Command::Join(address) => {
                self.relay.join(now, &mut self.host, address);
                self.relay_has_input = true;
                Ok(Reply::Done(()))
            }
            Command::JoinByName(name) => {
                self.relay_has_input = true;
                self.relay.join_by_name(now, &mut self.host, name).map(Reply::Done)
            }
            Command::Endpoint(command) => {
                let expected_calls = self.endpoint.owner(now).expects_calls;
                let reply = self.endpoint.execute(
                    &mut Context { now, host: &mut self.host, relay: &self.relay },
                    *command,
                );
                self.relay_has_input |= self.endpoint.owner(now).expects_calls != expected_calls;
                reply
            }
        }
    }

    pub fn query(&self, now: Now, query: &Query) -> Result<Answer> {
        query.answer(self.view(now), &self.endpoint)
    }

    pub fn handle_net(&mut self, now: Now, face: Face, event: NetEvent) {
        if matches!(face, Face::Device | Face::Visitor) {
            let is_first = matches!(event, NetEvent::Connected { .. })
                && !self.relay.is_online(&self.host.connections);
            if is_first || matches!(event, NetEvent::Listening(_)) {
                self.on_new_network(now);
            }
            if face == Face::Device {
                self.host.connections.handle(now, &event);
            }
            self.relay.handle_net(now, &mut self.host, face, &event);
            self.relay_has_input = true;
        }
        if face != Face::Visitor {
            let (endpoint, cx) = &mut self.enter(now);
            endpoint.handle_net(cx, face, &event);
        }
    }

    /// The answer to a peer's request; `None` if it was malformed, or that face takes none such.
    pub fn handle_request(
        &mut self,
        now: Now,
        face: Face,
        protocol: Protocol,
        peer: PeerId,
        frame: Bytes,
    ) -> Option<Bytes> {
        let Self { host, relay, endpoint, relay_has_input, .. } = self;
        *relay_has_input |= face == Face::Device;
        match (face, protocol) {
            (Face::Endpoint, Protocol::Relay) => endpoint.handle_cell(now, &peer, frame),
            (Face::Nearby, Protocol::Relay) => endpoint.handle_neighbour(now, peer, frame),
            (Face::Endpoint | Face::Visitor | Face::Nearby | Face::Census, _) => None,
            (_, Protocol::Relay) => relay.handle_cell(now, host, peer, frame),
            (_, Protocol::Sampling) => relay.handle_swap(now, host, peer, frame),
            (_, Protocol::Census) => relay.handle_census(now, host, peer, frame),
            (_, Protocol::Squad) => {
                endpoint.handle_sibling(&mut Context { now, host, relay }, peer, frame)
            }
            (_, Protocol::Pairing) => {
                endpoint.handle_pairing(&mut Context { now, host, relay }, peer, frame)
            }
        }
    }

    pub fn handle_disk(&mut self, now: Now, id: TransferId, event: DiskEvent) {
        self.endpoint.handle_disk(now, id, event);
    }

    pub fn handle_custody(&mut self, now: Now, event: CustodyEvent) {
        let (endpoint, cx) = &mut self.enter(now);
        endpoint.handle_custody(cx, event);
    }

    /// Does all that is due. Call it after events and commands, and at the deadline.
    pub fn advance(&mut self, now: Now) {
        let soonest = |due: Option<Tick>| due.map(|due| due.max(now.tick + MIN_SLEEP));
        if self.wakes[1].has_slept(now, self.round) {
            self.endpoint.on_waking(now);
        }
        if std::mem::take(&mut self.relay_has_input) || self.timers.is_relays_turn(now) {
            self.advance_relay(now);
            for (timer, due) in self.relay.timers(now, &self.host) {
                self.timers.set(Timer::Relay(timer), soonest(due));
            }
        }
        let (endpoint, cx) = &mut self.enter(now);
        endpoint.advance(cx);
        if let Some(swarm) = self.endpoint.take_introduction() {
            self.relay.adopt(now, &mut self.host, swarm.seeds, swarm.peers);
            self.timers.set(Timer::Relay(RelayTimer::Sampling), soonest(Some(now.tick)));
        }
        self.host.connections.forget_news();
        for (timer, due) in self.endpoint.timers(now) {
            self.timers.set(Timer::Endpoint(timer), soonest(due));
        }
    }

    /// When to call [`Self::advance`] again, if nothing happens before.
    pub fn deadline(&self) -> Tick {
        self.timers.next()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.endpoint.poll_event()
    }

    pub fn poll_net(&mut self) -> Option<(Face, NetCommand)> {
        let on = |face| move |command| (face, command);
        (self.endpoint.poll_net())
            .or_else(|| self.host.connections.poll_command().map(on(Face::Device)))
            .or_else(|| self.relay.poll_visitor().map(on(Face::Visitor)))
    }

    pub fn poll_disk(&mut self) -> Option<DiskCommand> {
        self.endpoint.poll_disk()
    }

    pub fn poll_custody(&mut self) -> Option<CustodyCommand> {
        self.endpoint.poll_custody()
    }

    /// The changes to store, in order and all at once, and the mark to give [`Self::on_saved`] then.
    pub fn take_record_changes(&mut self) -> (Vec<RecordChange>, u64) {
        self.host.journal.take()
    }

    /// Call it after a failure too: a full home must not stop transfers.
    pub fn on_saved(&mut self, mark: u64) {
        self.host.journal.on_saved(mark);
    }

    /// Stores what is otherwise written down only now and then. Call it before stopping.
    pub fn checkpoint(&mut self) {
        self.relay.save_roster(&mut self.host);
        self.save_small_changes();
    }

    /// See [`Relay::acquaint`].
    #[cfg(feature = "lab")]
    pub fn acquaint<'a>(
        &mut self,
        now: Now,
        relays: impl Iterator<Item = &'a crate::protocol::identity::Descriptor>,
    ) {
        self.relay.acquaint(now, relays);
    }

    /// See [`Relay::fill_directory`].
    #[cfg(feature = "lab")]
    pub fn fill_directory(&mut self, now: Now, relays: &[crate::protocol::identity::Descriptor]) {
        self.relay.fill_directory(now, relays);
    }

    fn save_small_changes(&mut self) {
        self.host.checkpoint();
        self.relay.checkpoint(&mut self.host);
        self.endpoint.checkpoint(&mut self.host.journal);
    }

    fn advance_relay(&mut self, now: Now) {
        if self.wakes[0].has_slept(now, self.round) {
            self.timers.set(Timer::Round, Some(now.tick));
            self.host.connections.on_waking(now);
            self.relay.renew_visitor();
            self.on_new_network(now);
        }
        if self.timers.fire(Timer::Round, now, self.round) {
            let is_back = self.host.uptime.note_use(now, self.round);
            self.relay.start_round(now, &mut self.host, &self.endpoint.squad().uptime());
            let (endpoint, cx) = &mut self.enter(now);
            endpoint.on_use(cx, is_back);
        }
        if self.timers.fire(Timer::Checkpoint, now, CHECKPOINT_PAUSE.max(self.round)) {
            self.save_small_changes();
        }
        self.relay.advance(now, &mut self.host, self.endpoint.owner(now));
        while let Some(event) = self.relay.poll_event() {
            let (endpoint, cx) = &mut self.enter(now);
            endpoint.handle_relay(cx, event);
        }
    }

    fn enter(&mut self, now: Now) -> (&mut Endpoint, Context<'_>) {
        (&mut self.endpoint, Context { now, host: &mut self.host, relay: &self.relay })
    }

    fn on_new_network(&mut self, now: Now) {
        let resumes = self.wakes[0].may_resume(now);
        if resumes {
            self.host.connections.forget_failures();
        }
        self.endpoint.on_network(now, resumes);
    }
}
