//! A seeded network in simulated time, which drives the same core as the daemon.

mod device;
mod network;
mod tests;
mod users;

pub(crate) use device::Power;
pub(crate) use network::{Conditions, Network};
