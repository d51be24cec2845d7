//! The one way out for this device's own cells. The router keeps the guards and each link's layer,
//! builds routes from them, and holds senders back while its queue is full.

mod access;
mod courier;
mod drawing;
mod guards;
mod inquiry;
mod layer;
mod layers;
mod plan;
mod probe;
mod reserve;
mod sources;
#[cfg(test)]
mod tests;
mod unguarded;
mod upkeep;
mod vetting;

use std::time::Duration;

use libp2p::PeerId;
use prost::Message;
use rand::seq::{IteratorRandom, SliceRandom};

use access::Access;
use guards::Guards;
pub(crate) use guards::{GuardConfig, MAX_GUARD_LIMIT, Sample};
use layers::Layers;
pub(crate) use plan::{LayerId, Plan, RouteView};
use reserve::Reserve;
use sources::{Sources, Standing};
use vetting::Vetting;

use super::squad::{Beacon, Squad};
use super::view::{Routed, Shortage, View};
use crate::protocol::crypto::Rng;
use crate::protocol::identity::Descriptor;
use crate::protocol::onion::{
    Forwarder, Layer, MAX_MEMBERS, Persistence, Picker, Route, TransferId,
};
use crate::protocol::storage::{DamagedRecord, Journal, Records};
use crate::protocol::time::{CLOCK_TOLERANCE, DAY, HOUR, Now};
use crate::protocol::transport::AddressPolicy;

const GUARDS: &str = "guards";
/// Only format 2 has this record.
const POOL: &str = "pool";
/// Apart from the relay's queue, so that strangers cannot crowd these cells out.
const QUEUE_BYTES: usize = 6 << 20;
/// No onion key is honoured for longer.
const TAIL_LIFE: u64 = 17 * DAY;
/// They are known to be up, so a few are enough.
const BEACON_GUARDS: usize = 2;
/// The candidates in a spare. A sibling that puts it has to take them all.
const SPARE_CANDIDATES: usize = 4;

#[derive(Clone)]
pub(crate) struct RouterConfig {
    pub picker: Picker,
    /// Without guards it builds the paper's routes, under the device's lasting identity.
    pub uses_guards: bool,
    pub guards: GuardConfig,
    pub policy: AddressPolicy,
    pub persistence: Persistence,
}

pub(crate) struct Router {
    picker: Picker,
    uses_guards: bool,
    pub access: Access,
    pub guards: Guards,
    vetting: Vetting,
    sources: Sources,
    standing: Standing,
    pub layers: Layers,
    queue: Forwarder<()>,
    lag: Duration,
    /// A hash of the guards that tails list.
    listed: u64,
    rng: Rng,
}

/// A route that starts with this device's own layers. Only the router makes one, so no cell can
/// leave straight for a stranger's tail.
pub(crate) struct Outbound(Route);

/// What came of [`Router::send`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Sent {
    Queued,
    /// The caller had nothing to send.
    Nothing,
    /// The caller was not asked, and should come back when a cell has left.
    QueueFull,
}

impl Router {
    pub fn start(
        config: RouterConfig,
        records: &Records,
        squad: &Squad,
        now: Now,
        journal: &mut Journal,
        mut rng: Rng,
    ) -> Result<Self, DamagedRecord> {
        let sample = Sample::new(
            config.guards,
            config.policy.clone(),
            records.read_or_default(GUARDS)?,
            squad.removals(),
            now,
        );
        journal.erase(records, POOL);
        Ok(Self {
            picker: config.picker,
            uses_guards: config.uses_guards,
            access: Access::start(records, config.policy.clone(), now, journal, &mut rng)?,
            listed: hash_of(&sample.listed(now)),
            guards: Guards::new(sample),
            vetting: Vetting::default(),
            sources: Sources::start(records, config.policy, now, &mut rng)?,
            standing: Standing::Idle,
            layers: Layers::start(records)?,
            queue: Forwarder::new(None, config.persistence),
            lag: Duration::ZERO,
            rng,
        })
    }

    pub fn uses_guards(&self) -> bool {
        self.uses_guards
    }

    /// The guards that are connected, answering, and taking cells.
    pub fn guards_up(&self, now: Now) -> impl Iterator<Item = &Descriptor> {
        self.guards.up(now, &self.access.connections)
    }

    /// Why no route can be built, if that is known without trying.
    pub fn shortage(&self, view: View) -> Option<Shortage> {
        let lacks_census = self.standing == Standing::Starting || self.sources.census().is_none();
        let lists = (self.sources.is_stuck() && lacks_census).then_some(Shortage::NoLists);
        let descriptors =
            self.layers.lacks_descriptors(view.now).then_some(Shortage::FewDescriptors);
        view.check_swarm().err().or(self.guards.obstacle()).or(lists).or(descriptors)
    }

    /// How many relays this device knows, beside its owner's.
    pub fn relays_known(&self, view: View) -> usize {
        let sampled = view.relays().count();
        if !view.relay.sampling().keeps_to_regulars() {
            return sampled;
        }
        let listed = self.sources.census().into_iter().flat_map(|census| census.entries());
        sampled.max(listed.filter(|entry| !view.is_own(&entry.peer())).count())
    }

    /// Whether guards choose the layers, because most relays serve no list.
    pub fn lacks_lists(&self) -> bool {
        self.sources.lacks_lists()
    }

    #[cfg(feature = "lab")]
    pub fn census(&self) -> Option<&crate::protocol::census::Census> {
        self.sources.census()
    }

    /// Sends each of the payloads along each of the routes. `payloads` is called only if there is
    /// room, so whatever it would take out of its owner stays there until it can leave.
    pub fn send<P: Message, I: IntoIterator<Item = P>>(
        &mut self,
        now: Now,
        routes: &[Outbound],
        payloads: impl FnOnce(&mut Rng) -> I,
    ) -> Sent {
        let sent = self.enqueue(now, routes, payloads);
        if sent != Sent::Nothing {
            self.guards.want(now);
        }
        sent
    }

    /// The data cells that no first layer is being offered.
    pub fn backlog(&self) -> usize {
        self.queue.waiting_data_cells()
    }

    /// The time that a cell takes to cross this device's line just now. Whatever waits for an
    /// answer allows for it.
    pub fn lag(&self) -> Duration {
        self.lag
    }

    pub fn is_idle(&self) -> bool {
        self.queue.bytes() == 0
    }

    /// Names the cell that was queued last.
    #[cfg(feature = "lab")]
    pub fn last_nonce(&self) -> Option<[u8; 16]> {
        self.queue.last_nonce()
    }

    /// Whether a layer could be had at once. If not, guards are sought.
    #[cfg(feature = "lab")]
    pub fn prepare(&mut self, view: View) -> bool {
        !self.uses_guards
            || (self.require_guards(view).is_ok() && self.layers.reserve.ask(view.now))
    }

    /// The guards and the layer with this id; without guards, new layers.
    pub fn plan(&mut self, view: View, id: LayerId) -> Routed<Plan> {
        if !self.uses_guards {
            return unguarded::plan(view, &self.picker, &mut self.rng);
        }
        let (guards, layer) = (self.require_guards(view)?, self.require_layer(view, id)?);
        Ok(Plan { outward: [guards.clone(), layer.clone()], inward: vec![layer, guards] })
    }

    /// A plan for a device with no network: its guards, and a layer of the reserve as it was stored.
    pub fn stored_plan(&mut self, now: Now, id: TransferId) -> Option<Plan> {
        let guards =
            Some(self.guards.for_route(now)).filter(|g| self.uses_guards && !g.is_empty())?;
        let layer = self.layers.require(now, (id, HOUR), Reserve::take_as_stored).ok()?;
        Some(Plan { outward: [guards.clone(), layer.clone()], inward: vec![layer, guards] })
    }

    /// Puts the plan's outward layers in front of someone's tail.
    pub fn join(&mut self, plan: &Plan, tail: Route) -> Outbound {
        Outbound(tail.behind(&plan.outward, &mut self.rng))
    }

    /// What a route's last layer names this device by.
    pub fn own_descriptor<'a>(&'a self, view: View<'a>) -> &'a Descriptor {
        if self.uses_guards { self.access.descriptor() } else { view.relay.descriptor() }
    }

    /// A new anonymous address for this device's squad, through the plan's inward layers.
    pub fn tail(&mut self, view: View, plan: &Plan, id: TransferId, expires: u64) -> Route {
        let View { now, squad, relay, keys, .. } = view;
        let mut siblings: Layer = squad.descriptors(now, self.uses_guards).cloned().collect();
        siblings.shuffle(&mut self.rng);
        let mut layer = vec![self.own_descriptor(view).clone()];
        if squad.key().is_some() {
            self.picker.add_siblings(now, &mut layer, siblings);
        }
        // A link's transfer may last for years, but what siblings hold for a tail must not.
        let (me, expires) = (relay.descriptor().peer(), expires.min(now.unix() + TAIL_LIFE));
        let key = squad.key().unwrap_or(&keys.squad);
        let end = Route::ending_at(&layer, key, me, id, expires, &mut self.rng);
        end.behind(&plan.inward, &mut self.rng)
    }

    /// The candidates that a spare lists beside the guards.
    pub fn spare_candidates(&self, now: Now) -> Layer {
        let (sample, count) =
            (&self.guards.sample, if self.uses_guards { SPARE_CANDIDATES } else { 0 });
        let room = MAX_MEMBERS.saturating_sub(sample.len());
        sample.next_candidates(now).take(count.min(room)).collect()
    }

    /// A tail that will also work through those candidates.
    pub fn spare_tail(
        &mut self,
        view: View,
        layer: TransferId,
        id: TransferId,
        expires: u64,
    ) -> Routed<Route> {
        let mut plan = self.plan(view, LayerId::Own(layer))?;
        plan.inward
            .last_mut()
            .into_iter()
            .for_each(|guards| guards.extend(self.spare_candidates(view.now)));
        Ok(self.tail(view, &plan, id, expires))
    }

    /// Makes guards of a spare's candidates. False if not all could be.
    pub fn take_guards(&mut self, now: Now, candidates: &[PeerId]) -> bool {
        self.guards.take_all(now, candidates, &mut self.rng)
    }

    /// Two routes to DHT proxies, and a tail with this id for their answers.
    ///
    /// With guards the proxies are the layer's own members, who know the guards in any case. Fresh
    /// ones would be a new draw with every request, and a stall brings requests about.
    pub fn dht_routes(
        &mut self,
        view: View,
        layer: LayerId,
        id: TransferId,
    ) -> Routed<(Vec<Outbound>, Route)> {
        let (outward, mut proxies, inward) = if self.uses_guards {
            let guards = vec![self.require_guards(view)?];
            (guards.clone(), self.require_layer(view, layer)?, guards)
        } else {
            let (plan, proxies) = unguarded::plan_with_proxies(view, &self.picker, &mut self.rng)?;
            (plan.outward.into(), proxies, plan.inward)
        };
        let (own, rng) = (self.own_descriptor(view).clone(), &mut self.rng);
        let way_back = courier::way_back(view, &own, id, &inward, rng);
        proxies.shuffle(rng);
        let halves = proxies.chunks(proxies.len().div_ceil(2)).cycle().take(2);
        let route = |half| Outbound(Route::to_proxies(half, rng).behind(&outward, rng));
        Ok((halves.map(route).collect(), way_back))
    }

    /// Changes when a tail made before through this layer would be worse than a new one.
    pub fn fingerprint(&self, view: View, layer: TransferId) -> u64 {
        let mut devices = self.layers.members(view.now, layer);
        match self.uses_guards {
            true => devices.extend(self.guards.sample.listed(view.now)),
            false => devices.push(view.relay.descriptor().clone()),
        }
        let squad =
            view.squad.descriptors(view.now, self.uses_guards).chain([self.own_descriptor(view)]);
        squad.fold(hash_of(&devices), |hash, device| hash ^ device.short_id.to_u64())
    }

    /// Every member stays connected to the guards, so they are the way to one whose address is
    /// unknown. They learn nothing by it: they see the squad's devices in any case.
    pub fn send_beacon(&mut self, view: View, Beacon { device, to, key, update }: Beacon) {
        let up: Layer = self.guards_up(view.now).cloned().collect();
        let (rng, expires) = (&mut self.rng, view.now.unix() + CLOCK_TOLERANCE);
        let guards = up.into_iter().sample(rng, BEACON_GUARDS);
        let end = Route::ending_at(&[to], &key, device, TransferId::SQUAD, expires, rng);
        let route = Outbound(end.behind(&[guards], rng));
        self.enqueue(view.now, &[route], |_| [update]);
    }

    fn enqueue<P: Message, I: IntoIterator<Item = P>>(
        &mut self,
        now: Now,
        routes: &[Outbound],
        payloads: impl FnOnce(&mut Rng) -> I,
    ) -> Sent {
        if self.queue.bytes() >= QUEUE_BYTES {
            return Sent::QueueFull;
        }
        let mut sent = Sent::Nothing;
        for payload in payloads(&mut self.rng) {
            sent = Sent::Queued;
            for Outbound(route) in routes {
                if let Some(cell) = route.cell(&payload, &mut self.rng) {
                    self.queue.push(now, (), route.first().clone(), cell, &mut self.rng);
                }
            }
        }
        sent
    }

    /// The guards to list, once one of them is up.
    fn require_guards(&mut self, view: View) -> Routed<Layer> {
        self.guards.want(view.now);
        if self.guards_up(view.now).next().is_none() {
            return Err(self.shortage(view).unwrap_or(Shortage::Looking));
        }
        Some(self.guards.for_route(view.now))
            .filter(|guards| !guards.is_empty())
            .ok_or(Shortage::Looking)
    }

    fn require_layer(&mut self, view: View, id: LayerId) -> Routed<Layer> {
        let own = match id {
            LayerId::Own(id) => (id, HOUR),
            LayerId::Siblings(device, id) => {
                let shared =
                    view.squad.standby(&device).zip(id).map(|(s, id)| s.layer(view.now, id));
                if let Some(shared) = shared.filter(|layer| !layer.is_empty()) {
                    return Ok(shared);
                }
                // Kept for as long as a tail could bring a packet, or each could bring a new draw.
                let id = id.unwrap_or(TransferId::SQUAD);
                (view.derive_id(&[b"stand-in", &device.to_bytes(), &id.0]), 2 * TAIL_LIFE)
            }
        };
        let layer = self.layers.require(view.now, own, Reserve::take);
        layer.map_err(|shortage| self.shortage(view).unwrap_or(shortage))
    }
}

/// Of who these devices are and where, in any order.
fn hash_of(devices: &[Descriptor]) -> u64 {
    let hash = |device: &Descriptor| {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&device.short_id.to_bytes());
        device.contact.addresses.iter().for_each(|address| _ = hasher.update(address.as_ref()));
        u64::from_be_bytes(hasher.finalize().as_bytes().as_chunks().0[0])
    };
    devices.iter().map(hash).fold(0, u64::wrapping_add)
}
