//! Relays that note who calls them and when, and match that with the hours in which a link answers.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rand::RngExt;

use super::attacks::best;
use super::scene::{Outcome, Scene};
use crate::lab::Power;
use crate::protocol::error::Result;
use crate::protocol::node::Config;

/// The time for a new device to get to know the swarm.
const FIRST_START: Duration = Duration::from_secs(120);
/// Each device is on in a period by the toss of a coin.
const PERIOD: Duration = Duration::from_secs(180);
const PERIODS: usize = 24;
/// An address that was seen in fewer periods fits too many links by chance.
const FEWEST_SIGHTINGS: usize = 4;

/// Each victim is a new unlisted device. The attacker is given the periods in which its link answers,
/// and suspects the address that has called in the most of those and in no other.
pub(super) fn match_hours(scene: &mut Scene) -> Result<Vec<Outcome>> {
    let cast = scene.casts[0].clone();
    let config = Config { unlisted: true, ..scene.config.clone() };
    // Whoever gives a device its way in is trusted, so each joins through an honest relay.
    let victims: Vec<_> =
        cast.victims.iter().map(|seed| scene.network.add_by(config.clone(), Some(*seed))).collect();
    scene.tickets(&victims)?;
    scene.wait(FIRST_START);

    let mut periods_on = BTreeMap::<usize, BTreeSet<usize>>::new();
    let mut sightings = BTreeMap::<usize, BTreeSet<usize>>::new();
    for period in 0..PERIODS {
        scene.network.call_tap = Some(Vec::new());
        for &victim in &victims {
            if scene.network.devices[victim].power == Power::On {
                scene.network.shut_down(victim);
            }
            if scene.network.rng.random_bool(0.5) {
                scene.network.set_power(victim, Power::On);
                periods_on.entry(victim).or_default().insert(period);
            }
        }
        scene.wait(PERIOD);
        for (caller, relay) in scene.network.call_tap.take().unwrap_or_default() {
            if cast.attackers.contains(&relay) && victims.contains(&caller.device) {
                sightings.entry(caller.device).or_default().insert(period);
            }
        }
    }

    sightings.retain(|_, periods| periods.len() >= FEWEST_SIGHTINGS);
    let judge = |(victim, periods_on): (&usize, &BTreeSet<usize>)| {
        let fitting =
            sightings.keys().copied().filter(|caller| sightings[caller].is_subset(periods_on));
        scene.judge(&cast, *victim, &best(fitting, |caller| sightings[&caller].len()), false)
    };
    Ok(periods_on.iter().map(judge).collect())
}
