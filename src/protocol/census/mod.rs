//! The census: a list of relays that is nearly the same for everyone, as Tor's consensus is, but
//! with no authority.
//!
//! Each relay signs a [list](list) of those that it has reached. A device keeps the lists of a few
//! sources, and [counts their votes](votes). All its guards and layers are [drawn](draw) from the
//! result, so no single relay chooses them, and what it was told sets it apart from nobody.

mod draw;
mod entry;
mod list;
mod ranges;
#[cfg(test)]
mod tests;
mod votes;

pub(crate) use draw::{have_mostly_lanes, in_random_order};
pub(crate) use entry::Entry;
pub(crate) use list::{List, MAX_CENSUS_RESPONSE, MAX_ENTRIES};
pub(crate) use ranges::{Caps, Range, Tally, keep_within_caps};
pub(crate) use votes::{Census, SEATS, elect};

/// The most descriptors that a client may ask for at once: those of all its candidates for guards.
pub(crate) const MAX_DESCRIPTORS: usize = 20;
/// Room for that many peer ids.
pub(crate) const MAX_CENSUS_REQUEST: usize = 1024;
