//! Drives the core with the real network, disk and clock, and gives it one typed client.

mod address;
mod client;
mod content;
mod control;
mod core;
mod driver;
mod files;
mod launch;
mod metrics;
mod notes;
mod request;
mod service;
mod settings;
mod spool;
pub(crate) mod system;
mod workers;

pub(crate) use address::parse_address;
pub(crate) use client::{Client, Watch};
pub use content::Content;
pub(crate) use core::stopped;
pub(crate) use launch::{Running, launch, open_for_conversion, read_stored};
pub use request::{Delivery, Event, HandReply, Offer};
pub(crate) use request::{Earlier, Joined, Preparing, RunMode, SendRequest, Stance, Target};
#[cfg(any(test, fuzzing))]
pub(crate) use request::{Request, Response};
pub use settings::Settings;
pub(crate) use spool::NOTE_NAME;

/// How long a node that is to stop stays to tell the other side how a transfer ended.
pub(crate) const LINGER: std::time::Duration = std::time::Duration::from_secs(20);
