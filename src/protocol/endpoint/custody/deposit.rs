//! Leaving a delivery with a sibling, for an inbox whose device is off.
//!
//! Its packets are sealed here as they would travel, so the sibling can neither read them nor add any.
//! They go one at a time (stop-and-wait), since siblings are mostly near each other.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use libp2p::PeerId;
use prost::Message;
use rand::RngExt;

use super::handover::is_taken;
use crate::protocol::crypto::Rng;
use crate::protocol::endpoint::squad::Squad;
use crate::protocol::endpoint::transfer::conversation::{is_unheard, seal_opening, seal_piece};
use crate::protocol::endpoint::transfer::{DiskCommand, DiskEvent, DiskTask, Transfer};
use crate::protocol::endpoint::transfers::{Transfers, Turn};
use crate::protocol::onion::TransferId;
use crate::protocol::proto::{self, SquadRequest, squad_request};
use crate::protocol::time::{Backoff, Now};
use crate::protocol::transport::{Connections, Protocol, RequestId};

/// An inbox that is on has mostly answered by then.
const SILENCE: Duration = Duration::from_secs(2);
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(60 * 60);

pub(crate) struct Deposits {
    /// By the id of the delivery.
    open: BTreeMap<TransferId, Deposit>,
    disk: VecDeque<DiskCommand>,
    rng: Rng,
}

struct Deposit {
    keeper: Option<PeerId>,
    /// The packets that the keeper has: the opening one, and then the pieces in order.
    done: u64,
    step: Step,
    retry: Backoff,
}

#[derive(PartialEq)]
enum Step {
    /// After a failure. It is tried again at one of the delivery's own turns.
    Resting,
    Due,
    /// With the id that the disk will answer under.
    Reading(TransferId),
    Read(Bytes),
    Sent(RequestId),
}

impl Deposits {
    pub fn new(rng: Rng) -> Self {
        Self { open: BTreeMap::new(), disk: VecDeque::new(), rng }
    }

    pub fn poll_disk(&mut self) -> Option<DiskCommand> {
        self.disk.pop_front()
    }

    /// Gives the event back if it is not a deposit's.
    pub fn on_disk(&mut self, id: TransferId, event: DiskEvent) -> Option<DiskEvent> {
        let Some(deposit) = self.open.values_mut().find(|open| open.step == Step::Reading(id))
        else {
            return Some(event);
        };
        deposit.step =
            if let DiskEvent::Read(_, Ok(data)) = event { Step::Read(data) } else { Step::Resting };
        None
    }

    /// False if the request was not a deposit.
    pub fn on_response(&mut self, id: RequestId, frame: Option<Bytes>) -> bool {
        let Some(deposit) = self.open.values_mut().find(|open| open.step == Step::Sent(id)) else {
            return false;
        };
        let is_taken = is_taken(frame);
        deposit.done += u64::from(is_taken);
        deposit.step = if is_taken { Step::Due } else { Step::Resting };
        true
    }

    /// Returns the deliveries of which a sibling has just been given the first, or (`true`) the last.
    pub fn advance(
        &mut self,
        now: Now,
        (transfers, turn): (&Transfers, &Turn),
        squad: &Squad,
        connections: &mut Connections,
    ) -> Vec<(TransferId, bool)> {
        let is_wanted = |t: &&Transfer| {
            t.role.addressee().is_some_and(|to| !to.is_deposited && !to.is_greeting)
                && t.silence(now) >= SILENCE
                && is_unheard(t)
        };
        for delivery in turn.touched.iter().filter_map(|id| transfers.get(*id)).filter(is_wanted) {
            let retry = Backoff::new(now.tick, FIRST_RETRY, LONGEST_RETRY);
            let new = Deposit { keeper: None, done: 0, step: Step::Resting, retry };
            let deposit = self.open.entry(delivery.id).or_insert(new);
            if let Some(keeper) = squad.steadiest(now, connections)
                && deposit.step == Step::Resting
                && deposit.retry.fire(now)
            {
                deposit.done *= u64::from(deposit.keeper.replace(keeper) == Some(keeper));
                deposit.step = Step::Due;
            }
        }
        let mut news = Vec::new();
        self.open.retain(|id, deposit| {
            let Some(delivery) = transfers.get(*id).filter(is_wanted) else { return false };
            let is_whole =
                delivery.summary().is_some_and(|summary| deposit.done > summary.pieces());
            let has_begun = deposit.done > 0
                && delivery.channel().is_some_and(|c| c.is_forward_secret().is_none());
            news.extend((has_begun || is_whole).then_some((*id, is_whole)));
            if !is_whole && matches!(deposit.step, Step::Due | Step::Read(_)) {
                let parts = (&mut *connections, &mut self.disk, &mut self.rng);
                deposit.step =
                    deposit.go_on(now, delivery, transfers, parts).unwrap_or(Step::Resting);
            }
            !is_whole
        });
        news
    }
}

impl Deposit {
    fn go_on(
        &self,
        now: Now,
        delivery: &Transfer,
        transfers: &Transfers,
        (connections, disk, rng): (&mut Connections, &mut VecDeque<DiskCommand>, &mut Rng),
    ) -> Option<Step> {
        let (manifest, piece) = (delivery.manifest()?, self.done.checked_sub(1));
        let chunk = piece.and_then(|piece| piece.checked_sub(manifest.summary.manifest_pieces()));
        let packet = match (piece, chunk, &self.step) {
            (None, ..) => seal_opening(delivery, transfers.own_tail(delivery.id)?, rng)?,
            (Some(piece), None, _) => seal_piece(delivery, (piece, manifest.piece(piece)), rng)?,
            (Some(piece), Some(chunk), Step::Read(data)) => {
                manifest.matches(chunk, data).then_some(())?;
                seal_piece(delivery, (piece, data.clone()), rng)?
            }
            (_, Some(chunk), _) => {
                let (id, task) =
                    (TransferId(rng.random()), DiskTask::Read(chunk, manifest.clone()));
                disk.push_back(DiskCommand { id, place: delivery.place().clone(), task });
                return Some(Step::Reading(id));
            }
        };
        let deposit = proto::Deposit {
            id: delivery.tail_id.0.to_vec(),
            expires: delivery.expires,
            link: delivery.link.clone(),
            parcel: packet.encode_to_vec().into(),
        };
        let frame =
            SquadRequest { kind: Some(squad_request::Kind::Deposit(deposit)) }.encode_to_vec();
        Some(Step::Sent(connections.request(now, Protocol::Squad, self.keeper?, frame)))
    }
}
