//! Single mishaps, and what the users are told of them.

use super::*;
use crate::protocol::node::Checkup;
use crate::protocol::relay::Twin;

#[test]
fn both_ends_wait_for_the_senders_disk_and_say_so() {
    let mut network = swarm(1, 10, &[]);
    let story = network.begin(40);
    network.run_to_chunk(&story, 5);
    network.devices[ALICE].disk_is_away = true;
    network.run_for(seconds(300));
    let [alice, bob] =
        [(ALICE, story.upload), (BOB, story.download)].map(|(end, id)| network.status(end, id));
    assert!(alice.note.unwrap().starts_with("the disk is not there"));
    assert_eq!(bob.note.unwrap(), "waiting for the sender's disk");
    network.devices[ALICE].disk_is_away = false;
    assert!(network.finish(&story) < seconds(30));
}

#[test]
fn partial_data_is_removed_when_its_disk_comes_back_even_after_a_restart() {
    let mut network = swarm(2, 10, &[]);
    let story = network.begin(40);
    network.run_to_chunk(&story, 5);
    network.devices[BOB].disk_is_away = true;
    network.with_node(BOB, |node, now| node.cancel(now, story.download));
    [Power::Off, Power::On].into_iter().for_each(|power| network.set_power(BOB, power));
    network.run_for(seconds(60));
    let status = network.status(BOB, story.download);
    assert!(status.state.has_ended() && status.note.unwrap().contains("still to be removed"));
    network.devices[BOB].disk_is_away = false;
    assert!(network.run_until(seconds(30), |network| network.devices[BOB].files.is_empty()));
}

#[test]
fn a_stopped_node_shows_how_far_it_had_come() {
    let mut network = swarm(3, 10, &[]);
    let story = network.begin(60);
    network.run_to_chunk(&story, 20);
    let before = network.status(ALICE, story.upload).bytes_done;
    network.shut_down(ALICE);
    network.set_power(ALICE, Power::On);
    assert!(before > 0 && network.status(ALICE, story.upload).bytes_done == before);
}

#[test]
fn a_copy_that_runs_too_is_noticed_and_a_move_is_not_taken_for_one() {
    let twin = |network: &Network, device: usize| {
        let answer = network.devices[device].node.query(network.now(), &Query::Checkup).unwrap();
        Checkup::try_from(answer).ok().unwrap().twin
    };
    let mut network = swarm(4, 10, &[]);
    network.set_power(BOB, Power::Off);
    network.move_to(BOB, "/ip4/99.0.0.1/tcp/1".parse().unwrap());
    network.set_power(BOB, Power::On);
    let copy = network.add(config(&[]));
    network.set_power(copy, Power::Off);
    network.devices[copy].records = network.devices[ALICE].records.clone();
    network.set_power(copy, Power::On);
    network.devices[copy].identities[0] = network.devices[ALICE].peer();
    network.run_for(seconds(600));
    let noticed: Vec<_> =
        (0..=copy).filter(|device| twin(&network, *device) == Some(Twin::Seen)).collect();
    assert!(
        !noticed.is_empty() && noticed.iter().all(|d| [ALICE, copy].contains(d)),
        "{noticed:?}"
    );
}

#[test]
fn a_sibling_passes_on_no_receipt_that_a_crash_could_undo() {
    let mut network = swarm_with_unlisted_ends(6, 10, &[]);
    let sibling = network.add(Config { unlisted: true, ..config(&[]) });
    network.pair(&[BOB, sibling]);
    let story = network.begin(8);
    network.run_to_chunk(&story, 1);
    network.devices[BOB].store_is_stuck = true;
    assert_eq!(network.run_to_end(BOB, story.download).state, TransferState::Complete);
    network.run_for(seconds(5));
    network.set_power(BOB, Power::Off);
    network.run_for(seconds(120));
    assert!(!network.status(ALICE, story.upload).state.has_ended());
    network.set_power(BOB, Power::On);
    network.finish(&story);
}

#[test]
fn a_transfer_ends_when_the_other_side_takes_it_to_have_ended() {
    let mut network = swarm(7, 10, &[]);
    let story = network.begin(40);
    network.run_to_chunk(&story, 5);
    let backup = network.devices[BOB].records.clone();
    network.with_node(BOB, |node, now| node.cancel(now, story.download));
    network.run_to_end(ALICE, story.upload);
    network.set_power(BOB, Power::Off);
    network.devices[BOB].records = backup;
    network.set_power(BOB, Power::On);
    assert_eq!(network.run_to_end(BOB, story.download).state, TransferState::Cancelled);
}

#[test]
fn nothing_is_sent_while_a_crash_could_make_the_ticket_good_again() {
    let mut network = swarm(5, 10, &[]);
    let ticket = network.offer(ALICE, 100);
    network.devices[ALICE].store_is_stuck = true;
    let story = network.answer(ticket);
    network.run_for(seconds(30));
    assert_eq!(network.status(BOB, story.download).bytes_done, 0);
    assert!(network.status(ALICE, story.upload).note.unwrap().contains("this device's home"));
    [Power::Off, Power::On].into_iter().for_each(|power| network.set_power(ALICE, power));
    network.finish(&story);
}
