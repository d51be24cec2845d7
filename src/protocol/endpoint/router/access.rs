//! The endpoint's own identity, by which its guards know it.
//!
//! It is published nowhere, and its connections are not the relay's. So a stranger can neither name
//! it to a guard, to see whether the two are connected, nor hold its cells up by loading the relay.

use bytes::Bytes;

use crate::protocol::crypto::Rng;
use crate::protocol::identity::{Availability, Descriptor, Keys};
use crate::protocol::onion::{Arrival, Peeled, Peeler, read_offer};
use crate::protocol::proto::Verdict;
use crate::protocol::storage::{DamagedRecord, Journal, Records};
use crate::protocol::time::Now;
use crate::protocol::transport::{AddressPolicy, Connections, NetCommand};

const KEYS: &str = "endpoint keys";

pub(crate) struct Access {
    keys: Keys,
    /// It has no address, and only siblings are given it.
    descriptor: Descriptor,
    pub connections: Connections,
    is_open: bool,
    peeler: Peeler,
    arrivals: Vec<Arrival>,
}

impl Access {
    pub fn start(
        records: &Records,
        policy: AddressPolicy,
        now: Now,
        journal: &mut Journal,
        rng: &mut Rng,
    ) -> Result<Self, DamagedRecord> {
        let keys = Keys::read_or_make(KEYS, records, journal, now, rng)?;
        let unknown = Availability { next_round: 0, next_day: 0 };
        Ok(Self {
            descriptor: Descriptor::issue(&keys, Vec::new(), unknown, now.unix_ms()),
            connections: Connections::new(policy, keys.table_seed()),
            keys,
            is_open: false,
            peeler: Peeler::unkeyed(),
            arrivals: Vec::new(),
        })
    }

    pub fn descriptor(&self) -> &Descriptor {
        &self.descriptor
    }

    /// Call before the first dial. A device that has no guards never does.
    pub(super) fn open(&mut self) {
        if !std::mem::replace(&mut self.is_open, true) {
            self.connections.command(NetCommand::Assume(self.keys.identity().clone().into()));
        }
    }

    /// Takes a new identity. Whoever was a guard or a sibling could find the old one at any new guard.
    pub(super) fn renew(&mut self, now: Now, journal: &mut Journal, rng: &mut Rng) {
        self.keys = Keys::generate(now, rng);
        self.descriptor =
            Descriptor::issue(&self.keys, Vec::new(), self.descriptor.availability, now.unix_ms());
        self.peeler.forget_entries();
        journal.replace(KEYS.into(), Some(self.keys.to_record()), true);
        if std::mem::take(&mut self.is_open) {
            self.open();
        }
    }

    /// Rotates the onion key, and takes over the device's prediction for the day.
    pub(super) fn review(
        &mut self,
        now: Now,
        Availability { next_day, .. }: Availability,
        doubts_clock: bool,
        journal: &mut Journal,
        rng: &mut Rng,
    ) {
        let has_rotated = self.keys.rotate(now, doubts_clock, rng);
        if has_rotated {
            self.peeler.forget_entries();
            journal.replace(KEYS.into(), Some(self.keys.to_record()), true);
        }
        let availability = Availability { next_round: next_day, next_day };
        if has_rotated || availability != self.descriptor.availability {
            self.descriptor =
                Descriptor::issue(&self.keys, Vec::new(), availability, now.unix_ms());
        }
    }

    /// `None` if the request was malformed.
    pub(super) fn on_offer(&mut self, frame: Bytes) -> Option<Verdict> {
        let (entry, cell) = read_offer(frame)?;
        match self.peeler.peel(&self.keys, &entry, cell) {
            Peeled::Refused => return Some(Verdict::Refused),
            Peeled::Deliver(arrival) => self.arrivals.push(arrival),
            _ => {}
        }
        Some(Verdict::Accepted)
    }

    pub fn take_arrivals(&mut self) -> Vec<Arrival> {
        std::mem::take(&mut self.arrivals)
    }
}
