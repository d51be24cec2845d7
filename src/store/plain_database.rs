//! The core's records in a home without a passphrase, in redb.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use redb::backends::InMemoryBackend;
use redb::{BackendError, ReadableDatabase, ReadableTable, StorageBackend, TableDefinition};

use super::remedy::{sync, sync_parent};
use crate::platform::files::{FileExt, private_file};
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::protocol::storage::{RecordChange, Records};

const FORMAT: u64 = 1;
const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
const RECORDS: TableDefinition<&str, &[u8]> = TableDefinition::new("records");
/// Records are read once, at the start.
const CACHE_BYTES: usize = 1 << 20;

type Fallible<T> = Result<T, redb::Error>;

pub(super) struct PlainDatabase {
    pub path: PathBuf,
    /// Closed after a failed write: redb takes no more until it has been opened again.
    database: Option<redb::Database>,
}

impl PlainDatabase {
    pub fn open(path: PathBuf) -> Result<Self> {
        let failure = format!("cannot open the database {}", path.display());
        let database = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                replace(&path, &Records::default()).and_then(|()| open(&path))
            }
            bytes => match read_format(bytes.explain(ErrorKind::Store, &failure)?) {
                Ok(FORMAT) => open(&path),
                Ok(format) => Err(format!(
                    "it has format {format}, from a newer version of SPORES; upgrade to use it"
                ))
                .explain(ErrorKind::Store, &failure)?,
                Err(cause) => return Err(damaged(&path, cause)),
            },
        };
        let database = Some(database.explain(ErrorKind::Store, &failure)?);
        Ok(Self { path, database })
    }

    pub fn create(path: &Path, records: &Records) -> io::Result<()> {
        replace(path, records).map_err(io::Error::other)
    }

    pub fn read(&mut self) -> Result<Records> {
        (self.reopen().and_then(read_records))
            .explain(ErrorKind::Store, format!("cannot read {}", self.path.display()))
    }

    /// Stores all of the changes durably, or none.
    pub fn write(&mut self, changes: &[RecordChange]) -> Result<()> {
        self.try_write(changes)
            .explain(ErrorKind::Store, format!("cannot write to {}", self.path.display()))
    }

    fn try_write(&mut self, changes: &[RecordChange]) -> Fallible<()> {
        if !changes.iter().any(|change| change.scrub) {
            let changes = changes.iter().map(|change| (&change.name, change.value.as_ref()));
            return commit(self.reopen()?, changes).inspect_err(|_| self.database = None);
        }
        // redb leaves old values in its free pages, so secrets go only with the whole file.
        let mut records = read_records(self.reopen()?)?;
        changes.iter().for_each(|change| records.apply(change));
        // Windows replaces no file that is open.
        self.database = None;
        replace(&self.path, &records)
            .inspect_err(|_| drop(fs::remove_file(self.path.with_extension("new"))))
    }

    fn reopen(&mut self) -> Fallible<&redb::Database> {
        let database = self.database.take().map_or_else(|| open(&self.path), Ok)?;
        Ok(self.database.insert(database))
    }
}

fn builder() -> redb::Builder {
    let mut builder = redb::Builder::new();
    builder.set_cache_size(CACHE_BYTES);
    builder
}

fn open(path: &Path) -> Fallible<redb::Database> {
    let file = File::options().read(true).write(true).open(path)?;
    Ok(builder().create_with_backend(DatabaseFile(file))?)
}

/// Checks every page of a copy in memory. redb may panic on a file that it has not checked, and its
/// check may write, which a damaged file and a newer release's must be spared.
fn read_format(bytes: Vec<u8>) -> Result<u64, Box<dyn std::error::Error>> {
    let copy = InMemoryBackend::new();
    copy.set_len(bytes.len() as u64)?;
    copy.write(0, &bytes)?;
    drop(bytes);
    let database = builder().set_check_integrity_on_open(true).create_with_backend(copy)?;
    let meta = database.begin_read()?.open_table(META).or(Err("it is empty, or not SPORES's"))?;
    let format = meta.get("format")?.ok_or("it names no format")?;
    Ok(format.value())
}

pub(super) fn damaged(path: &Path, cause: impl std::fmt::Display) -> Error {
    let message = format!(
        "the database {} is damaged ({cause}), and has been left as it is. Put a backup in its \
         place, or move it away to start as a new device. A new device has lost its keys, squad, \
         guards, links and open transfers, and must join a swarm again; received files stay",
        path.display()
    );
    Error::new(ErrorKind::Store, message)
}

fn read_records(database: &redb::Database) -> Fallible<Records> {
    let mut records = Records::default();
    for entry in database.begin_read()?.open_table(RECORDS)?.iter()? {
        let (name, value) = entry?;
        records.0.insert(name.value().into(), Bytes::copy_from_slice(value.value()));
    }
    Ok(records)
}

fn commit<'a>(
    database: &redb::Database,
    changes: impl Iterator<Item = (&'a String, Option<&'a Bytes>)>,
) -> Fallible<()> {
    let mut transaction = database.begin_write()?;
    // Else damage to the last commit would be taken for a crash during it, and undone in silence.
    transaction.set_two_phase_commit(true);
    transaction.open_table(META)?.insert("format", FORMAT)?;
    let mut table = transaction.open_table(RECORDS)?;
    for (name, value) in changes {
        match value {
            Some(value) => table.insert(name.as_str(), &value[..])?,
            None => table.remove(name.as_str())?,
        };
    }
    drop(table);
    Ok(transaction.commit()?)
}

/// Builds a database beside `path` and renames it over that atomically, so that a crash leaves the
/// old or the new.
fn replace(path: &Path, records: &Records) -> Fallible<()> {
    let draft = path.with_extension("new");
    private_file().open(&draft)?;
    commit(&open(&draft)?, records.0.iter().map(|(name, value)| (name, Some(value))))?;
    fs::rename(&draft, path)?;
    Ok(sync_parent(path)?)
}

/// redb's own fails where a file system has no sync, or no locks. The home's lock stands for those.
#[derive(Debug)]
struct DatabaseFile(File);

impl StorageBackend for DatabaseFile {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.metadata()?.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.0.read_exact_at(out, offset)?)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        Ok(self.0.set_len(len)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(sync(&self.0)?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.0.write_all_at(data, offset)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Home;

    fn home_in(folder: &Path) -> Home {
        let home = Home::new(folder);
        home.lock().unwrap();
        home
    }

    fn change(name: &str, value: Option<&'static str>, scrub: bool) -> RecordChange {
        RecordChange { name: name.into(), value: value.map(Bytes::from), scrub }
    }

    #[test]
    fn a_scrubbed_value_leaves_the_file_and_the_rest_stays() {
        let folder = tempfile::tempdir().unwrap();
        let home = home_in(folder.path());
        let holds_secret = || {
            let bytes = fs::read(home.database_path()).unwrap();
            bytes.windows(10).any(|window| window == b"old secret")
        };
        let mut database = PlainDatabase::open(home.database_path()).unwrap();
        database
            .write(&[change("a", Some("old secret"), false), change("b", Some("kept"), false)])
            .unwrap();
        assert!(holds_secret());
        database.write(&[change("a", None, true)]).unwrap();
        database.write(&[change("c", Some("later"), false)]).unwrap();
        assert!(!holds_secret());
        drop(database);
        let records = PlainDatabase::open(home.database_path()).unwrap().read().unwrap();
        assert_eq!(records.0, [("b".into(), "kept".into()), ("c".into(), "later".into())].into());
    }

    /// Damage that the check lets through must be to bytes that hold nothing.
    #[test]
    fn damage_at_a_thousand_places_is_named_and_the_file_is_kept() {
        use rand::RngExt;

        let folder = tempfile::tempdir().unwrap();
        let (home, rng) = (home_in(folder.path()), &mut crate::protocol::crypto::test_rng(1));
        let mut database = PlainDatabase::open(home.database_path()).unwrap();
        for index in 0..40 {
            let value = Some(vec![index as u8; rng.random_range(0..6000)].into());
            database
                .write(&[RecordChange { name: index.to_string(), value, scrub: false }])
                .unwrap();
        }
        let (records, path) = (database.read().unwrap(), home.database_path());
        let crashed = fs::read(&path).unwrap();
        drop(database);
        let (closed, mut refusals) = (fs::read(&path).unwrap(), 0);
        for trial in 0..1000 {
            let mut bytes = [&closed, &crashed][trial % 2].clone();
            // Most of the file is unused, and its start is where every byte matters.
            let used = bytes.iter().rposition(|byte| *byte != 0).unwrap();
            let end = [320, 16_384, used, used][rng.random_range(0..4)];
            let place = rng.random_range(0..end);
            match trial / 2 % 4 {
                0 => bytes.truncate(place),
                1 => bytes[place..].fill(0),
                2 => bytes[place..].iter_mut().take(4096).for_each(|byte| *byte = 0),
                _ => bytes[place] ^= 1 << rng.random_range(0..8),
            }
            fs::write(&path, &bytes).unwrap();
            match PlainDatabase::open(home.database_path()) {
                Ok(mut database) => assert!(database.read().unwrap() == records, "trial {trial}"),
                Err(error) => {
                    let text = error.to_string();
                    assert!(
                        text.contains("move it away") && text.contains("lost its keys"),
                        "{text}"
                    );
                    assert!(fs::read(&path).unwrap() == bytes, "trial {trial}");
                    refusals += 1;
                }
            }
        }
        assert!(refusals > 500, "{refusals}");
    }

    #[test]
    fn a_newer_format_is_refused_untouched() {
        let folder = tempfile::tempdir().unwrap();
        let home = home_in(folder.path());
        let database = PlainDatabase::open(home.database_path()).unwrap();
        let transaction = database.database.as_ref().unwrap().begin_write().unwrap();
        transaction.open_table(META).unwrap().insert("format", FORMAT + 1).unwrap();
        transaction.commit().unwrap();
        drop(database);
        let before = fs::read(home.database_path()).unwrap();
        let error = PlainDatabase::open(home.database_path()).err().unwrap();
        assert!(error.to_string().contains("newer version"), "{error}");
        assert!(fs::read(home.database_path()).unwrap() == before);
    }
}
