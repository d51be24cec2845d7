//! The owner's cap on what a device carries for others.

use crate::protocol::time::{DAY, Now, Tick};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Cap {
    /// Bytes a second.
    pub rate: Option<u64>,
    /// Bytes from one midnight in UTC to the next.
    pub per_day: Option<u64>,
}

/// A token bucket for the rate, and a count for the day.
pub(super) struct Allowance {
    cap: Cap,
    /// When all that has been carried so far will have been paid for at the capped rate.
    paid_at: Tick,
    day: u64,
    spent: u64,
}

/// Carrying may run this far ahead of the rate, so that a pipeline of cells is not cut up.
const BURST: Tick = Tick::from_secs(1);
/// Clients' cells may run further ahead, so that relayed ones cannot use the rate up before them.
const CLIENTS_BURST: Tick = Tick::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Priority {
    Usual,
    Client,
}

impl Cap {
    pub fn is_set(&self) -> bool {
        *self != Self::default()
    }
}

impl Allowance {
    /// `spent` is what was carried on `day`, before this start.
    pub fn new(cap: Cap, day: u64, spent: u64) -> Self {
        Self { cap, paid_at: Tick::ZERO, day, spent }
    }

    pub fn has_rate(&self) -> bool {
        self.cap.rate.is_some()
    }

    pub fn set_rate(&mut self, rate: u64) {
        self.cap.rate = Some(rate);
    }

    pub fn has_room(&self, now: Now, priority: Priority) -> bool {
        let burst = if priority == Priority::Client { CLIENTS_BURST } else { BURST };
        self.paid_at <= now.tick + burst && !self.is_used_up(now)
    }

    /// Whether nothing more is carried today.
    pub fn is_used_up(&self, now: Now) -> bool {
        self.cap.per_day.is_some_and(|most| self.today(now).1 >= most)
    }

    pub fn spend(&mut self, now: Now, bytes: u64) {
        (self.day, self.spent) = self.today(now);
        self.spent = self.spent.saturating_add(bytes);
        if let Some(rate) = self.cap.rate {
            self.paid_at =
                self.paid_at.max(now.tick) + Tick::from_secs_f64(bytes as f64 / rate as f64);
        }
    }

    /// When the rate will next allow something, if it does not now.
    pub fn deadline(&self, now: Now) -> Option<Tick> {
        self.paid_at.checked_sub(BURST).filter(|due| *due > now.tick)
    }

    /// The last day on which anything was carried, and how much.
    pub fn tally(&self) -> (u64, u64) {
        (self.day, self.spent)
    }

    fn today(&self, now: Now) -> (u64, u64) {
        let day = now.unix() / DAY;
        (day, if day == self.day { self.spent } else { 0 })
    }
}
