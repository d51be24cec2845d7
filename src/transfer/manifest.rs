//! What is being sent: sizes, names and hashes.
//!
//! SHA-1 finds damaged chunks. It has known collisions, so nothing rests on it alone: the ticket
//! fixes the manifest by SHA-256, and the manifest fixes the file by SHA-256.

use std::ops::Range;

use bytes::Bytes;
use prost::Message;
use sha1::Sha1;
use sha2::{Digest, Sha256};

use super::Ranges;
use crate::proto;

pub(crate) const CHUNK_LEN: usize = 256 * 1024;
/// A manifest is held in memory, and takes 20 MiB for a file of this size.
pub(crate) const MAX_FILE_SIZE: u64 = 256 << 30;
pub(crate) const MAX_NAME_LEN: usize = 1024;
const SHA1_LEN: usize = 20;
/// All that a manifest holds beside its chunk hashes.
const MAX_MANIFEST_REST: u64 = 4096;

/// What a ticket says of the transfer.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Summary {
    /// As the sender gave it: not yet safe to show or to create.
    pub name: String,
    pub size: u64,
    pub manifest_size: u64,
    manifest_sha256: [u8; 32],
}

#[derive(Clone, Debug)]
pub(crate) struct Manifest {
    pub summary: Summary,
    encoded: Bytes,
    chunk_hashes: Bytes,
    pub file_sha256: [u8; 32],
}

/// Takes a file chunk by chunk.
#[derive(Default)]
pub(crate) struct ManifestBuilder {
    size: u64,
    chunk_hashes: Vec<u8>,
    file: Sha256,
}

impl ManifestBuilder {
    /// Every chunk but the last is `CHUNK_LEN` bytes long.
    pub fn push(&mut self, chunk: &[u8]) {
        self.size += chunk.len() as u64;
        self.chunk_hashes.extend(Sha1::digest(chunk));
        self.file.update(chunk);
    }

    /// `None` if the name or the file is past its limit.
    pub fn finish(self, name: String, id: [u8; 16]) -> Option<Manifest> {
        let sha256 = self.file.finalize().to_vec();
        let encoded = proto::Manifest {
            id: id.to_vec(),
            size: self.size,
            chunk_size: CHUNK_LEN as u32,
            chunk_count: chunks_in(self.size),
            hash: Sha1::digest(&self.chunk_hashes).to_vec(),
            chunk_hashes: self.chunk_hashes.into(),
            files: vec![proto::File { name: name.clone(), size: self.size, sha256 }],
        }
        .encode_to_vec();
        let summary = Summary::from_proto(proto::Summary {
            name,
            size: self.size,
            manifest_size: encoded.len() as u64,
            manifest_sha256: Sha256::digest(&encoded).to_vec(),
        })?;
        Manifest::parse(encoded.into(), &summary)
    }
}

impl Manifest {
    /// `None` unless it is the manifest that `summary` names, and agrees with it and with itself.
    pub fn parse(encoded: Bytes, summary: &Summary) -> Option<Self> {
        if Sha256::digest(&encoded)[..] != summary.manifest_sha256 {
            return None;
        }
        let manifest = proto::Manifest::decode(encoded.clone()).ok()?;
        let [file] = &manifest.files[..] else { return None };
        let is_sound = (manifest.size, file.size) == (summary.size, summary.size)
            && file.name == summary.name
            && manifest.chunk_size as usize == CHUNK_LEN
            && manifest.chunk_count == chunks_in(summary.size)
            && manifest.chunk_hashes.len() as u64 == manifest.chunk_count * SHA1_LEN as u64
            && manifest.hash == Sha1::digest(&manifest.chunk_hashes)[..];
        let file_sha256 = file.sha256[..].try_into().ok()?;
        let chunk_hashes = manifest.chunk_hashes;
        is_sound.then(|| Self { summary: summary.clone(), encoded, chunk_hashes, file_sha256 })
    }

    pub fn encoded(&self) -> &Bytes {
        &self.encoded
    }

    /// Whether `data` is the file's chunk of this index.
    pub fn matches(&self, chunk: u64, data: &[u8]) -> bool {
        let hash = self.chunk_hashes.as_chunks::<SHA1_LEN>().0.get(chunk as usize);
        hash.is_some_and(|hash| {
            data.len() == span_len(&chunk_span(chunk, self.summary.size))
                && Sha1::digest(data)[..] == *hash
        })
    }
}

impl Summary {
    pub fn from_proto(summary: proto::Summary) -> Option<Self> {
        let proto::Summary { name, size, manifest_size, manifest_sha256 } = summary;
        let is_within_limits = size <= MAX_FILE_SIZE
            && name.len() <= MAX_NAME_LEN
            && (1..=chunks_in(size) * SHA1_LEN as u64 + MAX_MANIFEST_REST).contains(&manifest_size);
        let manifest_sha256 = manifest_sha256.try_into().ok()?;
        is_within_limits.then_some(Self { name, size, manifest_size, manifest_sha256 })
    }

    pub fn to_proto(&self) -> proto::Summary {
        proto::Summary {
            name: self.name.clone(),
            size: self.size,
            manifest_size: self.manifest_size,
            manifest_sha256: self.manifest_sha256.to_vec(),
        }
    }

    /// The manifest travels first, as this many pieces.
    pub fn manifest_pieces(&self) -> u64 {
        chunks_in(self.manifest_size)
    }

    pub fn pieces(&self) -> u64 {
        self.manifest_pieces() + chunks_in(self.size)
    }

    /// How much of the file lies in these pieces.
    pub fn file_bytes_in(&self, pieces: &Ranges) -> u64 {
        let first = self.manifest_pieces();
        let offset = |piece: u64| (piece.saturating_sub(first) * CHUNK_LEN as u64).min(self.size);
        pieces.iter().map(|range| offset(range.end) - offset(range.start)).sum()
    }
}

pub(crate) fn chunks_in(size: u64) -> u64 {
    size.div_ceil(CHUNK_LEN as u64)
}

/// Where one of the chunks of `size` bytes lies.
pub(crate) fn chunk_span(chunk: u64, size: u64) -> Range<u64> {
    let offset = |chunk: u64| (chunk * CHUNK_LEN as u64).min(size);
    offset(chunk)..offset(chunk + 1)
}

pub(crate) fn span_len(span: &Range<u64>) -> usize {
    (span.end - span.start) as usize
}

#[cfg(test)]
impl Manifest {
    pub fn of(name: &str, content: &[u8]) -> Self {
        let mut builder = ManifestBuilder::default();
        content.chunks(CHUNK_LEN).for_each(|chunk| builder.push(chunk));
        builder.finish(name.into(), [7; 16]).unwrap()
    }
}

#[cfg(test)]
mod tests {
    use data_encoding::HEXLOWER;

    use super::*;

    #[test]
    fn it_holds_the_published_hashes_of_abc() {
        let manifest = Manifest::of("abc", b"abc");
        assert_eq!(HEXLOWER.encode(&manifest.chunk_hashes[..8]), "a9993e364706816a");
        assert_eq!(HEXLOWER.encode(&manifest.file_sha256[..8]), "ba7816bf8f01cfea");
        assert!(manifest.matches(0, b"abc"));
        assert!(!manifest.matches(0, b"abd"));
        assert!(!manifest.matches(1, b""));
    }

    #[test]
    fn a_manifest_must_be_the_one_that_was_shown() {
        let manifest = Manifest::of("notes.txt", b"abc");
        let parse = |summary| Manifest::parse(manifest.encoded.clone(), &summary).is_some();
        let shown = || manifest.summary.clone();
        assert!(parse(shown()));
        assert!(!parse(Summary { name: "cat.jpg".into(), ..shown() }));
        assert!(!parse(Summary { size: 2, ..shown() }));
        assert!(!parse(Summary { manifest_sha256: [0; 32], ..shown() }));
    }

    #[test]
    fn a_summary_cannot_ask_for_more_memory_than_its_file_needs() {
        let sound = Manifest::of("a", b"abc").summary.to_proto();
        let huge_file = proto::Summary { size: MAX_FILE_SIZE + 1, ..sound.clone() };
        let huge_manifest = proto::Summary { manifest_size: 5000, ..sound };
        assert_eq!(Summary::from_proto(huge_file), None);
        assert_eq!(Summary::from_proto(huge_manifest), None);
    }
}
