//! The real clock and the real randomness, which only a driver may touch.
#![expect(clippy::disallowed_methods)]

use std::time::{Instant, SystemTime};

use crate::protocol::crypto::Rng;
use crate::protocol::error::{ErrorKind, Explain, Result};
use crate::protocol::time::{Now, Tick};

#[derive(Clone, Copy)]
pub(crate) struct Clock(Instant);

impl Clock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn now(self) -> Now {
        Now { tick: self.0.elapsed(), wall: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() }
    }

    pub fn instant(self, tick: Tick) -> tokio::time::Instant {
        (self.0 + tick).into()
    }
}

pub(crate) fn fresh_rng() -> Result<Rng> {
    crate::store::random().explain(ErrorKind::System, "cannot get random numbers")
}

pub(crate) fn runtime() -> Result<tokio::runtime::Runtime> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.explain(ErrorKind::System, "cannot start a runtime")
}

pub(crate) fn spawn(
    name: &str,
    work: impl FnOnce() + Send + 'static,
) -> Result<std::thread::JoinHandle<()>> {
    let builder = std::thread::Builder::new().name(format!("spores-{name}"));
    builder.spawn(work).explain(ErrorKind::System, "cannot start a thread")
}
