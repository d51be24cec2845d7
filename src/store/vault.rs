//! What a locked home keeps, and the keys for it.
//!
//! A *pouch* is the sealed form of one folder of the spool, or of `unprinted`. The rest of the program
//! goes on naming its files by the paths that they would have in a home without a passphrase.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use data_encoding::HEXLOWER;
use prost::Message;

use super::erasing::entries;
use super::remedy::write_whole;
use super::sealed_file::{SealedFile, damage};
use crate::platform::files::path_from;
use crate::protocol::crypto::{Rng, Secret};
use crate::protocol::proto::{PouchIndex, pouch_index::Item};

pub(super) const SPOOL: &str = "spool";
pub(super) const UNPRINTED: &str = "unprinted";
const INDEX: &str = "index";

#[derive(Clone)]
pub(crate) struct Vault {
    pub(super) key: Secret,
    /// The home's `state`, with no link in its path.
    pub(super) state: PathBuf,
    /// Where the sealed files are.
    pub(super) root: PathBuf,
}

#[derive(Clone)]
pub(crate) struct Pouch {
    name: String,
    /// Where it really is.
    pub(super) folder: PathBuf,
    key: Secret,
}

/// By relative path, and so each folder before what it holds.
pub(super) type Listing = BTreeMap<PathBuf, Item>;

impl Vault {
    /// The key for one use.
    pub(super) fn key_for(&self, purpose: &str) -> Secret {
        self.key.mac(&[b"spores/1 vault ", purpose.as_bytes()]).into()
    }

    /// `kind` is [`SPOOL`] or [`UNPRINTED`].
    pub(super) fn pouch(&self, kind: &str, name: &str) -> Pouch {
        // A name in the spool is random, and the others come of a link.
        let hidden = || hex(&self.key_for("names").mac(&[name.as_bytes()]).into());
        self.pouch_at(kind, name, if kind == SPOOL { name.into() } else { hidden() })
    }

    /// The pouch that a path is in, and the rest of the path.
    pub fn find<'a>(&self, path: &'a Path) -> Option<(Pouch, &'a Path)> {
        path.ancestors().find_map(|folder| {
            let (name, parent) = (folder.file_name()?.to_str()?, folder.parent()?);
            let kind = [SPOOL, UNPRINTED].into_iter().find(|kind| parent.ends_with(kind))?;
            (parent.parent()?.canonicalize().ok()? == self.state).then_some(())?;
            Some((self.pouch(kind, name), path.strip_prefix(folder).ok()?))
        })
    }

    /// Those that are whole, each with the path that stands for it.
    pub(super) fn pouches(&self, kind: &str) -> io::Result<Vec<(PathBuf, Pouch)>> {
        let mut pouches = Vec::new();
        for entry in entries(&self.root.join(kind))? {
            let nameless = self.pouch_at(kind, "", entry.file_name().to_string_lossy().into());
            if nameless.is_whole() {
                let name = nameless.index()?.name;
                pouches.push((self.state.join(kind).join(&name), Pouch { name, ..nameless }));
            }
        }
        Ok(pouches)
    }

    fn pouch_at(&self, kind: &str, name: &str, real_name: String) -> Pouch {
        let key = self.key_for(kind).mac(&[real_name.as_bytes()]).into();
        Pouch { name: name.into(), folder: self.root.join(kind).join(real_name), key }
    }
}

impl Pouch {
    /// Whether all that it is to hold has been written.
    pub(super) fn is_whole(&self) -> bool {
        self.folder.join(INDEX).exists()
    }

    pub(super) fn open(
        &self,
        path: &Path,
        size: u64,
        options: &fs::OpenOptions,
    ) -> io::Result<SealedFile> {
        let key: Secret = self.key.mac(&[b"file ", &portable(path)]).into();
        let file = options.open(self.folder.join(hex(&key.derive("spores/1 sealed name"))))?;
        Ok(SealedFile { file, key, size })
    }

    pub(super) fn read(&self, path: &Path, size: u64) -> io::Result<SealedFile> {
        self.open(path, size, File::options().read(true))
    }

    pub(super) fn list(&self) -> io::Result<Listing> {
        let keyed = |item: Item| (path_from(&item.path).components().collect(), item);
        Ok(self.index()?.items.into_iter().map(keyed).collect())
    }

    /// Makes it whole. Its files must have been synced.
    pub(super) fn close(&self, listing: Listing, rng: &mut Rng) -> io::Result<()> {
        let named = |(path, item): (PathBuf, Item)| Item { path: portable(&path), ..item };
        let index =
            PouchIndex { name: self.name.clone(), items: listing.into_iter().map(named).collect() };
        write_whole(&self.folder.join(INDEX), &self.key.seal_message(&index, INDEX.as_bytes(), rng))
    }

    fn index(&self) -> io::Result<PouchIndex> {
        let plain = self.key.open(&fs::read(self.folder.join(INDEX))?, INDEX.as_bytes());
        plain.and_then(|plain| PouchIndex::decode(&plain[..]).ok()).ok_or_else(damage)
    }
}

/// The content of a file, sealed or not, and its size.
pub(crate) fn read_any(
    vault: Option<&Vault>,
    path: &Path,
) -> io::Result<(Box<dyn Read + Send>, u64)> {
    let Some((pouch, inner)) = vault.and_then(|vault| vault.find(path)) else {
        let file = File::open(path)?;
        return file.metadata().map(|found| (Box::new(file) as _, found.len()));
    };
    let size =
        pouch.list()?.get(inner).and_then(|item| item.size).ok_or(io::ErrorKind::NotFound)?;
    Ok((Box::new(pouch.read(inner, size)?.reader()), size))
}

/// With `/` between its parts on every system.
fn portable(path: &Path) -> Vec<u8> {
    Vec::from_iter(path.iter().map(|part| part.as_encoded_bytes())).join(&b'/')
}

fn hex(secret: &Secret) -> String {
    HEXLOWER.encode(&secret.expose()[..16])
}
