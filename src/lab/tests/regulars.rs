//! Whom an unlisted device calls once it knows the swarm.

use super::*;
use crate::protocol::time::{DAY, HOUR};

const DEVICES: usize = 100;
const SEED: usize = 0;

fn known_swarm(seed: u64) -> Network {
    let mut network = swarm_with_unlisted_ends(seed, DEVICES, &[]);
    network.run_for(seconds(120));
    network
}

/// The relays, but for her seed, that Alice calls for swaps in this time.
fn called(network: &mut Network, time: u64) -> BTreeSet<usize> {
    network.call_tap = Some(Vec::new());
    for _ in 0..time / 60 {
        network.run_for(seconds(60));
        network.close_idle_links();
    }
    let calls = network.call_tap.take().unwrap().into_iter();
    let hers = calls.filter(|(from, _)| from.device == ALICE && from.face == Face::Visitor);
    hers.map(|(_, relay)| relay).filter(|relay| *relay != SEED).collect()
}

fn restart(network: &mut Network) {
    network.shut_down(ALICE);
    network.set_power(ALICE, Power::On);
}

#[test]
fn it_keeps_to_one_relay_over_restarts_and_returns_to_it_after_an_absence() {
    let mut network = known_swarm(1);
    restart(&mut network);
    let first = called(&mut network, HOUR / 4);
    restart(&mut network);
    assert_eq!((first.len(), &called(&mut network, 120)), (1, &first));

    let regular = *first.first().unwrap();
    network.shut_down(regular);
    let stand_ins = called(&mut network, HOUR / 4);
    assert!((1..=2).contains(&stand_ins.len()), "{stand_ins:?}");
    network.set_power(regular, Power::On);
    assert_eq!(called(&mut network, 300), first);
}

#[test]
fn it_still_knows_the_size_of_the_swarm_and_replaces_guards_that_die() {
    let mut network = known_swarm(2);
    let inbox = network.open_inbox(ALICE, OfferOptions::default());
    called(&mut network, 300);
    assert_eq!(network.devices[ALICE].node.status(network.now()).relays_known, DEVICES - 2);
    network.guards(ALICE).into_iter().for_each(|guard| network.set_power(guard, Power::Off));
    let delivery = network.deliver(BOB, &inbox, 1);
    assert_eq!(network.run_to_end(BOB, delivery).state, TransferState::Complete);
}

#[test]
fn after_days_away_it_calls_only_until_it_has_descriptors_again() {
    let mut network = known_swarm(3);
    network.shut_down(ALICE);
    network.skip(seconds(3 * DAY));
    network.run_for(seconds(120));
    network.set_power(ALICE, Power::On);
    let at_first = called(&mut network, 600);
    assert!(at_first.len() < 16, "{at_first:?}");
    assert_eq!(called(&mut network, 600), BTreeSet::new());
    let story = network.begin(1);
    network.finish(&story);
}
