//! What the network is told when it is made.

use crate::protocol::transport::AddressPolicy;

#[derive(Clone)]
pub(crate) struct Options {
    pub policy: AddressPolicy,
    /// The owner has capped what is relayed.
    pub is_capped: bool,
}
