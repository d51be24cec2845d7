//! The little that the relay and the endpoint share: they run on one device.

use std::time::Duration;

use crate::protocol::availability::Uptime;
use crate::protocol::crypto::Rng;
use crate::protocol::identity::Keys;
use crate::protocol::storage::{DamagedRecord, Journal, Records};
use crate::protocol::time::Now;
use crate::protocol::transport::{AddressPolicy, Connections};
use crate::protocol::weakness::Weaknesses;

const KEYS: &str = "keys";
const HISTORY: &str = "history";

pub(crate) struct Host {
    pub keys: Keys,
    /// When this device has been on.
    pub uptime: Uptime,
    /// Those of the lasting identity.
    pub connections: Connections,
    pub journal: Journal,
    pub weaknesses: Weaknesses,
}

impl Host {
    /// Starts from what was stored; from nothing, it makes the device's keys.
    pub fn start(
        records: &Records,
        policy: AddressPolicy,
        round: Duration,
        now: Now,
        rng: &mut Rng,
    ) -> Result<Self, DamagedRecord> {
        let mut journal = Journal::default();
        let keys = Keys::read_or_make(KEYS, records, &mut journal, now, rng)?;
        let mut uptime = Uptime::from_proto(&records.read_or_default(HISTORY)?);
        uptime.note_use(now, round);
        let connections = Connections::new(policy, keys.table_seed());
        Ok(Self { keys, uptime, connections, journal, weaknesses: Weaknesses::default() })
    }

    /// See [`Keys::rotate`].
    pub fn rotate_keys(&mut self, now: Now, doubts_clock: bool, rng: &mut Rng) -> bool {
        let has_changed = self.keys.rotate(now, doubts_clock, rng);
        if has_changed {
            self.journal.replace(KEYS.into(), Some(self.keys.to_record()), true);
        }
        has_changed
    }

    pub fn checkpoint(&mut self) {
        self.journal.save(HISTORY, &self.uptime.to_proto());
    }
}
