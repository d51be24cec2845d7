//! The receiving side of selective-repeat ARQ, with selective and delayed acknowledgements.
//!
//! No chunk is synced as it comes. After a crash the partial file is checked against the manifest
//! instead, and a new *run*, a random epoch number, tells the sender to forget what was
//! acknowledged before.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::Bytes;
use rand::RngExt;

use super::chunk::{chunk_span, span_len};
use super::disk::{Retry, Trouble};
use super::recovery::{MAX_WINDOW, SIZE_RATIO};
use super::{CHUNK_LEN, DiskEvent, DiskTask, Flaw, Manifest, Placed, Ranges, Summary};
use crate::protocol::crypto::Rng;
use crate::protocol::proto::{Ack, Piece};
use crate::protocol::time::{Now, Tick, earliest};

pub(super) const MAX_ACK_RANGES: usize = 1024;
/// The chunks that are kept until the manifest has come.
pub(super) const MAX_EARLY: usize = 16;
/// An acknowledgement is a cell of its own, so it waits for more pieces to cover: as long as the
/// sender allows, within these bounds...
const ACK_DELAY: RangeInclusive<Duration> = Duration::from_millis(80)..=Duration::from_secs(1);
/// ...or until it covers this many: few at first, while the sender's window is small.
const PIECES_PER_ACK: RangeInclusive<u64> = 4..=16;
const MAX_ARRIVALS: usize = 16;

pub(super) struct Receiver {
    pub summary: Summary,
    phase: Phase,
    run: u64,
    have: Ranges,
    /// Chunks on their way to disk, and the serials that brought them.
    writing: BTreeMap<u64, u64>,
    /// Chunks that came before they could be checked, with their serials.
    early: Vec<(u64, Piece)>,
    has_scanned: bool,
    arrivals: Vec<u64>,
    ack_due: Option<Tick>,
    /// What the latest piece allowed.
    ack_delay: Duration,
    /// From a failure of the disk until it has taken a chunk again.
    retry: Option<Retry>,
    /// Chunks have been on the disk, before a restart or since.
    has_written: bool,
    pub senders_disk_is_away: bool,
    has_mismatched: bool,
}

enum Phase {
    /// The pieces of the manifest that have come. No room is set aside on the sender's word.
    Gathering(BTreeMap<u64, Bytes>),
    Working(Manifest, Work),
}

#[derive(PartialEq)]
enum Work {
    Scanning,
    Receiving,
    Finishing,
    /// The disk failed. What is on it stays, and it is tried again.
    Blocked,
}

/// What the transfer must know of a step that the receiver took.
pub(super) enum Milestone {
    Manifest,
    Placed(Placed),
    /// The fault is the sender's, so no retry can help.
    Corrupt(Flaw),
    /// This disk can never hold it.
    Unstorable(String),
}

impl Receiver {
    pub fn new(summary: Summary, has_written: bool, rng: &mut Rng) -> Self {
        Self {
            summary,
            phase: Phase::Gathering(BTreeMap::new()),
            run: rng.random(),
            have: Ranges::default(),
            writing: BTreeMap::new(),
            early: Vec::new(),
            has_scanned: false,
            arrivals: Vec::new(),
            ack_due: None,
            ack_delay: Duration::ZERO,
            retry: None,
            has_written,
            senders_disk_is_away: false,
            has_mismatched: false,
        }
    }

    /// Goes on from whatever is on disk.
    pub fn scan(&mut self, manifest: Manifest, disk: &mut Vec<DiskTask>) {
        self.summary.name.clone_from(&manifest.summary.name);
        disk.push(DiskTask::Scan { manifest: manifest.clone(), is_resumed: self.has_written });
        self.phase = Phase::Working(manifest, Work::Scanning);
    }

    pub fn manifest(&self) -> Option<&Manifest> {
        match &self.phase {
            Phase::Gathering(_) => None,
            Phase::Working(manifest, _) => Some(manifest),
        }
    }

    /// `None` until the disk has been looked at.
    pub fn bytes_done(&self) -> Option<u64> {
        (self.have.count() > 0).then(|| self.summary.file_bytes_in(&self.have))
    }

    pub fn room_taken(&self) -> u64 {
        let content = self.bytes_done().unwrap_or(0) + (self.writing.len() * CHUNK_LEN) as u64;
        self.manifest().map_or(0, |_| content.min(self.summary.size) + self.summary.overhead())
    }

    pub fn memory_taken(&self) -> u64 {
        match &self.phase {
            Phase::Gathering(pieces) => (pieces.len() * CHUNK_LEN) as u64,
            Phase::Working(..) => self.summary.manifest_size,
        }
    }

    pub fn is_scanning(&self) -> bool {
        matches!(self.phase, Phase::Working(_, Work::Scanning))
    }

    pub fn is_receiving(&self) -> bool {
        matches!(self.phase, Phase::Working(_, Work::Receiving))
    }

    pub fn is_verifying(&self) -> bool {
        matches!(self.phase, Phase::Working(_, Work::Finishing))
    }

    pub fn disk_trouble(&self) -> Option<&str> {
        let is_waiting = matches!(self.phase, Phase::Working(_, Work::Blocked | Work::Scanning));
        self.last_disk_trouble().filter(|_| is_waiting)
    }

    /// A full disk passes a scan, so only the next chunk shows whether this still holds.
    pub fn last_disk_trouble(&self) -> Option<&str> {
        self.retry.as_ref().map(|retry| &*retry.reason)
    }

    pub fn lacks(&self, piece: u64) -> bool {
        piece < self.summary.pieces() && !self.have.contains(piece)
    }

    /// For how long it is normal that no piece comes: the sender's least round trip. Until the sender
    /// can tell that, it is guessed from that of a control cell.
    pub fn usual_silence(&self, round_trip: Option<Duration>) -> Duration {
        match round_trip {
            Some(time) if self.have.count() == self.summary.manifest_pieces() => SIZE_RATIO * time,
            _ => 4 * self.ack_delay,
        }
    }

    /// Whether this piece is wanted, but would be dropped if it came now.
    pub fn must_wait_with(&self, piece: u64) -> bool {
        let has_room = match &self.phase {
            Phase::Gathering(_) => piece < self.summary.manifest_pieces(),
            Phase::Working(_, work) => *work == Work::Receiving && self.writing.len() < MAX_WINDOW,
        };
        !has_room && self.lacks(piece)
    }

    /// Keeps a chunk that has overtaken the manifest, and gives any other piece back.
    pub fn keep_if_early(&mut self, serial: u64, piece: Piece) -> Option<Piece> {
        if self.has_scanned || piece.number < self.summary.manifest_pieces() {
            return Some(piece);
        }
        self.early.retain(|(_, kept)| kept.number != piece.number);
        self.early.truncate(MAX_EARLY - 1);
        self.early.push((serial, piece));
        None
    }

    pub fn on_piece(
        &mut self,
        now: Now,
        serial: u64,
        Piece { number, data, ack_delay_ms }: Piece,
        disk: &mut Vec<DiskTask>,
    ) -> Option<Milestone> {
        if number >= self.summary.pieces() {
            return None;
        }
        self.ack_delay = Duration::from_millis(ack_delay_ms.into());
        if self.have.contains(number) {
            self.note_arrival(now, serial);
            return None;
        }
        match (&mut self.phase, number.checked_sub(self.summary.manifest_pieces())) {
            (Phase::Gathering(pieces), None) => {
                let span = chunk_span(number, self.summary.manifest_size);
                if data.len() != span_len(&span) {
                    return None;
                }
                pieces.insert(number, data);
                self.have.insert_one(number);
                if self.have.count() < self.summary.manifest_pieces() {
                    self.note_arrival(now, serial);
                    return None;
                }
                let mut whole = Vec::with_capacity(self.summary.manifest_size as usize);
                std::mem::take(pieces)
                    .into_values()
                    .for_each(|piece| whole.extend_from_slice(&piece));
                match Manifest::parse(whole.into(), &self.summary) {
                    Ok(manifest) => self.scan(manifest, disk),
                    Err(flaw) => return Some(Milestone::Corrupt(flaw)),
                }
                return Some(Milestone::Manifest);
            }
            (Phase::Working(manifest, Work::Receiving), Some(chunk))
                if self.writing.len() < MAX_WINDOW
                    && !self.writing.contains_key(&chunk)
                    && manifest.matches(chunk, &data) =>
            {
                disk.push(DiskTask::Write(chunk, data));
                self.writing.insert(chunk, serial);
            }
            _ => {}
        }
        None
    }

    pub fn on_disk(&mut self, now: Now, event: DiskEvent, rng: &mut Rng) -> Option<Milestone> {
        // Before there is a manifest, an event can only be left over from a cancelled attempt.
        self.manifest()?;
        let first_chunk = self.summary.manifest_pieces();
        let result = match event {
            DiskEvent::Scanned(result) => result.map(|chunks| {
                // Before the first scan no chunk was acknowledged, so the run can go on.
                if std::mem::replace(&mut self.has_scanned, true) {
                    self.run = rng.random();
                }
                self.have = Ranges::default();
                self.have.insert(0..first_chunk);
                chunks
                    .iter()
                    .for_each(|r| self.have.insert(first_chunk + r.start..first_chunk + r.end));
                self.ack_due = Some(now.tick);
                self.set_work(Work::Receiving);
            }),
            DiskEvent::Written(chunk, result) => {
                let serial = self.writing.remove(&chunk)?;
                result.map(|()| {
                    self.have.insert_one(first_chunk + chunk);
                    (self.retry, self.has_written, self.has_mismatched) = (None, true, false);
                    self.note_arrival(now, serial);
                })
            }
            DiskEvent::Finished(Ok(Some(placed))) => return Some(Milestone::Placed(placed)),
            DiskEvent::Finished(Ok(None)) if self.has_mismatched => {
                return Some(Milestone::Corrupt(Flaw::Unsound));
            }
            DiskEvent::Finished(Ok(None)) => {
                self.has_mismatched = true;
                Err(Trouble::Passing("the partial file was changed on disk".into()))
            }
            DiskEvent::Finished(Err(reason)) => Err(reason),
            DiskEvent::Read(..) | DiskEvent::Discarded(_) => Ok(()),
        };
        match result.err()? {
            Trouble::Lasting(reason) => return Some(Milestone::Unstorable(reason)),
            Trouble::Passing(reason) => {
                self.retry = Some(Retry::new(now, reason, self.retry.take()))
            }
        }
        self.set_work(Work::Blocked);
        self.ack_due = Some(now.tick);
        None
    }

    pub fn advance(&mut self, now: Now, disk: &mut Vec<DiskTask>) {
        if self.has_scanned {
            for (serial, piece) in std::mem::take(&mut self.early) {
                self.on_piece(now, serial, piece, disk);
            }
        }
        let Phase::Working(manifest, work) = &mut self.phase else { return };
        match work {
            _ if !self.writing.is_empty() => {}
            Work::Receiving if self.have.count() == self.summary.pieces() => {
                disk.push(DiskTask::Finish);
                *work = Work::Finishing;
            }
            Work::Blocked if self.retry.as_mut().is_none_or(|retry| retry.timer.fire(now)) => {
                let manifest = manifest.clone();
                self.scan(manifest, disk);
            }
            _ => {}
        }
    }

    pub fn is_ack_due(&self, now: Now) -> bool {
        self.ack_due.is_some_and(|due| due <= now.tick)
    }

    pub fn take_ack(&mut self) -> Ack {
        self.ack_due = None;
        Ack { arrivals: std::mem::take(&mut self.arrivals), ..self.ack() }
    }

    pub fn ack(&self) -> Ack {
        Ack {
            run: self.run,
            have: self.have.to_runs(MAX_ACK_RANGES),
            arrivals: Vec::new(),
            paused: matches!(self.phase, Phase::Working(_, Work::Scanning | Work::Blocked)),
        }
    }

    pub fn deadline(&self) -> Option<Tick> {
        let is_blocked = matches!(self.phase, Phase::Working(_, Work::Blocked));
        let retry = self.retry.as_ref().filter(|_| is_blocked);
        earliest([self.ack_due, retry.map(|retry| retry.timer.due())])
    }

    fn note_arrival(&mut self, now: Now, serial: u64) {
        if self.arrivals.len() < MAX_ARRIVALS {
            self.arrivals.push(serial);
        }
        let enough = (self.have.count() / 8).clamp(*PIECES_PER_ACK.start(), *PIECES_PER_ACK.end());
        let delay = match (self.arrivals.len() as u64) < enough {
            true => self.ack_delay.clamp(*ACK_DELAY.start(), *ACK_DELAY.end()),
            false => Duration::ZERO,
        };
        self.ack_due = earliest([self.ack_due, Some(now.tick + delay)]);
    }

    fn set_work(&mut self, new: Work) {
        if let Phase::Working(_, work) = &mut self.phase {
            *work = new;
        }
    }
}
