//! The SHA-256 of large files, begun while they arrive, so that little is left to do at the end.
//!
//! The last check still reads every byte back. It compares what was hashed early by BLAKE3, which
//! is several times as fast, and so it finds a file that was changed on disk meanwhile.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;

use crate::platform::files::FileExt;
use crate::protocol::crypto::BulkHash;
use crate::protocol::endpoint::transfer::{CHUNK_LEN, Manifest, Ranges};

const SMALLEST_FILE: u64 = 4 * CHUNK_LEN as u64;
/// The hash state of each file takes about 2 kB.
const MAX_FILES: usize = 1024;
/// The chunks hashed for each chunk written, so that catching up after a gap or a restart holds no
/// write up for long.
const MAX_STEPS: usize = 4;

#[derive(Default)]
pub(super) struct IncrementalHash {
    pub on_disk: Ranges,
    next_chunk: u64,
    /// By entry.
    files: BTreeMap<usize, Prefix>,
}

pub(super) struct Prefix {
    pub length: u64,
    pub sha256: BulkHash,
    pub blake3: blake3::Hasher,
}

impl IncrementalHash {
    pub fn advance(
        &mut self,
        manifest: &Manifest,
        open: impl Fn(usize) -> io::Result<File>,
    ) -> io::Result<()> {
        let end = self.on_disk.first_missing_from(self.next_chunk);
        for chunk in (self.next_chunk..end).take(MAX_STEPS) {
            self.next_chunk = chunk + 1;
            for part in manifest.parts(chunk).filter(|part| part.file_size >= SMALLEST_FILE) {
                if part.offset == 0 && self.files.len() < MAX_FILES {
                    self.files.insert(part.entry, Prefix::default());
                }
                let prefix = self.files.get_mut(&part.entry);
                let Some(prefix) = prefix.filter(|p| p.length == part.offset) else { continue };
                let mut bytes = vec![0; part.in_chunk.len()];
                open(part.entry)?.read_exact_at(&mut bytes, part.offset)?;
                prefix.length += bytes.len() as u64;
                prefix.sha256.update(&bytes);
                prefix.blake3.update(&bytes);
            }
        }
        Ok(())
    }

    pub fn take(&mut self, entry: usize) -> Prefix {
        self.files.remove(&entry).unwrap_or_default()
    }
}

impl Default for Prefix {
    fn default() -> Self {
        Self { length: 0, sha256: BulkHash::sha256(), blake3: blake3::Hasher::new() }
    }
}
