//! The file work that a transfer asks its driver for.

use std::ops::Range;
use std::path::PathBuf;

use bytes::Bytes;

use super::{Manifest, Ranges};
use crate::onion::TransferId;

#[derive(Debug)]
pub(crate) struct DiskCommand {
    pub id: TransferId,
    /// The file being sent, or the folder being received into.
    pub place: PathBuf,
    pub task: DiskTask,
}

#[derive(Debug)]
pub(crate) enum DiskTask {
    /// Read from the file being sent, which must still be `size` bytes long.
    Read {
        chunk: u64,
        span: Range<u64>,
        size: u64,
    },
    /// Create the partial file, or find which of its chunks are sound.
    Scan(Manifest),
    Write {
        chunk: u64,
        offset: u64,
        data: Bytes,
    },
    /// Check the partial file's SHA-256, sync it, and give it a name that is not taken.
    Finish(Manifest),
    /// Remove the partial file. It has no answer.
    Discard,
}

/// Errors are sentences for the user.
#[derive(Debug)]
pub(crate) enum DiskEvent {
    Read {
        chunk: u64,
        data: Result<Bytes, String>,
    },
    Scanned(Result<Ranges, String>),
    Written {
        chunk: u64,
        result: Result<(), String>,
    },
    /// Where the file now is, or `None` if its hash did not match.
    Finished(Result<Option<PathBuf>, String>),
}
