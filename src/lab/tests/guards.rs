use prost::Message;

use super::*;
use crate::lab::links::Port;
use crate::protocol::endpoint::Shortage;
use crate::protocol::proto::GuardsRecord;
use crate::protocol::time::{DAY, HOUR};

/// Alice's guards, after a transfer.
fn used_guards(network: &mut Network) -> BTreeSet<usize> {
    let story = network.begin(4);
    network.finish(&story);
    network.guards(ALICE)
}

fn guards_used(network: &Network) -> usize {
    network.devices[ALICE].node.status(network.now()).guards_used
}

fn warning(network: &Network) -> String {
    network.devices[ALICE].node.status(network.now()).warnings.join("\n")
}

#[test]
fn ten_transfers_use_two_guards_which_are_kept_for_months() {
    let mut network = swarm(1, 40, &[]);
    assert_eq!(guards_used(&network), 0);
    let first = used_guards(&mut network);
    assert!((1..10).all(|_| used_guards(&mut network) == first));
    assert_eq!((first.len(), guards_used(&network)), (2, 2));
    network.skip(seconds(89 * DAY));
    network.run_for(seconds(20));
    assert_eq!(used_guards(&mut network), first);
    network.skip(seconds(32 * DAY));
    network.run_for(seconds(20));
    assert_ne!(used_guards(&mut network), first);
    assert_eq!(guards_used(&network), 2);
}

#[test]
fn the_endpoint_talks_to_its_guards_alone_and_under_an_identity_of_its_own() {
    let mut network = swarm(2, 40, &[("guard_count", "3")]);
    let (story, mut heard) = (network.begin(8), BTreeSet::new());
    network.run_until(seconds(200), |net| {
        let links = net.links.of(ALICE).into_iter();
        heard.extend(links.filter(|(own, _)| own.face == Face::Endpoint).map(|(_, other)| other));
        false
    });
    network.finish(&story);
    assert_eq!(
        (heard.len(), heard),
        (3, network.guards(ALICE).into_iter().map(Port::of).collect())
    );
    let Network { devices, .. } = &network;
    assert_ne!(devices[ALICE].identities[Face::Endpoint as usize], devices[ALICE].peer());
}

#[test]
fn an_unlisted_device_samples_under_a_new_identity_after_each_start_and_sleep() {
    let (mut network, mut seen) = (swarm_with_unlisted_ends(3, 20, &[]), BTreeSet::new());
    for absence in [Power::Off, Power::Frozen, Power::Off] {
        network.set_power(ALICE, absence);
        network.run_for(seconds(HOUR));
        network.set_power(ALICE, Power::On);
        network.run_for(seconds(10));
        let faces: BTreeSet<_> =
            network.links.of(ALICE).into_iter().map(|(own, _)| own.face).collect();
        assert_eq!(faces, [Face::Visitor].into());
        assert!(seen.insert(network.devices[ALICE].identities[Face::Visitor as usize]));
    }
}

#[test]
fn a_silent_counterpart_takes_no_guard() {
    let mut network = swarm(4, 30, &[]);
    let story = network.begin(40);
    network.run_to_chunk(&story, 2);
    network.set_power(BOB, Power::Off);
    network.run_for(seconds(HOUR));
    assert_eq!(guards_used(&network), 2);
}

#[test]
fn a_line_that_is_down_takes_no_guard() {
    for down_for in [4, 12, 40, 600] {
        let mut network = swarm(5, 30, &[]);
        let story = network.begin(60);
        network.run_to_chunk(&story, 10);
        network.devices[ALICE].reaches = Some(BTreeSet::new());
        network.links.abandon(ALICE);
        network.run_for(seconds(down_for));
        network.devices[ALICE].reaches = None;
        network.finish(&story);
        assert_eq!(guards_used(&network), 2, "after {down_for} s");
    }
}

#[test]
fn a_link_and_a_ticket_work_within_a_minute_after_all_their_guards_die() {
    for (seed, death) in (0..).zip([Power::Off, Power::Frozen, Power::Frozen]) {
        for options in [OfferOptions::default(), OfferOptions::ticket_only()] {
            let mut network = swarm_with_unlisted_ends(seed, 60, &[]);
            let inbox = network.open_inbox(ALICE, options);
            network.run_for(seconds(200 + 9 * seed));
            network.close_idle_links();
            let (guards, died) = (network.guards(ALICE), network.now().tick);
            guards.iter().for_each(|guard| network.set_power(*guard, death));
            let delivery = network.deliver(BOB, &inbox, 1);
            assert_eq!(network.run_to_end(BOB, delivery).state, TransferState::Complete);
            let took = network.now().since(died);
            println!("{death:?} guards, and a delivery after {took:?}");
            assert!(took < seconds(60) && guards_used(&network) == 3, "{death:?}: {took:?}");
        }
    }
}

#[test]
fn after_a_burst_of_eight_one_guard_is_taken_a_day_up_to_the_limit() {
    let mut network = swarm(6, 70, &[("guard_limit", "12"), ("round_seconds", "600")]);
    let made = network.open_inbox(ALICE, OfferOptions::default());
    let id = network.id_of(&made);
    let used_after_deaths = |network: &mut Network| {
        for _ in 0..12 {
            network
                .guards(ALICE)
                .into_iter()
                .for_each(|guard| network.set_power(guard, Power::Off));
            network.run_for(seconds(20));
        }
        guards_used(network)
    };
    assert_eq!(used_after_deaths(&mut network), 2 + 8);
    assert!(warning(&network).starts_with(&Shortage::GuardPause.to_string()));
    for used in [11, 12, 12] {
        network.skip(seconds(DAY));
        assert_eq!(used_after_deaths(&mut network), used);
    }
    assert_eq!(network.status(ALICE, id).note, Some(Shortage::GuardLimit(12).to_string()));

    let identity = network.devices[ALICE].identities[Face::Endpoint as usize];
    network.with_node(ALICE, |node, now| node.execute(now, EndpointCommand::ResetGuards)).unwrap();
    network.run_for(seconds(60));
    assert_ne!(network.devices[ALICE].identities[Face::Endpoint as usize], identity);
    assert!(guards_used(&network) >= 14 && !warning(&network).contains("no guard answers"));
}

#[test]
fn an_upgraded_home_keeps_its_guards_and_says_what_its_old_tickets_show() {
    let mut network = swarm(7, 60, &[("guard_count", "10")]);
    let first = used_guards(&mut network);
    network.shut_down(ALICE);
    let device = &mut network.devices[ALICE];
    let GuardsRecord { guards, generation, .. } = device.records.read_or_default("guards").unwrap();
    let released = GuardsRecord { guards, generation, ..Default::default() };
    device.records.0.insert("guards".into(), released.encode_to_vec().into());
    device.config = config(&[]);
    network.set_power(ALICE, Power::On);
    assert_eq!((used_guards(&mut network), guards_used(&network)), (first.clone(), 10));

    let known_to_guards = |network: &mut Network| {
        network.run_for(seconds(600));
        network.close_idle_links();
        let all =
            first.iter().all(|guard| network.links.is_open(Port::of(ALICE), Port::of(*guard)));
        [all, warning(network).contains("before the upgrade")]
    };
    assert_eq!(known_to_guards(&mut network), [true; 2]);
    network.skip(seconds(17 * DAY));
    assert_eq!(known_to_guards(&mut network), [false; 2]);
}

#[test]
fn guards_that_swallow_cells_are_passed_over_and_cost_no_layer() {
    let mut network = swarm_with_unlisted_ends(8, 60, &[]);
    let story = network.begin(60);
    network.run_to_chunk(&story, 10);
    let before = network.layers(&story);
    for guard in network.guards(ALICE) {
        network.devices[guard].cheat = Some(crate::lab::device::Cheat::Drop);
    }
    network.finish(&story);
    assert_eq!((guards_used(&network), &network.layers(&story)[1]), (3, &before[1]));
}

#[test]
fn an_idle_link_finds_out_by_itself_that_its_guards_swallow_cells() {
    let mut network = swarm_with_unlisted_ends(9, 60, &[]);
    let ticket = network.offer(ALICE, 1);
    for guard in network.guards(ALICE) {
        network.devices[guard].cheat = Some(crate::lab::device::Cheat::Drop);
    }
    assert!(network.run_until(seconds(21 * 60), |network| guards_used(network) == 3));
    let story = network.answer(ticket);
    network.finish(&story);
}
