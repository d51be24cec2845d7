//! The stored record of a transfer.
//!
//! Once a transfer has ended, only its outcome stays. The one exception is the receipt: a receiver
//! keeps the channel until the sender has confirmed, to be able to say `complete` again.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use bytes::Bytes;

use super::{Changes, Channel, Direction, DiskTask, Ending, Liveness, Manifest, Place, Receiver};
use super::{Role, Sender, Stage, Summary, TicketKeys, Transfer};
use crate::protocol::crypto::Rng;
use crate::protocol::onion::TransferId;
use crate::protocol::proto::{self, transfer_record};
use crate::protocol::time::Now;

impl Transfer {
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
            &Stage::Ended(Ending { outcome, by_peer, duration_ms, .. }) => {
                let outcome = outcome.into();
                transfer_record::Stage::Ending(proto::EndingRecord {
                    outcome,
                    by_peer,
                    duration_ms,
                })
            }
        };
        let is_running = self.outcome().is_none();
        let needs_disk = is_running || self.has_leftover();
        let paths = self.paths().iter().filter(|_| needs_disk);
        let has_keys = is_running || self.is_receipt();
        let channel = self.channel.as_ref().filter(|_| has_keys);
        proto::TransferRecord {
            id: self.id.0.to_vec(),
            sending: self.direction == Direction::Send,
            is_inbox: self.direction == Direction::Inbox,
            inbox_id: self.inbox.map(|id| id.0.to_vec()).unwrap_or_default(),
            expires: self.expires,
            size: self.size,
            started_ms: self.started_ms,
            paths: paths.map(|path| path.as_os_str().as_bytes().to_vec()).collect(),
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
        let (mut disk, mut noted_bytes) = (Vec::new(), 0);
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
                Stage::Ended(Ending {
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
        let paths = record.paths.into_iter().map(|path| OsString::from_vec(path).into()).collect();
        Some(Self {
            inbox,
            link: record.link,
            nearby: record.nearby,
            role: Role(record.role),
            place: Place { paths, volumes: record.volumes.into(), is_wrapped: inbox.is_some() },
            offer,
            channel,
            started_ms: record.started_ms,
            noted_bytes,
            is_silent: record.silent,
            disk,
            changes: Changes::default(),
            ..Self::new(id, record.expires, direction, record.size, stage, Liveness::new(now, rng))
        })
    }
}
