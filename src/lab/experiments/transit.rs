//! The share of cells that reach the destination's squad, on routes that are not repaired.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::json;

use super::{Experiment, OnRound, Progress};
use crate::lab::plot::Plot;
use crate::lab::report::{mean, share};
use crate::lab::simulation::Simulation;
use crate::lab::world::{Rig, World};
use crate::lab::{Mode, Scenario, Table};
use crate::protocol::endpoint::meter::Measure;
use crate::protocol::error::Result;

const SENDING_ROUNDS: usize = 20;
const CELLS_PER_ROUND: usize = 3;
/// Routes are made over this many rounds, so that they do not all meet the same moment.
const OPENING_ROUNDS: usize = 10;
/// For the last cells to arrive.
const GRACE_ROUNDS: usize = 10;
pub(super) const ROUNDS: usize = OPENING_ROUNDS + SENDING_ROUNDS + GRACE_ROUNDS;
const BASELINE_SIZES: [usize; 4] = [2, 4, 6, 8];

pub(super) struct Route {
    pub from: usize,
    pub to: usize,
    /// Of relays, as device numbers.
    pub layers: Vec<Vec<usize>>,
    pub cells: Vec<Sent>,
    handle: usize,
    opened: usize,
}

pub(super) struct Sent {
    pub number: u64,
    pub mark: [u8; 16],
    pub round: usize,
    pub has_arrived: bool,
}

pub(super) fn run(experiment: &Experiment, progress: &Progress) -> Result<Vec<Table>> {
    let mut scenarios = Vec::new();
    for scenario in experiment.by_mode() {
        scenarios.extend(
            experiment.thetas().into_iter().map(|theta| Scenario { theta, ..scenario.clone() }),
        );
        let sizes = BASELINE_SIZES.into_iter().filter(|_| experiment.theta.is_none());
        scenarios.extend(sizes.map(|size| Scenario { layer_size: Some(size), ..scenario.clone() }));
    }
    let results = progress.run_all(&scenarios, |scenario, on_round: OnRound| {
        let routes =
            measure(&mut World::begin(scenario, Simulation::start(scenario)?, ROUNDS, on_round)?)?;
        // The guards are as many whatever theta is.
        let guards = usize::from(scenario.mode == Mode::Default);
        let layers =
            routes.iter().flat_map(|route| &route.layers[guards..route.layers.len() - guards]);
        Ok((mean(layers.map(|layer| layer.len() as f64)), delivered(&routes)))
    })?;

    let columns = "mode theta layer_size delivered! papers_layer_size papers_delivered";
    let mut table = Table::new("transit", "Cells that reach the destination's squad", columns);
    let title = "The same with layers of a fixed size";
    let mut baseline =
        Table { event: "baseline", ..Table::new("baseline", title, "mode layer_size delivered") };
    for (Scenario { mode, theta, layer_size, .. }, (size, delivered)) in
        scenarios.iter().zip(results)
    {
        let (papers_size, papers_share) =
            in_the_paper(*theta).filter(|_| *mode == Mode::Paper).unzip();
        match layer_size {
            None => {
                table.push(json!([mode.name(), theta, size, delivered, papers_size, papers_share]))
            }
            Some(size) => baseline.push(json!([mode.name(), size, delivered])),
        }
    }
    let plot = Plot { x: "theta", is_x_logarithmic: true, by: &["mode"], ..Plot::default() };
    let delivered = Plot { y: &["delivered"], label: "share of cells delivered", ..plot.clone() };
    baseline.plots.push(Plot { x: "layer_size", is_x_logarithmic: false, ..delivered.clone() });
    let sizes =
        Plot { y: &["layer_size", "papers_layer_size"], label: "relays in a layer", ..plot };
    table.plots = vec![delivered, sizes];
    Ok([table, baseline].into_iter().filter(|table| !table.rows.is_empty()).collect())
}

/// As far as its text gives them.
fn in_the_paper(theta: f64) -> Option<(f64, &'static str)> {
    let figures = [(1.0, 1.0), (0.1, 2.5), (0.01, 4.0), (0.001, 6.0), (0.0001, 8.0)];
    let (_, size) = figures.into_iter().find(|(known, _)| *known == theta)?;
    Some((size, if theta == 1.0 { "0.092" } else { "0.75 to 0.91" }))
}

pub(super) fn delivered(routes: &[Route]) -> f64 {
    share(routes.iter().flat_map(|route| &route.cells).map(|cell| cell.has_arrived))
}

/// A sender that is off sends nothing, and those turns do not count.
pub(super) fn measure<R: Rig>(world: &mut World<R>) -> Result<Vec<Route>> {
    let (mut routes, mut arrived, mut next_number) = (Vec::<Route>::new(), BTreeSet::new(), 0);
    for round in 0..ROUNDS {
        collect(world, &mut arrived)?;
        let due = world.scenario.transfers * (round + 1).min(OPENING_ROUNDS) / OPENING_ROUNDS;
        let missing = (routes.len()..due).filter(|_| round < OPENING_ROUNDS);
        let pairs: Vec<_> = missing.filter_map(|_| world.pick_pair()).collect();
        world.prepare(&Vec::from_iter(pairs.iter().flat_map(|pair| <[usize; 2]>::from(*pair))))?;
        for pair in pairs {
            routes.extend(open(world, pair)?);
        }
        for turn in 0..CELLS_PER_ROUND {
            // Spread out, as the ends' own timers would be.
            let count = routes.len();
            for (index, route) in routes.iter_mut().enumerate() {
                world
                    .run_to((turn as f64 + index as f64 / count as f64) / CELLS_PER_ROUND as f64)?;
                if world.is_on(route.from) && world.round < route.opened + SENDING_ROUNDS {
                    next_number += 1;
                    let send = Measure::Send { route: route.handle, number: next_number };
                    let mark = world.rig.measure(route.from, send)?.unwrap_or_default().mark;
                    route.cells.push(Sent {
                        number: next_number,
                        mark,
                        round: world.round,
                        has_arrived: false,
                    });
                }
            }
        }
        world.run_to(1.0)?;
        collect(world, &mut arrived)?;
        world.next_round()?;
    }
    let cells = routes.iter_mut().flat_map(|route| &mut route.cells);
    cells.for_each(|cell| cell.has_arrived = arrived.contains(&cell.number));
    Ok(routes)
}

fn collect<R: Rig>(world: &mut World<R>, arrived: &mut BTreeSet<u64>) -> Result<()> {
    for device in world.online() {
        arrived.extend(world.rig.measure(device, Measure::Collect)?.unwrap_or_default().arrivals);
    }
    Ok(())
}

fn open<R: Rig>(world: &mut World<R>, (from, to): (usize, usize)) -> Result<Option<Route>> {
    let Some(tail) = world.rig.measure(to, Measure::Open)? else { return Ok(None) };
    let Some(head) = world.rig.measure(from, Measure::Aim { tail: tail.tail })? else {
        return Ok(None);
    };
    let numbers: BTreeMap<_, _> =
        (0..world.count()).map(|device| (world.rig.peer(device).to_bytes(), device)).collect();
    let layers = head.outward.iter().chain(&tail.inward);
    let layers = layers.map(|layer| layer.iter().map(|peer| numbers[peer]).collect()).collect();
    Ok(Some(Route { from, to, layers, cells: Vec::new(), handle: head.route, opened: world.round }))
}
