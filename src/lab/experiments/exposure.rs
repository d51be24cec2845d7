//! How many people have had an attacker's relay next to their own devices, as transfers add up.

use std::collections::BTreeSet;

use serde_json::json;

use super::{Experiment, OnRound, Progress};
use crate::lab::plot::Plot;
use crate::lab::report::mean;
use crate::lab::simulation::Simulation;
use crate::lab::world::{Rig, World};
use crate::lab::{Scenario, Table};
use crate::protocol::endpoint::meter::Measure;
use crate::protocol::error::Result;

const COUNTS: [usize; 3] = [1, 10, 100];
const TRANSFERS_PER_ROUND: usize = 5;
const ROUNDS: usize = 80;
/// The attackers' share of the relays.
const SHARES: [f64; 2] = [0.01, 0.05];

pub(super) fn run(experiment: &Experiment, progress: &Progress) -> Result<Vec<Table>> {
    let mut scenarios = Vec::new();
    for scenario in experiment.by_mode() {
        scenarios.extend(
            experiment.thetas().into_iter().map(|theta| Scenario { theta, ..scenario.clone() }),
        );
    }
    let results = progress.run_all(&scenarios, |scenario, on_round: OnRound| {
        neighbours(&mut World::begin(scenario, Simulation::start(scenario)?, ROUNDS, on_round)?)
    })?;

    let title = "People who have had an attacker next to them; only the default mode has guards";
    let columns = "mode theta transfers neighbours! exposed_at_1_percent exposed_at_5_percent";
    let mut table = Table::new("exposure", title, columns);
    for (scenario, sizes) in scenarios.iter().zip(results) {
        for (count, sizes) in COUNTS.iter().zip(sizes) {
            // Each relay is an attacker's by a draw of its own, so the chance can be worked out.
            let [low, high] =
                SHARES.map(|p| mean(sizes.iter().map(|size| 1.0 - (1.0 - p).powf(*size))));
            table.push(json!([
                scenario.mode.name(),
                scenario.theta,
                count,
                mean(sizes),
                low,
                high
            ]));
        }
    }
    let (y, by, label) =
        (&["exposed_at_1_percent"], &["mode", "theta"], "share exposed, at 1% of relays");
    table.plots.push(Plot { x: "transfers", is_x_logarithmic: true, y, by, label, bars: None });
    Ok(vec![table])
}

/// After each of the counts, for each person who got that far: the relays that have been next to them.
fn neighbours(world: &mut World<Simulation>) -> Result<[Vec<f64>; 3]> {
    let mut people = vec![(0, BTreeSet::new()); world.scenario.users];
    let mut sizes = [const { Vec::new() }; 3];
    for _ in 0..ROUNDS {
        let mut devices = world.online();
        devices.dedup_by_key(|device| world.user_of(*device));
        world.prepare(&devices)?;
        for device in devices.into_iter().flat_map(|device| [device; TRANSFERS_PER_ROUND]) {
            let (count, seen) = &mut people[world.user_of(device)];
            if *count < COUNTS[2]
                // Any layer will do: only the relays next to the device count.
&& let Some(measured) = world.rig.measure(device, Measure::Plan(0))?
            {
                let (first, last) = (measured.outward.first(), measured.inward.last());
                seen.extend(first.into_iter().chain(last).flatten().cloned());
                *count += 1;
                let place = COUNTS.iter().position(|wanted| wanted == count);
                place.into_iter().for_each(|place| sizes[place].push(seen.len() as f64));
            }
        }
        if people.iter().all(|(count, _)| *count == COUNTS[2]) {
            break;
        }
        world.next_round()?;
    }
    Ok(sizes)
}
