//! What a relay does with a cell: it peels one layer, and then passes the cell on, performs the DHT
//! request in it, or hands it over as having arrived.

use std::collections::BTreeSet;

use bytes::Bytes;
use libp2p::PeerId;
use prost::Message;

use super::allowance::{Allowance, Priority};
use super::fair_share::Origin;
use super::lane::{Admission, Lane};
use super::line::Line;
use super::queues::{Account, Queues};
use crate::protocol::crypto::Rng;
use crate::protocol::host::Host;
use crate::protocol::onion::{Arrival, Cell, Entry, MemberList, Peeled, Peeler, Route};
use crate::protocol::onion::{Outcome, Persistence, ReplayFilter, SealedRequest, read_offer};
use crate::protocol::proto::{Greeting, Verdict};
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::{Circuit, Contact, Prefix, RequestId, Scale, Trust};
use crate::protocol::weakness::Weakness;

pub(super) struct Forwarding {
    me: Origin,
    /// An unlisted device takes cells, and passes none on.
    is_listed: bool,
    pub allowance: Allowance,
    pub lane: Lane,
    /// The peers whose circuit relay this device is.
    hosted: BTreeSet<PeerId>,
    line: Line,
    peeler: Peeler,
    queues: Queues,
    // Both are opened only after the previous hop has its answer. A slower answer would show that
    // the cell ends here.
    arrivals: Vec<Arrival>,
    dht_requests: Vec<(Option<Prefix>, SealedRequest)>,
    rng: Rng,
}

impl Forwarding {
    pub fn new(
        host: &Host,
        is_listed: bool,
        allowance: Allowance,
        lane: Lane,
        persistence: Persistence,
        mut rng: Rng,
    ) -> Self {
        let me = host.keys.peer();
        Self {
            me: Origin { site: None, peer: me },
            is_listed,
            allowance,
            lane,
            hosted: BTreeSet::new(),
            line: Line::default(),
            peeler: Peeler::new(ReplayFilter::new(host.weaknesses, &mut rng)),
            queues: Queues::new(me, persistence),
            arrivals: Vec::new(),
            dht_requests: Vec::new(),
            rng,
        }
    }

    pub fn relayed_bytes(&self) -> u64 {
        self.queues.passed_bytes()
    }

    /// The answer to a peer that offers a cell; `None` if the request was malformed.
    pub fn on_request(
        &mut self,
        now: Now,
        host: &Host,
        peer: PeerId,
        frame: Bytes,
    ) -> Option<Bytes> {
        let (entry, cell) = read_offer(frame)?;
        let site = site_of(host, &peer);
        Some(self.take_cell(now, host, Origin { site, peer }, &entry, cell).to_frame())
    }

    pub fn on_response(&mut self, now: Now, host: &Host, id: RequestId, frame: Option<Bytes>) {
        if let Some(Outcome { peer, rate: Some(rate), has_address, .. }) =
            self.queues.on_response(now, id, frame)
        {
            self.line.on_crossing(site_of(host, &peer).filter(|_| has_address), rate);
        }
    }

    pub fn on_greeting(
        &mut self,
        now: Now,
        host: &mut Host,
        peer: PeerId,
        greeting: &Greeting,
    ) -> Admission {
        let site = site_of(host, &peer);
        let admission = self.lane.on_greeting(now, peer, site, greeting, &mut host.connections);
        if let Admission::Given(place) = admission {
            self.queues.clear(place);
        }
        admission
    }

    pub fn on_hosting(&mut self, host: &mut Host, peer: PeerId) {
        if host.connections.is_connected(&peer) {
            self.hosted.insert(peer);
            host.connections.wake(&peer);
        }
    }

    pub fn on_disconnected(&mut self, host: &mut Host, peer: &PeerId) {
        self.hosted.remove(peer);
        self.lane.on_disconnected(peer, &mut host.connections);
    }

    /// Call when this device is on another network.
    pub fn forget_line(&mut self) {
        self.line = Line::default();
    }

    /// Sends a DHT proxy's answer, if there is room. It goes in this device's own name, so it needs
    /// no layers in front. It uses the share of the `site` that brought the errand, so that answers
    /// which are read slowly hold up no others.
    pub fn answer(
        &mut self,
        now: Now,
        host: &Host,
        way_back: &Route,
        site: Option<Prefix>,
        answer: &impl Message,
    ) {
        let next = way_back.first();
        let account = account_for(&self.lane, host, Origin { site, ..self.me }, Some(next));
        if let Some(cell) = way_back.cell(answer, &mut self.rng)
            && self.queues.has_room(account, cell.len())
        {
            self.enqueue(now, account, next.clone(), cell);
        }
    }

    /// Offers the queued cells to their next layers. True if this device took one itself.
    pub fn advance(&mut self, now: Now, host: &mut Host) -> bool {
        let Self { me, lane, hosted, queues, .. } = self;
        let is_through_here = |address: &libp2p::Multiaddr| {
            Circuit::parse(address).is_some_and(|c| c.relay == me.peer)
        };
        let vetter = |member: &Contact| {
            let takes_any = lane.place_of(&member.peer).is_some()
                || (hosted.contains(&member.peer) && member.addresses.iter().any(is_through_here))
                || host.weaknesses.has(Weakness::AnyConnection);
            Some(if takes_any { Trust::Any } else { Trust::Named })
        };
        let own_turns = queues.advance(now, &mut host.connections, &vetter);
        let has_any = !own_turns.is_empty();
        for (entry, cell) in own_turns {
            self.take_cell(now, host, self.me, &entry, cell);
        }
        has_any
    }

    pub fn deadline(&self) -> Option<Tick> {
        self.queues.deadline()
    }

    pub fn take_arrivals(&mut self) -> impl Iterator<Item = Box<Arrival>> {
        self.arrivals.drain(..).map(Box::new)
    }

    /// Each with the site that brought it. They are discarded if the device is unlisted, or the
    /// owner's cap is reached.
    pub fn take_dht_requests(&mut self, now: Now) -> impl Iterator<Item = (Option<Prefix>, Bytes)> {
        let performs = self.is_listed && self.allowance.has_room(now, Priority::Usual);
        let requests = self.dht_requests.drain(..).filter(move |_| performs);
        requests.filter_map(|(site, request)| Some((site, request.open()?)))
    }

    /// Call when an onion key is erased.
    pub fn forget_entries(&mut self) {
        self.peeler.forget_entries();
    }

    /// The cell is peeled first, since only that shows whether it is for a client.
    ///
    /// The verdict does not depend on whether the cell goes on or ends here, until the owner's cap
    /// or the line's share is reached. Only the guards can learn from that, and they know in any case.
    fn take_cell(
        &mut self,
        now: Now,
        host: &Host,
        from: Origin,
        entry: &Entry,
        cell: Cell,
    ) -> Verdict {
        let Self { allowance, lane, line, peeler, queues, .. } = self;
        let len = cell.len();
        let has_room = |next: Option<&MemberList>| {
            let account = account_for(lane, host, from, next);
            let priority = match account {
                Account::Relayed(_) => Priority::Usual,
                Account::FromClient(_) | Account::ToClient(_) => Priority::Client,
            };
            // A rate that the owner has set takes the place of the line's share.
            let may_forward = allowance.has_room(now, priority)
                && (allowance.has_rate() || line.has_room(now, len, priority));
            queues.has_room(account, len) && (may_forward || next.is_none())
        };
        match peeler.peel_if(has_room, &host.keys, entry, cell) {
            Peeled::Declined => return Verdict::Busy,
            Peeled::Refused => return Verdict::Refused,
            Peeled::Forward(next, cell) if self.is_listed => {
                let account = account_for(&self.lane, host, from, Some(&next));
                self.enqueue(now, account, next, cell);
            }
            Peeled::Perform(request) => self.dht_requests.push((from.site, request)),
            Peeled::Deliver(arrival) => self.arrivals.push(arrival),
            Peeled::Forward(..) | Peeled::Dropped => {}
        }
        Verdict::Accepted
    }

    fn enqueue(&mut self, now: Now, account: Account, next: MemberList, cell: Cell) {
        self.allowance.spend(now, cell.len() as u64);
        self.line.spend(now, cell.len() as u64);
        self.queues.push(now, account, next, cell, &mut self.rng);
    }
}

/// A client's own cells use its own share even if they come back to it, so a link's holder who floods
/// the client cannot hold up its checks of the guard.
fn account_for(lane: &Lane, host: &Host, from: Origin, next: Option<&MemberList>) -> Account {
    if host.weaknesses.has(Weakness::SharedQueue) {
        return Account::Relayed(from);
    }
    let members = next.iter().flat_map(|next| &next.0);
    let addressee = || members.filter_map(|member| lane.place_of(&member.contact.peer)).next();
    (lane.place_of(&from.peer).map(Account::FromClient))
        .or_else(|| addressee().map(Account::ToClient))
        .unwrap_or(Account::Relayed(from))
}

pub(super) fn site_of(host: &Host, peer: &PeerId) -> Option<Prefix> {
    host.connections.ip(peer).map(|ip| Prefix::of(ip, Scale::Site))
}
