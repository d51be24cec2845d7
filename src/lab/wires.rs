//! Which simulated devices are connected, and what has passed between them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::time::Tick;

/// As in `net`.
const IDLE_LIMIT: Duration = Duration::from_secs(90);

#[derive(Default)]
pub(crate) struct Wires {
    /// Each link both ways round, and when it was last used.
    links: BTreeMap<(usize, usize), Tick>,
    /// Links that one end has moved away from. They look open, and nothing crosses them.
    lingering: BTreeSet<(usize, usize)>,
    /// Of all messages so far.
    pub bytes: u64,
}

/// The relays that probes met next to the two ends.
#[derive(Default)]
pub(crate) struct Paths {
    /// By a cell's nonce.
    pub first: BTreeMap<[u8; 16], usize>,
    /// By a probe's number.
    pub last: BTreeMap<u64, usize>,
}

impl Wires {
    pub fn open(&mut self, one: usize, other: usize, tick: Tick) {
        self.close(one, other);
        self.links.extend([((one, other), tick), ((other, one), tick)]);
    }

    /// False if it was not open.
    pub fn close(&mut self, one: usize, other: usize) -> bool {
        self.lingering.remove(&(one.min(other), one.max(other)));
        self.links.remove(&(one, other)).and(self.links.remove(&(other, one))).is_some()
    }

    pub fn carry(&mut self, from: usize, to: usize, bytes: usize, tick: Tick) {
        self.bytes += bytes as u64;
        self.links.entry((from.min(to), from.max(to))).and_modify(|used| *used = tick);
    }

    pub fn is_open(&self, one: usize, other: usize) -> bool {
        self.links.contains_key(&(one, other))
    }

    pub fn lingers(&self, one: usize, other: usize) -> bool {
        self.lingering.contains(&(one.min(other), one.max(other)))
    }

    pub fn neighbours(&self, device: usize) -> impl Iterator<Item = usize> {
        self.links.range((device, 0)..(device + 1, 0)).map(|((_, other), _)| *other)
    }

    pub fn idle(&self, tick: Tick) -> Vec<(usize, usize)> {
        let idle = self
            .links
            .iter()
            .filter(|((one, other), used)| one < other && tick > **used + IDLE_LIMIT);
        idle.map(|(ends, _)| *ends).collect()
    }

    #[cfg(test)]
    pub fn abandon(&mut self, device: usize) {
        let links: Vec<_> =
            self.neighbours(device).map(|other| (device.min(other), device.max(other))).collect();
        self.lingering.extend(links);
    }
}
