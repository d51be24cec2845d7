//! What attackers get of a new home's census, guards and layers, by flooding the swarm and lying as
//! sources; and whether a source can mark a home.

mod crowd;

use std::collections::BTreeSet;
use std::time::Duration;

use libp2p::PeerId;
use serde_json::json;

pub(in crate::lab) use crowd::{Attack, Crowd};

use super::{Experiment, OnRound, Progress};
use crate::lab::owner::Owned;
use crate::lab::plot::Plot;
use crate::lab::report::{mean, share};
use crate::lab::{Power, Scenario, Table};
use crate::protocol::endpoint::meter::Measure;
use crate::protocol::error::Result;
use crate::protocol::time::DAY;

const HONEST_RANGES: usize = 226;
const ATTACKS: [Attack; 5] = [
    Attack::TwoAddresses(300),
    Attack::TwoAddresses(2),
    Attack::Deleting,
    Attack::Padding(15),
    Attack::Padding(100),
];
/// This many homes start together, and then other relays are on.
const BATCH: usize = 50;
const STEP: Duration = Duration::from_millis(250);
const PATIENCE_IN_STEPS: usize = 240;
/// A home that is followed is on for a moment in every two days.
const BETWEEN_USES: Duration = Duration::from_secs(2 * DAY);
const USE: Duration = Duration::from_secs(20);

/// What one new home has drawn.
pub(in crate::lab) struct Home {
    pub holds_guard: bool,
    /// The attackers' shares of its census and of its first layer; `None` if it got no layer.
    pub shares: Option<[f64; 2]>,
}

pub(super) fn run(experiment: &Experiment, progress: &Progress) -> Result<Vec<Table>> {
    let title = "What attackers who are always on get of new homes, if they flood and lie";
    let columns =
        "attack availability share_of_ranges homes with_a_layer! holds_guard census layers";
    let mut table = Table::new("census", title, columns);
    let scenarios = by_availability(experiment);
    for (attack, progress) in ATTACKS.into_iter().zip(progress.divide(ATTACKS.len())) {
        let rows = progress.run_all(&scenarios, |scenario, on_round| {
            let mut crowd = crowd_of(scenario, attack);
            let homes = start_homes(&mut crowd, scenario.transfers, on_round)?;
            let of = |index: usize| mean(homes.iter().filter_map(|home| Some(home.shares?[index])));
            Ok(json!([
                attack.name(),
                scenario.availability,
                crowd.share_of_ranges(),
                homes.len(),
                share(homes.iter().map(|home| home.shares.is_some())),
                share(homes.iter().map(|home| home.holds_guard)),
                of(0),
                of(1),
            ]))
        })?;
        rows.into_iter().for_each(|row| table.push(row));
    }
    let (y, by, label) = (&["census", "layers"], &["attack"], "the attackers' share");
    table.plots.push(Plot { x: "availability", y, by, label, ..Plot::default() });
    Ok(vec![table])
}

pub(super) fn run_marks(experiment: &Experiment, progress: &Progress) -> Result<Vec<Table>> {
    let title = "Homes whose census has ever had a relay that sources listed for them alone";
    let mut table = Table::new(
        "marks",
        title,
        "availability share_of_ranges homes days seen_by_a_source marked",
    );
    let rows = progress.run_all(&by_availability(experiment), |scenario, on_round| {
        let mut crowd = crowd_of(scenario, Attack::Marking);
        let homes: Vec<_> =
            (0..scenario.transfers.min(2 * BATCH)).map(|_| crowd.add_home()).collect();
        let marked = follow(&mut crowd, &homes, experiment.days, on_round)?;
        Ok(json!([
            scenario.availability,
            crowd.share_of_ranges(),
            homes.len(),
            experiment.days,
            share(homes.iter().map(|home| crowd.network.cheats.marks.contains_key(home))),
            share(homes.iter().map(|home| marked.contains(home))),
        ]))
    })?;
    rows.into_iter().for_each(|row| table.push(row));
    let label = "share of homes marked";
    table.plots.push(Plot { x: "availability", y: &["marked"], label, ..Plot::default() });
    Ok(vec![table])
}

pub(in crate::lab) fn start_homes(
    crowd: &mut Crowd,
    count: usize,
    on_round: OnRound,
) -> Result<Vec<Home>> {
    let mut homes = Vec::new();
    while homes.len() < count {
        let mut waiting: Vec<_> =
            (0..BATCH.min(count - homes.len())).map(|_| crowd.add_home()).collect();
        for step in 1..=PATIENCE_IN_STEPS {
            crowd.network.run_for(STEP);
            for device in std::mem::take(&mut waiting) {
                let plan = crowd
                    .network
                    .with_node(device, |node, now| node.measure(now, Measure::Plan(0)))?;
                if plan.is_none() && step < PATIENCE_IN_STEPS {
                    waiting.push(device);
                    continue;
                }
                homes.push(judge(
                    crowd,
                    device,
                    plan.and_then(|plan| plan.inward.into_iter().next()),
                ));
                crowd.network.set_power(device, Power::Off);
            }
            if waiting.is_empty() {
                break;
            }
        }
        crowd.next_period();
        on_round(homes.len() as f64 / count as f64);
    }
    Ok(homes)
}

fn by_availability(experiment: &Experiment) -> Vec<Scenario> {
    let shares = experiment.availability.map_or(vec![1.0, 0.3], |share| vec![share]);
    shares
        .into_iter()
        .map(|availability| Scenario { availability, ..experiment.scenario.clone() })
        .collect()
}

fn crowd_of(scenario: &Scenario, attack: Attack) -> Crowd {
    let config = Scenario { round: Duration::from_secs(60), ..scenario.clone() }.config();
    Crowd::new(
        (scenario.seed, scenario.conditions),
        config,
        HONEST_RANGES,
        attack,
        scenario.availability,
    )
}

fn judge(crowd: &Crowd, device: usize, layer: Option<Vec<Vec<u8>>>) -> Home {
    let device = &crowd.network.devices[device];
    let shares = layer.zip(device.node.endpoint().router().census()).map(|(layer, census)| {
        let members = layer.iter().filter_map(|peer| PeerId::from_bytes(peer).ok());
        [
            share(census.entries().map(|entry| crowd.is_theirs(entry.peer()))),
            share(members.map(|peer| crowd.is_theirs(peer))),
        ]
    });
    Home { holds_guard: device.guards().into_iter().any(|guard| crowd.is_theirs(guard)), shares }
}

/// Returns the homes whose mark has been in their census.
fn follow(
    crowd: &mut Crowd,
    homes: &[usize],
    days: u64,
    on_round: OnRound,
) -> Result<BTreeSet<usize>> {
    let (mut marked, uses) = (BTreeSet::new(), days * DAY / BETWEEN_USES.as_secs());
    for count in 0..=uses {
        for _ in 0..USE.as_secs() {
            for &home in homes {
                crowd.network.with_node(home, |node, now| node.measure(now, Measure::Want))?;
                let (network, router) =
                    (&crowd.network, crowd.network.devices[home].node.endpoint().router());
                let mark = network.cheats.marks.get(&home).zip(router.census());
                marked
                    .extend(mark.and_then(|(mark, census)| census.get(&mark.peer())).map(|_| home));
            }
            crowd.network.run_for(Duration::from_secs(1));
        }
        crowd.network.skip(BETWEEN_USES);
        crowd.switch();
        // The relays that are on have been running, and visiting, in the days that were skipped.
        let relays: Vec<_> = crowd.online().into_iter().chain(crowd.attackers.clone()).collect();
        let known = crowd.network.descriptors(crowd.honest.start..crowd.attackers.end);
        crowd.network.acquaint(relays, &known);
        on_round(count as f64 / (uses + 1) as f64);
    }
    Ok(marked)
}
