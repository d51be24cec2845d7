//! The endpoint's part in its squad: what it tells its siblings, and what it does on their word.

use bytes::Bytes;
use libp2p::{Multiaddr, PeerId};
use prost::Message;
use rand::seq::IteratorRandom;

use super::custody::{Consignment, CustodyEvent};
use super::event::Event;
use super::squad::{DeviceStatus, EDITION, SquadContext, SquadEvent, SquadStatus};
use super::transfer::Packet;
use super::view::View;
use super::{Context, Endpoint, Introduction};
use crate::protocol::identity::Descriptor;
use crate::protocol::proto::{self, UpdateKind, squad_request, squad_response};

/// Enough for a new device to find its way into the swarm.
const WELCOME_PEERS: usize = 32;

impl Endpoint {
    pub fn squad_status(&self, view: View) -> SquadStatus {
        let (own, round) = (view.relay.descriptor(), self.round);
        let own = DeviceStatus {
            open_transfers: self.transfers.iter().filter(|transfer| transfer.is_open()).count(),
            ..DeviceStatus::of(own.peer(), Some(own), view.uptime, round, view.now)
        };
        let held = |peer: &PeerId| self.custody.bytes_for(peer);
        SquadStatus::of(&self.squad, own, view.now, round, view.connections, held)
    }

    /// The answer to a sibling's request; `None` if it was malformed, or not a sibling's.
    pub fn handle_sibling(
        &mut self,
        cx: &mut Context,
        peer: PeerId,
        frame: Bytes,
    ) -> Option<Bytes> {
        self.squad.is_sibling(&peer).then_some(())?;
        self.events.insert(Event::Squad);
        let kind = match proto::SquadRequest::decode(frame).ok()?.kind? {
            squad_request::Kind::Sync(sync) => {
                let context = &mut SquadContext::new(cx.now, cx.host, &mut self.rng);
                squad_response::Kind::Sync(self.squad.on_sync(context, &peer, sync)?)
            }
            squad_request::Kind::Handover(handover) => {
                squad_response::Kind::Taken(self.take_handover(cx, handover))
            }
            squad_request::Kind::Deposit(deposit) => {
                let consignment = Consignment::deposited(cx.now, peer, deposit)?;
                squad_response::Kind::Taken(self.custody.keep(cx.now, consignment))
            }
        };
        Some(proto::SquadResponse { kind: Some(kind) }.encode_to_vec().into())
    }

    /// The same for a device that wants to join, or to know whether it is still a member.
    pub fn handle_pairing(
        &mut self,
        cx: &mut Context,
        peer: PeerId,
        frame: Bytes,
    ) -> Option<Bytes> {
        let context = &mut SquadContext::new(cx.now, cx.host, &mut self.rng);
        let mut response = self.squad.on_pair_request(context, peer, frame)?;
        self.events.insert(Event::Squad);
        if let Some(welcome) = &mut response.welcome {
            // A squad that was founded just now has no updates yet.
            self.handle_squad_events(cx);
            let sampling = cx.relay.sampling();
            welcome.squad = Some(self.squad.everything());
            welcome.seeds = sampling.seeds.to_record().addresses;
            let relays = sampling.relays(cx.now).map(|relay| relay.signed.clone());
            welcome.peers = relays.sample(&mut self.rng, WELCOME_PEERS);
        }
        Some(response.encode_to_vec().into())
    }

    pub fn handle_custody(&mut self, cx: &mut Context, event: CustodyEvent) {
        self.custody.on_disk(cx.now, &mut cx.host.connections, event);
        self.events.insert(Event::Squad);
    }

    pub(super) fn handle_squad_events(&mut self, cx: &mut Context) {
        let (now, mut is_untold, mut is_new_here) = (cx.now, false, false);
        for event in self.squad.take_events() {
            self.events.insert(Event::Squad);
            let (squad, guards) = (&self.squad, &mut self.router.guards.sample);
            match event {
                SquadEvent::Members { has_lost_one } => {
                    is_untold = true;
                    guards.on_members(squad.removals(), has_lost_one);
                    guards.dismiss(|peer| squad.is_sibling(peer));
                    self.custody.tidy(now, |peer| squad.is_sibling(peer));
                    self.transfers.forget_routes(now, |_| true);
                    self.on_swarm_changed();
                }
                SquadEvent::Outdated => is_untold = true,
                SquadEvent::Joined(welcome) => {
                    is_new_here = true;
                    guards.yield_to_squad(false);
                    let seeds = welcome.seeds.into_iter().filter_map(|seed| seed.try_into().ok());
                    let peers = welcome.peers.into_iter().take(WELCOME_PEERS);
                    let peers = peers.filter_map(Descriptor::verify).collect();
                    self.introduction = Some(Introduction { seeds: seeds.collect(), peers });
                }
                SquadEvent::Presence => self.links.review_soon(),
                SquadEvent::Guards(record) => {
                    if !record.guards.is_empty() && std::mem::take(&mut is_new_here) {
                        guards.yield_to_squad(true);
                    }
                    let me = cx.relay.descriptor().peer();
                    guards.merge(now, record);
                    guards.dismiss(|peer| *peer == me || squad.is_sibling(peer));
                }
                SquadEvent::TransferGone(device, id) => self.custody.discard_transfer(device, id),
            }
        }
        if is_untold {
            self.tell_presence(cx);
            self.tell(cx, UpdateKind::History, &cx.host.uptime.to_proto());
            self.tell(cx, UpdateKind::Guards, &self.router.guards.sample.to_record());
            self.tell_links(cx);
            self.transfer_list.forget();
        }
    }

    /// Sends beacons and `held` notices, and hands packets over.
    pub(super) fn advance_custody(&mut self, cx: &mut Context) {
        if self.squad.is_alone() {
            return;
        }
        let is_due = self.squad.next_beacon().is_some_and(|due| due <= cx.now.tick);
        if is_due && self.router.guards_up(cx.now).next().is_some() {
            for beacon in self.squad.poll_beacons(cx.now) {
                self.router.send_beacon(cx.view(&self.squad), beacon);
            }
        }
        self.custody.advance(cx.now, &mut cx.host.connections, &self.squad);
        self.custody.send_notices(cx.view(&self.squad), &mut self.router);
    }

    pub(super) fn advance_squad(&mut self, cx: &mut Context) {
        if !self.squad.is_alone()
            && let Some(list) = self.transfer_list.poll(cx.now, &self.transfers, &mut self.rng)
        {
            self.tell(cx, UpdateKind::Transfers, &list);
            self.tell_layers(cx);
        }
        let context = &mut SquadContext::new(cx.now, cx.host, &mut self.rng);
        if self.joining.as_mut().is_some_and(|joining| joining.advance(context)) {
            self.events.insert(Event::Squad);
        }
        self.squad.advance(context);
        let expiry = self.squad.next_expiry(cx.now);
        if std::mem::replace(&mut self.invitation_expiry, expiry) != expiry {
            self.events.insert(Event::Squad);
        }
    }

    pub(super) fn tell_presence(&mut self, cx: &mut Context) {
        let (start, end) = cx.host.uptime.latest().unwrap_or_default();
        let presence = proto::Presence {
            descriptor: Some(cx.relay.descriptor().signed.clone()),
            addresses: cx.relay.listeners().iter().map(Multiaddr::to_vec).collect(),
            start,
            end,
            endpoint: self
                .router
                .uses_guards()
                .then(|| self.router.access.descriptor().signed.clone()),
            edition: EDITION,
        };
        self.tell(cx, UpdateKind::Presence, &presence);
    }

    pub(super) fn tell_links(&mut self, cx: &mut Context) {
        if !self.squad.is_alone() {
            self.tell(cx, UpdateKind::Links, &self.links.records_for_siblings());
            self.tell(
                cx,
                UpdateKind::Spares,
                &self.links.spares_for_siblings(cx.now, &self.router),
            );
            self.tell_layers(cx);
        }
    }

    pub(super) fn tell_layers(&mut self, cx: &mut Context) {
        if !self.squad.is_alone() {
            let layers = self.links.layers_for_siblings(cx.now, &self.router, &self.transfers);
            self.tell(cx, UpdateKind::Layers, &layers);
        }
    }

    pub(super) fn tell(&mut self, cx: &mut Context, kind: UpdateKind, body: &impl Message) {
        self.squad.write(&mut SquadContext::new(cx.now, cx.host, &mut self.rng), kind, body);
    }

    /// False if the sibling that brought it should keep it for now.
    fn take_handover(&mut self, cx: &Context, handover: proto::Handover) -> bool {
        let (proto::Handover { device, expires, parcel }, view) = (handover, cx.view(&self.squad));
        let Ok(device) = PeerId::from_bytes(&device) else { return false };
        if device == cx.relay.descriptor().peer() {
            let read = |packet| self.transfers.on_packet(view, &mut self.router, &packet, true);
            return Packet::parse(parcel).is_none_or(read);
        }
        let consignment = Consignment::parse(device, expires, parcel);
        self.squad.is_sibling(&device) && consignment.is_some_and(|c| self.custody.keep(cx.now, c))
    }
}
