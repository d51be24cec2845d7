//! The core's records, sealed or not, and the home's lock with them.

use std::io;

use super::plain_database::{PlainDatabase, damaged};
use super::sealed_log::SealedLog;
use super::{Home, HomeLock, random, wiping};
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::protocol::storage::{DamagedRecord, RecordChange, Records};

pub(crate) struct Database {
    home: Home,
    backend: Backend,
    _lock: HomeLock,
}

enum Backend {
    Plain(PlainDatabase),
    Sealed(Box<SealedLog>),
    /// Nothing is stored any more.
    Closed,
}

impl Database {
    pub fn open(home: &Home) -> Result<Self> {
        let (lock, vault) = (home.lock()?, home.vault()?);
        let failure = format!("cannot tidy {}", home.state().display());
        wiping::remove_other_form(home).explain(ErrorKind::Store, &failure)?;
        let backend = match vault {
            None => Backend::Plain(PlainDatabase::open(home.database_path())?),
            Some(vault) => Backend::Sealed(
                SealedLog::new(&vault, random().explain(ErrorKind::System, failure)?).into(),
            ),
        };
        Ok(Self { home: home.clone(), backend, _lock: lock })
    }

    /// For a record that cannot be read.
    pub fn damage(&self, record: DamagedRecord) -> Error {
        match &self.backend {
            Backend::Sealed(log) => damaged_log(log, record),
            _ => damaged(&self.home.database_path(), record),
        }
    }

    pub fn read(&mut self) -> Result<Records> {
        match &mut self.backend {
            Backend::Plain(database) => database.read(),
            Backend::Sealed(log) => match log.read() {
                Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                    Err(damaged_log(log, error))
                }
                read => {
                    read.explain(ErrorKind::Store, format!("cannot read {}", log.path.display()))
                }
            },
            Backend::Closed => Ok(Records::default()),
        }
    }

    /// Stores all of the changes durably, or none.
    pub fn write(&mut self, changes: &[RecordChange]) -> Result<()> {
        match &mut self.backend {
            Backend::Plain(database) => database.write(changes),
            Backend::Sealed(log) => log
                .write(changes)
                .explain(ErrorKind::Store, format!("cannot write to {}", log.path.display())),
            Backend::Closed => Ok(()),
        }
    }

    /// The home stays locked to other processes, and all later changes are dropped.
    pub fn close(&mut self) -> &Home {
        self.backend = Backend::Closed;
        &self.home
    }
}

fn damaged_log(log: &SealedLog, cause: impl std::fmt::Display) -> Error {
    let message = format!(
        "the database {} is damaged ({cause}), and has been left as it is. Put a backup in its place, \
         or start as a new device after `spores wipe`; received files stay",
        log.path.display()
    );
    Error::new(ErrorKind::Store, message)
}
