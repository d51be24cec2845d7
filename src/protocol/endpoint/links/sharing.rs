//! What siblings are given, to keep this device's links alive while it is away. They get signed
//! records alone, so they can neither read a link nor change it.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use prost::Message;

use super::publication::Publication;
use super::stand_in::SHARED_RECORDS;
use super::{Links, ids};
use crate::protocol::endpoint::router::Router;
use crate::protocol::endpoint::squad::MAX_UPDATE_LEN;
use crate::protocol::endpoint::transfer::Transfer;
use crate::protocol::endpoint::transfers::Transfers;

use crate::protocol::onion::TransferId;
use crate::protocol::proto;
use crate::protocol::time::Now;

/// What is left of an update for its body.
const LAYERS_BYTES: usize = MAX_UPDATE_LEN - 1024;

impl Links {
    pub fn records_for_siblings(&self) -> proto::Links {
        let records = self.shared().filter_map(|(_, publication)| publication.record());
        proto::Links { records: records.map(|record| record.encoded.clone()).collect() }
    }

    pub fn spares_for_siblings(&self, now: Now, router: &Router) -> proto::Spares {
        let candidates = ids(&router.spare_candidates(now));
        let spare = |(id, publication): (TransferId, &Publication)| {
            Some(proto::Spare {
                layer: id.0.to_vec(),
                record: publication.spare(&candidates)?.to_vec(),
            })
        };
        match self.shared().filter_map(spare).collect::<Vec<_>>() {
            spares if spares.is_empty() => proto::Spares::default(),
            spares => {
                proto::Spares { spares, guards: ids(&router.guards.sample.listed(now)), candidates }
            }
        }
    }

    /// Those of the shared records first, and then as many of the open transfers' as fit.
    pub fn layers_for_siblings(
        &self,
        now: Now,
        router: &Router,
        transfers: &Transfers,
    ) -> proto::Layers {
        let open = transfers.iter().filter(|transfer| transfer.is_open()).map(Transfer::layer);
        let (mut seen, mut bytes) = (BTreeSet::new(), 0);
        let share = |id: TransferId| {
            let record = self.publications.get(&id).and_then(Publication::record);
            proto::SharedLayer {
                id: id.0.to_vec(),
                members: router.layers.members(now, id).iter().map(|m| m.signed.clone()).collect(),
                record_key: record.map(|record| record.key.to_vec()).unwrap_or_default(),
            }
        };
        let ids = self.shared().map(|(id, _)| id).chain(open).filter(|id| seen.insert(*id));
        let fitting =
            ids.map(share).filter(|layer| !layer.members.is_empty()).take_while(|layer| {
                bytes += layer.encoded_len();
                bytes <= LAYERS_BYTES
            });
        proto::Layers { layers: fitting.collect() }
    }

    /// The links with a record that last longest.
    fn shared(&self) -> impl Iterator<Item = (TransferId, &Publication)> {
        let published = self.publications.iter().filter(|(_, p)| p.record().is_some());
        let mut published: Vec<_> = published.map(|(id, publication)| (*id, publication)).collect();
        published.sort_by_key(|(_, publication)| Reverse(publication.expires));
        published.into_iter().take(SHARED_RECORDS)
    }
}
