//! The one error type that users and programs see.

use serde::{Deserialize, Serialize};

/// What went wrong, in a sentence that names the cause and, where there is one, the next step.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    code: ErrorKind,
    message: String,
}

/// The kinds of [`Error`]. In JSON they are its `code`, in snake case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorKind {
    /// The command was used wrongly.
    Usage,
    /// A setting is unknown or out of range.
    BadSetting,
    /// A file or folder that the user named cannot be used.
    BadPath,
    /// A ticket is damaged, cut short, or from a newer release.
    BadTicket,
    /// The swarm has no record of a link.
    NotFound,
    /// This home has no such transfer.
    UnknownTransfer,
    /// This device was never told of a swarm.
    NoSwarm,
    /// The swarm did not answer.
    Unreachable,
    /// No node runs on this home, or it stopped.
    NoNode,
    /// Another node runs on this home.
    HomeInUse,
    /// The home cannot be read or written.
    Store,
    /// The node cannot listen at an address.
    Listen,
    /// A stated limit was reached.
    Limit,
    /// This device's clock is too far off for the swarm.
    Clock,
    /// The ticket has expired.
    Expired,
    /// Someone has used the ticket already.
    TicketUsed,
    /// One of the two users ended the transfer.
    Cancelled,
    /// The file changed while it was on offer.
    SourceChanged,
    /// The data does not match the ticket.
    Corrupt,
    /// The state of this device's squad does not allow it.
    Squad,
    /// The wait ran out; the transfer goes on.
    Timeout,
    /// The user interrupted the command.
    Interrupted,
    /// The operating system refused something else.
    System,
    /// This home has no such contact.
    UnknownContact,
    /// The home has a passphrase, and none was given.
    Locked,
    /// That is not the home's passphrase.
    WrongPassphrase,
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { code: kind, message: message.into() }
    }

    /// What kind of error it is.
    pub fn kind(&self) -> ErrorKind {
        self.code
    }
}

/// Turns a lower-level error into "`action`: its cause".
pub(crate) trait Explain<T> {
    fn explain(self, kind: ErrorKind, action: impl std::fmt::Display) -> Result<T>;
}

impl<T, E: std::fmt::Display> Explain<T> for Result<T, E> {
    fn explain(self, kind: ErrorKind, action: impl std::fmt::Display) -> Result<T> {
        self.map_err(|cause| Error::new(kind, format!("{action}: {cause}")))
    }
}
