//! One person's devices: who they are, and what they tell each other.
//!
//! Members trust each other with presence and routes, but not with content: a sibling can neither
//! read a transfer nor finish it. A stolen member knows all that the squad knew until it is
//! removed.

mod gossip;
mod invitation;
mod joining;
mod log;
mod pairing;
mod roster;

mod sibling;
mod standby;
mod status;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use libp2p::PeerId;
use prost::Message;

pub(crate) use gossip::Beacon;
pub(crate) use invitation::Invitation;
pub(crate) use joining::{JoinProgress, Joining};
use log::Log;
pub(crate) use log::{EDITION, MAX_UPDATE_LEN};
pub(crate) use pairing::InviteProgress;
pub(crate) use roster::MAX_NAME_LEN;
use roster::Roster;
use sibling::Sibling;
pub(crate) use standby::Standby;
pub use status::{DeviceStatus, SquadStatus};

use crate::protocol::availability::Uptime;
use crate::protocol::crypto::{Rng, Secret};
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::host::Host;
use crate::protocol::identity::{Descriptor, Keys};
use crate::protocol::onion::TransferId;
use crate::protocol::proto::{self, Signed, Standing, UpdateKind, act::Change};
use crate::protocol::time::Now;
use crate::protocol::transport::{Connections, NetCommand, ShortId};

/// Room for every act of a squad, and a page of updates.
pub(crate) const MAX_SQUAD_FRAME: usize = 800 * 1024;
/// The keys kept of a squad that was left, for the tails that are still out there.
const FORMER_KEYS: usize = 8;

const FROZEN: &str = "the squad is frozen: a device removed another while it was being \
    removed itself, so one of them may be stolen. Run `spores squad leave` on each device that you \
    trust, and pair those again";
const REMOVED: &str = "this device was removed from its squad, and is on its own again";

pub(crate) struct Squad {
    me: PeerId,
    roster: Roster,
    log: Log,
    /// The other members; none while the squad is frozen.
    siblings: BTreeMap<PeerId, Sibling>,
    /// `Disputed` in a frozen squad, and `Removed` from a removal until the next pairing.
    standing: Standing,
    former_siblings: BTreeSet<PeerId>,
    former_keys: Vec<Secret>,
    former_founding: u64,
    invitations: Vec<proto::InvitationRecord>,
    /// The siblings that have ever run this edition, whatever they say now.
    of_this_edition: BTreeSet<PeerId>,
    /// What the network was last told.
    announced: (BTreeSet<PeerId>, Option<String>),
    /// The share of the last day that this device was online.
    recent_share: f64,
    events: Vec<SquadEvent>,
    has_changed: bool,
    /// An update has been replaced that may have named a link or a transfer.
    has_forgotten: bool,
}

/// What the squad needs from the rest of the endpoint.
pub(crate) struct SquadContext<'a> {
    pub now: Now,
    pub rng: &'a mut Rng,
    pub keys: &'a Keys,
    pub connections: &'a mut Connections,
}

impl<'a> SquadContext<'a> {
    pub fn new(now: Now, host: &'a mut Host, rng: &'a mut Rng) -> Self {
        Self { now, rng, keys: &host.keys, connections: &mut host.connections }
    }
}

/// What the rest of the endpoint must act on.
pub(crate) enum SquadEvent {
    /// The members or the key have changed, so tails are out of date.
    Members {
        has_lost_one: bool,
    },
    /// This device has just joined; the welcome holds the way into the swarm.
    Joined(proto::Welcome),
    /// An update of this device's own came back newer than it knew, so it should write all its
    /// updates again.
    Outdated,
    /// A sibling has said where it is, and which onion key it has.
    Presence,
    Guards(proto::GuardsRecord),
    TransferGone(PeerId, TransferId),
}

impl Squad {
    pub fn new(record: proto::SquadRecord, context: &mut SquadContext) -> Self {
        let peer = |bytes: &Vec<u8>| PeerId::from_bytes(bytes).ok();
        let mut squad = Self {
            me: context.keys.peer(),
            roster: Roster::default(),
            log: Log::default(),
            siblings: BTreeMap::new(),
            standing: record.standing(),
            former_siblings: record.former_siblings.iter().filter_map(peer).collect(),
            former_keys: record.former_keys.iter().filter_map(|key| Secret::parse(key)).collect(),
            former_founding: record.former_founding,
            invitations: record.invitations,
            of_this_edition: record.of_edition_two.iter().filter_map(peer).collect(),
            announced: Default::default(),
            recent_share: 0.0,
            events: Vec::new(),
            has_changed: false,
            has_forgotten: false,
        };
        squad.roster.merge(record.acts, context.keys);
        squad.on_roster(context);
        squad.absorb_updates(context.now, record.notes);
        (squad.has_changed, squad.has_forgotten) = (false, false);
        squad
    }

    pub fn is_alone(&self) -> bool {
        self.siblings.is_empty()
    }

    pub fn is_frozen(&self) -> bool {
        self.standing == Standing::Disputed
    }

    pub fn is_sibling(&self, peer: &PeerId) -> bool {
        self.siblings.contains_key(peer)
    }

    pub fn siblings(&self) -> &BTreeSet<PeerId> {
        &self.announced.0
    }

    /// The siblings that a cell can be sealed to, as a route with or without guards names them.
    pub fn descriptors(&self, now: Now, uses_guards: bool) -> impl Iterator<Item = &Descriptor> {
        let known =
            self.siblings.values().filter_map(move |sibling| sibling.descriptor_for(uses_guards));
        known.filter(move |descriptor| descriptor.is_honoured(now))
    }

    /// Whether a sibling runs the first release, whose tails name the lasting identities.
    pub fn has_old_sibling(&self) -> bool {
        self.siblings.values().any(|sibling| sibling.edition.is_some_and(|e| e < EDITION))
    }

    pub fn has_unguarded_sibling(&self) -> bool {
        self.siblings.values().any(|s| s.edition >= Some(EDITION) && s.endpoint.is_none())
    }

    /// Names the set of devices that have been removed. It is zero for none.
    pub fn removals(&self) -> u64 {
        self.roster.removed.iter().fold(0, |all, peer| all ^ ShortId::of(peer).to_u64())
    }

    pub fn uptime(&self) -> Vec<&Uptime> {
        self.siblings.values().map(|sibling| &sibling.uptime).collect()
    }

    /// The key for new tails, unless this device is alone.
    pub fn key(&self) -> Option<&Secret> {
        self.roster.key().filter(|_| !self.is_alone())
    }

    /// Every key under which a tail may have been made. An old one gives a removed device no more
    /// than a way to find members that it knows already.
    pub fn all_keys(&self) -> impl Iterator<Item = &Secret> {
        self.roster.keys().chain(&self.former_keys)
    }

    pub fn standby(&self, device: &PeerId) -> Option<&Standby> {
        self.siblings.get(device).map(|sibling| &sibling.standby)
    }

    /// The siblings that are not connected, and what each has left.
    pub fn away(&self) -> impl Iterator<Item = (PeerId, &Standby)> {
        let away = self.siblings.iter().filter(|(_, sibling)| !sibling.is_connected);
        away.map(|(peer, sibling)| (*peer, &sibling.standby))
    }

    /// Where packets for `device` should go now: to it, or to a sibling that is online much more
    /// than this device is.
    pub fn next_keeper(
        &self,
        now: Now,
        connections: &Connections,
        device: &PeerId,
    ) -> Option<PeerId> {
        const MARGIN: f64 = 0.1;
        let is_ready = |peer: &PeerId| connections.is_ready(now, peer);
        if is_ready(device) {
            return Some(*device);
        }
        let better = self.siblings.iter().filter(|(peer, sibling)| {
            is_ready(peer) && sibling.recent_share > self.recent_share + MARGIN
        });
        better.max_by(|a, b| a.1.recent_share.total_cmp(&b.1.recent_share)).map(|(peer, _)| *peer)
    }

    /// Of the siblings that are in reach, the one that is online most.
    pub fn steadiest(&self, now: Now, connections: &Connections) -> Option<PeerId> {
        let ready = self.siblings.iter().filter(|(peer, _)| connections.is_ready(now, peer));
        ready.max_by(|a, b| a.1.recent_share.total_cmp(&b.1.recent_share)).map(|(peer, _)| *peer)
    }

    /// Call once a round.
    pub fn review_presence(&mut self, now: Now, own: &Uptime, round: Duration) {
        for sibling in self.siblings.values_mut() {
            sibling.recent_share = sibling::recent_share(&sibling.uptime, now, round);
        }
        self.recent_share = sibling::recent_share(own, now, round);
    }

    pub fn on_descriptor(&mut self, now: Now, descriptor: &Descriptor) {
        if let Some(sibling) = self.siblings.get_mut(&descriptor.peer()) {
            sibling.on_descriptor(now, descriptor);
        }
    }

    /// Removes the sibling with this name or peer id, for good.
    pub fn remove(&mut self, context: &mut SquadContext, wanted: &str) -> Result<PeerId> {
        self.check_not_frozen()?;
        let device = self.find(wanted)?;
        if !self.enact(context, Change::Remove(device.to_bytes())) {
            let message = "the squad's log is full: run `spores squad leave` on each device that \
                           you keep, and pair them again";
            return Err(Error::new(ErrorKind::Limit, message));
        }
        Ok(device)
    }

    /// Makes this device a squad of one. The others remove it when they next meet it.
    pub fn leave(&mut self, context: &mut SquadContext) {
        let roster = std::mem::take(&mut self.roster);
        if roster.members.len() > 1 {
            self.former_founding = roster.marks()[0];
            self.former_keys = roster.keys().take(FORMER_KEYS).cloned().collect();
            self.former_siblings = roster.members.into_keys().collect();
        }
        self.standing = Standing::Unspecified;
        self.invitations.clear();
        self.on_roster(context);
    }

    pub fn take_events(&mut self) -> Vec<SquadEvent> {
        std::mem::take(&mut self.events)
    }

    /// Whether something has changed that should be stored at once.
    pub fn has_changed(&self) -> bool {
        self.has_changed
    }

    /// With it, whether the earlier ones must be scrubbed.
    pub fn take_record(&mut self) -> (proto::SquadRecord, bool) {
        self.has_changed = false;
        (self.to_record(), std::mem::take(&mut self.has_forgotten))
    }

    pub fn to_record(&self) -> proto::SquadRecord {
        proto::SquadRecord {
            acts: self.roster.beyond(&[]),
            notes: self.log.all(),
            standing: self.standing.into(),
            former_siblings: self.former_siblings.iter().map(|peer| peer.to_bytes()).collect(),
            former_keys: self.former_keys.iter().map(|key| key.expose().to_vec()).collect(),
            former_founding: self.former_founding,
            invitations: self.invitations.clone(),
            of_edition_two: self.of_this_edition.iter().map(|peer| peer.to_bytes()).collect(),
        }
    }

    pub fn warning(&self) -> Option<&'static str> {
        match self.standing {
            Standing::Disputed => Some(FROZEN),
            Standing::Removed => Some(REMOVED),
            _ => None,
        }
    }

    /// The sibling with this name, or whose peer id starts or ends with `wanted`.
    fn find(&self, wanted: &str) -> Result<PeerId> {
        let is_it = |peer: &PeerId, name: &str| {
            let id = peer.to_string();
            name == wanted
                || (wanted.len() >= 6 && (id.starts_with(wanted) || id.ends_with(wanted)))
        };
        let matches = self.roster.members.iter().filter(|(peer, member)| is_it(peer, &member.name));
        let problem = match matches.map(|(peer, _)| *peer).collect::<Vec<_>>()[..] {
            [peer] if peer != self.me => return Ok(peer),
            [_] => "is this device itself: use `spores squad leave`",
            [] => "is not in this squad: `spores squad list` shows who is",
            _ => "could be several devices: give the peer id that `spores squad list` shows",
        };
        Err(Error::new(ErrorKind::Usage, format!("\"{wanted}\" {problem}")))
    }

    fn check_not_frozen(&self) -> Result<()> {
        match self.standing {
            Standing::Disputed => Err(Error::new(ErrorKind::Squad, FROZEN)),
            _ => Ok(()),
        }
    }

    fn enact(&mut self, context: &mut SquadContext, change: Change) -> bool {
        let is_done = self.roster.enact(Some(change), context.keys, context.rng);
        self.on_roster(context);
        is_done
    }

    fn be_removed(&mut self, context: &mut SquadContext) {
        self.leave(context);
        self.standing = Standing::Removed;
    }

    fn freeze(&mut self, context: &mut SquadContext) {
        self.standing = Standing::Disputed;
        self.on_roster(context);
    }

    /// Brings everything else into line with the roster.
    fn on_roster(&mut self, context: &mut SquadContext) {
        let now = context.now;
        if self.roster.is_disputed {
            self.standing = Standing::Disputed;
        }
        let is_active = self.standing != Standing::Disputed && !self.roster.members.is_empty();
        if is_active && !self.roster.members.contains_key(&self.me) {
            return self.be_removed(context);
        }
        // Concurrent changes leave no key that is known to exactly the members.
        if is_active && self.roster.key().is_none() {
            self.roster.enact(None, context.keys, context.rng);
        }
        let others = self.roster.members.keys().filter(|peer| is_active && **peer != self.me);
        let others: BTreeSet<PeerId> = others.copied().collect();
        self.siblings.retain(|peer, _| others.contains(peer));
        self.of_this_edition.retain(|peer| others.contains(peer));
        for peer in &others {
            let new = || Sibling::new(*peer, now, context.connections.is_connected(peer));
            self.siblings.entry(*peer).or_insert_with(new).sync_soon(now);
        }
        self.log.retain(|peer| !others.is_empty() && (others.contains(peer) || *peer == self.me));
        self.has_changed = true;

        let topic = self.key().map(|key| key.mac(&[b"spores/1 squad topic"]).to_string());
        if (&others, &topic) != (&self.announced.0, &self.announced.1) {
            let has_lost_one = !self.announced.0.is_subset(&others);
            self.announced = (others.clone(), topic.clone());
            context.connections.command(NetCommand::Squad { siblings: others, topic });
            self.events.push(SquadEvent::Members { has_lost_one });
        }
    }

    /// True if any update was news.
    fn absorb_updates(&mut self, now: Now, updates: Vec<Signed>) -> bool {
        let mut is_news = false;
        for signed in updates {
            let is_member = |peer: &PeerId| *peer == self.me || self.siblings.contains_key(peer);
            let Some(((author, kind), body)) = self.log.merge(signed, is_member) else { continue };
            is_news = true;
            self.has_changed |= kind != UpdateKind::Presence;
            self.has_forgotten |= log::is_of_links(kind);
            let Some(sibling) = self.siblings.get_mut(&author) else {
                self.events.push(SquadEvent::Outdated);
                continue;
            };
            match kind {
                UpdateKind::Presence => {
                    self.has_changed |= sibling.on_presence(now, &body) == Some(true);
                    if sibling.edition >= Some(EDITION) {
                        self.of_this_edition.insert(author);
                    }
                    self.events.push(SquadEvent::Presence);
                }
                UpdateKind::History => drop(sibling.on_history(&body)),
                UpdateKind::Guards => {
                    let record = proto::GuardsRecord::decode(&body[..]);
                    self.events.extend(record.map(SquadEvent::Guards));
                }
                _ => {
                    let gone = sibling.standby.on_update(kind, &body).into_iter();
                    self.has_forgotten |= gone.len() > 0;
                    self.events.extend(gone.map(|id| SquadEvent::TransferGone(author, id)));
                }
            }
        }
        is_news
    }
}
