//! AutoNAT probes: asking other devices to dial this one back, and weighing what they say.
//!
//! One peer may lie or be broken, so it takes two of the last three verdicts to change anything.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use libp2p::{Multiaddr, PeerId};

use crate::protocol::time::{Backoff, Now, Tick};
use crate::protocol::transport::{Connections, NetCommand};

const REMEMBERED: usize = 3;
const MAJORITY: usize = 2;
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(10 * 60);

pub(crate) struct Probes {
    /// Over IPv6 and over IPv4, the latest first: where this device was reached, if it was.
    verdicts: [VecDeque<Option<Multiaddr>>; 2],
    timer: Backoff,
}

impl Probes {
    pub(super) fn new(now: Now) -> Self {
        let timer = Backoff::new(now.tick, FIRST_PAUSE, LONGEST_PAUSE);
        Self { verdicts: Default::default(), timer }
    }

    /// `server` is asked for only when a probe is due, and must give a peer connected directly.
    pub fn advance(
        &mut self,
        now: Now,
        connections: &mut Connections,
        server: impl FnOnce(&mut Connections) -> Option<PeerId>,
    ) {
        if self.timer.fire(now)
            && let Some(server) = server(connections)
        {
            connections.command(NetCommand::Probe(server));
        }
    }

    pub fn deadline(&self) -> Option<Tick> {
        Some(self.timer.due())
    }

    pub(super) fn on_verdict(&mut self, now: Now, server: IpAddr, address: Option<Multiaddr>) {
        let verdicts = &mut self.verdicts[usize::from(server.is_ipv4())];
        if verdicts.is_empty() || verdicts.iter().all(|old| *old != address) {
            self.timer.hasten(now, FIRST_PAUSE);
        }
        verdicts.truncate(REMEMBERED - 1);
        verdicts.push_front(address);
    }

    pub(super) fn is_closed(&self, is_ipv4: bool) -> bool {
        self.verdicts[usize::from(is_ipv4)].iter().filter(|v| v.is_none()).count() >= MAJORITY
    }

    pub(super) fn confirmed(&self) -> impl Iterator<Item = &Multiaddr> {
        self.verdicts.iter().filter_map(|verdicts| {
            let reached = || verdicts.iter().flatten();
            reached().find(|address| reached().filter(|same| same == address).count() >= MAJORITY)
        })
    }
}
