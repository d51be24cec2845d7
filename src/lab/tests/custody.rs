use prost::Message as _;

use super::*;
use crate::protocol::crypto::Secret;
use crate::protocol::endpoint::transfer::Packet;
use crate::protocol::onion::Route;
use crate::protocol::proto::{self, Message, Outcome, message::Body};
use crate::protocol::time::{DAY, HOUR};
use crate::protocol::transport::Protocol;

const SERVER: usize = 5;
const CHUNKS: usize = 24;
const SIZE: u64 = (CHUNKS * CHUNK_LEN) as u64;

/// Alice offers and goes off; Bob's laptop answers by hand and goes off; Alice takes the reply in.
fn by_hand(seed: u64, settings: &[(&str, &str)]) -> (Network, Story) {
    let mut network = swarm(seed, 20, settings);
    network.pair(&[BOB, SERVER]);
    let ticket = network.offer(ALICE, SIZE as usize);
    network.set_power(ALICE, Power::Off);
    let (download, reply) = network.reply_by_hand(BOB, &ticket);
    network.set_power(BOB, Power::Off);
    network.set_power(ALICE, Power::On);
    let upload = network.with_node(ALICE, |node, now| node.import(now, &reply)).unwrap();
    (network, Story { ticket, upload, download })
}

fn all_held(seed: u64) -> (Network, Story) {
    let (mut network, story) = by_hand(seed, &[]);
    assert!(
        network.run_until(seconds(60), |net| net.status(ALICE, story.upload).bytes_held == SIZE)
    );
    (network, story)
}

#[test]
fn a_file_arrives_though_its_ends_are_never_online_together() {
    for seed in 0..4 {
        let (mut network, story) = all_held(seed);
        network.set_power(ALICE, Power::Off);
        network.skip(seconds(2 * DAY));
        network.set_power(BOB, Power::On);
        assert_eq!(network.run_to_end(BOB, story.download).state, TransferState::Complete);
        network.run_for(seconds(2));
        network.set_power(BOB, Power::Off);
        assert!(network.devices[SERVER].custody_store.is_empty());
        network.skip(seconds(DAY));
        network.set_power(ALICE, Power::On);
        network.finish(&story);
    }
}

#[test]
fn what_a_wiped_holder_lost_is_sent_again() {
    // Alice was restarted, slept, or stayed on; and the laptop is back before her or not.
    for (alice, laptop_first) in [(Power::Off, true), (Power::Frozen, true), (Power::On, false)] {
        let (mut network, story) = all_held(1);
        network.set_power(ALICE, alice);
        network.set_power(SERVER, Power::Off);
        network.devices[SERVER].custody_store.clear();
        if laptop_first {
            network.set_power(BOB, Power::On);
            network.run_for(seconds(600));
            assert_ne!(network.status(ALICE, story.upload).state, TransferState::Complete);
            network.set_power(ALICE, Power::On);
        } else {
            network.set_power(SERVER, Power::On);
            assert!(
                network.run_until(seconds(600), |net| net.devices[SERVER].custody_store.len()
                    > CHUNKS)
            );
            network.set_power(BOB, Power::On);
        }
        assert!(network.finish(&story) < seconds(90), "{alice:?}");
    }
}

#[test]
fn held_expires_when_its_holder_stays_away() {
    let (mut network, story) = all_held(2);
    network.set_power(SERVER, Power::Off);
    network.set_power(ALICE, Power::Frozen);
    (RELAYS..20).for_each(|device| network.set_power(device, Power::Off));
    network.run_for(seconds(6 * HOUR));
    assert_eq!(network.status(ALICE, story.upload).bytes_held, SIZE);
    network.set_power(ALICE, Power::On);
    network.run_for(seconds(1));
    assert_eq!(network.status(ALICE, story.upload).bytes_held, 0);
}

#[test]
fn a_full_quota_slows_the_sender_and_loses_nothing() {
    let (mut network, story) = by_hand(3, &[("custody_per_ticket", "2MiB")]);
    // The two ends take turns, so the file can only go in loads.
    for load in 0.. {
        assert!(load < 8);
        network.tap = Some(Vec::new());
        network.run_for(seconds(300));
        if network.status(ALICE, story.upload).state.has_ended() {
            break;
        }
        let held: usize =
            network.devices[SERVER].custody_store.values().map(|(_, packet)| packet.len()).sum();
        assert!(held < (2 << 20) + 50_000, "{held}");
        let is_chunk =
            |c: &&crate::lab::network::Crossing| c.from == ALICE && c.frame.len() > CHUNK_LEN;
        assert!(
            network.tap.iter().flatten().filter(is_chunk).count() < 2 * CHUNKS,
            "it keeps on sending"
        );
        network.set_power(ALICE, Power::Off);
        network.set_power(BOB, Power::On);
        network.run_for(seconds(30));
        network.set_power(BOB, Power::Off);
        network.set_power(ALICE, Power::On);
    }
    network.finish(&story);
}

#[test]
fn siblings_pass_cells_straight_on_and_take_over_when_the_receiver_sleeps() {
    let mut network = swarm(4, 24, &[]);
    network.pair(&[BOB, SERVER, 6]);
    let story = network.begin(80);
    network.run_to_chunk(&story, 20);
    assert_eq!(network.status(ALICE, story.upload).bytes_held, 0);
    network.set_power(BOB, Power::Frozen);
    assert!(network.run_until(seconds(90), |net| {
        let status = net.status(ALICE, story.upload);
        status.bytes_done + status.bytes_held == status.bytes_total
    }));
    network.set_power(ALICE, Power::Off);
    network.run_for(seconds(600));
    network.set_power(BOB, Power::On);
    assert_eq!(network.run_to_end(BOB, story.download).state, TransferState::Complete);
}

#[test]
fn the_senders_sibling_holds_the_last_acknowledgement() {
    let mut network = swarm(5, 20, &[]);
    network.pair(&[ALICE, SERVER]);
    let story = network.begin(3);
    network.run_to_end(BOB, story.download);
    network.set_power(ALICE, Power::Off);
    network.run_for(seconds(30));
    network.set_power(BOB, Power::Off);
    network.skip(seconds(HOUR));
    network.set_power(ALICE, Power::On);
    network.finish(&story);
}

#[test]
fn a_holder_passes_its_cells_to_a_sibling_that_is_online_more() {
    let mut network = swarm(6, 12, &[("round_seconds", "600")]);
    let phone = 6;
    network.pair(&[BOB, SERVER, phone]);
    (0..12)
        .filter(|device| *device != SERVER)
        .for_each(|device| network.set_power(device, Power::Off));
    network.run_for(seconds(4 * HOUR));
    (0..12).for_each(|device| network.set_power(device, Power::On));
    network.run_for(seconds(700));
    let story = network.begin(CHUNKS);
    network.run_to_chunk(&story, 1);
    network.set_power(BOB, Power::Off);
    network.run_for(seconds(120));
    [ALICE, phone].into_iter().for_each(|device| network.set_power(device, Power::Off));
    network.set_power(BOB, Power::On);
    assert_eq!(network.run_to_end(BOB, story.download).state, TransferState::Complete);
}

#[test]
fn a_cancelled_transfer_leaves_custody_and_the_sender_is_told() {
    let (mut network, story) = all_held(7);
    network.set_power(ALICE, Power::Off);
    network.set_power(BOB, Power::On);
    network.with_node(BOB, |node, now| node.cancel(now, story.download));
    network.run_for(seconds(10));
    network.set_power(BOB, Power::Off);
    assert!(network.devices[SERVER].custody_store.is_empty());
    network.set_power(ALICE, Power::On);
    assert_eq!(network.run_to_end(ALICE, story.upload).state, TransferState::Cancelled);
}

#[test]
fn a_reply_by_hand_is_not_sent_and_binds_the_ticket() {
    let mut network = swarm(8, 12, &[]);
    let ticket = network.offer(ALICE, CHUNK_LEN);
    let [(download, reply), (_, second)] =
        [BOB, RELAYS].map(|device| network.reply_by_hand(device, &ticket));
    network.skip(seconds(60));
    network.run_for(seconds(60));
    assert_eq!(
        network.status(ALICE, network.id_of(&ticket)).safety_words,
        None,
        "no reply has come"
    );
    let mut import =
        |device, text: &str| network.with_node(device, |node, now| node.import(now, text));
    assert!(import(BOB, &reply).unwrap_err().to_string().contains("no ticket of this device"));
    assert!(import(ALICE, &ticket.to_text()).unwrap_err().to_string().contains("wrong kind"));
    let upload = import(ALICE, &reply).unwrap();
    assert!(import(ALICE, &second).unwrap_err().to_string().contains("already used"));
    network.finish(&Story { ticket, upload, download });
}

#[test]
fn a_sibling_can_neither_read_what_it_holds_nor_say_complete() {
    let (mut network, story) = by_hand(9, &[("custody_per_ticket", "2MiB")]);
    network.run_for(seconds(60));
    let file = network.devices[ALICE].files[Path::new(SOURCE)].clone();
    let packets: Vec<_> =
        network.devices[SERVER].custody_store.values().map(|(_, packet)| packet.clone()).collect();
    let header = Packet::parse(packets.last().unwrap().clone()).unwrap().header;

    // Every key that the server has: its own, the squad's, and the one in the packets.
    let held_key = Secret::parse(&header.held_key).unwrap();
    let mut keys: Vec<_> =
        network.devices[SERVER].node.endpoint().squad().all_keys().cloned().collect();
    let own = network.devices[SERVER].node.keys();
    keys.extend([held_key.clone(), own.salt.clone(), own.squad.clone()]);
    for packet in &packets {
        assert!(
            file.chunks(CHUNK_LEN).all(|chunk| !packet.windows(16).any(|run| run == &chunk[..16]))
        );
        let packet = proto::Packet::decode(packet.clone()).unwrap();
        assert!(keys.iter().all(|key| key.open(&packet.sealed, &packet.header).is_none()));
    }

    let way_back = Route::parse_tail(&header.tail).unwrap();
    let mut send = |is_held: bool, key: &Secret, plain: Vec<u8>| {
        let header =
            proto::PacketHeader { id: way_back.id().0.to_vec(), is_held, ..Default::default() };
        let (header, rng) = (header.encode_to_vec(), &mut network.rng);
        let packet =
            proto::Packet { sealed: key.seal(&plain, &header, rng).into(), header: header.into() };
        let (cell, first) =
            (way_back.cell(&packet, rng).unwrap().into_bytes(), &way_back.first().0[0]);
        let frame =
            proto::RelayRequest { entry: first.entry.to_vec(), cell }.encode_to_vec().into();
        let (relay, server) =
            (network.index_of(first.contact.peer), network.devices[SERVER].peer());
        network.with_node(relay, |node, now| {
            node.handle_request(now, Face::Device, Protocol::Relay, server, frame)
        });
        network.run_for(seconds(2));
        network.status(ALICE, story.upload)
    };
    let complete =
        Message { body: Some(Body::End(Outcome::Complete.into())), ..Default::default() };
    for (is_held, key) in
        [false, true].into_iter().flat_map(|flag| keys.iter().map(move |key| (flag, key)))
    {
        let status = send(is_held, key, complete.encode_to_vec());
        assert!(!status.state.has_ended() && status.bytes_done == 0 && status.bytes_held < SIZE);
    }
    // The way itself works: what a sibling may say does arrive.
    let all = proto::Held { holder: 7, number: 1, pieces: vec![0, u64::MAX], ..Default::default() };
    let status = send(true, &held_key, all.encode_to_vec());
    assert_eq!((status.bytes_held, status.bytes_done), (SIZE, 0));
    network.set_power(SERVER, Power::Off);
    network.set_power(BOB, Power::On);
    network.finish(&story);
}
