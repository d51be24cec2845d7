//! The custody store: a file for each packet, with a length-prefixed `CustodyRecord` before it.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use bytes::Bytes;
use prost::Message;

use super::remedy::{sync, sync_parent};
use crate::protocol::endpoint::custody::{CustodyCommand, CustodyEvent};
use crate::protocol::proto::CustodyRecord;

const MAX_RECORD_LEN: u64 = 256;
const MAX_FILE_LEN: u64 = 1 << 20;

pub(crate) struct CustodyStore(pub(super) PathBuf);

impl CustodyStore {
    pub fn perform(&self, command: CustodyCommand) -> Option<CustodyEvent> {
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
                let read = self.read(number, MAX_FILE_LEN).ok().flatten();
                let whole = read.filter(|(record, packet)| packet.len() as u64 == record.size);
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
        for entry in fs::read_dir(&self.0).into_iter().flatten().flatten() {
            let Some(number) = entry.file_name().to_str().and_then(|name| name.parse().ok()) else {
                continue;
            };
            let length = entry.metadata().map_or(0, |metadata| metadata.len());
            let is_whole = |record: &CustodyRecord| {
                length.checked_sub(record.size)
                    == Some(record.encode_length_delimited_to_vec().len() as u64)
            };
            match self.read(number, MAX_RECORD_LEN) {
                Ok(Some((record, _))) if is_whole(&record) => records.push((number, record)),
                // Cut short by a crash, and so never reported as held.
                Ok(_) => self.delete(number),
                // It may be readable at the next start.
                Err(_) => {}
            }
        }
        records
    }

    fn put(&self, number: u64, record: &CustodyRecord, packet: &[u8]) -> io::Result<()> {
        // Not its parents too: the home's disk may be away.
        if !self.0.is_dir() {
            fs::create_dir(&self.0)?;
        }
        let mut options = File::options();
        let mut file =
            options.write(true).create(true).truncate(true).mode(0o600).open(self.path(number))?;
        file.write_all(&record.encode_length_delimited_to_vec())?;
        file.write_all(packet)?;
        sync(&file)?;
        sync_parent(&self.path(number))
    }

    /// `None` if it starts with no record.
    fn read(&self, number: u64, limit: u64) -> io::Result<Option<(CustodyRecord, Bytes)>> {
        let mut bytes = Vec::new();
        File::open(self.path(number))?.take(limit).read_to_end(&mut bytes)?;
        let mut rest = Bytes::from(bytes);
        Ok(CustodyRecord::decode_length_delimited(&mut rest).ok().map(|record| (record, rest)))
    }

    fn delete(&self, number: u64) {
        // A file that stays is found, and deleted again, at the next start.
        fs::remove_file(self.path(number)).ok();
    }

    fn path(&self, number: u64) -> PathBuf {
        self.0.join(number.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_a_crash_cut_short_is_dropped_and_the_rest_is_found() {
        let folder = tempfile::tempdir().unwrap();
        let custody_store = CustodyStore(folder.path().join("custody"));
        let record = CustodyRecord { size: 1000, piece: Some(4), ..Default::default() };
        (1..=2).for_each(|number| custody_store.put(number, &record, &[7; 1000]).unwrap());
        File::options().write(true).open(custody_store.path(1)).unwrap().set_len(900).unwrap();
        assert_eq!(custody_store.list(), [(2, record)]);
        assert!(!custody_store.path(1).exists());
        assert_eq!(custody_store.read(2, MAX_FILE_LEN).unwrap().unwrap().1, [7; 1000][..]);
    }
}
