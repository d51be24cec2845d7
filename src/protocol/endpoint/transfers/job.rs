//! A transfer together with the routes that it runs on, and its place in the store.

use std::path::PathBuf;

use prost::Message as _;

use super::direct::Direct;
use crate::protocol::crypto::Rng;
use crate::protocol::endpoint::router::{LayerId, Outbound, Plan, Router, Sent};
use crate::protocol::endpoint::transfer::{NumberedTail, Role, Transfer};
use crate::protocol::endpoint::view::{Routed, Shortage, View};
use crate::protocol::onion::Route;
use crate::protocol::proto::{self, Message};
use crate::protocol::storage::{DamagedRecord, Journal, Records};
use crate::protocol::time::{Now, Tick};

const JOB: &str = "job/";
const MANIFEST: &str = "manifest/";

pub(super) struct Job {
    pub transfer: Transfer,
    /// `Err` says why there are none; they are picked when first needed.
    pub routes: Routed<Routes>,
    /// It says nothing to the other side until the records are stored up to this mark.
    awaited_mark: u64,
    pub unsaved_since: Option<Tick>,
    tail_number: u64,
    /// When a sibling of its sender may next be told what has come.
    pub next_receipt: Tick,
    /// What a nearby transfer has in the place of routes.
    bare_tail: Option<NumberedTail>,
}

pub(super) struct Routes {
    pub plan: Plan,
    pub own_tail: NumberedTail,
    /// The plan's outward layers, joined to the other side's tail.
    outbound: Option<Outbound>,
}

impl Job {
    pub fn new(transfer: Transfer) -> Self {
        let routes = Err(Shortage::Looking);
        let bare_tail = transfer.nearby.is_some().then(|| NumberedTail {
            encoded: Route::nowhere(transfer.tail_id).to_tail().encode_to_vec().into(),
            number: 0,
        });
        let (awaited_mark, unsaved_since, tail_number, next_receipt) = Default::default();
        Self { transfer, routes, awaited_mark, unsaved_since, tail_number, next_receipt, bare_tail }
    }

    pub fn read_all(
        records: &Records,
        now: Now,
        rng: &mut Rng,
    ) -> Result<Vec<Self>, DamagedRecord> {
        let read = |(id, record): (&str, proto::JobRecord)| {
            // A seat has its offer's.
            let role = Role(record.transfer.as_ref().and_then(|transfer| transfer.role.clone()));
            let owner = role.offer().map_or(id.into(), |offer| offer.to_string());
            let manifest = records.0.get(&format!("{MANIFEST}{owner}")).cloned();
            let transfer =
                record.transfer.and_then(|t| Transfer::from_record(t, manifest, now, rng));
            let transfer = transfer.ok_or_else(|| DamagedRecord(format!("{JOB}{id}")))?;
            Ok(Self { tail_number: record.tail_number, ..Self::new(transfer) })
        };
        records.read_all(JOB)?.into_iter().map(read).collect()
    }

    pub fn reroute(&mut self, view: View, router: &mut Router, plan: Plan) {
        let tail = router.tail(view, &plan, self.transfer.tail_id, self.transfer.expires);
        self.tail_number += 1;
        let encoded = tail.to_tail().encode_to_vec().into();
        let own_tail = NumberedTail { encoded, number: self.tail_number };
        self.routes = Ok(Routes { plan, own_tail, outbound: None });
    }

    /// Builds the routes that it lacks or should replace, and stores what has changed. True if it
    /// has new ones.
    pub fn maintain(&mut self, view: View, router: &mut Router, journal: &mut Journal) -> bool {
        let changes = self.transfer.take_changes();
        if changes.their_tail {
            // The outward layers stay, but are sealed anew to lead to the new tail.
            self.routes.iter_mut().for_each(|routes| routes.outbound = None);
        }
        let is_rerouted = self.repair(view, router);
        let transfer = &self.transfer;
        if changes.manifest {
            let manifest = transfer.manifest().map(|manifest| manifest.encoded().clone());
            journal.change(format!("{MANIFEST}{}", transfer.id), manifest, false);
        }
        if changes.record || is_rerouted {
            self.save(journal);
        }
        if changes.stage {
            self.awaited_mark = journal.next_mark();
        }
        self.unsaved_since =
            (!self.is_saved(journal)).then(|| self.unsaved_since.unwrap_or(view.now.tick));
        is_rerouted
    }

    pub fn save(&self, journal: &mut Journal) {
        let Self { transfer, tail_number, .. } = self;
        let tail_number = if transfer.is_tied() { *tail_number } else { 0 };
        let record = proto::JobRecord { transfer: Some(transfer.to_record()), tail_number };
        let has_ended = transfer.outcome().is_some();
        journal.replace(format!("{JOB}{}", transfer.id), Some(record), has_ended);
    }

    pub fn erase(self, journal: &mut Journal) {
        journal.change(format!("{JOB}{}", self.transfer.id), None, true);
    }

    pub fn lacks_routes(&self) -> bool {
        self.routes.is_err() && self.bare_tail.is_none()
    }

    pub fn is_saved(&self, journal: &Journal) -> bool {
        journal.is_saved(self.awaited_mark)
    }

    /// Sends the transfer's next message, if it has one and a route for it.
    pub fn send_next(
        &mut self,
        now: Now,
        router: &mut Router,
        direct: &mut Direct,
        rng: &mut Rng,
    ) -> Sent {
        if let Some(tail) = &self.bare_tail {
            return direct.send(now, direct.peer(self.transfer.id), || {
                let message = self.transfer.poll_message(now, 0)?;
                Some(self.transfer.channel()?.seal(&message, tail, rng))
            });
        }
        let (Some(channel), Ok(routes)) = (self.transfer.channel(), &mut self.routes) else {
            return Sent::Nothing;
        };
        let join = || router.join(&routes.plan, channel.their_route().clone());
        let outbound = std::slice::from_ref(routes.outbound.get_or_insert_with(join));
        let backlog = router.backlog();
        router.send(now, outbound, |rng| {
            let message = self.transfer.poll_message(now, backlog)?;
            Some(self.transfer.channel()?.seal(&message, &routes.own_tail, rng))
        })
    }

    pub fn seal(&self, message: &Message, rng: &mut Rng) -> Option<proto::Packet> {
        Some(self.transfer.channel()?.seal(message, &self.routes.as_ref().ok()?.own_tail, rng))
    }

    fn repair(&mut self, view: View, router: &mut Router) -> bool {
        let transfer = &mut self.transfer;
        if self.bare_tail.is_some()
            || !transfer.is_talking()
            || (self.routes.is_ok() && !transfer.should_repair(view.now))
        {
            return false;
        }
        if self.routes.is_ok() {
            router.layers.suspect(view.now, transfer.layer());
        }
        match router.plan(view, LayerId::Own(transfer.layer())) {
            Ok(plan) => {
                tracing::debug!("built a route for a transfer");
                self.reroute(view, router, plan);
                return true;
            }
            // Old routes are better than none.
            Err(_) if self.routes.is_ok() => {}
            Err(shortage) => self.routes = Err(shortage),
        }
        false
    }
}

/// Replaces each stored path for which `moved` has another. A damaged record is left for its reader.
pub(crate) fn move_paths(records: &mut Records, moved: impl Fn(&[u8]) -> Option<PathBuf>) {
    for (_, stored) in records.0.iter_mut().filter(|(name, _)| name.starts_with(JOB)) {
        let Ok(mut record) = proto::JobRecord::decode(stored.clone()) else { continue };
        for path in record.transfer.iter_mut().flat_map(|transfer| &mut transfer.paths) {
            if let Some(new) = moved(path) {
                *path = new.into_os_string().into_encoded_bytes();
            }
        }
        *stored = record.encode_to_vec().into();
    }
}
