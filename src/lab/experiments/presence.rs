//! How soon the receiver of a transfer can tell which listed device is sending.
//!
//! It can ping every listed device, so it knows who is on. It notes the rounds in whose second half
//! pieces come, and suspects the device whose presence agrees with that most often.

use serde_json::json;

use super::{Experiment, OnRound, Progress};
use crate::lab::owner::Owned;
use crate::lab::plot::Plot;
use crate::lab::report::{quartiles, share};
use crate::lab::simulation::Simulation;
use crate::lab::world::{Rig, World};
use crate::lab::{Scenario, Table};
use crate::protocol::endpoint::transfer::CHUNK_LEN;
use crate::protocol::error::Result;
use crate::protocol::node::Config;

const ROUNDS: usize = 40;
const CHUNKS_PER_ROUND: usize = 4;

pub(super) fn run(experiment: &Experiment, progress: &Progress) -> Result<Vec<Table>> {
    let mut scenarios = experiment.by_mode();
    for scenario in &mut scenarios {
        scenario.file_size = ROUNDS * CHUNKS_PER_ROUND * CHUNK_LEN;
        scenario.rate_limit =
            Some((CHUNKS_PER_ROUND * CHUNK_LEN) as u64 / scenario.round.as_secs());
    }
    let results = progress.run_all(&scenarios, watch)?;
    let title =
        "Senders that a counterpart has singled out, and the devices that it still suspects";
    let mut table = Table::new("presence", title, "mode rounds singled_out! median_suspects");
    for (scenario, suspects) in scenarios.iter().zip(results) {
        for rounds in [1, 2, 5, 10, 15, 20, 30, ROUNDS] {
            let counts: Vec<_> =
                suspects.iter().map(|by_round| by_round[rounds - 1] as f64).collect();
            let alone = share(counts.iter().map(|count| *count == 1.0));
            table.push(json!([scenario.mode.name(), rounds, alone, quartiles(counts)[1]]));
        }
    }
    let label = "share of senders singled out";
    table.plots.push(Plot {
        x: "rounds",
        y: &["singled_out"],
        by: &["mode"],
        label,
        ..Plot::default()
    });
    Ok(vec![table])
}

/// For each sender and round, the devices that fit at least as well as it does, itself among them.
fn watch(scenario: &Scenario, on_round: OnRound) -> Result<Vec<Vec<usize>>> {
    let mut world =
        World::begin(scenario, Simulation::start(scenario)?.load(scenario)?, ROUNDS + 1, on_round)?;
    let watcher = world
        .rig
        .network
        .add_by(Config { unlisted: true, ..scenario.config() }, world.online().first().copied());
    world.rig.network.devices[watcher].bulk = world.rig.network.devices[0].bulk.clone();
    world.next_round()?;
    let mut senders = world.online();
    senders.dedup_by_key(|device| world.user_of(*device));
    senders.truncate(scenario.transfers);
    world.prepare(&[&senders[..], &[watcher]].concat())?;
    let mut watched = Vec::new();
    for sender in senders {
        let id = world.rig.transfer(sender, watcher)?;
        watched.extend(id.map(|id| (sender, id, vec![0; world.count()], Vec::new())));
    }
    for _ in 0..ROUNDS {
        let mut readings = Vec::new();
        for share in [0.5, 1.0] {
            world.run_to(share)?;
            let (node, now) = (&world.rig.network.devices[watcher].node, world.rig.network.now());
            let done = |id: &str| Ok(node.transfer_status(now, id)?.bytes_done);
            readings.push(watched.iter().map(|(_, id, ..)| done(id)).collect::<Result<Vec<_>>>()?);
        }
        for (index, (sender, _, scores, suspects)) in watched.iter_mut().enumerate() {
            let has_sent = readings[1][index] > readings[0][index];
            (0..scores.len())
                .for_each(|device| scores[device] += u32::from(world.is_on(device) == has_sent));
            suspects.push(scores.iter().filter(|score| **score >= scores[*sender]).count());
        }
        world.next_round()?;
    }
    Ok(watched.into_iter().map(|(.., suspects)| suspects).collect())
}
