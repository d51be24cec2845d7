//! Over weeks: how many people have had an attacker as a guard, and how much of the time a guard
//! is up.
//!
//! The people are always on and always want a guard, and the attackers are always on too. Every
//! device runs the whole core, but only for the first seconds of each round: nothing comes or goes
//! within one, so the rest is skipped with every device frozen.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::seq::IteratorRandom;
use serde_json::json;

use super::{Experiment, OnRound, Progress};
use crate::lab::owner::Owned;
use crate::lab::plot::Plot;
use crate::lab::report::{mean, share};
use crate::lab::{Network, Power, Scenario, Table};
use crate::protocol::endpoint::meter::Measure;
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::node::Config;
use crate::protocol::time::{DAY, HOUR};

const ATTACKERS: f64 = 0.01;
/// A round is played in this many steps: long enough to try a burst of guards.
const STEPS: u32 = 8;
const STEP: Duration = Duration::from_secs(3);
/// A smaller directory makes the run far quicker. Guards are not drawn from it.
const DIRECTORY: usize = 48;
/// A few seconds of each round leave no time for visits. So in one round of this many, a relay is
/// given those that are on, as its visits would have found them.
const ACQUAINTING: usize = 4;

struct Person {
    device: usize,
    /// The round in which a guard is first wanted. They are spread over a day.
    begins: usize,
    used: BTreeSet<usize>,
    seconds_without: f64,
    /// At each mark: the guards used, whether one was an attacker, and the share of time with one up.
    marks: Vec<(usize, bool, f64)>,
}

pub(super) fn run(experiment: &Experiment, progress: &Progress) -> Result<Vec<Table>> {
    let last = experiment.days * DAY;
    let mut marks = BTreeSet::from([HOUR, DAY, 7 * DAY, last]);
    marks.retain(|mark| *mark <= last);
    let marks = Vec::from_iter(marks);
    let scenarios = std::slice::from_ref(&experiment.scenario);
    let results =
        progress.run_all(scenarios, |scenario, on_round| play(scenario, &marks, on_round))?;
    let title =
        "People who have had an attacker as a guard, if 1% of devices are attackers and always on";
    let mut table = Table::new(
        "guards",
        title,
        "hours attackers_online guards_used! exposed time_with_a_guard",
    );
    for (people, online) in results {
        for (index, mark) in marks.iter().enumerate() {
            let at_mark = || people.iter().map(|person| person.marks[index]);
            table.push(json!([
                mark / HOUR,
                online,
                mean(at_mark().map(|(used, ..)| used as f64)),
                share(at_mark().map(|(_, is_exposed, _)| is_exposed)),
                mean(at_mark().map(|(.., up)| up)),
            ]));
        }
    }
    let label = "share of people exposed";
    table.plots.push(Plot {
        x: "hours",
        is_x_logarithmic: true,
        y: &["exposed"],
        label,
        ..Plot::default()
    });
    Ok(vec![table])
}

/// Also gives the attackers' mean share of the relays that are on.
fn play(scenario: &Scenario, marks: &[u64], on_round: OnRound) -> Result<(Vec<Person>, f64)> {
    let length = scenario.round.as_secs();
    let marks: Vec<_> = marks.iter().map(|mark| mark.div_ceil(length) as usize).collect();
    let spread = DAY.div_ceil(length) as usize;
    // A trace's first day is left out: while its devices are still being found, attackers would be
    // most of the swarm.
    let start = spread + scenario.history;
    let rounds = start + spread + marks.last().copied().unwrap_or(0);
    if scenario
        .trace
        .as_ref()
        .is_some_and(|trace| trace.seconds() < (rounds as u64 * length) as f64)
    {
        let message = "the trace is shorter than --history, --days and two more days";
        return Err(Error::new(ErrorKind::Usage, message));
    }
    let (timelines, mut network) =
        (scenario.timelines(rounds), Network::new(scenario.seed, scenario.conditions));
    let config = Config { samples: DIRECTORY, ..scenario.config() };
    let relays = scenario.users * scenario.devices;
    let attackers = (ATTACKERS * relays as f64).round().max(1.0) as usize;
    // Attackers, then people, then the others. Each joins when it is first on.
    let first_relay = attackers + scenario.transfers;
    let is_on = |device: usize, round: usize| match device.checked_sub(first_relay) {
        Some(relay) => {
            timelines[relay / scenario.devices][round] >> (relay % scenario.devices) & 1 == 1
        }
        None => true,
    };
    let count = first_relay + relays;
    for device in 0..count {
        let unlisted = (attackers..first_relay).contains(&device);
        network.add_by(Config { unlisted, guards: unlisted, ..config.clone() }, None);
        network.set_power(device, Power::Off);
    }
    let person = |index: usize| Person {
        device: attackers + index,
        begins: start + index * spread / scenario.transfers,
        used: BTreeSet::new(),
        seconds_without: 0.0,
        marks: Vec::new(),
    };
    let mut people: Vec<_> = (0..scenario.transfers).map(person).collect();
    let (mut joined, mut shares) = (BTreeSet::new(), Vec::new());
    for round in spread..rounds {
        let online: Vec<_> = (0..count).filter(|device| is_on(*device, round)).collect();
        let listed = || online.iter().filter(|device| !(attackers..first_relay).contains(*device));
        shares.push(attackers as f64 / listed().count() as f64);
        for device in 0..count {
            match (is_on(device, round), network.devices[device].power) {
                (true, _) => network.set_power(device, Power::On),
                (false, Power::Frozen) => network.shut_down(device),
                (false, _) => {}
            }
        }
        for &device in online.iter().filter(|device| joined.insert(**device)) {
            // Those of the first round join through each other, so each takes several seeds.
            for seed in listed().filter(|seed| **seed != device).sample(&mut network.rng, 3) {
                network.join(device, *seed);
            }
        }
        let visitors =
            listed().copied().filter(|relay| (relay + round).is_multiple_of(ACQUAINTING));
        network.acquaint(visitors, &network.descriptors(listed().copied()));
        let is_watched =
            |person: &&mut Person| round >= person.begins && person.marks.len() < marks.len();
        let mut watched: Vec<_> = people.iter_mut().filter(is_watched).collect();
        for step in 0..=STEPS {
            for person in &mut watched {
                let up = network
                    .with_node(person.device, |node, now| node.measure(now, Measure::Want))?;
                // Guards that give too few descriptors for a layer have others taken too.
                network
                    .with_node(person.device, |node, now| node.measure(now, Measure::Prepare))?;
                let until_next = if step < STEPS { STEP } else { scenario.round - STEPS * STEP };
                person.seconds_without += if up.is_none() { until_next.as_secs_f64() } else { 0.0 };
            }
            network.run_for(if step < STEPS { STEP } else { Duration::ZERO });
        }
        for person in watched {
            person.used.extend(
                network.devices[person.device].guards().into_iter().map(|g| network.index_of(g)),
            );
            let played = round + 1 - person.begins;
            while marks.get(person.marks.len()) == Some(&played) {
                let up = 1.0 - person.seconds_without / (played as u64 * length) as f64;
                person.marks.push((
                    person.used.len(),
                    person.used.first().is_some_and(|g| *g < attackers),
                    up,
                ));
            }
        }
        network.close_idle_links();
        online.iter().for_each(|device| network.set_power(*device, Power::Frozen));
        network.run_for(scenario.round - STEPS * STEP);
        on_round(round as f64 / rounds as f64);
    }
    Ok((people, mean(shares)))
}
