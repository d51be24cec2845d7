//! Puts a transfer's state into words.

use std::time::Duration;

use super::conversation::is_unaddressed;
use super::sender::Pause;
use super::status::{Direction, TransferState, TransferStatus};
use super::{Channel, Ending, Stage, Transfer};
use crate::protocol::error::{Error, ErrorKind};
use crate::protocol::proto::Outcome;

/// The way is called slow if the first chunk is expected to take this long.
const SLOW_WAY: Duration = Duration::from_secs(8);
/// It is called slow too if no chunk has come for this long, while small cells do.
const STANDSTILL: Duration = Duration::from_secs(45);

impl TransferStatus {
    pub(crate) fn of(transfer: &Transfer) -> Self {
        let mut status = Self {
            id: transfer.id.to_string(),
            direction: transfer.direction,
            state: TransferState::Transferring,
            bytes_done: transfer.bytes_done().unwrap_or(transfer.noted_bytes),
            bytes_held: 0,
            bytes_total: transfer.size,
            bytes_per_second: None,
            seconds_left: None,
            inbox: transfer.inbox.map(|id| id.to_string()),
            forward_secret: transfer.channel.as_ref().and_then(Channel::is_forward_secret),
            size_is_rounded: false,
            name: transfer
                .summary()
                .map(|summary| summary.name.clone())
                .filter(|name| !name.is_empty()),
            link: (transfer.nearby.as_ref())
                .filter(|_| transfer.direction == Direction::Send && transfer.outcome().is_none())
                .map(|nearby| nearby.link.clone()),
            unpublished: false,
            receivers: transfer.role.seats(),
            offer: transfer.role.offer().map(|id| id.to_string()),
            contact: None,
            answers: None,
            nearby: transfer.nearby.is_some(),
            path: None,
            renamed: Vec::new(),
            renamed_count: 0,
            safety_words: transfer.channel.as_ref().map(Channel::safety_words),
            note: None,
            seconds: None,
            error: None,
        };
        let is_silent = !transfer.liveness.has_been_heard() || transfer.liveness.unanswered() >= 3;
        let rate = transfer.speed.bytes_per_second();
        let starts_slowly = rate.is_none() && transfer.liveness.usual_silence() >= SLOW_WAY;
        let slowness = (starts_slowly || transfer.speed.standstill() >= STANDSTILL)
            .then_some("waiting for a chunk: a line on the way is slow");
        match &transfer.stage {
            Stage::Sending(sender) => {
                status.bytes_held = sender.bytes_held();
                status.note = match sender.pause {
                    _ if is_unaddressed(transfer) => Some("looking up how to reach them, which works once their device has been online"),
                    _ if transfer.channel.is_none() => {
                        Some("waiting for someone to take the offer")
                    }
                    _ if sender.retry.is_some() => transfer.disk_trouble(),
                    _ if sender.has_sent_all() && transfer.liveness.is_parked() => {
                        Some("the receiver's other devices hold it all: this device may go off")
                    }
                    _ if is_silent && transfer.role.addressee().is_some_and(|to| to.is_deposited) => {
                        Some(
                            "the receiver is off, and another device of yours will deliver it: this \
                             one may go off",
                        )
                    }
                    _ if is_silent => Some("waiting for the receiver to answer"),
                    Some(Pause::Unanswered) => Some("waiting for the receiver to answer"),
                    Some(Pause::ReceiversDisk) => Some("waiting for the receiver's disk"),
                    Some(Pause::CustodyFull) => {
                        Some("the receiver is off, and its other devices have no room for more")
                    }
                    None => slowness,
                }
                .map(String::from);
            }
            Stage::Receiving(receiver) => {
                if receiver.is_verifying() {
                    status.state = TransferState::Verifying;
                } else {
                    let silence = match transfer.is_silent {
                        true => Some("waiting for the sender to import the reply"),
                        false => (is_silent || transfer.liveness.is_parked())
                            .then_some("waiting for the sender to answer"),
                    };
                    let away =
                        receiver.senders_disk_is_away.then_some("waiting for the sender's disk");
                    let note = receiver.disk_trouble().or(silence).or(away);
                    let note = note.or(receiver.last_disk_trouble()).or(slowness);
                    status.note = note.map(String::from);
                }
            }
            Stage::Collecting { used } => {
                (status.bytes_done, status.note) = (*used, Some("the inbox is open".into()));
            }
            Stage::Ended(ending) => status.describe_ending(ending),
        }
        if status.note.is_some() && !status.state.has_ended() {
            status.state = TransferState::Waiting;
        }
        if let Some(rate) = rate.filter(|_| status.state == TransferState::Transferring) {
            let left = status.bytes_total.saturating_sub(status.bytes_done + status.bytes_held);
            status.bytes_per_second = Some(rate as u64);
            status.seconds_left = Some((left as f64 / rate).ceil() as u64);
        }
        status
    }

    fn describe_ending(&mut self, ending: &Ending) {
        self.note = (ending.leftover.as_ref())
            .map(|retry| format!("its partial data is still to be removed: {}", retry.reason));
        (self.forward_secret, self.size_is_rounded) =
            (ending.is_forward_secret, ending.is_recalled);
        self.seconds = Some(ending.duration_ms as f64 / 1000.0);
        let (kind, message) = match (ending.outcome, ending.by_peer) {
            (Outcome::Complete, _) => {
                (self.state, self.bytes_done) = (TransferState::Complete, self.bytes_total);
                if let Some(placed) = &ending.placed {
                    self.path = Some(placed.path.to_string_lossy().into_owned());
                    self.renamed.clone_from(&placed.renamed);
                    self.renamed_count = placed.renamed_count;
                }
                return;
            }
            (Outcome::Expired, _) if self.direction == Direction::Inbox => {
                (ErrorKind::Expired, "the inbox has expired: open a new one")
            }
            (_, _) if self.direction == Direction::Inbox => {
                (ErrorKind::Cancelled, "the inbox was closed")
            }
            (Outcome::Declined, false) => (ErrorKind::Cancelled, "the offer was declined"),
            (Outcome::Declined, true) => (ErrorKind::Cancelled, "the receiver declined the offer"),
            (Outcome::NoRoom, _) => (ErrorKind::Limit, "the inbox is full: its quota is used up"),
            (Outcome::Expired, true) => (
                ErrorKind::Expired,
                "the other side takes the transfer to have expired: check the clock on both sides",
            ),
            (Outcome::Cancelled, false) => (ErrorKind::Cancelled, "the transfer was cancelled"),
            (Outcome::Cancelled, true) => {
                (ErrorKind::Cancelled, "the other side cancelled the transfer")
            }
            (Outcome::Expired, false) => {
                (ErrorKind::Expired, "it expired before it was through: send it again")
            }
            (Outcome::TicketUsed, _) if self.direction == Direction::Send => (
                ErrorKind::TicketUsed,
                "someone else answered this contact's card first: tell its owner, and ask for a new one",
            ),
            (Outcome::TicketUsed, _) => (
                ErrorKind::TicketUsed,
                "the link or ticket has already been used; if that was not you, tell the sender",
            ),
            (Outcome::SourceChanged, _) => (
                ErrorKind::SourceChanged,
                "a file was changed or removed after it was offered: it must be sent again",
            ),
            (Outcome::Corrupt, _) => {
                (ErrorKind::Corrupt, "the data does not match the ticket: it must be sent again")
            }
            (Outcome::Unstorable, _) => (
                ErrorKind::Limit,
                "the receiver's disk cannot hold it: it must be sent again, to another disk",
            ),
            (Outcome::Unspecified, _) => {
                (ErrorKind::Cancelled, "the other side ended the transfer for an unknown reason")
            }
        };
        self.state = match kind {
            ErrorKind::Cancelled => TransferState::Cancelled,
            _ => TransferState::Failed,
        };
        self.error = Some(match &ending.detail {
            Some(detail) => Error::new(kind, format!("{message} ({detail})")),
            None => Error::new(kind, message),
        });
    }
}
