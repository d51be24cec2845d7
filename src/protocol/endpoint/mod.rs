//! What a device does for its owner: transfers, links, contacts, the squad and custody, over one router.

mod command;
pub(crate) mod custody;
mod event;
pub(crate) mod links;
pub(crate) mod listing;
#[cfg(feature = "lab")]
pub(crate) mod meter;
mod nearby;
pub(crate) mod people;
pub(crate) mod router;
mod siblings;
pub(crate) mod squad;
pub(crate) mod transfer;
mod transfer_list;
pub(crate) mod transfers;
mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use libp2p::{Multiaddr, PeerId};
use rand::{RngExt, SeedableRng};

pub(crate) use command::{EndpointCommand, Later, Reply};
use custody::{Consignment, Custody, CustodyCommand, Deposits, Quota};
pub(crate) use event::Event;
use links::Links;
use listing::Listing;
use nearby::Nearby;
use people::{Mailbox, Parts, People};
use router::{LayerId, Router, RouterConfig};
use squad::{Joining, Squad, SquadContext};
use transfer::{DiskCommand, DiskEvent, Packet};
use transfer_list::TransferList;
use transfers::Transfers;
pub(crate) use view::{Routed, Shortage, View, describe_clock};

use crate::protocol::crypto::Rng;
use crate::protocol::host::Host;
use crate::protocol::identity::Descriptor;
use crate::protocol::onion::{Arrival, Payload, TransferId};
use crate::protocol::proto::UpdateKind;
use crate::protocol::relay::{Owner, Relay, RelayEvent};
use crate::protocol::storage::{DamagedRecord, Journal, Records};
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::{Face, NetCommand, NetEvent};

const SQUAD: &str = "squad";
/// Soon after a start, and until the clock is trusted, or a node that runs briefly would do no upkeep.
const FIRST_ROUND: Duration = Duration::from_secs(10);

pub(crate) struct Endpoint {
    router: Router,
    transfers: Transfers,
    links: Links,
    nearby: Nearby,
    people: People,
    squad: Squad,
    /// The last attempt to join another device's squad.
    joining: Option<Joining>,
    custody: Custody,
    deposits: Deposits,
    transfer_list: TransferList,
    #[cfg(feature = "lab")]
    pub meter: meter::Meter,
    round: Duration,
    next_round: Tick,
    inviting_until: Tick,
    /// In Unix seconds.
    invitation_expiry: Option<u64>,
    introduction: Option<Introduction>,
    was_sending: bool,
    listing: Listing,
    events: BTreeSet<Event>,
    rng: Rng,
}

pub(crate) struct EndpointConfig {
    pub router: RouterConfig,
    pub custody: Quota,
    pub has_exchange: bool,
}

/// What the endpoint is given to work with.
pub(crate) struct Context<'a> {
    pub now: Now,
    pub host: &'a mut Host,
    pub relay: &'a Relay,
}

/// The way into a swarm, as a new sibling gave it.
pub(crate) struct Introduction {
    pub seeds: Vec<Multiaddr>,
    pub peers: Vec<Descriptor>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum EndpointTimer {
    Round,
    Router,
    OwnCells,
    Transfers,
    Links,
    Nearby,
    People,
    DhtRequests,
    Squad,
    Joining,
    Invitation,
    Beacon,
    Custody,
    TransferList,
}

impl EndpointTimer {
    pub const COUNT: usize = 14;
}

impl Endpoint {
    pub fn start(
        config: EndpointConfig,
        records: &Records,
        now: Now,
        host: &mut Host,
        mut rng: Rng,
    ) -> Result<Self, DamagedRecord> {
        let context = &mut SquadContext::new(now, host, &mut rng);
        let (mut squad, round) =
            (Squad::new(records.read_or_default(SQUAD)?, context), config.router.picker.round);
        squad.review_presence(now, &host.uptime, round);
        let seed = host.keys.table_seed();
        let (journal, for_router) = (&mut host.journal, Rng::from_rng(&mut rng));
        Ok(Self {
            router: Router::start(config.router, records, &squad, now, journal, for_router)?,
            transfers: Transfers::start(
                records,
                now,
                (seed, config.has_exchange),
                Rng::from_rng(&mut rng),
            )?,
            links: Links::start(records, now, Rng::from_rng(&mut rng))?,
            nearby: Nearby::new(Rng::from_rng(&mut rng)),
            people: People::start(records, Rng::from_rng(&mut rng))?,
            deposits: Deposits::new(Rng::from_rng(&mut rng)),
            squad,
            joining: None,
            custody: Custody::new(config.custody),
            transfer_list: TransferList::default(),
            #[cfg(feature = "lab")]
            meter: meter::Meter::default(),
            round,
            next_round: now.tick + round_pause(round.min(FIRST_ROUND), &mut rng),
            inviting_until: Tick::ZERO,
            invitation_expiry: None,
            introduction: None,
            was_sending: false,
            listing: Listing::read(records)?,
            events: BTreeSet::new(),
            rng,
        })
    }

    pub fn router(&self) -> &Router {
        &self.router
    }

    pub fn transfers(&self) -> &Transfers {
        &self.transfers
    }

    pub fn links(&self) -> &Links {
        &self.links
    }

    pub fn mailbox(&self) -> &Mailbox {
        &self.people.mailbox
    }

    pub fn squad(&self) -> &Squad {
        &self.squad
    }

    pub fn joining(&self) -> Option<&Joining> {
        self.joining.as_ref()
    }

    /// Guards reach a device over the connections that it makes; siblings and guests dial it.
    pub fn owner(&self, now: Now) -> Owner<'_> {
        let is_inviting = self.squad.is_inviting(now) || now.tick < self.inviting_until;
        let expects_calls = !self.router.uses_guards() || !self.squad.is_alone() || is_inviting;
        Owner { devices: self.squad.siblings(), expects_calls }
    }

    /// An event of the endpoint's own face, or of the device's, which siblings talk to.
    pub fn handle_net(&mut self, cx: &mut Context, face: Face, event: &NetEvent) {
        let now = cx.now;
        if face == Face::Nearby {
            return self.events.extend(self.nearby.handle_net(now, &mut self.transfers, event));
        }
        self.router.handle_net(cx.view(&self.squad), face, event);
        let concerns_squad = match event {
            _ if face != Face::Device => false,
            NetEvent::Connected { peer, .. } => self.squad.on_connection(now, peer, true),
            NetEvent::Disconnected(peer) => self.squad.on_connection(now, peer, false),
            NetEvent::Gossip(message) => self.squad.on_gossip(now, message),
            NetEvent::Response { id, frame } => {
                let (squad, joining) = (&mut self.squad, self.joining.as_mut());
                let context = &mut SquadContext::new(now, cx.host, &mut self.rng);
                self.custody.on_response(now, *id, frame.clone())
                    || self.deposits.on_response(*id, frame.clone())
                    || joining.is_some_and(|j| j.on_response(context, squad, *id, frame.clone()))
                    || squad.on_response(context, *id, frame.clone())
            }
            _ => false,
        };
        self.events.extend(concerns_squad.then_some(Event::Squad));
        if concerns_squad && matches!(event, NetEvent::Disconnected(_)) {
            self.links.review_soon();
        }
    }

    /// The answer to a guard that offers a cell; `None` if the request was malformed.
    pub fn handle_cell(&mut self, now: Now, guard: &PeerId, frame: Bytes) -> Option<Bytes> {
        self.router.on_offer(now, guard, frame)
    }

    /// The same for a device on the LAN.
    pub fn handle_neighbour(&mut self, now: Now, peer: PeerId, frame: Bytes) -> Option<Bytes> {
        self.nearby.on_request(now, &mut self.transfers, peer, frame)
    }

    pub fn handle_relay(&mut self, cx: &mut Context, event: RelayEvent) {
        let now = cx.now;
        match event {
            RelayEvent::Arrival(arrival) => return self.on_arrival(cx, *arrival),
            RelayEvent::Descriptors(seen) => {
                for descriptor in &seen {
                    self.router.guards.sample.on_hearsay(now, descriptor, &mut self.rng);
                    self.squad.on_descriptor(now, descriptor);
                }
            }
            RelayEvent::Reissued { has_moved } => {
                let (view, journal) = cx.split(&self.squad);
                self.router.review(view, journal);
                self.tell_presence(cx);
                if has_moved {
                    self.squad.on_move(now);
                }
                self.events.insert(Event::Squad);
            }
            RelayEvent::Changed => {}
        }
        self.on_relays_news();
    }

    pub fn handle_disk(&mut self, now: Now, id: TransferId, event: DiskEvent) {
        if let Some(event) = self.deposits.on_disk(id, event) {
            self.transfers.on_disk(now, id, event);
        }
    }

    /// Call when the relay finds that this device has slept or moved. With `is_new`, it does not
    /// wait for timers that have backed off.
    pub fn on_network(&mut self, now: Now, is_new: bool) {
        self.squad.seek_all(now);
        if is_new {
            self.router.on_new_network(now);
        }
        // A peer of the relay's can bring this about, so with guards it must not show in a transfer.
        if is_new && !self.router.uses_guards() {
            self.transfers.resume(now);
        }
    }

    /// Call when the endpoint's own timers show that this device has slept.
    pub fn on_waking(&mut self, now: Now) {
        self.router.access.connections.on_waking(now);
        self.on_network(now, true);
        self.transfers.resume(now);
        self.next_round = now.tick;
    }

    /// Call at each of the relay's rounds. `is_back`: this device was off until now.
    pub fn on_use(&mut self, cx: &mut Context, is_back: bool) {
        if is_back {
            self.tell(cx, UpdateKind::History, &cx.host.uptime.to_proto());
            self.squad.seek_all(cx.now);
        }
        self.squad.review_presence(cx.now, &cx.host.uptime, self.round);
    }

    /// Does all that is due.
    pub fn advance(&mut self, cx: &mut Context) {
        if cx.now.tick >= self.next_round {
            self.start_round(cx);
        }
        self.handle_squad_events(cx);
        for arrival in self.router.access.take_arrivals() {
            self.on_arrival(cx, arrival);
        }
        self.advance_router(cx);
        self.advance_transfers(cx);
        self.events.extend(self.nearby.advance(cx.view(&self.squad), &mut self.transfers));
        self.advance_custody(cx);
        if self.router.save(&mut cx.host.journal) {
            self.tell_layers(cx);
        }
        self.was_sending |= !self.router.is_idle();
        self.router.flush(cx.now, cx.host, &self.squad);
        if self.router.is_idle() && std::mem::take(&mut self.was_sending) {
            self.events.insert(Event::QueueEmpty);
        }
        self.advance_squad(cx);
        if self.squad.has_changed() {
            self.save_squad(&mut cx.host.journal);
            self.events.insert(Event::Squad);
        }
    }

    /// When each timer is next due. Ask after [`Self::advance`].
    pub fn timers(&self, now: Now) -> [(EndpointTimer, Option<Tick>); EndpointTimer::COUNT] {
        let has_siblings = !self.squad.is_alone();
        [
            (EndpointTimer::Round, Some(self.next_round)),
            (EndpointTimer::Router, self.router.upkeep_deadline(now)),
            (EndpointTimer::OwnCells, self.router.queue_deadline()),
            (EndpointTimer::Transfers, self.transfers.deadline(now)),
            (EndpointTimer::Links, self.links.deadline()),
            (EndpointTimer::Nearby, self.nearby.deadline()),
            (EndpointTimer::People, self.people.deadline()),
            (EndpointTimer::DhtRequests, self.links.dht.deadline(now)),
            (EndpointTimer::Squad, self.squad.deadline()),
            (EndpointTimer::Joining, self.joining.as_ref().and_then(|j| j.deadline(now))),
            (EndpointTimer::Invitation, self.invitation_expiry.and_then(|at| now.tick_at(at))),
            // One that is overdue waits for a guard, and is sent when one answers.
            (EndpointTimer::Beacon, self.squad.next_beacon().filter(|due| *due > now.tick)),
            (EndpointTimer::Custody, self.custody.deadline(now)),
            (EndpointTimer::TransferList, self.transfer_list.deadline().filter(|_| has_siblings)),
        ]
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_first()
    }

    /// For the endpoint's own faces.
    pub fn poll_net(&mut self) -> Option<(Face, NetCommand)> {
        self.router
            .poll_net()
            .or_else(|| Some((Face::Nearby, self.transfers.direct.connections.poll_command()?)))
    }

    pub fn poll_disk(&mut self) -> Option<DiskCommand> {
        self.transfers.poll_disk().or_else(|| self.deposits.poll_disk())
    }

    pub fn poll_custody(&mut self) -> Option<CustodyCommand> {
        self.custody.poll_command()
    }

    pub fn take_introduction(&mut self) -> Option<Introduction> {
        self.introduction.take()
    }

    /// Stores what is otherwise written down only now and then.
    pub fn checkpoint(&mut self, journal: &mut Journal) {
        self.save_squad(journal);
        self.router.save_guards(journal);
        self.transfers.checkpoint(journal);
    }

    fn save_squad(&mut self, journal: &mut Journal) {
        let (record, has_forgotten) = self.squad.take_record();
        journal.replace(SQUAD.into(), Some(record), has_forgotten);
    }

    /// The endpoint's slow upkeep. It keeps no pace: the relay's rounds can be read from its
    /// descriptors, and a link that kept time with them would name the device.
    fn start_round(&mut self, cx: &mut Context) {
        let view = cx.view(&self.squad);
        let round = if view.doubts_clock() { self.round.min(FIRST_ROUND) } else { self.round };
        self.next_round = cx.now.tick + round_pause(round, &mut self.rng);
        if !view.doubts_clock() {
            self.custody.tidy(cx.now, |peer| self.squad.is_sibling(peer));
            self.people.mailbox.forget(|mail| mail.kept_until <= cx.now.unix());
            self.links.refresh_for_siblings(view);
            self.router.layers.review(cx.now, &self.needed_layers());
            self.router.start_round(cx.now);
        }
        self.transfers.wake_all();
    }

    fn advance_router(&mut self, cx: &mut Context) {
        let (now, Self { router, transfers, squad, .. }) = (cx.now, &mut *self);
        let is_awaited = || {
            transfers.routed().any(|transfer| transfer.outcome().is_none())
                || squad.away().any(|(_, standby)| !standby.transfers.is_empty())
        };
        let (view, journal) = cx.split(squad);
        let news = router.advance(view, journal, is_awaited);
        if news.has_new_sample {
            self.router.save_guards(&mut cx.host.journal);
            self.tell(cx, UpdateKind::Guards, &self.router.guards.sample.to_record());
        }
        if news.has_new_identity {
            self.tell_presence(cx);
        }
        let is_outdated = |layer| match layer {
            LayerId::Own(id) => news.has_new_guards || news.replaced.contains(&id),
            LayerId::Siblings(..) => news.has_new_guards,
        };
        let has_new_routes = news.has_new_guards || !news.replaced.is_empty();
        if has_new_routes {
            self.transfers
                .forget_routes(now, |transfer| is_outdated(LayerId::Own(transfer.layer())));
            self.links.dht.forget_routes(now, is_outdated);
            self.custody.forget_routes();
        }
        if news.is_back {
            self.transfers.resume(now);
            self.links.resume(now);
            self.people.resume();
        }
        if has_new_routes || news.has_new_sample || news.is_news {
            self.on_swarm_changed();
        }
    }

    /// Each with whether others may still begin to send through it.
    fn needed_layers(&self) -> BTreeMap<TransferId, bool> {
        let mut needed: BTreeMap<_, _> = self.links.layers().map(|id| (id, false)).collect();
        for transfer in self.transfers.routed().filter(|transfer| transfer.can_answer()) {
            *needed.entry(transfer.layer()).or_default() |= transfer.outcome().is_none();
        }
        needed
    }

    fn advance_transfers(&mut self, cx: &mut Context) {
        let Self { router, transfers, links, people, events, .. } = self;
        let (view, journal) = cx.split(&self.squad);
        links.read_findings(view.now, transfers, events);
        let inboxes = links.take_inboxes(view);
        people.advance(&mut Parts { view, router, transfers, links }, &inboxes);
        self.custody.dispatch(view, (router, links), &inboxes);
        // Before the transfers, whose pieces would otherwise fill the queue every time.
        links.dht.send(view, router);
        let turn = transfers.advance(view, router, journal);
        people.on_turn(view, transfers, &turn);
        events.extend(people.mailbox.save(journal).then_some(Event::Mail));
        links.on_turn(view.now, transfers, &turn);
        self.transfer_list.on_turn(transfers, &turn);
        let republished = links.review(view, router, transfers, journal);
        links.dht.send(view, router);

        let parents = turn.touched.iter().filter_map(|id| Some(transfers.get(*id)?.layer()));
        let touched = turn.touched.iter().chain(&republished).copied().chain(parents);
        for id in touched {
            if router.layers.is_stored(id) && !links.has(id) && !transfers.needs_layer(id) {
                router.layers.unstore(id);
            }
            events.insert(Event::Transfer(id));
        }
        let connections = &mut cx.host.connections;
        for (id, is_whole) in
            self.deposits.advance(cx.now, (transfers, &turn), &self.squad, connections)
        {
            let Some(delivery) = transfers.get_mut(id) else { continue };
            delivery.on_piece_sealed();
            delivery
                .edit_role()
                .addressee_mut()
                .into_iter()
                .for_each(|to| to.is_deposited = is_whole);
            events.insert(Event::Transfer(id));
        }
        if !republished.is_empty() {
            self.tell_links(cx);
        }
    }

    /// Whatever does not fit is dropped in silence: any answer would tell its author where it went.
    fn on_arrival(&mut self, cx: &Context, arrival: Arrival) {
        let (now, keys) = (cx.now, self.squad.all_keys().chain([&cx.host.keys.squad]));
        let Some(Payload { device, id, expires, payload }) = arrival.open(now, keys) else {
            return;
        };
        #[cfg(feature = "lab")]
        if self.meter.counts(&payload) {
            return;
        }
        if id == TransferId::SQUAD {
            self.squad.on_update(now, &payload);
            self.events.insert(Event::Squad);
        } else if self.links.dht.on_answer(now, id, &payload)
            || self.custody.on_receipt(now, id, &payload)
            || self.router.on_answer(cx.view(&self.squad), id)
        {
            // It was a relay's, or a receipt.
        } else if device == cx.relay.descriptor().peer() {
            if let Some(packet) = Packet::parse(payload).filter(|packet| packet.header.id == id.0) {
                self.transfers.on_packet(cx.view(&self.squad), &mut self.router, &packet, false);
            }
        } else if self.squad.is_sibling(&device)
            && let Some(consignment) = Consignment::parse(device, expires, payload)
            && consignment.id() == id
        {
            self.custody.take(now, consignment);
        }
    }

    fn on_swarm_changed(&mut self) {
        self.on_relays_news();
        self.links.review_soon();
    }

    fn on_relays_news(&mut self) {
        self.router.on_swarm_changed();
        self.transfers.on_swarm_changed();
        self.links.on_relays_news();
        self.events.insert(Event::Swarm);
    }
}

/// From half a round to a whole one.
fn round_pause(round: Duration, rng: &mut Rng) -> Duration {
    round.mul_f64(rng.random_range(0.5..1.0))
}

impl Context<'_> {
    fn view<'a>(&'a self, squad: &'a Squad) -> View<'a> {
        View::new(self.now, self.host, self.relay, squad)
    }

    /// The same, and the journal to write to meanwhile.
    fn split<'a>(&'a mut self, squad: &'a Squad) -> (View<'a>, &'a mut Journal) {
        let (now, relay, Host { keys, uptime, connections, journal, weaknesses }) =
            (self.now, self.relay, &mut *self.host);
        (View { now, keys, uptime, connections, relay, squad, weaknesses: *weaknesses }, journal)
    }
}
