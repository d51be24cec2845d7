//! What is received for standard output or for a stream. It waits in the home until it is verified.

use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::Home;
use super::erasing::remove;
use super::vault::{Pouch, UNPRINTED, Vault, read_any};
use crate::protocol::endpoint::transfer::{Link, Ticket};
use crate::protocol::error::{ErrorKind, Explain, Result};
use crate::protocol::proto::Shape;

/// The folder in which a download waits until it has been printed. The same ticket finds it again,
/// and so does its link, which by then the swarm says is used.
pub(crate) struct Unprinted {
    pub folder: PathBuf,
    vault: Option<Vault>,
}

impl Unprinted {
    pub fn new(home: &Home, ticket: &Ticket) -> Result<Self> {
        let by_ticket = Self::named(home, &ticket.hash())?;
        match Link::parse(&ticket.link) {
            Ok(link) if !by_ticket.real_folder().exists() => {
                Self::of_link(home, &link, ticket.summary()?.shape == Shape::Note)
            }
            _ => Ok(by_ticket),
        }
    }

    pub fn of_link(home: &Home, link: &Link, is_note: bool) -> Result<Self> {
        Self::named(home, format!("{} {is_note}", link.to_text()).as_bytes())
    }

    /// The files that wait in this home.
    pub fn list(home: &Home) -> Vec<PathBuf> {
        let vault = home.vault().ok().flatten();
        let folders: Vec<_> = match &vault {
            Some(vault) => {
                vault.pouches(UNPRINTED).into_iter().flatten().map(|(path, _)| path).collect()
            }
            None => fs::read_dir(home.unprinted())
                .into_iter()
                .flatten()
                .flatten()
                .map(|e| e.path())
                .collect(),
        };
        folders
            .into_iter()
            .filter_map(|folder| Self { folder, vault: vault.clone() }.file())
            .collect()
    }

    /// There is one once the transfer is complete.
    pub fn file(&self) -> Option<PathBuf> {
        match self.pouch().filter(Pouch::is_whole).map(|pouch| pouch.list()) {
            Some(Ok(listing)) => Some(self.folder.join(listing.into_keys().next()?)),
            // Reading it then tells of the damage.
            Some(Err(_)) => Some(self.folder.join("file")),
            None => fs::read_dir(&self.folder)
                .ok()?
                .flatten()
                .map(|e| e.path())
                .find(|path| path.is_file()),
        }
    }

    /// The content and the size of that file, or of any other.
    pub fn read(&self, file: &Path) -> io::Result<(Box<dyn Read + Send>, u64)> {
        read_any(self.vault.as_ref(), file)
    }

    /// Does nothing if it holds a file.
    pub fn remove_if_empty(&self) {
        fs::remove_dir(self.real_folder()).ok();
    }

    pub fn remove(&self) -> Result<()> {
        let folder = self.real_folder();
        remove(&folder).explain(ErrorKind::Store, format!("cannot remove {}", folder.display()))
    }

    fn named(home: &Home, name: &[u8]) -> Result<Self> {
        let folder = home.unprinted().join(blake3::hash(name).to_hex().as_str());
        let folder =
            std::path::absolute(folder).explain(ErrorKind::BadPath, "cannot use the home")?;
        Ok(Self { folder, vault: home.vault()? })
    }

    fn pouch(&self) -> Option<Pouch> {
        Some(self.vault.as_ref()?.find(&self.folder)?.0)
    }

    fn real_folder(&self) -> PathBuf {
        self.pouch().map_or(self.folder.clone(), |pouch| pouch.folder)
    }
}
