//! Filling a folder of the spool, sealed or not.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Component, Path};

use cap_std::fs::{Dir, OpenOptions};

use super::attributes;
use super::remedy::{sync, sync_file_system, sync_folder};
use super::vault::{Listing, Pouch};
use crate::platform::Folder;
use crate::platform::files::SYNCS_FILE_SYSTEMS;
use crate::protocol::crypto::Rng;
use crate::protocol::proto::{Attributes, pouch_index::Item};

pub(crate) struct Packer {
    tree: Dir,
    sealing: Option<Box<(Pouch, Listing, Rng)>>,
    /// A lone file is synced by itself, and several with their whole file system.
    files: usize,
}

impl Packer {
    pub(super) fn plain(folder: &Path) -> io::Result<Self> {
        Ok(Self { tree: Folder::open(folder)?.dir, sealing: None, files: 0 })
    }

    pub(super) fn sealed(pouch: Pouch, rng: Rng) -> io::Result<Self> {
        let plain = Self::plain(&pouch.folder)?;
        Ok(Self { sealing: Some(Box::new((pouch, Listing::new(), rng))), ..plain })
    }

    pub fn add_folder(&mut self, path: &Path) -> io::Result<()> {
        if !path.components().all(|part| matches!(part, Component::Normal(_))) {
            return Err(io::Error::other("it is not a plain relative path"));
        }
        let Some((_, listing, _)) = self.sealing.as_deref_mut() else {
            return self.tree.create_dir_all(path);
        };
        for folder in path.ancestors().filter(|folder| folder.file_name().is_some()) {
            if listing.entry(folder.components().collect()).or_default().size.is_some() {
                return Err(io::ErrorKind::AlreadyExists.into());
            }
        }
        Ok(())
    }

    /// Returns its size.
    pub fn add_file(
        &mut self,
        path: &Path,
        mut content: impl Read,
        given: Option<Attributes>,
    ) -> io::Result<u64> {
        let parent = path.parent().filter(|_| path.file_name().is_some()).unwrap_or("/".as_ref());
        self.add_folder(parent)?;
        let (file, size) = match self.sealing.as_deref_mut() {
            None => {
                let mut file = self
                    .tree
                    .open_with(path, OpenOptions::new().write(true).create_new(true))?
                    .into_std();
                let size = io::copy(&mut content, &mut file)?;
                given.iter().for_each(|given| attributes::apply(&file, given));
                (file, size)
            }
            Some((pouch, listing, rng)) => {
                let path: std::path::PathBuf = path.components().collect();
                if listing.contains_key(&path) {
                    return Err(io::ErrorKind::AlreadyExists.into());
                }
                let mut sealed =
                    pouch.open(&path, 0, File::options().write(true).create_new(true))?;
                sealed.fill(content, rng)?;
                listing.insert(
                    path,
                    Item { size: Some(sealed.size), attributes: given, path: Vec::new() },
                );
                (sealed.file, sealed.size)
            }
        };
        self.files += 1;
        if self.files == 1 || !SYNCS_FILE_SYSTEMS {
            sync(&file)?;
        }
        Ok(size)
    }

    /// A transfer outlives a power cut, and so must what it sends.
    pub fn finish(self) -> io::Result<()> {
        if self.files == 1 { sync_folder(&self.tree, ".") } else { sync_file_system(&self.tree) }?;
        let Some((pouch, listing, mut rng)) = self.sealing.map(|sealing| *sealing) else {
            return Ok(());
        };
        pouch.close(listing, &mut rng)
    }
}
