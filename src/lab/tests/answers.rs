//! Alice is the source, and Bob owns the inbox.

use super::*;
use crate::protocol::time::{DAY, HOUR};

const SERVER: usize = 5;

fn desk(seed: u64) -> (Network, Ticket) {
    let mut network = swarm_with_unlisted_ends(seed, 20, &[]);
    network.pair(&[BOB, SERVER]);
    let made = network.open_inbox(BOB, OfferOptions::default().lasting(seconds(60 * DAY)));
    let id = network.id_of(&made);
    let link = network.await_link(BOB, id);
    let inbox = network.look_up(ALICE, &link).unwrap();
    (network, inbox)
}

fn converse(network: &mut Network, sender: usize, inbox: &Ticket) {
    let (source, inbox) = (network.letter(sender, 100).0, inbox.clone());
    let command = EndpointCommand::Converse { inbox, source, folder: "/out".into() };
    let id = network.with_node(sender, |node, now| node.command(now, command)).unwrap();
    assert_eq!(network.run_to_end(sender, id).state, TransferState::Complete);
}

/// To the newest delivery.
fn back(network: &Network, device: usize) -> Recipient {
    Recipient::Answer(network.conversations(device)[0].deliveries[0].id[..8].into())
}

#[test]
fn a_source_finds_the_answer_days_later_though_only_the_owners_sibling_is_on() {
    for (seed, days) in [(1, 0), (2, 3), (3, 12)] {
        let (mut network, inbox) = desk(seed);
        converse(&mut network, ALICE, &inbox);
        network.set_power(ALICE, Power::Off);
        network.run_for(seconds(HOUR));
        let (answer, content) = network.write(BOB, back(&network, BOB), 3 * CHUNK_LEN);
        network.run_for(seconds(60));
        network.set_power(BOB, Power::Off);
        for _ in 0..days {
            network.skip(seconds(DAY));
            network.run_for(seconds(HOUR / 4));
        }
        network.set_power(ALICE, Power::On);
        network.await_copy(ALICE, &content, 900);
        // The sibling could not read it.
        let held = network.devices[SERVER].custody_store.values();
        assert!(
            held.into_iter()
                .all(|(_, packet)| !packet.windows(16).any(|run| run == &content[..16]))
        );

        let (_, second) = network.write(ALICE, back(&network, ALICE), 10);
        network.set_power(BOB, Power::On);
        network.await_copy(BOB, &second, 900);
        assert_eq!(network.run_to_end(BOB, answer).state, TransferState::Complete);
        assert_eq!(network.copies(ALICE, &content), 1);
        for end in [ALICE, BOB] {
            let listed = network.conversations(end);
            assert_eq!((listed.len(), listed[0].deliveries.len()), (1, 3), "{listed:?}");
        }
    }
}

#[test]
fn two_conversations_of_one_source_are_not_tied_together() {
    let (mut network, inbox) = desk(4);
    (0..2).for_each(|_| converse(&mut network, ALICE, &inbox));
    assert_eq!(network.conversations(BOB).iter().filter(|one| one.can_answer).count(), 2);
}

/// Bob keeps his records from the middle of a delivery, with Alice's tail in them, and starts from them
/// after so long. Gives whether her device then shows any life.
fn answers_a_kept_tail(after: u64) -> bool {
    let (mut network, inbox) = desk(5);
    let sent = network.deliver(ALICE, &inbox, 40 * CHUNK_LEN);
    assert!(network.run_until(seconds(60), |net| net.status(ALICE, sent).bytes_done > 0));
    let kept = network.devices[BOB].records.clone();
    assert_eq!(network.run_to_end(ALICE, sent).state, TransferState::Complete);

    let refusal = |network: &mut Network| {
        let (to, source) = (back(network, BOB), network.letter(BOB, 1).0);
        network.with_node(BOB, |node, now| node.write(now, to, source)).unwrap_err().to_string()
    };
    assert!(
        refusal(&mut network).contains("no way back") && !network.conversations(BOB)[0].can_answer
    );
    assert!(!network.devices[ALICE].records.0.keys().any(|name| name.starts_with("link/")));
    network.run_for(seconds(after));
    network.set_power(BOB, Power::Off);
    let bob = &mut network.devices[BOB];
    (bob.records, bob.files, bob.placed) = (kept, Default::default(), Default::default());
    network.set_power(BOB, Power::On);
    let is_open = |network: &Network| {
        network.devices[BOB].node.endpoint().transfers().iter().any(|t| t.is_open_delivery())
    };
    assert!(is_open(&network));
    network.run_until(seconds(300), |net| !is_open(net))
}

#[test]
fn a_delivery_without_leave_has_no_way_back_once_its_end_is_known() {
    assert_eq!([5, HOUR].map(answers_a_kept_tail), [true, false]);
}

/// Bob takes an answer that he has sealed for Alice, and sends it by a link that he suspects is hers.
#[test]
fn a_packet_for_one_link_is_not_taken_by_way_of_another() {
    use prost::Message;

    use crate::protocol::proto;
    use crate::protocol::transport::Protocol;

    let (mut network, inbox) = desk(6);
    converse(&mut network, ALICE, &inbox);
    let anonymous = network.open_inbox(ALICE, OfferOptions::ticket_only()).tail;
    network.set_power(ALICE, Power::Off);
    network.run_for(seconds(HOUR));
    network.write(BOB, back(&network, BOB), 1);
    network.run_for(seconds(60));
    let stored = network.devices[SERVER].custody_store.values();
    let sealed: Vec<_> = stored.map(|(_, packet)| packet.clone()).collect();
    [BOB, SERVER].into_iter().for_each(|device| network.set_power(device, Power::Off));
    // What they have sent must run out at her guards first.
    network.run_for(seconds(30));
    network.set_power(ALICE, Power::On);
    network.run_for(seconds(30));

    let transfers = |net: &Network| net.devices[ALICE].node.endpoint().transfers().iter().count();
    let (before, heard) = (transfers(&network), network.devices[ALICE].cells_heard);
    let id = anonymous.id().0.to_vec();
    let header = proto::PacketHeader { id, is_dispatched: true, ..Default::default() };
    let member = &anonymous.first().0[0];
    for sealed in sealed {
        let outer = proto::Packet { header: header.encode_to_vec().into(), sealed };
        let cell = anonymous.cell(&outer, &mut network.rng).unwrap().into_bytes();
        let request = proto::RelayRequest { entry: member.entry.to_vec(), cell };
        let relay = network.index_of(member.contact.peer);
        network.push(0, relay, Protocol::Relay, request.encode_to_vec().into());
    }
    network.run_for(seconds(5));
    assert!(network.devices[ALICE].cells_heard > heard);
    assert_eq!(transfers(&network), before);
}
