//! The squad's log: the latest signed update of each kind from each member.
//!
//! It is a state-based CRDT, a map of last-writer-wins registers that each have one writer. An
//! update replaces the one before it, so the log cannot outgrow its members, and any two copies
//! merge to the same result in any order.

use std::collections::BTreeMap;

use libp2p::PeerId;
use prost::Message;

use crate::protocol::identity::{Keys, is_signed_by};
use crate::protocol::proto::{Signed, Update, UpdateKind};
use crate::protocol::time::Now;

const SIGNATURE_LABEL: &[u8] = b"spores/1 squad note";
/// Below gossipsub's limit of 64 KiB.
pub(crate) const MAX_UPDATE_LEN: usize = 48 * 1024;
/// The bytes of updates in one sync. The rest follow in the next.
const PAGE_BYTES: usize = 256 * 1024;

/// What this version tells its siblings that it can do. The first release tells nothing.
pub(crate) const EDITION: u32 = 2;

pub(super) type Slot = (PeerId, UpdateKind);
pub(super) type Versions = BTreeMap<Slot, u64>;

#[derive(Default)]
pub(super) struct Log(BTreeMap<Slot, (u64, Signed)>);

impl Log {
    /// Signs an update of this device's own, unless it says the same as the last.
    pub fn write(
        &mut self,
        now: Now,
        keys: &Keys,
        kind: UpdateKind,
        body: Vec<u8>,
    ) -> Option<Signed> {
        let slot = (keys.peer(), kind);
        if self.body(&slot).as_ref() == Some(&body) {
            return None;
        }
        // From the wall clock, so that a device restored from a backup still supersedes its old
        // updates.
        let next = self.0.get(&slot).map_or(0, |(version, _)| version.saturating_add(1));
        let version = now.unix_ms().max(next);
        let body =
            Update { author: slot.0.to_bytes(), version, kind: kind.into(), body }.encode_to_vec();
        let signed = Signed { signature: keys.sign(SIGNATURE_LABEL, &body), body };
        self.0.insert(slot, (version, signed.clone()));
        Some(signed)
    }

    /// Takes an update that is a member's and is newer, and returns its slot and body.
    pub fn merge(
        &mut self,
        signed: Signed,
        is_member: impl Fn(&PeerId) -> bool,
    ) -> Option<(Slot, Vec<u8>)> {
        (signed.body.len() <= MAX_UPDATE_LEN).then_some(())?;
        let update = Update::decode(&signed.body[..]).ok()?;
        let slot = slot_of(&update).filter(|(author, _)| is_member(author))?;
        let is_news = self.0.get(&slot).is_none_or(|(version, _)| update.version > *version)
            && is_signed_by(&slot.0, SIGNATURE_LABEL, &signed.body, &signed.signature);
        is_news.then(|| {
            self.0.insert(slot, (update.version, signed));
            (slot, update.body)
        })
    }

    pub fn retain(&mut self, is_member: impl Fn(&PeerId) -> bool) {
        self.0.retain(|(author, _), _| is_member(author));
    }

    pub fn signed(&self, slot: &Slot) -> Option<&Signed> {
        self.0.get(slot).map(|(_, signed)| signed)
    }

    pub fn all(&self) -> Vec<Signed> {
        self.0.values().map(|(_, signed)| signed.clone()).collect()
    }

    /// Each update without its body.
    pub fn summary(&self) -> Vec<Update> {
        let update = |((author, kind), (version, _)): (&Slot, &(u64, Signed))| Update {
            author: author.to_bytes(),
            version: *version,
            kind: (*kind).into(),
            body: Vec::new(),
        };
        self.0.iter().map(update).collect()
    }

    /// A page of the updates that someone with these versions lacks, and in their edition can read.
    pub fn beyond(&self, known: &Versions, edition: u32) -> Vec<Signed> {
        let readable =
            self.0.iter().filter(|((_, kind), _)| edition >= EDITION || *kind <= UpdateKind::Links);
        let lacking = readable.filter(|(slot, (version, _))| known.get(slot) < Some(version));
        let mut spent = 0;
        let page = lacking.map(|(_, (_, signed))| signed).take_while(|signed| {
            spent += signed.body.len();
            spent <= PAGE_BYTES
        });
        page.cloned().collect()
    }

    fn body(&self, slot: &Slot) -> Option<Vec<u8>> {
        Update::decode(&self.signed(slot)?.body[..]).ok().map(|update| update.body)
    }
}

pub(super) fn is_of_links(kind: UpdateKind) -> bool {
    matches!(kind, UpdateKind::Links | UpdateKind::Layers | UpdateKind::Spares)
}

pub(super) fn versions(summary: &[Update]) -> Versions {
    summary.iter().filter_map(|update| Some((slot_of(update)?, update.version))).collect()
}

/// `None` for a kind that this release does not know.
fn slot_of(update: &Update) -> Option<Slot> {
    Some((PeerId::from_bytes(&update.author).ok()?, UpdateKind::try_from(update.kind).ok()?))
}
