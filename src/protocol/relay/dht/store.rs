//! The records that this device keeps for the DHT, and their replication as nodes come and go.
//!
//! Half of the store goes by seniority and is never evicted, so no flood erases the links that it
//! finds there. Stamps contest the other half, so no flood of cheap records keeps new links out.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use rand::RngExt;

use crate::protocol::crypto::Rng;
use crate::protocol::dht::DhtRecord;
use crate::protocol::proto::ArchiveRecord;
use crate::protocol::relay::fair_budget::FairBudget;
use crate::protocol::stamp::MAX_WORK;
use crate::protocol::time::{HOUR, Now, Tick};
use crate::protocol::transport::{Connections, DhtCommand, DhtKey, Prefix};

/// Nine megabytes.
pub(crate) const MAX_RECORDS: usize = 1024;
const SENIORS: usize = MAX_RECORDS / 2;
/// A record with no stamp gives way to another such after this many seconds. So earlier releases can
/// publish again once a flood is over, and a flood cannot keep the disk busy.
pub(super) const UNSTAMPED_STAY: u64 = 10 * 60;
/// As in Kademlia's republishing, the first holder to come due puts a record to the closest nodes,
/// which resets their timers. The interval is random within this range.
const REPLICATION: std::ops::Range<u64> = 4 * HOUR..8 * HOUR;
/// Bounds what a flood of records can make this device send, to 50 MB a day.
const REPLICATION_PAUSE: Duration = Duration::from_secs(5 * 60);

pub(crate) struct DhtStore {
    entries: BTreeMap<DhtKey, Entry>,
    /// The entries that are not seniors, the weakest first.
    contested: BTreeSet<(Standing, DhtKey)>,
    /// Counts the keys that have come, which orders those of one second.
    arrivals: u64,
    stamp_checks: FairBudget,
    next_replication: Tick,
    changed: BTreeSet<DhtKey>,
}

struct Entry {
    record: DhtRecord,
    standing: Standing,
    due: u64,
    /// How often this device has replicated the record since anyone offered it. A holder that is no
    /// longer among the closest is offered nothing, and so backs off.
    turns: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Standing {
    /// That of the record's stamp, as far as it has been checked.
    work: u32,
    /// When the key first came: in Unix seconds, and by the count of arrivals.
    arrived: (u64, u64),
}

/// A peer's put.
pub(super) struct Offer {
    pub site: Option<Prefix>,
    pub key: DhtKey,
    pub value: Bytes,
    /// Whether this device is among the nodes that are near the key.
    pub is_near: bool,
}

impl DhtStore {
    pub fn new(mut stored: Vec<ArchiveRecord>, now: Now, connections: &mut Connections) -> Self {
        let mut store = Self {
            entries: BTreeMap::new(),
            contested: BTreeSet::new(),
            arrivals: 0,
            stamp_checks: FairBudget::for_stamps(),
            next_replication: now.tick + REPLICATION_PAUSE,
            changed: BTreeSet::new(),
        };
        stored.sort_by_key(|stored| stored.arrived);
        for ArchiveRecord { record, arrived, work, .. } in stored {
            if let Some(record) = DhtRecord::verify(record) {
                store.insert(record, work, arrived, arrived + REPLICATION.end, connections);
            }
        }
        store
    }

    /// True if the record is kept, and was not before.
    pub(super) fn offer(
        &mut self,
        now: Now,
        Offer { site, key, value, is_near }: Offer,
        connections: &mut Connections,
        rng: &mut Rng,
    ) -> bool {
        let due = now.unix() + rng.random_range(REPLICATION);
        let known = self.entries.get_mut(&key);
        if known.is_none() && !is_near {
            return false;
        }
        if let Some(known) = known.filter(|known| known.record.encoded == value) {
            known.due = due;
            known.turns = 0;
            // Its stamp may have come while there was no time to check it.
            let record = known.record.clone();
            self.renew(now, site, record);
            return false;
        }
        // A flood then costs no signature checks.
        if !self.entries.contains_key(&key)
            && !self.has_room_for(now, DhtRecord::claimed_work(&value))
        {
            return false;
        }
        let Some(record) = DhtRecord::verify(value).filter(|r| r.key == key && r.is_current(now))
        else {
            return false;
        };
        match self.entries.get_mut(&key) {
            Some(known) if known.record.sequence >= record.sequence => return false,
            Some(known) => {
                known.due = due;
                known.turns = 0;
                connections.command(DhtCommand::Keep { key, value: Some(record.encoded.clone()) });
                self.renew(now, site, record);
            }
            None => {
                let Some(work) = self.make_room(now, site, &record, connections) else {
                    return false;
                };
                self.insert(record, work, now.unix(), due, connections);
            }
        }
        self.changed.insert(key);
        true
    }

    /// Call once a round.
    pub fn review(&mut self, now: Now, connections: &mut Connections, rng: &mut Rng) {
        let expired = self.entries.values().filter(|entry| !entry.record.is_current(now));
        for key in expired.map(|entry| entry.record.key).collect::<Vec<_>>() {
            self.remove(key, connections);
        }
        while self.seniors() < SENIORS
            && let Some(&oldest) =
                self.contested.iter().min_by_key(|(standing, _)| standing.arrived)
        {
            self.contested.remove(&oldest);
        }
        let due = self.entries.values_mut().filter(|entry| entry.due <= now.unix());
        if let Some(entry) = due.min_by_key(|entry| entry.due)
            && now.tick >= self.next_replication
        {
            self.next_replication = now.tick + REPLICATION_PAUSE;
            entry.due = now.unix() + (rng.random_range(REPLICATION) << entry.turns.min(3));
            entry.turns += 1;
            let DhtRecord { key, encoded: value, .. } = entry.record.clone();
            connections.command(DhtCommand::Put { query: None, key, value });
        }
    }

    /// The keys whose records have come or gone since the last call.
    pub fn take_changes(&mut self) -> Vec<(DhtKey, Option<ArchiveRecord>)> {
        let stored = |Entry { record, standing, .. }: &Entry| ArchiveRecord {
            record: record.encoded.clone(),
            sender: Vec::new(),
            arrived: standing.arrived.0,
            work: standing.work,
        };
        let changed = std::mem::take(&mut self.changed).into_iter();
        changed.map(|key| (key, self.entries.get(&key).map(stored))).collect()
    }

    /// The work of a new key's record, if there is room for it or it displaces a weaker one.
    fn make_room(
        &mut self,
        now: Now,
        site: Option<Prefix>,
        record: &DhtRecord,
        connections: &mut Connections,
    ) -> Option<u32> {
        if self.entries.len() < MAX_RECORDS {
            return Some(self.checked_work(now, site, record, 0));
        }
        let &(weakest, key) = self.contested.first()?;
        let work = self.checked_work(now, site, record, weakest.work.min(MAX_WORK - 1));
        if !self.has_room_for(now, work) {
            return None;
        }
        self.remove(key, connections);
        Some(work)
    }

    fn has_room_for(&self, now: Now, work: u32) -> bool {
        let gives_way = |(weakest, _): &(Standing, DhtKey)| {
            // Nothing outbids the most work, so such records must not stay for good.
            let has_had_its_turn = (weakest.work == 0 || work == MAX_WORK)
                && now.unix() >= weakest.arrived.0 + UNSTAMPED_STAY;
            work > weakest.work || has_had_its_turn
        };
        self.entries.len() < MAX_RECORDS || self.contested.first().is_some_and(gives_way)
    }

    /// Puts a record in the place of its key's earlier one, whose stamp goes on counting for as long
    /// as it would have served.
    fn renew(&mut self, now: Now, site: Option<Prefix>, record: DhtRecord) {
        let Some(mut entry) = self.entries.remove(&record.key) else { return };
        let is_contested = self.contested.remove(&(entry.standing, record.key));
        let paid =
            if entry.record.challenge() == record.challenge() { entry.standing.work } else { 0 };
        let work = paid.max(self.checked_work(now, site, &record, paid));
        if std::mem::replace(&mut entry.standing.work, work) != work {
            self.changed.insert(record.key);
        }
        if is_contested {
            self.contested.insert((entry.standing, record.key));
        }
        self.entries.insert(record.key, Entry { record, ..entry });
    }

    /// It is 0 unless the stamp claims more than `to_beat`, and holds.
    fn checked_work(
        &mut self,
        now: Now,
        site: Option<Prefix>,
        record: &DhtRecord,
        to_beat: u32,
    ) -> u32 {
        let Some(stamp) = record.stamp.filter(|stamp| stamp.work > to_beat) else { return 0 };
        let is_sound = self.stamp_checks.take(now, site) && record.challenge().is_met_by(stamp);
        if is_sound { stamp.work } else { 0 }
    }

    fn insert(
        &mut self,
        record: DhtRecord,
        work: u32,
        arrived: u64,
        due: u64,
        connections: &mut Connections,
    ) {
        self.arrivals += 1;
        let (key, standing) = (record.key, Standing { work, arrived: (arrived, self.arrivals) });
        if self.seniors() >= SENIORS {
            self.contested.insert((standing, key));
        }
        connections.command(DhtCommand::Keep { key, value: Some(record.encoded.clone()) });
        self.entries.insert(key, Entry { record, standing, due, turns: 0 });
    }

    fn remove(&mut self, key: DhtKey, connections: &mut Connections) {
        if let Some(entry) = self.entries.remove(&key) {
            self.contested.remove(&(entry.standing, key));
        }
        self.changed.insert(key);
        connections.command(DhtCommand::Keep { key, value: None });
    }

    fn seniors(&self) -> usize {
        self.entries.len() - self.contested.len()
    }
}
