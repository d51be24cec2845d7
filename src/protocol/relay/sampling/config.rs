//! The settings of peer sampling.

use std::time::Duration;

use crate::protocol::transport::AddressPolicy;

#[derive(Clone)]
pub(crate) struct SamplingConfig {
    pub policy: AddressPolicy,
    pub round: Duration,
    /// The size of the directory.
    pub samples: usize,
    pub is_unlisted: bool,
    /// It calls only a few relays, once it knows the swarm.
    pub has_regulars: bool,
    /// The size of the roster; 0 for a device that serves no list.
    pub listed: usize,
    /// The paper's swap and nothing more, to measure against: routes are picked from the view.
    pub is_plain: bool,
}
