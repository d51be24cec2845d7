//! The paper's users: each moves between hidden places, and each place has its own chance of each
//! device being on.

use rand::RngExt;
use rand::distr::weighted::WeightedIndex;
use rand_distr::Beta;

use crate::crypto::Rng;

const PLACES: usize = 4;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Model {
    Uniform,
    Unpredictable,
    Predictable,
    Deterministic,
}

pub(crate) struct User {
    /// From each place, the weights of the next.
    moves: Vec<Vec<f64>>,
    /// In each place, each device's chance of being on.
    chances: Vec<Vec<f64>>,
    place: usize,
}

impl User {
    /// `availability` is the mean chance of being on, between 0 and 1.
    pub fn new(model: Model, devices: usize, availability: f64, rng: &mut Rng) -> Self {
        let matrix = |columns: usize, value: &mut dyn FnMut(usize, usize) -> f64| {
            (0..PLACES).map(|row| (0..columns).map(|column| value(row, column)).collect()).collect()
        };
        let mut drawn = |beta: f64| {
            let shape = Beta::new(beta / (1.0 / availability - 1.0), beta).unwrap();
            // A row of zeros would lead nowhere.
            let moves = matrix(PLACES, &mut |_, _| rng.sample(shape) + f64::EPSILON);
            (moves, matrix(devices, &mut |_, _| rng.sample(shape)))
        };
        let (moves, chances) = match model {
            Model::Uniform => (vec![vec![1.0]], vec![vec![availability; devices]]),
            Model::Unpredictable => drawn(0.8),
            Model::Predictable => drawn(0.2),
            Model::Deterministic => (
                matrix(PLACES, &mut |from, to| f64::from(to == (from + 1) % PLACES)),
                matrix(devices, &mut |_, _| f64::from(rng.random_bool(availability))),
            ),
        };
        Self { moves, chances, place: 0 }
    }

    /// A bit for each device that is on in the next round.
    pub fn next_round(&mut self, rng: &mut Rng) -> u16 {
        self.place = rng.sample(WeightedIndex::new(&self.moves[self.place]).unwrap());
        let chances = self.chances[self.place].iter().enumerate();
        chances.map(|(device, chance)| u16::from(rng.random_bool(*chance)) << device).sum()
    }
}
