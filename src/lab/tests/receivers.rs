use super::*;
use crate::protocol::error::ErrorKind;
use crate::protocol::time::DAY;

const CHUNKS: usize = 30;

fn offer(network: &mut Network, receivers: u32) -> (TransferId, Link, Vec<u8>) {
    let ((source, content), options) =
        (network.letter(ALICE, CHUNKS * CHUNK_LEN), OfferOptions::default().receivers(receivers));
    let made = network.issue(ALICE, |node, now| node.offer(now, source.clone(), options));
    let id = network.id_of(&made);
    (id, network.await_link(ALICE, id), content)
}

fn seats(network: &Network, offer: TransferId) -> Vec<TransferStatus> {
    let all = network.devices[ALICE].node.status(network.now()).transfers.into_iter();
    all.filter(|transfer| transfer.offer == Some(offer.to_string())).collect()
}

#[test]
fn a_link_for_three_serves_three_through_a_restart_and_turns_the_fourth_away() {
    let mut network = swarm_with_unlisted_ends(1, 24, &[]);
    let (offer, link, content) = offer(&mut network, 3);
    let tickets = [5, 6, 7, 8].map(|device| network.look_up(device, &link).unwrap());
    let downloads = [5, 6].map(|device| network.accept(device, &tickets[device - 5]));
    let both_move = |net: &mut Network| {
        let seats = seats(net, offer);
        seats.iter().filter(|seat| seat.bytes_done > 0 && !seat.state.has_ended()).count() == 2
    };
    assert!(network.run_until(seconds(60), both_move));
    network.set_power(ALICE, Power::Off);
    network.set_power(ALICE, Power::On);
    let words = [5, 6].map(|device| network.run_to_end(device, downloads[device - 5]).safety_words);
    assert!(words[0].is_some() && words[0] != words[1]);

    network.skip(seconds(2 * DAY));
    network.run_for(seconds(60));
    assert!(!network.status(ALICE, offer).state.has_ended());
    let ticket = network.look_up(7, &link).unwrap();
    network.accept(7, &ticket);
    assert!(network.run_until(seconds(60), |net| seats(net, offer).len() == 3));
    network.set_power(ALICE, Power::Off);
    network.set_power(ALICE, Power::On);
    let fourth = network.accept(8, &tickets[3]);
    assert_eq!(network.run_to_end(8, fourth).error.unwrap().kind(), ErrorKind::TicketUsed);
    assert_eq!(network.run_to_end(ALICE, offer).state, TransferState::Complete);
    assert_eq!([5, 6, 7, 8].map(|device| network.copies(device, &content)), [1, 1, 1, 0]);
    network.run_for(seconds(30));
    assert_eq!(network.look_up(9, &link).err().unwrap().kind(), ErrorKind::TicketUsed);
}

#[test]
fn a_receiver_that_stalls_holds_nobody_up() {
    let time = |has_stalled: bool| {
        let mut network = swarm_with_unlisted_ends(2, 24, &[]);
        let (_, link, content) = offer(&mut network, 2);
        let ticket = network.look_up(BOB, &link).unwrap();
        let slow = network.add(Config { unlisted: true, ..config(&[]) });
        network.run_for(seconds(10));
        if has_stalled {
            let id = network.accept(slow, &ticket);
            assert!(network.run_until(seconds(60), |net| net.status(slow, id).bytes_done > 0));
            network.set_power(slow, Power::Frozen);
        }
        let start = network.now().tick;
        network.accept(BOB, &ticket);
        network.await_copy(BOB, &content, 120);
        network.now().since(start)
    };
    let (beside, alone) = (time(true), time(false));
    assert!(beside < 2 * alone, "{beside:?} {alone:?}");
}

#[test]
fn a_ticket_does_not_say_how_many_it_is_for() {
    let mut network = swarm(3, 12, &[("layer_size", "3")]);
    let sizes = [1, 9].map(|receivers| {
        let link = offer(&mut network, receivers).1;
        let ticket = network.look_up(BOB, &link).unwrap();
        (link.kind, ticket.kind(), ticket.summary().unwrap().size, ticket.to_body().len() / 16)
    });
    assert_eq!(sizes[0], sizes[1]);
}
