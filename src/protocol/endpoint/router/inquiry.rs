//! Asking the guards about relays. Nobody else is ever asked about a particular one.
//!
//! Every guard that is up is asked, and the latest valid descriptor from any of them counts. So a
//! guard that withholds descriptors, or gives old ones, gains nothing while another is up.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use libp2p::PeerId;
use prost::Message;

use super::courier::Courier;
use crate::protocol::census::MAX_DESCRIPTORS;
use crate::protocol::identity::Descriptor;
use crate::protocol::onion::{Layer, MAX_MEMBERS};
use crate::protocol::proto::{CensusRequest, CensusResponse, Swap};
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::{Protocol, RequestId};

/// For the first answer that has most of what was asked for, beyond the line's lag.
const PATIENCE: Duration = Duration::from_secs(5);
/// After it the others get as long again, and at least this.
const QUIET: Duration = Duration::from_millis(500);

pub(super) struct Inquiry {
    /// The relays that were asked about; `None` if the guards were asked to name some.
    wanted: Option<Vec<PeerId>>,
    open: BTreeSet<RequestId>,
    asked: usize,
    answers: Vec<Layer>,
    began: Tick,
    due: Tick,
}

/// What the guards have said.
pub(super) struct Findings {
    /// Each relay once. If the guards named them, each guard has an equal share of the first.
    pub descriptors: Layer,
    /// How many guards have answered.
    pub answers: usize,
    /// Every guard has answered.
    pub is_complete: bool,
}

impl Inquiry {
    pub fn for_descriptors(courier: &mut Courier, mut peers: Vec<PeerId>) -> Self {
        peers.truncate(MAX_DESCRIPTORS);
        // In the order of their ids, which says nothing.
        peers.sort();
        let request = CensusRequest {
            list: false,
            peers: peers.iter().map(|peer| peer.to_bytes()).collect(),
        };
        let guards = courier.lane_guards.clone();
        Self::start(courier, &guards, Protocol::Census, &request, Some(peers))
    }

    /// For guards of earlier releases. One that cannot name from its directory answers as to any swap.
    pub fn for_names(courier: &mut Courier) -> Self {
        let names = MAX_MEMBERS as u32;
        let request = Swap { wanted: Some(names), names, ..Default::default() };
        let guards = courier.guards.clone();
        Self::start(courier, &guards, Protocol::Sampling, &request, None)
    }

    pub fn is_for_names(&self) -> bool {
        self.wanted.is_none()
    }

    /// False if the request was not this inquiry's.
    pub fn on_response(&mut self, now: Now, id: RequestId, frame: &Option<Bytes>) -> bool {
        if !self.open.remove(&id) {
            return false;
        }
        let signed = frame.clone().and_then(|frame| match self.wanted {
            Some(_) => Some(CensusResponse::decode(frame).ok()?.descriptors),
            None => Some(Swap::decode(frame).ok()?.others),
        });
        let Some(signed) = signed else { return true };
        let is_wanted = |relay: &Descriptor| match &self.wanted {
            Some(peers) => {
                peers.contains(&relay.peer()) && relay.is_honoured(now) && !relay.is_post_dated(now)
            }
            None => relay.is_current(now),
        };
        let valid = signed.into_iter().take(MAX_DESCRIPTORS).filter_map(Descriptor::verify);
        let answer: Layer = valid.filter(is_wanted).collect();
        // Else a guard that is quick, and withholds, could keep a slower one from being heard.
        let is_full = self.wanted.as_ref().is_none_or(|peers| 3 * answer.len() >= 2 * peers.len());
        if is_full {
            self.due = self.due.min(now.tick + now.since(self.began).max(QUIET));
        }
        self.answers.push(answer);
        true
    }

    /// `Some` once the inquiry is over.
    pub fn findings(&self, now: Now) -> Option<Findings> {
        if !self.open.is_empty() && now.tick < self.due {
            return None;
        }
        let in_turns = (0..MAX_DESCRIPTORS)
            .flat_map(|turn| self.answers.iter().filter_map(move |answer| answer.get(turn)));
        let mut descriptors = Layer::new();
        for new in in_turns {
            match descriptors.iter_mut().find(|known| known.short_id == new.short_id) {
                Some(known) => _ = known.update(new),
                None => descriptors.push(new.clone()),
            }
        }
        let answers = self.answers.len();
        Some(Findings { descriptors, answers, is_complete: answers == self.asked })
    }

    pub fn deadline(&self) -> Tick {
        if self.open.is_empty() { Tick::ZERO } else { self.due }
    }

    fn start(
        courier: &mut Courier,
        guards: &[Descriptor],
        protocol: Protocol,
        request: &impl Message,
        wanted: Option<Vec<PeerId>>,
    ) -> Self {
        let (now, connections) = (courier.view.now, &mut courier.access.connections);
        let ask = |guard: &Descriptor| {
            connections.request(now, protocol, guard.peer(), request.encode_to_vec())
        };
        Self {
            wanted,
            open: guards.iter().map(ask).collect(),
            asked: guards.len(),
            answers: Vec::new(),
            began: now.tick,
            due: now.tick + PATIENCE + 2 * courier.lag,
        }
    }
}
