//! Anonymous file transfer between people, over their own everyday devices, with no server.
//!
//! Each hop of a route is a layer of candidate relays, so a route outlives the devices that come
//! and go on it. Nothing here has been audited.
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

mod availability;
mod cli;
mod crypto;
mod daemon;
mod error;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod identity;
mod lab;
mod links;
mod lookup;
mod net;
mod node;
mod onion;
mod proto;
mod reachability;
mod sampling;
mod squad;
mod store;
mod text;
mod time;
mod transfer;
mod transport;
mod ui;

#[doc(hidden)]
pub use cli::main as run_command_line;
pub use daemon::{Daemon, Offer, Settings};
pub use error::{Error, ErrorKind};
pub use node::Status;
#[doc(hidden)]
pub use onion::Workout;
pub use reachability::Reached;
pub use transfer::{Direction, Renamed, TransferState, TransferStatus};
