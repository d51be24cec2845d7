//! Telling known peers of this relay's new addresses, by a visit to each. They then dial it there,
//! and list it. Gossip alone would take hours.

use std::time::Duration;

use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::Contact;

/// The first are told quickly, so that a young swarm soon lists a newcomer.
const FIRST_FEW: usize = 32;
const SHORT_PAUSE: Duration = Duration::from_millis(30);
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Announcements {
    untold: Vec<Contact>,
    told: usize,
    due: Tick,
}

impl Announcements {
    pub fn new(untold: Vec<Contact>) -> Self {
        Self { untold, ..Self::default() }
    }

    /// The peer to visit now.
    pub fn next(&mut self, now: Now) -> Option<Contact> {
        let next = self.untold.pop_if(|_| now.tick >= self.due)?;
        self.told += 1;
        self.due = now.tick + if self.told < FIRST_FEW { SHORT_PAUSE } else { PAUSE };
        Some(next)
    }

    pub fn deadline(&self) -> Option<Tick> {
        (!self.untold.is_empty()).then_some(self.due)
    }
}
