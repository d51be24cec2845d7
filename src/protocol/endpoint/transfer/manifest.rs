//! What is being sent: a tree of names, and the hashes of its content.
//!
//! The files are one stream of chunks, so small ones share a chunk. SHA-1 finds damaged chunks. It
//! has known collisions, so nothing rests on it alone: the ticket fixes the manifest by SHA-256,
//! and the manifest fixes each file by SHA-256.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use sha1::Sha1;
use sha2::{Digest, Sha256};

use super::chunk::{CHUNK_LEN, chunk_span, chunks_in, span_len};
use super::summary::{Flaw, MAX_DEPTH, MAX_NAME_LEN, MAX_PATH_LEN, MAX_TOP_ENTRIES, Summary};
use crate::protocol::crypto::BulkHash;
use crate::protocol::proto::{self, Shape};

const SHA1_LEN: usize = 20;

/// Cheap to clone.
#[derive(Clone, Debug)]
pub(crate) struct Manifest {
    pub summary: Arc<Summary>,
    encoded: Bytes,
    chunk_hashes: Bytes,
    /// Entries stay encoded, which takes a third of the memory.
    entries: Bytes,
    index: Arc<[Slot]>,
}

#[derive(Clone, Copy, Debug)]
struct Slot {
    /// Where the entry starts in `entries`.
    place: u32,
    /// The index of its folder; at depth 0, its position among the entries there instead.
    parent: u32,
    /// Where its content ends in the stream.
    end: u64,
}

/// The part of a chunk that lies in one file.
pub(crate) struct Part {
    pub entry: usize,
    pub file_size: u64,
    pub offset: u64,
    pub in_chunk: Range<usize>,
}

/// Takes entries in the manifest's order, and before each file its content.
pub(crate) struct ManifestBuilder {
    size: u64,
    chunk: BulkHash,
    chunk_hashes: Vec<u8>,
    file: BulkHash,
    file_start: u64,
    attributes: Option<proto::Attributes>,
    entries: Vec<u8>,
    summary: proto::Summary,
}

impl Default for ManifestBuilder {
    fn default() -> Self {
        let (size, chunk_hashes, file_start, entries, summary) = Default::default();
        let (chunk, file) = (BulkHash::sha1(), BulkHash::sha256());
        Self { size, chunk, chunk_hashes, file, file_start, attributes: None, entries, summary }
    }
}

impl ManifestBuilder {
    pub fn push(&mut self, mut content: &[u8]) {
        self.file.update(content);
        while !content.is_empty() {
            let room = CHUNK_LEN - (self.size % CHUNK_LEN as u64) as usize;
            let (part, rest) = content.split_at(room.min(content.len()));
            self.chunk.update(part);
            (self.size, content) = (self.size + part.len() as u64, rest);
            if part.len() == room {
                self.chunk_hashes.extend(self.chunk.finish());
            }
        }
    }

    /// They go with the entry that is added next.
    pub fn set_attributes(&mut self, attributes: proto::Attributes) {
        self.attributes = Some(attributes);
    }

    pub fn add(&mut self, name: &[u8], depth: usize, is_folder: bool) {
        if self.summary.entries == 0 {
            self.summary.name = String::from_utf8_lossy(name).into_owned();
            self.summary.set_shape(if is_folder { Shape::Folder } else { Shape::File });
        } else if depth == 0 {
            self.summary.set_shape(Shape::Several);
        }
        self.summary.entries += 1;
        let hash = (!is_folder).then(|| self.file.finish());
        let entry = proto::Entry {
            name: Bytes::copy_from_slice(name),
            size: self.size - std::mem::replace(&mut self.file_start, self.size),
            sha256: hash.unwrap_or_default().into(),
            depth: depth as u32,
            is_folder,
            attributes: self.attributes.take(),
        };
        self.entries.extend(entry.encode_length_delimited_to_vec());
    }

    pub fn finish(mut self, id: [u8; 16], is_note: bool) -> Result<Manifest, Flaw> {
        if !self.size.is_multiple_of(CHUNK_LEN as u64) {
            self.chunk_hashes.extend(self.chunk.finish());
        }
        let encoded = proto::Manifest {
            id: id.to_vec().into(),
            size: self.size,
            chunk_size: CHUNK_LEN as u32,
            chunk_count: chunks_in(self.size),
            hash: Sha1::digest(&self.chunk_hashes).to_vec().into(),
            chunk_hashes: self.chunk_hashes.into(),
            entries: self.entries.into(),
        }
        .encode_to_vec();
        let summary = Summary::from_proto(proto::Summary {
            size: self.size,
            manifest_size: encoded.len() as u64,
            manifest_sha256: Sha256::digest(&encoded).to_vec(),
            shape: if is_note { Shape::Note.into() } else { self.summary.shape },
            ..self.summary
        })?;
        Manifest::parse(encoded.into(), &summary)
    }
}

impl Manifest {
    /// The manifest must be the one that `summary` names, and agree with the summary and with
    /// itself. A summary without a name is given the manifest's.
    pub fn parse(encoded: Bytes, summary: &Summary) -> Result<Self, Flaw> {
        Flaw::Unsound.unless(Sha256::digest(&encoded)[..] == summary.manifest_sha256)?;
        let proto::Manifest { size, chunk_size, chunk_count, chunk_hashes, hash, entries, .. } =
            proto::Manifest::decode(encoded.clone()).map_err(|_| Flaw::Unsound)?;
        Flaw::Unsound.unless(
            (size, chunk_count) == (summary.size, chunks_in(summary.size))
                && chunk_size as usize == CHUNK_LEN
                && chunk_hashes.len() as u64 == chunk_count * SHA1_LEN as u64
                && hash == Sha1::digest(&chunk_hashes)[..],
        )?;
        let mut summary = summary.clone();
        let index = index(&entries, &mut summary)?.into();
        Ok(Self { summary: Arc::new(summary), encoded, chunk_hashes, entries, index })
    }

    pub fn encoded(&self) -> &Bytes {
        &self.encoded
    }

    /// The same for any two manifests of the same names and bytes.
    pub fn content_hash(&self) -> [u8; 32] {
        blake3::Hasher::new()
            .update(&[self.summary.shape as u8])
            .update(&self.entries)
            .finalize()
            .into()
    }

    /// One of the pieces that the manifest itself travels as.
    pub fn piece(&self, number: u64) -> Bytes {
        let span = chunk_span(number, self.summary.manifest_size);
        self.encoded.slice(span.start as usize..span.end as usize)
    }

    pub fn entries(&self) -> impl Iterator<Item = (usize, proto::Entry)> {
        (0..self.index.len()).map(|index| (index, self.entry(index)))
    }

    pub fn entry(&self, index: usize) -> proto::Entry {
        let encoded = self.entries.slice(self.index[index].place as usize..);
        proto::Entry::decode_length_delimited(encoded).expect("it was read once already")
    }

    /// Which of the entries at depth 0 holds this one, and the entries from that one down to it.
    pub fn lineage(&self, mut index: usize) -> (usize, Vec<(usize, Bytes)>) {
        let mut names = Vec::new();
        loop {
            let entry = self.entry(index);
            names.push((index, entry.name));
            index = self.index[index].parent as usize;
            if entry.depth == 0 {
                names.reverse();
                return (index, names);
            }
        }
    }

    pub fn parts(&self, chunk: u64) -> impl Iterator<Item = Part> {
        let span = chunk_span(chunk, self.summary.size);
        let first = self.index.partition_point(|slot| slot.end <= span.start);
        let start = |entry: usize| entry.checked_sub(1).map_or(0, |last| self.index[last].end);
        let entries = (first..self.index.len()).take_while(move |entry| start(*entry) < span.end);
        let parts = entries.map(move |entry| {
            let (start, end) = (start(entry), self.index[entry].end);
            let place = |offset: u64| (offset.clamp(span.start, span.end) - span.start) as usize;
            let offset = span.start.saturating_sub(start);
            Part { entry, file_size: end - start, offset, in_chunk: place(start)..place(end) }
        });
        parts.filter(|part| part.file_size > 0)
    }

    /// Whether `data` is the chunk of this index.
    pub fn matches(&self, chunk: u64, data: &[u8]) -> bool {
        let hash = self.chunk_hashes.as_chunks::<SHA1_LEN>().0.get(chunk as usize);
        hash.is_some_and(|hash| {
            data.len() == span_len(&chunk_span(chunk, self.summary.size))
                && BulkHash::sha1().update(data).finish() == hash
        })
    }
}

/// Reads entries one at a time, so that there can be no more of them than the summary said.
fn index(entries: &Bytes, summary: &mut Summary) -> Result<Vec<Slot>, Flaw> {
    let (mut rest, mut slots) = (entries.clone(), Vec::new());
    // The folders around the next entry, and the length of each one's path.
    let mut folders: Vec<(u32, usize)> = Vec::new();
    let (mut end, mut top_count, mut shape) = (0_u64, 0, Shape::Several);
    while !rest.is_empty() {
        Flaw::Unsound.unless((slots.len() as u64) < summary.entries)?;
        let place = (entries.len() - rest.len()) as u32;
        let entry = proto::Entry::decode_length_delimited(&mut rest).map_err(|_| Flaw::Unsound)?;
        let depth = entry.depth as usize;
        let is_whole = if entry.is_folder { entry.size == 0 } else { entry.sha256.len() == 32 };
        Flaw::Unsound.unless(is_whole && depth <= folders.len())?;
        folders.truncate(depth);
        let (parent, outer_len) = folders.last().copied().unwrap_or((top_count as u32, 0));
        let path_len = outer_len + entry.name.len();
        top_count += usize::from(depth == 0);
        end = end.saturating_add(entry.size);
        Flaw::Depth.unless(depth + usize::from(entry.is_folder) <= MAX_DEPTH)?;
        Flaw::Name.unless(entry.name.len() <= MAX_NAME_LEN)?;
        Flaw::Path.unless(path_len <= MAX_PATH_LEN)?;
        Flaw::TopEntries.unless(top_count <= MAX_TOP_ENTRIES)?;
        if slots.is_empty() {
            let name = String::from_utf8_lossy(&entry.name).into_owned();
            Flaw::Name.unless(name.len() <= MAX_NAME_LEN)?;
            Flaw::Unsound.unless(summary.name.is_empty() || name == summary.name)?;
            summary.name = name;
            shape = if entry.is_folder { Shape::Folder } else { Shape::File };
        }
        if entry.is_folder {
            folders.push((slots.len() as u32, path_len + 1));
        }
        slots.push(Slot { place, parent, end });
    }
    let shape = if top_count > 1 { Shape::Several } else { shape };
    let has_shape = summary.shape == shape || (summary.shape, shape) == (Shape::Note, Shape::File);
    let is_as_told = (end, slots.len() as u64) == (summary.size, summary.entries);
    Flaw::Unsound.unless(has_shape && is_as_told).map(|()| slots)
}

/// A name, a depth and, unless it is a folder, its content.
#[cfg(test)]
type TestEntry<'a> = (&'a [u8], usize, Option<&'a [u8]>);

#[cfg(test)]
impl Manifest {
    pub fn of(name: &str, content: &[u8]) -> Self {
        Self::of_tree(&[(name.as_bytes(), 0, Some(content))]).unwrap()
    }

    pub fn of_tree(entries: &[TestEntry]) -> Result<Self, Flaw> {
        let mut builder = ManifestBuilder::default();
        for (name, depth, content) in entries {
            builder.push(content.unwrap_or_default());
            builder.add(name, *depth, content.is_none());
        }
        builder.finish([7; 16], false)
    }
}
