//! Picking the members of a layer: at random, until all of them being offline at once is unlikely.

use std::time::Duration;

use rand::seq::SliceRandom;

use super::instruction::MemberList;
use super::order::shuffle_by_place;
use crate::protocol::crypto::Rng;
use crate::protocol::identity::Descriptor;
use crate::protocol::time::Now;
use crate::protocol::transport::{Prefix, Scale};

/// No claimed availability counts for more, or a liar could end a layer early and carry most of its
/// cells.
pub(crate) const MAX_CLAIM_PERCENT: u8 = 90;

pub(crate) type Layer = Vec<Descriptor>;

/// For how long a layer must stay up.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Horizon {
    /// Without guards: a sender's own layers, which it can replace at any time.
    Round,
    /// Tails, and the layer that a link keeps.
    Day,
}

#[derive(Clone, Debug)]
pub(crate) struct Picker {
    /// The accepted chance that a whole layer is offline.
    pub theta: f64,
    /// The baseline: this many members, whatever they predict.
    pub fixed_size: Option<usize>,
    /// Avoid two members in one operator's address range.
    pub spread: bool,
    /// In percent: [`MAX_CLAIM_PERCENT`], or 100 as in the paper.
    pub max_claim: u8,
    /// As in the paper: go by the prediction for the next round, however old it is.
    pub always_next_round: bool,
    pub round: Duration,
}

impl Picker {
    /// Puts relays in the random order in which they are offered to a layer.
    pub fn shuffle(&self, relays: &mut Layer, rng: &mut Rng) {
        match self.spread {
            true => shuffle_by_place(relays, rng),
            false => relays.shuffle(rng),
        }
    }

    /// Adds `candidates`, which come in random order, until the layer is enough or full.
    pub fn fill(&self, now: Now, horizon: Horizon, layer: &mut Layer, mut candidates: Layer) {
        while !self.is_enough(now, horizon, layer) && self.add_one(layer, &mut candidates) {}
    }

    /// Moves the first of `candidates` that is apart from the members into the layer, or failing
    /// that the first. False if there is none, or no room.
    fn add_one(&self, layer: &mut Layer, candidates: &mut Layer) -> bool {
        let is_apart = |relay: &Descriptor| !self.spread || !shares_prefix(relay, layer);
        let place = candidates.iter().position(is_apart).unwrap_or(0);
        let fits = |relay| MemberList::has_room_for(layer.iter().chain([relay]));
        let has_room = candidates.get(place).is_some_and(fits);
        layer.extend(has_room.then(|| candidates.remove(place)));
        has_room
    }

    /// Adds siblings, which come in random order, until they alone are enough: the end device in
    /// `layer` is the one whose absence they cover.
    pub fn add_siblings(&self, now: Now, layer: &mut Layer, siblings: Layer) {
        let own = layer.len();
        for sibling in siblings {
            if !self.is_enough(now, Horizon::Day, &layer[own..])
                && MemberList::has_room_for(layer.iter().chain([&sibling]))
            {
                layer.push(sibling);
            }
        }
    }

    pub fn is_enough(&self, now: Now, horizon: Horizon, layer: &[Descriptor]) -> bool {
        if let Some(size) = self.fixed_size {
            return layer.len() >= size;
        }
        let offline = |relay| f64::from(100 - self.availability(now, horizon, relay)) / 100.0;
        !layer.is_empty() && self.meets_theta(layer.iter().map(offline).product())
    }

    /// The length of the shortest start of `order` that is enough for a day. `None` stands for a member
    /// of which nothing is known: it counts as on `unknown_percent` of the time. One whose descriptor
    /// has expired counts as off, and any other as on at least `least_percent` of the time.
    pub fn prefix_len(
        &self,
        now: Now,
        order: &[Option<&Descriptor>],
        unknown_percent: u8,
        least_percent: u8,
    ) -> usize {
        if let Some(size) = self.fixed_size {
            return size.min(order.len());
        }
        let mut all_off = 1.0;
        for (place, member) in order.iter().enumerate() {
            let percent = match member {
                Some(relay) if relay.is_current(now) => {
                    self.availability(now, Horizon::Day, relay).max(least_percent)
                }
                Some(_) => 0,
                None => unknown_percent,
            };
            all_off *= f64::from(100 - percent) / 100.0;
            if self.meets_theta(all_off) {
                return place + 1;
            }
        }
        order.len()
    }

    fn meets_theta(&self, all_off: f64) -> bool {
        // The margin keeps rounding from adding a member when the product is exactly theta.
        all_off <= self.theta * (1.0 + 1e-9)
    }

    fn availability(&self, now: Now, horizon: Horizon, relay: &Descriptor) -> u8 {
        // A descriptor from the future is not fresh either, or post-dating one would pay.
        let age = Duration::from_millis(now.unix_ms().abs_diff(relay.issued_ms));
        let claim = match horizon {
            _ if self.always_next_round => relay.availability.next_round,
            Horizon::Round if age <= self.round => relay.availability.next_round,
            _ => relay.availability.next_day,
        };
        claim.min(self.max_claim)
    }
}

/// Drops members from the end until the rest fit in an instruction.
pub(crate) fn fit_in_list(layer: &mut Layer) {
    while !MemberList::has_room_for(layer.iter()) {
        layer.pop();
    }
}

fn shares_prefix(relay: &Descriptor, layer: &[Descriptor]) -> bool {
    fn prefixes(relay: &Descriptor) -> impl Iterator<Item = Prefix> {
        relay
            .seen_at
            .into_iter()
            .chain(relay.claimed_ips())
            .map(|ip| Prefix::of(ip, Scale::Operator))
    }
    layer.iter().flat_map(prefixes).any(|taken| prefixes(relay).any(|prefix| prefix == taken))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::identity::{test_descriptor, test_devices};

    fn picker(theta: f64) -> Picker {
        Picker {
            theta,
            fixed_size: None,
            spread: true,
            max_claim: MAX_CLAIM_PERCENT,
            always_next_round: false,
            round: Duration::from_secs(60),
        }
    }

    fn relays(next_round: u8, next_day: u8, ip: impl Fn(usize) -> String) -> Layer {
        let devices = test_devices(30, 1);
        let keys = devices.iter().map(|(keys, _)| keys).enumerate();
        keys.map(|(index, keys)| test_descriptor(keys, &ip(index), next_round, next_day)).collect()
    }

    fn size(picker: &Picker, millis: u64, horizon: Horizon, next_round: u8, next_day: u8) -> usize {
        let mut layer = Layer::new();
        let candidates = relays(next_round, next_day, |index| format!("11.{index}.0.1"));
        picker.fill(Now::test(millis), horizon, &mut layer, candidates);
        layer.len()
    }

    #[test]
    fn a_layer_grows_until_theta_is_met() {
        let sizes = [1.0, 0.1, 0.01, 0.001].map(|t| size(&picker(t), 0, Horizon::Day, 0, 50));
        assert_eq!(sizes, [1, 4, 7, 10]);
    }

    #[test]
    fn a_claim_of_certainty_counts_as_nine_in_ten() {
        assert_eq!(size(&picker(0.001), 0, Horizon::Day, 100, 100), 3);
    }

    #[test]
    fn only_a_fresh_descriptor_is_believed_about_the_next_round() {
        assert_eq!(size(&picker(0.001), 59_000, Horizon::Round, 90, 50), 3);
        assert_eq!(size(&picker(0.001), 61_000, Horizon::Round, 90, 50), 10);
        assert_eq!(size(&picker(0.001), 0, Horizon::Day, 90, 50), 10);
    }

    #[test]
    fn picking_stops_at_a_full_list_or_the_fixed_size() {
        assert_eq!(size(&picker(0.001), 0, Horizon::Day, 0, 0), 14);
        let baseline = Picker { fixed_size: Some(5), ..picker(0.001) };
        assert_eq!(size(&baseline, 0, Horizon::Day, 90, 90), 5);
    }

    #[test]
    fn members_share_a_prefix_only_when_no_other_is_on_offer() {
        let candidates = relays(50, 50, |index| format!("11.{}.{index}.1", index / 10));
        let mut layer = Layer::new();
        picker(0.1).fill(Now::test(0), Horizon::Day, &mut layer, candidates.clone());
        let picked: Vec<_> = layer.iter().map(Descriptor::peer).collect();
        assert_eq!(picked, [0, 10, 20, 1].map(|index| candidates[index].peer()));
    }
}
