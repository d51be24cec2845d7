//! Predicts when this device will be online, from when it has been.

use std::time::Duration;

use crate::identity::Availability;
use crate::proto::UptimeRecord;
use crate::time::{DAY, Now};

/// The weight of the latest whole day in the day-long prediction.
const DAY_WEIGHT: f64 = 0.25;
/// Past this many rounds the counts are halved, so that old habits fade.
const MEMORY_ROUNDS: u64 = 20_000;
/// Predictions are published in steps this coarse, so that they say little about a routine.
const STEP_PERCENT: f64 = 5.0;

pub(crate) struct Uptime {
    record: UptimeRecord,
    round: Duration,
}

impl Uptime {
    /// Starts a spell online; the one in `record`, if there is one, has ended.
    pub fn resume(record: Option<UptimeRecord>, round: Duration, now: Now) -> Self {
        let fresh = UptimeRecord { day_start: now.unix(), day_share: 0.5, ..Default::default() };
        let record = record.map_or(fresh, |old| UptimeRecord { left: old.left + 1, ..old });
        let mut uptime = Self { record, round };
        uptime.move_to(now);
        uptime
    }

    /// Call once a round.
    pub fn observe(&mut self, now: Now) {
        let gap = now.unix().saturating_sub(self.record.last_seen);
        // A longer gap means that the device slept.
        if gap <= 2 * self.round.as_secs().max(1) {
            self.record.stayed += 1;
            self.record.online_today += gap;
        } else {
            self.record.left += 1;
        }
        if self.record.stayed + self.record.left > MEMORY_ROUNDS {
            self.record.stayed /= 2;
            self.record.left /= 2;
        }
        self.move_to(now);
    }

    pub fn predict(&self) -> Availability {
        let UptimeRecord { stayed, left, day_share, .. } = self.record;
        let coarse = |share: f64| ((share * 100.0 / STEP_PERCENT).round() * STEP_PERCENT) as u8;
        Availability {
            next_round: coarse((stayed + 1) as f64 / (stayed + left + 2) as f64),
            next_day: coarse(day_share),
        }
    }

    pub fn record(&self) -> &UptimeRecord {
        &self.record
    }

    /// Folds each whole day that has passed into the day-long share.
    fn move_to(&mut self, now: Now) {
        let record = &mut self.record;
        record.last_seen = now.unix();
        record.day_start = record.day_start.min(now.unix());
        let days = (now.unix() - record.day_start) / DAY;
        if days > 0 {
            let observed = (record.online_today as f64 / DAY as f64).min(1.0);
            record.day_share += DAY_WEIGHT * (observed - record.day_share);
            record.day_share *= (1.0 - DAY_WEIGHT).powf((days - 1) as f64);
            record.day_start += days * DAY;
            record.online_today = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    fn minute(minutes: u64) -> Now {
        Now::test(minutes * 60_000)
    }

    #[test]
    fn the_day_long_share_moves_only_with_whole_days() {
        let mut uptime = Uptime::resume(None, MINUTE, minute(0));
        assert_eq!(uptime.predict(), Availability { next_round: 50, next_day: 50 });
        (1..1440).for_each(|minutes| uptime.observe(minute(minutes)));
        assert_eq!(uptime.predict(), Availability { next_round: 100, next_day: 50 });
        uptime.observe(minute(1440));
        assert_eq!(uptime.predict().next_day, 65);
    }

    #[test]
    fn a_device_that_is_on_for_six_hours_a_day_learns_so() {
        let mut record = None;
        for day in 0..20 {
            let mut uptime = Uptime::resume(record, MINUTE, minute(day * 1440));
            (1..=360).for_each(|minutes| uptime.observe(minute(day * 1440 + minutes)));
            record = Some(*uptime.record());
        }
        assert_eq!(Uptime::resume(record, MINUTE, minute(20 * 1440)).predict().next_day, 25);
    }

    #[test]
    fn sleeping_counts_as_leaving() {
        let mut uptime = Uptime::resume(None, MINUTE, minute(0));
        [1, 10, 20].into_iter().for_each(|minutes| uptime.observe(minute(minutes)));
        assert_eq!(uptime.predict().next_round, 40);
    }
}
