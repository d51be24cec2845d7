//! Attacks by someone who holds a link, runs no relay, and steers cells through honest ones. Each
//! gives the share of victims against which it reached its goal.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::attacks::{FEW, QUIET};
use super::scene::Scene;
use super::spy::{self, CELLS_IN_A_QUEUE};
use crate::lab::device::Cheat;
use crate::lab::owner::Owned;
use crate::lab::report::mean;
use crate::lab::simulation::source_of;
use crate::lab::{Network, Power};
use crate::protocol::endpoint::meter::Measure;
use crate::protocol::endpoint::transfer::{CHUNK_LEN, Ticket};
use crate::protocol::error::Result;
use crate::protocol::node::Config;
use crate::protocol::onion::Route;
use crate::protocol::transport::Protocol;

/// Cells through each member of a layer, so that it has passed some to each guard.
const WARMING_CELLS: u64 = 10;
const CROSSING: Duration = Duration::from_secs(2);
const MEMBERS_TIMED: usize = 4;
/// Parked cells wait for 15 s, and an inbox asks a silent sender every 8 s at most.
const LISTENING: Duration = Duration::from_secs(10);
const CELL_LIFE: Duration = Duration::from_millis(15_003);
/// The queues take the most work to attack.
const FEWEST: usize = 4;
/// With the relays that fill the rest of a queue, these must be fewer than its cells.
const MOST_SUSPECTS: usize = 49;
const SPARE_PAIRS: usize = 3;
/// Any other cell that reaches a guard makes room in its queue, so a half that does not stall is
/// tried again. After this many in a row the attacker guesses.
const MOST_MISSES: usize = 8;
/// The chance that all of so many cells pass the other guard is 1 in 64.
const COLLISIONS: usize = 6;
/// Two sets of this many marks of 32 bits have 16 in common.
const MARKS: u128 = 1 << 18;

/// Finds the guards: the relays to which all members of a ticket's layer pass a cell that names no
/// address.
pub(super) fn connections(scene: &mut Scene) -> Result<f64> {
    let (victims, spy, tickets) = begin(scene, FEW)?;
    let mut credits = Vec::new();
    for (victim, ticket) in victims.into_iter().zip(&tickets) {
        let members = warm(scene, spy, victim, ticket);
        let named = spy::ask_guards(scene, spy, &[members])?.into_iter().flatten().collect();
        credits.push(share_of_guards(scene, victim, &named));
    }
    Ok(mean(credits))
}

/// Finds the guards: the relays to which members pass a cell soonest, since they need no new
/// connection. Nothing defends against it.
pub(super) fn timing(scene: &mut Scene) -> Result<f64> {
    let (victims, spy, tickets) = begin(scene, FEWEST)?;
    scene.network.with_node(spy, |node, now| node.measure(now, Measure::Collect))?;
    let mut credits = Vec::new();
    for (victim, ticket) in victims.into_iter().zip(&tickets) {
        let members: Vec<_> =
            warm(scene, spy, victim, ticket).into_iter().take(MEMBERS_TIMED).collect();
        let mut times = Vec::new();
        for relay in (0..scene.size).filter(|relay| !members.contains(relay)) {
            let began = scene.network.now();
            for member in &members {
                let arrivals =
                    |network: &Network| network.devices[spy].node.endpoint().meter.arrivals().len();
                let before = arrivals(&scene.network);
                spy::probe(&mut scene.network, spy, *member, &[relay], true, 0);
                scene.network.run_until(CROSSING, |network| arrivals(network) > before);
            }
            times.push((scene.network.now().since(began.tick), relay));
        }
        times.sort();
        let quickest = times.into_iter().take(scene.guards(victim).len()).map(|(_, relay)| relay);
        credits.push(share_of_guards(scene, victim, &quickest.collect()));
    }
    Ok(mean(credits))
}

/// Finds the device, given its guards. Their queues are filled with one cell through each suspect's
/// relay and two through others, so that only a suspect's site is turned away. Then it bisects.
///
/// With `is_listed` false, each victim is an unlisted device in the /24 of a relay, which is then
/// the one to be named.
pub(super) fn queues(scene: &mut Scene, is_listed: bool) -> Result<f64> {
    let relays: Vec<_> = scene.casts[0].victims.iter().copied().take(FEWEST).collect();
    let mut victims = relays.clone();
    for victim in victims.iter_mut().filter(|_| !is_listed) {
        let config = Config { unlisted: true, ..scene.config.clone() };
        let [first, second, third, _] = crate::lab::network::usual_ip(*victim).octets();
        *victim = scene.network.place(
            config,
            [first, second, third, 2].into(),
            Default::default(),
            Some(0),
        );
    }
    let (spy, mut credits) = (scene.add_spy(), Vec::new());
    for (victim, relay) in victims.iter().zip(relays) {
        let ticket = scene.tickets(&[*victim])?.remove(0);
        let guards = scene.guards(*victim);
        let others: Vec<_> = (0..scene.size).filter(|relay| !guards.contains(relay)).collect();
        let mut suspects = others.clone();
        let mut misses = 0;
        while suspects.len() > 1 && misses < MOST_MISSES {
            let half = (suspects.len() / 2).min(MOST_SUSPECTS);
            let sender = silent_sender(scene, &ticket)?;
            if stalls_with(&mut scene.network, [spy, sender], &guards, &suspects[..half], &others) {
                suspects.truncate(half);
                misses = 0;
            } else {
                suspects.rotate_left(half);
                misses += 1;
            }
            scene.network.set_power(sender, Power::Off);
        }
        credits.push(f64::from(suspects.contains(&relay)) / suspects.len() as f64);
        // Its inbox would go on asking, and those cells would make room at the next victim's guards.
        scene.network.devices[*victim].cheat = Some(Cheat::Mute);
    }
    Ok(mean(credits))
}

/// Makes the device take more than two new guards, by keeping the queue of each guard full.
pub(super) fn busy_guards(scene: &mut Scene) -> Result<f64> {
    let (victims, _, tickets) = begin(scene, 2)?;
    let mut credits = Vec::new();
    for (victim, ticket) in victims.into_iter().zip(&tickets) {
        let before = scene.guards(victim).len();
        let sender = silent_sender(scene, ticket)?;
        jam_guards(&mut scene.network, victim, 14);
        scene.network.set_power(sender, Power::Off);
        credits.push(f64::from(scene.guards(victim).len() > before + 2));
    }
    Ok(mean(credits))
}

/// Keeps the queues of a device's guards and next candidate full, for so many lives of a cell.
pub(in crate::lab) fn jam_guards(network: &mut Network, victim: usize, lives: usize) {
    for _ in 0..lives {
        let sample = &network.devices[victim].node.endpoint().router().guards.sample;
        for guard in Vec::from_iter(sample.drawn().take(sample.len() + 1)) {
            spy::jam(network, network.index_of(guard));
        }
        network.run_for(CELL_LIFE);
    }
}

/// Tells a guard from three other relays. It plants a cell at a suspect, and sends the link one whose
/// replay mark at the guards is the same. The simulator tells it which arrive, as answers would.
pub(super) fn replay_marks(scene: &mut Scene) -> Result<f64> {
    let (victims, spy, tickets) = begin(scene, FEWEST)?;
    let mut credits = Vec::new();
    for (victim, Ticket { tail, .. }) in victims.into_iter().zip(tickets) {
        let (guards, mut named) = (scene.guards(victim), BTreeSet::new());
        let others = (0..scene.size).filter(|relay| !guards.contains(relay)).take(3);
        let at_guards: BTreeMap<_, _> = marks(&tail, 1).collect();
        for suspect in guards.first().copied().into_iter().chain(others) {
            let network = &mut scene.network;
            network.with_node(victim, |node, now| node.measure(now, Measure::Collect))?;
            let (own, mut sent) = (spy::dead_end(network, &[suspect]), 0);
            let collisions =
                marks(&own, 0).filter_map(|(mark, nonce)| Some([nonce, *at_guards.get(&mark)?]));
            for nonces in collisions.take(COLLISIONS) {
                sent += 1;
                for (route, nonce) in [&own, &tail].into_iter().zip(nonces) {
                    let (member, rng) = (&route.first().0[0], &mut network.rng);
                    let Some(cell) = route.cell_under(nonce, &spy::numbered(sent), rng) else {
                        continue;
                    };
                    let relay = network.index_of(member.contact.peer);
                    network.push(spy, relay, Protocol::Relay, spy::request(&member.entry, cell));
                }
            }
            network.run_for(CROSSING);
            if network.devices[victim].node.endpoint().meter.arrivals().len() < sent as usize {
                named.insert(suspect);
            }
        }
        credits.push(share_of_guards(scene, victim, &named));
    }
    Ok(mean(credits))
}

/// Some victims, a spy, and each victim's ticket.
fn begin(scene: &mut Scene, count: usize) -> Result<(Vec<usize>, usize, Vec<Ticket>)> {
    let victims: Vec<_> = scene.casts[0].victims.iter().copied().take(count).collect();
    let tickets = scene.tickets(&victims)?;
    Ok((victims, scene.add_spy(), tickets))
}

/// Lets idle connections close, and then sends cells through each member of a ticket's layer.
/// Returns those members that are no guards themselves.
fn warm(scene: &mut Scene, spy: usize, victim: usize, ticket: &Ticket) -> BTreeSet<usize> {
    scene.wait(QUIET);
    let network = &mut scene.network;
    for member in &ticket.tail.first().0 {
        for _ in 0..WARMING_CELLS {
            let Some(cell) = ticket.tail.cell(&(), &mut network.rng) else { continue };
            network.push(
                spy,
                network.index_of(member.contact.peer),
                Protocol::Relay,
                spy::request(&member.entry, cell),
            );
        }
    }
    network.run_for(CROSSING);
    let members = spy::members(network, &ticket.tail);
    &members - &scene.guards(victim)
}

/// The share of the relays that were named which are guards; 0 if none were.
fn share_of_guards(scene: &Scene, victim: usize, named: &BTreeSet<usize>) -> f64 {
    named.intersection(&scene.guards(victim)).count() as f64 / named.len().max(1) as f64
}

/// Adds a device that begins a delivery and then only listens, so that the inbox keeps asking.
pub(in crate::lab) fn silent_sender(scene: &mut Scene, inbox: &Ticket) -> Result<usize> {
    let mut config = Config { unlisted: true, guards: false, ..scene.config.clone() };
    config.picker.fixed_size = Some(2);
    let (network, content) = (&mut scene.network, vec![0; 40 * CHUNK_LEN]);
    let (sender, source) = (network.add_by(config, Some(0)), source_of(&content)?);
    network.devices[sender].files.insert("file".into(), content);
    network.run_for(LISTENING);
    network.with_node(sender, |node, now| node.deliver(now, inbox, source))?;
    let is_answered = |network: &mut Network| network.devices[sender].cells_heard > 0;
    network.run_until(LISTENING, is_answered);
    network.devices[sender].cheat = Some(Cheat::Mute);
    network.run_for(CROSSING / 2);
    Ok(sender)
}

/// Whether the sender hears nothing while each guard's queue holds one cell from each suspect, and
/// two from as many `others` as fill it.
fn stalls_with(
    network: &mut Network,
    [spy, sender]: [usize; 2],
    guards: &BTreeSet<usize>,
    suspects: &[usize],
    others: &[usize],
) -> bool {
    // The cells that find no room are offered again and again, and fill any gap.
    let pairs = (CELLS_IN_A_QUEUE - suspects.len()) / 2 + SPARE_PAIRS;
    let fillers = others.iter().filter(|relay| !suspects.contains(relay));
    let doubles = fillers.take(pairs).flat_map(|relay| [relay; 2]);
    for relays in [Vec::from_iter(doubles), Vec::from_iter(suspects)] {
        for (relay, guard) in
            relays.iter().flat_map(|relay| guards.iter().map(|guard| (**relay, *guard)))
        {
            let route = spy::dead_end(network, &[relay, guard]);
            let frame = spy::offer(&route, &vec![0_u8; CHUNK_LEN], &mut network.rng);
            frame.map(|frame| network.push(spy, relay, Protocol::Relay, frame));
        }
        network.run_for(CROSSING / 2);
    }
    let heard = network.devices[sender].cells_heard;
    let is_heard =
        network.run_until(LISTENING, |network| network.devices[sender].cells_heard > heard);
    network.run_for(2 * CELL_LIFE);
    !is_heard
}

/// The first 32 bits of the replay marks that many nonces give at one hop, each with its nonce.
fn marks(route: &Route, hop: usize) -> impl Iterator<Item = ([u8; 4], [u8; 16])> {
    let nonces = (0..MARKS).map(u128::to_be_bytes);
    nonces.map(move |nonce| (route.replay_mark(hop, &nonce).as_chunks().0[0], nonce))
}
