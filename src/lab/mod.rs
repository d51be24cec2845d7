//! A seeded network in simulated time, which drives the same core as the daemon.

mod cheats;
mod device;
mod dht;
mod network;
mod tests;
mod users;

pub(crate) use cheats::Cheat;
pub(crate) use device::Power;
pub(crate) use network::{Conditions, Network};
