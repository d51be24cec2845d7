//! Where a device's lists come from, and what liars make of them.

use super::*;
use crate::lab::experiments::census::{Attack, Crowd, start_homes};
use crate::lab::report::{mean, share};
use crate::protocol::time::{DAY, HOUR};
use crate::protocol::weakness::{Weakness, Weaknesses};

fn sources(network: &Network, device: usize) -> BTreeSet<usize> {
    let names =
        network.devices[device].records.0.keys().filter_map(|name| name.strip_prefix("seat/"));
    names.map(|peer| network.index_of(peer.parse().unwrap())).collect()
}

fn census(network: &Network, device: usize) -> BTreeSet<usize> {
    let census = network.devices[device].node.endpoint().router().census();
    census
        .iter()
        .flat_map(|census| census.entries())
        .map(|entry| network.index_of(entry.peer()))
        .collect()
}

fn warnings(network: &Network) -> String {
    network.devices[ALICE].node.status(network.now()).warnings.join("\n")
}

/// Whether Alice dials anyone for a list within this time.
fn fetches_lists(network: &mut Network, time: Duration) -> bool {
    network
        .run_until(time, |net| net.links.of(ALICE).iter().any(|(own, _)| own.face == Face::Census))
}

fn send(network: &mut Network) {
    let story = network.begin(1);
    network.finish(&story);
}

#[test]
fn a_tenth_that_flood_and_lie_get_little_more_than_a_tenth() {
    for (attack, availability, most) in
        [(Attack::Padding(100), 1.0, 0.13), (Attack::Deleting, 0.3, 0.2)]
    {
        let mut crowd =
            Crowd::new((1, Conditions::default()), config(&[]), 90, attack, availability);
        let homes = start_homes(&mut crowd, 150, &|_| {}).unwrap();
        let [census, layers] =
            [0, 1].map(|index| mean(homes.iter().filter_map(|home| Some(home.shares?[index]))));
        let served = share(homes.iter().map(|home| home.shares.is_some()));
        println!(
            "{}: {census:.3} of the census, {layers:.3} of layers, {served:.3} served",
            attack.name()
        );
        assert!(census <= most && layers <= most && served >= 0.95);
    }
}

#[test]
fn two_devices_count_the_same_census_from_other_sources() {
    let mut network = swarm_with_unlisted_ends(1, 60, &[]);
    network.run_for(seconds(60));
    send(&mut network);
    let relays: BTreeSet<_> = (0..60).filter(|device| ![ALICE, BOB].contains(device)).collect();
    assert!(census(&network, ALICE) == relays && census(&network, BOB) == relays);
    assert!(
        sources(&network, ALICE).len() == 15 && sources(&network, ALICE) != sources(&network, BOB)
    );
}

#[test]
fn seats_last_a_term_though_half_of_their_holders_go() {
    let mut network = swarm_with_unlisted_ends(2, 60, &[]);
    network.open_inbox(ALICE, OfferOptions::default().lasting(seconds(200 * DAY)));
    let first = sources(&network, ALICE);
    let gone = (&first - &network.guards(ALICE)).into_iter().filter(|source| *source != 0).take(7);
    gone.collect::<Vec<_>>().into_iter().for_each(|source| network.set_power(source, Power::Off));
    let newcomer = network.add(config(&[]));
    for _ in 0..22 {
        network.run_for(seconds(40));
        network.skip(seconds(4 * DAY));
        network.acquaint_all();
    }
    assert!(sources(&network, ALICE) == first && census(&network, ALICE).contains(&newcomer));
    network.skip(seconds(33 * DAY));
    network.acquaint_all();
    network.run_for(seconds(120));
    assert!(sources(&network, ALICE).len() == 15 && sources(&network, ALICE) != first);
}

#[test]
fn an_outage_fetches_nothing_and_draws_nothing() {
    let mut network = swarm_with_unlisted_ends(3, 60, &[]);
    network.open_inbox(ALICE, OfferOptions::default().lasting(seconds(200 * DAY)));
    let router = network.devices[ALICE].node.endpoint().router();
    let drawn: BTreeSet<_> =
        router.guards.sample.drawn().map(|peer| network.index_of(peer)).collect();
    let before = sources(&network, ALICE);
    network.devices[ALICE].reaches = Some(&BTreeSet::from_iter(0..60) - &drawn);
    network.skip(seconds(125 * DAY));
    network.acquaint_all();
    assert!(!fetches_lists(&mut network, seconds(HOUR / 4)));
    assert!(sources(&network, ALICE) == before && network.guards(ALICE).is_subset(&drawn));
    assert!(warnings(&network).starts_with("no guard answers"), "{}", warnings(&network));
}

#[test]
fn a_young_swarm_fills_its_seats_and_its_census_as_it_grows() {
    let mut network = swarm_with_unlisted_ends(4, 7, &[]);
    send(&mut network);
    assert_eq!(sources(&network, ALICE).len(), 5);
    (0..30).for_each(|_| _ = network.add(config(&[])));
    assert!(network.run_until(seconds(180), |net| sources(net, ALICE).len() == 15
        && census(net, ALICE).len() == 35));
    let ticket = network.offer(ALICE, 1);
    assert!(network.members(&ticket).iter().any(|member| *member >= 7));
}

#[test]
fn a_laptop_that_is_back_after_a_month_sends_through_a_swarm_that_has_half_changed() {
    let mut network = swarm_with_unlisted_ends(5, 60, &[]);
    send(&mut network);
    [ALICE, BOB].into_iter().for_each(|end| network.shut_down(end));
    (RELAYS..60).step_by(2).for_each(|relay| network.set_power(relay, Power::Off));
    (0..30).for_each(|_| _ = network.add(config(&[])));
    network.skip(seconds(30 * DAY));
    network.run_for(seconds(120));
    [ALICE, BOB].into_iter().for_each(|end| network.set_power(end, Power::On));
    let began = network.now().tick;
    send(&mut network);
    println!("{:?}", network.now().since(began));
    assert!(census(&network, ALICE).iter().any(|relay| *relay >= 60));
}

#[test]
fn guards_name_the_layers_only_until_half_of_the_relays_serve_lists() {
    let old = Config { weaknesses: Weaknesses::of(&[Weakness::NoLists]), ..config(&[]) };
    let mut network = Network::new(6, Conditions::default());
    for index in 0..30 {
        let is_end = [ALICE, BOB].contains(&index);
        network.add(if is_end || index % 3 == 0 {
            Config { unlisted: is_end, ..config(&[]) }
        } else {
            old.clone()
        });
    }
    network.run_for(seconds(10));
    send(&mut network);
    assert!(
        census(&network, ALICE).is_empty()
            && warnings(&network).contains("most relays of this swarm")
    );

    let restart_all = |network: &mut Network, config: &Config| {
        for relay in RELAYS..30 {
            network.shut_down(relay);
            network.devices[relay].config = config.clone();
            network.set_power(relay, Power::On);
        }
        network.run_for(seconds(HOUR / 2));
    };
    restart_all(&mut network, &config(&[]));
    send(&mut network);
    assert!(census(&network, ALICE).len() == 28 && !warnings(&network).contains("old version"));

    // Guards that now deny their lane get no say.
    restart_all(&mut network, &old);
    let source = network.source(ALICE, 1);
    let offer =
        network.with_node(ALICE, |node, now| node.offer(now, source, OfferOptions::ticket_only()));
    assert!(offer.unwrap().is_err() && !census(&network, ALICE).is_empty());
}

#[test]
fn renewing_proofs_does_not_quicken_the_swaps_of_a_small_swarm() {
    const SIZE: usize = 20;
    const ROUNDS: u64 = 30;
    let mut network = swarm(7, SIZE, &[]);
    network.run_for(seconds(600));
    // The relays stay in touch, while their proofs grow old.
    for relay in 0..SIZE {
        let (now, others) = (network.now(), network.descriptors(0..SIZE));
        let long_ago = Now { wall: now.wall - seconds(3 * DAY), ..now };
        network.devices[relay].node.acquaint(long_ago, others.iter());
    }
    let before = network.links.bytes;
    network.run_for(seconds(60 * ROUNDS));
    let renewing = network.links.bytes - before;
    network.run_for(seconds(60 * ROUNDS));
    let quiet = network.links.bytes - before - renewing;
    println!("{renewing} bytes while renewing, and {quiet} after");
    assert!(renewing > quiet && 2 * renewing < 3 * quiet);
}

#[test]
fn a_site_with_many_relays_takes_one_seat() {
    let mut network = swarm_with_unlisted_ends(8, 7, &[]);
    let crowd: BTreeSet<_> =
        (1..=6).map(|host| network.add_at(config(&[]), [9, 9, 9, host].into())).collect();
    network.run_for(seconds(120));
    send(&mut network);
    assert!(census(&network, ALICE).intersection(&crowd).count() > 1);
    assert_eq!(sources(&network, ALICE).intersection(&crowd).count(), 1);
}
