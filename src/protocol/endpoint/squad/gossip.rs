//! Keeping the members' logs alike, by gossip and anti-entropy.
//!
//! A new update goes out at once on the gossip topic. Gossip has no history and no receipts, so on
//! connecting, and after any update but a `Presence`, two members also run push-pull anti-entropy
//! (a *sync*): they compare summaries of what they have, and send each other the rest.

use bytes::Bytes;
use libp2p::PeerId;
use prost::Message;

use super::log::{EDITION, versions};
use super::roster::mark_of;
use super::sibling::ROUTINE_SYNC;
use super::{Squad, SquadContext};
use crate::protocol::crypto::Secret;
use crate::protocol::identity::Descriptor;
use crate::protocol::proto::{self, PairRequest, PairResponse, Signed, Standing, Sync, UpdateKind};
use crate::protocol::proto::{act::Change, pair_request, squad_request, squad_response};
use crate::protocol::time::{Now, Tick, earliest};
use crate::protocol::transport::{NetCommand, Protocol, RequestId};

const GOSSIP_KEY: &str = "spores/1 squad gossip";

/// An update for a sibling that cannot be reached directly, to go by way of the guards.
pub(crate) struct Beacon {
    pub device: PeerId,
    pub to: Descriptor,
    pub key: Secret,
    pub update: Signed,
}

impl Squad {
    /// Adds an update of this device's own to the log, and tells the others.
    pub fn write(&mut self, context: &mut SquadContext, kind: UpdateKind, body: &impl Message) {
        if self.is_alone() {
            return;
        }
        let Some(update) = self.log.write(context.now, context.keys, kind, body.encode_to_vec())
        else {
            return;
        };
        if let Some(key) = self.key() {
            let sealed = key.derive(GOSSIP_KEY).seal_message(&update, &[], context.rng);
            context.connections.command(NetCommand::Publish(sealed));
        }
        self.has_forgotten |= super::log::is_of_links(kind);
        if kind != UpdateKind::Presence {
            self.has_changed = true;
            self.siblings.values_mut().for_each(|sibling| sibling.sync_soon(context.now));
        }
    }

    /// False if the message was not sealed by a member.
    pub fn on_gossip(&mut self, now: Now, sealed: &[u8]) -> bool {
        let plain = self.key().and_then(|key| key.derive(GOSSIP_KEY).open(sealed, &[]));
        plain.map(|update| self.on_update(now, &update)).is_some()
    }

    pub fn on_update(&mut self, now: Now, update: &[u8]) {
        self.absorb_updates(now, Signed::decode(update).into_iter().collect());
    }

    /// Call when a connection to a peer opens or closes. False if it is no sibling.
    pub fn on_connection(&mut self, now: Now, peer: &PeerId, is_connected: bool) -> bool {
        let Some(sibling) = self.siblings.get_mut(peer) else { return false };
        sibling.is_connected = is_connected;
        sibling.seek(now);
        sibling.sync_soon(now);
        true
    }

    /// Call when this device may have moved, or has slept.
    pub fn seek_all(&mut self, now: Now) {
        for sibling in self.siblings.values_mut() {
            sibling.seek(now);
            sibling.sync_soon(now);
        }
    }

    /// Call when this device's addresses have changed.
    pub fn on_move(&mut self, now: Now) {
        for sibling in self.siblings.values_mut() {
            sibling.knows_our_place = false;
            sibling.announce(now);
        }
        self.seek_all(now);
    }

    pub fn advance(&mut self, context: &mut SquadContext) {
        let mut due = Vec::new();
        for (peer, sibling) in &mut self.siblings {
            if !sibling.is_connected {
                sibling.call(context.now, context.connections);
            } else if sibling.open.is_none() && sibling.sync.fire(context.now) {
                due.push(*peer);
            }
        }
        for peer in due {
            self.send_sync(context, peer, self.summary());
        }
    }

    pub fn deadline(&self) -> Option<Tick> {
        let siblings = self.siblings.values().map(|sibling| match sibling.is_connected {
            true => sibling.open.is_none().then(|| sibling.sync.due()),
            false => Some(sibling.next_call()),
        });
        earliest(siblings)
    }

    pub fn next_beacon(&self) -> Option<Tick> {
        let absent = self.siblings.values().filter(|sibling| sibling.needs_beacons());
        absent.map(|sibling| sibling.beacon.due()).min()
    }

    pub fn poll_beacons(&mut self, now: Now) -> Vec<Beacon> {
        let mut beacons = Vec::new();
        for (peer, sibling) in &mut self.siblings {
            if sibling.needs_beacons()
                && sibling.beacon.fire(now)
                && let Some(to) = sibling.descriptor_for(true).cloned()
                && let Some(key) = self.roster.oldest_key_of(peer).cloned()
                && let Some(update) = self.log.signed(&(self.me, UpdateKind::Presence)).cloned()
            {
                beacons.push(Beacon { device: *peer, to, key, update });
            }
        }
        beacons
    }

    pub fn on_sync(
        &mut self,
        context: &mut SquadContext,
        from: &PeerId,
        mut sync: Sync,
    ) -> Option<Sync> {
        self.absorb(context, from, &mut sync);
        // What just came may have been the speaker's own removal.
        self.is_sibling(from).then(|| self.answer_to(&sync))
    }

    /// False if the request was not the squad's.
    pub fn on_response(
        &mut self,
        context: &mut SquadContext,
        id: RequestId,
        frame: Option<Bytes>,
    ) -> bool {
        let asked = self.siblings.iter_mut().find(|(_, sibling)| sibling.open == Some(id));
        let Some((&peer, sibling)) = asked else { return false };
        sibling.open = None;
        match std::mem::take(&mut sibling.is_pleading) {
            true => self.on_plea_answered(context, peer, frame),
            false => self.on_sync_answered(context, peer, frame),
        }
        true
    }

    fn on_sync_answered(&mut self, context: &mut SquadContext, peer: PeerId, frame: Option<Bytes>) {
        let response = frame.and_then(|frame| proto::SquadResponse::decode(frame).ok());
        let Some(squad_response::Kind::Sync(mut sync)) = response.and_then(|r| r.kind) else {
            return self.plead(context, peer);
        };
        let has_learnt = self.absorb(context, &peer, &mut sync);
        let next = self.answer_to(&sync);
        let Some(sibling) = self.siblings.get_mut(&peer) else { return };
        let is_lacking = !next.acts.is_empty() || !next.notes.is_empty();
        // Once only for the same gap, or a sibling that refuses an update would get it for ever.
        if has_learnt || (is_lacking && !std::mem::replace(&mut sibling.has_been_offered, true)) {
            return self.send_sync(context, peer, next);
        }
        sibling.has_been_offered = false;
        if !is_lacking {
            (sibling.is_in_step, sibling.knows_our_place) = (true, true);
            sibling.sync.restart(context.now, ROUTINE_SYNC);
        }
    }

    /// The standing of a peer whose sync was refused, and who has sent its acts as a *plea*.
    pub(super) fn on_plea(
        &mut self,
        context: &mut SquadContext,
        peer: PeerId,
        plea: Sync,
    ) -> Standing {
        // A former sibling may be speaking for a new squad, which this device is about to join.
        let is_former = self.former_siblings.contains(&peer)
            && plea.acts.first().map(mark_of) == Some(self.former_founding);
        if self.roster.members.is_empty() {
            return if is_former { Standing::Left } else { Standing::Stranger };
        }
        let was_admitted = self.roster.has_admitted(&peer);
        let mut trial = self.roster.clone();
        if trial.merge(plea.acts, context.keys) {
            // From a device that was removed, only a dispute counts: it may be the owner's, and the
            // device that removed it a thief's.
            let counts =
                if trial.is_disputed { was_admitted } else { trial.members.contains_key(&peer) };
            if counts {
                self.roster = trial;
                self.on_roster(context);
            }
        }
        match self.standing {
            Standing::Disputed if was_admitted => Standing::Disputed,
            _ if self.is_sibling(&peer) => Standing::Member,
            _ if self.roster.has_admitted(&peer) => Standing::Removed,
            _ if is_former => Standing::Left,
            _ => Standing::Stranger,
        }
    }

    /// A sync of all that this device has, for a device that has nothing.
    pub fn everything(&self) -> Sync {
        self.answer_to(&Sync::default())
    }

    /// Sends all acts to a sibling that would not sync: it may not have heard of this device yet,
    /// or may have removed it.
    fn plead(&mut self, context: &mut SquadContext, peer: PeerId) {
        let plea = Sync { acts: self.roster.beyond(&[]), ..Sync::default() };
        let frame = PairRequest { kind: Some(pair_request::Kind::Plea(plea)) }.encode_to_vec();
        if context.connections.is_connected(&peer)
            && let Some(sibling) = self.siblings.get_mut(&peer)
        {
            let id = context.connections.request(context.now, Protocol::Pairing, peer, frame);
            (sibling.open, sibling.is_pleading) = (Some(id), true);
        }
    }

    fn on_plea_answered(&mut self, context: &mut SquadContext, peer: PeerId, frame: Option<Bytes>) {
        let response = frame.and_then(|frame| PairResponse::decode(frame).ok()).unwrap_or_default();
        // A thief could say anything, and leave no trace. Only the first release has no proof to give.
        let (standing, is_believed) = (response.standing(), !self.of_this_edition.contains(&peer));
        match standing {
            _ if self.roster.merge(response.proof, context.keys) => self.on_roster(context),
            Standing::Removed if is_believed => self.be_removed(context),
            Standing::Disputed if is_believed => self.freeze(context),
            Standing::Left => drop(self.enact(context, Change::Remove(peer.to_bytes()))),
            _ => {}
        }
    }

    fn summary(&self) -> Sync {
        Sync {
            known_acts: self.roster.marks(),
            known_notes: self.log.summary(),
            edition: EDITION,
            ..Sync::default()
        }
    }

    fn answer_to(&self, theirs: &Sync) -> Sync {
        Sync {
            acts: self.roster.beyond(&theirs.known_acts),
            notes: self.log.beyond(&versions(&theirs.known_notes), theirs.edition),
            ..self.summary()
        }
    }

    /// True if anything was news.
    pub(super) fn absorb(
        &mut self,
        context: &mut SquadContext,
        from: &PeerId,
        sync: &mut Sync,
    ) -> bool {
        let has_new_acts = self.roster.merge(std::mem::take(&mut sync.acts), context.keys);
        if has_new_acts {
            self.on_roster(context);
        }
        let has_new_updates = self.absorb_updates(context.now, std::mem::take(&mut sync.notes));
        if has_new_updates {
            // Updates that came by a sync were not gossiped to the other siblings.
            let others = self.siblings.iter_mut().filter(|(peer, _)| *peer != from);
            others.for_each(|(_, sibling)| sibling.sync_soon(context.now));
        }
        has_new_acts || has_new_updates
    }

    fn send_sync(&mut self, context: &mut SquadContext, peer: PeerId, sync: Sync) {
        let request = proto::SquadRequest { kind: Some(squad_request::Kind::Sync(sync)) };
        if let Some(sibling) = self.siblings.get_mut(&peer) {
            let frame = request.encode_to_vec();
            sibling.open =
                Some(context.connections.request(context.now, Protocol::Squad, peer, frame));
        }
    }
}
