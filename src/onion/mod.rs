//! Probabilistic onion routing: each hop is a layer of relays, any one of which can pass a cell on.
//!
//! The formats are in `docs/protocol.md`.

mod allowance;
mod cell;
mod envelope;
mod forward;
mod guards;
mod instruction;
mod pick;
mod relay;
mod replay;
mod route;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod vectors;
mod workout;

pub(crate) use allowance::{Allowance, Cap};
pub(crate) use cell::{Cell, MAX_RELAY_FRAME};
pub(crate) use envelope::Entry;
pub(crate) use forward::{Forwarder, Origin, Report};
pub(crate) use guards::Guards;
pub(crate) use instruction::{MAX_MEMBERS, MemberList, TransferId};
pub(crate) use pick::{Horizon, Layer, MAX_CLAIM_PERCENT, Picker};
pub(crate) use relay::{Delivered, Delivery, Peeled, Relay, SealedErrand};
pub(crate) use route::Route;
pub use workout::Workout;
