//! Experiments on the product's own core: in simulated time, or with real processes.

mod bulk;
mod carrying;
mod cheats;
mod device;
mod dht;
mod disk;
mod event_queue;
mod experiments;
mod lan;
mod lines;
mod links;
mod network;
mod owner;
mod plot;
#[cfg(test)]
mod relay_tap;
mod report;
mod schedule;
mod simulation;
mod testbed;
#[cfg(test)]
mod tests;
mod trace;
mod users;
mod world;

pub(crate) use device::Power;
pub(crate) use experiments::{Experiment, Kind, Progress, run};
pub(crate) use network::{Conditions, Network};
pub(crate) use report::Table;
pub(crate) use trace::Trace;
pub(crate) use users::Model;
pub(crate) use world::{Mode, Scenario};
