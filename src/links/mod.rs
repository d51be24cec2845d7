//! Links: one line that leads to a ticket, kept in the swarm's Kademlia DHT.
//!
//! The DHT sees a public key and a blob of one size. Nobody asks it for their own link: puts and
//! gets go by onion route to ordinary relays, which perform them.

mod archive;
mod errand;
mod link;
mod performer;
mod publication;
mod record;
#[cfg(test)]
mod tests;

pub(crate) use archive::Archive;
pub(crate) use errand::{Errand, Finding, Task};
pub(crate) use link::{Link, qr_code};
pub(crate) use performer::Performer;
pub(crate) use publication::Publication;
pub(crate) use record::{Locator, MAX_RECORD_LEN, Record, Signer};
