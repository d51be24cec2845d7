//! Finding guards that accept cells and pass none on, by *bounces*: cells that go to one guard and
//! straight back. Without them an idle link would be deaf behind such a guard, and never know.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use libp2p::PeerId;
use rand::RngExt;

use super::courier::Courier;
use crate::protocol::time::{Now, Tick};

const PAUSE_SECONDS: Range<u64> = 10 * 60..20 * 60;
/// A guard swallows cells if it brings none while it is sent this many bounces.
const BOUNCES: u32 = 5;
const BOUNCE_PAUSE: Duration = Duration::from_secs(3);
const BUSY_LINE: Duration = Duration::from_secs(1);
/// Two steps of a layer's probe, which has the guards checked at each.
const PROOF_LIFE: Duration = Duration::from_secs(7);

/// By guard, for those that are up.
#[derive(Default)]
pub(super) struct Vetting(BTreeMap<PeerId, Check>);

#[derive(Default)]
struct Check {
    last_cell: Option<Tick>,
    /// The bounces since then.
    bounces: u32,
    /// `None` if a cell has come, and the next check is yet to be set.
    due: Option<Tick>,
}

impl Vetting {
    /// Any cell will do. Else a link's holder could hold the bounces up with cells of their own,
    /// and so have a new guard taken.
    pub fn on_cell(&mut self, now: Now, guard: &PeerId) {
        if let Some(check) = self.0.get_mut(guard) {
            let due = check.due.filter(|_| check.bounces == 0);
            *check = Check { last_cell: Some(now.tick), bounces: 0, due };
        }
    }

    /// Whether it has just passed a cell on.
    pub fn is_proven(&self, now: Now, guard: &PeerId) -> bool {
        self.0.get(guard).is_some_and(|check| check.has_cell_within(now, PROOF_LIFE))
    }

    /// Has the guards checked now.
    pub fn doubt(&mut self, now: Now) {
        let is_doubted = |check: &&mut Check| check.bounces == 0;
        self.0.values_mut().filter(is_doubted).for_each(|check| check.due = Some(now.tick));
    }

    /// A guard that has just come up is checked soon, unless it brings a cell first. True if one has.
    pub fn track(&mut self, now: Now, up: impl Iterator<Item = PeerId>) -> bool {
        let mut old = std::mem::take(&mut self.0);
        let known = old.len();
        let new = || Check { due: Some(now.tick + BOUNCE_PAUSE), ..Check::default() };
        self.0.extend(up.map(|guard| (guard, old.remove(&guard).unwrap_or_else(new))));
        self.0.len() > known - old.len()
    }

    pub fn has_work(&self, now: Now) -> bool {
        self.0.values().any(|check| check.due <= Some(now.tick))
    }

    /// Returns the guards that swallow cells.
    pub fn advance(&mut self, courier: &mut Courier) -> Vec<PeerId> {
        let (now, is_idle, mut swallowing) = (courier.view.now, courier.is_idle(), Vec::new());
        for guard in courier.guards.clone() {
            let check = self.0.get_mut(&guard.peer()).filter(|check| check.due <= Some(now.tick));
            let Some(check) = check else { continue };
            if check.bounces == 0
                && (check.due.is_none() || check.has_cell_within(now, BOUNCE_PAUSE))
            {
                let pause = Duration::from_secs(courier.rng.random_range(PAUSE_SECONDS));
                check.due = Some(now.tick + pause);
                continue;
            }
            // A guard that is busy with this device's cells will soon bring one.
            if check.bounces == 0 && courier.lag >= BUSY_LINE {
                check.due = Some(now.tick + courier.lag);
                continue;
            }
            // A bounce that has not left, or whose time ran while this device slept, says nothing.
            if !is_idle || check.due.is_some_and(|due| now.since(due) >= BOUNCE_PAUSE) {
                check.bounces = check.bounces.min(1);
            }
            if check.bounces == BOUNCES {
                swallowing.push(guard.peer());
                continue;
            }
            courier.bounce(&guard);
            let pause = BOUNCE_PAUSE + 2 * courier.lag;
            (check.bounces, check.due) = (check.bounces + 1, Some(now.tick + pause));
        }
        self.0.retain(|guard, _| !swallowing.contains(guard));
        swallowing
    }

    pub fn deadline(&self) -> Option<Tick> {
        self.0.values().filter_map(|check| check.due).min()
    }
}

impl Check {
    fn has_cell_within(&self, now: Now, time: Duration) -> bool {
        self.last_cell.is_some_and(|at| now.since(at) < time)
    }
}
