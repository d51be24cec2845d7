//! The layer that one link keeps, and when a member of it is replaced.
//!
//! Any member can read the guards, so each new one is another draw for an attacker. As with Tor's
//! vanguards, no stall changes the members. They go only if this device's own cells find them gone.

use std::ops::Range;
use std::time::Duration;

use rand::RngExt;

use super::courier::Courier;
use super::pool::Draw;
use crate::protocol::crypto::Rng;
use crate::protocol::identity::Descriptor;
use crate::protocol::onion::Layer;
use crate::protocol::proto::{LayerMemberRecord, LayerRecord};
use crate::protocol::time::{DAY, HOUR, Now, Tick};
use crate::protocol::transport::ShortId;

/// At changing hours, or a member that sleeps at night might never be found.
const ROLL_CALL_PAUSE: Range<u64> = 8 * HOUR..16 * HOUR;
/// A member that has answered within this time is not called.
const RECENTLY: u64 = 20 * HOUR;
/// A member is gone once it has missed this many calls in a row, over this long.
const MAX_MISSES: u32 = 5;
const MAX_UNHEARD: u64 = 5 * DAY;
/// The budget for new members: this many at once, and then one in this time.
const BURST: u64 = 20;
const PRICE: u64 = 12 * HOUR;
/// All members are gone if none has passed on any of this many echoes.
const ECHOES: u32 = 6;
const ECHO_PAUSE: Duration = Duration::from_secs(3);
const PROBE_PAUSE: Duration = Duration::from_secs(30);

pub(super) struct KeptLayer {
    members: Vec<Member>,
    paid_until: u64,
    next_roll_call: u64,
    pub kept_until: u64,
    pub is_short: bool,
    /// Whether others may still send through it, so that it is looked after.
    pub is_open: bool,
    /// While it is being asked whether any member is left: the echoes sent, and the next step.
    probe: Option<(u32, Tick)>,
    next_probe: Tick,
}

/// What a probe asks for.
pub(super) enum ProbeStep {
    /// An echo.
    First,
    /// Another, since the earlier ones have not come back.
    Again,
    /// None has.
    Silence,
}

struct Member {
    descriptor: Descriptor,
    heard: u64,
    misses: u32,
    is_gone: bool,
}

impl KeptLayer {
    pub fn new(now: Now, draw: Draw, rng: &mut Rng) -> Self {
        let next_roll_call = now.unix() + rng.random_range(ROLL_CALL_PAUSE);
        let mut layer = Self::from_record(LayerRecord { next_roll_call, ..Default::default() });
        layer.admit(now, draw);
        layer
    }

    /// The members that can be sealed to.
    pub fn members(&self, now: Now) -> Layer {
        self.descriptors(|member| member.descriptor.is_honoured(now))
    }

    /// Has the layer probed, which shows whether a stall is its fault.
    pub fn suspect(&mut self, now: Now) {
        if self.probe.is_none() && now.tick >= self.next_probe {
            self.probe = Some((0, now.tick));
        }
    }

    /// With no guard up, or a queue that holds the echoes back, their loss says nothing.
    pub fn poll_probe(&mut self, courier: &Courier) -> Option<ProbeStep> {
        let (now, has_guard) = (courier.view.now, !courier.guards.is_empty());
        let (echoes, due) = self.probe.take().filter(|_| has_guard)?;
        if now.tick < due {
            self.probe = Some((echoes, due));
            return None;
        }
        if echoes < ECHOES {
            self.probe = Some((echoes + 1, now.tick + ECHO_PAUSE + 2 * courier.lag));
            return Some(if echoes == 0 { ProbeStep::First } else { ProbeStep::Again });
        }
        self.next_probe = now.tick + PROBE_PAUSE;
        (courier.is_idle() && now.since(due) < ECHO_PAUSE).then_some(ProbeStep::Silence)
    }

    pub fn mark_all_gone(&mut self) {
        self.members.iter_mut().for_each(|member| member.is_gone = true);
    }

    pub fn is_roll_call_due(&self, now: Now) -> bool {
        self.is_open
            && (now.unix() >= self.next_roll_call || self.next_roll_call > now.unix() + DAY)
    }

    /// Marks those that are gone, and gives those to call.
    pub fn start_roll_call(&mut self, now: Now, rng: &mut Rng) -> Layer {
        self.next_roll_call = now.unix() + rng.random_range(ROLL_CALL_PAUSE);
        self.suspect(now);
        self.mark_lapsed(now);
        let is_called = |member: &Member| member.heard.abs_diff(now.unix()) >= RECENTLY;
        for member in self.members.iter_mut().filter(|member| is_called(member)) {
            member.is_gone |=
                member.misses >= MAX_MISSES && member.heard.abs_diff(now.unix()) >= MAX_UNHEARD;
            member.misses = member.misses.saturating_add(1);
        }
        self.descriptors(|member| is_called(member) && member.descriptor.is_honoured(now))
    }

    pub fn mark_lapsed(&mut self, now: Now) {
        self.members
            .iter_mut()
            .for_each(|member| member.is_gone |= !member.descriptor.is_honoured(now));
    }

    /// An echo has come back, or `member` has answered, perhaps with a later descriptor.
    pub fn on_answer(&mut self, now: Now, member: Option<ShortId>, own: Option<&Descriptor>) {
        (self.probe, self.next_probe) = (None, now.tick + PROBE_PAUSE);
        for known in
            self.members.iter_mut().filter(|m| member.is_none_or(|id| m.descriptor.short_id == id))
        {
            // Whichever member passed the echo on, the probe was wrong about all.
            known.is_gone = false;
            if member.is_some() {
                (known.heard, known.misses) = (now.unix(), 0);
                own.map(|own| known.descriptor.update(own));
            }
        }
    }

    /// The members that stay and those that are gone, if any are and the budget covers them.
    pub fn vacancies(&self, now: Now) -> Option<[Layer; 2]> {
        let gone = self.descriptors(|member| member.is_gone);
        let owed = self.paid_until.saturating_sub(now.unix()) + gone.len() as u64 * PRICE;
        (!gone.is_empty() && owed <= BURST * PRICE)
            .then(|| [self.descriptors(|m| !m.is_gone), gone])
    }

    /// Takes a layer that was drawn around the members that stay.
    pub fn replace_gone(&mut self, now: Now, draw: Draw) {
        // In a small swarm there may be nobody else, and then they may yet come back.
        if draw.layer.is_empty() {
            self.members.retain(|member| member.descriptor.is_honoured(now));
            return self.members.iter_mut().for_each(|member| member.is_gone = false);
        }
        self.members.retain(|member| !member.is_gone);
        let added = draw.layer.len().saturating_sub(self.members.len()) as u64;
        self.paid_until = self.paid_until.max(now.unix()) + added * PRICE;
        self.admit(now, draw);
    }

    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    pub fn deadline(&self) -> Option<Tick> {
        self.probe.map(|(_, due)| due)
    }

    pub fn to_record(&self) -> LayerRecord {
        let member = |Member { descriptor, heard, misses, .. }: &Member| LayerMemberRecord {
            descriptor: Some(descriptor.signed.clone()),
            heard: *heard,
            misses: *misses,
        };
        let Self { paid_until, next_roll_call, kept_until, is_short, .. } = *self;
        let members = self.members.iter().map(member).collect();
        LayerRecord { members, paid_until, next_roll_call, kept_until, is_short }
    }

    pub fn from_record(record: LayerRecord) -> Self {
        let member = |LayerMemberRecord { descriptor, heard, misses }| {
            Some(Member {
                descriptor: Descriptor::verify(descriptor?)?,
                heard,
                misses,
                is_gone: false,
            })
        };
        let LayerRecord { members, paid_until, next_roll_call, kept_until, is_short } = record;
        Self {
            members: members.into_iter().filter_map(member).collect(),
            paid_until,
            next_roll_call,
            kept_until,
            is_short,
            is_open: true,
            probe: None,
            next_probe: Tick::ZERO,
        }
    }

    fn admit(&mut self, now: Now, Draw { layer, is_short }: Draw) {
        self.is_short = is_short || (self.is_short && !self.members.is_empty());
        let new = |descriptor| Member { descriptor, heard: now.unix(), misses: 0, is_gone: false };
        self.members
            .extend(layer.into_iter().skip(self.members.len()).map(new).collect::<Vec<_>>());
    }

    fn descriptors(&self, is_wanted: impl Fn(&Member) -> bool) -> Layer {
        self.members
            .iter()
            .filter(|m| is_wanted(m))
            .map(|member| member.descriptor.clone())
            .collect()
    }
}
