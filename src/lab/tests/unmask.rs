//! The attacks of `spores lab unmask`, in a small swarm.

use super::*;
use crate::lab::experiments::unmask::{Outcome, play};
use crate::lab::report::mean;
use crate::lab::{Mode, Model, Scenario};

/// Each attack's name, and a score of it.
fn scores(
    mode: Mode,
    score: impl Fn(&Outcome) -> f64,
) -> std::collections::BTreeMap<&'static str, f64> {
    let scenario = Scenario {
        seed: 1,
        mode,
        users: 100,
        devices: 1,
        model: Model::Uniform,
        availability: 1.0,
        trace: None,
        round: seconds(60),
        history: 0,
        absence: Power::Off,
        conditions: Conditions::default(),
        theta: 0.001,
        layer_size: None,
        guard_count: 2,
        transfers: 24,
        file_size: 0,
        rate_limit: None,
    };
    let attacks = play(&scenario, &[0.05], &|_| {}).unwrap().remove(0).attacks;
    attacks.into_iter().map(|(name, outcomes)| (name, mean(outcomes.iter().map(&score)))).collect()
}

#[test]
fn no_attack_names_a_device_of_which_it_holds_no_guard() {
    let unaided = |outcome: &Outcome| if outcome.holds_guard { 0.0 } else { outcome.credit };
    let ours = scores(Mode::Default, unaided);
    println!("{ours:#?}");
    assert!(ours.len() == 11 && ours.values().all(|score| *score < 0.05), "{ours:?}");
}

#[test]
fn the_papers_route_falls_to_marking_and_gaps() {
    let papers = scores(Mode::Paper, |outcome| outcome.credit);
    println!("{papers:#?}");
    assert!(papers["marking"] > 0.1 && papers["gaps"] > 0.5, "{papers:?}");
    assert!(papers["a contact of 60 days"] > 0.1, "{papers:?}");
}
