//! What a cell shows, and to whom.

use std::collections::BTreeSet;

use bytes::Bytes;
use prost::Message;

use super::cell::{CONTROL_LEN, DATA_LEN};
use super::envelope::LayerSecret;
use super::*;
use crate::protocol::crypto::{Rng, test_rng};
use crate::protocol::identity::{Keys, test_devices};
use crate::protocol::proto::{self, Verdict};
use crate::protocol::time::Now;
use crate::protocol::transport::{
    AddressPolicy, Connections, NetCommand, Protocol, RequestId, Trust,
};

const ID: TransferId = TransferId([9; 16]);
const DESTINATION: usize = 12;

/// Four layers of three relays each, then the destination; one more device belongs to no layer.
struct Scene {
    keys: Vec<Keys>,
    layers: Vec<Layer>,
    tail: Route,
    route: Route,
    rng: Rng,
}

impl Scene {
    fn new() -> Self {
        let (keys, descriptors): (Vec<_>, Vec<_>) = test_devices(14, 1).into_iter().unzip();
        let layers: Vec<Layer> = descriptors[..=DESTINATION].chunks(3).map(<[_]>::to_vec).collect();
        let (mut rng, owner) = (test_rng(2), &keys[DESTINATION]);
        let expires = Now::test(60_000).unix();
        let end = Route::ending_at(&layers[4], &owner.squad, owner.peer(), ID, expires, &mut rng);
        let tail = Route::from_tail(end.behind(&layers[2..4], &mut rng).to_tail()).unwrap();
        let route = tail.clone().behind(&layers[..2], &mut rng);
        Self { keys, layers, tail, route, rng }
    }

    fn cell(&mut self, text: &[u8]) -> Cell {
        self.route.cell(&text.to_vec(), &mut self.rng).unwrap()
    }

    fn keys_of(&self, member: &instruction::Member) -> &Keys {
        self.keys.iter().find(|keys| keys.peer() == member.contact.peer).unwrap()
    }

    /// Peeled by a relay that has just started.
    fn peel(&self, member: &instruction::Member, cell: Cell) -> Peeled {
        Peeler::unkeyed().peel(self.keys_of(member), &member.entry, cell)
    }

    /// The cell and its addressees at each hop, by way of the `place`th members, and its payload.
    fn walk(&self, mut cell: Cell, place: usize) -> (Vec<(MemberList, Bytes)>, Vec<u8>) {
        let (mut hops, mut list) = (Vec::new(), self.route.first().clone());
        loop {
            hops.push((list.clone(), cell.clone().into_bytes()));
            match self.peel(&list.0[place % list.0.len()], cell) {
                Peeled::Forward(next, peeled) => (list, cell) = (next, peeled),
                Peeled::Deliver(arrival) => {
                    let delivered = arrival.open(Now::test(0), [&self.keys[DESTINATION].squad]);
                    return (hops, Vec::decode(delivered.unwrap().payload).unwrap());
                }
                _ => panic!("the cell died at hop {}", hops.len()),
            }
        }
    }
}

fn holds(haystack: &[u8], needle: &[u8]) -> bool {
    haystack.windows(needle.len()).any(|window| window == needle)
}

#[test]
fn any_member_of_each_layer_can_pass_a_cell_on() {
    let mut scene = Scene::new();
    for place in 0..3 {
        let cell = scene.cell(b"hello");
        let (hops, payload) = scene.walk(cell, place);
        assert_eq!((hops.len(), &payload[..]), (5, &b"hello"[..]));
    }
}

#[test]
fn cells_have_one_size_and_no_bytes_in_common() {
    let mut scene = Scene::new();
    for (text, size) in [(vec![0; 10], CONTROL_LEN), (vec![0; 256 * 1024], DATA_LEN)] {
        // The same payload twice, as in a retransmission.
        let cells = [scene.cell(&text), scene.cell(&text)];
        let hops: Vec<_> = cells.into_iter().flat_map(|cell| scene.walk(cell, 0).0).collect();
        assert!(hops.iter().all(|(_, cell)| cell.len() == size));
        // No run of eight bytes occurs twice, at any offset: not across hops, nor as padding.
        let mut runs: Vec<_> = hops
            .iter()
            .flat_map(|(_, cell)| cell.array_windows().map(|run| u64::from_be_bytes(*run)))
            .collect();
        runs.sort_unstable();
        assert!(runs.windows(2).all(|pair| pair[0] != pair[1]));
    }
}

#[test]
fn a_bit_flipped_anywhere_dies_at_the_next_relay() {
    let mut scene = Scene::new();
    // Every byte of a control cell, and a spread over a data cell, at each of the five hops.
    for (text, step) in [(vec![0; 10], 1), (vec![0; 200_000], 997)] {
        let cell = scene.cell(&text);
        for (list, cell) in scene.walk(cell, 0).0 {
            let (member, mut relay) = (&list.0[0], Peeler::unkeyed());
            let keys = scene.keys_of(member);
            for place in (0..cell.len()).rev().step_by(step) {
                let mut bytes = cell.to_vec();
                bytes[place] ^= 1 << (place % 8);
                let peeled = relay.peel(keys, &member.entry, Cell::parse(bytes.into()).unwrap());
                assert!(matches!(peeled, Peeled::Refused), "byte {place}");
            }
            let untouched = relay.peel(keys, &member.entry, Cell::parse(cell).unwrap());
            assert!(matches!(untouched, Peeled::Forward(..) | Peeled::Deliver(_)));
        }
    }
}

#[test]
fn a_replay_is_dropped_at_every_hop() {
    let mut scene = Scene::new();
    let cell = scene.cell(b"once");
    for (list, cell) in scene.walk(cell, 0).0 {
        let (member, mut relay) = (&list.0[0], Peeler::unkeyed());
        let mut peel =
            || relay.peel(scene.keys_of(member), &member.entry, Cell::parse(cell.clone()).unwrap());
        assert!(matches!(peel(), Peeled::Forward(..) | Peeled::Deliver(_)));
        assert!(matches!(peel(), Peeled::Dropped));
    }
}

#[test]
fn a_non_member_opens_nothing() {
    let mut scene = Scene::new();
    let cell = scene.cell(b"private");
    for (list, cell) in scene.walk(cell, 0).0 {
        for member in &list.0 {
            for other in scene.keys.iter().filter(|keys| keys.peer() != member.contact.peer) {
                let peeled = Peeler::unkeyed().peel(
                    other,
                    &member.entry,
                    Cell::parse(cell.clone()).unwrap(),
                );
                assert!(matches!(peeled, Peeled::Refused));
            }
        }
    }
}

#[test]
fn a_relay_learns_the_next_layer_and_nothing_further() {
    let mut scene = Scene::new();
    let cell = scene.cell(b"the secret payload");
    for (hop, (list, received)) in scene.walk(cell, 0).0.into_iter().enumerate().take(4) {
        let member = &list.0[0];
        let onion_key = scene.keys_of(member).onion_keys().next().unwrap();
        let secret = LayerSecret::open(&member.entry, onion_key).unwrap();
        let mut cell = Cell::parse(received.clone()).unwrap();
        let slot = cell.peel(&secret.cell_key()).unwrap();
        let instruction = secret.route_key().0.open(&slot.sealed_instruction, &[]).unwrap();
        assert_eq!(instruction.len(), 2048, "its length would give away its position");
        assert!(cell.clone().peel(&secret.cell_key()).is_none());

        // All that the relay's keys let it read.
        let view = [&received[..], &instruction, &cell.into_bytes()].concat();
        let named = scene.keys.iter().map(Keys::peer).filter(|peer| holds(&view, &peer.to_bytes()));
        let next = scene.layers[hop + 1].iter().map(|relay| relay.peer());
        assert_eq!(named.collect::<BTreeSet<_>>(), next.collect());
        assert!(!holds(&view, b"secret payload") && !holds(&view, &ID.0));
    }
}

#[test]
fn another_holder_of_the_tail_opens_neither_instructions_nor_payload() {
    let mut scene = Scene::new();
    let cell = scene.cell(b"the secret payload");
    let mut cell = Cell::parse(scene.walk(cell, 0).0[2].1.clone()).unwrap();
    for hop in scene.tail.to_tail().hops {
        let key = envelope::CellKey(crate::protocol::crypto::Secret::parse(&hop.cell_key).unwrap());
        let slot = cell.peel(&key).unwrap();
        assert!(key.0.open(&slot.sealed_instruction, &[]).is_none());
    }
    assert!(!holds(&cell.into_bytes(), b"secret payload"));
}

#[test]
fn a_deliver_counts_only_until_it_expires_and_only_in_its_own_layer() {
    let mut scene = Scene::new();
    let cell = scene.cell(b"late");
    let (list, cell) = scene.walk(cell, 0).0.remove(4);
    let (owner, entry) = (&scene.keys[DESTINATION], &list.0[0].entry);
    let late = Peeler::unkeyed().peel(owner, entry, Cell::parse(cell.clone()).unwrap());
    let Peeled::Deliver(late) = late else { panic!() };
    assert!(late.open(Now::test(60_000), [&owner.squad]).is_none());

    let secret = LayerSecret::open(entry, owner.onion_keys().next().unwrap()).unwrap();
    let slot = Cell::parse(cell).unwrap().peel(&secret.cell_key()).unwrap();
    let Some(instruction::Instruction::Deliver(deliver)) =
        instruction::Instruction::open(&slot.sealed_instruction, &secret)
    else {
        panic!()
    };
    assert_eq!(deliver.expected_mac(&owner.squad, &secret), deliver.mac);
    assert_ne!(
        deliver.expected_mac(&owner.squad, &LayerSecret::random(&mut scene.rng)),
        deliver.mac
    );
}

#[test]
fn a_tail_cannot_make_a_route_longer_than_five_hops_or_overflow_a_slot() {
    let scene = Scene::new();
    assert!(Route::from_tail(scene.route.to_tail()).is_none());
    let mut bloated = scene.tail.to_tail();
    bloated.hops[0].sealed_instruction = vec![0; 3000];
    assert!(Route::from_tail(bloated).is_none());

    let mut crowded = scene.tail.to_tail();
    let mut member = crowded.first.as_ref().unwrap().members[0].clone();
    member.addresses = vec![member.addresses[0].clone(); 40];
    crowded.first = Some(proto::MemberList { members: vec![member; MAX_MEMBERS] });
    let route = Route::from_tail(crowded).unwrap().behind(&scene.layers[..2], &mut test_rng(1));
    assert!(route.cell(&vec![0_u8; 10], &mut test_rng(1)).is_some());
}

#[test]
fn a_layer_has_from_one_to_fourteen_members() {
    let tail = Scene::new().tail.to_tail();
    let member = &tail.first.as_ref().unwrap().members[0];
    let parses = |count| {
        let first = Some(proto::MemberList { members: vec![member.clone(); count] });
        Route::from_tail(proto::Tail { first, ..tail.clone() }).is_some()
    };
    assert_eq!([0, 1, MAX_MEMBERS, MAX_MEMBERS + 1].map(parses), [false, true, true, false]);
}

/// A forwarder whose next layer is three connected relays.
struct Bench {
    scene: Scene,
    forwarder: Forwarder<()>,
    connections: Connections,
}

impl Bench {
    fn new() -> Self {
        let scene = Scene::new();
        let mut connections = Connections::new(AddressPolicy::default(), 0);
        scene.layers[0]
            .iter()
            .for_each(|relay| connections.on_connected(Now::test(0), relay.peer(), None));
        Self { forwarder: Forwarder::new(None, super::Persistence::Hold), scene, connections }
    }

    fn push(&mut self, millis: u64, size: usize) {
        let (next, cell) =
            (self.scene.route.first().clone(), Cell::parse(vec![0; size].into()).unwrap());
        self.forwarder.push(Now::test(millis), (), next, cell, &mut self.scene.rng);
    }

    /// The request that goes out now, and the member's place in the layer.
    fn asked(&mut self, millis: u64) -> Option<(RequestId, usize)> {
        self.forwarder.advance(Now::test(millis), &mut self.connections, &|_| Some(Trust::Any));
        let NetCommand::Request { id, peer, .. } = self.connections.poll_command()? else {
            panic!()
        };
        assert!(self.connections.poll_command().is_none(), "a cell goes to one member at a time");
        Some((id, self.scene.layers[0].iter().position(|relay| relay.peer() == peer).unwrap()))
    }

    fn answer(&mut self, millis: u64, id: RequestId, verdict: Verdict) {
        let frame = proto::RelayResponse { verdict: verdict.into() }.encode_to_vec();
        self.connections.on_response(Now::test(millis), id, true);
        self.forwarder.on_response(Now::test(millis), id, Some(frame.into()));
    }
}

#[test]
fn members_are_chosen_uniformly() {
    let (mut bench, mut counts) = (Bench::new(), [0_u32; 3]);
    for _ in 0..6000 {
        bench.push(0, CONTROL_LEN);
        let (id, member) = bench.asked(0).unwrap();
        bench.answer(0, id, Verdict::Accepted);
        counts[member] += 1;
    }
    // Chi-squared with two degrees of freedom, at the 0.1% level.
    let statistic: f64 =
        counts.iter().map(|count| (f64::from(*count) - 2000.0).powi(2) / 2000.0).sum();
    assert!(statistic < 13.8, "{counts:?}");
}

#[test]
fn a_frozen_member_delays_one_cell_and_no_more() {
    let mut bench = Bench::new();
    bench.push(0, CONTROL_LEN);
    let (_, frozen) = bench.asked(0).unwrap();
    assert_eq!(bench.asked(500), None);
    for _ in 0..50 {
        let (id, member) = bench.asked(700).unwrap();
        assert_ne!(member, frozen);
        bench.answer(700, id, Verdict::Accepted);
        bench.push(700, CONTROL_LEN);
    }
}

#[test]
fn busy_members_are_asked_again_and_refusing_ones_are_not() {
    let mut bench = Bench::new();
    bench.push(0, CONTROL_LEN);
    let mut order = Vec::new();
    for verdict in [Verdict::Refused, Verdict::Busy, Verdict::Refused] {
        let (id, member) = bench.asked(0).unwrap();
        bench.answer(0, id, verdict);
        order.push(member);
    }
    assert_eq!(bench.asked(0), None);
    let (id, member) = bench.asked(100).unwrap();
    assert_eq!(member, order[1]);
    bench.answer(100, id, Verdict::Refused);
    assert_eq!((bench.asked(100), bench.forwarder.bytes()), (None, 0));
}

#[test]
fn a_pipeline_that_another_queue_has_filled_takes_one_cell() {
    let mut bench = Bench::new();
    for relay in bench.scene.layers[0].iter().cycle().take(3 * 7) {
        bench.connections.request(Now::test(0), Protocol::Relay, relay.peer(), Vec::new());
    }
    while bench.connections.poll_command().is_some() {}
    (0..30).for_each(|_| bench.push(0, CONTROL_LEN));
    bench.forwarder.advance(Now::test(0), &mut bench.connections, &|_| Some(Trust::Any));
    assert_eq!(std::iter::from_fn(|| bench.connections.poll_command()).count(), 3);
}
