//! Whether the simulator tells the truth: the same people and days, there and as real processes.

use std::time::Duration;

use serde_json::{Value, json};

use super::{Experiment, OnRound, Progress, completion, transit};
use crate::lab::plot::Plot;
use crate::lab::report::{quartiles, share};
use crate::lab::simulation::Simulation;
use crate::lab::testbed::Testbed;
use crate::lab::world::{Rig, World};
use crate::lab::{Conditions, Mode, Scenario, Table};
use crate::protocol::error::Result;

const PATIENCE: usize = 30;

pub(super) fn run(experiment: &Experiment, progress: &Progress) -> Result<Vec<Table>> {
    // About what loopback gives while the processor is shared.
    let conditions = Conditions {
        latency: Duration::from_millis(1),
        uplink: 50_000_000,
        ..Conditions::default()
    };
    let scenario = Scenario { conditions, mode: Mode::Default, ..experiment.scenario.clone() };
    let name = if experiment.image.is_some() { "containers" } else { "processes" };
    let rows = progress.run_on(1, &[scenario], |scenario, on_round: OnRound| {
        let testbed = Testbed::start(scenario, experiment.image.as_deref(), &progress.is_stopped)?;
        let real = play(name, scenario, testbed, on_round)?;
        Ok([
            real,
            play("simulator", scenario, Simulation::start(scenario)?.load(scenario)?, &|_| {})?,
        ])
    })?;
    let columns = "rig devices cells delivered! transfers finished lower median upper";
    let mut table = Table::new("testbed", "Cells delivered, and seconds for a transfer", columns);
    rows.into_iter().flatten().for_each(|row| table.push(row));
    let (label, bars) = ("seconds, with quartiles", Some(["lower", "upper"]));
    table.plots.push(Plot {
        x: "delivered",
        y: &["median"],
        by: &["rig"],
        label,
        bars,
        ..Plot::default()
    });
    Ok(vec![table])
}

fn play(name: &str, scenario: &Scenario, rig: impl Rig, on_round: OnRound) -> Result<Value> {
    let mut world =
        World::begin(scenario, rig, transit::ROUNDS + scenario.transfers + PATIENCE, on_round)?;
    let routes = transit::measure(&mut world)?;
    // Else a route that one rig could not make would shift every later pair.
    world.rng = scenario.rng("transfers");
    let trials = completion::measure(&mut world, 1, PATIENCE)?;
    let cells: usize = routes.iter().map(|route| route.cells.len()).sum();
    let finished = share(trials.iter().map(|trial| trial.seconds.is_some()));
    let [lower, median, upper] =
        quartiles(trials.iter().filter_map(|trial| trial.seconds).collect());
    Ok(json!([
        name,
        world.count(),
        cells,
        transit::delivered(&routes),
        trials.len(),
        finished,
        lower,
        median,
        upper
    ]))
}
