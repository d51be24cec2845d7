//! How long transfers take between devices that come and go like all others.

use serde_json::json;

use super::{Experiment, OnRound, Progress, prediction};
use crate::lab::plot::Plot;
use crate::lab::report::{quartiles, share};
use crate::lab::simulation::Simulation;
use crate::lab::world::{Rig, World};
use crate::lab::{Mode, Table};
use crate::protocol::error::Result;

/// The paper's pause between two transfers, and how long it waits after the last.
const SPACING: usize = 5;
const PAPERS_GRACE: usize = 20;
const PATIENCE: usize = 200;

pub(super) struct Trial {
    ends: [usize; 2],
    id: String,
    began: usize,
    /// Until the receiver had the whole file, if that was within the patience.
    pub seconds: Option<f64>,
}

pub(super) fn run(experiment: &Experiment, progress: &Progress) -> Result<Vec<Table>> {
    let scenarios: Vec<_> =
        experiment.by_mode().iter().flat_map(|s| experiment.by_users(s)).collect();
    let rows = progress.run_all(&scenarios, |scenario, on_round: OnRound| {
        let (rig, starting) =
            (Simulation::start(scenario)?.load(scenario)?, scenario.transfers * SPACING);
        let mut world = World::begin(scenario, rig, starting + PATIENCE, on_round)?;
        let mut trials = measure(&mut world, SPACING, PATIENCE)?;
        let deadline = trials.last().map_or(0, |last| last.began + PAPERS_GRACE);
        let is_in_time = |trial: &Trial| {
            let allowed = (deadline - trial.began) as f64 * scenario.round.as_secs_f64();
            trial.seconds.is_some_and(|seconds| seconds <= allowed)
        };
        let (in_time, started) = (share(trials.iter().map(is_in_time)), trials.len());
        let returns = |device, began| {
            (began + 1..began + PATIENCE).any(|round| world.is_on_in(device, round))
        };
        trials.retain(|trial| trial.ends.iter().all(|end| returns(*end, trial.began)));
        let finished = share(trials.iter().map(|trial| trial.seconds.is_some()));
        let [lower, median, upper] =
            quartiles(trials.iter().filter_map(|trial| trial.seconds).collect());
        let [mixture, markov, _] = prediction::of(scenario, starting + PAPERS_GRACE);
        let (score, (model, mu)) =
            (if scenario.mode == Mode::Paper { markov } else { mixture }, scenario.users_label());
        let left_out = started - trials.len();
        Ok(json!([
            scenario.mode.name(),
            model,
            mu,
            started,
            left_out,
            finished,
            in_time,
            lower,
            median,
            upper,
            score
        ]))
    })?;

    let title = "Transfers that finish within 200 rounds, and their seconds (in the paper, three models of four finish none at 0.3)";
    let columns = "mode model mu transfers left_out finished! by_papers_deadline lower median upper log_score!";
    let mut table = Table::new("completion", title, columns);
    rows.into_iter().for_each(|row| table.push(row));
    let plot = Plot { x: "mu", by: &["mode", "model"], ..Plot::default() };
    table.plots = vec![
        Plot {
            y: &["median"],
            label: "seconds, with quartiles",
            bars: Some(["lower", "upper"]),
            ..plot.clone()
        },
        Plot { y: &["finished"], label: "share finished within 200 rounds", ..plot.clone() },
        Plot { y: &["log_score"], label: "log score", ..plot },
    ];
    Ok(vec![table])
}

/// Starts a transfer every `spacing` rounds, and gives each `patience` rounds.
pub(super) fn measure<R: Rig>(
    world: &mut World<R>,
    spacing: usize,
    patience: usize,
) -> Result<Vec<Trial>> {
    let (mut trials, starting) = (Vec::<Trial>::new(), world.scenario.transfers * spacing);
    for round in 0..starting + patience {
        // One that found no route is made up for in the next round.
        if round < starting
            && trials.len() * spacing <= round
            && let Some((from, to)) = world.pick_pair()
            && let Some(id) = world.prepare(&[from]).and_then(|()| world.rig.transfer(from, to))?
        {
            trials.push(Trial { ends: [from, to], id, began: world.round, seconds: None });
        }
        world.run_to(1.0)?;
        let mut is_waiting = round + 1 < starting;
        for trial in trials.iter_mut().filter(|trial| trial.seconds.is_none()) {
            let is_open = world.round < trial.began + patience;
            if is_open && world.is_on(trial.ends[1]) {
                trial.seconds = world.rig.seconds(trial.ends[1], &trial.id)?;
            }
            is_waiting |= is_open && trial.seconds.is_none();
        }
        if !is_waiting {
            break;
        }
        world.next_round()?;
    }
    Ok(trials)
}
