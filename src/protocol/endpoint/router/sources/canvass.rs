//! Fetching the lists of the first few relays of an order that answer.
//!
//! The order decides, and not who is quickest, since attackers can rent quick servers. Later relays
//! are dialled while earlier ones are slow, as in Happy Eyeballs, but are asked only in their turn.
//! A site gives one list at most.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use prost::Message;

use crate::protocol::census::{Entry, List};
use crate::protocol::crypto::{Rng, Secret};
use crate::protocol::endpoint::view::View;
use crate::protocol::identity::keypair;
use crate::protocol::proto::{CensusRequest, CensusResponse};
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::{
    Connections, Contact, NetCommand, Prefix, Protocol, Reach, RequestId, Watch,
};

/// A dial that takes longer than this has another begun beside it.
const HEAD_START: Duration = Duration::from_millis(300);
const MAX_DIALS: usize = 48;
/// For a dial, beyond the round trips of a handshake.
const DIAL_PATIENCE: Duration = Duration::from_millis(1500);
const HANDSHAKE_ROUND_TRIPS: u32 = 6;
/// For a list on a narrow line...
const LONGEST_FETCH: Duration = Duration::from_secs(90);
/// ...but once two thirds have come, the others get this many times as long as the slowest took.
const STRAGGLERS_FACTOR: u32 = 2;

pub(super) struct Canvass {
    trials: Vec<Trial>,
    wanted: usize,
    dial_patience: Duration,
    watch: Watch,
}

struct Trial {
    contact: Contact,
    site: Option<Prefix>,
    step: Step,
}

enum Step {
    Untried,
    Dialling { since: Tick },
    Connected,
    Fetching { request: RequestId, since: Tick },
    Answered { list: List, took: Duration },
    Failed,
}

impl Canvass {
    pub fn new<'a>(view: View, order: impl IntoIterator<Item = &'a Entry>, wanted: usize) -> Self {
        let trial = |entry: &Entry| Trial {
            contact: Contact { peer: entry.peer(), addresses: entry.vouched_addresses() },
            site: entry.range.site(),
            step: Step::Untried,
        };
        let trials = order.into_iter().map(trial).collect();
        let dial_patience =
            DIAL_PATIENCE + HANDSHAKE_ROUND_TRIPS * view.relay.sampling().round_trip();
        Self { trials, wanted, dial_patience, watch: Watch::default() }
    }

    /// How many relays have been called.
    pub fn tried(&self) -> usize {
        self.trials.iter().filter(|trial| !matches!(trial.step, Step::Untried)).count()
    }

    pub fn on_response(&mut self, now: Now, id: RequestId, frame: Option<Bytes>) {
        for trial in &mut self.trials {
            if let Step::Fetching { request, since } = trial.step
                && request == id
            {
                let response = frame.clone().and_then(|frame| CensusResponse::decode(frame).ok());
                trial.step = match response
                    .and_then(|response| List::verify(trial.contact.peer, response.list))
                {
                    Some(list) => Step::Answered { list, took: now.since(since) },
                    None => Step::Failed,
                };
                self.watch = Watch::default();
            }
        }
    }

    /// The lists, once no more are awaited.
    pub fn advance(&mut self, now: Now, connections: &mut Connections) -> Option<Vec<List>> {
        if !self.watch.is_due(now, connections.news()) {
            return None;
        }
        self.watch = Watch::NEVER;
        let fetch_patience = self.fetch_patience();
        // Of the trials so far: those that have not failed, those of them that look likely to
        // answer, and those that are being dialled.
        let (mut alive, mut likely, mut dials) = (0, 0, 0);
        let (mut lists, mut is_waiting) = (Vec::new(), false);
        let mut sites = BTreeSet::new();
        for trial in &mut self.trials {
            if trial.site.is_some_and(|site| sites.contains(&site)) {
                continue;
            }
            if matches!(trial.step, Step::Untried) && likely < self.wanted && dials < MAX_DIALS {
                trial.step = Step::Dialling { since: now.tick };
            }
            let has_turn = alive < self.wanted;
            self.watch |=
                trial.advance(now, connections, has_turn, [self.dial_patience, fetch_patience]);
            match &trial.step {
                Step::Failed => continue,
                Step::Answered { list, .. } if has_turn => lists.push(list.clone()),
                _ => is_waiting |= has_turn,
            }
            alive += 1;
            sites.extend(trial.site);
            dials += usize::from(matches!(trial.step, Step::Dialling { .. }));
            likely += usize::from(
                !matches!(trial.step, Step::Dialling { since } if now.since(since) >= HEAD_START),
            );
        }
        (!is_waiting).then_some(lists)
    }

    pub fn deadline(&self) -> Option<Tick> {
        self.watch.deadline()
    }

    fn fetch_patience(&self) -> Duration {
        let time = |trial: &Trial| match trial.step {
            Step::Answered { took, .. } => Some(took),
            _ => None,
        };
        let times: Vec<_> = self.trials.iter().filter_map(time).collect();
        let alive = self.trials.iter().filter(|trial| !matches!(trial.step, Step::Failed)).count();
        match times.iter().max() {
            Some(slowest) if 3 * times.len() >= 2 * self.wanted.min(alive) => {
                self.dial_patience + STRAGGLERS_FACTOR * *slowest
            }
            _ => LONGEST_FETCH,
        }
    }
}

impl Trial {
    /// Returns what it then waits for.
    fn advance(
        &mut self,
        now: Now,
        connections: &mut Connections,
        has_turn: bool,
        [dial_patience, fetch_patience]: [Duration; 2],
    ) -> Watch {
        if let Step::Dialling { since } = self.step {
            let watch = connections.connect(now, &self.contact, dial_patience);
            self.step = match connections.reach(now, &self.contact) {
                Reach::Ready => Step::Connected,
                Reach::Untried | Reach::Slow if now.since(since) < dial_patience => {
                    let next =
                        if now.since(since) < HEAD_START { HEAD_START } else { dial_patience };
                    return watch | Watch::at(since + next);
                }
                _ => Step::Failed,
            };
        }
        if has_turn && matches!(self.step, Step::Connected) {
            let frame = CensusRequest { list: true, peers: Vec::new() }.encode_to_vec();
            let request = connections.request(now, Protocol::Census, self.contact.peer, frame);
            self.step = Step::Fetching { request, since: now.tick };
        }
        if let Step::Fetching { since, .. } = self.step {
            if now.since(since) < fetch_patience {
                return Watch::at(since + fetch_patience);
            }
            self.step = Step::Failed;
        }
        Watch::NEVER
    }
}

pub(super) fn close(connections: &mut Connections) {
    connections.reset();
    connections.command(NetCommand::Close);
}

/// Has the next canvass made under a new identity.
pub(super) fn open_anew(connections: &mut Connections, rng: &mut Rng) {
    close(connections);
    connections.command(NetCommand::Assume(keypair(&Secret::random(rng)).into()));
}
