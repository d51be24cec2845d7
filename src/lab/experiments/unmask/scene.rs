//! A steady swarm, who in it attacks and who is attacked, and what their owners do.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::RngExt;
use rand::seq::SliceRandom;

use crate::daemon::Settings;
use crate::lab::owner::Owned;
use crate::lab::{Mode, Network, Scenario};
use crate::protocol::endpoint::transfer::Ticket;
use crate::protocol::endpoint::transfers::OfferOptions;
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::node::Config;

/// The time for directories to fill.
pub(super) const WARM_UP: Duration = Duration::from_secs(240);
const SHORT_WARM_UP: Duration = Duration::from_secs(20);

const STEP: Duration = Duration::from_millis(250);
const PATIENCE_IN_STEPS: usize = 240;

pub(in crate::lab) struct Scene {
    pub network: Network,
    pub config: Config,
    /// The listed devices, which have the lowest numbers.
    pub size: usize,
    /// One for each share of attackers.
    pub casts: Vec<Cast>,
}

#[derive(Clone)]
pub(in crate::lab) struct Cast {
    pub attackers: BTreeSet<usize>,
    pub victims: Vec<usize>,
}

/// What one attack made of one victim.
pub(in crate::lab) struct Outcome {
    /// The chance that it named the device: one over the number that fitted equally well.
    pub credit: f64,
    pub names_guards: bool,
    pub guards: usize,
    pub holds_guard: bool,
}

impl Outcome {
    /// Its credit for a device of which it holds no guard.
    pub fn unaided(&self) -> f64 {
        if self.holds_guard { 0.0 } else { self.credit }
    }
}

/// What each attack made of each victim, and what is not hidden of them in any case.
pub(in crate::lab) struct Results {
    pub attacks: Vec<(&'static str, Vec<Outcome>)>,
    pub unhidden: [f64; 4],
}

pub(super) fn count_of(share: f64, devices: usize) -> usize {
    ((share * devices as f64).round() as usize).max(1)
}

/// The paper's mode takes only its route: a swarm with no defences at all would show nothing.
pub(super) fn config_of(scenario: &Scenario) -> Config {
    let mut config = Settings::default().core();
    config.picker.theta = scenario.theta;
    config.guards = scenario.mode == Mode::Default;
    config.guard_config.count = scenario.guard_count;
    config
}

impl Scene {
    pub fn new(scenario: &Scenario, shares: &[f64]) -> Self {
        Self::start(scenario, shares, config_of(scenario), WARM_UP)
    }

    /// One for a single attack, which needs no full directories.
    pub fn brief(scenario: &Scenario, share: f64, config: Config) -> Self {
        Self::start(scenario, &[share], config, SHORT_WARM_UP)
    }

    fn start(scenario: &Scenario, shares: &[f64], config: Config, warm_up: Duration) -> Self {
        let (mut network, size) =
            (Network::new(scenario.seed, scenario.conditions), scenario.users);
        for device in 0..size {
            let seed = (device > 0).then(|| network.rng.random_range(0..device));
            network.add_by(config.clone(), seed);
        }
        network.acquaint_all();
        let mut order = Vec::from_iter(0..size);
        order.shuffle(&mut scenario.rng("cast"));
        let most = shares.iter().map(|share| count_of(*share, size)).max().unwrap_or(0);
        let victims = order[most..].chunks(scenario.transfers.min((size - most) / shares.len()));
        let cast = |(share, victims): (&f64, &[usize])| Cast {
            attackers: order[..count_of(*share, size)].iter().copied().collect(),
            victims: victims.to_vec(),
        };
        let mut scene =
            Self { network, config, size, casts: shares.iter().zip(victims).map(cast).collect() };
        scene.wait(warm_up);
        scene
    }

    /// Lets time pass, after which idle connections close.
    pub fn wait(&mut self, time: Duration) {
        self.network.run_for(time);
        self.network.close_idle_links();
    }

    /// Lets days pass, in which the relays have been visiting each other.
    pub fn skip(&mut self, time: Duration) {
        self.network.skip(time);
        self.network.acquaint_all();
    }

    /// Adds a device of the attacker's that is no relay, and counts the cells that come back to it.
    pub fn add_spy(&mut self) -> usize {
        self.network.add_by(Config { unlisted: true, guards: false, ..self.config.clone() }, None)
    }

    /// Repeats `attempt` for each device until it succeeds, or a minute is over.
    pub fn for_each<T>(
        &mut self,
        devices: &[usize],
        mut attempt: impl FnMut(&mut Network, usize) -> Result<Option<T>>,
    ) -> Result<Vec<Option<T>>> {
        let mut results: Vec<_> = devices.iter().map(|_| None).collect();
        for _ in 0..PATIENCE_IN_STEPS {
            for (result, device) in results.iter_mut().zip(devices).filter(|(r, _)| r.is_none()) {
                *result = attempt(&mut self.network, *device)?;
            }
            if results.iter().all(Option::is_some) {
                break;
            }
            self.network.run_for(STEP);
        }
        Ok(results)
    }

    /// Has each device open an inbox, if it can.
    pub fn try_tickets(&mut self, devices: &[usize]) -> Result<Vec<Option<Ticket>>> {
        self.for_each(devices, |network, device| {
            let options = OfferOptions::ticket_only();
            let ticket = network
                .with_node(device, |node, now| node.open_inbox(now, "in".into(), 1 << 30, options));
            Ok(ticket?.ok())
        })
    }

    pub fn tickets(&mut self, devices: &[usize]) -> Result<Vec<Ticket>> {
        let message = "a simulated device could not make a ticket: give them better lines";
        let tickets: Option<_> = self.try_tickets(devices)?.into_iter().collect();
        tickets.ok_or_else(|| Error::new(ErrorKind::Unreachable, message))
    }

    pub fn guards(&self, device: usize) -> BTreeSet<usize> {
        self.network.devices[device]
            .guards()
            .into_iter()
            .map(|peer| self.network.index_of(peer))
            .collect()
    }

    /// `suspects` are the devices that the attack found to fit best.
    pub fn judge(
        &self,
        cast: &Cast,
        victim: usize,
        suspects: &BTreeSet<usize>,
        names_guards: bool,
    ) -> Outcome {
        let guards = self.guards(victim);
        Outcome {
            credit: if suspects.contains(&victim) { 1.0 / suspects.len() as f64 } else { 0.0 },
            names_guards,
            guards: guards.len(),
            holds_guard: !guards.is_disjoint(&cast.attackers),
        }
    }

    /// The outcome for an attacker who finds the device if it is a guard, and else has nothing.
    pub fn judge_as_guard(&self, cast: &Cast, victim: usize, names_guards: bool) -> Outcome {
        let is_guard = !self.guards(victim).is_disjoint(&cast.attackers);
        self.judge(cast, victim, &is_guard.then_some(victim).into_iter().collect(), names_guards)
    }
}
