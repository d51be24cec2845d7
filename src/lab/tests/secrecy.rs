//! Forward secrecy, against someone who records every cell and later takes the devices.

use prost::Message;

use super::*;
use crate::protocol::endpoint::transfer::{Channel, Packet, TicketKeys};
use crate::protocol::identity::Keys;
use crate::protocol::onion::{Peeled, Peeler, read_offer};
use crate::protocol::proto::{self, channel_record::Exchange, message::Body};
use crate::protocol::storage::Records;

const SERVER: usize = 5;
const CHUNKS: usize = 6;

/// What a thief makes of the cells that were recorded on their way to Bob.
#[derive(Debug, Default, PartialEq)]
struct Loot {
    pieces: BTreeSet<u64>,
    names: BTreeSet<String>,
}

/// Alice is about to deliver to Bob's inbox, whose key outlasts the delivery.
fn scene(has_exchange: bool) -> (Network, Ticket) {
    let mut network = swarm_with_unlisted_ends(1, 12, &[]);
    network.devices[BOB].config.has_exchange = has_exchange;
    network.skip(seconds(1));
    let inbox = network.open_inbox(BOB, OfferOptions::ticket_only());
    network.tap = Some(Vec::new());
    (network, inbox)
}

fn homes(network: &Network) -> [Records; 2] {
    [ALICE, BOB].map(|end| network.devices[end].records.clone())
}

/// The onion comes off with the keys in Bob's home, which last for 17 days.
fn packets(network: &Network, home: &Records) -> Vec<Packet> {
    let (now, rng) = (network.now(), &mut crate::protocol::crypto::test_rng(1));
    let [device, endpoint] = ["keys", "endpoint keys"]
        .map(|name| Keys::read_or_make(name, home, &mut Default::default(), now, rng).unwrap());
    let open = |frame: &bytes::Bytes| {
        let (entry, cell) = read_offer(frame.clone())?;
        let Peeled::Deliver(arrival) = Peeler::unkeyed().peel(&endpoint, &entry, cell) else {
            return None;
        };
        Packet::parse(arrival.open(now, [&device.squad])?.payload)
    };
    network
        .tap
        .iter()
        .flatten()
        .filter(|cell| cell.to == BOB)
        .filter_map(|cell| open(&cell.frame))
        .collect()
}

/// Tries every inbox key, and every field of 32 bytes in either home as each kind of key.
fn rob(network: &Network, homes: &[Records; 2]) -> Loot {
    let packets = packets(network, &homes[1]);
    assert!(packets.iter().filter(|packet| packet.header.piece.is_some()).count() > CHUNKS);
    let jobs = homes.iter().flat_map(|home| home.read_all::<proto::JobRecord>("job/").unwrap());
    let keys: Vec<_> =
        jobs.filter_map(|(_, job)| TicketKeys::from_record(job.transfer?.offer?)).collect();
    let by_ticket =
        keys.iter().flat_map(|keys| packets.iter().filter_map(|p| Channel::from_reply(keys, p)));
    let opened = by_ticket.into_iter().next().expect("the inbox's key opens the first packet");
    let fields = homes.iter().flat_map(|home| home.0.values()).flat_map(|value| value.windows(33));
    let secrets: BTreeSet<_> =
        fields.filter(|field| field[0] == 32).map(|field| field[1..].to_vec()).collect();
    let guess = |secret: Vec<u8>| {
        let keys = proto::ExchangeRecord {
            control_key: secret.clone(),
            content_key: secret,
            encapsulated: vec![],
        };
        let exchange = Some(Exchange::Exchanged(keys));
        Channel::from_record(proto::ChannelRecord { exchange, ..opened.to_record() }).unwrap()
    };
    let mut loot = Loot::default();
    for channel in secrets.into_iter().map(guess) {
        for message in packets.iter().filter_map(|packet| channel.open(packet)) {
            let name =
                message.proposal.and_then(|proposal| proposal.summary).map(|summary| summary.name);
            loot.names.extend(name.filter(|name| !name.is_empty()));
            if let Some(Body::Piece(piece)) = message.body {
                loot.pieces.insert(piece.number);
            }
        }
    }
    loot
}

#[test]
fn recorded_cells_stay_shut_once_the_transfer_has_ended_and_not_without_the_exchange() {
    for has_exchange in [true, false] {
        let (mut network, inbox) = scene(has_exchange);
        let id = network.deliver(ALICE, &inbox, CHUNKS * CHUNK_LEN);
        assert!(network.run_until(seconds(60), |net| net.status(ALICE, id).bytes_done > 0));
        let meanwhile = homes(&network);
        let status = network.run_to_end(ALICE, id);
        assert_eq!(
            (status.state, status.forward_secret),
            (TransferState::Complete, Some(has_exchange))
        );

        // Bob has had no confirmation yet, and still keeps what a receipt takes.
        let all = Loot { pieces: (0..=CHUNKS as u64).collect(), names: ["report".into()].into() };
        assert_eq!(rob(&network, &meanwhile).pieces, all.pieces);
        assert_eq!(
            rob(&network, &homes(&network)),
            if has_exchange { Loot::default() } else { all }
        );
        assert_eq!(network.conversations(BOB)[0].deliveries[0].name, "report");
    }
}

#[test]
fn a_ticket_that_was_stripped_of_the_exchange_carries_nothing() {
    let mut network = swarm(2, 10, &[]);
    let ticket = network.offer(ALICE, CHUNK_LEN);
    let mut body = proto::Ticket::decode(&ticket.to_body()[..]).unwrap();
    let terms = proto::Terms::decode(&body.terms[..]).unwrap();
    body.terms = proto::Terms { has_exchange: false, ..terms }.encode_to_vec();
    let text = crate::protocol::endpoint::transfer::armour::wrap(&body.encode_to_vec());
    let story = network.answer(Ticket::parse(&text).unwrap());
    network.run_for(seconds(120));
    assert_eq!(network.status(ALICE, story.upload).safety_words, None);
    network.skip(seconds(7 * crate::protocol::time::DAY));
    let status = network.run_to_end(BOB, story.download);
    assert_eq!((status.state, status.bytes_done), (TransferState::Failed, 0));
}

#[test]
fn the_exchange_outlasts_a_crash_of_either_end_at_any_step() {
    for (end, steps) in
        [ALICE, BOB].into_iter().flat_map(|end| (1..14).map(move |steps| (end, steps)))
    {
        let mut network = swarm_with_unlisted_ends(3, 8, &[]);
        let story = network.begin(2);
        network.devices[end].steps_left = Some(steps);
        network.run_for(seconds(5));
        network.set_power(end, Power::Off);
        network.set_power(end, Power::On);
        network.finish(&story);
        let sides = [(ALICE, story.upload), (BOB, story.download)];
        assert_eq!(sides.map(|(end, id)| network.status(end, id).forward_secret), [Some(true); 2]);
    }
}

#[test]
fn what_a_sibling_holds_has_it_only_if_the_receiver_has_spoken_and_both_ends_say_so() {
    let size = 3 * CHUNK_LEN;
    let mut network = swarm_with_unlisted_ends(4, 14, &[]);
    network.pair(&[BOB, SERVER]);
    let (inbox, source) =
        (network.open_inbox(BOB, OfferOptions::ticket_only()), network.letter(ALICE, size).0);
    let offer = network.offer_source(ALICE, &source);
    let (_, reply) = network.reply_by_hand(BOB, &offer);
    network.run_for(seconds(5));
    network.set_power(BOB, Power::Off);
    let upload = network.with_node(ALICE, |node, now| node.import(now, &reply)).unwrap();
    let delivery = network.with_node(ALICE, |node, now| node.deliver(now, &inbox, source)).unwrap();
    let is_held = |net: &mut Network| {
        [upload, delivery].map(|id| net.status(ALICE, id).bytes_held) == [size as u64; 2]
    };
    assert!(network.run_until(seconds(120), is_held));
    network.set_power(BOB, Power::On);
    assert_eq!(
        [upload, delivery].map(|id| network.run_to_end(ALICE, id).forward_secret),
        [Some(true), Some(false)]
    );
    let bobs = network.devices[BOB].node.status(network.now()).transfers;
    let received = bobs.iter().filter(|transfer| transfer.state == TransferState::Complete);
    let verdicts = received.map(|transfer| (transfer.inbox.is_some(), transfer.forward_secret));
    assert_eq!(BTreeSet::from_iter(verdicts), [(false, Some(true)), (true, Some(false))].into());
}
