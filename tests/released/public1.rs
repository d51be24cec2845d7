//! Names every documented item of the first release. It is compiled, and never run.

#![allow(dead_code, drop_bounds)]

use std::fmt::{Debug, Display};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;
use spores::{
    Daemon, Direction, Error, ErrorKind, Offer, Reached, Renamed, Settings, Status, TransferState,
    TransferStatus,
};

macro_rules! implement {
    ($($name:ty),+: $($bounds:tt)+) => {{
        fn implements<T: $($bounds)+ + 'static>() {}
        $(implements::<$name>();)+
    }};
}

/// A pointer is not coerced to another type, as a reference would be.
macro_rules! fields {
    ($name:ty { $($field:ident: $kind:ty),+ $(,)? }) => {
        let _ = |value: $name| { $(let _: *const $kind = &raw const value.$field;)+ };
    };
}

macro_rules! variants {
    ($name:ident: $($variant:ident)+) => {
        let _ = |value: $name| matches!(value, $($name::$variant)|+);
        let _: &[$name] = &[$($name::$variant),+];
    };
}

fn traits() {
    implement!(Daemon: Drop + Send + Sync + Unpin);
    implement!(Offer: Clone + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implement!(Settings, Error, Status, TransferStatus, Renamed:
        Clone + Debug + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implement!(Offer, Error, Status, TransferStatus, Renamed: Serialize + DeserializeOwned);
    implement!(Status, TransferStatus, Renamed: PartialEq);
    implement!(Settings: Default);
    implement!(Error: Eq + Display + std::error::Error);
    implement!(ErrorKind, Reached, Direction, TransferState:
        Copy + Debug + Eq + Serialize + DeserializeOwned
        + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
}

fn functions() {
    let _: fn(&Path, Settings) -> Result<Daemon, Error> = Daemon::start;
    let _: fn(&Daemon) -> Vec<String> = Daemon::addresses;
    let _: fn(&Offer) -> &[(String, String)] = Offer::left_out;
    let _: fn(&Path) -> Result<Settings, Error> = Settings::load;
    let _: fn(&mut Settings, &str, &str) -> Result<(), Error> = Settings::set;
    let _: fn(&Error) -> ErrorKind = Error::kind;
    let _: fn(TransferState) -> bool = TransferState::has_ended;
}

fn async_functions(node: Daemon, text: &str, path: &Path) {
    fn gives<T>(_: impl Future<Output = T> + Send) {}
    gives::<Result<Status, Error>>(Daemon::status(&node));
    gives::<Result<Offer, Error>>(Daemon::send(&node, path));
    gives::<Result<String, Error>>(Daemon::receive(&node, text, path));
    gives::<Result<TransferStatus, Error>>(Daemon::wait(&node, text, |_: &TransferStatus| {}));
    gives::<Result<(), Error>>(Daemon::cancel(&node, text));
    gives::<()>(Daemon::shut_down(node));
}

/// The callback need not be `Send`, `Fn` or `'static`.
async fn any_callback(node: &Daemon, on_change: impl FnMut(&TransferStatus)) {
    let _ = node.wait("", on_change).await;
}

fn structs() {
    fields!(Offer { id: String, link: String, ticket: String });
    fields!(Renamed { from: String, to: String });
    fields!(Status {
        peer_id: String,
        published_addresses: Vec<String>,
        reached: Reached,
        relays_known: usize,
        relayed_bytes: u64,
        squad: Vec<String>,
        guards: usize,
        warning: Option<String>,
        transfers: Vec<TransferStatus>,
    });
    fields!(TransferStatus {
        id: String,
        direction: Direction,
        state: TransferState,
        bytes_done: u64,
        bytes_held: u64,
        bytes_total: u64,
        inbox: Option<String>,
        link: Option<String>,
        name: Option<String>,
        path: Option<String>,
        renamed: Vec<Renamed>,
        renamed_count: u64,
        safety_words: Option<String>,
        note: Option<String>,
        seconds: Option<f64>,
        error: Option<Error>,
    });
}

fn enums() {
    variants!(Reached: Directly ThroughCircuits OutboundOnly);
    variants!(Direction: Send Receive Inbox);
    variants!(TransferState: Waiting Transferring Verifying Complete Cancelled Failed);
    variants!(ErrorKind:
        Usage BadSetting BadPath BadTicket NotFound UnknownTransfer NoSwarm Unreachable NoNode
        HomeInUse Store Listen Limit Clock Expired TicketUsed Cancelled SourceChanged Corrupt Squad
        Timeout Interrupted System);
}

fn main() {}
