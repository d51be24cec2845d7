//! Probabilistic onion routing: each hop is a layer of relays, any one of which can pass a cell on.
//!
//! The formats are in `docs/protocol.md`.

mod cell;
mod envelope;
mod forward;
mod instruction;
mod order;
mod peel;
mod pick;
mod replay;
mod route;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod vectors;
mod workout;

pub(crate) use cell::{CONTROL_LEN, Cell, DATA_LEN, MAX_RELAY_FRAME};
pub(crate) use envelope::Entry;
pub(crate) use forward::{Forwarder, Outcome, Persistence, Vetter};
pub(crate) use instruction::{MAX_MEMBERS, MemberList, TransferId};
pub(crate) use order::{interleave_ranges, shuffle_by_place};
pub(crate) use peel::{Arrival, Payload, Peeled, Peeler, SealedRequest, read_offer};
pub(crate) use pick::{Horizon, Layer, MAX_CLAIM_PERCENT, Picker, fit_in_list};
pub(crate) use replay::ReplayFilter;
pub(crate) use route::Route;
pub use workout::Workout;
