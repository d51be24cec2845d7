use bytes::Bytes;
use prost::Message as _;
use rand::RngExt;

use super::*;
use crate::protocol::crypto::Secret;
use crate::protocol::endpoint::transfer::{Channel, NumberedTail};
use crate::protocol::identity::{Availability, Descriptor};
use crate::protocol::onion::Route;
use crate::protocol::proto::{self, Message, RelayRequest};
use crate::protocol::transport::Protocol;

fn holds(haystack: &[u8], needle: &[u8]) -> bool {
    haystack.windows(needle.len()).any(|window| window == needle)
}

#[test]
fn a_ticket_names_only_its_first_layer() {
    let mut network = swarm(1, 24, &[]);
    let story = network.begin(1);
    network.finish(&story);
    let letters: String =
        story.ticket.to_text().lines().filter(|line| !line.starts_with('-')).collect();
    let bytes = data_encoding::BASE32_NOPAD.decode(letters.as_bytes()).unwrap();

    let is_named = |index: &usize| {
        let device = &network.devices[*index];
        let public_key = device.node.keys().identity().public().to_bytes();
        let onion_key = device.node.keys().published().0;
        assert!(!holds(&bytes, onion_key.as_bytes()));
        holds(&bytes, &public_key) || holds(&bytes, &device.address.to_vec()[..5])
    };
    let named: BTreeSet<usize> = (0..24).filter(is_named).collect();
    let first =
        story.ticket.tail.first().0.iter().map(|member| network.index_of(member.contact.peer));
    assert_eq!(named, first.collect());
    let endpoint = network.devices[ALICE].identities[Face::Endpoint as usize];
    assert!(!holds(&bytes, &endpoint.to_bytes()));
}

#[test]
fn the_ends_exchange_cells_with_their_guards_alone() {
    let mut network = swarm_with_unlisted_ends(2, 24, &[]);
    network.tap = Some(Vec::new());
    let story = network.begin(20);
    network.finish(&story);
    let layers = network.layers(&story);
    for (end, guards) in [(ALICE, &layers[0]), (BOB, &layers[3])] {
        let crossings = network.tap.iter().flatten().filter(|c| c.from == end || c.to == end);
        let neighbours: BTreeSet<_> = crossings.map(|c| c.from + c.to - end).collect();
        assert!(neighbours.len() > 1 && neighbours.iter().all(|relay| guards.contains(relay)));
    }
}

#[test]
fn two_transfers_share_no_entry_and_no_layer_but_the_guards() {
    let mut network = swarm(3, 40, &[("layer_size", "3")]);
    let mut transfer = || {
        network.tap = Some(Vec::new());
        let story = network.begin(8);
        network.finish(&story);
        network.run_for(seconds(10));
        let entry = |frame: &Bytes| RelayRequest::decode(frame.clone()).unwrap().entry;
        let entries: BTreeSet<_> = network.tap.iter().flatten().map(|c| entry(&c.frame)).collect();
        (entries, network.layers(&story))
    };
    let ((entries, layers), (later_entries, later_layers)) = (transfer(), transfer());
    assert!(entries.is_disjoint(&later_entries));
    let same: Vec<_> = layers.iter().zip(&later_layers).map(|(one, other)| one == other).collect();
    assert_eq!(same, [true, false, false, true]);
}

#[test]
fn the_members_of_each_layer_are_used_evenly() {
    const CHUNKS: usize = 400;
    // A relay that is in two layers in a row passes cells to itself, unseen by the tap.
    let is_apart = |layers: Vec<Vec<usize>>| {
        layers.windows(2).all(|two| two[0].iter().all(|r| !two[1].contains(r)))
    };
    let begin = |seed| {
        let mut network =
            swarm_with_unlisted_ends(seed, 60, &[("layer_size", "4"), ("guard_count", "4")]);
        let story = network.begin(CHUNKS);
        network.run_until(seconds(10), |net| {
            net.devices[ALICE].node.endpoint().transfers().route(story.upload).is_some()
        });
        is_apart(network.layers(&story)).then_some((network, story))
    };
    let (mut network, story) = (4..14).find_map(begin).unwrap();
    let mut counts = std::collections::BTreeMap::<Vec<u8>, usize>::new();
    network.tap = Some(Vec::new());
    network.run_until(seconds(600), |net| {
        for crossing in
            net.tap.as_mut().unwrap().drain(..).filter(|c| c.frame.len() > CHUNK_LEN && c.to != BOB)
        {
            *counts.entry(RelayRequest::decode(crossing.frame).unwrap().entry).or_default() += 1;
        }
        net.status(ALICE, story.upload).state.has_ended()
    });
    network.finish(&story);
    // Each entry is one member's place in one layer. A fair share is 100, give or take 8.7.
    assert_eq!(counts.len(), 16);
    assert!(counts.values().all(|count| (65..=135).contains(count)), "{:?}", counts.values());
}

/// Bob holds a ticket, suspects Alice, and sends her a reply by a last layer of his own making.
/// Returns her verdict, and how many more cells there were in the next minute than without it.
fn probe(knows_squad_key: bool, id_matches: bool) -> (Option<Bytes>, usize) {
    let [(verdict, with), (_, without)] =
        [true, false].map(|is_sent| cells_after(knows_squad_key, id_matches, is_sent));
    (verdict, with - without)
}

fn cells_after(knows_squad_key: bool, id_matches: bool, is_sent: bool) -> (Option<Bytes>, usize) {
    let mut network = swarm(5, 12, &[]);
    let ticket = network.offer(ALICE, 1);
    let (now, bob) = (network.now(), network.devices[BOB].peer());
    let (keys, rng) = (network.devices[ALICE].node.keys(), &mut network.rng);
    let suspect = [Descriptor::issue(keys, vec![], Availability { next_round: 0, next_day: 0 }, 0)];
    let squad_key = if knows_squad_key { keys.squad.clone() } else { Secret::random(rng) };
    // Else it is the tail of another of her tickets, and an answer would tie the two together.
    let id = if id_matches { ticket.tail.id() } else { TransferId([1; 16]) };
    let route = Route::ending_at(&suspect, &squad_key, keys.peer(), id, now.unix() + 60, rng);
    let way_back =
        NumberedTail { encoded: ticket.tail.to_tail().encode_to_vec().into(), number: 1 };
    let message = Message { ask: true, ..Default::default() };
    let packet = Channel::reply_to(&ticket, rng).seal(&message, &way_back, rng);
    let cell = route.cell(&packet, rng).unwrap().into_bytes();
    let frame = RelayRequest { entry: route.first().0[0].entry.to_vec(), cell }.encode_to_vec();

    network.tap = Some(Vec::new());
    let verdict = network.with_node(ALICE, |node, now| {
        is_sent
            .then(|| node.handle_request(now, Face::Device, Protocol::Relay, bob, frame.into()))?
    });
    network.run_for(seconds(60));
    (verdict, network.tap.unwrap().len())
}

#[test]
fn a_forged_deliver_gets_no_answer() {
    let (verdict, answered) = probe(true, true);
    assert!(answered > 0, "with the squad's key the very same probe is answered");
    assert_eq!(probe(false, true), (verdict.clone(), 0));
    assert_eq!(probe(true, false), (verdict, 0));
}

#[test]
fn a_replayed_cell_is_accepted_and_goes_no_further() {
    let mut network = swarm(6, 12, &[]);
    network.tap = Some(Vec::new());
    let story = network.begin(2);
    network.finish(&story);
    network.run_for(seconds(10));
    let crossings = network.tap.replace(Vec::new()).unwrap();
    assert!(crossings.len() > 20);
    for crossing in crossings {
        let peer = network.devices[crossing.from].peer();
        let answer = network.with_node(crossing.to, |node, now| {
            node.handle_request(now, crossing.face, Protocol::Relay, peer, crossing.frame)
        });
        assert_eq!(
            proto::RelayResponse::decode(answer.unwrap()).unwrap().verdict(),
            proto::Verdict::Accepted
        );
    }
    network.run_for(seconds(10));
    assert_eq!(network.tap.unwrap().len(), 0);
}

#[test]
fn mangled_requests_are_turned_down_and_harm_no_transfer() {
    let mut network = swarm(7, 12, &[]);
    let story = network.begin(6);
    network.tap = Some(Vec::new());
    network.run_to_chunk(&story, 1);
    let cell = network.tap.take().unwrap().remove(0);
    let accepted =
        proto::RelayResponse { verdict: proto::Verdict::Accepted.into() }.encode_to_vec();
    let stranger = network.devices[RELAYS].peer();
    let wanted = proto::Swap { wanted: Some(u32::MAX), ..Default::default() }.encode_to_vec();
    let swap_frame = network.with_node(BOB, |node, now| {
        node.handle_request(now, Face::Device, Protocol::Sampling, stranger, wanted.into())
    });

    let answer = |network: &mut Network, protocol, frame: Vec<u8>| {
        network.with_node(cell.to, |node, now| {
            node.handle_request(now, Face::Device, protocol, stranger, frame.into())
        })
    };
    let whole = answer(&mut network, Protocol::Relay, cell.frame.to_vec());
    assert_eq!(whole.unwrap(), accepted, "the relay that it is for takes the whole cell");

    for (protocol, genuine) in
        [(Protocol::Relay, &cell.frame), (Protocol::Sampling, &swap_frame.unwrap())]
    {
        for round in 0..500 {
            let mut frame = genuine.to_vec();
            let place = network
                .rng
                .random_range(0..frame.len().min(if round % 2 == 0 { 100 } else { usize::MAX }));
            match round % 3 {
                0 => frame.truncate(place),
                1 => frame[place] ^= network.rng.random_range(1..=255),
                _ => network.rng.fill_bytes(&mut frame[place..]),
            }
            let is_whole = frame == **genuine;
            assert!(
                is_whole || answer(&mut network, protocol, frame) != Some(accepted.clone().into())
            );
        }
    }
    let (relay, now) = (&network.devices[cell.to].node, network.now());
    assert_eq!(relay.status(now).relays_known, 11);
    for known in relay.view(now).relay.sampling().descriptors() {
        let real = &network.devices[network.index_of(known.peer())];
        assert_eq!(
            (known.onion_key, &known.contact.addresses[..]),
            (real.node.keys().published().0, &[real.address.clone()][..])
        );
    }
    network.finish(&story);
}
