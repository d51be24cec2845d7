//! The round-trip time of a piece and its acknowledgement, estimated as in RFC 9002, section 5.

use std::time::Duration;

#[derive(Clone, Copy)]
pub(super) struct RttEstimator {
    latest: Duration,
    srtt: Duration,
    rttvar: Duration,
}

impl RttEstimator {
    pub fn new(sample: Duration) -> Self {
        Self { latest: sample, srtt: sample, rttvar: sample / 2 }
    }

    /// No more than `limit` of the sample is smoothed in.
    pub fn update(&mut self, sample: Duration, limit: Duration) {
        self.latest = sample;
        self.rttvar = (3 * self.rttvar + self.srtt.abs_diff(sample.min(limit))) / 4;
        self.srtt = (7 * self.srtt + sample.min(limit)) / 8;
    }

    pub fn smoothed(&self) -> Duration {
        self.srtt
    }

    /// What a piece should take that left with the latest to arrive. `srtt` lags when a line has
    /// just become slower.
    pub fn expected(&self) -> Duration {
        self.srtt.max(self.latest)
    }

    /// By how much hardly any round trip exceeds the estimate.
    pub fn margin(&self) -> Duration {
        4 * self.rttvar
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_margin_closes_on_steady_samples_and_an_outlier_counts_only_as_the_latest() {
        let second = Duration::from_secs(1);
        let millis = |rtt: RttEstimator| {
            [rtt.smoothed(), rtt.expected(), rtt.margin()].map(|t| t.as_millis())
        };
        let mut rtt = RttEstimator::new(second);
        assert_eq!(millis(rtt), [1000, 1000, 2000]);
        (0..30).for_each(|_| rtt.update(second, Duration::MAX));
        assert_eq!(millis(rtt), [1000, 1000, 0]);
        rtt.update(60 * second, 3 * second);
        assert_eq!(millis(rtt), [1250, 60_000, 2000]);
    }
}
