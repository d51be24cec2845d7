//! A relay's signed and dated list of itself and the relays that it has reached.

use std::collections::BTreeSet;

use bytes::Bytes;
use libp2p::PeerId;
use prost::Message;

use super::entry::Entry;
use super::ranges::keep_within_caps;
use crate::protocol::identity::{Keys, is_signed_by};
use crate::protocol::proto::{ListEntry, RelayList, SignedList};
use crate::protocol::time::Now;
use crate::protocol::transport::AddressPolicy;

const SIGNATURE_LABEL: &[u8] = b"spores/1 relay list";
pub(crate) const MAX_ENTRIES: usize = 2048;
/// A list fits in one data cell.
const MAX_BODY: usize = 256 * 1024;
pub(crate) const MAX_CENSUS_RESPONSE: usize = MAX_BODY + 256;

/// A list whose signature holds: only signing or verifying makes one. It stays encoded, since a
/// device keeps many and reads them rarely.
#[derive(Clone)]
pub(crate) struct List {
    pub source: PeerId,
    /// In Unix seconds, by its source's clock.
    pub issued: u64,
    /// A [`SignedList`].
    pub encoded: Bytes,
    body: Bytes,
}

/// A [`RelayList`] whose entries are not decoded, so that two bytes each cannot be made to take
/// a hundred in memory.
#[derive(Message)]
struct RawList {
    #[prost(uint64, tag = "1")]
    issued: u64,
    #[prost(bytes = "bytes", repeated, tag = "2")]
    entries: Vec<Bytes>,
}

impl List {
    /// Entries past the limits are left out.
    pub fn sign<'a>(keys: &Keys, now: Now, entries: impl IntoIterator<Item = &'a Entry>) -> Self {
        const FRAMING: usize = 3;
        let mut list = RelayList { issued: now.unix(), entries: Vec::new() };
        let mut len = list.encoded_len();
        for entry in entries.into_iter().take(MAX_ENTRIES).map(Entry::to_proto) {
            len += FRAMING + entry.encoded_len();
            if len > MAX_BODY {
                break;
            }
            list.entries.push(entry);
        }
        let body = Bytes::from(list.encode_to_vec());
        let signed =
            SignedList { signature: keys.sign(SIGNATURE_LABEL, &body), body: body.clone() };
        Self {
            source: keys.peer(),
            issued: list.issued,
            encoded: signed.encode_to_vec().into(),
            body,
        }
    }

    pub fn verify(source: PeerId, encoded: Bytes) -> Option<Self> {
        let SignedList { body, signature } = Message::decode(encoded.clone()).ok()?;
        if encoded.len() > MAX_CENSUS_RESPONSE
            || !is_signed_by(&source, SIGNATURE_LABEL, &body, &signature)
        {
            return None;
        }
        let list = RawList::decode(body.clone()).ok()?;
        let is_short_enough = list.entries.len() <= MAX_ENTRIES;
        is_short_enough.then_some(Self { source, issued: list.issued, encoded, body })
    }

    /// Each relay once, and no more of a range than an honest source would list.
    pub fn entries(&self, policy: &AddressPolicy) -> Vec<Entry> {
        let read = |encoded| Entry::from_proto(ListEntry::decode(encoded).ok()?, policy);
        let list = RawList::decode(self.body.clone()).unwrap_or_default();
        let mut entries: Vec<_> = list.entries.into_iter().filter_map(read).collect();
        let mut seen = BTreeSet::new();
        entries.retain(|entry| seen.insert(entry.peer()));
        keep_within_caps(&mut entries, |entry| entry.range);
        entries
    }
}
