use rand::RngExt;

use super::*;

#[test]
fn every_device_of_a_new_swarm_soon_knows_the_others() {
    let network = swarm(1, 40, &[]);
    for device in &network.devices {
        assert!(device.node.status(network.now()).relays_known >= 30);
    }
}

#[test]
fn a_restart_needs_no_seed() {
    let mut network = swarm(2, 12, &[]);
    network.set_power(0, Power::Off);
    // Long enough for every stored descriptor to expire.
    network.skip(seconds(5 * crate::protocol::time::DAY));
    network.run_for(seconds(30));
    let story = network.begin(2);
    network.finish(&story);
}

#[test]
fn dead_or_frozen_relays_cost_only_a_short_pause() {
    for power in [Power::Off, Power::Frozen] {
        let mut network = swarm(3, 32, &[]);
        let story = network.begin(100);
        network.run_to_chunk(&story, 30);
        network.switch_off_relays(&[4, 9, 14, 19, 24, 29], power);
        for chunks in 31..=100 {
            let before = network.now().tick;
            network.run_to_chunk(&story, chunks);
            assert!(network.now().since(before) < seconds(3), "{power:?} at chunk {chunks}");
        }
        network.finish(&story);
    }
}

#[test]
fn a_file_arrives_through_loss_and_constant_churn() {
    for seed in 0..6 {
        let mut network = swarm(seed, 26, &[]);
        network.conditions.loss = 0.03;
        let story = network.begin(24);
        for _ in 0..40 {
            for relay in RELAYS..network.devices.len() {
                let power = [Power::On, Power::On, Power::Frozen, Power::Off]
                    [network.rng.random_range(0..4)];
                network.set_power(relay, power);
            }
            if network
                .run_until(seconds(6), |net| net.status(ALICE, story.upload).state.has_ended())
            {
                break;
            }
        }
        assert_eq!(
            network.status(ALICE, story.upload).state,
            TransferState::Complete,
            "seed {seed}"
        );
        network.finish(&story);
    }
}

#[test]
fn a_wholly_dead_layer_is_replaced_on_either_side() {
    // Alice's, then Bob's.
    for layer in [1, 2] {
        let mut network = swarm_with_unlisted_ends(4, 60, &[("layer_size", "2")]);
        let story = network.begin(40);
        network.run_to_chunk(&story, 5);
        let before = network.layers(&story);
        network.switch_off_relays(&before[layer], Power::Off);
        network.finish(&story);
        let after = network.layers(&story);
        assert_ne!(after[layer], before[layer]);
        assert!(before[0].iter().all(|guard| after[0].contains(guard)));
    }
}

#[test]
fn either_end_may_crash_and_little_is_sent_twice() {
    for order in [[ALICE, BOB], [BOB, ALICE]] {
        let mut network = swarm(5, 16, &[]);
        let story = network.begin(80);
        for (chunks, device) in [20, 50].into_iter().zip(order) {
            network.run_to_chunk(&story, chunks);
            network.set_power(device, Power::Off);
            network.run_for(seconds(300));
            network.tap = Some(Vec::new());
            network.set_power(device, Power::On);
        }
        assert!(network.finish(&story) < seconds(20));
        let layers = network.layers(&story);
        let is_chunk = |c: &&super::super::network::Crossing| {
            c.from == ALICE && layers[0].contains(&c.to) && c.frame.len() > CHUNK_LEN
        };
        // Thirty were missing at the last crash, and starting over would take all eighty.
        let sent = network.tap.as_ref().unwrap().iter().filter(is_chunk).count();
        assert!((1..50).contains(&sent), "{order:?}: {sent}");
    }
}

#[test]
fn chunks_that_a_crash_lost_are_asked_for_again() {
    let mut network = swarm(6, 12, &[]);
    let story = network.begin(30);
    assert!(
        network.run_until(seconds(60), |net| net.status(ALICE, story.upload).bytes_done > 4 << 20)
    );
    network.set_power(BOB, Power::Off);
    network.devices[BOB].files.get_mut(Path::new("/out/partial")).unwrap().truncate(CHUNK_LEN + 9);
    network.set_power(BOB, Power::On);
    network.finish(&story);
}

#[test]
fn a_sender_that_missed_the_end_gets_it_from_the_receipt() {
    let mut network = swarm(7, 12, &[]);
    let story = network.begin(3);
    network.run_to_end(BOB, story.download);
    network.set_power(ALICE, Power::Off);
    network.skip(seconds(3600));
    network.run_for(seconds(600));
    network.set_power(ALICE, Power::On);
    assert_ne!(network.status(ALICE, story.upload).state, TransferState::Complete);
    assert!(network.finish(&story) < seconds(10));
}

#[test]
fn either_end_is_back_at_work_within_seconds_of_a_sleep_or_a_move() {
    for (end, sleeps, moves) in [
        (ALICE, true, false),
        (BOB, true, false),
        (ALICE, false, true),
        (BOB, false, true),
        (BOB, true, true),
    ] {
        let mut network = swarm_with_unlisted_ends(8, 20, &[]);
        let story = network.begin(100);
        network.run_to_chunk(&story, 30);
        if sleeps {
            network.set_power(end, Power::Frozen);
            network.run_for(seconds(if moves { 3600 } else { 300 }));
            network.set_power(end, Power::On);
        }
        if moves {
            network.move_to(end, "/ip4/99.0.0.1/tcp/1".parse().unwrap());
        }
        let start = network.now().tick;
        // More than could have been on its way.
        network.run_to_chunk(&story, 50);
        let pause = network.now().since(start);
        assert!(pause < seconds(10), "{end} {sleeps} {moves}: {pause:?}");
        network.finish(&story);
    }
}

#[test]
fn ends_that_sleep_most_of_the_time_are_not_taken_for_a_slow_line() {
    // Each is on for one round in four: together, one just after the other, and far apart.
    for bobs_round in 0..3 {
        let mut network = swarm_with_unlisted_ends(9, 20, &[("round_seconds", "6")]);
        let story = network.begin(150);
        let rounds = (0..200).take_while(|round| {
            for (end, own) in [(ALICE, 0), (BOB, bobs_round)] {
                network.set_power(end, if round % 4 == own { Power::On } else { Power::Frozen });
            }
            !network.run_until(seconds(6), |net| net.status(BOB, story.download).state.has_ended())
        });
        let rounds = rounds.count();
        assert!(rounds < 40, "{bobs_round}: {rounds}");
    }
}
