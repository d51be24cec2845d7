//! Transfers across the LAN, and what a neighbour cannot learn by them.

use prost::Message as _;

use super::*;
use crate::protocol::crypto::test_rng;
use crate::protocol::endpoint::transfer::{Channel, NumberedTail, Way};
use crate::protocol::error::ErrorKind;
use crate::protocol::onion::Route;
use crate::protocol::proto::{
    Message, NearbyRequest, NearbyResponse, TicketKind, nearby_request::Kind,
};
use crate::protocol::transport::Protocol;

const CAROL: usize = 0;

/// Three devices with no swarm.
fn room() -> Network {
    let mut network = Network::new(1, Conditions::default());
    (0..3).for_each(|_| _ = network.add_by(config(&[]), None));
    network
}

fn order<T>(network: &mut Network, device: usize, command: EndpointCommand) -> Result<T, Error>
where
    T: TryFrom<crate::protocol::endpoint::Reply>,
{
    network.with_node(device, |node, now| node.command(now, command))
}

fn offer(network: &mut Network, chunks: usize) -> (TransferId, Link) {
    let (source, options) = (network.source(ALICE, chunks * CHUNK_LEN), OfferOptions::default());
    let command = EndpointCommand::OfferNearby { source, options };
    let issued: Box<(TransferId, Ticket)> = order(network, ALICE, command).unwrap();
    (issued.0, Link::parse(&issued.1.link).unwrap())
}

fn find(network: &mut Network, device: usize, link: &Link) -> Result<Ticket, Error> {
    loop {
        let reply: crate::protocol::endpoint::Reply =
            order(network, device, EndpointCommand::LookUpNearby(link.clone()))?;
        match String::try_from(reply) {
            Ok(text) => return Ok(Ticket::parse(&text).unwrap()),
            Err(_) => network.run_for(Duration::from_millis(100)),
        }
    }
}

fn accept(network: &mut Network, device: usize, ticket: &Ticket) -> Result<TransferId, Error> {
    let (ticket, folder, way) = (ticket.clone(), "/out".into(), Way::Nearby);
    order(network, device, EndpointCommand::Accept { ticket, folder, way })
}

fn begin(network: &mut Network, chunks: usize) -> Story {
    let (upload, link) = offer(network, chunks);
    let ticket = find(network, BOB, &link).unwrap();
    Story { upload, download: accept(network, BOB, &ticket).unwrap(), ticket }
}

/// What Alice answers a neighbour.
fn call(network: &mut Network, kind: Kind) -> NearbyResponse {
    let (frame, peer) =
        (NearbyRequest { kind: Some(kind) }.encode_to_vec(), libp2p::PeerId::random());
    let answer = network.with_node(ALICE, |node, now| {
        node.handle_request(now, Face::Nearby, Protocol::Relay, peer, frame.into())
    });
    NearbyResponse::decode(answer.unwrap()).unwrap()
}

#[test]
fn a_file_crosses_through_a_crash_of_each_end_and_then_the_lan_is_left() {
    let network = &mut room();
    let story = begin(network, 60);
    for (device, chunks) in [(ALICE, 10), (BOB, 30)] {
        network.run_to_chunk(&story, chunks);
        network.set_power(device, Power::Off);
        network.run_for(seconds(30));
        network.set_power(device, Power::On);
    }
    assert!(network.finish(&story) < seconds(15));
    assert!(network.run_until(seconds(10), |network| network.lan.is_empty()));
    for device in [ALICE, BOB] {
        let has_link = |record: &bytes::Bytes| record.windows(7).any(|part| part == b"spores1");
        assert!(!network.devices[device].records.0.values().any(has_link));
    }
}

#[test]
fn a_second_receiver_is_turned_away_and_a_wrong_link_is_not_found() {
    let network = &mut room();
    let story = begin(network, 60);
    network.run_to_chunk(&story, 1);
    let ticket = find(network, CAROL, &Link::parse(&story.ticket.link).unwrap()).unwrap();
    let late = accept(network, CAROL, &ticket).unwrap();
    assert_eq!(network.run_to_end(CAROL, late).error.unwrap().kind(), ErrorKind::TicketUsed);
    let wrong = Link::new(TicketKind::Nearby, ticket.expires, [1; 16], [2; 16]);
    assert_eq!(find(network, CAROL, &wrong).err().unwrap().kind(), ErrorKind::NotFound);
    network.finish(&story);
}

#[test]
fn neither_a_link_nor_a_ticket_can_have_a_device_connect_directly() {
    let network = &mut swarm(1, 12, &[]);
    let (_, link) = offer(network, 1);
    let ticket = find(network, CAROL, &link).unwrap();
    network.set_power(ALICE, Power::Off);
    assert!(network.run_until(seconds(10), |network| network.lan.is_empty()));
    let folder = || "/out".into();
    for command in [
        EndpointCommand::LookUp(link),
        EndpointCommand::Accept { ticket: ticket.clone(), folder: folder(), way: Way::Swarm },
        EndpointCommand::AcceptByHand { ticket: ticket.clone(), folder: folder() },
        EndpointCommand::Decline(ticket, Way::Swarm),
    ] {
        let error = order::<()>(network, BOB, command).unwrap_err();
        assert!(error.to_string().contains("--nearby"), "{error}");
    }
    assert!(!network.run_until(seconds(10), |network| !network.lan.is_empty()));
}

#[test]
fn a_neighbour_who_holds_an_anonymous_ticket_cannot_try_it_on_the_lan() {
    let network = &mut swarm(1, 12, &[]);
    let (anonymous, (_, link)) = (network.offer(ALICE, CHUNK_LEN), offer(network, 1));
    let nearby = find(network, BOB, &link).unwrap();
    let is_taken = [anonymous, nearby].map(|ticket| {
        let (rng, id) = (&mut test_rng(1), network.id_of(&ticket));
        let encoded = Route::nowhere(TransferId([1; 16])).to_tail().encode_to_vec().into();
        let (channel, tail) =
            (Channel::reply_to(&ticket, rng), NumberedTail { encoded, number: 0 });
        call(network, Kind::Packet(channel.seal(&Message::default(), &tail, rng)));
        network.status(ALICE, id).safety_words.is_some()
    });
    assert_eq!(is_taken, [false, true]);
}

#[test]
fn a_neighbour_who_offers_the_terms_of_an_anonymous_download_is_answered_like_any_other() {
    let network = &mut swarm(1, 12, &[]);
    let story = network.begin(1);
    network.finish(&story);
    let mut copy = story.ticket.clone();
    copy.tail = Route::nowhere(TransferId([1; 16]));
    assert_ne!(accept(network, BOB, &copy).unwrap(), story.download);
}

#[test]
fn a_knock_that_was_overheard_opens_nothing() {
    let network = &mut room();
    let (_, link) = offer(network, 1);
    network.tap = Some(Vec::new());
    find(network, BOB, &link).unwrap();
    let heard = network.tap.take().unwrap().into_iter().find(|crossing| crossing.to == ALICE);
    let knock = NearbyRequest::decode(heard.unwrap().frame).unwrap().kind.unwrap();
    assert!(matches!(knock, Kind::Knock(_)) && call(network, knock).ticket.is_empty());
}

#[test]
fn the_swarm_hears_nothing_of_it_and_no_guard_is_taken() {
    let network = &mut swarm(1, 12, &[]);
    network.dht_tap = Some(Vec::new());
    let story = begin(network, 8);
    network.finish(&story);
    network.run_for(seconds(120));
    assert_eq!((network.relayed_bytes(), network.dht_tap.take().unwrap()), (0, vec![]));
    assert!(network.guards(ALICE).is_empty() && network.guards(BOB).is_empty());
}
