//! The layer that one link keeps: a fixed order of relays, of which the first few are in use.
//!
//! Any member can read the guards, so each new one is another draw for an attacker. As with Tor's
//! vanguards, no stall changes the order. A member goes only once it has left the census, or if this
//! device's own echoes find that the whole layer is gone.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use libp2p::{Multiaddr, PeerId};
use rand::RngExt;

use super::inquiry::{Findings, Inquiry};
use super::probe::Probe;
use crate::protocol::census::{Census, Entry, in_random_order};
use crate::protocol::crypto::Rng;
use crate::protocol::identity::Descriptor;
use crate::protocol::onion::{Layer, MAX_MEMBERS, Picker, fit_in_list};
use crate::protocol::proto::{LayerMemberRecord, LayerRecord};
use crate::protocol::time::{DAY, HOUR, Now, Tick};
use crate::protocol::transport::parse_addresses;

/// The guards are asked for the descriptors this often...
const REFRESH_PAUSE: Range<u64> = 8 * HOUR..16 * HOUR;
/// ...and while they lack over a third, after this, and after twice as long, up to the next.
const RETRY_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_RETRY_PAUSE: Duration = Duration::from_secs(5 * 60);
/// Guards may be a moment behind in a young swarm. After this many tries, which take under a second,
/// half of the descriptors will do. After the next many, which take 4 s, another guard is needed.
const QUICK_TRIES: u32 = 2;
const FEW_TRIES: u32 = 5;
/// What a member counts for while its descriptor is missing, so that whoever withholds descriptors
/// does not lengthen the layer.
const UNKNOWN_PERCENT: u8 = 50;
/// The budget for new members: this many at once, and then one in this time.
const BURST: u64 = 20;
const PRICE: u64 = 12 * HOUR;

#[derive(Default)]
pub(super) struct KeptLayer {
    order: Vec<Member>,
    /// How many of the first are in use. It never shrinks, since those have seen the guards.
    in_use: usize,
    paid_until: u64,
    /// In Unix seconds; 0 if the descriptors are needed now.
    next_refresh: u64,
    /// The inquiries in a row that found too few, and when the next may begin.
    failed_tries: u32,
    next_try: Tick,
    /// Every guard answered the last one.
    was_answered: bool,
    /// No member in use has passed on an echo.
    is_silent: bool,
    /// Members in use have been dropped, and routes are yet to be built anew.
    is_redrawn: bool,
    pub kept_until: u64,
    /// Guards chose some of its members.
    pub is_named: bool,
    /// Whether others may still send through it, so that it is looked after.
    pub is_open: bool,
    pub inquiry: Option<Inquiry>,
    pub probe: Probe,
}

struct Member {
    peer: PeerId,
    /// The first has only the addresses that the census vouched for.
    descriptor: Option<Descriptor>,
}

impl KeptLayer {
    /// The members that can be sealed to.
    pub fn members(&self, now: Now) -> Layer {
        let known =
            self.order[..self.in_use].iter().filter_map(|member| member.descriptor.as_ref());
        let mut members = known.filter(|relay| relay.is_honoured(now)).cloned().collect();
        fit_in_list(&mut members);
        members
    }

    /// Whether a descriptor of this member has been vouched for.
    pub fn has_admitted(&self, peer: &PeerId) -> bool {
        self.order.iter().any(|member| member.peer == *peer && member.descriptor.is_some())
    }

    pub fn peers(&self) -> Vec<PeerId> {
        self.order.iter().map(|member| member.peer).collect()
    }

    /// Whether the guards have again and again answered with too few descriptors.
    pub fn lacks_descriptors(&self) -> bool {
        self.failed_tries >= FEW_TRIES && self.was_answered
    }

    pub fn is_refresh_due(&self, now: Now) -> bool {
        now.unix() >= self.next_refresh || self.next_refresh > now.unix() + DAY
    }

    /// Has the guards asked for the descriptors as soon as they can be.
    pub fn refresh_soon(&mut self) {
        self.next_refresh = 0;
    }

    /// Call when another guard has come up.
    pub fn try_again(&mut self) {
        self.next_try = Tick::ZERO;
    }

    pub fn next_try(&self) -> Tick {
        self.next_try
    }

    pub fn take_is_redrawn(&mut self) -> bool {
        std::mem::take(&mut self.is_redrawn)
    }

    pub fn on_silence(&mut self) {
        self.is_silent = true;
        self.refresh_soon();
    }

    /// Whichever member passed the echo on, the probe was wrong about all.
    pub fn on_echo(&mut self, now: Now) {
        self.is_silent = false;
        self.probe.on_answer(now);
    }

    /// Replaces the members that are gone from the end of the order, and fills it.
    pub fn draw_from(&mut self, now: Now, census: &Census, spreads: bool, rng: &mut Rng) {
        let has_left = |member: &Member| {
            census.get(&member.peer).is_none()
                && !member.descriptor.as_ref().is_some_and(|relay| relay.is_current(now))
        };
        let gone = self.drop_gone(now, has_left);
        if self.order.len() >= MAX_MEMBERS {
            return;
        }
        let taken = self.peers();
        let mut drawn =
            in_random_order(census.entries().filter(|entry| !taken.contains(&entry.peer())), rng);
        // In a small swarm there may be nobody else, and those that were silent may yet come back.
        drawn.sort_by_key(|entry| gone.contains(&entry.peer()));
        drawn.truncate(2 * MAX_MEMBERS);
        let operator = |entry: &Entry| entry.range.operator().filter(|_| spreads);
        let mut operators: BTreeSet<_> =
            taken.iter().filter_map(|peer| operator(census.get(peer)?)).collect();
        let (apart, others): (Vec<_>, Vec<_>) = drawn.into_iter().partition(|entry| {
            !gone.contains(&entry.peer())
                && operator(entry).is_none_or(|operator| operators.insert(operator))
        });
        let new = apart
            .into_iter()
            .chain(others)
            .map(|entry| Member { peer: entry.peer(), descriptor: None });
        self.order.extend(new.take(MAX_MEMBERS - taken.len()));
    }

    /// The same from relays that the guards have named.
    pub fn draw_from_names(&mut self, now: Now, names: &[Descriptor]) {
        let has_lapsed = |member: &Member| {
            !member.descriptor.as_ref().is_some_and(|relay| relay.is_honoured(now))
        };
        let gone = if names.is_empty() { Vec::new() } else { self.drop_gone(now, has_lapsed) };
        let mut names: Vec<_> = names
            .iter()
            .map(Descriptor::peer)
            .filter(|peer| !self.peers().contains(peer))
            .collect();
        names.sort_by_key(|peer| gone.contains(peer));
        names.truncate(MAX_MEMBERS.saturating_sub(self.order.len()));
        self.is_named |= !names.is_empty();
        self.order.extend(names.into_iter().map(|peer| Member { peer, descriptor: None }));
    }

    /// `vouched` are the descriptors among the findings that count, with the addresses that do.
    pub fn on_findings(
        &mut self,
        now: Now,
        findings: &Findings,
        vouched: &[Descriptor],
        picker: &Picker,
        rng: &mut Rng,
    ) {
        self.was_answered = findings.is_complete;
        for new in vouched {
            if let Some(member) = self.order.iter_mut().find(|member| member.peer == new.peer()) {
                member.descriptor.get_or_insert_with(|| new.clone()).update(new);
            }
        }
        let is_usable = |member: &Member| {
            member.descriptor.as_ref().is_some_and(|relay| relay.is_honoured(now))
        };
        let is_given = |member: &&Member| {
            is_usable(member)
                || findings.descriptors.iter().any(|given| given.peer() == member.peer)
        };
        let (given, all) = (self.order.iter().filter(is_given).count(), self.order.len());
        // One guard may withhold descriptors. What several lack is of relays that are seldom on.
        let is_corroborated = findings.answers > 1 && self.failed_tries >= QUICK_TRIES;
        let has_enough = match self.failed_tries {
            ..QUICK_TRIES => 3 * given >= 2 * all,
            _ => 2 * given >= all || is_corroborated,
        };
        let Some(first_usable) = self
            .order
            .iter()
            .position(is_usable)
            .filter(|_| has_enough && !findings.descriptors.is_empty())
        else {
            self.next_try = now.tick
                + (RETRY_PAUSE * (1 << self.failed_tries.min(16))).min(LONGEST_RETRY_PAUSE);
            self.failed_tries = self.failed_tries.saturating_add(1);
            return;
        };
        // An old descriptor shows that its relay is off only if no guard has a later one.
        let is_telling = |relay: &&Descriptor| findings.is_complete || relay.is_current(now);
        let known: Vec<_> =
            self.order.iter().map(|member| member.descriptor.as_ref().filter(is_telling)).collect();
        let unknown_percent = if is_corroborated { 0 } else { UNKNOWN_PERCENT };
        // Predictions come and go, and a layer that grew at each low one would soon be whole.
        let least_percent = if self.in_use > 0 { UNKNOWN_PERCENT } else { 0 };
        let needed = picker.prefix_len(now, &known, unknown_percent, least_percent);
        self.in_use = self.in_use.max(needed).max(first_usable + 1);
        self.failed_tries = 0;
        self.next_refresh = now.unix() + rng.random_range(REFRESH_PAUSE);
    }

    pub fn to_record(&self) -> LayerRecord {
        let member = |relay: &Descriptor| LayerMemberRecord {
            descriptor: Some(relay.signed.clone()),
            addresses: relay.contact.addresses.iter().map(Multiaddr::to_vec).collect(),
            ..Default::default()
        };
        LayerRecord {
            members: self
                .order
                .iter()
                .filter_map(|known| known.descriptor.as_ref())
                .map(member)
                .collect(),
            paid_until: self.paid_until,
            next_roll_call: self.next_refresh,
            kept_until: self.kept_until,
            is_short: self.is_named,
            order: self.order.iter().map(|member| member.peer.to_bytes()).collect(),
            in_use: self.in_use as u32,
        }
    }

    pub fn from_record(record: LayerRecord) -> Self {
        let read = |member: LayerMemberRecord| {
            let relay = Descriptor::verify(member.descriptor?)?;
            let addresses = parse_addresses(member.addresses);
            Some(if addresses.is_empty() { relay } else { relay.restricted_to(addresses) })
        };
        let known: Layer = record.members.into_iter().filter_map(read).collect();
        let mut peers: Vec<_> =
            record.order.iter().filter_map(|peer| PeerId::from_bytes(peer).ok()).collect();
        let mut in_use = peers.len().min(record.in_use as usize);
        // A record of format 2 has no order, and all its members are in use.
        if peers.is_empty() {
            peers = known.iter().map(Descriptor::peer).collect();
            in_use = peers.len();
        }
        let member = |peer| Member {
            peer,
            descriptor: known.iter().find(|relay| relay.peer() == peer).cloned(),
        };
        Self {
            order: peers.into_iter().map(member).collect(),
            in_use,
            paid_until: record.paid_until,
            next_refresh: record.next_roll_call,
            kept_until: record.kept_until,
            is_named: record.is_short,
            is_open: true,
            ..Self::default()
        }
    }

    /// Returns those that were dropped: none, if the budget does not cover all that were in use.
    fn drop_gone(&mut self, now: Now, has_left: impl Fn(&Member) -> bool) -> Vec<PeerId> {
        let is_silent = std::mem::take(&mut self.is_silent);
        let is_gone = |(place, member): &(usize, &Member)| {
            has_left(member) || (is_silent && *place < self.in_use)
        };
        let gone: Vec<_> = self
            .order
            .iter()
            .enumerate()
            .filter(is_gone)
            .map(|(place, member)| (place, member.peer))
            .collect();
        let in_use = gone.iter().filter(|(place, _)| *place < self.in_use).count();
        let paid_until = self.paid_until.max(now.unix()) + in_use as u64 * PRICE;
        if paid_until > now.unix() + BURST * PRICE {
            return Vec::new();
        }
        self.paid_until = paid_until;
        self.in_use -= in_use;
        self.is_redrawn |= in_use > 0;
        let gone: Vec<_> = gone.into_iter().map(|(_, peer)| peer).collect();
        self.order.retain(|member| !gone.contains(&member.peer));
        gone
    }
}
