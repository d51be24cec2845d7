//! The protocol core. It does no I/O, reads no clock and has no randomness of its own, so the
//! daemon and the simulator drive the very same code.
//!
//! A floor imports only from those below it. `tests/structure` holds both rules.

// Basics.
pub(crate) mod availability;
pub(crate) mod crypto;
pub(crate) mod error;
pub(crate) mod host;
pub(crate) mod identity;
pub(crate) mod lookup;
pub(crate) mod proto;
pub(crate) mod stamp;
pub(crate) mod storage;
pub(crate) mod text;
pub(crate) mod time;
pub(crate) mod transport;
pub(crate) mod variants;
pub(crate) mod weakness;

// Formats that both roles use.
pub(crate) mod census;
pub(crate) mod dht;
pub(crate) mod onion;

// What a device does for strangers.
pub(crate) mod relay;

// What it does for its owner.
pub(crate) mod endpoint;

// Dispatch to the two.
pub(crate) mod node;
