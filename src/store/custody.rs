//! The custody store: a file for each packet, with a length-prefixed `CustodyRecord` before it.
//! In a locked home each of the two is sealed.

use std::borrow::Cow;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::PathBuf;

use bytes::Bytes;
use prost::Message;

use super::home::CUSTODY;
use super::remedy::{sync, sync_parent};
use super::{Home, Vault, random};
use crate::platform::files::private_file;
use crate::protocol::crypto::{Rng, SEAL_OVERHEAD, Secret};
use crate::protocol::endpoint::custody::{CustodyCommand, CustodyEvent};
use crate::protocol::proto::CustodyRecord;

const DAMAGED: &str = "a cell that was kept for a sibling is damaged, and must be sent again";
const MAX_RECORD_LEN: u64 = 512;
const MAX_FILE_LEN: u64 = 1 << 20;

pub(crate) struct CustodyStore {
    folder: PathBuf,
    key: Option<Secret>,
    rng: Rng,
}

impl CustodyStore {
    pub fn of(home: &Home, vault: Option<&Vault>) -> io::Result<Self> {
        let folder = vault.map_or(home.state(), |vault| vault.root.clone()).join(CUSTODY);
        Ok(Self { folder, key: vault.map(|vault| vault.key_for(CUSTODY)), rng: random()? })
    }

    pub(super) fn copy_to(&self, other: &mut Self) -> io::Result<()> {
        for (number, _) in self.list() {
            if let Some((record, packet)) = self.get(number)? {
                other.put(number, &record, &packet)?;
            }
        }
        Ok(())
    }

    pub fn perform(&mut self, command: CustodyCommand) -> Option<CustodyEvent> {
        Some(match command {
            CustodyCommand::List => CustodyEvent::Listed(self.list()),
            CustodyCommand::Put { number, record, packet } => {
                let result = self.put(number, &record, &packet).inspect_err(|error| {
                    tracing::warn!(cause = %error.kind(), "could not keep a cell for a sibling");
                    self.delete(number);
                });
                CustodyEvent::Put { number, is_stored: result.is_ok() }
            }
            CustodyCommand::Get(number) => {
                let whole = self.get(number).ok().flatten();
                CustodyEvent::Got { number, packet: whole.map(|(_, packet)| packet) }
            }
            CustodyCommand::Delete(number) => {
                self.delete(number);
                return None;
            }
        })
    }

    fn list(&self) -> Vec<(u64, CustodyRecord)> {
        let mut records = Vec::new();
        for entry in fs::read_dir(&self.folder).into_iter().flatten().flatten() {
            let Some(number) = entry.file_name().to_str().and_then(|name| name.parse().ok()) else {
                continue;
            };
            let length = entry.metadata().map_or(0, |metadata| metadata.len());
            let is_whole = |record: &CustodyRecord| {
                let head = record.encoded_len() + self.overhead();
                let around = prost::length_delimiter_len(head) + head + self.overhead();
                length.checked_sub(record.size) == Some(around as u64)
            };
            match self.read(number, MAX_RECORD_LEN) {
                Ok(Some((record, _))) if is_whole(&record) => records.push((number, record)),
                // If a crash cut it short, it was never reported as held.
                Ok(_) => {
                    tracing::warn!("{DAMAGED}");
                    self.delete(number);
                }
                // It may be readable at the next start.
                Err(_) => {}
            }
        }
        records
    }

    fn put(&mut self, number: u64, record: &CustodyRecord, packet: &[u8]) -> io::Result<()> {
        // Not its parents too: the home's disk may be away.
        if !self.folder.is_dir() {
            fs::create_dir(&self.folder)?;
        }
        let mut file = private_file().open(self.path(number))?;
        let (mut start, record) = (Vec::new(), record.encode_to_vec());
        let [record, packet] =
            [(0, &record[..]), (1, packet)].map(|(part, plain)| match &self.key {
                Some(key) => Cow::Owned(key.seal(plain, &context(number, part), &mut self.rng)),
                None => Cow::Borrowed(plain),
            });
        prost::encode_length_delimiter(record.len(), &mut start)?;
        start.extend_from_slice(&record);
        [&start[..], &packet].into_iter().try_for_each(|bytes| file.write_all(bytes))?;
        sync(&file)?;
        sync_parent(&self.path(number))
    }

    /// `None` unless it is whole.
    fn get(&self, number: u64) -> io::Result<Option<(CustodyRecord, Bytes)>> {
        let whole = self.read(number, MAX_FILE_LEN)?.and_then(|(record, rest)| {
            let packet = self.open(rest, context(number, 1))?;
            (packet.len() as u64 == record.size).then_some((record, packet))
        });
        if whole.is_none() {
            tracing::warn!("{DAMAGED}");
        }
        Ok(whole)
    }

    fn open(&self, bytes: Bytes, context: Vec<u8>) -> Option<Bytes> {
        self.key
            .as_ref()
            .map_or(Some(bytes.clone()), |key| key.open(&bytes, &context).map(Bytes::from))
    }

    fn overhead(&self) -> usize {
        if self.key.is_some() { SEAL_OVERHEAD } else { 0 }
    }

    /// `None` if it starts with no record.
    fn read(&self, number: u64, limit: u64) -> io::Result<Option<(CustodyRecord, Bytes)>> {
        let mut bytes = Vec::new();
        File::open(self.path(number))?.take(limit).read_to_end(&mut bytes)?;
        let mut rest = Bytes::from(bytes);
        let length =
            prost::decode_length_delimiter(&mut rest).ok().filter(|length| *length <= rest.len());
        let record = length.and_then(|length| self.open(rest.split_to(length), context(number, 0)));
        Ok(record
            .and_then(|record| CustodyRecord::decode(record).ok())
            .map(|record| (record, rest)))
    }

    fn delete(&self, number: u64) {
        // A file that stays is found, and deleted again, at the next start.
        fs::remove_file(self.path(number)).ok();
    }

    fn path(&self, number: u64) -> PathBuf {
        self.folder.join(number.to_string())
    }
}

fn context(number: u64, part: u8) -> Vec<u8> {
    [&number.to_be_bytes()[..], &[part]].concat()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::crypto::test_rng;

    #[test]
    fn a_file_that_a_crash_cut_short_is_dropped_and_the_rest_is_found() {
        for key in [None, Some(Secret::random(&mut test_rng(1)))] {
            let folder = tempfile::tempdir().unwrap();
            let mut store =
                CustodyStore { folder: folder.path().join("custody"), key, rng: test_rng(2) };
            let record = CustodyRecord { size: 1000, piece: Some(4), ..Default::default() };
            (1..=2).for_each(|number| store.put(number, &record, &[7; 1000]).unwrap());
            File::options().write(true).open(store.path(1)).unwrap().set_len(900).unwrap();
            assert_eq!(store.list(), [(2, record)]);
            assert!(!store.path(1).exists());
            assert_eq!(store.get(2).unwrap().unwrap().1, [7; 1000][..]);
        }
    }
}
