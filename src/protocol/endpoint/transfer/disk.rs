//! The file work that a transfer asks its driver for.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::{Manifest, Ranges, Renamed};
use crate::protocol::onion::TransferId;
use crate::protocol::proto::Volume;
use crate::protocol::time::{Backoff, Now};

#[derive(Debug)]
pub(crate) struct DiskCommand {
    pub id: TransferId,
    pub place: Place,
    pub task: DiskTask,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Place {
    /// What is sent, a path for each entry at depth 0; or else the folder to receive into.
    pub paths: Arc<[PathBuf]>,
    /// The disks that these were on when the user named them.
    pub volumes: Arc<[Volume]>,
    /// All that arrives goes into one new folder.
    pub is_wrapped: bool,
}

impl Place {
    pub fn at(paths: impl Into<Arc<[PathBuf]>>) -> Self {
        Self { paths: paths.into(), ..Self::default() }
    }

    pub fn folder(&self) -> PathBuf {
        self.paths.first().cloned().unwrap_or_default()
    }
}

#[cfg(feature = "lab")]
impl From<&str> for Place {
    fn from(path: &str) -> Self {
        Self::at([path.into()])
    }
}

#[derive(Debug)]
pub(crate) enum DiskTask {
    /// Read a chunk of the files being sent, each of which must still have its size.
    Read(u64, Manifest),
    /// The files being sent are needed no more. No event answers this task.
    Release,
    /// Start the partial copy, or find which of its chunks are sound.
    Scan {
        manifest: Manifest,
        is_resumed: bool,
    },
    Write(u64, Bytes),
    /// Check each file's SHA-256, sync it, and move all to names that are not taken. Done again
    /// after a crash, it makes no second copy.
    Finish,
    /// Remove the partial copy.
    Discard,
}

#[derive(Debug)]
pub(crate) enum DiskEvent {
    Read(u64, Result<Bytes, Trouble>),
    Scanned(Result<Ranges, Trouble>),
    Written(u64, Result<(), Trouble>),
    /// `None` if a hash did not match.
    Finished(Result<Option<Placed>, Trouble>),
    Discarded(Result<(), Trouble>),
}

/// Why a task was not done, in words for the user.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Trouble {
    /// The task is tried again.
    Passing(String),
    /// It ends the transfer.
    Lasting(String),
}

/// Trouble that is being waited out, with exponential back-off.
pub(super) struct Retry {
    pub reason: String,
    pub timer: Backoff,
}

impl Retry {
    const FIRST: Duration = Duration::from_secs(1);
    const LONGEST: Duration = Duration::from_secs(10);

    /// An `earlier` one's back-off goes on.
    pub fn new(now: Now, reason: String, earlier: Option<Self>) -> Self {
        let fresh = Backoff::new(now.tick + Self::FIRST, Self::FIRST, Self::LONGEST);
        let reason = format!("{reason}; it goes on once that is mended");
        Self { reason, timer: earlier.map_or(fresh, |earlier| earlier.timer) }
    }
}

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Placed {
    /// The file or folder received; of several, the folder that they are in.
    pub path: PathBuf,
    /// The first few of the entries that got another name.
    pub renamed: Vec<Renamed>,
    pub renamed_count: u64,
}
