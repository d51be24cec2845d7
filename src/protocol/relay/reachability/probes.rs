//! AutoNAT probes: asking other devices to dial this one back, and weighing what they say.
//!
//! A router may let one transport or one family through and not another, so each *kind* of listener
//! is probed by itself. One peer may lie or be broken, so it takes two of the last three verdicts to
//! change anything.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use libp2p::{Multiaddr, PeerId};

use crate::protocol::time::{Backoff, Now, Tick};
use crate::protocol::transport::{Connections, NetCommand, direct_ip, is_quic};

const REMEMBERED: usize = 3;
const MAJORITY: usize = 2;
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(5 * 60);
/// The turns in which the first verdicts should come.
const FIRST_TURNS: usize = 6;
/// The turns in which every kind should have had its verdicts.
const EARLY_TURNS: usize = 4 * FIRST_TURNS;

/// In the order of probing.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Kind {
    pub is_ipv6: bool,
    is_quic: bool,
}

pub(crate) struct Probes {
    kinds: BTreeMap<Kind, Record>,
    timer: Backoff,
    turns: usize,
}

struct Record {
    listener: Multiaddr,
    probes: usize,
    /// The latest first: where this device was reached, if it was.
    verdicts: VecDeque<Option<Multiaddr>>,
}

impl Kind {
    pub fn of(address: &Multiaddr) -> Option<Self> {
        Some(Self { is_ipv6: direct_ip(address)?.is_ipv6(), is_quic: is_quic(address) })
    }
}

impl Probes {
    pub(super) fn new<'a>(now: Now, listeners: impl IntoIterator<Item = &'a Multiaddr>) -> Self {
        let mut kinds = BTreeMap::new();
        for (kind, listener) in
            listeners.into_iter().filter_map(|l| Some((Kind::of(l)?, l.clone())))
        {
            kinds.entry(kind).or_insert(Record { listener, probes: 0, verdicts: VecDeque::new() });
        }
        Self { kinds, timer: Backoff::new(now.tick, FIRST_PAUSE, LONGEST_PAUSE), turns: 0 }
    }

    /// `server` is asked only when a probe is due. It must give a peer that is connected directly,
    /// by IPv6 or else by IPv4, since a server dials the address that it sees.
    pub fn advance(
        &mut self,
        now: Now,
        connections: &mut Connections,
        mut server: impl FnMut(&mut Connections, bool) -> Option<PeerId>,
    ) {
        if !self.timer.fire(now) {
            return;
        }
        self.turns += 1;
        let mut order: Vec<_> = self.kinds.iter_mut().collect();
        order.sort_by_key(|(_, record)| record.probes / MAJORITY);
        for (kind, record) in order {
            if let Some(server) = server(connections, kind.is_ipv6) {
                record.probes += 1;
                let listener = record.listener.clone();
                return connections.command(NetCommand::Probe { server, listener });
            }
        }
    }

    pub fn deadline(&self) -> Option<Tick> {
        (!self.kinds.is_empty()).then(|| self.timer.due())
    }

    pub fn is_early(&self) -> bool {
        self.turns <= EARLY_TURNS
    }

    pub(super) fn are_new(&self) -> bool {
        self.turns <= FIRST_TURNS
    }

    pub(super) fn on_verdict(
        &mut self,
        now: Now,
        listener: &Multiaddr,
        address: Option<Multiaddr>,
    ) {
        let kind =
            Kind::of(listener).filter(|kind| address.iter().all(|a| Kind::of(a) == Some(*kind)));
        let Some(Record { verdicts, probes, .. }) = kind.and_then(|kind| self.kinds.get_mut(&kind))
        else {
            return;
        };
        if verdicts.len() < MAJORITY {
            self.timer.hasten(now, FIRST_PAUSE);
            self.timer.bring_forward(now);
        } else if verdicts.iter().all(|old| *old != address) {
            // A change is put to the test next.
            *probes = probes.saturating_sub(MAJORITY);
            self.timer.hasten(now, FIRST_PAUSE);
        }
        verdicts.truncate(REMEMBERED - 1);
        verdicts.push_front(address);
    }

    pub(super) fn is_closed(&self, listener: &Multiaddr) -> bool {
        let record = Kind::of(listener).and_then(|kind| self.kinds.get(&kind));
        record.is_some_and(|r| r.verdicts.iter().filter(|v| v.is_none()).count() >= MAJORITY)
    }

    pub(super) fn confirmed(&self) -> impl Iterator<Item = &Multiaddr> {
        self.kinds.values().filter_map(|record| {
            let reached = || record.verdicts.iter().flatten();
            reached().find(|address| reached().filter(|same| same == address).count() >= MAJORITY)
        })
    }
}
