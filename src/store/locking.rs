//! Giving a home a passphrase, and taking it away.
//!
//! A home is locked if it has the folder `sealed`. Each change writes the new form beside the old, and
//! commits by one rename of that folder. So a crash leaves one form or the other, whole.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use super::erasing::{entries, remove};
use super::home::{KEY_FILE, SEALED, SEALED_DRAFT, SEALED_REMNANT};
use super::packing::Packer;
use super::plain_database::PlainDatabase;
use super::remedy::{sync_file_system, sync_parent};
use super::sealed_log::SealedLog;
use super::vault::{SPOOL, UNPRINTED, Vault};
use super::{CustodyStore, Database, Home, attributes, key_file, random, wiping};
use crate::platform::Folder;
use crate::protocol::crypto::Secret;
use crate::protocol::error::{ErrorKind, Explain, Result};
use crate::protocol::storage::Records;

/// For a home that has none.
pub(crate) fn lock(mut database: Database, passphrase: &str) -> Result<()> {
    let (records, home) = (database.read()?, database.close());
    let sealed =
        seal(home, &records, passphrase).inspect_err(|_| drop(wiping::remove_other_form(home)));
    sealed.explain(ErrorKind::Store, format!("cannot encrypt {}", home.state().display()))
}

/// Only the key's wrapping changes, so a node may be running.
pub(crate) fn change_passphrase(vault: &Vault, passphrase: &str) -> Result<()> {
    let path = vault.root.join(KEY_FILE);
    let written =
        random().and_then(|mut rng| key_file::write(&path, &vault.key, passphrase, &mut rng));
    written.explain(ErrorKind::Store, format!("cannot write {}", path.display()))
}

pub(crate) fn remove_passphrase(mut database: Database, vault: &Vault) -> Result<()> {
    let (records, home) = (database.read()?, database.close());
    let opened =
        unseal(home, &records, vault).inspect_err(|_| drop(wiping::remove_other_form(home)));
    opened.explain(ErrorKind::Store, format!("cannot decrypt {}", home.state().display()))
}

fn seal(home: &Home, records: &Records, passphrase: &str) -> io::Result<()> {
    let (state, rng) = (home.state().canonicalize()?, &mut random()?);
    let vault = Vault { key: Secret::random(rng), root: state.join(SEALED_DRAFT), state };
    [SPOOL, UNPRINTED]
        .into_iter()
        .try_for_each(|kind| fs::create_dir_all(vault.root.join(kind)))?;
    key_file::write(&vault.root.join(KEY_FILE), &vault.key, passphrase, rng)?;
    SealedLog::new(&vault, random()?).replace(records)?;
    CustodyStore::of(home, None)?.copy_to(&mut CustodyStore::of(home, Some(&vault))?)?;
    for kind in [SPOOL, UNPRINTED] {
        for folder in
            entries(&vault.state.join(kind))?.into_iter().filter(|entry| entry.path().is_dir())
        {
            let pouch = vault.pouch(kind, &folder.file_name().to_string_lossy());
            fs::create_dir(&pouch.folder)?;
            let mut packer = Packer::sealed(pouch, random()?)?;
            pack(&mut packer, &folder.path(), "".as_ref())?;
            packer.finish()?;
        }
    }
    // They hold commands' options, which may name a folder.
    entries(&home.attended())?.into_iter().try_for_each(|entry| remove(&entry.path()))?;
    commit(&vault.root, &vault.state.join(SEALED))?;
    home.keep_key(Some(vault.key));
    wiping::remove_other_form(home)
}

fn unseal(home: &Home, records: &Records, vault: &Vault) -> io::Result<()> {
    CustodyStore::of(home, Some(vault))?.copy_to(&mut CustodyStore::of(home, None)?)?;
    for (folder, pouch) in [vault.pouches(SPOOL)?, vault.pouches(UNPRINTED)?].into_iter().flatten()
    {
        fs::create_dir_all(&folder)?;
        let mut packer = Packer::plain(&folder)?;
        for (path, item) in pouch.list()? {
            match item.size {
                Some(size) => drop(packer.add_file(
                    &path,
                    pouch.read(&path, size)?.reader(),
                    item.attributes,
                )?),
                None => packer.add_folder(&path)?,
            }
        }
        packer.finish()?;
    }
    remove(&home.database_path())?;
    PlainDatabase::create(&home.database_path(), records)?;
    commit(&vault.root, &vault.state.join(SEALED_REMNANT))?;
    home.keep_key(None);
    wiping::remove_other_form(home)
}

fn pack(packer: &mut Packer, root: &Path, folder: &Path) -> io::Result<()> {
    for entry in entries(&root.join(folder))? {
        let (path, metadata) = (folder.join(entry.file_name()), entry.metadata()?);
        if metadata.is_dir() {
            packer.add_folder(&path).and_then(|()| pack(packer, root, &path))?;
        } else if metadata.is_file() {
            packer.add_file(&path, File::open(entry.path())?, Some(attributes::of(&metadata)))?;
        }
    }
    Ok(())
}

fn commit(from: &Path, to: &Path) -> io::Result<()> {
    sync_file_system(&Folder::open(from)?.dir)?;
    fs::rename(from, to).and_then(|()| sync_parent(to))
}
