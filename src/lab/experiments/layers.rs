//! Whether layers sized by predicted availability are down less often than layers of a fixed size,
//! when both have the same mean size. There is no network: a layer is down while all of it is off.

use std::time::Duration;

use rand::seq::IndexedRandom;
use serde_json::{Value, json};

use super::{Experiment, OnRound, Progress};
use crate::lab::plot::Plot;
use crate::lab::{Mode, Scenario, Table};
use crate::protocol::availability::{self, Uptime};
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::identity::{Descriptor, Keys};
use crate::protocol::onion::{Horizon, Layer, MAX_MEMBERS, Picker};
use crate::protocol::time::{DAY, HOUR, Now};

/// From the greatest, so that each layer can grow from the one before.
const THETAS: [f64; 3] = [0.1, 0.01, 0.001];
/// In seconds: as much as a device remembers, and a little more.
const LONGEST: u64 = 30 * DAY;
/// Between two draws, which so fall on every time of day.
const PAUSE: u64 = 11 * HOUR + HOUR / 2;
const LAYERS_PER_DRAW: usize = 4000;
/// A device stays a candidate for this long after it was last on.
const DESCRIPTOR_LIFE: u64 = 2 * DAY;

struct Device {
    keys: Keys,
    is_on: Vec<bool>,
    /// As of the last draw before which it was on.
    descriptor: Option<Descriptor>,
}

/// Sums over the layers of one kind.
#[derive(Clone, Copy, Default)]
struct Tally {
    layers: f64,
    members: f64,
    /// Of each layer's share of rounds with all members off.
    down: f64,
}

pub(super) fn run(experiment: &Experiment, progress: &Progress) -> Result<Vec<Table>> {
    let thetas = experiment.theta.map_or(THETAS.to_vec(), |theta| vec![theta]);
    let narrowed =
        Experiment { availability: Some(experiment.scenario.availability), ..experiment.clone() };
    let scenarios: Vec<_> = narrowed.by_mode().iter().flat_map(|s| narrowed.by_users(s)).collect();
    let rows =
        progress.run_all(&scenarios, |scenario, on_round| measure(scenario, &thetas, on_round))?;
    let title = "The share of rounds in which a whole layer is off: by prediction, and at a fixed size with the same mean";
    let mut table =
        Table::new("layers", title, "mode model mu theta layer_size predicted! fixed ratio");
    rows.into_iter().flatten().for_each(|row| table.push(row));
    let (y, by, label) = (&["ratio"], &["mode", "model"], "rounds off, predicted over fixed");
    table.plots.push(Plot { x: "theta", is_x_logarithmic: true, y, by, label, bars: None });
    Ok(vec![table])
}

/// A row for each theta.
fn measure(scenario: &Scenario, thetas: &[f64], on_round: OnRound) -> Result<Vec<Value>> {
    let (config, round) = (scenario.config(), scenario.round.as_secs());
    let rounds_in = |seconds: u64| (seconds / round) as usize;
    let (horizon, ahead, behind) = match scenario.mode {
        Mode::Paper => (Horizon::Round, 1, 1),
        Mode::Default => (Horizon::Day, rounds_in(DAY), rounds_in(DESCRIPTOR_LIFE)),
    };
    let seconds = scenario.trace.as_ref().map_or(LONGEST, |t| LONGEST.min(t.seconds() as u64));
    let rounds = rounds_in(seconds);
    let draws = scenario.history..rounds.saturating_sub(ahead);
    if draws.is_empty() {
        let problem = "too few rounds are left after --history: `layers` plays 30 days, or the trace if that is shorter, and looks a day ahead";
        return Err(Error::new(ErrorKind::Usage, problem));
    }
    let pickers: Vec<_> =
        thetas.iter().map(|theta| Picker { theta: *theta, ..config.picker.clone() }).collect();
    let (mut predicted, mut fixed) =
        (vec![Tally::default(); thetas.len()], [Tally::default(); MAX_MEMBERS + 1]);
    let (mut devices, rng) = (devices(scenario, rounds), &mut scenario.rng("layers"));
    let (mut uptimes, mut played) = (vec![Uptime::default(); devices.len()], 0);
    for draw in draws.step_by(rounds_in(PAUSE)) {
        let squads = devices.chunks_mut(scenario.devices).zip(uptimes.chunks_mut(scenario.devices));
        for (squad, uptimes) in squads {
            play(scenario, config.predictor, squad, uptimes, played..draw + 1);
        }
        played = draw + 1;
        let candidates: Vec<_> = (devices.iter())
            .filter(|device| device.is_on[played.saturating_sub(behind)..played].contains(&true))
            .filter_map(|device| Some((device.descriptor.as_ref()?, &device.is_on[played..])))
            .collect();
        for _ in (0..LAYERS_PER_DRAW).filter(|_| !candidates.is_empty()) {
            // Both kinds take the first of one random order, so that they share their luck.
            let order: Vec<_> = candidates.sample(rng, MAX_MEMBERS).collect();
            let down = shares_down(order.iter().map(|(_, is_on)| *is_on), ahead);
            for (size, tally) in fixed.iter_mut().enumerate() {
                tally.add(size.min(order.len()), &down);
            }
            let mut layer = Layer::new();
            for (picker, tally) in pickers.iter().zip(&mut predicted) {
                let rest = order[layer.len()..].iter().map(|(relay, _)| (*relay).clone()).collect();
                picker.fill(end_of(scenario, draw), horizon, &mut layer, rest);
                tally.add(layer.len(), &down);
            }
        }
        on_round(played as f64 / rounds as f64);
    }
    let (model, mu) = scenario.users_label();
    let row = |(theta, tally): (&f64, Tally)| {
        let mixed = down_at_size(&fixed, tally.members);
        let [size, predicted, fixed] = [tally.members, tally.down, mixed].map(|n| n / tally.layers);
        json!([scenario.mode.name(), model, mu, theta, size, predicted, fixed, predicted / fixed])
    };
    Ok(thetas.iter().zip(predicted).map(row).collect())
}

fn devices(scenario: &Scenario, rounds: usize) -> Vec<Device> {
    let (mut devices, rng) = (Vec::new(), &mut scenario.rng("keys"));
    for timeline in scenario.timelines(rounds) {
        devices.extend((0..scenario.devices).map(|bit| Device {
            keys: Keys::generate(Now::simulated(Duration::ZERO), rng),
            is_on: timeline.iter().map(|state| state >> bit & 1 == 1).collect(),
            descriptor: None,
        }));
    }
    devices
}

/// Has a squad note its uptimes. Each device publishes in the last of these rounds that it is on.
fn play(
    scenario: &Scenario,
    method: availability::Method,
    squad: &mut [Device],
    uptimes: &mut [Uptime],
    rounds: std::ops::Range<usize>,
) {
    for round in rounds.clone() {
        let (start, now) = (scenario.round * round as u32, end_of(scenario, round));
        for (_, uptime) in squad.iter().zip(&mut *uptimes).filter(|(d, _)| d.is_on[round]) {
            // It is on for the whole round, and the last use vouches for only half of one.
            uptime.note_use(Now::simulated(start), scenario.round);
            uptime.note_use(Now::simulated(start + scenario.round / 2), scenario.round);
        }
        for (index, device) in squad.iter_mut().enumerate() {
            if device.is_on[round] && !device.is_on[round + 1..rounds.end].contains(&true) {
                let siblings: Vec<_> =
                    uptimes[..index].iter().chain(&uptimes[index + 1..]).collect();
                let claim =
                    availability::predict(&uptimes[index], &siblings, method, scenario.round, now);
                device.descriptor =
                    Some(Descriptor::issue(&device.keys, Vec::new(), claim, now.unix_ms()));
            }
        }
    }
}

/// By its last second, a sibling that went off before the round is known to be off.
fn end_of(scenario: &Scenario, round: usize) -> Now {
    Now::simulated(scenario.round * (round as u32 + 1) - Duration::from_secs(1))
}

/// For each size from 0, the share of the next `rounds` in which that many first members are off.
fn shares_down<'a>(members: impl Iterator<Item = &'a [bool]>, rounds: usize) -> Vec<f64> {
    let mut down: Vec<_> = (0..rounds).collect();
    let with_member = |is_on: &[bool]| {
        down.retain(|round| !is_on[*round]);
        down.len() as f64 / rounds as f64
    };
    [1.0].into_iter().chain(members.map(with_member)).collect()
}

/// For the mix of two neighbouring sizes that has so many `members` in all.
fn down_at_size(fixed: &[Tally], members: f64) -> f64 {
    fixed.windows(2).find(|pair| pair[1].members >= members).map_or(f64::NAN, |pair| {
        let larger = (members - pair[0].members) / (pair[1].members - pair[0].members);
        (1.0 - larger) * pair[0].down + larger * pair[1].down
    })
}

impl Tally {
    fn add(&mut self, size: usize, down_by_size: &[f64]) {
        self.layers += 1.0;
        self.members += size as f64;
        self.down += down_by_size[size];
    }
}
