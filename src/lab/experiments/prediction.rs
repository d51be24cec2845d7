//! Log scores of the predictors: 0 is perfect, and a coin gets -0.693.

use serde_json::json;

use super::{Experiment, Progress};
use crate::lab::plot::Plot;
use crate::lab::report::mean;
use crate::lab::{Scenario, Table};
use crate::protocol::availability::{Method, Predictor};
use crate::protocol::error::{Error, ErrorKind, Result};

/// As long as the paper's experiments last.
const ROUNDS: usize = 270;
const MAX_ROUNDS: usize = 100_000;

pub(super) fn run(experiment: &Experiment, progress: &Progress) -> Result<Vec<Table>> {
    let rows = progress.run_all(&experiment.by_users(&experiment.scenario), |scenario, _| {
        let whole =
            |trace: &crate::lab::Trace| (trace.seconds() / scenario.round.as_secs_f64()) as usize;
        let rounds = scenario
            .trace
            .as_deref()
            .map_or(ROUNDS, |t| whole(t).min(MAX_ROUNDS).saturating_sub(scenario.history));
        if rounds == 0 {
            let message =
                "the trace is no longer than --history rounds, so there is nothing to score";
            return Err(Error::new(ErrorKind::Usage, message));
        }
        let states = scenario.timelines(scenario.history + rounds).concat().into_iter();
        let online =
            mean(states.map(|state| f64::from(state.count_ones()))) / scenario.devices as f64;
        let ([mixture, markov, count], (model, mu)) =
            (of(scenario, rounds), scenario.users_label());
        Ok(json!([
            model,
            mu,
            scenario.users * scenario.devices,
            rounds,
            online,
            mixture,
            markov,
            count
        ]))
    })?;
    let columns = "model mu devices rounds online default! paper! plain_count!";
    let mut table =
        Table::new("prediction", "Log scores: 0 is perfect, and a coin gets -0.693", columns);
    rows.into_iter().for_each(|row| table.push(row));
    let label = "log score";
    table.plots.push(Plot {
        x: "online",
        y: &["default", "paper"],
        by: &["model"],
        label,
        ..Plot::default()
    });
    Ok(vec![table])
}

/// The mean of [`scores`] over the scenario's users.
pub(super) fn of(scenario: &Scenario, rounds: usize) -> [f64; 3] {
    let Scenario { devices, history, round, .. } = *scenario;
    let timelines = scenario.timelines(history + rounds);
    let all: Vec<_> =
        timelines.iter().map(|t| scores(t, devices as u32, history, round.as_secs())).collect();
    [0, 1, 2].map(|index| mean(all.iter().map(|scores| scores[index])))
}

/// Of the mixture, the paper's estimate and a plain count, over all devices and the rounds after
/// `history`.
pub(in crate::lab) fn scores(
    timeline: &[u16],
    devices: u32,
    history: usize,
    round_seconds: u64,
) -> [f64; 3] {
    let mut sums = [0.0; 3];
    for device in 0..devices {
        let (mut predictor, mut rounds_on) = (Predictor::new(device, round_seconds, 0), 0.0);
        for (index, state) in timeline.iter().enumerate() {
            let is_on = state >> device & 1 == 1;
            if index >= history {
                let (forecast, count) =
                    (predictor.forecast(), (rounds_on + 1.0) / (index as f64 + 2.0));
                let chances = [forecast.by(Method::Mixture), forecast.by(Method::Markov), count];
                for (sum, on) in sums.iter_mut().zip(chances) {
                    *sum += f64::ln(if is_on { on } else { 1.0 - on });
                }
            }
            predictor.observe(*state);
            rounds_on += f64::from(is_on);
        }
    }
    sums.map(|sum| sum / f64::from(devices) / (timeline.len() - history) as f64)
}
