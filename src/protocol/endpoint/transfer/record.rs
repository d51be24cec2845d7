//! The stored record of a transfer.
//!
//! Once a transfer has ended, only what [`history`] allows stays. A receiver keeps the channel until the
//! sender has confirmed, to be able to say `complete` again.

use bytes::Bytes;

use super::{Changes, Channel, Direction, DiskTask, Ending, Liveness, Manifest, Place, Receiver};
use super::{Role, Sender, Stage, Summary, TicketKeys, Transfer, history};
use crate::platform::files::path_from;
use crate::protocol::crypto::Rng;
use crate::protocol::onion::TransferId;
use crate::protocol::proto::{self, transfer_record};
use crate::protocol::time::Now;

impl Transfer {
    /// Whether its record must still say which ticket it is of: it runs, or owes a receipt, or stands for a
    /// seat that is taken or a delivery that must not be replayed.
    pub fn is_tied(&self) -> bool {
        self.outcome().is_none()
            || (self.is_receipt() && self.channel.is_some())
            || self.has_open_parent
    }

    /// The inbox or the offer to several that it came of, until [`Self::orphan`] is called.
    pub fn open_parent(&self) -> Option<TransferId> {
        self.inbox.or(self.role.offer()).filter(|_| self.has_open_parent)
    }

    /// Call when that has ended.
    pub fn orphan(&mut self) {
        self.changes.record |= std::mem::take(&mut self.has_open_parent);
    }

    /// `None` while it runs.
    pub fn listed_until(&self) -> Option<u64> {
        if let Stage::Ended(ending) = &self.stage { Some(ending.listed_until) } else { None }
    }

    /// Takes an ended transfer off the list. True if it was on it.
    pub fn unlist(&mut self) -> bool {
        let Stage::Ended(ending) = &mut self.stage else { return false };
        let was_listed = std::mem::take(&mut ending.listed_until) > 0;
        (ending.placed, ending.duration_ms, self.size) = (None, 0, 0);
        self.changes.record |= was_listed;
        was_listed
    }

    pub fn to_record(&self) -> proto::TransferRecord {
        let work = |summary: &Summary, rate_limit: Option<u64>| {
            transfer_record::Stage::Work(proto::WorkRecord {
                summary: Some(summary.to_proto()),
                rate_limit: rate_limit.unwrap_or(0),
                bytes_done: self.noted_bytes,
            })
        };
        let stage = match &self.stage {
            Stage::Sending(sender) => work(&sender.manifest.summary, sender.rate_limit),
            Stage::Receiving(receiver) => work(&receiver.summary, None),
            &Stage::Collecting { used } => {
                transfer_record::Stage::Inbox(proto::InboxRecord { used })
            }
            Stage::Ended(ending) => transfer_record::Stage::Ending(proto::EndingRecord {
                outcome: ending.outcome.into(),
                by_peer: ending.by_peer,
                duration_ms: ending.duration_ms,
                listed_until: Some(ending.listed_until),
                is_forward_secret: ending.is_forward_secret,
            }),
        };
        let (is_running, is_tied) = (self.outcome().is_none(), self.is_tied());
        let needs_disk = is_running || self.has_leftover();
        let paths = self.paths().iter().filter(|_| needs_disk);
        let has_keys = is_running || self.is_receipt();
        let channel = self.channel.as_ref().filter(|_| has_keys);
        proto::TransferRecord {
            id: self.id.0.to_vec(),
            sending: self.direction == Direction::Send,
            is_inbox: self.direction == Direction::Inbox,
            inbox_id: self.inbox.map(|id| id.0.to_vec()).unwrap_or_default(),
            tail_id: if is_tied { self.tail_id.0.to_vec() } else { Vec::new() },
            expires: self.listed_until().filter(|_| !is_tied).unwrap_or(self.expires),
            size: if is_running { self.size } else { history::rounded(self.size) },
            started_ms: if is_running { self.started_ms } else { 0 },
            paths: paths.map(|path| path.as_os_str().as_encoded_bytes().to_vec()).collect(),
            volumes: self.place.volumes.iter().filter(|_| needs_disk).cloned().collect(),
            offer: self.offer.as_ref().filter(|_| is_running).map(TicketKeys::to_record),
            channel: channel.map(Channel::to_record),
            stage: Some(stage),
            link: if is_running { self.link.clone() } else { String::new() },
            nearby: self
                .nearby
                .clone()
                .map(|kept| if has_keys { kept } else { Default::default() }),
            silent: self.is_silent,
            role: if is_running { self.role.0.clone() } else { self.role.remains() },
        }
    }

    pub fn from_record(
        record: proto::TransferRecord,
        manifest: Option<Bytes>,
        now: Now,
        rng: &mut Rng,
    ) -> Option<Self> {
        let channel = record.channel.map_or(Some(None), |c| Channel::from_record(c).map(Some))?;
        let offer = record.offer.map_or(Some(None), |o| TicketKeys::from_record(o).map(Some))?;
        let (mut disk, mut noted_bytes, mut is_of_first_release) = (Vec::new(), 0, false);
        let stage = match record.stage? {
            transfer_record::Stage::Work(work) => {
                let summary = Summary::from_proto(work.summary?).ok()?;
                let manifest = manifest.and_then(|encoded| Manifest::parse(encoded, &summary).ok());
                noted_bytes = work.bytes_done;
                if record.sending {
                    Stage::Sending(Box::new(Sender::new(manifest?, Some(work.rate_limit))))
                } else {
                    let mut receiver = Receiver::new(summary, noted_bytes > 0, rng);
                    manifest.into_iter().for_each(|manifest| receiver.scan(manifest, &mut disk));
                    Stage::Receiving(Box::new(receiver))
                }
            }
            transfer_record::Stage::Inbox(inbox) => Stage::Collecting { used: inbox.used },
            transfer_record::Stage::Ending(ending) => {
                let is_clearing = !record.paths.is_empty();
                disk.extend(is_clearing.then_some(DiskTask::Discard));
                is_of_first_release = ending.listed_until.is_none();
                Stage::Ended(Ending {
                    listed_until: ending.listed_until.unwrap_or(history::end_of_listing(now)),
                    is_forward_secret: ending.is_forward_secret,
                    is_recalled: true,
                    outcome: ending.outcome(),
                    by_peer: ending.by_peer,
                    duration_ms: ending.duration_ms,
                    is_confirmed: channel.is_none(),
                    is_clearing,
                    ..Ending::default()
                })
            }
        };
        let (id, inbox) = (TransferId::parse(&record.id)?, TransferId::parse(&record.inbox_id));
        let direction = match record.sending {
            true => Direction::Send,
            false if record.is_inbox => Direction::Inbox,
            false => Direction::Receive,
        };
        let paths = record.paths.iter().map(|path| path_from(path)).collect();
        let (tail_id, role) = (TransferId::parse(&record.tail_id), Role(record.role));
        let may_be_tied =
            tail_id.is_some() || is_of_first_release || !matches!(stage, Stage::Ended(_));
        Some(Self {
            tail_id: tail_id.unwrap_or(id),
            has_open_parent: may_be_tied && inbox.or(role.offer()).is_some(),
            inbox,
            link: record.link,
            nearby: record.nearby,
            role,
            place: Place { paths, volumes: record.volumes.into(), is_wrapped: inbox.is_some() },
            offer,
            channel,
            started_ms: record.started_ms,
            noted_bytes,
            is_silent: record.silent,
            disk,
            changes: Changes { record: is_of_first_release, ..Changes::default() },
            ..Self::new(id, record.expires, direction, record.size, stage, Liveness::new(now, rng))
        })
    }
}
