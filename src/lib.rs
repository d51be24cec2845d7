//! Anonymous file transfer between people, over their own everyday devices, with no server.
//!
//! Each hop of a route is a layer of candidate relays, so a route outlives the devices that come
//! and go on it. Nothing here has been audited.
//!
//! [`Daemon`] is a running node, and all starts there. `examples/` has a program for each main use:
//! sending, receiving, text and streams, an inbox with its events, contacts, and a squad.
//!
//! ```no_run
//! use std::path::Path;
//!
//! # async fn example() -> Result<(), spores::Error> {
//! let mut settings = spores::Settings::default();
//! settings.set("join", "/dnsaddr/swarm.example")?;
//! let node = spores::Daemon::start(Path::new("home"), settings)?;
//!
//! let offer = node.send(Path::new("notes.pdf")).await?;
//! println!("{}", offer.link);
//! node.wait(&offer.id, |step| eprintln!("{} bytes", step.bytes_done)).await?;
//! node.shut_down().await;
//! # Ok(())
//! # }
//! ```
//!
//! The default features `cli`, `ui` and `lab` build the `spores` command, its web page and its
//! experiments. A program needs none of them: use `default-features = false`.

// What only the commands, the page or the lab call is checked in a build that has all three.
#![cfg_attr(not(all(feature = "ui", feature = "lab")), allow(dead_code, unused_imports))]

mod api;
#[cfg(feature = "cli")]
mod cli;
mod daemon;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
#[cfg(feature = "lab")]
mod lab;
mod net;
mod platform;
mod protocol;
#[cfg(feature = "cli")]
mod qr;
mod store;
#[cfg(feature = "ui")]
mod ui;

pub use api::{Daemon, Guest, Incoming, Invitation};
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::main as run_command_line;
pub use daemon::{Content, Delivery, Event, HandReply, Offer, Settings};
pub use protocol::endpoint::people::{Contact, ContactState, Conversation, Mail};
pub use protocol::endpoint::squad::{DeviceStatus, SquadStatus};
pub use protocol::endpoint::transfer::{Direction, Renamed, TransferState, TransferStatus};
pub use protocol::endpoint::transfers::OfferOptions;
pub use protocol::error::{Error, ErrorKind};
pub use protocol::node::Status;
#[doc(hidden)]
pub use protocol::onion::Workout;
pub use protocol::relay::reachability::Reached;

/// Under Wine, the system's allocator makes the simulated swarms many times slower.
#[cfg(all(test, feature = "cli"))]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
