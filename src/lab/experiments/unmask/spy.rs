//! What an attacker can do with its own relays' keys, a ticket, and what every relay publishes.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use prost::Message;

use super::scene::{Cast, Scene};
use crate::lab::Network;
use crate::lab::owner::Owned;
use crate::protocol::crypto::Rng;
use crate::protocol::endpoint::meter::Measure;
use crate::protocol::endpoint::transfer::{CHUNK_LEN, Source, Ticket, TransferState};
use crate::protocol::error::Result;
use crate::protocol::identity::{Descriptor, Keys};
use crate::protocol::node::{Config, Node};
use crate::protocol::onion::{Cell, Entry, MAX_MEMBERS, Peeled, Peeler, Route, TransferId};
use crate::protocol::proto;
use crate::protocol::time::Now;
use crate::protocol::transport::{Face, NetEvent, Protocol};

/// With one data cell from each of this many sites, a queue is full and nobody has more than another.
pub(super) const CELLS_IN_A_QUEUE: usize = 59;
/// For a cell to pass two relays and come back.
const PROBE_TIME: Duration = Duration::from_millis(1500);
const MOST_GUARDS_ASKED: usize = 3;
/// A node may have only so many transfers open.
const VICTIMS_PER_SENDER: usize = 5;
/// Shorter than a cell's life in a queue.
const DELIVERY_TIME: Duration = Duration::from_secs(10);

pub(super) fn descriptor(network: &Network, device: usize) -> Descriptor {
    network.devices[device].descriptor().clone()
}

pub(super) fn members(network: &Network, tail: &Route) -> BTreeSet<usize> {
    tail.first().0.iter().map(|member| network.index_of(member.contact.peer)).collect()
}

/// The layer after a tail's first, which any member of the first can read. None if no attacker is one.
pub(super) fn read_guards(network: &mut Network, cast: &Cast, tail: &Route) -> BTreeSet<usize> {
    let cell = tail.cell(&(), &mut network.rng);
    let mut entries =
        tail.first().0.iter().map(|member| (network.index_of(member.contact.peer), member.entry));
    let inside = entries.find(|(device, _)| cast.attackers.contains(device));
    let peel = |((device, entry), cell): ((usize, _), _)| {
        Peeler::unkeyed().peel(network.devices[device].node.keys(), &entry, cell)
    };
    match inside.zip(cell).map(peel) {
        Some(Peeled::Forward(next, _)) => {
            next.0.iter().map(|guard| network.index_of(guard.contact.peer)).collect()
        }
        _ => BTreeSet::new(),
    }
}

/// For each set of guards, the listed devices that are connected to them all. A relay passes a cell
/// to a member with no address only if it is connected to it, and the member then passes it back.
pub(super) fn ask_guards(
    scene: &mut Scene,
    spy: usize,
    guards: &[BTreeSet<usize>],
) -> Result<Vec<BTreeSet<usize>>> {
    let (network, mut number) = (&mut scene.network, 0);
    network.with_node(spy, |node, now| node.measure(now, Measure::Collect))?;
    network.paths = Some(Default::default());
    let others = |guards: &BTreeSet<usize>| {
        (0..scene.size).filter(|d| !guards.is_empty() && !guards.contains(d) && *d != spy).collect()
    };
    let mut suspects: Vec<BTreeSet<usize>> = guards.iter().map(others).collect();
    for turn in 0..MOST_GUARDS_ASKED {
        let mut groups = Vec::new();
        for (case, (guards, suspects)) in guards.iter().zip(&mut suspects).enumerate() {
            let Some(guard) = guards.iter().filter(|guard| **guard != spy).nth(turn) else {
                continue;
            };
            let all = Vec::from_iter(std::mem::take(suspects));
            groups.extend(all.chunks(MAX_MEMBERS).map(|group| (case, *guard, group.to_vec())));
        }
        // One answer finds one member of a group, so the rest are asked about again.
        while !groups.is_empty() {
            let mut sent = BTreeMap::new();
            for (case, guard, group) in groups.drain(..) {
                number += 1;
                probe(network, spy, guard, &group, false, number);
                sent.insert(number, (case, guard, group));
            }
            network.run_for(PROBE_TIME);
            let returned = network.paths.replace(Default::default()).unwrap_or_default().last;
            for (number, found) in returned {
                let Some((case, guard, mut group)) = sent.remove(&number) else { continue };
                suspects[case].insert(found);
                group.retain(|suspect| *suspect != found);
                groups.extend((!group.is_empty()).then_some((case, guard, group)));
            }
        }
    }
    network.paths = None;
    Ok(suspects)
}

/// Has `guard` pass a cell to any one of `group`, which passes it back to the spy.
pub(super) fn probe(
    network: &mut Network,
    spy: usize,
    guard: usize,
    group: &[usize],
    names_addresses: bool,
    number: u64,
) -> Option<Bytes> {
    let (own, first) = (descriptor(network, spy), vec![descriptor(network, guard)]);
    let group = group.iter().map(|suspect| descriptor(network, *suspect)).collect();
    let (key, rng) = (&network.devices[spy].node.keys().squad, &mut network.rng);
    let end = Route::ending_at(
        std::slice::from_ref(&own),
        key,
        own.peer(),
        TransferId([1; 16]),
        u64::MAX,
        rng,
    );
    let mut tail = end.behind(&[group], rng).to_tail();
    if !names_addresses {
        tail.first.as_mut()?.members.iter_mut().for_each(|member| member.addresses.clear());
    }
    let frame = offer(&Route::from_tail(tail)?.behind(&[first], rng), &numbered(number), rng)?;
    network.push(spy, guard, Protocol::Relay, frame)
}

/// A payload that a device's meter counts.
pub(super) fn numbered(number: u64) -> proto::Packet {
    let header = proto::PacketHeader { piece: Some(number), ..Default::default() }.encode_to_vec();
    proto::Packet { header: header.into(), sealed: Bytes::new() }
}

/// A route through these relays to one that does not exist, so that its cells wait at the last.
pub(super) fn dead_end(network: &mut Network, relays: &[usize]) -> Route {
    let layers: Vec<_> = relays.iter().map(|relay| vec![descriptor(network, *relay)]).collect();
    let keys = Keys::generate(network.now(), &mut network.rng);
    let nobody = Descriptor::issue(&keys, Vec::new(), layers[0][0].availability, 0);
    Route::to_proxies(&[nobody], &mut network.rng).behind(&layers, &mut network.rng)
}

/// Fills a relay's queue with one cell from each of many sites. The cells are handed to it as if
/// honest relays had passed them on, which would take the simulator far longer.
pub(super) fn jam(network: &mut Network, device: usize) {
    let route = dead_end(network, &[device]);
    for site in 0..CELLS_IN_A_QUEUE as u8 {
        let (peer, ip) =
            (Keys::generate(network.now(), &mut network.rng).peer(), Some([9, 9, site, 1].into()));
        let Some(frame) = offer(&route, &vec![0_u8; CHUNK_LEN], &mut network.rng) else { return };
        network.with_node(device, |node, now| {
            node.handle_net(now, Face::Device, NetEvent::Connected { peer, ip });
            node.handle_request(now, Face::Device, Protocol::Relay, peer, frame);
            node.handle_net(now, Face::Device, NetEvent::Disconnected(peer));
        });
    }
}

/// As a bad exit of Tor's would: it cuts the endpoint's connections, and refuses new ones.
pub(super) fn refuse_endpoint(network: &mut Network, device: usize) {
    network.devices[device].has_bad_circuit = true;
    for (own, other) in network.links.of(device) {
        if own.face == Face::Endpoint {
            network.disconnect(own, other);
        }
    }
}

/// A request that offers a cell to the first member of a route's first layer.
pub(super) fn offer(route: &Route, payload: &impl Message, rng: &mut Rng) -> Option<Bytes> {
    Some(request(&route.first().0.first()?.entry, route.cell(payload, rng)?))
}

pub(super) fn request(entry: &Entry, cell: Cell) -> Bytes {
    proto::RelayRequest { entry: entry.to_vec(), cell: cell.into_bytes() }.encode_to_vec().into()
}

/// The attacker's own devices for delivering to inboxes. They need no anonymity, so their routes
/// are short.
pub(super) struct Senders(Vec<usize>, Source);

/// How a delivery went.
pub(super) struct Delivered {
    pub is_complete: bool,
    /// The inbox's latest tail for it.
    pub tail: Option<Route>,
}

impl Senders {
    pub fn join(scene: &mut Scene, inboxes: usize) -> Result<Self> {
        let mut config = Config { unlisted: true, guards: false, ..scene.config.clone() };
        config.picker.fixed_size = Some(2);
        let add = |_| {
            let device = scene.network.add_by(config.clone(), Some(0));
            scene.network.devices[device].files.insert("file".into(), b"x".into());
            device
        };
        let devices = (0..inboxes.div_ceil(VICTIMS_PER_SENDER)).map(add).collect();
        scene.wait(DELIVERY_TIME);
        Ok(Self(devices, crate::lab::simulation::source_of(b"x")?))
    }

    /// Makes `count` deliveries to each inbox at once.
    pub fn deliver(
        &self,
        network: &mut Network,
        inboxes: &[Ticket],
        count: usize,
    ) -> Result<Vec<Vec<Delivered>>> {
        self.send(network, inboxes, count, |node, now, inbox, source| {
            node.deliver(now, inbox, source)
        })
    }

    /// The sender of each case in turn.
    pub fn devices(&self) -> impl Iterator<Item = &usize> {
        self.0.iter().cycle()
    }

    pub fn send<Case>(
        &self,
        network: &mut Network,
        cases: &[Case],
        count: usize,
        start: impl Fn(&mut Node, Now, &Case, Source) -> Result<TransferId>,
    ) -> Result<Vec<Vec<Delivered>>> {
        let mut started = Vec::new();
        for (case, sender) in cases.iter().zip(self.devices()) {
            let deliver =
                |_| network.with_node(*sender, |node, now| start(node, now, case, self.1.clone()));
            started.push((*sender, (0..count).map(deliver).collect::<Result<Vec<_>>>()?));
        }
        network.run_for(DELIVERY_TIME);
        let look = |sender: usize, id: TransferId| {
            let node = &network.devices[sender].node;
            let channel =
                node.endpoint().transfers().get(id).and_then(|transfer| transfer.channel());
            let is_complete =
                node.transfer_status(network.now(), id)?.state == TransferState::Complete;
            Ok(Delivered {
                is_complete,
                tail: channel.map(|channel| channel.their_route().clone()),
            })
        };
        started
            .into_iter()
            .map(|(sender, ids)| ids.into_iter().map(|id| look(sender, id)).collect())
            .collect()
    }
}
