//! What a device holds and sends with no transfer under way, in swarms of different sizes.

use prost::Message;
use serde_json::json;

use super::{Experiment, OnRound, Progress};
use crate::lab::plot::Plot;
use crate::lab::report::mean;
use crate::lab::simulation::Simulation;
use crate::lab::world::World;
use crate::lab::{Scenario, Table};
use crate::protocol::endpoint::View;
use crate::protocol::error::Result;

/// The history's first rounds are spent on joining, and are left out of the traffic.
const SETTLING_SHARE: usize = 2;

pub(super) fn run(experiment: &Experiment, progress: &Progress) -> Result<Vec<Table>> {
    let mut scenarios = Vec::new();
    // The largest first, since they take the longest.
    for size in experiment.sizes.iter().rev() {
        let resize = |s: Scenario| Scenario { users: size.div_ceil(s.devices), ..s };
        scenarios.extend(experiment.by_mode().into_iter().rev().map(resize));
    }
    let rows = progress.run_all(&scenarios, |scenario, on_round: OnRound| {
        let settling = Scenario { history: scenario.history / SETTLING_SHARE, ..scenario.clone() };
        let rounds = scenario.history - settling.history;
        let mut world = World::begin(&settling, Simulation::start(scenario)?, rounds, on_round)?;
        let (before, mut rounds_on) = (world.rig.network.links.bytes, 0);
        for _ in 0..rounds {
            rounds_on += world.online().len();
            world.next_round()?;
        }
        let network = &world.rig.network;
        let views: Vec<_> =
            network.devices.iter().map(|device| device.node.view(network.now())).collect();
        let table_bytes = |view: &View| {
            view.relay.sampling().descriptors().map(|peer| peer.signed.encoded_len() as f64).sum()
        };
        let stored =
            network.devices.iter().map(|d| d.records.0.values().map(|r| r.len() as f64).sum());
        Ok(json!([
            scenario.mode.name(),
            world.count(),
            mean(views.iter().map(|view| view.relays().count() as f64)),
            mean((0..world.count()).map(|device| network.links.of(device).len() as f64)),
            mean(views.iter().map(table_bytes)) / 1000.0,
            mean(stored) / 1000.0,
            (network.links.bytes - before) as f64 / rounds_on as f64 / 1000.0,
        ]))
    })?;
    let columns = "mode devices relays_known! connections tables_kb stored_kb sent_kb_per_round";
    let mut table = Table::new("scale", "The mean device, with no transfer under way", columns);
    rows.into_iter().rev().for_each(|row| table.push(row));
    let plot = Plot { x: "devices", is_x_logarithmic: true, by: &["mode"], ..Plot::default() };
    table.plots = vec![
        Plot { y: &["tables_kb"], label: "kB of descriptors held", ..plot.clone() },
        Plot { y: &["sent_kb_per_round"], label: "kB sent in a round online", ..plot },
    ];
    Ok(vec![table])
}
