//! A locked home's records: a log of sealed commits, after a sealed head that says where it ends.
//!
//! A commit is appended and synced, and only then counted in the head. So a crash leaves an end that is
//! ignored, and any other byte that changes is found. A database would show the number and sizes of its
//! records, and vouch for neither its free space nor the set of them.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use bytes::{Buf, Bytes};
use prost::Message;
use rand::RngExt;

use super::remedy::{sync, write_whole};
use super::vault::Vault;
use crate::platform::files::FileExt;
use crate::protocol::crypto::{Rng, SEAL_OVERHEAD, Secret};
use crate::protocol::proto::{RecordBatch, record_batch::Change};
use crate::protocol::storage::{RecordChange, Records};

/// An id for this file, and its length. It lies in one sector, which a disk writes whole.
const HEAD_LEN: usize = 16 + 8 + SEAL_OVERHEAD;
const LENGTH_LEN: usize = 4;
/// It is rewritten once it has doubled, and grown by this.
const SLACK: u64 = 1 << 20;

pub(super) struct SealedLog {
    pub path: PathBuf,
    key: Secret,
    /// Unknown until it has been read, and after a failed write.
    extent: Option<Extent>,
    rng: Rng,
}

#[derive(Clone, Copy)]
struct Extent {
    id: [u8; 16],
    end: u64,
    /// Where the first commit ends.
    base: u64,
}

impl SealedLog {
    pub fn new(vault: &Vault, rng: Rng) -> Self {
        Self { path: vault.root.join("records"), key: vault.key_for("records"), extent: None, rng }
    }

    /// Damage is an error of the kind `InvalidData`.
    pub fn read(&mut self) -> io::Result<Records> {
        let damage = || io::Error::new(io::ErrorKind::InvalidData, "a part of it does not decrypt");
        let (records, extent) = self.parse(&read_or_none(&self.path)?).ok_or_else(damage)?;
        self.extent = Some(extent);
        Ok(records)
    }

    pub fn write(&mut self, changes: &[RecordChange]) -> io::Result<()> {
        let is_fit = |extent: &Extent| extent.end < 2 * extent.base + SLACK;
        let extent = self.extent.take().filter(is_fit);
        let Some(mut extent) = extent.filter(|_| !changes.iter().any(|change| change.scrub)) else {
            let mut records = self.read()?;
            changes.iter().for_each(|change| records.apply(change));
            return self.replace(&records);
        };
        let change = |change: &RecordChange| Change {
            name: change.name.clone(),
            value: change.value.clone(),
        };
        let (start, file) = (extent.end, File::options().write(true).open(&self.path)?);
        file.write_all_at(&self.commit(&mut extent, changes.iter().map(change)), start)?;
        file.set_len(extent.end)?;
        sync(&file)?;
        file.write_all_at(&self.head(extent), 0)?;
        sync(&file).map(|()| self.extent = Some(extent))
    }

    pub fn replace(&mut self, records: &Records) -> io::Result<()> {
        let mut extent = Extent { id: self.rng.random(), end: HEAD_LEN as u64, base: 0 };
        let change = |(name, value): (&String, &Bytes)| Change {
            name: name.clone(),
            value: Some(value.clone()),
        };
        let commit = self.commit(&mut extent, records.0.iter().map(change));
        self.extent = None;
        let head = self.head(extent);
        write_whole(&self.path, &[head, commit].concat())?;
        self.extent = Some(Extent { base: extent.end, ..extent });
        Ok(())
    }

    fn head(&mut self, Extent { id, end, .. }: Extent) -> Vec<u8> {
        self.key.seal(&[&id[..], &end.to_be_bytes()].concat(), &[], &mut self.rng)
    }

    fn commit(&mut self, extent: &mut Extent, changes: impl Iterator<Item = Change>) -> Vec<u8> {
        let batch = RecordBatch { changes: changes.collect() };
        let sealed = self.key.seal_message(&batch, &extent.place(), &mut self.rng);
        extent.end += (LENGTH_LEN + sealed.len()) as u64;
        [&(sealed.len() as u32).to_be_bytes()[..], &sealed].concat()
    }

    fn parse(&self, bytes: &[u8]) -> Option<(Records, Extent)> {
        let head = self.key.open(bytes.get(..HEAD_LEN)?, &[])?;
        let (id, mut end) = head.split_first_chunk()?;
        let mut rest = bytes.get(HEAD_LEN..end.try_get_u64().ok()?.try_into().ok()?)?;
        let (mut records, mut extent) =
            (Records::default(), Extent { id: *id, end: HEAD_LEN as u64, base: 0 });
        while !rest.is_empty() {
            let length = rest.try_get_u32().ok()? as usize;
            let plain = self.key.open(rest.split_off(..length)?, &extent.place())?;
            for Change { name, value } in RecordBatch::decode(&plain[..]).ok()?.changes {
                records.apply(&RecordChange { name, value, scrub: false });
            }
            extent.end += (LENGTH_LEN + length) as u64;
            extent.base = if extent.base == 0 { extent.end } else { extent.base };
        }
        Some((records, extent))
    }
}

impl Extent {
    /// Binds the next commit to this file, and to its place there.
    fn place(&self) -> Vec<u8> {
        [&self.id[..], &self.end.to_be_bytes()].concat()
    }
}

/// One that is gone counts as damaged.
fn read_or_none(path: &Path) -> io::Result<Vec<u8>> {
    fs::read(path)
        .or_else(|e| if e.kind() == io::ErrorKind::NotFound { Ok(Vec::new()) } else { Err(e) })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::crypto::test_rng;

    fn log(folder: &Path) -> SealedLog {
        let (key, state) = (Secret::random(&mut test_rng(1)), PathBuf::new());
        SealedLog::new(&Vault { key, state, root: folder.into() }, test_rng(2))
    }

    fn change(name: &str, value: Option<Vec<u8>>, scrub: bool) -> [RecordChange; 1] {
        [RecordChange { name: name.into(), value: value.map(Bytes::from), scrub }]
    }

    #[test]
    fn every_changed_byte_and_every_cut_is_damage_but_a_commit_that_was_not_counted_is_not() {
        let folder = tempfile::tempdir().unwrap();
        let mut written = log(folder.path());
        written.replace(&Records::default()).unwrap();
        ["a", "b"]
            .iter()
            .for_each(|name| written.write(&change(name, Some(vec![7; 20]), false)).unwrap());
        let (sound, records) = (fs::read(&written.path).unwrap(), written.read().unwrap());
        written.write(&change("a", None, false)).unwrap();
        let later = fs::read(&written.path).unwrap();
        let read = |bytes: &[u8]| {
            fs::write(&written.path, bytes).unwrap();
            log(folder.path()).read().map_err(|error| error.kind())
        };
        for place in 0..sound.len() {
            let mut changed = sound.clone();
            changed[place] ^= 1;
            assert_eq!(
                [read(&changed), read(&sound[..place])],
                [const { Err(io::ErrorKind::InvalidData) }; 2]
            );
        }
        for end in sound.len()..=later.len() {
            assert_eq!(read(&[&sound, &later[sound.len()..end]].concat()).unwrap(), records);
        }
        assert_eq!(Vec::from_iter(read(&later).unwrap().0.into_keys()), ["b"]);
    }

    #[test]
    fn it_stays_small_and_a_scrubbed_value_leaves_the_file() {
        let folder = tempfile::tempdir().unwrap();
        let mut log = log(folder.path());
        log.replace(&Records::default()).unwrap();
        let length = |log: &SealedLog| fs::metadata(&log.path).unwrap().len();
        for round in 0..50 {
            log.write(&change("a", Some(vec![round; 100_000]), false)).unwrap();
            assert!(length(&log) < SLACK + 400_000);
        }
        assert_eq!(log.read().unwrap().0["a"], vec![49; 100_000]);
        log.write(&change("a", None, true)).unwrap();
        assert!(length(&log) < 200);
    }
}
