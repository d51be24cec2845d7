use prost::Message;
use rand::RngExt;

use super::*;

use crate::protocol::endpoint::transfers::OfferOptions;
use crate::protocol::error::ErrorKind;
use crate::protocol::time::{DAY, HOUR};

const BY_LINK: OfferOptions = OfferOptions { life: 7 * DAY, by_link: true, receivers: 1 };
/// Hour-long rounds keep weeks quick.
pub(super) const SLOW: &[(&str, &str)] = &[("round_seconds", "3600")];

fn share(network: &mut Network, size: usize) -> (TransferId, Link) {
    let source = network.source(ALICE, size);
    let made = network.issue(ALICE, |node, now| node.offer(now, source.clone(), BY_LINK));
    let id = network.id_of(&made);
    (id, network.await_link(ALICE, id))
}

/// A tenth of the relays leave for good, and each is online for half of the day's intervals.
/// The first device stays, for newcomers to join by, but is unlisted and stores nothing.
fn live_a_day(network: &mut Network, relays: &mut Vec<usize>, intervals: u64) {
    turn_over(network, relays, 10);
    for _ in 0..intervals {
        switch_half(network, relays);
        network.run_for(seconds(DAY / intervals));
    }
}

/// One relay in so many is replaced by a newcomer.
pub(super) fn turn_over(network: &mut Network, relays: &mut Vec<usize>, one_in: usize) {
    for _ in 0..relays.len() / one_in {
        let gone = relays.swap_remove(network.rng.random_range(0..relays.len()));
        network.set_power(gone, Power::Off);
        relays.push(network.add(config(SLOW)));
    }
    network.run_for(seconds(5));
}

pub(super) fn switch_half(network: &mut Network, relays: &[usize]) {
    for relay in relays {
        let power = if network.rng.random_bool(0.5) { Power::On } else { Power::Off };
        network.set_power(*relay, power);
    }
}

fn holders(network: &Network, link: &Link) -> BTreeSet<usize> {
    let holds = |index: &usize| network.devices[*index].served.contains_key(&link.locator().key);
    (0..network.devices.len()).filter(holds).collect()
}

pub(super) fn churning_swarm(seed: u64, relays: usize) -> (Network, Vec<usize>) {
    let mut network = Network::new(seed, Conditions::default());
    for index in 0..RELAYS + relays {
        network.add(Config { unlisted: index < RELAYS, ..config(SLOW) });
    }
    network.run_for(seconds(20));
    (network, (RELAYS..RELAYS + relays).collect())
}

#[test]
fn a_link_leads_to_the_file_and_neither_end_asks_the_dht_for_it() {
    for settings in [&[][..], &[("guards", "false")]] {
        let mut network = swarm_with_unlisted_ends(1, 30, settings);
        network.dht_tap = Some(Vec::new());
        let (_, link) = share(&mut network, CHUNK_LEN);
        assert!((20..24).contains(&holders(&network, &link).len()));
        let ticket = network.look_up(BOB, &link).unwrap();
        let story = network.answer(ticket);
        network.finish(&story);
        network.run_for(seconds(10));
        assert_eq!(network.look_up(BOB, &link).err().unwrap().kind(), ErrorKind::TicketUsed);
        let askers = network.dht_tap.iter().flatten().filter(|(_, key)| *key == link.locator().key);
        let askers: Vec<_> = askers.map(|(device, _)| *device).collect();
        assert!(askers.len() >= 8 && !askers.contains(&ALICE) && !askers.contains(&BOB));
        assert!(!network.devices[ALICE].records.0.keys().any(|name| name.starts_with("link/")));
    }
}

#[test]
fn the_proxies_of_a_link_and_of_its_look_up_are_the_layers_of_the_transfer() {
    let mut network = swarm(2, 60, &[]);
    network.dht_tap = Some(Vec::new());
    let (id, link) = share(&mut network, 1);
    let owners = std::mem::take(network.dht_tap.as_mut().unwrap());
    let ticket = network.look_up(BOB, &link).unwrap();
    let receivers = network.dht_tap.take().unwrap();
    let story = Story { upload: id, download: network.accept(BOB, &ticket), ticket };
    network.finish(&story);
    let layers = network.layers(&story);
    for (layer, askers) in [(&layers[1], owners), (&layers[2], receivers)] {
        assert!(!askers.is_empty() && askers.iter().all(|(asker, _)| layer.contains(asker)));
    }
}

#[test]
fn a_link_that_leads_nowhere_says_why() {
    let mut network = swarm(3, 6, &[]);
    let (id, link) = share(&mut network, 1);
    let unknown = Link::new(link.kind, link.expires(), [0; 16], [0; 16]);
    assert_eq!(network.look_up(BOB, &unknown).err().unwrap().kind(), ErrorKind::NotFound);

    // Bob has read the link, and Alice withdraws it and goes before he answers.
    let ticket = network.look_up(BOB, &link).unwrap();
    network.with_node(ALICE, |node, now| node.cancel(now, id));
    assert!(
        network.run_until(seconds(30), |net| net.devices[ALICE]
            .node
            .snapshot(net.now(), id)
            .is_settled)
    );
    [Power::Off, Power::On].into_iter().for_each(|power| network.set_power(ALICE, power));
    assert!(network.look_up(BOB, &link).err().unwrap().to_string().contains("withdrawn"));
    let download = network.accept(BOB, &ticket);
    assert_eq!(network.run_to_end(BOB, download).state, TransferState::Cancelled);

    (0..6)
        .filter(|device| *device != BOB)
        .for_each(|device| network.set_power(device, Power::Frozen));
    assert_eq!(network.look_up(BOB, &link).err().unwrap().kind(), ErrorKind::Unreachable);
    let error = swarm(1, 1, &[]).look_up(0, &link).err().unwrap();
    assert!(error.to_string().contains("spores join") && error.to_string().contains("stranger"));
}

#[test]
fn the_largest_ticket_fits_in_a_record() {
    let mut network = swarm(4, 45, &[("layer_size", "14")]);
    let manifest = Manifest::of(&"n".repeat(1024), b"");
    let source = Source { manifest, ..network.source(ALICE, 0) };
    let ticket = network.issue(ALICE, |node, now| node.offer(now, source.clone(), BY_LINK));
    let link = network.await_link(ALICE, network.id_of(&ticket));
    assert_eq!(network.look_up(BOB, &link).unwrap().hash(), ticket.hash());
    // A list of members may be this much longer than here, with more addresses.
    let spare = 2041 - ticket.tail.to_tail().first.unwrap().encoded_len();
    assert!(
        ticket.body_without_tail().len() + Ticket::body_of_tail(&ticket.tail).len() + spare
            < 8192 - 64
    );
}

#[test]
fn look_ups_succeed_on_day_six_though_the_owner_is_off_and_relays_come_and_go() {
    let (mut network, mut relays) = churning_swarm(5, 100);
    let links: Vec<_> = (0..10).map(|_| share(&mut network, 1).1).collect();
    let first_holders = holders(&network, &links[0]);
    [ALICE, BOB].into_iter().for_each(|end| network.set_power(end, Power::Off));
    (0..5).for_each(|_| live_a_day(&mut network, &mut relays, 2));
    live_a_day(&mut network, &mut relays, 1);
    assert!(holders(&network, &links[0]).difference(&first_holders).count() >= 10);

    let mut found = 0;
    for _ in 0..20 {
        let reader = network.add(Config { unlisted: true, ..config(&[]) });
        found += links.iter().filter(|link| network.look_up(reader, link).is_ok()).count();
        network.set_power(reader, Power::Off);
    }
    println!("{found} of 200 look-ups succeeded");
    assert!(found >= 198);
}

#[test]
fn an_inbox_link_works_after_sixty_days() {
    let (mut network, mut relays) = churning_swarm(6, 30);
    // A swarm that is wholly replaced every few weeks takes more guards than the usual limit.
    network.devices[BOB].config.guard_config.limit = 100;
    let (options, first) = (OfferOptions { life: 365 * DAY, ..BY_LINK }, relays.clone());
    let made =
        network.issue(BOB, |node, now| node.open_inbox(now, "/out".into(), 1 << 30, options));
    let id = network.id_of(&made);
    let link = network.await_link(BOB, id);
    network.set_power(ALICE, Power::Off);
    for _ in 0..60 {
        // Its owner is online for ten minutes a day.
        network.with_node(BOB, |node, _| node.checkpoint());
        network.set_power(BOB, Power::Off);
        live_a_day(&mut network, &mut relays, 1);
        network.set_power(BOB, Power::On);
        network.run_for(seconds(HOUR / 6));
    }
    assert!(relays.iter().filter(|relay| first.contains(relay)).count() <= 1);
    let sender = network.add(Config { unlisted: true, ..config(&[]) });
    let (inbox, source) =
        (network.look_up(sender, &link).unwrap(), network.source(sender, CHUNK_LEN));
    let delivery =
        network.with_node(sender, |node, now| node.deliver(now, &inbox, source)).unwrap();
    // On a given day all of the few guards that so small a swarm allows may be off.
    let is_complete =
        |net: &mut Network| net.status(sender, delivery).state == TransferState::Complete;
    let day = (60..64).find(|_| {
        network.run_until(seconds(HOUR / 6), is_complete) || {
            [BOB, sender]
                .into_iter()
                .for_each(|end| network.with_node(end, |node, _| node.checkpoint()));
            [BOB, sender].into_iter().for_each(|end| network.set_power(end, Power::Off));
            live_a_day(&mut network, &mut relays, 1);
            [BOB, sender].into_iter().for_each(|end| network.set_power(end, Power::On));
            false
        }
    });
    println!("the delivery arrived on day {}", day.unwrap());
}

#[test]
fn a_sibling_puts_back_a_record_that_all_its_holders_have_lost() {
    let mut network = swarm_with_unlisted_ends(7, 10, &[]);
    network.pair(&[ALICE, 5]);
    let (_, link) = share(&mut network, 1);
    network.run_for(seconds(5));
    network.set_power(ALICE, Power::Off);
    for holder in holders(&network, &link) {
        network.set_power(holder, Power::Off);
        network.devices[holder].records.0.retain(|name, _| !name.starts_with("dht/"));
        network.set_power(holder, Power::On);
    }
    assert_eq!(network.look_up(BOB, &link).err().unwrap().kind(), ErrorKind::NotFound);
    network.run_for(seconds(900));
    assert!(network.look_up(BOB, &link).is_ok());
}

#[test]
fn a_transfer_whose_two_routes_are_destroyed_finishes_by_itself() {
    for spares_guards in [true, false] {
        let mut network =
            swarm_with_unlisted_ends(8, 40, &[("layer_size", "2"), ("round_seconds", "600")]);
        let story = network.begin(60);
        network.run_to_chunk(&story, 30);
        let routes = [(ALICE, story.upload), (BOB, story.download)]
            .map(|(end, id)| network.devices[end].node.endpoint().transfers().route(id).unwrap());
        let guards: Vec<_> = routes.iter().flat_map(|route| route.outward[0].clone()).collect();
        let all =
            routes.iter().flat_map(|route| route.outward.iter().chain(&route.inward).flatten());
        for relay in all.filter(|relay| !spares_guards || !guards.contains(relay)) {
            network.set_power(network.index_of(*relay), Power::Off);
        }
        let start = network.now().tick;
        assert!(network.run_until(seconds(300), |net| {
            net.devices[ALICE].node.endpoint().transfers().iter().all(|t| t.outcome().is_some())
        }));
        println!("it took {:?}", network.now().since(start));
        network.finish(&story);
    }
}

#[test]
fn a_ticket_whose_layer_has_died_is_read_again_from_its_link() {
    for options in [BY_LINK, OfferOptions::ticket_only()] {
        let mut network =
            swarm_with_unlisted_ends(9, 30, &[("layer_size", "2"), ("round_seconds", "600")]);
        let source = network.source(ALICE, 1);
        let old = network.issue(ALICE, |node, now| node.offer(now, source.clone(), options));
        network.run_for(seconds(10));
        network.members(&old).into_iter().for_each(|member| network.set_power(member, Power::Off));
        // Its owner finds that out at the next roll call.
        network.skip(seconds(DAY));
        network.run_for(seconds(700));
        let story = network.answer(old);
        network.finish(&story);
    }
}

#[test]
fn a_ticket_puts_nothing_in_the_dht_while_its_tail_is_good() {
    let mut network = swarm(10, 30, &[]);
    network.dht_tap = Some(Vec::new());
    let ticket = network.offer(ALICE, 1);
    network.skip(seconds(2 * DAY));
    network.run_for(seconds(120));
    assert_eq!(network.status(ALICE, network.id_of(&ticket)).link, None);
    let story = network.answer(ticket);
    network.finish(&story);
    network.run_for(seconds(10));
    assert_eq!(network.dht_tap.unwrap(), []);
}

#[test]
fn a_sibling_serves_a_link_whose_owner_has_been_off_for_six_days_and_whose_guards_are_gone() {
    const SIBLING: usize = 5;
    let (mut network, mut relays) = churning_swarm(11, 60);
    relays.retain(|relay| *relay != SIBLING);
    network.pair(&[BOB, SIBLING]);
    let made = network.open_inbox(BOB, BY_LINK);
    let id = network.id_of(&made);
    let link = network.await_link(BOB, id);
    network.run_for(seconds(10));
    [ALICE, BOB].into_iter().for_each(|end| network.shut_down(end));
    for guard in network.guards(BOB) {
        relays.retain(|relay| *relay != guard);
        network.set_power(guard, Power::Off);
    }
    (0..6).for_each(|_| live_a_day(&mut network, &mut relays, 1));
    // Half of the relays have left by now and half of the rest are off, so at three moments in ten
    // none of the spare's four candidates is on. The link then waits for one to come back.
    let view = network.devices[SIBLING].node.view(network.now());
    let [_, candidates] = view.squad.standby(&network.devices[BOB].peer()).unwrap().spare_guards();
    let mut candidates = candidates.into_iter().map(|peer| network.index_of(peer));
    let staying = candidates.find(|relay| relays.contains(relay)).unwrap();
    network.set_power(staying, Power::On);
    network.run_for(seconds(120));
    let sender = network.add(Config { unlisted: true, ..config(&[]) });
    let inbox = network.look_up(sender, &link).unwrap();
    // The same goes for all ten members of its layer, at one moment in twenty.
    let staying = network.members(&inbox).into_iter().find(|relay| relays.contains(relay)).unwrap();
    network.set_power(staying, Power::On);
    let delivery = network.deliver(sender, &inbox, CHUNK_LEN);
    assert!(network.run_until(seconds(120), |net| net.status(sender, delivery).bytes_held
        == CHUNK_LEN as u64));
    network.set_power(BOB, Power::On);
    assert_eq!(network.run_to_end(sender, delivery).state, TransferState::Complete);
}
