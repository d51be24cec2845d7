//! The sending side of selective-repeat ARQ.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;

use super::disk::Retry;
use super::holdings::Holdings;
use super::receiver::{MAX_ACK_RANGES, MAX_EARLY};
use super::recovery::{Pacer, Recovery, SMALL_PIECE};
use super::{DiskTask, Manifest, Ranges};
use crate::protocol::proto::{Ack, Held, Piece};
use crate::protocol::time::{Now, Tick, earliest};

/// Pieces being read, or read and waiting for a route.
const READ_AHEAD: usize = 4;
/// No data cell is built while this many wait for the first layer. They are enough to keep its
/// line busy, and more would only hold other transfers up.
const MAX_BACKLOG: usize = 2;
/// Under a rate limit, a timer that is this late is made up for.
const LATE_TIMER: Duration = Duration::from_millis(50);

pub(super) struct Sender {
    pub manifest: Manifest,
    /// Bytes a second.
    pub rate_limit: Option<u64>,
    /// The receiver's run (its epoch number), known once it has said what it has.
    run: Option<u64>,
    have: Ranges,
    holdings: Holdings,
    /// What the receiver has or its squad holds.
    covered: Ranges,
    /// Why no piece may leave.
    pub pause: Option<Pause>,
    /// Every piece below this number has been sent in this run, or was not needed.
    next_new: u64,
    lost: BTreeSet<u64>,
    reading: usize,
    /// From a read that failed until one succeeds.
    pub retry: Option<Retry>,
    /// By number, so that a piece that was lost goes first.
    ready: BTreeMap<u64, Bytes>,
    pub recovery: Recovery,
    /// For the rate limit.
    limiter: Pacer,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Pause {
    /// The other side has not said yet what it has.
    Unanswered,
    ReceiversDisk,
    CustodyFull,
}

impl Sender {
    pub fn new(manifest: Manifest, rate_limit: Option<u64>) -> Self {
        Self {
            manifest,
            rate_limit: rate_limit.filter(|limit| *limit > 0),
            run: None,
            have: Ranges::default(),
            holdings: Holdings::default(),
            covered: Ranges::default(),
            pause: Some(Pause::Unanswered),
            next_new: 0,
            lost: BTreeSet::new(),
            reading: 0,
            retry: None,
            ready: BTreeMap::new(),
            recovery: Recovery::default(),
            limiter: Pacer::default(),
        }
    }

    pub fn has_been_answered(&self) -> bool {
        self.run.is_some()
    }

    pub fn bytes_done(&self) -> u64 {
        self.manifest.summary.file_bytes_in(&self.have)
    }

    pub fn bytes_held(&self) -> u64 {
        self.manifest.summary.file_bytes_in(&self.covered) - self.bytes_done()
    }

    pub fn has_sent_all(&self) -> bool {
        self.covered.count() == self.manifest.summary.pieces()
    }

    /// `is_live`: the receiver has just heard us. `is_own`: it has sent this itself, and so has been
    /// on, perhaps while this device was not. Otherwise a sibling repeats an old acknowledgement.
    pub fn on_ack(&mut self, now: Now, ack: Ack, is_live: bool, is_own: bool) {
        if is_live || self.pause != Some(Pause::CustodyFull) {
            self.pause = ack.paused.then_some(Pause::ReceiversDisk);
        }
        if ack.paused {
            return;
        }
        if self.run.replace(ack.run).is_some_and(|run| run != ack.run) {
            // The receiver has started again, and may have lost what it acknowledged before.
            (self.have, self.recovery, self.next_new) = Default::default();
        }
        let (before, pieces) = (self.have.count(), self.manifest.summary.pieces());
        self.have.extend(&Ranges::from_runs(&ack.have, MAX_ACK_RANGES, pieces));
        if is_own {
            let is_stuck = self.have.count() == before && self.covered.count() > before;
            self.holdings.on_receiver(now, is_stuck);
        }
        self.update_covered();
        self.recovery.on_ack(now, &ack.arrivals, &self.covered);
    }

    /// True if more is held than before.
    pub fn on_held(&mut self, now: Now, held: &Held) -> bool {
        let before = self.covered.count();
        if self.holdings.on_held(now, held, self.manifest.summary.pieces()) {
            self.pause = held.full.then_some(Pause::CustodyFull);
            self.update_covered();
            self.recovery.on_ack(now, &held.arrivals, &self.covered);
        }
        self.covered.count() > before
    }

    /// False if the file is no longer what was offered.
    pub fn on_read(&mut self, chunk: u64, data: Bytes) -> bool {
        (self.reading, self.retry) = (self.reading - 1, None);
        let is_sound = self.manifest.matches(chunk, &data);
        let number = self.manifest.summary.manifest_pieces() + chunk;
        self.ready.extend((!self.covered.contains(number)).then_some((number, data)));
        is_sound
    }

    /// Call when a read has failed for a reason that may pass.
    pub fn on_unread(&mut self, now: Now, chunk: u64, reason: String) {
        self.reading -= 1;
        self.lost.insert(self.manifest.summary.manifest_pieces() + chunk);
        self.retry = Some(Retry::new(now, reason, self.retry.take()));
    }

    /// Lines up as many pieces as the window has room for. An inbox keeps none that come early.
    pub fn advance(&mut self, now: Now, is_to_inbox: bool, disk: &mut Vec<DiskTask>) {
        self.recovery.is_ending = self.reading + self.ready.len() + self.lost.len() == 0
            && self.covered.first_missing_from(self.next_new) >= self.manifest.summary.pieces();
        self.lost.extend(self.recovery.take_lost(now));
        if self.holdings.expire(now) {
            self.update_covered();
        }
        if self.retry.as_mut().is_some_and(|retry| !retry.timer.fire(now)) || self.pause.is_some() {
            return;
        }
        let room = self.recovery.room().min(READ_AHEAD);
        while self.reading + self.ready.len() < room
            && let Some(number) = self.next_piece(is_to_inbox)
        {
            let summary = &self.manifest.summary;
            if let Some(chunk) = number.checked_sub(summary.manifest_pieces()) {
                disk.push(DiskTask::Read(chunk, self.manifest.clone()));
                self.reading += 1;
            } else {
                self.ready.insert(number, self.manifest.piece(number));
            }
        }
    }

    /// `backlog`: the data cells of this device's own that wait for their first layer.
    pub fn waits_for_backlog(&self, backlog: usize) -> bool {
        let next = self.ready.values().next();
        backlog >= MAX_BACKLOG && next.is_some_and(|data| data.len() > SMALL_PIECE)
    }

    /// The piece to send now, in the message that will bear `serial`.
    pub fn poll_piece(&mut self, now: Now, serial: u64, backlog: usize) -> Option<Piece> {
        self.next_departure(backlog).filter(|due| *due <= now.tick)?;
        let (number, data) = self.ready.pop_first()?;
        if let Some(limit) = self.rate_limit {
            let interval = Duration::from_secs(data.len() as u64).div_f64(limit as f64);
            self.limiter.on_sent(now, interval, LATE_TIMER);
        }
        let ack_delay_ms = self.recovery.ack_delay().as_millis().try_into().unwrap_or(u32::MAX);
        let piece = Piece { number, data, ack_delay_ms };
        self.recovery.on_piece(now, serial, &piece);
        Some(piece)
    }

    pub fn deadline(&self, backlog: usize) -> Option<Tick> {
        let retry = self.retry.as_ref().map(|retry| retry.timer.due());
        earliest([self.next_departure(backlog), self.recovery.deadline(), retry])
    }

    fn next_departure(&self, backlog: usize) -> Option<Tick> {
        (!self.ready.is_empty() && self.recovery.room() > 0 && !self.waits_for_backlog(backlog))
            .then(|| self.recovery.next_departure().max(self.limiter.next()))
    }

    fn update_covered(&mut self) {
        let mut covered = self.have.clone();
        self.holdings.add_to(&mut covered);
        if !covered.covers(&self.covered) {
            self.next_new = 0;
        }
        self.ready.retain(|number, _| !covered.contains(*number));
        self.covered = covered;
    }

    fn next_piece(&mut self, is_to_inbox: bool) -> Option<u64> {
        while let Some(number) = self.lost.pop_first() {
            if !self.covered.contains(number) {
                return Some(number);
            }
        }
        // The receiver can check no chunk until it has the whole manifest, and keeps only a few.
        let summary = &self.manifest.summary;
        let has_manifest = self.covered.first_missing_from(0) >= summary.manifest_pieces();
        let early = if is_to_inbox { 0 } else { MAX_EARLY as u64 };
        let end = if has_manifest { u64::MAX } else { summary.manifest_pieces() + early };
        let number = self.covered.first_missing_from(self.next_new);
        (number < end.min(summary.pieces())).then(|| {
            self.next_new = number + 1;
            number
        })
    }
}
