//! Whether this device's line is narrow, and the share of it that others' cells then get.
//!
//! It is judged by the relay's own cells alone, and by the quickest of them. So a busy endpoint
//! cannot lower an estimate once it is made, and nor can peers that read slowly.

use std::collections::BTreeSet;

use super::allowance::{Allowance, Cap, Priority};
use crate::protocol::onion::DATA_LEN;
use crate::protocol::time::Now;
use crate::protocol::transport::Prefix;

/// A line is narrow if it has never carried a data cell a second, which is 2.3 Mbit/s...
const NARROW: f64 = DATA_LEN as f64;
/// ...though it has sent to this many sites. With fewer, the narrow line may be theirs.
const SITES: usize = 3;
const SHARE: f64 = 0.1;

#[derive(Default)]
pub(super) struct Line {
    /// Bytes a second.
    best_rate: f64,
    sites: BTreeSet<Prefix>,
    /// Only for a narrow line.
    share: Option<Allowance>,
}

impl Line {
    /// A data cell has crossed while the relay was sending at `rate`. `site` is absent for a peer
    /// that is no relay, since those are often on narrow lines themselves.
    pub fn on_crossing(&mut self, site: Option<Prefix>, rate: f64) {
        self.best_rate = self.best_rate.max(rate);
        self.sites.extend(site.filter(|_| self.sites.len() < SITES));
        if self.best_rate >= NARROW || self.sites.len() < SITES {
            self.share = None;
            return;
        }
        let share = self.share.get_or_insert_with(|| Allowance::new(Cap::default(), 0, 0));
        share.set_rate((SHARE * self.best_rate).max(1.0) as u64);
    }

    /// Control cells count against the share, but are never turned away: a device's guard must not
    /// look dead to it.
    pub fn has_room(&self, now: Now, cell_len: usize, priority: Priority) -> bool {
        cell_len < DATA_LEN || self.share.as_ref().is_none_or(|share| share.has_room(now, priority))
    }

    pub fn spend(&mut self, now: Now, bytes: u64) {
        self.share.iter_mut().for_each(|share| share.spend(now, bytes));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::transport::Scale;

    fn is_limited(crossings: &[(Option<u8>, f64)]) -> bool {
        let mut line = Line::default();
        for (site, rate) in crossings {
            let site = site.map(|site| Prefix::of([11, site, 0, 1].into(), Scale::Site));
            line.on_crossing(site, *rate);
        }
        line.spend(Now::test(0), DATA_LEN as u64);
        assert!(line.has_room(Now::test(0), 24 * 1024, Priority::Usual));
        !line.has_room(Now::test(0), DATA_LEN, Priority::Usual)
    }

    #[test]
    fn only_slow_cells_to_three_sites_and_no_quick_one_make_a_line_narrow() {
        let slow = [1, 2, 3].map(|site| (Some(site), 30_000.0));
        assert!(is_limited(&slow));
        assert!(!is_limited(&[slow[0], slow[1], slow[1], (None, 30_000.0)]));
        assert!(!is_limited(&[&[(None, 500_000.0)], &slow[..]].concat()));
        assert!(!is_limited(&[&slow[..], &[(None, 500_000.0)]].concat()));
    }
}
