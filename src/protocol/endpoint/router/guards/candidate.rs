//! A relay that is a guard or may become one, and where it is dialled.

use libp2p::PeerId;

use crate::protocol::census::Entry;
use crate::protocol::identity::Descriptor;
use crate::protocol::proto::CandidateRecord;
use crate::protocol::time::Now;
use crate::protocol::transport::{AddressPolicy, Circuit, Contact};

#[derive(Clone)]
pub(super) struct Candidate {
    /// As the census had it.
    pub entry: Entry,
    /// From the relay itself, a guard or a sibling.
    pub descriptor: Option<Descriptor>,
    /// A later one that the device's relay has heard of. Anyone can hand it one, so it enters no
    /// tail until it has been taken as the descriptor.
    pub hearsay: Option<Descriptor>,
}

impl Candidate {
    pub fn new(entry: Entry) -> Self {
        Self { entry, descriptor: None, hearsay: None }
    }

    /// For a relay that was not drawn from a census.
    pub fn of(relay: Descriptor, policy: &AddressPolicy) -> Self {
        let mut entry = Entry::of_known(&relay, policy);
        entry.is_firm = true;
        Self { entry, descriptor: Some(relay), hearsay: None }
    }

    pub fn from_record(record: CandidateRecord, policy: &AddressPolicy) -> Option<Self> {
        let entry = Entry::from_proto(record.entry?, policy)?;
        Some(Self::new(Entry { is_firm: record.is_firm, ..entry }))
    }

    pub fn to_record(&self) -> CandidateRecord {
        CandidateRecord { entry: Some(self.entry.to_proto()), is_firm: self.entry.is_firm }
    }

    pub fn peer(&self) -> PeerId {
        self.entry.peer()
    }

    /// Its descriptor, if it can be sealed to.
    pub fn honoured(&self, now: Now) -> Option<&Descriptor> {
        self.descriptor.as_ref().filter(|relay| relay.is_honoured(now))
    }

    /// The date of its descriptor in milliseconds, or 0.
    pub fn issued_ms(&self) -> u64 {
        self.descriptor.as_ref().map_or(0, |relay| relay.issued_ms)
    }

    pub fn contact(&self) -> &Contact {
        self.descriptor.as_ref().map_or(&self.entry.contact, |relay| &relay.contact)
    }

    pub fn circuits(&self) -> impl Iterator<Item = Circuit> {
        self.contact().addresses.iter().filter_map(Circuit::parse)
    }

    /// Takes `new` if it is a later descriptor of this relay. True if a route or a dial would differ.
    pub fn update(&mut self, new: &Descriptor) -> bool {
        if new.peer() != self.peer() {
            return false;
        }
        // A guard that could deny its lane would then choose the layers.
        self.entry.has_lane |= new.has_lane;
        match &mut self.descriptor {
            Some(known) => known.update(new),
            None => self.descriptor.replace(new.clone()).is_none(),
        }
    }

    pub fn hear(&mut self, new: &Descriptor) {
        self.hearsay.get_or_insert_with(|| new.clone()).update(new);
    }

    /// True if a route or a dial would differ.
    pub fn take_hearsay(&mut self) -> bool {
        self.hearsay.take().is_some_and(|new| self.update(&new))
    }
}
