//! The attacker is a contact, who writes every few days for two months while relays come and go. It
//! marks descriptors, reads every tail that it is given, and asks the guards that it finds.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rand::seq::IteratorRandom;

use super::attacks::{QUIET, best, hand_out_marks};
use super::scene::{Cast, Outcome, Scene};
use super::spy::{self, Senders};
use crate::lab::Power;
use crate::lab::cheats::read_mark;
use crate::lab::owner::Owned;
use crate::protocol::endpoint::people::Recipient;
use crate::protocol::endpoint::transfer::Link;
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::time::DAY;

const VISITS: u64 = 10;
const BETWEEN_VISITS: Duration = Duration::from_secs(6 * DAY);
/// One in this many of the devices leaves for good between two visits, and a new one comes.
const TURNOVER: usize = 20;
const WAKING: Duration = Duration::from_secs(60);

/// What is known of one victim, and what is true.
#[derive(Default)]
struct File {
    /// How often each device's mark was seen.
    marks: BTreeMap<usize, usize>,
    guards_read: BTreeSet<usize>,
    guards_used: BTreeSet<usize>,
    deliveries: u64,
}

pub(super) fn play(scene: &mut Scene) -> Result<Vec<Vec<Outcome>>> {
    let casts = scene.casts.clone();
    let cases: Vec<_> =
        casts.iter().flat_map(|cast| cast.victims.iter().map(move |v| (cast, *v))).collect();
    casts.iter().for_each(|cast| hand_out_marks(scene, cast));
    let senders = Senders::join(scene, cases.len())?;
    for ((_, victim), sender) in cases.iter().zip(senders.devices()) {
        let made = scene.network.with_node(*victim, |node, now| node.add_contact(now, "spy", None));
        let (card, name) =
            (made?.link.and_then(|card| Link::parse(&card).ok()), victim.to_string());
        scene.network.with_node(*sender, |node, now| node.add_contact(now, &name, card))?;
    }
    let is_cast =
        |d: &usize| casts.iter().any(|cast| cast.attackers.contains(d) || cast.victims.contains(d));
    let mut bystanders: BTreeSet<_> = (1..scene.size).filter(|device| !is_cast(device)).collect();
    let mut files: Vec<File> = cases.iter().map(|_| File::default()).collect();
    for visit in 0..=VISITS {
        if visit > 0 {
            turn_over(scene, &mut bystanders);
            scene.skip(BETWEEN_VISITS);
        }
        scene.wait(WAKING);
        let sent =
            senders.send(&mut scene.network, &cases, 1, |node, now, (_, victim), source| {
                node.write(now, Recipient::Contact(victim.to_string()), source)
            })?;
        for (((cast, victim), file), delivered) in
            cases.iter().zip(&mut files).zip(sent.iter().flatten())
        {
            file.guards_used.extend(scene.guards(*victim));
            file.deliveries += u64::from(delivered.is_complete);
            let Some(tail) = &delivered.tail else { continue };
            for mark in tail.first().0.iter().filter_map(|member| read_mark(&member.contact)) {
                *file.marks.entry(mark).or_default() += 1;
            }
            let read = spy::read_guards(&mut scene.network, cast, tail);
            if !read.is_empty() {
                file.guards_read = read;
            }
        }
    }
    if 2 * files.iter().map(|file| file.deliveries).sum::<u64>() < VISITS * files.len() as u64 {
        let message = "most of the simulated contact's deliveries failed: give them better lines";
        return Err(Error::new(ErrorKind::Unreachable, message));
    }
    scene.wait(QUIET);
    let spy = casts.iter().flat_map(|cast| &cast.attackers).next().copied().unwrap_or(0);
    let guards: Vec<_> = files.iter().map(|file| file.guards_read.clone()).collect();
    let mut found = files.iter().zip(spy::ask_guards(scene, spy, &guards)?);
    let mut judge_all = |cast: &Cast| {
        let cases = cast.victims.iter().zip(found.by_ref());
        cases.map(|(victim, (file, asked))| judge(cast, *victim, file, &asked)).collect()
    };
    Ok(casts.iter().map(&mut judge_all).collect())
}

fn turn_over(scene: &mut Scene, bystanders: &mut BTreeSet<usize>) {
    for _ in 0..scene.size / TURNOVER {
        let Some(gone) = bystanders.iter().copied().choose(&mut scene.network.rng) else { return };
        bystanders.remove(&gone);
        scene.network.set_power(gone, Power::Off);
        bystanders.insert(scene.network.add_by(scene.config.clone(), Some(0)));
    }
}

/// The attacker is credited with whichever of its methods did best.
fn judge(cast: &Cast, victim: usize, file: &File, asked: &BTreeSet<usize>) -> Outcome {
    let marked = best(file.marks.keys().copied(), |mark| file.marks[&mark]);
    let credit = |suspects: &BTreeSet<usize>| {
        f64::from(suspects.contains(&victim)) / suspects.len().max(1) as f64
    };
    let holds_guard = !file.guards_used.is_disjoint(&cast.attackers);
    Outcome {
        credit: credit(&marked).max(credit(asked)).max(holds_guard.into()),
        names_guards: !file.guards_read.is_empty(),
        guards: file.guards_used.len(),
        holds_guard,
    }
}
