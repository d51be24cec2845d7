//! Nearby: the two ends of a transfer find each other on one LAN, with no swarm.
//!
//! The receiver *knocks* at each neighbour with a MAC of both peer ids under a key from the link, and
//! the link's maker answers with the ticket. Anyone else learns nothing of either. The identity is
//! new whenever the face opens, and the face is open only while a nearby transfer needs it.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use libp2p::PeerId;
use prost::Message;
use rand::RngExt;

use super::event::Event;
use super::links::with_link;
use super::transfer::Link;
use super::transfer::{Direction, Packet, Transfer, Way, armour};
use super::transfers::Transfers;
use super::view::View;
use crate::protocol::crypto::{Rng, Secret};
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::identity::keypair;
use crate::protocol::proto::{self, TicketKind, nearby_request::Kind};
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::{Contact, NetCommand, NetEvent, RequestId};

const KNOCK_PAUSE: Duration = Duration::from_secs(1);
const REDIAL_PAUSE: Duration = Duration::from_secs(3);
const LOOKUP_LIMIT: Duration = Duration::from_secs(12);
/// The face stays open for this long after it was last needed, and a look-up's result is kept.
const LINGER: Duration = Duration::from_secs(5);
const MAX_LOOKUPS: usize = 16;
const NOT_FOUND: &str = "no device nearby has this link. Both must be on one network, and the sender \
    must still be offering it. A guest Wi-Fi, a VPN or the sender's firewall may keep the two apart";

pub(super) struct Nearby {
    /// The face's identity, while it is open.
    me: Option<PeerId>,
    needed_until: Tick,
    neighbours: Vec<Contact>,
    lookups: Vec<Lookup>,
    knocks: BTreeMap<RequestId, (Link, PeerId)>,
    next_knock: Tick,
    rng: Rng,
}

struct Lookup {
    link: Link,
    gives_up: Tick,
    ticket: Option<Vec<u8>>,
}

impl Nearby {
    pub fn new(rng: Rng) -> Self {
        let (me, needed_until, neighbours, lookups, knocks, next_knock) = Default::default();
        Self { me, needed_until, neighbours, lookups, knocks, next_knock, rng }
    }

    pub fn new_link(&mut self, expires: u64) -> String {
        Link::new(TicketKind::Nearby, expires, self.rng.random(), self.rng.random()).to_text()
    }

    /// The text of the ticket behind a link. Ask again while it is `Ok(None)`.
    pub fn look_up(&mut self, view: View, link: Link) -> Result<Option<String>> {
        let now = view.now;
        link.check(now, TicketKind::Nearby).map_err(|error| error.explain_link())?;
        view.check_way(Way::Nearby)?;
        let is_over =
            |l: &mut Lookup| l.link == link && (l.ticket.is_some() || now.tick >= l.gives_up);
        if let Some(Lookup { ticket, .. }) = self.lookups.extract_if(.., is_over).next() {
            let ticket = ticket.ok_or(Error::new(ErrorKind::NotFound, NOT_FOUND))?;
            return Ok(Some(armour::wrap(&with_link(ticket, &link))));
        }
        if self.lookups.len() < MAX_LOOKUPS && self.lookups.iter().all(|open| open.link != link) {
            self.lookups.push(Lookup { link, gives_up: now.tick + LOOKUP_LIMIT, ticket: None });
            self.next_knock = now.tick;
        }
        Ok(None)
    }

    /// Opens the face, knocks, and closes it, as needed.
    pub fn advance(&mut self, view: View, transfers: &mut Transfers) -> Option<Event> {
        let now = view.now;
        self.lookups.retain(|lookup| now.tick < lookup.gives_up + LINGER);
        let is_live = |transfer: &Transfer| transfer.outcome().is_none() || transfer.is_talking();
        if (!self.lookups.is_empty() || transfers.nearby().any(is_live))
            && view.check_way(Way::Nearby).is_ok()
        {
            self.needed_until = now.tick + LINGER;
        }
        if now.tick >= self.needed_until {
            self.me.take()?;
            self.neighbours.clear();
            self.knocks.clear();
            transfers.direct.close();
            return Some(Event::QueueEmpty);
        }
        let me = *self.me.get_or_insert_with(|| {
            let identity = keypair(&Secret::random(&mut self.rng));
            let me = libp2p::identity::PublicKey::from(identity.public()).to_peer_id();
            transfers.direct.connections.command(NetCommand::Assume(identity.into()));
            me
        });
        if now.tick < self.next_knock {
            return None;
        }
        self.next_knock = now.tick + KNOCK_PAUSE;
        self.knock(now, me, transfers);
        // Whoever waits for a look-up then finds whether its time is up.
        (!self.lookups.is_empty()).then_some(Event::Link)
    }

    pub fn deadline(&self) -> Option<Tick> {
        self.me.map(|_| self.next_knock)
    }

    pub fn handle_net(
        &mut self,
        now: Now,
        transfers: &mut Transfers,
        event: &NetEvent,
    ) -> Option<Event> {
        let me = self.me?;
        transfers.direct.connections.handle(now, event);
        match event {
            NetEvent::Neighbours(neighbours) => {
                (self.neighbours, self.next_knock) = (neighbours.clone(), now.tick)
            }
            NetEvent::Connected { .. } => self.next_knock = now.tick,
            NetEvent::Response { id, .. } if transfers.direct.open.remove(id) => {
                return transfers.direct.is_idle().then_some(Event::QueueEmpty);
            }
            NetEvent::Response { id, frame } => {
                let (link, peer) = self.knocks.remove(id)?;
                let sealed = proto::NearbyResponse::decode(frame.clone()?).ok()?.ticket;
                let ticket =
                    link.locator().cipher.open(&sealed, proof(&link, me, peer).as_bytes())?;
                let is_its = |t: &&Transfer| {
                    t.direction == Direction::Receive && link_of(t) == Some(link.clone())
                };
                let download = transfers.nearby().find(is_its).map(|transfer| transfer.id);
                if let Some(id) = download {
                    transfers.on_meeting(now, id, peer);
                }
                self.lookups.iter_mut().find(|lookup| lookup.link == link)?.ticket = Some(ticket);
                return Some(Event::Link);
            }
            _ => {}
        }
        None
    }

    /// The answer to a neighbour; `None` if the request was malformed.
    pub fn on_request(
        &mut self,
        now: Now,
        transfers: &mut Transfers,
        peer: PeerId,
        frame: Bytes,
    ) -> Option<Bytes> {
        let (me, mut answer) = (self.me?, proto::NearbyResponse { is_heard: true, ticket: vec![] });
        match proto::NearbyRequest::decode(frame).ok()?.kind? {
            Kind::Packet(packet) => {
                transfers.on_direct_packet(now, peer, &Packet::from_proto(packet)?)
            }
            Kind::Knock(knock) => {
                let knock = blake3::Hash::from_slice(&knock).ok()?;
                let offers = transfers.nearby().filter(|t| t.direction == Direction::Send);
                let mut offers = offers.filter_map(|t| link_of(t).zip(t.nearby.as_ref()));
                if let Some((link, offer)) = offers.find(|(link, _)| proof(link, peer, me) == knock)
                {
                    let cipher = link.locator().cipher;
                    answer.ticket = cipher.seal(&offer.ticket, knock.as_bytes(), &mut self.rng);
                }
            }
        }
        Some(answer.encode_to_vec().into())
    }

    /// For each look-up, and each download that has lost its sender.
    fn knock(&mut self, now: Now, me: PeerId, transfers: &mut Transfers) {
        let direct = &transfers.direct;
        let is_lost = |transfer: &&Transfer| {
            transfer.direction == Direction::Receive
                && transfer.is_talking()
                && !direct
                    .peer(transfer.id)
                    .is_some_and(|peer| direct.connections.is_ready(now, &peer))
        };
        let lookups = self.lookups.iter().filter(|lookup| lookup.ticket.is_none());
        let lost = transfers.nearby().filter(is_lost).filter_map(link_of);
        let sought: Vec<_> = lookups.map(|lookup| lookup.link.clone()).chain(lost).collect();
        let direct = &mut transfers.direct;
        for (neighbour, link) in
            self.neighbours.iter().flat_map(|n| sought.iter().map(move |l| (n, l)))
        {
            direct.connections.connect(now, neighbour, REDIAL_PAUSE);
            let (peer, knock) = (neighbour.peer, (link.clone(), neighbour.peer));
            if direct.connections.is_connected(&peer)
                && self.knocks.values().all(|open| *open != knock)
            {
                let kind = Kind::Knock(proof(link, me, peer).as_bytes().into());
                self.knocks.insert(direct.request(now, peer, kind), knock);
            }
        }
    }
}

fn link_of(transfer: &Transfer) -> Option<Link> {
    Link::parse(&transfer.nearby.as_ref()?.link).ok()
}

/// It is of no use between any other two peers.
fn proof(link: &Link, receiver: PeerId, sender: PeerId) -> blake3::Hash {
    let key = link.locator().cipher.derive("spores/1 nearby knock");
    key.mac(&[&receiver.to_bytes(), &sender.to_bytes()])
}
