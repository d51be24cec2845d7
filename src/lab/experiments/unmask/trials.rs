//! Each attack with its *positive control*: the same attack with the defence switched off. An attack
//! that fails shows nothing unless its control succeeds.

use std::time::Duration;

use prost::Message;

use super::attacks::{self, FEW};
use super::scene::{Outcome, Scene, WARM_UP, config_of};
use super::spy::{self, Senders};
use super::{callers, contact, flood, liar, steering};
use crate::lab::experiments::census::{Attack, Crowd, start_homes};
use crate::lab::report::{mean, share};
use crate::lab::{Power, Scenario};
use crate::protocol::error::Result;
use crate::protocol::node::Config;
use crate::protocol::proto::GuardsRecord;
use crate::protocol::weakness::{Weakness, Weaknesses};

/// Of the devices, for the attackers that run relays.
pub(super) const SHARE: f64 = 0.05;
/// So that a directory says something of its device in a small swarm too.
const SMALL_DIRECTORY: usize = 24;
/// For how long a bad exit of Tor's refuses the endpoint.
const REFUSAL: Duration = Duration::from_secs(40);

pub(in crate::lab) struct Trial {
    pub attack: &'static str,
    /// What the attacker has beside the link.
    pub means: &'static str,
    pub goal: &'static str,
    /// What the control changes.
    pub control: &'static str,
    /// The share of victims, or of their links, against which the attack reaches its goal.
    pub play: fn(Setting) -> Result<f64>,
}

#[derive(Clone, Copy)]
pub(in crate::lab) struct Setting<'a> {
    pub scenario: &'a Scenario,
    pub is_control: bool,
    /// The size of the flood of the DHT.
    pub records: usize,
}

const RELAYS: &str = "5% of the relays";
const NO_RELAY: &str = "no relay";
const DEVICE: &str = "names the device";
const PAPER: &str = "the paper's route";

#[rustfmt::skip]
pub(in crate::lab) const TRIALS: [Trial; 21] = [
    trial("being a guard", RELAYS, "holds a guard", "ten guards", being_a_guard),
    trial("marking", RELAYS, DEVICE, PAPER, marking),
    trial("the directory, by two tickets", RELAYS, DEVICE, PAPER, directory_by_tickets),
    trial("the directory, by the guards", "the guards' names", DEVICE, "guards from the directory", directory_by_guards),
    trial("gaps", RELAYS, DEVICE, PAPER, gaps),
    trial("provoked draws", RELAYS, DEVICE, PAPER, provoked_draws),
    trial("asking a guard", "the guards' names", DEVICE, "one identity", asking_a_guard),
    trial("jamming", NO_RELAY, "confirms a suspect", PAPER, jamming),
    trial("a stolen sibling", RELAYS, "holds a guard", "it is not removed", stolen_sibling),
    trial("forced guards", "5% and the network", "holds a guard", "guards are drawn there", forced_guards),
    trial("a contact of 60 days", RELAYS, DEVICE, PAPER, long_contact),
    trial("a relay's connections", NO_RELAY, "names the guards", "any connection serves", connections),
    trial("a guard's queue", "the guards' names", DEVICE, "one queue", |setting| queues(setting, true)),
    trial("a guard's queue, unlisted", "the guards' names", "names its site", "one queue", |setting| queues(setting, false)),
    trial("busy guards", "the guards' names", "forces 3 new guards", "busy counts as down", busy_guards),
    trial("a new home's guards", "two addresses", "holds a guard", "identities count", new_homes),
    trial("flooding the DHT", NO_RELAY, "stops a link", "no stamps", flooding),
    trial("a lying guard", "a guard and 5%", "learns the addressee", "guards name the layers", lying_guard),
    trial("the replay filter", NO_RELAY, "names a guard", "marks with no key", replay_marks),
    trial("a bad Tor exit", "an exit", "forces a new guard", "one circuit", bad_exit),
    trial("the hours of callers", RELAYS, DEVICE, "a new relay each round", callers_hours),
];

const fn trial(
    attack: &'static str,
    means: &'static str,
    goal: &'static str,
    control: &'static str,
    play: fn(Setting) -> Result<f64>,
) -> Trial {
    Trial { attack, means, goal, control, play }
}

impl Setting<'_> {
    /// `weaken` is applied only for the control.
    fn config(self, weaken: impl FnOnce(&mut Config)) -> Config {
        let mut config =
            Config { samples: SMALL_DIRECTORY, guards: true, ..config_of(self.scenario) };
        if self.is_control {
            weaken(&mut config);
        }
        config
    }

    fn scene(self, weaken: impl FnOnce(&mut Config)) -> Scene {
        Scene::brief(self.scenario, SHARE, self.config(weaken))
    }

    fn scene_with(self, weaknesses: &[Weakness]) -> Scene {
        self.scene(|config| config.weaknesses = Weaknesses::of(weaknesses))
    }

    /// The paper's route draws on the directory, which must then be whole.
    fn scene_or_papers(self) -> Scene {
        let config = Config { guards: !self.is_control, ..config_of(self.scenario) };
        Scene::brief(self.scenario, SHARE, config)
    }
}

fn unaided(outcomes: Vec<Outcome>) -> f64 {
    mean(outcomes.iter().map(Outcome::unaided))
}

fn holding_a_guard(outcomes: Vec<Outcome>) -> f64 {
    share(outcomes.iter().map(|outcome| outcome.holds_guard))
}

fn being_a_guard(setting: Setting) -> Result<f64> {
    let mut scene = setting.scene(|config| config.guard_config.count = 10);
    let cast = scene.casts[0].clone();
    scene.tickets(&cast.victims)?;
    Ok(holding_a_guard(
        cast.victims.iter().map(|victim| scene.judge_as_guard(&cast, *victim, false)).collect(),
    ))
}

fn marking(setting: Setting) -> Result<f64> {
    let mut scene = setting.scene_or_papers();
    let cast = scene.casts[0].clone();
    attacks::hand_out_marks(&mut scene, &cast);
    let tickets = scene.tickets(&cast.victims)?;
    Ok(unaided(attacks::marking(&scene, &cast, &tickets)))
}

fn directory_by_tickets(setting: Setting) -> Result<f64> {
    let mut scene = setting.scene(|config| config.guards = false);
    let cast = scene.casts[0].clone();
    let (tickets, seconds) = (scene.tickets(&cast.victims)?, scene.tickets(&cast.victims)?);
    let members = attacks::members_of_both(&scene, &tickets, &seconds);
    Ok(unaided(attacks::directory(&scene, &cast, &members, false)))
}

fn directory_by_guards(setting: Setting) -> Result<f64> {
    let mut scene = setting.scene_with(&[Weakness::NoLists]);
    let cast = scene.casts[0].clone();
    scene.tickets(&cast.victims)?;
    let guards: Vec<_> = cast.victims.iter().map(|victim| scene.guards(*victim)).collect();
    Ok(unaided(attacks::directory(&scene, &cast, &guards, true)))
}

/// On the paper's route, a relay that the device has not yet met would look like a gap too.
fn gaps(setting: Setting) -> Result<f64> {
    let mut scene = setting.scene_or_papers();
    scene.wait(WARM_UP);
    let cast = scene.casts[0].clone();
    attacks::gaps(&mut scene, &cast, &cast.victims[..FEW.min(cast.victims.len())]).map(unaided)
}

fn provoked_draws(setting: Setting) -> Result<f64> {
    let mut scene = setting.scene_or_papers();
    let mut cast = scene.casts[0].clone();
    cast.victims.truncate(FEW);
    let (tickets, senders) =
        (scene.tickets(&cast.victims)?, Senders::join(&mut scene, cast.victims.len())?);
    Ok(unaided(attacks::provoked_draws(&mut scene, &cast, &senders, &tickets)?.0))
}

/// In the control, the victims have just upgraded from a release in which guards knew the relay's identity.
fn asking_a_guard(setting: Setting) -> Result<f64> {
    let mut scene = setting.scene(|_| {});
    let mut cast = scene.casts[0].clone();
    cast.victims.truncate(FEW);
    scene.tickets(&cast.victims)?;
    for &victim in cast.victims.iter().filter(|_| setting.is_control) {
        scene.network.shut_down(victim);
        let records = &mut scene.network.devices[victim].records;
        let GuardsRecord { guards, .. } = records.read_or_default("guards").unwrap_or_default();
        records.0.insert(
            "guards".into(),
            GuardsRecord { guards, ..Default::default() }.encode_to_vec().into(),
        );
        scene.network.set_power(victim, Power::On);
    }
    let guards: Vec<_> = cast.victims.iter().map(|victim| scene.guards(*victim)).collect();
    attacks::asking_a_guard(&mut scene, &cast, &guards).map(unaided)
}

fn jamming(setting: Setting) -> Result<f64> {
    let mut scene = setting.scene_or_papers();
    let cast = scene.casts[0].clone();
    let tickets = scene.tickets(&cast.victims[..FEW.min(cast.victims.len())])?;
    let senders = Senders::join(&mut scene, tickets.len())?;
    attacks::jamming(&mut scene, &cast, &senders, &tickets).map(unaided)
}

fn stolen_sibling(setting: Setting) -> Result<f64> {
    let mut scene = setting.scene(|_| {});
    let cast = scene.casts[0].clone();
    attacks::stolen_sibling(&mut scene, &cast, &cast.victims, !setting.is_control)
        .map(holding_a_guard)
}

fn forced_guards(setting: Setting) -> Result<f64> {
    let mut scene = setting.scene(|_| {});
    scene.tickets(&scene.casts[0].victims.clone())?;
    Ok(holding_a_guard(attacks::forced_guards(&mut scene, setting.is_control)?.remove(0)))
}

fn long_contact(setting: Setting) -> Result<f64> {
    let mut scene = setting.scene_or_papers();
    scene.casts[0].victims.truncate(FEW);
    Ok(unaided(contact::play(&mut scene)?.remove(0)))
}

fn connections(setting: Setting) -> Result<f64> {
    steering::connections(&mut setting.scene_with(&[Weakness::AnyConnection]))
}

fn queues(setting: Setting, is_listed: bool) -> Result<f64> {
    steering::queues(&mut setting.scene_with(&[Weakness::SharedQueue]), is_listed)
}

/// The guards have one queue in both runs, as those of earlier releases do.
fn busy_guards(setting: Setting) -> Result<f64> {
    let weaknesses = [Weakness::SharedQueue, Weakness::BusyIsDown];
    let weaknesses = Weaknesses::of(&weaknesses[..=usize::from(setting.is_control)]);
    let config = Config { weaknesses, ..setting.config(|_| {}) };
    steering::busy_guards(&mut Scene::brief(setting.scenario, SHARE, config))
}

fn new_homes(setting: Setting) -> Result<f64> {
    let (scenario, config) =
        (setting.scenario, setting.config(|config| config.policy.local = true));
    let attack = Attack::TwoAddresses(scenario.users / 2);
    let mut crowd =
        Crowd::new((scenario.seed, scenario.conditions), config, scenario.users, attack, 1.0);
    Ok(share(
        start_homes(&mut crowd, scenario.transfers, &|_| {})?.iter().map(|home| home.holds_guard),
    ))
}

fn flooding(setting: Setting) -> Result<f64> {
    let scenario = &Scenario { users: flood::RELAYS, transfers: 2, ..setting.scenario.clone() };
    let mut scene = Setting { scenario, ..setting }.scene_with(&[Weakness::NoStamps]);
    flood::stops_links(&mut scene, [setting.records / 2; 2], 0)
}

fn lying_guard(setting: Setting) -> Result<f64> {
    let mut scene = setting.scene_with(&[Weakness::NoLists]);
    scene.casts[0].victims.truncate(FEW);
    liar::friends_in_layers(&mut scene, 0, false)
}

/// The marks are short in both runs, or no collision would be found.
fn replay_marks(setting: Setting) -> Result<f64> {
    let weaknesses = [Weakness::ShortMarks, Weakness::PublicMarks];
    let weaknesses = Weaknesses::of(&weaknesses[..=usize::from(setting.is_control)]);
    let config = Config { weaknesses, ..setting.config(|_| {}) };
    steering::replay_marks(&mut Scene::brief(setting.scenario, SHARE, config))
}

fn bad_exit(setting: Setting) -> Result<f64> {
    let mut scene = setting.scene_with(&[Weakness::OneCircuit]);
    let mut config = Config { unlisted: true, ..scene.config.clone() };
    config.policy.is_proxied = true;
    let victims = [(); FEW].map(|()| scene.network.add_by(config.clone(), Some(0)));
    scene.tickets(&victims)?;
    let before = victims.map(|victim| scene.guards(victim).len());
    victims.iter().for_each(|victim| spy::refuse_endpoint(&mut scene.network, *victim));
    scene.wait(REFUSAL);
    Ok(share(
        victims.iter().zip(before).map(|(victim, before)| scene.guards(*victim).len() > before),
    ))
}

fn callers_hours(setting: Setting) -> Result<f64> {
    let mut config = config_of(setting.scenario);
    if setting.is_control {
        config.weaknesses = Weaknesses::of(&[Weakness::NoRegulars]);
    }
    callers::match_hours(&mut Scene::brief(setting.scenario, SHARE, config)).map(unaided)
}
