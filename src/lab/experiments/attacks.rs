//! What colluding people would have seen of the cells of one run, for many choices of who they are.

use rand::seq::IteratorRandom;
use serde_json::{Value, json};

use super::transit::{self, Route};
use super::{Experiment, OnRound, Progress};
use crate::lab::Table;
use crate::lab::plot::Plot;
use crate::lab::report::{mean, share};
use crate::lab::simulation::Simulation;
use crate::lab::world::World;
use crate::protocol::error::Result;

/// Sets of attackers, for each route and each number of them.
const DRAWS: usize = 1000;
/// The paper's range: up to 17 of the 23 people who are neither end.
const MOST: f64 = 17.0 / 23.0;
const STEPS: usize = 17;

/// A cell that arrived, with the people whose relays it met first and last.
struct Path {
    first: usize,
    last: usize,
    round: usize,
}

/// What one set of attackers has of one route.
struct Catch {
    at_both_ends: bool,
    at_every_hop: bool,
    /// Shares of its cells.
    seen: f64,
    steered: f64,
}

pub(super) fn run(experiment: &Experiment, progress: &Progress) -> Result<Vec<Table>> {
    let rows = progress.run_all(&experiment.by_mode(), |scenario, on_round: OnRound| {
        let mut world =
            World::begin(scenario, Simulation::start(scenario)?, transit::ROUNDS, on_round)?;
        world.rig.network.paths = Some(Default::default());
        let routes = transit::measure(&mut world)?;
        let most = ((scenario.users - 2) as f64 * MOST).round() as usize;
        let counts = (1..=most).step_by(most.div_ceil(STEPS).max(1));
        Ok(counts.map(|attackers| row(&world, &routes, attackers)).collect::<Vec<_>>())
    })?;

    let title = "Shares of routes and cells that attackers get, beside the formulas (the paper has 0.036 at every hop for 0.043)";
    let columns = "mode attackers both_ends! both_ends_formula every_hop every_hop_formula seen_on_those_routes \
                   seen seen_formula steered steered_formula tor_both_ends tor_every_hop";
    let mut table = Table::new("attacks", title, columns);
    rows.into_iter().flatten().for_each(|row| table.push(row));
    let plot = Plot { x: "attackers", by: &["mode"], ..Plot::default() };
    table.plots = vec![
        Plot {
            y: &["both_ends", "every_hop", "tor_both_ends"],
            label: "share of routes",
            ..plot.clone()
        },
        Plot {
            y: &["seen", "seen_on_those_routes", "steered", "seen_formula"],
            label: "share of cells seen at both ends",
            ..plot
        },
    ];
    Ok(vec![table])
}

fn row(world: &World<Simulation>, routes: &[Route], attackers: usize) -> Value {
    let (scenario, mut catches) = (world.scenario, Vec::new());
    let rng = &mut scenario.rng(&format!("{attackers} attackers"));
    for (route, paths) in routes.iter().map(|route| (route, paths(world, route))) {
        let ends = [route.from, route.to].map(|end| world.user_of(end));
        for _ in 0..DRAWS {
            let mut is_attacker = vec![false; scenario.users];
            let others = (0..scenario.users).filter(|user| !ends.contains(user));
            others.sample(rng, attackers).into_iter().for_each(|user| is_attacker[user] = true);
            catches.push(catch(world, route, &paths, &is_attacker));
        }
    }
    let p = attackers as f64 / (scenario.users - 2) as f64;
    // Guards are far fewer than a layer's members, so each layer has its own chance.
    let in_all = |is_counted: &dyn Fn(usize, usize) -> bool| {
        mean(routes.iter().map(|Route { layers, .. }| {
            let counted =
                layers.iter().enumerate().filter(|(hop, _)| is_counted(*hop, layers.len()));
            counted.map(|(_, layer)| 1.0 - (1.0 - p).powi(layer.len() as i32)).product()
        }))
    };
    let with_cells = || catches.iter().filter(|catch| !catch.seen.is_nan());
    json!([
        scenario.mode.name(),
        p,
        share(catches.iter().map(|catch| catch.at_both_ends)),
        in_all(&|hop, hops| hop == 0 || hop + 1 == hops),
        share(catches.iter().map(|catch| catch.at_every_hop)),
        in_all(&|_, _| true),
        mean(with_cells().filter(|catch| catch.at_both_ends).map(|catch| catch.seen)),
        mean(with_cells().map(|catch| catch.seen)),
        p.powi(2),
        mean(with_cells().map(|catch| catch.steered)),
        p * in_all(&|hop, _| hop > 0),
        p.powi(2),
        p.powi(3),
    ])
}

fn paths(world: &World<Simulation>, route: &Route) -> Vec<Path> {
    let path = |cell: &transit::Sent| {
        let paths = world.rig.network.paths.as_ref()?;
        let (first, last) = (*paths.first.get(&cell.mark)?, *paths.last.get(&cell.number)?);
        Some(Path { first: world.user_of(first), last: world.user_of(last), round: cell.round })
    };
    route.cells.iter().filter_map(path).collect()
}

/// A cell is steered if an attacker got it first, and each later layer had one who was on.
fn catch(world: &World<Simulation>, route: &Route, paths: &[Path], is_attacker: &[bool]) -> Catch {
    let is_theirs = |relay: &&usize| is_attacker[world.user_of(**relay)];
    let held: Vec<Vec<_>> =
        route.layers.iter().map(|layer| layer.iter().filter(is_theirs).collect()).collect();
    let can_steer = |round| {
        held[1..].iter().all(|layer| layer.iter().any(|relay| world.is_on_in(**relay, round)))
    };
    Catch {
        at_both_ends: !held[0].is_empty() && !held[held.len() - 1].is_empty(),
        at_every_hop: held.iter().all(|layer| !layer.is_empty()),
        seen: share(paths.iter().map(|path| is_attacker[path.first] && is_attacker[path.last])),
        steered: share(paths.iter().map(|path| is_attacker[path.first] && can_steer(path.round))),
    }
}
