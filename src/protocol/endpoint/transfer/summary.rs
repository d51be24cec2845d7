//! What a receiver is told before it accepts, and the limits on what a transfer may hold.

use std::fmt;

use bytesize::ByteSize;

use super::{CHUNK_LEN, Ranges, chunks_in};
use crate::protocol::proto::{self, Shape};

/// The chunks' hashes then take 20 MiB.
pub(crate) const MAX_SIZE: u64 = 256 << 30;
pub(crate) const MAX_ENTRIES: u64 = 1_000_000;
/// Entries that land in the output folder itself.
pub(crate) const MAX_TOP_ENTRIES: usize = 10_000;
pub(crate) const MAX_DEPTH: usize = 128;
/// Leaves room, within any system's limit, for the folder that it lands in.
pub(crate) const MAX_PATH_LEN: usize = 2048;
pub(crate) const MAX_NAME_LEN: usize = 1024;
pub(crate) const MAX_NOTE_SIZE: u64 = 1 << 20;
/// A manifest is held in memory.
pub(crate) const MAX_MANIFEST_SIZE: u64 = 96 << 20;
/// What a file or folder takes on a disk beside its content.
const ENTRY_ROOM: u64 = 4096;

/// Why a summary or a manifest is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Flaw {
    #[error("it contradicts itself")]
    Unsound,
    #[error("it is over the limit of 256 GiB")]
    Size,
    #[error("it is over the limit of 1,000,000 files and folders")]
    Entries,
    #[error("it is over the limit of 10,000 paths; put them in a folder")]
    TopEntries,
    #[error("it is over the limit of 128 folders inside each other")]
    Depth,
    #[error("it has a path over the limit of 2,048 bytes")]
    Path,
    #[error("it has a name over the limit of 1,024 bytes")]
    Name,
    #[error("it is over the limit of 1 MiB for a note")]
    Note,
    #[error("its list of files is over the limit of 96 MiB")]
    Manifest,
}

impl Flaw {
    pub fn unless(self, is_fine: bool) -> Result<(), Self> {
        if is_fine { Ok(()) } else { Err(self) }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Summary {
    /// As the sender gave it: not yet safe to show or to create.
    pub name: String,
    pub size: u64,
    pub shape: Shape,
    pub entries: u64,
    pub manifest_size: u64,
    pub(super) manifest_sha256: [u8; 32],
}

impl fmt::Display for Summary {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, size, others) = (&self.name, ByteSize(self.size), self.entries - 1);
        let things = if others == 1 { "file or folder" } else { "files and folders" };
        match self.shape {
            Shape::File => write!(out, "\"{name}\", {size}"),
            Shape::Note => write!(out, "a note, {size}"),
            Shape::Folder => {
                write!(out, "the folder \"{name}\" with {others} {things} in it, {size}")
            }
            Shape::Several => {
                write!(out, "\"{name}\" and {others} more {things}, {size} in all")
            }
        }
    }
}

impl Summary {
    pub fn from_proto(summary: proto::Summary) -> Result<Self, Flaw> {
        let shape = Shape::try_from(summary.shape).map_err(|_| Flaw::Unsound)?;
        let proto::Summary { name, size, manifest_size, manifest_sha256, .. } = summary;
        let entries = summary.entries.max(1);
        Flaw::Size.unless(size <= MAX_SIZE)?;
        Flaw::Note.unless(shape != Shape::Note || size <= MAX_NOTE_SIZE)?;
        Flaw::Entries.unless(entries <= MAX_ENTRIES)?;
        Flaw::Name.unless(name.len() <= MAX_NAME_LEN)?;
        Flaw::Manifest.unless(manifest_size <= MAX_MANIFEST_SIZE)?;
        let plausible = chunks_in(size) * 20 + (entries + 1) * 2 * MAX_NAME_LEN as u64;
        Flaw::Unsound.unless((1..=plausible).contains(&manifest_size))?;
        let manifest_sha256 = manifest_sha256.try_into().map_err(|_| Flaw::Unsound)?;
        Ok(Self { name, size, shape, entries, manifest_size, manifest_sha256 })
    }

    pub fn to_proto(&self) -> proto::Summary {
        proto::Summary {
            name: self.name.clone(),
            size: self.size,
            manifest_size: self.manifest_size,
            manifest_sha256: self.manifest_sha256.to_vec(),
            shape: self.shape.into(),
            entries: self.entries,
        }
    }

    /// The room taken of a disk or a quota beside the content: a block for each entry but the
    /// first.
    pub fn overhead(&self) -> u64 {
        (self.entries - 1) * ENTRY_ROOM
    }

    pub fn room(&self) -> u64 {
        self.size + self.overhead()
    }

    /// The manifest travels first, as this many pieces.
    pub fn manifest_pieces(&self) -> u64 {
        chunks_in(self.manifest_size)
    }

    pub fn pieces(&self) -> u64 {
        self.manifest_pieces() + chunks_in(self.size)
    }

    /// How much of the content lies in these pieces.
    pub fn file_bytes_in(&self, pieces: &Ranges) -> u64 {
        let first = self.manifest_pieces();
        let offset = |piece: u64| (piece.saturating_sub(first) * CHUNK_LEN as u64).min(self.size);
        pieces.iter().map(|range| offset(range.end) - offset(range.start)).sum()
    }
}
