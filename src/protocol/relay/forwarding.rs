//! What a relay does with a cell: it peels one layer, and then passes the cell on, performs the DHT
//! request in it, or hands it over as having arrived.

use bytes::Bytes;
use libp2p::PeerId;
use prost::Message;

use super::allowance::Allowance;
use super::fair_share::{self, Origin};
use super::line::Line;
use crate::protocol::crypto::Rng;
use crate::protocol::host::Host;
use crate::protocol::identity::Keys;
use crate::protocol::onion::{Arrival, Cell, Entry, Forwarder, MemberList, Peeled, Peeler, Route};
use crate::protocol::onion::{Outcome, Persistence, SealedRequest, read_offer};
use crate::protocol::proto::Verdict;
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::{Prefix, RequestId, Scale};

pub(super) struct Forwarding {
    me: Origin,
    /// An unlisted device takes cells, and passes none on.
    is_listed: bool,
    pub allowance: Allowance,
    line: Line,
    peeler: Peeler,
    queue: Forwarder<Origin>,
    // Both are opened only after the previous hop has its answer. A slower answer would show that
    // the cell ends here.
    arrivals: Vec<Arrival>,
    dht_requests: Vec<SealedRequest>,
    rng: Rng,
}

impl Forwarding {
    pub fn new(
        me: PeerId,
        is_listed: bool,
        allowance: Allowance,
        persistence: Persistence,
        rng: Rng,
    ) -> Self {
        let (line, peeler, arrivals, dht_requests) = Default::default();
        let (queue, me) = (Forwarder::new(Some(me), persistence), Origin { site: None, peer: me });
        Self { me, is_listed, allowance, line, peeler, queue, arrivals, dht_requests, rng }
    }

    pub fn relayed_bytes(&self) -> u64 {
        self.queue.passed_bytes()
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
        Some(self.take_cell(now, &host.keys, Origin { site, peer }, &entry, cell).to_frame())
    }

    pub fn on_response(&mut self, now: Now, host: &Host, id: RequestId, frame: Option<Bytes>) {
        if let Some(Outcome { peer, rate: Some(rate), has_address, .. }) =
            self.queue.on_response(now, id, frame)
        {
            self.line.on_crossing(site_of(host, &peer).filter(|_| has_address), rate);
        }
    }

    /// Call when this device is on another network.
    pub fn forget_line(&mut self) {
        self.line = Line::default();
    }

    /// Sends a DHT proxy's answer, if there is room. It goes in this device's own name, so it needs
    /// no layers in front.
    pub fn answer(&mut self, now: Now, way_back: &Route, answer: &impl Message) {
        if fair_share::has_room(&self.queue, &self.me)
            && let Some(cell) = way_back.cell(answer, &mut self.rng)
        {
            self.enqueue(now, self.me, way_back.first().clone(), cell);
        }
    }

    /// Offers the queued cells to their next layers. True if this device took one itself.
    pub fn advance(&mut self, now: Now, host: &mut Host) -> bool {
        let own_turns = self.queue.advance(now, &mut host.connections);
        let has_any = !own_turns.is_empty();
        for (entry, cell) in own_turns {
            self.take_cell(now, &host.keys, self.me, &entry, cell);
        }
        has_any
    }

    pub fn deadline(&self) -> Option<Tick> {
        self.queue.deadline()
    }

    pub fn take_arrivals(&mut self) -> impl Iterator<Item = Box<Arrival>> {
        self.arrivals.drain(..).map(Box::new)
    }

    /// They are discarded if the device is unlisted, or the owner's cap is reached.
    pub fn take_dht_requests(&mut self, now: Now) -> impl Iterator<Item = Bytes> {
        let performs = self.is_listed && self.allowance.has_room(now);
        self.dht_requests.drain(..).filter(move |_| performs).filter_map(SealedRequest::open)
    }

    /// Call when an onion key is erased.
    pub fn forget_entries(&mut self) {
        self.peeler.forget_entries();
    }

    /// The verdict does not depend on whether the cell goes on or ends here, until the owner's cap
    /// or the line's share is reached. Only the guards can learn from that, and they know in any case.
    fn take_cell(
        &mut self,
        now: Now,
        keys: &Keys,
        from: Origin,
        entry: &Entry,
        cell: Cell,
    ) -> Verdict {
        if !fair_share::has_room(&self.queue, &from) {
            return Verdict::Busy;
        }
        // A rate that the owner has set takes the place of the line's share.
        let may_forward = self.allowance.has_room(now)
            && (self.allowance.has_rate() || self.line.has_room(now, cell.len()));
        match self.peeler.peel_if(may_forward, keys, entry, cell) {
            Peeled::Declined => return Verdict::Busy,
            Peeled::Refused => return Verdict::Refused,
            Peeled::Forward(next, cell) if self.is_listed => self.enqueue(now, from, next, cell),
            Peeled::Perform(request) => self.dht_requests.push(request),
            Peeled::Deliver(arrival) => self.arrivals.push(arrival),
            Peeled::Forward(..) | Peeled::Dropped => {}
        }
        Verdict::Accepted
    }

    fn enqueue(&mut self, now: Now, from: Origin, next: MemberList, cell: Cell) {
        self.allowance.spend(now, cell.len() as u64);
        self.line.spend(now, cell.len() as u64);
        fair_share::make_room(&mut self.queue, &from);
        self.queue.push(now, from, next, cell, &mut self.rng);
    }
}

fn site_of(host: &Host, peer: &PeerId) -> Option<Prefix> {
    host.connections.ip(peer).map(|ip| Prefix::of(ip, Scale::Site))
}
