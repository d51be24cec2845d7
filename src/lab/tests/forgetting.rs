//! What is stored of a transfer once it has ended.

use prost::encoding::encode_varint;

use super::*;
use crate::protocol::error::ErrorKind;
use crate::protocol::time::DAY;

const SIBLINGS: [usize; 2] = [5, 6];
const SIZE: usize = 1_234_567;

/// All that someone who has the ticket, and was the other end, could look for.
fn marks(network: &Network, ticket: &Ticket) -> Vec<(&'static str, Vec<u8>)> {
    let varint = |number: u64| {
        let mut bytes = Vec::new();
        encode_varint(number, &mut bytes);
        bytes
    };
    let ends = [ALICE, BOB].map(|end| network.devices[end].node.endpoint().transfers());
    let ids = ends.iter().flat_map(|transfers| transfers.iter()).map(|transfer| transfer.tail_id);
    let mut marks = vec![
        ("link", ticket.link.clone().into_bytes()),
        ("key", Link::parse(&ticket.link).unwrap().locator().key.to_vec()),
        ("hash", ticket.hash().to_vec()),
        ("secret", ticket.secret.expose().to_vec()),
        ("expiry", varint(ticket.expires)),
        ("size", [vec![4 << 3], varint(SIZE as u64)].concat()),
    ];
    marks.extend(ids.flat_map(|id| [("id", id.0.to_vec()), ("id", id.to_string().into_bytes())]));
    marks
}

/// Which of them a device has in its records, or in an old value that nothing has scrubbed.
fn found(
    network: &Network,
    device: usize,
    marks: &[(&'static str, Vec<u8>)],
) -> BTreeSet<&'static str> {
    let device = &network.devices[device];
    // A relay keeps DHT records for anyone.
    let records =
        device.records.0.iter().chain(device.unscrubbed.iter().map(|(name, value)| (name, value)));
    let own: Vec<_> = records.filter(|(name, _)| !name.starts_with("dht/")).collect();
    let has = |mark: &[u8]| {
        let mut texts = own.iter().flat_map(|(name, value)| [name.as_bytes(), value]);
        texts.any(|text| text.windows(mark.len()).any(|run| run == mark))
    };
    let mut found: BTreeSet<_> =
        marks.iter().filter(|(_, mark)| has(mark)).map(|(what, _)| *what).collect();
    found.extend(own.iter().any(|(name, _)| name.starts_with("layer/")).then_some("layer"));
    found.extend((!device.custody_store.is_empty()).then_some("custody"));
    found
}

fn scene(seed: u64) -> Network {
    let mut network = swarm_with_unlisted_ends(seed, 24, &[]);
    network.pair(&[ALICE, SIBLINGS[0]]);
    network.pair(&[BOB, SIBLINGS[1]]);
    network
}

#[track_caller]
fn assert_forgotten(network: &mut Network, marks: &[(&'static str, Vec<u8>)]) {
    network.run_for(seconds(60));
    for device in [ALICE, BOB].into_iter().chain(SIBLINGS) {
        assert_eq!(found(network, device, marks), BTreeSet::new(), "device {device}");
    }
}

#[test]
fn nothing_stored_ties_either_end_or_its_sibling_to_an_offer_that_is_through() {
    for receivers in [1, 2] {
        let mut network = scene(1);
        let (source, options) =
            (network.source(ALICE, SIZE), OfferOptions::default().receivers(receivers));
        let made = network.issue(ALICE, |node, now| node.offer(now, source.clone(), options));
        let link = network.await_link(ALICE, network.id_of(&made));
        let ticket = network.look_up(BOB, &link).unwrap();
        let story = network.answer(ticket);
        network.run_to_chunk(&story, 1);
        let marks = marks(&network, &story.ticket);
        let all = ["expiry", "hash", "id", "key", "layer", "link", "secret", "size"];
        assert_eq!(found(&network, ALICE, &marks), all.into());
        assert!(found(&network, SIBLINGS[0], &marks).is_superset(&["id", "key"].into()));
        network.run_to_end(BOB, story.download);
        (1..receivers).for_each(|_| _ = network.accept(9, &story.ticket));
        network.finish(&story);
        assert_forgotten(&mut network, &marks);

        network.skip(seconds(1));
        for (end, id) in [(ALICE, story.upload), (BOB, story.download)] {
            let status = network.status(end, id);
            assert_eq!(
                (status.state, status.bytes_total, status.size_is_rounded),
                (TransferState::Complete, 1 << 20, true)
            );
        }
        let bob = &network.devices[BOB].node;
        assert_eq!(
            bob.endpoint().transfers().check_ticket(bob.view(network.now()), &story.ticket),
            Ok(None)
        );
    }
}

#[test]
fn a_sender_forgets_an_inbox_at_once_and_its_owner_when_it_is_closed() {
    let mut network = scene(2);
    let made = network.open_inbox(BOB, OfferOptions::default());
    let link = network.await_link(BOB, network.id_of(&made));
    let inbox = network.look_up(ALICE, &link).unwrap();
    let id = network.deliver(ALICE, &inbox, SIZE);
    network.run_to_end(ALICE, id);
    network.run_for(seconds(30));
    let marks = marks(&network, &inbox);
    assert_eq!(found(&network, ALICE, &marks), BTreeSet::new());
    assert!(found(&network, BOB, &marks).contains("link"));
    network.cancel(BOB, &inbox);
    assert_forgotten(&mut network, &marks);
}

#[test]
fn the_history_lasts_three_days_or_until_it_is_cleared_and_a_replay_brings_nothing_back() {
    let jobs = |network: &Network, device: usize| {
        network.devices[device].records.0.keys().filter(|name| name.starts_with("job/")).count()
    };
    let mut network = swarm_with_unlisted_ends(3, 12, &[]);
    let inbox = network.open_inbox(BOB, OfferOptions::ticket_only());
    network.tap = Some(Vec::new());
    let id = network.deliver(ALICE, &inbox, 10);
    network.run_to_end(ALICE, id);
    network.run_for(seconds(5));
    let cells = network.tap.take().unwrap();

    network
        .with_node(BOB, |node, now| node.command::<()>(now, EndpointCommand::ClearHistory))
        .unwrap();
    network.skip(seconds(3 * DAY - 3600));
    network.run_for(seconds(120));
    // The guards have restarted, and take the same cells again.
    let guards = network.guards(BOB);
    for cell in cells.iter().filter(|cell| guards.contains(&cell.to) && cell.from != BOB) {
        network.push(
            cell.from,
            cell.to,
            crate::protocol::transport::Protocol::Relay,
            cell.frame.clone(),
        );
    }
    network.run_for(seconds(30));
    assert_eq!(network.devices[BOB].node.status(network.now()).transfers.len(), 1);
    assert!(network.conversations(BOB).is_empty());
    assert_eq!(network.status(ALICE, id).state, TransferState::Complete);

    network.skip(seconds(DAY + 3600));
    network.run_for(seconds(120));
    let error = network.devices[ALICE].node.transfer_status(network.now(), id).unwrap_err();
    assert_eq!((error.kind(), jobs(&network, ALICE)), (ErrorKind::UnknownTransfer, 0));
}
