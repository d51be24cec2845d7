//! Noticing a *twin*: another node with this one's keys, as when a home was copied.
//!
//! A descriptor under this device's signature that it has not issued is proof, which no peer can
//! forge. One from before the descriptors that are remembered proves nothing.

use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::protocol::time::{Now, Tick};

const REMEMBERED: usize = 64;
/// A twin is taken to have stopped once it has not been heard of for this long.
const WARNING_LIFE: Duration = Duration::from_secs(60 * 60);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Twin {
    /// The home is a copy, and the original may still be in use.
    Possible,
    Seen,
}

#[derive(Default)]
pub(crate) struct TwinWatch {
    /// The dates of the latest descriptors of this device's, the oldest first.
    issued: VecDeque<u64>,
    seen: Option<Tick>,
}

impl TwinWatch {
    pub fn on_issued(&mut self, issued_ms: u64) {
        // After the clock was set back, the dates of the forgotten ones lie ahead.
        self.issued.retain(|earlier| *earlier < issued_ms);
        self.issued.drain(..self.issued.len().saturating_sub(REMEMBERED - 1));
        self.issued.push_back(issued_ms);
    }

    /// Call for a descriptor that bears this device's signature.
    pub fn on_own(&mut self, now: Now, issued_ms: u64) {
        let is_covered = self.issued.front().is_some_and(|oldest| *oldest < issued_ms);
        if is_covered && issued_ms <= now.unix_ms() && !self.issued.contains(&issued_ms) {
            self.seen = Some(now.tick);
        }
    }

    pub fn twin(&self, now: Now) -> Option<Twin> {
        self.seen.filter(|at| now.since(*at) < WARNING_LIFE).map(|_| Twin::Seen)
    }
}

impl Twin {
    pub const CURE: &str = "run only one of the two; give each other device a new home, and pair \
                            them with `spores squad invite`";

    pub fn warning(self) -> String {
        format!("{}: {}", self.describe(), Self::CURE)
    }

    pub fn describe(self) -> &'static str {
        match self {
            Self::Possible => "this home is a copy, and transfers fail while the original runs too",
            Self::Seen => "another node runs with this home's keys, so transfers fail",
        }
    }
}
