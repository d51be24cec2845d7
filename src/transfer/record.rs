//! What of a transfer is stored.
//!
//! Once it has ended, only its outcome stays. The one exception is the receipt: a receiver keeps
//! the channel until the sender has confirmed, to be able to say `complete` again.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use bytes::Bytes;

use super::{Channel, Direction, Ending, Manifest, Pulse, Receiver, Sender, Stage, Summary};
use super::{TicketKeys, Transfer};
use crate::crypto::Rng;
use crate::onion::TransferId;
use crate::proto::{self, Outcome, transfer_record};
use crate::time::Now;

impl Transfer {
    pub fn to_record(&self) -> proto::TransferRecord {
        let work = |summary: &Summary, rate_limit: Option<u64>| {
            transfer_record::Stage::Work(proto::WorkRecord {
                summary: Some(summary.to_proto()),
                place: self.place.as_os_str().as_bytes().to_vec(),
                offer: self.offer.as_ref().map(TicketKeys::to_record),
                rate_limit: rate_limit.unwrap_or(0),
            })
        };
        let (stage, keeps_channel) = match &self.stage {
            Stage::Sending(sender) => (work(&sender.manifest.summary, sender.rate_limit), true),
            Stage::Receiving(receiver) => (work(&receiver.summary, None), true),
            Stage::Ended(Ending { outcome, by_peer, duration_ms, is_confirmed, .. }) => {
                let ending = proto::EndingRecord {
                    outcome: (*outcome).into(),
                    by_peer: *by_peer,
                    duration_ms: *duration_ms,
                };
                let is_receipt = *outcome == Outcome::Complete && !is_confirmed;
                (transfer_record::Stage::Ending(ending), is_receipt)
            }
        };
        proto::TransferRecord {
            id: self.id.0.to_vec(),
            sending: self.direction == Direction::Send,
            expires: self.expires,
            size: self.size,
            started_ms: self.started_ms,
            channel: self.channel.as_ref().filter(|_| keeps_channel).map(Channel::to_record),
            stage: Some(stage),
            silent: self.is_silent,
        }
    }

    pub fn from_record(
        record: proto::TransferRecord,
        manifest: Option<Bytes>,
        now: Now,
        rng: &mut Rng,
    ) -> Option<Self> {
        let channel = match record.channel {
            Some(channel) => Some(Channel::from_record(channel, !record.sending)?),
            None => None,
        };
        let (mut place, mut offer, mut disk) = (Vec::new(), None, Vec::new());
        let stage = match record.stage? {
            transfer_record::Stage::Work(work) => {
                let summary = Summary::from_proto(work.summary?)?;
                let manifest = manifest.and_then(|encoded| Manifest::parse(encoded, &summary));
                place = work.place;
                if record.sending {
                    offer = Some(TicketKeys::from_record(work.offer?)?);
                    Stage::Sending(Box::new(Sender::new(manifest?, Some(work.rate_limit))))
                } else {
                    let mut receiver = Receiver::new(summary, now, rng);
                    manifest.into_iter().for_each(|manifest| receiver.scan(manifest, &mut disk));
                    Stage::Receiving(Box::new(receiver))
                }
            }
            transfer_record::Stage::Ending(ending) => Stage::Ended(Ending {
                outcome: ending.outcome(),
                by_peer: ending.by_peer,
                duration_ms: ending.duration_ms,
                is_confirmed: channel.is_none(),
                detail: None,
            }),
        };
        let id = TransferId::parse(&record.id)?;
        let direction = if record.sending { Direction::Send } else { Direction::Receive };
        Some(Self {
            place: OsString::from_vec(place).into(),
            offer,
            channel,
            started_ms: record.started_ms,
            is_silent: record.silent,
            disk,
            ..Self::new(id, record.expires, direction, record.size, stage, Pulse::new(now, rng))
        })
    }
}
