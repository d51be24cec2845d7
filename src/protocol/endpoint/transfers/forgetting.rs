//! When transfers expire, leave the history, and are erased.

use std::collections::{BTreeMap, BTreeSet};

use super::job::Job;
use super::schedule::Schedule;
use crate::protocol::endpoint::transfer::{Direction, Transfer};
use crate::protocol::endpoint::view::View;
use crate::protocol::onion::TransferId;

type Jobs = BTreeMap<TransferId, Job>;

/// Ends the transfers that have expired, and takes out those that nothing needs any more.
pub(super) fn expire(jobs: &mut Jobs, schedule: &mut Schedule, view: View) -> Vec<Job> {
    let (now, doubts_clock) = (view.now, view.doubts_clock());
    let has_passed = |time: u64| !doubts_clock && time <= now.unix();
    let is_stale = |id: &TransferId, Job { transfer, .. }: &mut Job| {
        let has_expired = has_passed(transfer.expires) && transfer.expire(now);
        if (transfer.listed_until().is_some_and(has_passed) && transfer.unlist()) || has_expired {
            schedule.wake(*id);
        }
        transfer.listed_until() == Some(0) && !transfer.is_tied() && !transfer.is_clearing()
    };
    jobs.extract_if(.., is_stale).map(|(_, job)| job).collect()
}

/// Tells seats and deliveries that their offer or inbox has ended, if it or they are among those `due`.
pub(super) fn orphan(jobs: &mut Jobs, due: &mut BTreeSet<TransferId>) {
    let has_ended = |id| jobs.get(&id).is_none_or(|parent| parent.transfer.outcome().is_some());
    let is_orphan = |child: &Transfer| child.open_parent().is_some_and(has_ended);
    let is_parent = |t: &Transfer| t.direction == Direction::Inbox || t.role.seats().is_some();
    let mut changed = due.iter().filter_map(|id| jobs.get(id)).map(|job| &job.transfer);
    if changed.any(|t| is_orphan(t) || (is_parent(t) && t.outcome().is_some())) {
        let orphans = jobs.values().filter(|job| is_orphan(&job.transfer));
        for id in Vec::from_iter(orphans.map(|job| job.transfer.id)) {
            jobs.entry(id).and_modify(|job| job.transfer.orphan());
            due.insert(id);
        }
    }
}
