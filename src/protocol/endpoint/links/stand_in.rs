//! Keeping the links of siblings that are away alive.
//!
//! Only its owner can sign a link's record. So it leaves a *spare*, whose tail also lists the next
//! candidates, for when every guard in the record is gone.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use libp2p::PeerId;

use super::client::{Cause, DhtClient};
use super::request::Task;
use crate::protocol::dht::DhtRecord;
use crate::protocol::endpoint::router::{LayerId, Router};
use crate::protocol::endpoint::squad::Standby;
use crate::protocol::endpoint::view::View;
use crate::protocol::onion::TransferId;
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::DhtKey;

/// As many as fit in an update to the squad: those that last longest.
pub(super) const SHARED_RECORDS: usize = 5;
/// Time enough to meet the siblings that are online, whose links need no help.
const FIRST_REFRESH: Duration = Duration::from_secs(10 * 60);
const REFRESH: Duration = Duration::from_secs(12 * 60 * 60);
/// A spare costs several guards, so those of the record get this long to come back.
const SPARE_DELAY: Duration = Duration::from_secs(20);

pub(super) struct StandIn {
    next_refresh: Tick,
    /// The spares that have been put, or are on their way.
    spent: BTreeMap<DhtKey, Bytes>,
    spares_due: Option<Tick>,
}

impl StandIn {
    pub fn new(now: Now) -> Self {
        Self { next_refresh: now.tick + FIRST_REFRESH, spent: BTreeMap::new(), spares_due: None }
    }

    /// Puts their records again, twice a day. Call once a round.
    pub fn refresh(&mut self, view: View, dht: &mut DhtClient) {
        let now = view.now;
        let spares = || view.squad.siblings().iter().filter_map(|peer| view.squad.standby(peer));
        self.spent.retain(|_, spent| {
            spares().any(|s| s.spares.spares.iter().any(|s| s.record == *spent))
        });
        if now.tick < self.next_refresh {
            return;
        }
        for (device, standby) in view.squad.away() {
            let records = standby.records.iter().take(SHARED_RECORDS).filter_map(|r| read(now, r));
            for record in records {
                let layer = LayerId::Siblings(device, standby.layer_of_record(&record.key));
                let spare = self.spent.get(&record.key).and_then(|spare| read(now, spare));
                self.next_refresh = now.tick + REFRESH;
                dht.start(now, Cause::SiblingsRecord, layer, Task::Put(spare.unwrap_or(record)));
            }
        }
    }

    /// Puts the spares that are needed. Call when the guards or the siblings may have changed.
    pub fn review(&mut self, view: View, router: &mut Router, dht: &mut DhtClient) {
        let now = view.now;
        let is_up =
            |peers: &[PeerId]| router.guards_up(now).any(|guard| peers.contains(&guard.peer()));
        let needs_spares = |(_, standby): &(PeerId, &Standby)| {
            let [guards, candidates] = standby.spare_guards();
            is_up(&candidates) && !is_up(&guards) && self.unspent(now, standby).next().is_some()
        };
        let stranded: Vec<_> = view.squad.away().filter(needs_spares).collect();
        let due = self.spares_due.take().unwrap_or(now.tick + SPARE_DELAY);
        if now.tick < due {
            return self.spares_due = Some(due).filter(|_| !stranded.is_empty());
        }
        for (device, standby) in stranded {
            // Each of them will be given cells, so each must be a guard.
            if !router.take_guards(now, &standby.spare_guards()[1]) {
                continue;
            }
            for (layer, record) in self.unspent(now, standby).collect::<Vec<_>>() {
                self.spent.insert(record.key, record.encoded.clone());
                let cause = Cause::SiblingsSpare(record.key);
                dht.start(now, cause, LayerId::Siblings(device, layer), Task::Put(record));
            }
        }
    }

    /// The spare with this key could not be put, and is to be tried again.
    pub fn on_failure(&mut self, key: &DhtKey) {
        self.spent.remove(key);
    }

    pub fn deadline(&self) -> Option<Tick> {
        self.spares_due
    }

    fn unspent(
        &self,
        now: Now,
        standby: &Standby,
    ) -> impl Iterator<Item = (Option<TransferId>, DhtRecord)> {
        let spares = standby.spares.spares.iter().take(SHARED_RECORDS);
        let unspent =
            spares.filter(|spare| self.spent.values().all(|spent| *spent != spare.record));
        unspent.filter_map(move |spare| {
            Some((TransferId::parse(&spare.layer), read(now, &spare.record.clone().into())?))
        })
    }
}

fn read(now: Now, encoded: &Bytes) -> Option<DhtRecord> {
    DhtRecord::verify(encoded.clone()).filter(|record| record.is_current(now))
}
