//! One transfer, from its ticket to its last word. It deals in letters; routes are not its concern.

pub(crate) mod armour;
mod channel;
mod disk;
mod holdings;
mod inbound;
mod manifest;
mod pulse;
mod ranges;
mod receiver;
mod record;
mod report;
mod sender;
#[cfg(test)]
mod tests;
mod ticket;
mod window;

use std::path::PathBuf;
use std::time::Duration;

pub(crate) use armour::TicketError;
pub(crate) use channel::{Channel, NumberedTail, Parcel, TicketKeys, seal_held};
pub(crate) use disk::{DiskCommand, DiskEvent, DiskTask};
pub(crate) use holdings::MAX_HELD_RANGES;
pub(crate) use inbound::Reception;
pub(crate) use manifest::{CHUNK_LEN, MAX_FILE_SIZE, Manifest, ManifestBuilder, Summary};
pub(crate) use manifest::{chunk_span, chunks_in, span_len};
use pulse::Pulse;
pub(crate) use ranges::Ranges;
use receiver::Receiver;
pub use report::{Direction, TransferState, TransferStatus};
use sender::Sender;
pub(crate) use ticket::{MAX_TICKET_TEXT, TICKET_LIFE, Ticket, read_reply, write_reply};

use crate::crypto::Rng;
use crate::onion::TransferId;
use crate::proto::{self, Letter, Outcome, letter::Body};
use crate::time::{Now, Tick, earliest};

/// How often an ending is announced unasked. After that it is only given in answer.
const FAREWELLS: u32 = 12;
/// The least time between two answers, so that the other side cannot use us to flood the swarm.
const ANSWER_PAUSE: Duration = Duration::from_millis(200);

pub(crate) struct Transfer {
    pub id: TransferId,
    pub expires: u64,
    pub direction: Direction,
    size: u64,
    /// The file to send, or the folder to receive into; at the end, the file received.
    place: PathBuf,
    /// The ticket's keys, on the side that made it.
    offer: Option<TicketKeys>,
    /// An offer has none until its first reply.
    channel: Option<Channel>,
    started_ms: u64,
    stage: Stage,
    pulse: Pulse,
    /// The reply is being carried by hand: nothing is sent until the other side speaks.
    is_silent: bool,
    owes_answer: bool,
    next_answer: Tick,
    disk: Vec<DiskTask>,
    changes: Changes,
}

enum Stage {
    Sending(Box<Sender>),
    Receiving(Box<Receiver>),
    Ended(Ending),
}

struct Ending {
    outcome: Outcome,
    by_peer: bool,
    duration_ms: u64,
    /// Whether the other side is known to know.
    is_confirmed: bool,
    /// What went wrong on this device, where that is known.
    detail: Option<String>,
}

/// What has happened since the node last asked.
#[derive(Default)]
pub(crate) struct Changes {
    pub record: bool,
    pub manifest: bool,
    pub their_tail: bool,
}

impl Transfer {
    pub fn offer(
        ticket: &Ticket,
        keys: TicketKeys,
        source: Source,
        now: Now,
        rng: &mut Rng,
    ) -> Self {
        let stage = Stage::Sending(Box::new(Sender::new(source.manifest, source.rate_limit)));
        let (id, size) = (ticket.tail.id(), ticket.summary.size);
        Self {
            offer: Some(keys),
            place: source.path,
            changes: Changes { record: true, manifest: true, their_tail: false },
            ..Self::new(id, ticket.expires, Direction::Send, size, stage, Pulse::new(now, rng))
        }
    }

    pub fn accept(
        id: TransferId,
        ticket: &Ticket,
        folder: PathBuf,
        now: Now,
        rng: &mut Rng,
    ) -> Self {
        let stage = Stage::Receiving(Box::new(Receiver::new(ticket.summary.clone(), now, rng)));
        let size = ticket.summary.size;
        Self {
            channel: Some(Channel::reply_to(ticket, rng)),
            place: folder,
            started_ms: now.unix_ms(),
            changes: Changes { record: true, ..Changes::default() },
            ..Self::new(id, ticket.expires, Direction::Receive, size, stage, Pulse::new(now, rng))
        }
    }

    fn new(
        id: TransferId,
        expires: u64,
        direction: Direction,
        size: u64,
        stage: Stage,
        pulse: Pulse,
    ) -> Self {
        Self {
            id,
            expires,
            direction,
            size,
            place: PathBuf::new(),
            offer: None,
            channel: None,
            started_ms: 0,
            stage,
            pulse,
            is_silent: false,
            owes_answer: false,
            next_answer: Tick::ZERO,
            disk: Vec::new(),
            changes: Changes::default(),
        }
    }

    pub fn channel(&self) -> Option<&Channel> {
        self.channel.as_ref()
    }

    pub fn outcome(&self) -> Option<Outcome> {
        match &self.stage {
            Stage::Ended(ending) => Some(ending.outcome),
            _ => None,
        }
    }

    pub fn manifest(&self) -> Option<&Manifest> {
        match &self.stage {
            Stage::Sending(sender) => Some(&sender.manifest),
            Stage::Receiving(receiver) => receiver.manifest(),
            Stage::Ended(_) => None,
        }
    }

    /// Whether it needs a route to the other side.
    pub fn is_talking(&self) -> bool {
        self.channel.is_some() && (self.owes_answer || self.expects_answers())
    }

    pub fn take_changes(&mut self) -> Changes {
        std::mem::take(&mut self.changes)
    }

    pub fn take_disk_commands(&mut self) -> impl Iterator<Item = DiskCommand> {
        let (id, place) = (self.id, &self.place);
        self.disk.drain(..).map(move |task| DiskCommand { id, place: place.clone(), task })
    }

    /// The letter for a reply that is carried by hand. `None` unless this side is receiving.
    pub fn reply_by_hand(&mut self) -> Option<Letter> {
        let Stage::Receiving(receiver) = &self.stage else { return None };
        (self.is_silent, self.changes.record) = (true, true);
        Some(self.pulse.stamp(true, Some(Body::Ack(receiver.ack()))))
    }

    /// Whether the transfer still has a use for parcels.
    pub fn is_open(&self) -> bool {
        !matches!(self.stage, Stage::Ended(Ending { is_confirmed: true, .. }))
    }

    /// What a sibling should tell the other side while this device is off.
    pub fn last_word(&self) -> Option<Body> {
        match &self.stage {
            Stage::Sending(_) => None,
            Stage::Receiving(receiver) => Some(receiver.ack()).filter(|a| !a.paused).map(Body::Ack),
            Stage::Ended(ending) => Some(Body::End(ending.outcome.into())),
        }
    }

    /// Asks the other side at once, if it is waiting to hear from it.
    pub fn resume(&mut self, now: Now) {
        if self.expects_answers() {
            self.pulse.ask_now(now);
        }
    }

    pub fn cancel(&mut self, now: Now) {
        self.end(now, Outcome::Cancelled, false, None);
    }

    pub fn advance(&mut self, now: Now) {
        if now.unix() >= self.expires {
            self.end(now, Outcome::Expired, false, None);
            self.forget_peer();
        }
        match &mut self.stage {
            Stage::Sending(sender) => sender.advance(now, &mut self.disk),
            Stage::Receiving(receiver) => receiver.advance(now, &mut self.disk),
            Stage::Ended(_) => {}
        }
    }

    /// Whether the transfer has stalled for long enough to try other relays.
    pub fn should_repair(&mut self, now: Now) -> bool {
        self.channel.is_some() && self.expects_answers() && self.pulse.should_repair(now)
    }

    pub fn on_new_route(&mut self) {
        if let Stage::Sending(sender) = &mut self.stage {
            sender.window.on_new_route();
        }
    }

    /// The next letter to send. Call it only when there is a route.
    pub fn poll_letter(&mut self, now: Now) -> Option<Letter> {
        let ask = self.expects_answers() && self.pulse.should_ask(now);
        let must_speak = ask || (self.owes_answer && now.tick >= self.next_answer);
        let body = match &mut self.stage {
            Stage::Sending(sender) => {
                sender.poll_piece(now, self.pulse.next_serial()).map(Body::Piece)
            }
            Stage::Receiving(receiver) => {
                (must_speak || receiver.is_ack_due(now)).then(|| Body::Ack(receiver.take_ack()))
            }
            Stage::Ended(Ending { by_peer: true, .. }) => {
                must_speak.then_some(Body::Confirm(proto::Confirm {}))
            }
            Stage::Ended(ending) => must_speak.then_some(Body::End(ending.outcome.into())),
        };
        if body.is_none() && !must_speak {
            return None;
        }
        if std::mem::take(&mut self.owes_answer) {
            self.next_answer = now.tick + ANSWER_PAUSE;
        }
        Some(self.pulse.stamp(ask, body))
    }

    pub fn deadline(&self, now: Now) -> Option<Tick> {
        self.channel.as_ref()?;
        let work = match &self.stage {
            Stage::Sending(sender) => sender.deadline(now),
            Stage::Receiving(receiver) => receiver.deadline(),
            Stage::Ended(_) => None,
        };
        let pulse = self.expects_answers().then(|| self.pulse.deadline());
        earliest([work, pulse, self.owes_answer.then_some(self.next_answer)])
    }

    fn expects_answers(&self) -> bool {
        match &self.stage {
            Stage::Ended(ending) => !ending.is_confirmed && self.pulse.unanswered() < FAREWELLS,
            _ => !self.is_silent,
        }
    }

    fn end(&mut self, now: Now, outcome: Outcome, by_peer: bool, detail: Option<String>) {
        match self.stage {
            Stage::Ended(_) => return,
            Stage::Receiving(_) if outcome != Outcome::Complete => {
                self.disk.push(DiskTask::Discard)
            }
            _ => {}
        }
        let duration_ms =
            self.channel.as_ref().map_or(0, |_| now.unix_ms().saturating_sub(self.started_ms));
        let is_confirmed = by_peer || self.channel.is_none();
        self.stage = Stage::Ended(Ending { outcome, by_peer, duration_ms, is_confirmed, detail });
        (self.owes_answer, self.next_answer) = (by_peer, now.tick);
        self.pulse.ask_now(now);
        (self.changes.record, self.changes.manifest) = (true, true);
    }

    fn forget_peer(&mut self) {
        self.changes.record |= self.channel.is_some();
        (self.channel, self.offer) = (None, None);
    }
}

/// A file to offer.
#[derive(Clone)]
pub(crate) struct Source {
    pub path: PathBuf,
    pub manifest: Manifest,
    /// Bytes a second.
    pub rate_limit: Option<u64>,
}
