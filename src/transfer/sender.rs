//! The sending side of selective-repeat ARQ.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use bytes::Bytes;

use super::manifest::{CHUNK_LEN, chunk_span};
use super::window::Window;
use super::{DiskTask, Manifest, Ranges};
use crate::proto::{Ack, Piece};
use crate::time::{Now, Tick};

/// Pieces being read, or read and waiting for a route.
const READ_AHEAD: usize = 4;
/// Whether a flight is stuck or lost changes with time alone.
const POLL: Duration = Duration::from_millis(50);

pub(super) struct Sender {
    pub manifest: Manifest,
    /// Bytes a second.
    pub rate_limit: Option<u64>,
    /// The receiver's run, known once it has said what it has.
    run: Option<u64>,
    have: Ranges,
    is_paused: bool,
    /// Every piece below has been sent in this run, or was not needed.
    next_new: u64,
    lost: BTreeSet<u64>,
    reading: usize,
    ready: VecDeque<Piece>,
    pub window: Window,
    next_departure: Tick,
}

impl Sender {
    pub fn new(manifest: Manifest, rate_limit: Option<u64>) -> Self {
        Self {
            manifest,
            rate_limit: rate_limit.filter(|limit| *limit > 0),
            run: None,
            have: Ranges::default(),
            is_paused: false,
            next_new: 0,
            lost: BTreeSet::new(),
            reading: 0,
            ready: VecDeque::new(),
            window: Window::default(),
            next_departure: Tick::ZERO,
        }
    }

    pub fn bytes_done(&self) -> u64 {
        self.manifest.summary.file_bytes_in(&self.have)
    }

    pub fn is_paused(&self) -> bool {
        self.is_paused
    }

    pub fn on_ack(&mut self, now: Now, ack: Ack) {
        self.is_paused = ack.paused;
        if ack.paused {
            return;
        }
        if self.run.replace(ack.run) != Some(ack.run) {
            // The receiver has started again, and may have lost what it acknowledged before.
            (self.have, self.next_new, self.window) = (Ranges::default(), 0, Window::default());
            self.lost.clear();
        }
        let pieces = self.manifest.summary.pieces();
        for range in &ack.have {
            self.have.insert(range.start..range.end.min(pieces));
        }
        self.window.on_ack(now, &ack.arrivals, &self.have);
    }

    /// False if the file is no longer what was offered.
    pub fn on_read(&mut self, chunk: u64, data: Bytes) -> bool {
        self.reading -= 1;
        let is_sound = self.manifest.matches(chunk, &data);
        self.ready
            .push_back(Piece { number: self.manifest.summary.manifest_pieces() + chunk, data });
        is_sound
    }

    /// Lines up as many pieces as the window has room for.
    pub fn advance(&mut self, now: Now, disk: &mut Vec<DiskTask>) {
        self.lost.extend(self.window.take_lost(now));
        if self.run.is_none() || self.is_paused {
            return;
        }
        let room = self.window.room(now).min(READ_AHEAD);
        while self.reading + self.ready.len() < room
            && let Some(number) = self.next_piece()
        {
            let summary = &self.manifest.summary;
            if let Some(chunk) = number.checked_sub(summary.manifest_pieces()) {
                let size = summary.size;
                disk.push(DiskTask::Read { chunk, span: chunk_span(chunk, size), size });
                self.reading += 1;
            } else {
                let span = chunk_span(number, summary.manifest_size);
                let data = self.manifest.encoded().slice(span.start as usize..span.end as usize);
                self.ready.push_back(Piece { number, data });
            }
        }
    }

    /// The piece to send now, in the letter that will bear `serial`.
    pub fn poll_piece(&mut self, now: Now, serial: u64) -> Option<Piece> {
        if now.tick < self.next_departure {
            return None;
        }
        self.ready.retain(|piece| !self.have.contains(piece.number));
        let piece = self.ready.pop_front()?;
        self.window.on_sent(now, serial, piece.number, piece.data.len() == CHUNK_LEN);
        if let Some(limit) = self.rate_limit {
            // A late timer is made up for, but an idle spell earns no burst.
            let start = self.next_departure.max(now.tick.saturating_sub(POLL));
            self.next_departure =
                start + Duration::from_secs(piece.data.len() as u64).div_f64(limit as f64);
        }
        Some(piece)
    }

    pub fn deadline(&self, now: Now) -> Option<Tick> {
        if !self.ready.is_empty() {
            return Some(self.next_departure);
        }
        self.window.has_overtaken_flights().then_some(now.tick + POLL)
    }

    fn next_piece(&mut self) -> Option<u64> {
        while let Some(number) = self.lost.pop_first() {
            if !self.have.contains(number) {
                return Some(number);
            }
        }
        // The receiver can check no chunk until it has the whole manifest.
        let summary = &self.manifest.summary;
        let has_manifest = self.have.first_missing_from(0) >= summary.manifest_pieces();
        let end = if has_manifest { summary.pieces() } else { summary.manifest_pieces() };
        let number = self.have.first_missing_from(self.next_new);
        (number < end).then(|| {
            self.next_new = number + 1;
            number
        })
    }
}
