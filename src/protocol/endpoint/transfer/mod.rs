//! One transfer, from its ticket to its confirmed ending. It deals in messages; routes are not its
//! concern.

pub(crate) mod armour;
mod channel;
mod chunk;
pub(crate) mod conversation;
mod disk;
mod exchange;
mod history;
mod holdings;
#[cfg(test)]
mod hostile;
mod inbound;
mod inbox;
mod likeness;
mod link;
mod liveness;
mod manifest;
mod ranges;
mod receiver;
mod record;
mod recovery;
mod reply;
mod report;
mod role;
pub(crate) mod seat;
mod sender;
mod speed;
mod status;
pub(crate) mod summary;
#[cfg(test)]
mod tests;
mod ticket;

use std::path::PathBuf;
use std::time::Duration;

pub(crate) use armour::TicketError;
pub(crate) use channel::{Channel, NumberedTail, Packet, TicketKeys, seal_held};
pub(crate) use chunk::{CHUNK_LEN, chunk_span, chunks_in, span_len};
pub(crate) use disk::{DiskCommand, DiskEvent, DiskTask, Place, Placed, Trouble};
use history::Ending;
pub(crate) use holdings::MAX_HELD_RANGES;
pub(crate) use inbound::Reception;
pub(crate) use inbox::Caller;
pub(crate) use likeness::Likeness;
pub(crate) use link::{Link, has_link_or_ticket};
pub(crate) use liveness::Liveness;
pub(crate) use manifest::{Manifest, ManifestBuilder};
pub(crate) use ranges::Ranges;
use receiver::Receiver;
pub(crate) use reply::{read_reply, write_reply};
pub(crate) use role::Role;
use sender::Sender;
use speed::Speedometer;
pub use status::{Direction, Renamed, TransferState, TransferStatus};
pub(crate) use summary::{Flaw, Summary};
pub(crate) use ticket::{
    MAX_TICKET_TEXT, PERSONAL_DELIVERY_LIFE, Purpose, TICKET_LIFE, Ticket, Way,
};

use crate::protocol::crypto::Rng;
use crate::protocol::onion::TransferId;
use crate::protocol::proto::{self, Message, Outcome, message::Body};
use crate::protocol::time::{Now, Tick, earliest};

/// How many times an ending is announced unasked. After that it is only given in answer.
const FAREWELLS: u32 = 12;
/// The least time between two answers, so that the other side cannot use us to flood the swarm.
const ANSWER_PAUSE: Duration = Duration::from_millis(200);
/// A longer silence is an interruption, and no part of a transfer's speed.
const INTERRUPTION: Duration = Duration::from_secs(45);
/// Progress is stored when it begins, and then no more often than this.
const NOTING_PAUSE: Duration = Duration::from_secs(3);
/// For this long after its end, a delivery's sender still confirms that it has heard of it.
const CONFIRMING_MS: u64 = 10 * 60 * 1000;

pub(crate) struct Transfer {
    /// The id on this device, which nobody else is told. It is given when `Transfers` takes it in.
    pub id: TransferId,
    /// The id in its tails, which its ticket or the other side knows.
    pub tail_id: TransferId,
    pub expires: u64,
    pub direction: Direction,
    /// For a delivery to an inbox: the inbox's id.
    pub inbox: Option<TransferId>,
    /// The link that the transfer was started from, until the other side has answered.
    pub link: String,
    /// Set if it crosses the LAN. The swarm and the squad then never hear of it.
    pub nearby: Option<proto::NearbyRecord>,
    pub role: Role,
    has_open_parent: bool,
    /// The size of the files; for an inbox, its quota.
    size: u64,
    place: Place,
    /// The ticket's keys, on the side that made it.
    offer: Option<TicketKeys>,
    /// An offer has none until its first reply.
    channel: Option<Channel>,
    started_ms: u64,
    /// The progress that was last stored.
    noted_bytes: u64,
    next_noting: Tick,
    stage: Stage,
    liveness: Liveness,
    speed: Speedometer,
    /// The time that a cell takes to cross this device's own line.
    lag: Duration,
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
    Collecting { used: u64 },
    Ended(Ending),
}

/// What has happened since the last call of [`Transfer::take_changes`].
#[derive(Default)]
pub(crate) struct Changes {
    pub record: bool,
    /// The transfer has begun or ended, which the other side must not hear while a crash could undo
    /// it.
    pub stage: bool,
    pub manifest: bool,
    pub their_tail: bool,
    /// The room that a download takes, now that it is complete.
    room_kept: Option<u64>,
}

impl Transfer {
    pub fn offer(ticket: &Ticket, keys: TicketKeys, source: Source, liveness: Liveness) -> Self {
        Self {
            offer: Some(keys),
            ..Self::sending(ticket.tail.id(), ticket.expires, source, liveness)
        }
    }

    pub fn inbox(ticket: &Ticket, keys: TicketKeys, place: Place, liveness: Liveness) -> Self {
        let (id, quota) = (ticket.tail.id(), ticket.quota().unwrap_or_default());
        let stage = Stage::Collecting { used: 0 };
        Self {
            offer: Some(keys),
            place,
            ..Self::new(id, ticket.expires, Direction::Inbox, quota, stage, liveness)
        }
    }

    pub fn deliver(
        id: TransferId,
        expires: u64,
        inbox: &Ticket,
        source: Source,
        now: Now,
        rng: &mut Rng,
    ) -> Self {
        Self {
            channel: Some(Channel::reply_to(inbox, rng)),
            link: inbox.link.clone(),
            started_ms: now.unix_ms(),
            ..Self::sending(id, expires, source, Liveness::new(now, rng))
        }
    }

    pub fn accept(
        id: TransferId,
        ticket: &Ticket,
        place: Place,
        now: Now,
        rng: &mut Rng,
    ) -> Result<Self, TicketError> {
        let summary = ticket.summary()?;
        let stage = Stage::Receiving(Box::new(Receiver::new(summary.clone(), false, rng)));
        let liveness = Liveness::new(now, rng);
        Ok(Self {
            channel: Some(Channel::reply_to(ticket, rng)),
            link: ticket.link.clone(),
            nearby: (ticket.way() == Way::Nearby)
                .then(|| proto::NearbyRecord { link: ticket.link.clone(), ticket: Vec::new() }),
            place,
            started_ms: now.unix_ms(),
            ..Self::new(id, ticket.expires, Direction::Receive, summary.size, stage, liveness)
        })
    }

    fn sending(id: TransferId, expires: u64, source: Source, liveness: Liveness) -> Self {
        let size = source.manifest.summary.size;
        let stage = Stage::Sending(Box::new(Sender::new(source.manifest, source.rate_limit)));
        let mut transfer = Self::new(id, expires, Direction::Send, size, stage, liveness);
        (transfer.place, transfer.changes.manifest) = (source.place, true);
        transfer
    }

    fn new(
        id: TransferId,
        expires: u64,
        direction: Direction,
        size: u64,
        stage: Stage,
        liveness: Liveness,
    ) -> Self {
        Self {
            id,
            tail_id: id,
            has_open_parent: false,
            expires,
            direction,
            inbox: None,
            link: String::new(),
            nearby: None,
            role: Role::default(),
            size,
            place: Place::default(),
            offer: None,
            channel: None,
            started_ms: 0,
            noted_bytes: 0,
            next_noting: Tick::ZERO,
            stage,
            liveness,
            speed: Speedometer::default(),
            lag: Duration::ZERO,
            is_silent: false,
            owes_answer: false,
            next_answer: Tick::ZERO,
            disk: Vec::new(),
            changes: Changes { record: true, stage: true, ..Changes::default() },
        }
    }

    pub fn place(&self) -> &Place {
        &self.place
    }

    /// Its record is then stored again.
    pub fn edit_role(&mut self) -> &mut Role {
        self.changes.record = true;
        &mut self.role
    }

    pub fn paths(&self) -> &[PathBuf] {
        &self.place.paths
    }

    /// What is being sent or received, until the end.
    pub fn summary(&self) -> Option<&Summary> {
        match &self.stage {
            Stage::Sending(sender) => Some(&sender.manifest.summary),
            Stage::Receiving(receiver) => Some(&receiver.summary),
            _ => None,
        }
    }

    /// What complete deliveries have left of an open inbox's quota.
    pub fn quota_left(&self) -> Option<u64> {
        match self.stage {
            Stage::Collecting { used } => Some(self.size.saturating_sub(used)),
            _ => None,
        }
    }

    /// For a delivery that has just completed: its inbox, and what it takes of the quota.
    pub fn take_room_kept(&mut self) -> Option<(TransferId, u64)> {
        self.inbox.zip(self.changes.room_kept.take())
    }

    pub fn use_quota(&mut self, bytes: u64) {
        if let Stage::Collecting { used } = &mut self.stage {
            *used = used.saturating_add(bytes);
            self.changes.record = true;
        }
    }

    pub fn renew_quota(&mut self) {
        if let Stage::Collecting { used } = &mut self.stage {
            self.changes.record |= std::mem::take(used) > 0;
        }
    }

    /// What an open download takes of the disk so far.
    pub fn room_taken(&self) -> u64 {
        match &self.stage {
            Stage::Receiving(receiver) => receiver.room_taken(),
            _ => 0,
        }
    }

    pub fn is_open_delivery(&self) -> bool {
        self.inbox.is_some() && self.outcome().is_none()
    }

    /// Whether this device sends it to an inbox.
    pub fn is_sent_delivery(&self) -> bool {
        self.direction == Direction::Send
            && self.offer.is_none()
            && self.role.offer().is_none()
            && self.role.seats().is_none()
    }

    /// The id of its layer. All that comes of one link has that link's, or each would be a new draw.
    pub fn layer(&self) -> TransferId {
        self.inbox.or(self.role.offer()).or(self.role.own_inbox()).unwrap_or(self.id)
    }

    /// Whether a packet could still have it answer.
    pub fn can_answer(&self) -> bool {
        self.channel.is_some() || self.offer.is_some()
    }

    /// The bytes of an open download's manifest that have come, and are held in memory.
    pub fn memory_taken(&self) -> u64 {
        match &self.stage {
            Stage::Receiving(receiver) => receiver.memory_taken(),
            _ => 0,
        }
    }

    /// Whether it is the transfer with this id, a seat of it, or a delivery to it or to its correspondent.
    pub fn belongs_to(&self, id: TransferId) -> bool {
        [Some(self.id), self.inbox, self.role.offer(), self.role.conversation()].contains(&Some(id))
    }

    /// Whether it would send more if fewer than `backlog` cells were waiting for their first layer.
    pub fn waits_for_backlog(&self, backlog: usize) -> bool {
        matches!(&self.stage, Stage::Sending(sender) if sender.waits_for_backlog(backlog))
    }

    pub fn is_clearing(&self) -> bool {
        matches!(self.stage, Stage::Ended(Ending { is_clearing: true, .. }))
    }

    /// Whether it has ended, and its disk may still hold partial data.
    pub fn has_leftover(&self) -> bool {
        self.is_clearing() || matches!(self.stage, Stage::Ended(Ending { leftover: Some(_), .. }))
    }

    /// Why it waits for a disk of this device's, if it does.
    pub fn disk_trouble(&self) -> Option<&str> {
        match &self.stage {
            Stage::Sending(sender) => sender.retry.as_ref().map(|retry| &*retry.reason),
            Stage::Receiving(receiver) => receiver.disk_trouble(),
            Stage::Ended(ending) => ending.leftover.as_ref().map(|retry| &*retry.reason),
            Stage::Collecting { .. } => None,
        }
    }

    pub fn is_verifying(&self) -> bool {
        matches!(&self.stage, Stage::Receiving(receiver) if receiver.is_verifying())
    }

    /// For how long the other side has not answered.
    pub fn silence(&self, now: Now) -> Duration {
        self.liveness.silence(now)
    }

    /// The same, less what a slow line explains.
    pub fn unusual_silence(&self, now: Now) -> Duration {
        self.liveness.unusual_silence(now)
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
            _ => None,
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

    /// The message for a reply that is carried by hand. `None` unless this side is receiving.
    pub fn reply_by_hand(&mut self) -> Option<Message> {
        let Stage::Receiving(receiver) = &self.stage else { return None };
        (self.is_silent, self.changes.record) = (true, true);
        Some(self.liveness.stamp(true, Some(Body::Ack(receiver.ack()))))
    }

    /// Whether the transfer still has a use for packets.
    pub fn is_open(&self) -> bool {
        !matches!(self.stage, Stage::Ended(Ending { is_confirmed: true, .. }))
    }

    /// What a sibling should tell the other side while this device is off.
    pub fn last_word(&self) -> Option<Body> {
        match &self.stage {
            Stage::Sending(_) | Stage::Collecting { .. } => None,
            Stage::Receiving(receiver) => Some(receiver.ack()).filter(|a| !a.paused).map(Body::Ack),
            Stage::Ended(ending) => Some(Body::End(ending.outcome.into())),
        }
    }

    /// Asks the other side at once, if an answer is expected from it.
    pub fn resume(&mut self, now: Now) {
        if let Stage::Sending(sender) = &mut self.stage {
            sender.recovery.on_stall(now);
        }
        if self.expects_answers() {
            self.liveness.ask_now(now);
        }
    }

    /// Ends the transfer from this side.
    pub fn stop(&mut self, now: Now, outcome: Outcome) {
        self.end(now, Ending { outcome, ..Ending::default() });
    }

    /// Ends the transfer as expired, and forgets its keys. False if that was done before.
    pub fn expire(&mut self, now: Now) -> bool {
        let is_news = self.is_tied() || self.channel.is_some();
        self.stop(now, Outcome::Expired);
        self.changes.record |= is_news;
        (self.channel, self.offer, self.has_open_parent) = (None, None, false);
        self.nearby.iter_mut().for_each(|nearby| *nearby = Default::default());
        is_news
    }

    /// `lag`: the time that a cell takes to cross this device's own line.
    pub fn advance(&mut self, now: Now, lag: Duration) {
        // A sender that is back after days may have no way left to ask for the receipt.
        if self.is_receipt() && self.liveness.is_due_again(now) {
            self.liveness.ask_now(now);
        }
        if now.tick >= self.next_noting && self.note_progress() {
            (self.next_noting, self.changes.record) = (now.tick + NOTING_PAUSE, true);
        }
        if let Stage::Ended(Ending { leftover: Some(retry), .. }) = &mut self.stage
            && retry.timer.fire(now)
        {
            self.disk.push(DiskTask::Discard);
        }
        let is_to_inbox = self.is_sent_delivery();
        let (usual_silence, is_paused, held) = match &mut self.stage {
            // Else the inbox's owner could go on asking whether this device is on.
            Stage::Ended(Ending { is_confirmed: true, duration_ms, .. })
                if is_to_inbox
                    && now.unix_ms().saturating_sub(self.started_ms)
                        > *duration_ms + CONFIRMING_MS =>
            {
                self.channel = None;
                (Duration::ZERO, true, 0)
            }
            Stage::Sending(sender) => {
                sender.advance(now, is_to_inbox, &mut self.disk);
                (sender.recovery.usual_silence(), sender.pause.is_some(), sender.bytes_held())
            }
            Stage::Receiving(receiver) => {
                receiver.advance(now, &mut self.disk);
                (receiver.usual_silence(self.liveness.round_trip()), !receiver.is_receiving(), 0)
            }
            _ => (Duration::ZERO, true, 0),
        };
        self.lag = lag;
        self.liveness.allow_silence(usual_silence.max(lag));
        let done = self.bytes_done().unwrap_or(0) + held;
        match is_paused || self.silence(now) > INTERRUPTION {
            true => self.speed.restart(now, done),
            false => self.speed.note(now, done),
        }
    }

    /// True if its record now has to be stored, to show how far it has come.
    pub fn note_progress(&mut self) -> bool {
        let done = self.bytes_done().unwrap_or(self.noted_bytes);
        std::mem::replace(&mut self.noted_bytes, done) != done
    }

    /// Whether the transfer has stalled for long enough to build its route anew.
    pub fn should_repair(&mut self, now: Now) -> bool {
        self.channel.is_some() && self.expects_answers() && self.liveness.should_repair(now)
    }

    /// The next message to send. Call it only when there is a route.
    pub fn poll_message(&mut self, now: Now, backlog: usize) -> Option<Message> {
        let ask = (self.expects_answers() && self.liveness.should_ask(now))
            || self.probe_due().is_some_and(|due| due <= now.tick);
        let must_speak = ask || self.answer_due().is_some_and(|due| due <= now.tick);
        let body = match &mut self.stage {
            Stage::Sending(sender) => {
                let serial = self.liveness.next_serial();
                let piece = sender.poll_piece(now, serial, backlog);
                if piece.is_none() && must_speak {
                    sender.recovery.on_probe(now, serial, ask);
                }
                piece.map(Body::Piece)
            }
            Stage::Receiving(receiver) => {
                (must_speak || receiver.is_ack_due(now)).then(|| Body::Ack(receiver.take_ack()))
            }
            Stage::Ended(Ending { by_peer: true, .. }) => {
                must_speak.then_some(Body::Confirm(proto::Confirm {}))
            }
            Stage::Ended(ending) => must_speak.then_some(Body::End(ending.outcome.into())),
            Stage::Collecting { .. } => None,
        };
        if body.is_none() && !must_speak {
            return None;
        }
        if std::mem::take(&mut self.owes_answer) {
            self.next_answer = now.tick + ANSWER_PAUSE;
        }
        let disk_is_away = matches!(&self.stage, Stage::Sending(sender) if sender.retry.is_some());
        if matches!(body, Some(Body::Piece(_))) {
            self.on_piece_sealed();
        }
        let proposal = self.proposal();
        Some(Message { proposal, disk_is_away, ..self.liveness.stamp(ask, body) })
    }

    pub fn deadline(&self, backlog: usize) -> Option<Tick> {
        let work = match &self.stage {
            Stage::Sending(sender) => sender.deadline(backlog),
            Stage::Receiving(receiver) => receiver.deadline(),
            Stage::Ended(ending) => ending.leftover.as_ref().map(|retry| retry.timer.due()),
            Stage::Collecting { .. } => None,
        };
        if self.channel.is_none() {
            return work;
        }
        let liveness = self.expects_answers().then(|| self.liveness.deadline());
        earliest([work, liveness, self.probe_due(), self.answer_due()])
    }

    fn probe_due(&self) -> Option<Tick> {
        let Stage::Sending(sender) = &self.stage else { return None };
        Some(sender.recovery.next_probe()? + self.lag)
    }

    /// An answer waits a little for a message that would say more: a sender's next piece while its
    /// line is busy, or what a receiver finds on its disk.
    fn answer_due(&self) -> Option<Tick> {
        let wait = match &self.stage {
            Stage::Sending(sender) if sender.recovery.in_flight() > 0 => self.lag,
            Stage::Receiving(receiver) if receiver.is_scanning() => ANSWER_PAUSE,
            _ => Duration::ZERO,
        };
        self.owes_answer.then(|| self.next_answer + wait)
    }

    /// Whether the transfer is complete, and the other side has not confirmed that yet.
    fn is_receipt(&self) -> bool {
        self.outcome() == Some(Outcome::Complete) && self.is_open()
    }

    fn expects_answers(&self) -> bool {
        match &self.stage {
            Stage::Ended(ending) => !ending.is_confirmed && self.liveness.unanswered() < FAREWELLS,
            _ => !self.is_silent,
        }
    }

    fn end(&mut self, now: Now, mut ending: Ending) {
        let is_filed =
            self.inbox.is_some() || self.role.addressee().is_some_and(|a| !a.is_greeting);
        if is_filed && ending.outcome == Outcome::Complete {
            ending.delivered = self.summary().cloned().map(Box::new);
        }
        match &self.stage {
            Stage::Ended(_) => return,
            Stage::Receiving(receiver) if ending.outcome == Outcome::Complete => {
                self.changes.room_kept = Some(receiver.summary.room());
            }
            // Even with no manifest: a crash may have lost that, and left the partial copy.
            Stage::Receiving(_) if ending.by_peer || ending.outcome != Outcome::Declined => {
                self.disk.push(DiskTask::Discard);
                ending.is_clearing = true;
            }
            Stage::Sending(_) if self.role.offer().is_none() => self.disk.push(DiskTask::Release),
            // So its keys go at once, and a contact who was removed gets no sign of life.
            Stage::Collecting { .. } if self.role.correspondent().is_some() => {
                self.expires = self.expires.min(now.unix());
            }
            _ => {}
        }
        ending.duration_ms =
            self.channel.as_ref().map_or(0, |_| now.unix_ms().saturating_sub(self.started_ms));
        ending.is_confirmed = ending.by_peer || self.channel.is_none();
        ending.is_forward_secret = self.channel.as_ref().and_then(Channel::is_forward_secret);
        ending.listed_until = history::end_of_listing(now);
        self.channel.iter_mut().for_each(Channel::forget_content);
        (self.owes_answer, self.next_answer) = (ending.by_peer, now.tick);
        self.stage = Stage::Ended(ending);
        self.liveness.ask_now(now);
        (self.changes.record, self.changes.stage, self.changes.manifest) = (true, true, true);
    }

    /// What a sender tells an inbox that has not answered yet.
    fn proposal(&self) -> Option<proto::Proposal> {
        let Stage::Sending(sender) = &self.stage else { return None };
        (self.is_sent_delivery() && !sender.has_been_answered()).then_some(())?;
        let mut summary = sender.manifest.summary.to_proto();
        // It has no forward secrecy, so the name is left to the manifest.
        if self.channel()?.awaits_exchange() {
            summary.name.clear();
        }
        Some(proto::Proposal {
            summary: Some(summary),
            expires: self.expires,
            return_address: self.role.addressee().and_then(|to| to.return_address.clone()),
            is_greeting: self.role.is_greeting(),
        })
    }

    /// Call when one of its pieces is sealed.
    pub fn on_piece_sealed(&mut self) {
        if let Some(channel) = self.channel.as_mut().filter(|channel| channel.awaits_exchange()) {
            self.changes.record |= !std::mem::replace(&mut channel.has_early_pieces, true);
        }
    }

    /// `None` until the disk or the receiver has reported any progress.
    fn bytes_done(&self) -> Option<u64> {
        match &self.stage {
            Stage::Sending(sender) => sender.has_been_answered().then(|| sender.bytes_done()),
            Stage::Receiving(receiver) => receiver.bytes_done(),
            _ => None,
        }
    }
}

/// What is to be sent.
#[derive(Clone)]
pub(crate) struct Source {
    pub place: Place,
    pub manifest: Manifest,
    /// Bytes a second.
    pub rate_limit: Option<u64>,
}
