//! The chance that one device is online in the next round.
//!
//! The paper's estimate is a first-order Markov chain over the state of the whole squad. It needs
//! many rounds for each state, and until it has them it loses to a plain count. So several simple
//! estimates, the *experts*, run side by side in a Bayesian mixture, which weights each by its log
//! loss so far. The update is Fixed Share (Herbster and Warmuth, 1998).

use std::collections::BTreeMap;

use crate::protocol::time::DAY;

const EXPERTS: usize = 6;
/// Fixed Share's rate: the weight moved from every expert to all in each round, so that a change of
/// habits can be followed.
const SHARED_WEIGHT: f64 = 1e-4;
/// The times of day and week are told apart this finely, in seconds.
const SLOT: u64 = 30 * 60;
/// Estimates that lean on each other would else come so near to certainty that they round to it.
const LEAST_CHANCE: f64 = 1e-12;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Method {
    Mixture,
    /// The paper's estimate alone.
    Markov,
}

#[derive(Clone, Copy)]
pub(crate) struct Forecast {
    experts: [f64; EXPERTS],
    mixture: f64,
}

pub(crate) struct Predictor {
    /// The device's bit in a round's state.
    device: u16,
    round_seconds: u64,
    next_round: u64,
    state: Option<u16>,
    weights: [f64; EXPERTS],
    overall: Tally,
    by_state: BTreeMap<u16, Tally>,
    /// These three are split by whether the device itself is on.
    by_own: [Tally; 2],
    by_time_of_day: Vec<[Tally; 2]>,
    by_time_of_week: Vec<[Tally; 2]>,
}

/// How often the device was on in the round after some situation.
#[derive(Clone, Copy, Default)]
struct Tally {
    on: u32,
    seen: u32,
}

impl Predictor {
    /// Rounds are numbered from the Unix epoch.
    pub fn new(device: u32, round_seconds: u64, first_round: u64) -> Self {
        Self {
            device: 1 << device,
            round_seconds,
            next_round: first_round,
            state: None,
            weights: [1.0 / EXPERTS as f64; EXPERTS],
            overall: Tally::default(),
            by_state: BTreeMap::new(),
            by_own: Default::default(),
            by_time_of_day: vec![Default::default(); (DAY / SLOT) as usize],
            by_time_of_week: vec![Default::default(); (7 * DAY / SLOT) as usize],
        }
    }

    /// Takes the next round: a bit for each device of the squad that was online.
    pub fn observe(&mut self, state: u16) {
        let is_on = state & self.device != 0;
        if let Some(previous) = self.state {
            let chances = self.forecast().experts.map(|on| if is_on { on } else { 1.0 - on });
            let earned: [f64; EXPERTS] = std::array::from_fn(|i| self.weights[i] * chances[i]);
            // By their own sum. One taken from the forecast would let rounding errors grow.
            let total: f64 = earned.iter().sum();
            self.weights =
                earned.map(|w| (1.0 - SHARED_WEIGHT) * w / total + SHARED_WEIGHT / EXPERTS as f64);
            let (own, day, week) = self.situation();
            for tally in [
                &mut self.overall,
                self.by_state.entry(previous).or_default(),
                &mut self.by_own[own],
                &mut self.by_time_of_day[day][own],
                &mut self.by_time_of_week[week][own],
            ] {
                tally.on += u32::from(is_on);
                tally.seen += 1;
            }
        }
        self.state = Some(state);
        self.next_round += 1;
    }

    pub fn forecast(&self) -> Forecast {
        let (own, day, week) = self.situation();
        let in_state = self.state.and_then(|state| self.by_state.get(&state)).copied();
        // For a state never seen, the paper falls back on the chance of staying on.
        let markov = in_state.unwrap_or(self.by_own[1]).add_one();
        let from_own = self.by_own[own].add_one();
        let daily = self.by_time_of_day[day][own].leaning_to(from_own, 2.0);
        let experts = [
            markov,
            self.overall.add_one(),
            from_own,
            in_state.unwrap_or_default().leaning_to(from_own, 4.0),
            daily,
            self.by_time_of_week[week][own].leaning_to(daily, 1.0),
        ]
        .map(|on| on.clamp(LEAST_CHANCE, 1.0 - LEAST_CHANCE));
        let mixture = experts.iter().zip(self.weights).map(|(on, weight)| on * weight).sum();
        Forecast { experts, mixture }
    }

    /// Whether the device is on, and the next round's slots in the day and in the week.
    fn situation(&self) -> (usize, usize, usize) {
        let own = self.state.is_some_and(|state| state & self.device != 0);
        let slot = |period: u64| (self.next_round * self.round_seconds % period / SLOT) as usize;
        (own.into(), slot(DAY), slot(7 * DAY))
    }
}

impl Forecast {
    pub fn by(&self, method: Method) -> f64 {
        match method {
            Method::Mixture => self.mixture,
            Method::Markov => self.experts[0],
        }
    }
}

impl Tally {
    /// Laplace smoothing.
    fn add_one(self) -> f64 {
        self.leaning_to(0.5, 2.0)
    }

    /// The share seen, smoothed with `weight` pseudo-counts at `prior`: the mean of a Beta
    /// posterior.
    fn leaning_to(self, prior: f64, weight: f64) -> f64 {
        (f64::from(self.on) + prior * weight) / (f64::from(self.seen) + weight)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each run of rounds has its length and its state.
    fn is_always_a_probability(runs: &[(usize, u16)]) -> bool {
        let mut predictor = Predictor::new(0, 60, 0);
        runs.iter().flat_map(|(rounds, state)| std::iter::repeat_n(*state, *rounds)).all(|state| {
            predictor.observe(state);
            let chances = [Method::Mixture, Method::Markov].map(|m| predictor.forecast().by(m));
            chances.iter().all(|chance| *chance > 0.0 && *chance < 1.0)
        })
    }

    #[test]
    fn a_laptop_that_is_away_for_weeks_comes_back_with_a_forecast() {
        let fortnight = [(1410, 0b11), (30, 0b10)].repeat(14);
        assert!(is_always_a_probability(
            &[&fortnight[..], &[(13 * 1440, 0b10)], &fortnight].concat()
        ));
    }

    proptest::proptest! {
        #![proptest_config(crate::fuzz::seeded(64))]

        #[test]
        fn a_forecast_is_a_probability_after_any_history(
            runs in proptest::collection::vec((0..16_u32, 1..3_usize, 0..8_u16), 1..24)
        ) {
            let runs = runs.iter().map(|(scale, factor, state)| (factor << scale, *state));
            proptest::prop_assert!(is_always_a_probability(&Vec::from_iter(runs)));
        }
    }

    #[test]
    fn the_markov_estimate_is_the_papers() {
        let markov = |states: &[u16]| {
            let mut predictor = Predictor::new(0, 60, 0);
            states.iter().for_each(|state| predictor.observe(*state));
            predictor.forecast().by(Method::Markov)
        };
        // State 0b11 came three times before, and the device was on after one of them.
        assert_eq!(markov(&[0b11, 0b10, 0b11, 0b01, 0b11, 0b00, 0b11]), 2.0 / 5.0);
        // State 0b101 is new; the device had stayed on two times in three.
        assert_eq!(markov(&[0b01, 0b11, 0b01, 0b10, 0b101]), 3.0 / 5.0);
    }
}
