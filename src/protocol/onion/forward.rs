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

use super::cell::{Cell, DATA_LEN};
use super::envelope::Entry;
use super::instruction::{Member, MemberList};
use crate::protocol::crypto::Rng;
use crate::protocol::proto::{self, Verdict};
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::{
    Connections, Contact, Frame, Protocol, Reach, RequestId, Trust, Watch,
};

/// How long a cell waits for its chosen member before it would also take the next.
const HEAD_START: Duration = Duration::from_millis(250);
/// How long a cell may wait in the queue while no member takes it, or is taking earlier ones.
const CELL_LIFE: Duration = Duration::from_secs(15);
/// How long it may stay at all: a member that reads it a byte at a time must not hold its place.
const LONGEST_STAY: Duration = Duration::from_secs(120);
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

/// Says which connections to a member may carry a cell; with `None`, none may for now.
pub(crate) type Vetter<'a> = &'a dyn Fn(&Contact) -> Option<Trust>;

/// A queue of cells, each charged to an `Origin`. Its owner decides how many it may hold.
pub(crate) struct Forwarder<Origin> {
    /// This device, if it may be a member of a next layer.
    me: Option<PeerId>,
    persistence: Persistence,
    queue: Vec<Queued<Origin>>,
    /// The watches of all queued cells, combined.
    watch: Watch,
    queued_bytes: BTreeMap<Origin, usize>,
    asked: Asked,
    /// Remembered by entry, not by peer: anyone can make a peer refuse, by giving it a bad entry.
    refusals: BTreeSet<(PeerId, Entry)>,
    /// On data cells, until the connections have been told.
    verdicts: Vec<(PeerId, Verdict)>,
}

/// The requests that await an answer.
#[derive(Default)]
struct Asked {
    /// Each with its peer, and `passed_bytes` when it was sent.
    open: BTreeMap<RequestId, (PeerId, u64)>,
    passed_bytes: u64,
}

/// What came of offering a cell to one member.
pub(crate) struct Outcome {
    pub peer: PeerId,
    pub verdict: Verdict,
    /// For a data cell that was accepted: the bytes a second that the queue passed on meanwhile.
    pub rate: Option<f64>,
    /// A relay has one, and an endpoint has none.
    pub has_address: bool,
}

struct Queued<Origin> {
    origin: Origin,
    cell: Bytes,
    /// In the order in which they are tried.
    candidates: Vec<Candidate>,
    came: Tick,
    expires: Tick,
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
        let (queue, queued_bytes, asked, refusals, verdicts) = Default::default();
        let watch = Watch::NEVER;
        Self { me, persistence, queue, watch, queued_bytes, asked, refusals, verdicts }
    }

    /// The size of the cells that a next layer has accepted.
    pub fn passed_bytes(&self) -> u64 {
        self.asked.passed_bytes
    }

    /// The size of the cells in the queue.
    pub fn bytes(&self) -> usize {
        self.queued_bytes.values().sum()
    }

    /// The data cells that no member is being offered.
    pub fn waiting_data_cells(&self) -> usize {
        let is_waiting = |queued: &&Queued<Origin>| {
            queued.cell.len() == DATA_LEN
                && !queued.candidates.iter().any(|c| matches!(c.turn, Attempt::Asked { .. }))
        };
        self.queue.iter().filter(is_waiting).count()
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
            expires: now.tick + CELL_LIFE,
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
    pub fn advance(
        &mut self,
        now: Now,
        connections: &mut Connections,
        vetter: Vetter,
    ) -> Vec<(Entry, Cell)> {
        for (peer, verdict) in self.verdicts.drain(..) {
            connections.on_verdict(now, &peer, DATA_LEN, verdict == Verdict::Busy);
        }
        let (mut index, news, mut own_turns) = (0, connections.news(), Vec::new());
        if !self.watch.is_due(now, news) {
            return own_turns;
        }
        self.watch = Watch::NEVER;
        while let Some(queued) = self.queue.get_mut(index) {
            let step = match queued.watch.is_due(now, news) {
                true => queued.advance(now, self.me, &mut self.asked, connections, vetter),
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

    /// `None` unless the request was for a cell in this queue.
    pub fn on_response(
        &mut self,
        now: Now,
        id: RequestId,
        frame: Option<Bytes>,
    ) -> Option<Outcome> {
        let (peer, passed_before) = self.asked.open.remove(&id)?;
        let (index, place, sent) = self.find(id)?;
        let response = frame.and_then(|frame| proto::RelayResponse::decode(frame).ok());
        let verdict = response.map_or(Verdict::Unspecified, |response| response.verdict());
        let queued = &mut self.queue[index];
        let Candidate { member, turn } = &mut queued.candidates[place];
        let (is_data, has_address) =
            (queued.cell.len() == DATA_LEN, !member.contact.addresses.is_empty());
        self.verdicts.extend(is_data.then_some((peer, verdict)));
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
        let passed = self.asked.passed_bytes - passed_before;
        let rate = (is_data && verdict == Verdict::Accepted)
            .then(|| passed as f64 / now.since(sent).as_secs_f64());
        Some(Outcome { peer, verdict, rate, has_address })
    }

    /// The cell's index, the member's place, and when the request was sent.
    fn find(&self, id: RequestId) -> Option<(usize, usize, Tick)> {
        self.queue.iter().enumerate().find_map(|(index, queued)| {
            queued.candidates.iter().enumerate().find_map(|(place, c)| match c.turn {
                Attempt::Asked { request, at } if request == id => Some((index, place, at)),
                _ => None,
            })
        })
    }

    fn remove(&mut self, index: usize, passed_on: bool) -> Queued<Origin> {
        let queued = self.queue.remove(index);
        if passed_on {
            self.asked.passed_bytes += queued.cell.len() as u64;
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
        asked: &mut Asked,
        connections: &mut Connections,
        vetter: Vetter,
    ) -> Step {
        if now.since(self.came) >= LONGEST_STAY {
            return Step::Drop;
        }
        if let Some(stall) = self.stalls_at(connections).filter(|stall| now.tick < *stall) {
            self.waiting_since = stall;
            return Step::Keep(Watch::at(stall.min(self.came + LONGEST_STAY)));
        }
        if now.tick >= self.expires || self.candidates.iter().all(|c| c.turn == Attempt::Refused) {
            return Step::Drop;
        }
        if now.tick < self.waiting_since {
            return Step::Keep(Watch::at(self.waiting_since));
        }
        let place = match self.choose(now, me, asked, connections, vetter) {
            Ok(place) => place,
            Err(Some(watch)) => return Step::Keep(watch | Watch::at(self.expires)),
            Err(None) => return Step::Drop,
        };
        let Candidate { member, turn } = &mut self.candidates[place];
        if Some(member.contact.peer) == me {
            return Step::Loopback(member.entry);
        }
        let frame = request_for(&member.entry, self.cell.clone());
        let request = connections.request(now, Protocol::Relay, member.contact.peer, frame);
        asked.open.insert(request, (member.contact.peer, asked.passed_bytes));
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
        asked: &Asked,
        connections: &mut Connections,
        vetter: Vetter,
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
            let Some(trust) = vetter(&member.contact) else {
                watch |= Watch::on(&member.contact.peer, Tick::MAX);
                continue;
            };
            watch |= connections.connect_with(trust, now, &member.contact, LONGEST_REDIAL_PAUSE);
            let (peer, len) = (&member.contact.peer, self.cell.len());
            match connections.reach_with(trust, now, &member.contact) {
                Reach::Slow | Reach::Down => continue,
                Reach::Ready if len == DATA_LEN && now.tick < connections.rests_until(peer) => {
                    watch |= Watch::at(connections.rests_until(peer));
                    continue;
                }
                Reach::Ready if asked.has_turn(peer, len, connections) => return Ok(place),
                // It is taking earlier cells, however slowly.
                Reach::Ready => {
                    self.expires = now.tick + CELL_LIFE;
                    watch |= Watch::at(now.tick + CELL_LIFE / 2);
                }
                Reach::Untried => {
                    let slow_at = connections.untried_until(peer);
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

impl Asked {
    /// A connection that another queue has filled still takes one of this queue's cells, so neither
    /// queue starves.
    fn has_turn(&self, peer: &PeerId, len: usize, connections: &Connections) -> bool {
        connections.has_room(peer, len) || !self.open.values().any(|(other, _)| other == peer)
    }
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
