//! Attacks by someone who holds a link, played against the product's own core.
//!
//! Each victim is a listed device with an open inbox. An attack's score is how often it names that
//! device, out of all in the swarm.

mod attacks;
mod callers;
mod contact;
pub(in crate::lab) mod flood;
mod liar;
mod scene;
mod spy;
pub(in crate::lab) mod steering;
pub(in crate::lab) mod trials;

use serde_json::json;

pub(in crate::lab) use scene::{Outcome, Results, Scene};
use trials::{Setting, TRIALS};

use super::{Experiment, OnRound, Progress};
use crate::lab::plot::Plot;
use crate::lab::report::{mean, share};
use crate::lab::{Mode, Scenario, Table};
use crate::protocol::error::Result;

/// The attackers' shares of the devices.
const SHARES: [f64; 2] = [0.01, 0.05];

/// The flood of the DHT has this many records for each victim that is asked for: a million by default.
const RECORDS_PER_VICTIM: usize = 20_000;

pub(super) fn run(experiment: &Experiment, progress: &Progress) -> Result<Vec<Table>> {
    let scenarios = by_size(experiment);
    let results =
        progress.run_all(&scenarios, |scenario, on_round| play(scenario, &SHARES, on_round))?;
    let title =
        "How often an attack names the device, beside the chance of holding one of its guards";
    let columns = "attack devices attackers victims names_device without_a_guard guess guards_used \
                   holds_guard chance_of_guard names_guards";
    let mut table = Table::new("unmask", title, columns);
    let title = "What is still not hidden: shares of victims, and of pairs of them";
    let columns = "devices attackers holds_guard reads_guards ties_two_links guards_at_both_ends";
    let mut unhidden = Table { event: "unhidden", ..Table::new("unhidden", title, columns) };
    for (devices, results) in experiment.sizes.iter().zip(results) {
        for (attackers, Results { attacks, unhidden: [held, read, tied, both] }) in
            SHARES.iter().zip(results)
        {
            unhidden.push(json!([devices, attackers, held, read, tied, both]));
            let actual = scene::count_of(*attackers, *devices) as f64 / *devices as f64;
            for (attack, outcomes) in attacks {
                let of = |score: &dyn Fn(&Outcome) -> f64| mean(outcomes.iter().map(score));
                table.push(json!([
                    attack,
                    devices,
                    attackers,
                    outcomes.len(),
                    of(&|outcome| outcome.credit),
                    of(&Outcome::unaided),
                    1.0 / *devices as f64,
                    of(&|outcome| outcome.guards as f64),
                    share(outcomes.iter().map(|outcome| outcome.holds_guard)),
                    of(&|outcome| 1.0 - (1.0 - actual).powi(outcome.guards as i32)),
                    share(outcomes.iter().map(|outcome| outcome.names_guards)),
                ]));
            }
        }
    }
    let (y, by, label) = (&["names_device"], &["attack"], "share of devices named");
    table.plots.push(Plot { x: "chance_of_guard", y, by, label, ..Plot::default() });
    Ok(vec![table, unhidden])
}

/// Every attack beside its positive control, in the smallest swarm. The paper's mode is such a control.
pub(super) fn run_controls(experiment: &Experiment, progress: &Progress) -> Result<Vec<Table>> {
    let smallest = by_size(experiment).into_iter().min_by_key(|scenario| scenario.users);
    let Some(scenario) = smallest.filter(|scenario| scenario.mode == Mode::Default) else {
        return Ok(Vec::new());
    };
    let title = "How often each attack reaches its goal, and how often with its defence off";
    let mut table = Table::new(
        "controls",
        title,
        "attack means goal devices succeeds control control_succeeds",
    );
    let (records, devices) = (RECORDS_PER_VICTIM * scenario.transfers, scenario.users);
    let runs: Vec<_> = TRIALS.iter().flat_map(|trial| [(trial, false), (trial, true)]).collect();
    let scores = progress.run_all(&runs, |(trial, is_control), _| {
        (trial.play)(Setting { scenario: &scenario, is_control: *is_control, records })
    })?;
    for (trial, [defended, control]) in TRIALS.iter().zip(scores.as_chunks().0) {
        table.push(json!([
            trial.attack,
            trial.means,
            trial.goal,
            devices,
            defended,
            trial.control,
            control
        ]));
    }
    Ok(vec![Table { event: "control", ..table }])
}

/// What a guard that lies still learns, and whether timing shows the guards.
pub(super) fn run_remains(experiment: &Experiment, progress: &Progress) -> Result<Vec<Table>> {
    let mut scenarios = by_size(experiment);
    scenarios.retain(|scenario| scenario.mode == Mode::Default);
    let title = "What no defence stops: links whose addressee a lying guard learns, and guards found by timing";
    let mut table = Table::new(
        "remains",
        title,
        "devices attackers beside_an_honest_guard as_the_only_guard guards_by_timing",
    );
    let rows = progress.run_all(&scenarios, |scenario, _| {
        let scene = |share| Scene::brief(scenario, share, scene::config_of(scenario));
        let timing = steering::timing(&mut scene(SHARES[0]))?;
        let row = |share: f64| {
            let [beside, only] =
                [false, true].map(|is_only| liar::friends_in_layers(&mut scene(share), 0, is_only));
            let actual = scene::count_of(share, scenario.users) as f64 / scenario.users as f64;
            Ok(json!([scenario.users, actual, beside?, only?, timing]))
        };
        SHARES.into_iter().map(row).collect::<Result<Vec<_>>>()
    })?;
    rows.into_iter().flatten().for_each(|row| table.push(row));
    Ok(if scenarios.is_empty() { Vec::new() } else { vec![Table { event: "remains", ..table }] })
}

fn by_size(experiment: &Experiment) -> Vec<Scenario> {
    let mode = experiment.mode.unwrap_or(experiment.scenario.mode);
    let resize =
        |users: &usize| Scenario { users: *users, devices: 1, mode, ..experiment.scenario.clone() };
    experiment.sizes.iter().map(resize).collect()
}

/// One swarm serves every share of attackers in turn, each with victims of its own.
pub(in crate::lab) fn play(
    scenario: &Scenario,
    shares: &[f64],
    on_round: OnRound,
) -> Result<Vec<Results>> {
    let mut scene = Scene::new(scenario, shares);
    let (mut results, steps) = (Vec::new(), shares.len() as f64 + 2.0);
    for cast in 0..shares.len() {
        on_round((cast + 1) as f64 / steps);
        results.push(attacks::play_all(&mut scene, cast)?);
    }
    on_round((steps - 1.0) / steps);
    // It switches the swarm off, so the next needs another.
    for (results, outcomes) in results.iter_mut().zip(attacks::forced_guards(&mut scene, false)?) {
        results.attacks.push(("forced guards", outcomes));
    }
    let mut scene = Scene::new(scenario, shares);
    for (results, outcomes) in results.iter_mut().zip(contact::play(&mut scene)?) {
        results.attacks.push(("a contact of 60 days", outcomes));
    }
    Ok(results)
}
