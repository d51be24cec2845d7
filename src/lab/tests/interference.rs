//! Nothing that the relay says or does depends on what the endpoint does, and nothing that is done
//! to the relay shows in a link.

use rand::SeedableRng;

use super::*;
use crate::lab::relay_tap::RelayTap;
use crate::protocol::crypto::Rng;
use crate::protocol::node::{Command, Config};
use crate::protocol::time::DAY;
use crate::protocol::transport::NetEvent;

/// Alice's endpoint is kept busy, while all that reaches her relay is recorded. Then a twin of her
/// node with an idle endpoint is given the same. Returns what each relay did.
fn busy_and_idle(settings: &[(&str, &str)]) -> [RelayTap; 2] {
    let mut network = swarm(1, 40, &[("round_seconds", "20")]);
    let (start, seed) = (network.now(), network.devices[0].address.clone());
    // The next device's generator is the first thing drawn from the network's.
    network.rng = Rng::seed_from_u64(7);
    let (alice, rng) = (network.devices.len(), Rng::from_rng(&mut Rng::seed_from_u64(7)));
    network.relay_tap = Some(RelayTap::new(alice));
    network.add(config(settings));
    let addresses = vec![network.devices[alice].address.clone()];
    let twins = Config { announce: addresses.clone(), ..config(settings) };
    let mut twin = Node::start(twins, &Default::default(), rng, start).unwrap();
    twin.handle_net(start, Face::Device, NetEvent::Listening(addresses));
    twin.execute(start, Command::Join(seed)).unwrap();
    network.run_for(seconds(30));

    let inbox = network.open_inbox(alice, OfferOptions::default());
    let offer = network.offer(alice, 30 * CHUNK_LEN);
    let deliveries =
        [4, 5, 6].map(|sender| (sender, network.deliver(sender, &inbox, 8 * CHUNK_LEN)));
    let download = network.accept(BOB, &offer);
    network.run_for(seconds(2));
    network.guards(alice).into_iter().for_each(|guard| network.set_power(guard, Power::Frozen));
    network.run_for(seconds(30));
    (0..alice).for_each(|device| network.set_power(device, Power::On));
    for (device, id) in deliveries.into_iter().chain([(BOB, download)]) {
        assert_eq!(network.run_to_end(device, id).state, TransferState::Complete);
    }
    network.run_for(seconds(400));

    let busy = network.relay_tap.take().unwrap();
    let idle = busy.replay(twin, start.tick, network.now().tick);
    [busy, idle]
}

#[test]
fn a_relay_sends_and_answers_the_same_whether_its_endpoint_is_idle_or_busy() {
    for settings in [&[][..], &[("unlisted", "true")], &[("relay_rate", "200kB")]] {
        let [busy, idle] = busy_and_idle(settings);
        let [commands, answers] = &busy.outputs;
        println!("{settings:?}: {} commands and {} answers", commands.len(), answers.len());
        assert!(commands.len() > 100 && (answers.len() > 50 || settings == [("unlisted", "true")]));
        for (busy, idle) in busy.outputs.iter().zip(&idle.outputs) {
            assert_eq!(
                busy.iter().zip(idle).find(|(one, other)| one != other),
                None,
                "{settings:?}"
            );
            assert_eq!(busy.len(), idle.len());
        }
    }
}

#[test]
fn without_guards_it_does_not() {
    let [busy, idle] = busy_and_idle(&[("guards", "false")]);
    assert!(busy.outputs[0] != idle.outputs[0]);
}

#[test]
fn an_idle_endpoint_keeps_no_time_with_its_relay() {
    const ROUND: u64 = 600;
    let mut network = swarm_with_unlisted_ends(2, 20, &[("round_seconds", "600")]);
    network.open_inbox(ALICE, OfferOptions::default().lasting(seconds(100 * DAY)));
    network.run_for(seconds(3600));
    network.tap = Some(Vec::new());
    // Where in the relay's round, from 0 to 1, each of the endpoint's bursts of cells leaves.
    let mut phases = Vec::new();
    while phases.len() < 60 {
        network.run_until(seconds(DAY), |net| {
            net.tap.as_mut().unwrap().drain(..).any(|c| c.from == ALICE)
        });
        let issued_ms =
            network.devices[ALICE].node.view(network.now()).relay.descriptor().issued_ms;
        phases.push((network.now().unix_ms() - issued_ms) as f64 / (1000 * ROUND) as f64);
        network.run_for(seconds(30));
        network.tap = Some(Vec::new());
    }
    assert!(phases.iter().filter(|phase| **phase < 0.001).count() <= 1, "{phases:?}");
}

#[test]
fn a_guards_new_address_that_is_handed_to_the_relay_does_not_show_in_a_link_at_once() {
    let mut network = swarm(3, 30, &[]);
    let made = network.open_inbox(ALICE, OfferOptions::default());
    let id = network.id_of(&made);
    let guard = *network.guards(ALICE).last().unwrap();
    let fingerprint = |network: &Network| {
        let node = &network.devices[ALICE].node;
        node.endpoint().router().fingerprint(node.view(network.now()), id)
    };
    let before = fingerprint(&network);
    network.shut_down(guard);
    network.devices[guard].address = "/ip4/99.0.0.1/tcp/1".parse().unwrap();
    network.set_power(guard, Power::On);
    network.push_swap(guard, ALICE);
    assert!(!network.run_until(seconds(3500), |network| fingerprint(network) != before));
    assert!(network.run_until(seconds(DAY / 2), |network| fingerprint(network) != before));
}
