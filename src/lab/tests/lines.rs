//! Narrow lines, at either end and at a relay.

use std::collections::BTreeMap;

use super::*;
use crate::lab::experiments::lines::{Scene, play};
use crate::lab::lines::{Line, Way};

const SLOWEST: Line =
    Line { rate: 32_000, round_trip: Duration::ZERO, queue: Duration::from_millis(200), loss: 0.0 };

fn assert_fills(scene: impl Fn(Way) -> Scene, least_of_tcp: f64) {
    for (way, seed) in [Way::Up, Way::Down].into_iter().flat_map(|way| [(way, 1), (way, 2)]) {
        let figures = play(&scene(way), seed).unwrap();
        assert!(
            figures.of_tcp >= least_of_tcp && figures.overhead[0] <= 1.35 && figures.guards == 2,
            "{:?}, seed {seed}: {figures:?}",
            scene(way)
        );
    }
}

#[test]
fn a_line_is_filled_and_not_flooded_whatever_its_rate_and_its_queue() {
    for (kbits, queue) in [(256, 100), (256, 2000), (1000, 100), (2000, 2000), (20_000, 100)] {
        assert_fills(|way| Scene { queue, ..Scene::at(kbits, way) }, 0.7);
    }
}

#[test]
fn so_is_a_long_or_a_lossy_one() {
    assert_fills(|way| Scene { round_trip: 600, ..Scene::at(2000, way) }, 0.7);
    assert_fills(|way| Scene { round_trip: 300, loss: 0.02, ..Scene::at(2000, way) }, 0.55);
}

#[test]
fn and_one_whose_rate_falls_or_rises_midway() {
    for (kbits, later) in [(10_000, 512), (512, 10_000)] {
        assert_fills(|way| Scene { later_kbits: Some(later), ..Scene::at(kbits, way) }, 0.7);
    }
}

#[test]
fn a_tcp_transfer_beside_it_keeps_a_quarter() {
    for way in [Way::Up, Way::Down] {
        let figures = play(&Scene { has_rival: true, ..Scene::at(2000, way) }, 1).unwrap();
        assert!((0.25..0.6).contains(&figures.rivals_share), "{way:?}: {figures:?}");
    }
}

#[test]
fn a_note_crosses_the_slowest_line_within_twenty_seconds_of_a_devices_first_use() {
    for end in [ALICE, BOB] {
        let mut network = swarm_with_unlisted_ends(1, 20, &[]);
        network.devices[end].line = Some(SLOWEST);
        let (start, ticket) = (network.now().tick, network.offer(ALICE, 100));
        let story = network.answer(ticket);
        network.run_to_end(BOB, story.download);
        assert!(
            network.now().since(start) < seconds(20),
            "{end}: {:?}",
            network.now().since(start)
        );
    }
}

#[test]
fn on_a_slow_line_both_ends_show_a_steady_speed_and_a_true_time_left() {
    for end in [ALICE, BOB] {
        let mut network = swarm_with_unlisted_ends(2, 20, &[]);
        network.devices[end].line = Some(SLOWEST);
        let story = network.begin(32);
        let id = if end == ALICE { story.upload } else { story.download };
        let says_why =
            |net: &mut Network| net.status(end, id).note.is_some_and(|note| note.ends_with("slow"));
        assert!(network.run_until(seconds(30), says_why), "{:?}", network.status(end, id));
        [6, 12].into_iter().for_each(|chunks| network.run_to_chunk(&story, chunks));
        // Each is judged when it is first shown: it changes only with progress.
        let mut forecasts = BTreeMap::new();
        while network.status(BOB, story.download).bytes_done < 30 * CHUNK_LEN as u64 {
            for (device, id) in [(ALICE, story.upload), (BOB, story.download)] {
                let status = network.status(device, id);
                assert!(
                    (22_000..33_000).contains(&status.bytes_per_second.unwrap_or(0)),
                    "{status:?}"
                );
                let end = network.now().tick + seconds(status.seconds_left.unwrap());
                forecasts.entry((device, status.bytes_done)).or_insert(end);
            }
            network.run_for(seconds(1));
        }
        network.run_to_end(BOB, story.download);
        let mut errors =
            Vec::from_iter(forecasts.values().map(|end| end.abs_diff(network.now().tick)));
        errors.sort();
        // Of 300 s. The worst are the first of a sender whose acknowledgements come late.
        let (median, worst) = (errors[errors.len() / 2], errors[errors.len() - 1]);
        assert!(median < seconds(15) && worst < seconds(75), "{end}: {errors:?}");
    }
}

#[test]
fn a_relay_on_a_narrow_line_gives_others_a_small_share_of_it() {
    let share = |settings| {
        let mut network = swarm_with_unlisted_ends(3, 30, settings);
        let source = network.source(ALICE, 600 * CHUNK_LEN);
        let ticket = network.offer_source(ALICE, &Source { rate_limit: Some(250_000), ..source });
        let story = network.answer(ticket);
        network.run_to_chunk(&story, 1);
        let layers = network.layers(&story);
        let is_only_there =
            |relay: &&usize| layers.concat().iter().filter(|r| r == relay).count() == 1;
        let relay = *layers[1].iter().find(is_only_there).unwrap();
        network.devices[relay].line = Some(SLOWEST);
        // It has passed cells quickly on its old line, and forgets that only when it starts anew.
        [Power::Off, Power::On].into_iter().for_each(|power| network.set_power(relay, power));
        network.run_for(seconds(200));
        let carried =
            |network: &Network| network.devices[relay].queues.each_ref().map(|q| q.carried[0]);
        let before = carried(&network);
        network.run_for(seconds(400));
        [0, 1]
            .map(|way| (carried(&network)[way] - before[way]) as f64 / (400 * SLOWEST.rate) as f64)
    };
    let ([up, down], [uncapped, _]) = (share(&[]), share(&[("relay_rate", "10MB")]));
    assert!(up < 0.15 && down < 0.4 && uncapped > 0.6, "{up} and {down}, against {uncapped}");
}

#[test]
fn upkeep_in_a_large_swarm_takes_a_small_share_of_a_narrow_line() {
    let mut network = swarm(4, 150, &[]);
    let newcomer = network.add(Config { unlisted: true, ..config(&[]) });
    network.devices[newcomer].line = Some(SLOWEST);
    network.run_for(seconds(15));
    let carried =
        |network: &Network| network.devices[newcomer].queues[Way::Down as usize].carried[0];
    let before = carried(&network);
    network.run_for(seconds(60));
    let share = (carried(&network) - before) as f64 / (60 * SLOWEST.rate) as f64;
    assert!((0.001..0.03).contains(&share), "{share}");
}
