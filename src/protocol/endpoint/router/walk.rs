//! One *walk* for names: guards name strangers, and the strangers, asked through those guards, name
//! relays.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use libp2p::PeerId;
use prost::Message;
use rand::seq::{IteratorRandom, SliceRandom};

use super::courier::Courier;
use crate::protocol::endpoint::view::View;
use crate::protocol::identity::Descriptor;
use crate::protocol::onion::{Layer, TransferId};
use crate::protocol::proto;
use crate::protocol::relay::sampling::MAX_NAMES;
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::{Protocol, RequestId};

const GUARDS_ASKED: usize = 2;
/// An errand goes to any one of this many strangers, since most may be off.
const GROUP: usize = 3;
/// One of them is used. The others are for when it is in the layer already, or the pool is short.
pub(super) const NAMES: u32 = 6;
/// For the first answer of a guard or a stranger, once the requests have left.
const PATIENCE: Duration = Duration::from_secs(3);
/// After an answer the others get as long again, and at least this. Else the names would be those
/// of whoever answers soonest.
const QUIET: Duration = Duration::from_millis(500);
const LONGEST_STEP: Duration = Duration::from_secs(20);

pub(super) struct Walk {
    /// The strangers to ask.
    size: usize,
    /// Those whose answers the pool has. They are asked only if there are too few others, since a layer takes one from each.
    heard: BTreeSet<PeerId>,
    /// The guards that are yet to answer.
    asked: BTreeMap<RequestId, Descriptor>,
    /// Each guard with its strangers. No stranger is under two.
    named: Vec<(Descriptor, Layer)>,
    /// Once they have been sent: those that are yet to be answered, each with its strangers.
    errands: Option<BTreeMap<TransferId, Layer>>,
    answers: Vec<Answer>,
    step_began: Tick,
    first_answer: Option<Duration>,
    due: Tick,
    /// The line's, which every step is given besides.
    lag: Duration,
}

/// The relays that one stranger named.
pub(super) struct Answer {
    /// `None` if no stranger could be asked, and this is a guard's own naming.
    pub stranger: Option<PeerId>,
    pub names: Layer,
}

/// What a walk has brought.
pub(super) struct Harvest {
    pub answers: Vec<Answer>,
    /// Every errand has been answered.
    pub is_complete: bool,
    /// The guards named no more strangers than were asked.
    pub has_asked_all: bool,
}

impl Walk {
    pub fn start(courier: &mut Courier, size: usize, heard: BTreeSet<PeerId>) -> Self {
        let (now, names) = (courier.view.now, MAX_NAMES.min((size + heard.len()) * GROUP) as u32);
        // A guard that cannot name from its directory answers as to any swap.
        let frame =
            proto::Swap { wanted: Some(names), names, ..Default::default() }.encode_to_vec();
        let ask = |guard: &Descriptor| {
            let connections = &mut courier.access.connections;
            (
                connections.request(now, Protocol::Sampling, guard.peer(), frame.clone()),
                guard.clone(),
            )
        };
        Self {
            size,
            heard,
            asked: courier
                .guards
                .iter()
                .sample(courier.rng, GUARDS_ASKED)
                .into_iter()
                .map(ask)
                .collect(),
            named: Vec::new(),
            errands: None,
            answers: Vec::new(),
            step_began: now.tick,
            first_answer: None,
            due: now.tick + PATIENCE,
            lag: courier.lag,
        }
    }

    /// False if the request was not this walk's.
    pub fn on_response(&mut self, view: View, id: RequestId, frame: Option<Bytes>) -> bool {
        let Some(guard) = self.asked.remove(&id) else { return false };
        if let Some(swap) = frame.and_then(|frame| proto::Swap::decode(frame).ok()) {
            let mut names = view.relay.sampling().read_names(view.now, swap.others, MAX_NAMES);
            let known = || self.named.iter().flat_map(|(_, known)| known);
            names.retain(|name| known().all(|known| known.short_id != name.short_id));
            self.named.push((guard, names));
            self.on_progress(view.now);
        }
        true
    }

    /// False if the errand was not this walk's.
    pub fn on_answer(&mut self, view: View, id: TransferId, payload: &[u8]) -> bool {
        let Some(group) = self.errands.as_mut().and_then(|errands| errands.remove(&id)) else {
            return false;
        };
        let (answer, sampling) =
            (proto::DhtResponse::decode(payload).unwrap_or_default(), view.relay.sampling());
        let speaker = answer.own.as_ref().and_then(Descriptor::claimed_id);
        let stranger =
            group.iter().find(|stranger| Some(stranger.short_id) == speaker).or(group.first());
        let names = sampling.read_names(view.now, answer.names, NAMES as usize);
        if !names.is_empty() {
            self.answers.push(Answer { stranger: stranger.map(Descriptor::peer), names });
        }
        self.on_progress(view.now);
        true
    }

    /// Takes the next step if it is due. The walk is over once this gives its harvest.
    pub fn advance(&mut self, courier: &mut Courier) -> Option<Harvest> {
        let now = courier.view.now;
        self.lag = courier.lag;
        // On a slow line the requests may not even have left.
        if self.first_answer.is_none() && !courier.is_idle() {
            self.due = (now.tick + PATIENCE).min(self.step_began + LONGEST_STEP);
        }
        if self.errands.is_none() && (self.asked.is_empty() || now.tick >= self.deadline()) {
            self.asked.clear();
            self.errands = Some(self.send_errands(courier));
            (self.step_began, self.first_answer, self.due) = (now.tick, None, now.tick + PATIENCE);
        }
        let is_complete = self.errands.as_ref()?.is_empty();
        if !is_complete && now.tick < self.deadline() {
            return None;
        }
        let able = self.named.iter().flat_map(|(_, names)| names).filter(|name| name.can_name);
        let has_asked_all = able.count() <= self.size;
        if self.answers.is_empty() {
            let names = self.named.drain(..).flat_map(|(_, names)| names);
            self.answers.extend(names.map(|name| Answer { stranger: None, names: vec![name] }));
        }
        Some(Harvest { answers: std::mem::take(&mut self.answers), is_complete, has_asked_all })
    }

    pub fn deadline(&self) -> Tick {
        self.due + self.lag
    }

    /// None if most strangers cannot name: the few that can would have too large a say.
    fn send_errands(&self, courier: &mut Courier) -> BTreeMap<TransferId, Layer> {
        let all = || self.named.iter().flat_map(|(_, names)| names);
        let (able, mut errands) = (all().filter(|name| name.can_name).count(), BTreeMap::new());
        let is_new = |name: &Descriptor| !self.heard.contains(&name.peer());
        let new = all().filter(|name| name.can_name && is_new(name)).count();
        let (mut left, mut to_ask) = (if new >= self.size { new } else { able }, self.size);
        for (guard, names) in self.named.iter().filter(|_| able > 0 && 2 * able >= all().count()) {
            let is_fit = |name: &&Descriptor| name.can_name && (new < self.size || is_new(name));
            let mut strangers: Layer = names.iter().filter(is_fit).cloned().collect();
            strangers.shuffle(courier.rng);
            let groups = (to_ask * strangers.len()).div_ceil(left.max(1)).min(strangers.len());
            (left, to_ask) = (left - strangers.len(), to_ask - groups);
            for first in 0..groups {
                let group: Layer =
                    strangers[first..].iter().step_by(groups).take(GROUP).cloned().collect();
                errands.insert(courier.ask(&vec![guard.clone()], &group, NAMES), group);
            }
        }
        errands
    }

    fn on_progress(&mut self, now: Now) {
        let first = *self.first_answer.get_or_insert(now.since(self.step_began));
        self.due = (now.tick + first.max(QUIET)).min(self.step_began + LONGEST_STEP);
    }
}
