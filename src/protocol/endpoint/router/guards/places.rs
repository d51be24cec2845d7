//! This device's places in its guards' client lanes, and the stamps that buy one in a full lane.

use std::collections::BTreeMap;

use libp2p::PeerId;

use crate::protocol::crypto::{Rng, Secret};
use crate::protocol::proto::{Greeting, Stamp};
use crate::protocol::relay::{LANE_STAMP_LIFE_IN_DAYS, lane_challenge};
use crate::protocol::stamp::{MAX_WORK, Search};
use crate::protocol::time::{DAY, Now, Tick};

#[derive(Default)]
pub(super) struct Places {
    /// For the guards that have answered a greeting on their present connection.
    answers: BTreeMap<PeerId, Answer>,
    /// Each with the day for which it was made.
    stamps: BTreeMap<PeerId, (u64, Stamp)>,
    /// One at a time, for a guard and a day.
    search: Option<(PeerId, u64, Search)>,
}

/// What a guard said to the last greeting.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Answer {
    Admitted,
    /// A stamp of this work would buy a place.
    Refused(u32),
    /// It has stopped relaying.
    Unlisted,
}

impl Places {
    pub fn answer(&self, guard: &PeerId) -> Option<Answer> {
        self.answers.get(guard).copied()
    }

    pub fn on_answer(&mut self, guard: PeerId, answer: Answer) {
        self.answers.insert(guard, answer);
    }

    /// Call when a connection to the guard has opened or closed.
    pub fn forget_answer(&mut self, guard: &PeerId) {
        self.answers.remove(guard);
    }

    /// The token is the same for all devices of the squad, and tells no two guards that they share it.
    pub fn greeting(&self, squad_key: &Secret, resets: u64, guard: &PeerId) -> Greeting {
        let token = squad_key
            .derive("spores/1 lane token")
            .mac(&[&resets.to_be_bytes(), &guard.to_bytes()]);
        let (day, stamp) = self.stamps.get(guard).copied().unzip();
        Greeting { token: token.as_bytes().to_vec(), stamp, day: day.unwrap_or(0) }
    }

    /// Works on a stamp, if one is needed. Returns the guard for which one has just been found.
    pub fn advance(&mut self, now: Now, me: &PeerId, rng: &mut Rng) -> Option<PeerId> {
        let today = now.unix() / DAY;
        if self.search.is_none() {
            self.stamps.retain(|_, (day, _)| day.abs_diff(today) < LANE_STAMP_LIFE_IN_DAYS);
            let (price, guard) = self.unpaid_prices().min()?;
            self.search =
                Some((guard, today, Search::new(lane_challenge(&guard, me, today), price, rng)));
        }
        let (guard, day, search) = self.search.as_mut()?;
        let (guard, paid) = (*guard, (*day, search.advance(now)?));
        self.stamps.insert(guard, paid);
        self.search = None;
        Some(guard)
    }

    pub fn deadline(&self) -> Option<Tick> {
        self.search.as_ref().map(|(.., search)| search.deadline())
    }

    fn unpaid_prices(&self) -> impl Iterator<Item = (u32, PeerId)> {
        self.answers.iter().filter_map(|(guard, answer)| {
            let Answer::Refused(price) = *answer else { return None };
            let paid = self.stamps.get(guard).map_or(0, |(_, stamp)| stamp.work);
            (paid < price.min(MAX_WORK)).then_some((price, *guard))
        })
    }
}
