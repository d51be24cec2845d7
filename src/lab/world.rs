//! People and their devices, switched on and off round by round, on any rig.

use std::sync::Arc;
use std::time::Duration;

use libp2p::PeerId;
use rand::SeedableRng;
use rand::seq::IndexedRandom;

use super::users::{Model, User};
use super::{Conditions, Power, Trace};
use crate::daemon::Settings;
use crate::protocol::crypto::Rng;
use crate::protocol::endpoint::meter::{Measure, Measured};
use crate::protocol::error::Result;
use crate::protocol::node::Config;

pub(super) const LEAST_MARGIN: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Mode {
    /// No guards, the paper's predictor and forwarding, no cap on claims, and layers from the swap's view
    Paper,
    /// What a node does unless it is told otherwise
    Default,
}

#[derive(Clone)]
pub(crate) struct Scenario {
    pub seed: u64,
    pub mode: Mode,
    pub users: usize,
    /// For each user.
    pub devices: usize,
    pub model: Model,
    pub availability: f64,
    /// Takes the place of the model.
    pub trace: Option<Arc<Trace>>,
    pub round: Duration,
    /// Rounds of coming and going before anything is measured.
    pub history: usize,
    /// What becomes of a device that goes off.
    pub absence: Power,
    pub conditions: Conditions,
    pub theta: f64,
    pub layer_size: Option<usize>,
    pub guard_count: usize,
    /// How many files, or routes, are measured.
    pub transfers: usize,
    pub file_size: usize,
    /// Bytes a second.
    pub rate_limit: Option<u64>,
}

impl Mode {
    pub fn name(self) -> &'static str {
        if self == Self::Paper { "paper" } else { "default" }
    }
}

impl Scenario {
    pub(super) fn config(&self) -> Config {
        let mut config = Settings::default().core();
        config.guard_config.count = self.guard_count;
        let picker = &mut config.picker;
        (picker.round, picker.theta, picker.fixed_size) = (self.round, self.theta, self.layer_size);
        if self.mode == Mode::Paper {
            (picker.spread, picker.max_claim, picker.always_next_round) = (false, 100, true);
            (config.guards, config.plain_swap) = (false, true);
            config.persistence = crate::protocol::onion::Persistence::OnePass;
            config.predictor = crate::protocol::availability::Method::Markov;
        }
        config
    }

    /// For each user, a bit for each device that is on, round by round. It depends on the seed and
    /// the users alone, so every mode and rig meets the same days.
    pub(super) fn timelines(&self, rounds: usize) -> Vec<Vec<u16>> {
        let timeline = |user: usize| match &self.trace {
            Some(trace) => {
                let state = |round: usize| {
                    let second = (round as f64 + 0.5) * self.round.as_secs_f64();
                    let is_on = |device| trace.is_on(user * self.devices + device, second);
                    (0..self.devices).map(|device| u16::from(is_on(device)) << device).sum::<u16>()
                };
                (0..rounds).map(state).collect()
            }
            None => {
                let rng = &mut self.rng(&format!("user {user}"));
                let mut user = User::new(self.model, self.devices, self.availability, rng);
                (0..rounds).map(|_| user.next_round(rng)).collect()
            }
        };
        (0..self.users).map(timeline).collect()
    }

    pub(super) fn rng(&self, purpose: &str) -> Rng {
        Rng::from_seed(blake3::derive_key(purpose, &self.seed.to_be_bytes()))
    }
}

/// Where the devices run. They start joined, paired and on, and only one that is on may be asked.
pub(super) trait Rig {
    fn peer(&self, device: usize) -> PeerId;
    /// Switches devices on or off. Each must be in the other state before.
    fn switch(&mut self, devices: &[usize], is_on: bool) -> Result<()>;
    /// Devices go off this long before a round ends, so that none counts itself into the next.
    fn margin(&self) -> Duration {
        LEAST_MARGIN
    }
    /// Lets time pass until `time` after the first round began.
    fn run_to(&mut self, time: Duration) -> Result<()>;
    fn measure(&mut self, device: usize, measure: Measure) -> Result<Option<Measured>>;
    /// Offers the scenario's file and has it accepted. Gives the receiver's id for it.
    fn transfer(&mut self, from: usize, to: usize) -> Result<Option<String>>;
    /// How long the download took, once it is complete.
    fn seconds(&mut self, device: usize, id: &str) -> Result<Option<f64>>;
}

pub(super) struct World<'a, R> {
    pub scenario: &'a Scenario,
    pub rig: R,
    pub rng: Rng,
    /// The round that is under way, from 0.
    pub round: usize,
    timelines: Vec<Vec<u16>>,
    on_round: &'a (dyn Fn(f64) + Sync),
}

impl<'a, R: Rig> World<'a, R> {
    /// Plays the history, after which there are `rounds` more at most. `on_round` is told the share
    /// of rounds played.
    pub fn begin(
        scenario: &'a Scenario,
        rig: R,
        rounds: usize,
        on_round: &'a (dyn Fn(f64) + Sync),
    ) -> Result<Self> {
        let timelines = scenario.timelines(scenario.history + rounds + 1);
        let mut world =
            Self { scenario, rig, rng: scenario.rng("world"), round: 0, timelines, on_round };
        let off: Vec<_> = (0..world.count()).filter(|device| !world.is_on(*device)).collect();
        world.rig.switch(&off, false)?;
        (0..scenario.history).try_for_each(|_| world.next_round())?;
        Ok(world)
    }

    pub fn count(&self) -> usize {
        self.scenario.users * self.scenario.devices
    }

    pub fn user_of(&self, device: usize) -> usize {
        device / self.scenario.devices
    }

    pub fn is_on(&self, device: usize) -> bool {
        self.is_on_in(device, self.round)
    }

    pub fn is_on_in(&self, device: usize, round: usize) -> bool {
        let state = self.timelines[self.user_of(device)].get(round);
        state.is_some_and(|state| state >> (device % self.scenario.devices) & 1 == 1)
    }

    pub fn online(&self) -> Vec<usize> {
        (0..self.count()).filter(|device| self.is_on(*device)).collect()
    }

    /// Two devices of different people that are both on.
    pub fn pick_pair(&mut self) -> Option<(usize, usize)> {
        let mut online = self.online();
        let from = *online.choose(&mut self.rng)?;
        online.retain(|device| self.user_of(*device) != self.user_of(from));
        Some((from, *online.choose(&mut self.rng)?))
    }

    /// Waits until these devices have guards and names, as their users' commands would, but for no
    /// more than most of the round.
    pub fn prepare(&mut self, devices: &[usize]) -> Result<()> {
        const STEPS: u32 = 24;
        let mut waiting = devices.to_vec();
        for step in 0..STEPS * 3 / 4 {
            self.run_to(f64::from(step) / f64::from(STEPS))?;
            let answers = waiting.iter().map(|device| self.rig.measure(*device, Measure::Prepare));
            let mut answers = answers.collect::<Result<Vec<_>>>()?.into_iter();
            waiting.retain(|_| answers.next().flatten().is_none());
            if waiting.is_empty() {
                break;
            }
        }
        Ok(())
    }

    /// Lets time pass until this share of the round is over.
    pub fn run_to(&mut self, share: f64) -> Result<()> {
        let length = self.scenario.round;
        let latest = length.saturating_sub(self.rig.margin());
        self.rig.run_to(length * self.round as u32 + length.mul_f64(share).min(latest))
    }

    pub fn next_round(&mut self) -> Result<()> {
        self.run_to(1.0)?;
        self.round += 1;
        let changes =
            |device: &usize| self.is_on(*device) != self.is_on_in(*device, self.round - 1);
        let (coming, going): (Vec<_>, Vec<_>) =
            (0..self.count()).filter(changes).partition(|d| self.is_on(*d));
        self.rig.switch(&going, false)?;
        self.run_to(0.0)?;
        (self.on_round)(self.round as f64 / self.timelines[0].len() as f64);
        self.rig.switch(&coming, true)
    }
}
