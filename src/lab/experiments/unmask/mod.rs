//! Attacks by someone who holds a link and runs relays, played against the product's own core.
//!
//! Each victim is a listed device with an open inbox. An attack's score is how often it names that
//! device, out of all in the swarm.

mod attacks;
mod contact;
mod scene;
mod spy;

use serde_json::json;

use scene::Scene;
pub(in crate::lab) use scene::{Outcome, Results};

use super::{Experiment, OnRound, Progress};
use crate::lab::plot::Plot;
use crate::lab::report::{mean, share};
use crate::lab::{Scenario, Table};
use crate::protocol::error::Result;

/// The attackers' shares of the devices.
const SHARES: [f64; 2] = [0.01, 0.05];

pub(super) fn run(experiment: &Experiment, progress: &Progress) -> Result<Vec<Table>> {
    let resize = |users: &usize| Scenario {
        users: *users,
        devices: 1,
        mode: experiment.mode.unwrap_or(experiment.scenario.mode),
        ..experiment.scenario.clone()
    };
    let scenarios: Vec<_> = experiment.sizes.iter().map(resize).collect();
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
                    of(&|outcome| if outcome.holds_guard { 0.0 } else { outcome.credit }),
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
    for (results, outcomes) in results.iter_mut().zip(attacks::forced_guards(&mut scene)?) {
        results.attacks.push(("forced guards", outcomes));
    }
    let mut scene = Scene::new(scenario, shares);
    for (results, outcomes) in results.iter_mut().zip(contact::play(&mut scene)?) {
        results.attacks.push(("a contact of 60 days", outcomes));
    }
    Ok(results)
}
