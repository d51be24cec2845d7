//! What is made with no network.

use super::*;
use crate::protocol::endpoint::Shortage;
use crate::protocol::time::HOUR;

fn offline(command: EndpointCommand) -> EndpointCommand {
    EndpointCommand::Offline(Box::new(command))
}

/// Alice and Bob have just started, and reach nobody.
fn cut_off(seed: u64, has_pool: bool) -> Network {
    let mut network = swarm_with_unlisted_ends(seed, 60, &[]);
    if has_pool {
        let story = network.begin(1);
        network.finish(&story);
        network.run_for(seconds(HOUR / 3));
    }
    [ALICE, BOB].into_iter().for_each(|end| network.devices[end].reaches = Some(BTreeSet::new()));
    network.skip(seconds(HOUR));
    network
}

fn reconnect(network: &mut Network) {
    [ALICE, BOB].into_iter().for_each(|end| network.devices[end].reaches = None);
    network.skip(seconds(HOUR));
}

fn offer(network: &mut Network, options: OfferOptions) -> Routed<Ticket> {
    let command =
        offline(EndpointCommand::Offer { source: network.source(ALICE, 2 * CHUNK_LEN), options });
    let ticket = network.with_node(ALICE, |node, now| node.routed(now, command)).unwrap();
    ticket.map(|issued: Box<(TransferId, Ticket)>| issued.1)
}

#[test]
fn a_link_needs_only_keys_and_is_published_when_a_network_comes() {
    let mut network = cut_off(1, false);
    let made = offer(&mut network, OfferOptions::default()).unwrap();
    let reveal = EndpointCommand::Reveal(network.id_of(&made));
    network.with_node(ALICE, |node, now| node.command::<()>(now, reveal)).unwrap();
    assert!(network.status(ALICE, network.id_of(&made)).unpublished);
    reconnect(&mut network);
    assert!(
        network.run_until(seconds(120), |net| !net.status(ALICE, net.id_of(&made)).unpublished)
    );
    let ticket = network.look_up(BOB, &Link::parse(&made.link).unwrap()).unwrap();
    let story = network.answer(ticket);
    network.finish(&story);
}

#[test]
fn a_ticket_and_a_reply_are_made_from_a_stored_pool_and_not_without() {
    let without = offer(&mut cut_off(2, false), OfferOptions::ticket_only());
    assert_eq!(without.err(), Some(Shortage::NoneStored));

    let mut network = cut_off(2, true);
    let ticket = offer(&mut network, OfferOptions::ticket_only()).unwrap();
    let accept =
        offline(EndpointCommand::AcceptByHand { ticket: ticket.clone(), folder: "/out".into() });
    let (download, reply): (TransferId, String) =
        network.with_node(BOB, |node, now| node.routed(now, accept)).unwrap().unwrap();
    let upload = network.with_node(ALICE, |node, now| node.import(now, &reply)).unwrap();
    reconnect(&mut network);
    network.finish(&Story { ticket, upload, download });
}
