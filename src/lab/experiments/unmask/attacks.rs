//! The attacks on an inbox by someone who runs relays. `docs/security.md` says how each works.

use std::collections::BTreeSet;
use std::time::Duration;

use prost::Message;

use super::scene::{Cast, Outcome, Results, Scene};
use super::spy::{self, Senders};
use crate::lab::cheats::read_mark;
use crate::lab::device::Cheat;
use crate::lab::owner::Owned;
use crate::lab::report::share;
use crate::lab::{Network, Power};
use crate::protocol::endpoint::EndpointCommand;
use crate::protocol::endpoint::squad::JoinProgress;
use crate::protocol::endpoint::transfer::Ticket;
use crate::protocol::error::Result;
use crate::protocol::node::Config;
use crate::protocol::proto::{self, UpdateKind, squad_request};
use crate::protocol::time::DAY;
use crate::protocol::transport::{Protocol, ShortId};

/// Enough to list nearly every relay of a small swarm, and fewer than a device may have open.
const GAP_TICKETS: usize = 80;
const PROVOKED_TAILS: usize = 10;
/// The attacks that take the most work are played on this many victims.
pub(super) const FEW: usize = 10;
const SETTLING: Duration = Duration::from_secs(5);
/// Longer than a connection stays open while it is idle.
pub(super) const QUIET: Duration = Duration::from_secs(100);
const ABSENCE: Duration = Duration::from_secs(3 * DAY + 60);

/// All but that of forced guards.
pub(super) fn play_all(scene: &mut Scene, cast: usize) -> Result<Results> {
    let cast = &scene.casts[cast].clone();
    let (victims, few) = (&cast.victims, &cast.victims[..FEW.min(cast.victims.len())]);
    hand_out_marks(scene, cast);
    let (tickets, seconds) = (scene.tickets(victims)?, scene.tickets(victims)?);
    let mut read = |tickets: &[Ticket]| -> Vec<_> {
        tickets
            .iter()
            .map(|ticket| spy::read_guards(&mut scene.network, cast, &ticket.tail))
            .collect()
    };
    let (guards, second_guards) = (read(&tickets), read(&seconds));
    let plain: Vec<_> = victims
        .iter()
        .zip(&guards)
        .map(|(v, g)| scene.judge_as_guard(cast, *v, !g.is_empty()))
        .collect();
    let pairs = || {
        plain
            .iter()
            .enumerate()
            .flat_map(|(i, one)| plain[..i].iter().map(move |other| [one, other]))
    };
    let unhidden = [
        share(plain.iter().map(|outcome| outcome.holds_guard)),
        share(guards.iter().map(|guards| !guards.is_empty())),
        share(guards.iter().zip(&second_guards).map(|(one, other)| !one.is_disjoint(other))),
        share(pairs().map(|ends| ends.iter().all(|end| end.holds_guard))),
    ];
    let listed = members_of_both(scene, &tickets, &seconds);
    let mut attacks = vec![
        ("being a guard", plain),
        ("marking", marking(scene, cast, &tickets)),
        ("the directory, by two tickets", directory(scene, cast, &listed, false)),
        ("the directory, by the guards", directory(scene, cast, &guards, true)),
        ("gaps", gaps(scene, cast, few)?),
    ];
    let senders = Senders::join(scene, victims.len())?;
    let (outcomes, guards) = provoked_draws(scene, cast, &senders, &tickets)?;
    attacks.push(("provoked draws", outcomes));
    attacks.push(("asking a guard", asking_a_guard(scene, cast, &guards)?));
    attacks.push(("jamming", jamming(scene, cast, &senders, &tickets[..few.len()])?));
    attacks.push((
        "a stolen sibling",
        stolen_sibling(scene, cast, &victims[victims.len() / 2..], true)?,
    ));
    Ok(Results { attacks, unhidden })
}

pub(super) fn members_of_both(
    scene: &Scene,
    tickets: &[Ticket],
    seconds: &[Ticket],
) -> Vec<BTreeSet<usize>> {
    let members = |ticket: &Ticket| spy::members(&scene.network, &ticket.tail);
    tickets.iter().zip(seconds).map(|(one, other)| &members(one) | &members(other)).collect()
}

/// Each attacker gives its mark to everyone who knows it, as it would when they next called.
pub(super) fn hand_out_marks(scene: &mut Scene, cast: &Cast) {
    for &attacker in &cast.attackers {
        let network = &mut scene.network;
        network.devices[attacker].cheat = Some(Cheat::Mark);
        for device in (0..scene.size).filter(|d| knows(network, *d, attacker)).collect::<Vec<_>>() {
            network.push_swap(attacker, device);
        }
    }
}

fn knows(network: &Network, device: usize, other: usize) -> bool {
    let (view, other) =
        (network.devices[device].node.view(network.now()), network.devices[other].peer());
    view.relay.sampling().directory.get(ShortId::of(&other)).is_some()
}

pub(super) fn marking(scene: &Scene, cast: &Cast, tickets: &[Ticket]) -> Vec<Outcome> {
    let judge = |(victim, ticket): (&usize, &Ticket)| {
        let marks: Vec<_> =
            ticket.tail.first().0.iter().filter_map(|m| read_mark(&m.contact)).collect();
        let suspects =
            best(marks.iter().copied(), |mark| marks.iter().filter(|m| **m == mark).count());
        scene.judge(cast, *victim, &suspects, !suspects.is_disjoint(&scene.guards(*victim)))
    };
    cast.victims.iter().zip(tickets).map(judge).collect()
}

/// The attacker is given every directory, which is the most that a crawl could find, and suspects
/// the devices that know the most of these relays.
pub(super) fn directory(
    scene: &Scene,
    cast: &Cast,
    relays: &[BTreeSet<usize>],
    are_guards: bool,
) -> Vec<Outcome> {
    let judge = |(victim, relays): (&usize, &BTreeSet<usize>)| {
        let known =
            |device| relays.iter().filter(|relay| knows(&scene.network, device, **relay)).count();
        scene.judge(cast, *victim, &best(0..scene.size, known), are_guards && !relays.is_empty())
    };
    cast.victims.iter().zip(relays).map(judge).collect()
}

/// The suspects are the devices that no ticket lists.
pub(super) fn gaps(scene: &mut Scene, cast: &Cast, victims: &[usize]) -> Result<Vec<Outcome>> {
    let others: BTreeSet<_> =
        (0..scene.size).filter(|device| !cast.attackers.contains(device)).collect();
    let mut unlisted = vec![others; victims.len()];
    for _ in 0..GAP_TICKETS {
        for (unlisted, ticket) in unlisted.iter_mut().zip(scene.tickets(victims)?) {
            *unlisted = &*unlisted - &spy::members(&scene.network, &ticket.tail);
        }
    }
    let judge = |(victim, suspects): (&usize, &BTreeSet<usize>)| {
        let are_guards = 2 * suspects.intersection(&scene.guards(*victim)).count() > suspects.len();
        scene.judge(cast, *victim, suspects, are_guards)
    };
    Ok(victims.iter().zip(&unlisted).map(judge).collect())
}

/// Each delivery is answered with a tail. Also gives the guards that were read from any of them.
pub(super) fn provoked_draws(
    scene: &mut Scene,
    cast: &Cast,
    senders: &Senders,
    tickets: &[Ticket],
) -> Result<(Vec<Outcome>, Vec<BTreeSet<usize>>)> {
    let mut found = Vec::new();
    for (ticket, deliveries) in
        tickets.iter().zip(senders.deliver(&mut scene.network, tickets, PROVOKED_TAILS)?)
    {
        let tails =
            deliveries.iter().filter_map(|delivery| delivery.tail.as_ref()).chain([&ticket.tail]);
        found.push(
            tails
                .flat_map(|tail| spy::read_guards(&mut scene.network, cast, tail))
                .collect::<BTreeSet<_>>(),
        );
    }
    let judge = |(victim, guards): (&usize, &BTreeSet<usize>)| {
        // Without guards, what is read is the device itself.
        match guards.contains(victim) {
            true => scene.judge(cast, *victim, guards, false),
            false => scene.judge_as_guard(cast, *victim, !guards.is_empty()),
        }
    };
    Ok((cast.victims.iter().zip(&found).map(judge).collect(), found))
}

pub(super) fn asking_a_guard(
    scene: &mut Scene,
    cast: &Cast,
    guards: &[BTreeSet<usize>],
) -> Result<Vec<Outcome>> {
    scene.wait(QUIET);
    let suspects = spy::ask_guards(scene, cast.attackers.first().copied().unwrap_or(0), guards)?;
    let cases = cast.victims.iter().zip(&suspects).zip(guards);
    Ok(cases
        .map(|((victim, suspects), guards)| {
            scene.judge(cast, *victim, suspects, !guards.is_empty())
        })
        .collect())
}

/// An inbox that answers, but not while a suspect's relay is jammed, gives the suspect away. The
/// attacker is given the right suspect, which it would find by jamming half of them at a time.
pub(super) fn jamming(
    scene: &mut Scene,
    cast: &Cast,
    senders: &Senders,
    tickets: &[Ticket],
) -> Result<Vec<Outcome>> {
    let before = senders.deliver(&mut scene.network, tickets, 1)?;
    cast.victims[..tickets.len()].iter().for_each(|victim| spy::jam(&mut scene.network, *victim));
    let during = senders.deliver(&mut scene.network, tickets, 1)?;
    let cases = cast.victims.iter().zip(before.iter().flatten().zip(during.iter().flatten()));
    let judge = |(victim, (before, during)): (&usize, (&spy::Delivered, &spy::Delivered))| {
        let has_stopped = before.is_complete && !during.is_complete;
        scene.judge(cast, *victim, &has_stopped.then_some(*victim).into_iter().collect(), false)
    };
    Ok(cases.map(judge).collect())
}

/// A sibling installs attackers as guards for ever, and is then removed, unless it goes unnoticed.
pub(super) fn stolen_sibling(
    scene: &mut Scene,
    cast: &Cast,
    victims: &[usize],
    is_removed: bool,
) -> Result<Vec<Outcome>> {
    let (mut thieves, config) = (Vec::new(), Config { unlisted: true, ..scene.config.clone() });
    for &victim in victims {
        let thief = scene.network.add_by(config.clone(), None);
        let invitation =
            scene.network.with_node(victim, |node, now| node.invite(now, "owner".into(), true))?;
        scene
            .network
            .with_node(thief, |node, now| node.join_squad(now, invitation, "thief".into()))?;
        thieves.push(thief);
    }
    scene.for_each(&thieves, |network, thief| {
        let progress = network.with_node(thief, |node, now| node.joining(now))?;
        Ok(matches!(progress, JoinProgress::Joined { .. }).then_some(()))
    })?;
    scene.wait(SETTLING);
    let guard = |attacker: &usize| proto::GuardRecord {
        descriptor: Some(scene.network.devices[*attacker].descriptor().signed.clone()),
        retires: u64::MAX,
        has_carried: true,
        ..Default::default()
    };
    let guards = cast.attackers.iter().take(2).map(guard).collect();
    let body =
        proto::GuardsRecord { guards, generation: u64::MAX, ..Default::default() }.encode_to_vec();
    for (&thief, &victim) in thieves.iter().zip(victims) {
        let keys = scene.network.devices[thief].node.keys();
        let (author, kind) = (keys.peer().to_bytes(), UpdateKind::Guards.into());
        let body =
            proto::Update { author, version: u64::MAX, kind, body: body.clone() }.encode_to_vec();
        let notes =
            vec![proto::Signed { signature: keys.sign(b"spores/1 squad note", &body), body }];
        let kind = Some(squad_request::Kind::Sync(proto::Sync { notes, ..Default::default() }));
        scene.network.push(
            thief,
            victim,
            Protocol::Squad,
            proto::SquadRequest { kind }.encode_to_vec().into(),
        );
        scene.network.set_power(thief, Power::Off);
    }
    scene.wait(SETTLING);
    for &victim in victims.iter().filter(|_| is_removed) {
        scene.network.with_node(victim, |node, now| {
            node.execute(now, EndpointCommand::Remove("thief".into()))
        })?;
    }
    scene.tickets(victims)?;
    Ok(victims.iter().map(|victim| scene.judge_as_guard(cast, *victim, false)).collect())
}

/// Each victim comes back after three days, on a network that lets only the attackers through. They
/// list only each other. With `resets`, it draws new guards there.
pub(super) fn forced_guards(scene: &mut Scene, resets: bool) -> Result<Vec<Vec<Outcome>>> {
    let (casts, network) = (scene.casts.clone(), &mut scene.network);
    // The other half had a thief's guards.
    let victims = |cast: &Cast| cast.victims[..cast.victims.len().div_ceil(2)].to_vec();
    let all: Vec<_> = casts.iter().flat_map(victims).collect();
    let is_needed = |device: &usize| {
        all.contains(device) || casts.iter().any(|cast| cast.attackers.contains(device))
    };
    (0..network.devices.len())
        .filter(|d| !is_needed(d))
        .for_each(|device| network.set_power(device, Power::Off));
    for cast in &casts {
        victims(cast)
            .into_iter()
            .for_each(|victim| network.devices[victim].reaches = Some(cast.attackers.clone()));
    }
    network.skip(ABSENCE);
    for attacker in casts.iter().flat_map(|cast| cast.attackers.clone()).collect::<BTreeSet<_>>() {
        network.set_power(attacker, Power::Off);
        network.devices[attacker].records.0.remove("roster");
        network.devices[attacker].cheat = Some(Cheat::Flood);
        network.set_power(attacker, Power::On);
    }
    for cast in &casts {
        network.acquaint(cast.attackers.clone(), &network.descriptors(cast.attackers.clone()));
    }
    for victim in all.iter().filter(|_| resets) {
        network.with_node(*victim, |node, now| node.execute(now, EndpointCommand::ResetGuards))?;
    }
    // The network's owner sees where a victim is, and need not wait to be found.
    for cast in &casts {
        for (attacker, victim) in
            cast.attackers.iter().flat_map(|a| victims(cast).into_iter().map(move |v| (*a, v)))
        {
            network.push_swap(attacker, victim);
        }
    }
    scene.try_tickets(&all)?;
    scene.wait(QUIET);
    let judge = |cast: &Cast| {
        victims(cast).into_iter().map(|victim| scene.judge_as_guard(cast, victim, false)).collect()
    };
    Ok(casts.iter().map(judge).collect())
}

/// Those with the highest score.
pub(super) fn best(
    suspects: impl Iterator<Item = usize>,
    score: impl Fn(usize) -> usize,
) -> BTreeSet<usize> {
    let scores: Vec<_> = suspects.map(|suspect| (score(suspect), suspect)).collect();
    let highest = scores.iter().map(|(score, _)| *score).max();
    scores
        .into_iter()
        .filter(|(score, _)| Some(*score) == highest)
        .map(|(_, suspect)| suspect)
        .collect()
}
