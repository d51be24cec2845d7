//! What a relay sends and receives in a day with no transfer, in a steady swarm that is long known
//! to it.
//!
//! Playing its first days would take time in proportion to the square of the swarm. So each relay is
//! given all others, as if it had reached them at even intervals, and some minutes are played.

use std::time::Duration;

use rand::RngExt;
use rand::seq::SliceRandom;
use serde_json::json;

use super::{Experiment, OnRound, Progress};
use crate::daemon::Settings;
use crate::lab::{Network, Scenario, Table};
use crate::protocol::census::MAX_ENTRIES;
use crate::protocol::error::Result;
use crate::protocol::relay::sampling::PROOF_LIFE;
use crate::protocol::time::{DAY, Now};

/// The rounds in which relays that have just started are still calling at a quick pace.
const SETTLING_ROUNDS: u32 = 6;
const WATCHED_ROUNDS: u32 = 10;
/// The descriptors in a swap, each of which may name a relay that is due for a visit.
const NAMES_PER_ROUND: u32 = 12;
const SWEEPS_PER_ROUND: u32 = 6;

pub(super) fn run(experiment: &Experiment, progress: &Progress) -> Result<Vec<Table>> {
    // No relay lists more, so a larger swarm costs it no more.
    let mut sizes: Vec<_> = experiment.sizes.iter().map(|size| MAX_ENTRIES.min(*size)).collect();
    sizes.dedup();
    let rows = progress.run_all(&sizes, |size, on_round| {
        let Traffic { connections, bytes } = watch(&experiment.scenario, *size, on_round);
        Ok(json!([size, connections, bytes / 1e6]))
    })?;
    let title =
        "An idle relay's day: the connections that it makes or takes, and its traffic in and out";
    let mut table = Table::new("idle", title, "relays connections! mb_a_day");
    rows.into_iter().for_each(|row| table.push(row));
    Ok(vec![table])
}

/// Of the mean relay, in a day.
struct Traffic {
    connections: f64,
    bytes: f64,
}

fn watch(scenario: &Scenario, size: usize, on_round: OnRound) -> Traffic {
    let config = Settings::default().core();
    let round = config.picker.round;
    let mut network = Network::new(scenario.seed, scenario.conditions);
    for relay in 0..size {
        let seed = (relay > 0).then(|| network.rng.random_range(0..relay));
        network.add_by(config.clone(), seed);
    }
    // A relay is visited when it is next heard of after its proof has run out.
    let until_heard_of = round * size as u32 / NAMES_PER_ROUND;
    introduce_all(&mut network, Duration::from_secs(PROOF_LIFE), until_heard_of);

    let mut bytes_before = 0;
    for number in 0..SETTLING_ROUNDS + WATCHED_ROUNDS {
        if number == SETTLING_ROUNDS {
            bytes_before = network.links.bytes;
            network.call_tap = Some(Vec::new());
        }
        for _ in 0..SWEEPS_PER_ROUND {
            network.run_for(round / SWEEPS_PER_ROUND);
            network.close_idle_links();
        }
        on_round(f64::from(number) / f64::from(SETTLING_ROUNDS + WATCHED_ROUNDS));
    }
    // Each connection and each byte counts at both of its ends.
    let scale = 2.0 * DAY as f64 / (round * WATCHED_ROUNDS).as_secs_f64() / size as f64;
    Traffic {
        connections: scale * network.call_tap.unwrap_or_default().len() as f64,
        bytes: scale * (network.links.bytes - bytes_before) as f64,
    }
}

/// Has every relay know all others, with proofs of all ages up to the sum of the two times.
fn introduce_all(network: &mut Network, proof_life: Duration, until_heard_of: Duration) {
    let (now, mut others) = (network.now(), network.descriptors(0..network.devices.len()));
    let step = (proof_life + until_heard_of) / others.len() as u32;
    for device in &mut network.devices {
        others.shuffle(&mut network.rng);
        for (place, other) in others.iter().enumerate() {
            let reached = Now { wall: now.wall - step * place as u32, ..now };
            device.node.acquaint(reached, [other].into_iter());
        }
        device.node.fill_directory(now, &others);
    }
}
