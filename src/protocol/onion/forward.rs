//! Passing cells to the next layer: its members in uniformly random order, until one accepts.
//!
//! Members that have just failed go last and are probed in the background, so a dead member costs
//! a fraction of a second once, not once a cell.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use libp2p::PeerId;
use prost::Message;
use prost::encoding::{WireType, encode_key, encode_varint};
use rand::seq::SliceRandom;

use super::cell::Cell;
use super::envelope::Entry;
use super::instruction::{Member, MemberList};
use crate::protocol::crypto::Rng;
use crate::protocol::proto::{self, Verdict};
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::{Connections, Frame, Protocol, Reach, RequestId, Watch};

/// Requests open to one peer at once: enough to hide a round trip.
const PIPELINE: usize = 4;
/// How long a cell waits for its chosen member before it would also take the next.
const HEAD_START: Duration = Duration::from_millis(250);
/// How long a cell may wait in the queue while no member takes it.
const CELL_LIFE: Duration = Duration::from_secs(15);
/// How long it may stay at all: a member that reads it a byte at a time must not hold its place.
const LONGEST_STAY: Duration = Duration::from_secs(60);
/// The pause after every member in reach was busy.
const BUSY_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_REDIAL_PAUSE: Duration = Duration::from_secs(3);
const MAX_REFUSALS: usize = 1024;

/// What becomes of a cell that no member has taken at the first try.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Persistence {
    /// It is held, and offered again.
    Hold,
    /// It is dropped, as in the paper.
    OnePass,
}

/// A queue of cells, each charged to an `Origin`. Its owner decides how many it may hold.
pub(crate) struct Forwarder<Origin> {
    /// This device, if it may be a member of a next layer.
    me: Option<PeerId>,
    persistence: Persistence,
    queue: Vec<Queued<Origin>>,
    /// The watches of all queued cells, combined.
    watch: Watch,
    queued_bytes: BTreeMap<Origin, usize>,
    /// The requests that await an answer.
    asked: BTreeMap<RequestId, PeerId>,
    /// Remembered by entry, not by peer: anyone can make a peer refuse, by giving it a bad entry.
    refusals: BTreeSet<(PeerId, Entry)>,
    passed_bytes: u64,
}

struct Queued<Origin> {
    origin: Origin,
    cell: Bytes,
    /// In the order in which they are tried.
    candidates: Vec<Candidate>,
    came: Tick,
    persistence: Persistence,
    /// When the wait for the next attempt began, or will begin.
    waiting_since: Tick,
    watch: Watch,
}

struct Candidate {
    member: Member,
    turn: Attempt,
}

#[derive(Clone, Copy, PartialEq)]
enum Attempt {
    Unasked,
    Asked {
        request: RequestId,
        at: Tick,
    },
    /// The member was busy, or the request failed: worth asking again later.
    Unable,
    Refused,
}

impl<Origin: Ord + Copy> Forwarder<Origin> {
    pub fn new(me: Option<PeerId>, persistence: Persistence) -> Self {
        let (queue, queued_bytes, asked, refusals) = Default::default();
        let watch = Watch::NEVER;
        Self { me, persistence, queue, watch, queued_bytes, asked, refusals, passed_bytes: 0 }
    }

    /// The size of the cells that a next layer has accepted.
    pub fn passed_bytes(&self) -> u64 {
        self.passed_bytes
    }

    /// The size of the cells in the queue.
    pub fn bytes(&self) -> usize {
        self.queued_bytes.values().sum()
    }

    #[cfg(feature = "lab")]
    pub fn last_nonce(&self) -> Option<[u8; 16]> {
        self.queue.last()?.cell.first_chunk().copied()
    }

    pub fn bytes_from(&self, origin: &Origin) -> usize {
        self.queued_bytes.get(origin).copied().unwrap_or(0)
    }

    /// The size of each origin's cells.
    pub fn shares(&self) -> impl Iterator<Item = (Origin, usize)> {
        self.queued_bytes.iter().map(|(origin, bytes)| (*origin, *bytes))
    }

    /// Drops the latest cell from this origin. False if there is none.
    pub fn drop_latest(&mut self, origin: &Origin) -> bool {
        let latest = self.queue.iter().rposition(|queued| queued.origin == *origin);
        latest.map(|index| self.remove(index, false)).is_some()
    }

    pub fn push(&mut self, now: Now, origin: Origin, next: MemberList, cell: Cell, rng: &mut Rng) {
        let mut members = next.0;
        members.shuffle(rng);
        members.sort_by_key(|member| self.refusals.contains(&(member.contact.peer, member.entry)));
        *self.queued_bytes.entry(origin).or_default() += cell.len();
        self.queue.push(Queued {
            origin,
            cell: cell.into_bytes(),
            candidates: members
                .into_iter()
                .map(|m| Candidate { member: m, turn: Attempt::Unasked })
                .collect(),
            came: now.tick,
            persistence: self.persistence,
            waiting_since: now.tick,
            watch: Watch::default(),
        });
        self.watch = Watch::default();
    }

    pub fn deadline(&self) -> Option<Tick> {
        self.watch.deadline()
    }

    /// Offers each cell that is due to a member. Returns those whose member is this very device.
    pub fn advance(&mut self, now: Now, connections: &mut Connections) -> Vec<(Entry, Cell)> {
        let (mut index, news, mut own_turns) = (0, connections.news(), Vec::new());
        if !self.watch.is_due(now, news) {
            return own_turns;
        }
        self.watch = Watch::NEVER;
        while let Some(queued) = self.queue.get_mut(index) {
            let step = match queued.watch.is_due(now, news) {
                true => queued.advance(now, self.me, &mut self.asked, connections),
                false => Step::Keep(queued.watch),
            };
            match step {
                Step::Keep(watch) => {
                    (queued.watch, index) = (watch, index + 1);
                    self.watch |= watch;
                }
                Step::Drop => drop(self.remove(index, false)),
                Step::Loopback(entry) => {
                    let cell = Cell::parse(self.remove(index, true).cell);
                    own_turns.extend(cell.map(|cell| (entry, cell)));
                }
            }
        }
        own_turns
    }

    /// The member that answered and its verdict, if the request was for a cell in this queue.
    pub fn on_response(
        &mut self,
        now: Now,
        id: RequestId,
        frame: Option<Bytes>,
    ) -> Option<(PeerId, Verdict)> {
        let peer = self.asked.remove(&id)?;
        let (index, place) = self.find(id)?;
        let response = frame.and_then(|frame| proto::RelayResponse::decode(frame).ok());
        let verdict = response.map_or(Verdict::Unspecified, |response| response.verdict());
        let queued = &mut self.queue[index];
        let Candidate { member, turn } = &mut queued.candidates[place];
        (queued.waiting_since, queued.watch, self.watch) =
            (now.tick, Watch::default(), Watch::default());
        match verdict {
            Verdict::Accepted => drop(self.remove(index, true)),
            Verdict::Busy | Verdict::Unspecified => *turn = Attempt::Unable,
            Verdict::Refused => {
                *turn = Attempt::Refused;
                if self.refusals.len() >= MAX_REFUSALS {
                    self.refusals.clear();
                }
                self.refusals.insert((peer, member.entry));
            }
        }
        Some((peer, verdict))
    }

    fn find(&self, id: RequestId) -> Option<(usize, usize)> {
        let is_it =
            |c: &Candidate| matches!(c.turn, Attempt::Asked { request, .. } if request == id);
        let mut queue = self.queue.iter().enumerate();
        queue.find_map(|(index, queued)| Some((index, queued.candidates.iter().position(is_it)?)))
    }

    fn remove(&mut self, index: usize, passed_on: bool) -> Queued<Origin> {
        let queued = self.queue.remove(index);
        if passed_on {
            self.passed_bytes += queued.cell.len() as u64;
        }
        match self.bytes_from(&queued.origin) - queued.cell.len() {
            0 => self.queued_bytes.remove(&queued.origin),
            left => self.queued_bytes.insert(queued.origin, left),
        };
        queued
    }
}

enum Step {
    Keep(Watch),
    Drop,
    Loopback(Entry),
}

impl<Origin> Queued<Origin> {
    fn advance(
        &mut self,
        now: Now,
        me: Option<PeerId>,
        asked: &mut BTreeMap<RequestId, PeerId>,
        connections: &mut Connections,
    ) -> Step {
        let expires = self.came + CELL_LIFE;
        if now.since(self.came) >= LONGEST_STAY {
            return Step::Drop;
        }
        if let Some(stall) = self.stalls_at(connections).filter(|stall| now.tick < *stall) {
            self.waiting_since = stall;
            return Step::Keep(Watch::at(stall));
        }
        if now.tick >= expires || self.candidates.iter().all(|c| c.turn == Attempt::Refused) {
            return Step::Drop;
        }
        if now.tick < self.waiting_since {
            return Step::Keep(Watch::at(self.waiting_since));
        }
        let place = match self.choose(now, me, asked, connections) {
            Ok(place) => place,
            Err(Some(watch)) => return Step::Keep(watch | Watch::at(expires)),
            Err(None) => return Step::Drop,
        };
        let Candidate { member, turn } = &mut self.candidates[place];
        if Some(member.contact.peer) == me {
            return Step::Loopback(member.entry);
        }
        let frame = request_for(&member.entry, self.cell.clone());
        let request = connections.request(now, Protocol::Relay, member.contact.peer, frame);
        asked.insert(request, member.contact.peer);
        *turn = Attempt::Asked { request, at: now.tick };
        self.waiting_since = connections.stalls_at(request, now.tick);
        Step::Keep(Watch::at(self.waiting_since))
    }

    /// When the last of its open requests will count as stalled.
    fn stalls_at(&self, connections: &Connections) -> Option<Tick> {
        let stall = |candidate: &Candidate| match candidate.turn {
            Attempt::Asked { request, at } => Some(connections.stalls_at(request, at)),
            _ => None,
        };
        self.candidates.iter().filter_map(stall).max()
    }

    /// The member to ask now, or else what to wait for, if anything. Starts the dials that may be
    /// needed next.
    fn choose(
        &mut self,
        now: Now,
        me: Option<PeerId>,
        asked: &BTreeMap<RequestId, PeerId>,
        connections: &mut Connections,
    ) -> Result<usize, Option<Watch>> {
        // The longer the cell has waited, the more members it will settle for.
        let passes = now.since(self.waiting_since).div_duration_f64(HEAD_START) as u32;
        let (mut awaited, mut watch) = (0, Watch::NEVER);
        for (place, Candidate { member, turn }) in self.candidates.iter().enumerate() {
            if *turn != Attempt::Unasked {
                continue;
            }
            if Some(member.contact.peer) == me {
                return Ok(place);
            }
            watch |= connections.connect(now, &member.contact, LONGEST_REDIAL_PAUSE);
            match connections.reach(now, &member.contact) {
                Reach::Slow | Reach::Down => continue,
                Reach::Ready if has_turn(&member.contact.peer, asked, connections) => {
                    return Ok(place);
                }
                Reach::Ready => {}
                Reach::Untried => {
                    let slow_at = connections.untried_until(&member.contact.peer);
                    watch |= Watch::at(if slow_at > now.tick { slow_at } else { Tick::MAX });
                }
            }
            awaited += 1;
            if awaited > passes {
                return Err(Some(watch | Watch::at(self.waiting_since + awaited * HEAD_START)));
            }
        }
        if awaited == 0 && self.persistence == Persistence::OnePass {
            return Err(None);
        }
        if awaited == 0 {
            for candidate in self.candidates.iter_mut().filter(|c| c.turn == Attempt::Unable) {
                candidate.turn = Attempt::Unasked;
                self.waiting_since = now.tick + BUSY_PAUSE;
                watch = Watch::at(self.waiting_since);
            }
        }
        Err(Some(watch))
    }
}

/// A pipeline that another queue has filled still takes one of this queue's cells, so neither queue
/// starves.
fn has_turn(peer: &PeerId, asked: &BTreeMap<RequestId, PeerId>, connections: &Connections) -> bool {
    connections.open_requests(peer) < PIPELINE || !asked.values().any(|other| other == peer)
}

/// An encoded [`proto::RelayRequest`].
fn request_for(entry: &Entry, cell: Bytes) -> Frame {
    const CELL_FIELD: u32 = 2;
    let mut head =
        proto::RelayRequest { entry: entry.to_vec(), cell: Bytes::new() }.encode_to_vec();
    encode_key(CELL_FIELD, WireType::LengthDelimited, &mut head);
    encode_varint(cell.len() as u64, &mut head);
    Frame { head, rest: cell }
}
