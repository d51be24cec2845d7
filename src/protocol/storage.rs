//! What a node stores, as named records. The driver keeps them in a database.

use std::collections::BTreeMap;

use bytes::Bytes;
use prost::Message;

/// All that was stored, by name.
#[derive(Clone, Default)]
#[cfg_attr(test, derive(Debug, PartialEq))]
pub(crate) struct Records(pub BTreeMap<String, Bytes>);

#[derive(Debug)]
pub(crate) struct RecordChange {
    pub name: String,
    /// `None` removes the record.
    pub value: Option<Bytes>,
    /// The old value held secrets, and must not linger in the database's free pages.
    pub scrub: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("the record \"{0}\" is damaged")]
pub(crate) struct DamagedRecord(pub String);

/// The changes on their way to the driver. They go in batches, each numbered by a *mark*.
#[derive(Default)]
pub(crate) struct Journal {
    changes: Vec<RecordChange>,
    taken_mark: u64,
    saved_mark: u64,
}

impl Records {
    pub fn read<T: Message + Default>(&self, name: &str) -> Result<Option<T>, DamagedRecord> {
        let decode = |bytes: &Bytes| T::decode(bytes.clone());
        self.0.get(name).map(decode).transpose().map_err(|_| DamagedRecord(name.into()))
    }

    pub fn read_or_default<T: Message + Default>(&self, name: &str) -> Result<T, DamagedRecord> {
        self.read(name).map(Option::unwrap_or_default)
    }

    /// The records whose names have this prefix, each with the rest of its name.
    pub fn read_all<T: Message + Default>(
        &self,
        prefix: &str,
    ) -> Result<Vec<(&str, T)>, DamagedRecord> {
        let names = self.0.keys().filter_map(|name| Some((name, name.strip_prefix(prefix)?)));
        names.map(|(name, rest)| Ok((rest, self.read_or_default(name)?))).collect()
    }

    pub fn apply(&mut self, change: &RecordChange) {
        match &change.value {
            Some(value) => self.0.insert(change.name.clone(), value.clone()),
            None => self.0.remove(&change.name),
        };
    }
}

impl Journal {
    pub fn save(&mut self, name: &str, record: &impl Message) {
        self.change(name.into(), Some(record.encode_to_vec().into()), false);
    }

    /// Saves a record, or with `None` removes it. See [`RecordChange::scrub`].
    pub fn replace(&mut self, name: String, record: Option<impl Message>, scrub: bool) {
        self.change(name, record.map(|record| record.encode_to_vec().into()), scrub);
    }

    /// Removes a record that only an earlier format has, if it is there.
    pub fn erase(&mut self, records: &Records, name: &str) {
        if records.0.contains_key(name) {
            self.change(name.into(), None, false);
        }
    }

    pub fn change(&mut self, name: String, value: Option<Bytes>, scrub: bool) {
        self.changes.push(RecordChange { name, value, scrub });
    }

    /// The mark of the batch that a change made now will be in.
    pub fn next_mark(&self) -> u64 {
        self.taken_mark + 1
    }

    pub fn is_saved(&self, mark: u64) -> bool {
        mark <= self.saved_mark
    }

    pub fn take(&mut self) -> (Vec<RecordChange>, u64) {
        self.taken_mark += u64::from(!self.changes.is_empty());
        (std::mem::take(&mut self.changes), self.taken_mark)
    }

    pub fn on_saved(&mut self, mark: u64) {
        self.saved_mark = self.saved_mark.max(mark);
    }
}
