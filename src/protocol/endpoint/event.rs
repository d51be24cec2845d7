//! What a node tells its owner unasked.

use crate::protocol::onion::TransferId;

/// Names what may have changed; a query then says how it stands. So events can be merged, and a
/// listener that falls behind loses nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Event {
    /// The relays known, the guards, this device's addresses, or whether a route can be built.
    Swarm,
    /// The squad's devices, what they hold, or a pairing.
    Squad,
    /// A transfer, its link, or a delivery to it.
    Transfer(TransferId),
    /// The list of what has come to the inboxes.
    Mail,
    /// A link has been looked up or published.
    Link,
    /// The last of this device's own cells has left.
    QueueEmpty,
}
