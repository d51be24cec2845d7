//! What an experiment is asked to run.

use crate::lab::{Mode, Model, Scenario};

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Kind {
    /// The size of layers, and the share of cells that cross a route, by theta
    Transit,
    /// How long transfers take, by model and availability
    Completion,
    /// Routes and cells that colluding relays see, and what they gain by steering
    Attacks,
    /// The three above: all of the paper's
    Paper,
    /// How many people have had an attacker next to them after 1, 10 and 100 transfers
    Exposure,
    /// How often a link's holder finds the device, by each known attack
    Unmask,
    /// What attackers who flood and lie get of a new home's census, guards and layers
    Census,
    /// Whether sources can put a relay into one home's census alone, over --days
    Marks,
    /// How many people have had an attacker as a guard over weeks, and how often none is up
    Guards,
    /// How soon a counterpart singles out a listed device by when it is online
    Presence,
    /// A device's memory and upkeep traffic as the swarm grows
    Scale,
    /// What a relay that has long known its swarm sends and receives in a day
    Idle,
    /// The share of its uplink that a transfer gets, by the relays' speed and by loss
    Throughput,
    /// What a transfer gets of a slow, long or lossy line, and what it sends over it
    Lines,
    /// How well the users, or the devices of a trace, can be predicted
    Prediction,
    /// Whether layers sized by prediction are down less often than layers of a fixed size
    Layers,
    /// The same users as real processes and in the simulator
    Testbed,
}

/// An experiment, and the values that the user has narrowed it to.
#[derive(Clone)]
pub(crate) struct Experiment {
    pub kind: Kind,
    pub scenario: Scenario,
    /// How many, counting from the scenario's. At least one.
    pub seeds: u8,
    pub mode: Option<Mode>,
    pub model: Option<Model>,
    pub availability: Option<f64>,
    pub theta: Option<f64>,
    /// For `guards` and `marks`: how long each person is followed.
    pub days: u64,
    /// For `scale`, `idle` and `unmask`: the numbers of devices.
    pub sizes: Vec<usize>,
    /// For `testbed`: run in containers of this image.
    pub image: Option<String>,
}

impl Experiment {
    pub(super) fn by_mode(&self) -> Vec<Scenario> {
        let modes = self.mode.map_or(vec![Mode::Paper, Mode::Default], |mode| vec![mode]);
        modes.into_iter().map(|mode| Scenario { mode, ..self.scenario.clone() }).collect()
    }

    pub(super) fn thetas(&self) -> Vec<f64> {
        self.theta.map_or(vec![1.0, 0.1, 0.01, 0.001, 0.0001], |theta| vec![theta])
    }

    /// Each of the paper's models at each of its availabilities; with a trace, that alone.
    pub(super) fn by_users(&self, scenario: &Scenario) -> Vec<Scenario> {
        if scenario.trace.is_some() {
            return vec![scenario.clone()];
        }
        let models = self.model.map_or(Model::OF_THE_PAPER.to_vec(), |model| vec![model]);
        let shares = self.availability.map_or(vec![0.3, 0.5, 0.7, 0.9], |share| vec![share]);
        let pairs =
            models.iter().flat_map(|model| shares.iter().map(move |share| (*model, *share)));
        pairs
            .map(|(model, availability)| Scenario { model, availability, ..scenario.clone() })
            .collect()
    }
}

impl Scenario {
    /// The model's name and its availability, which a trace and the worked example do not have.
    pub(super) fn users_label(&self) -> (&'static str, Option<f64>) {
        match self.trace {
            Some(_) => ("trace", None),
            None => (
                self.model.name(),
                Some(self.availability).filter(|_| self.model != Model::Example),
            ),
        }
    }
}
