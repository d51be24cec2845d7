//! One file on its way into a locked home, where it waits to be printed.

use std::fs::{self, File};
use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::download::Arriving;
use super::erasing::remove;
use super::layout::Layout;
use super::names::Rules;
use super::placing::report;
use super::remedy::{sync, sync_parent};
use super::sealed_file::SealedFile;
use super::vault::Pouch;
use crate::protocol::crypto::{BulkHash, Rng};
use crate::protocol::endpoint::transfer::{Manifest, Placed, Ranges, chunks_in};
use crate::protocol::proto::pouch_index::Item;

pub(crate) struct SealedDownload {
    pouch: Pouch,
    /// The path that stands for the pouch.
    folder: PathBuf,
    is_over: AtomicBool,
    /// The file is open from the first scan on.
    work: Mutex<(Option<(Layout, SealedFile)>, Rng)>,
}

impl SealedDownload {
    pub fn new(pouch: Pouch, folder: PathBuf, rng: Rng) -> Self {
        Self { pouch, folder, is_over: false.into(), work: (None, rng).into() }
    }

    fn lock(&self) -> MutexGuard<'_, (Option<(Layout, SealedFile)>, Rng)> {
        self.work.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Arriving for SealedDownload {
    fn is_over(&self) -> bool {
        self.is_over.load(Ordering::Relaxed)
    }

    fn interrupt(&self) {
        self.is_over.store(true, Ordering::Relaxed);
    }

    fn scan(&self, manifest: Manifest, _: bool) -> io::Result<Ranges> {
        let (mut work, size, mut sound) = (self.lock(), manifest.summary.size, Ranges::default());
        self.go_on()?;
        if manifest.entries().any(|(index, entry)| index > 0 || entry.is_folder) {
            return Err(io::Error::new(io::ErrorKind::Unsupported, "it takes only one file"));
        }
        fs::create_dir_all(&self.pouch.folder)?;
        sync_parent(&self.pouch.folder)?;
        let layout = Layout::new(manifest, Rules { is_strict: false, folds: false }, false);
        let file = self.pouch.open(
            &layout.path(0),
            size,
            File::options().read(true).write(true).create(true),
        )?;
        for chunk in 0..chunks_in(size.min(file.file.metadata()?.len())) {
            self.go_on()?;
            if file.read_segment(chunk).is_ok_and(|data| layout.manifest.matches(chunk, &data)) {
                sound.insert_one(chunk);
            }
        }
        work.0 = Some((layout, file));
        Ok(sound)
    }

    fn write(&self, chunk: u64, data: &[u8]) -> io::Result<()> {
        self.go_on()?;
        let (open, rng) = &mut *self.lock();
        open.as_ref().ok_or(io::ErrorKind::NotFound)?.1.write_segment(chunk, data, rng)
    }

    fn finish(&self) -> io::Result<Option<Placed>> {
        let (open, rng) = &mut *self.lock();
        let ((layout, file), mut hash) =
            (open.as_ref().ok_or(io::ErrorKind::NotFound)?, BulkHash::sha256());
        for chunk in 0..chunks_in(file.size) {
            self.go_on()?;
            let Ok(data) = file.read_segment(chunk) else { return Ok(None) };
            hash.update(&data);
        }
        if !layout.manifest.entries().all(|(_, entry)| entry.sha256 == hash.finish()[..]) {
            return Ok(None);
        }
        sync(&file.file)?;
        let item = Item { size: Some(file.size), ..Item::default() };
        self.pouch.close([(layout.path(0), item)].into(), rng)?;
        self.interrupt();
        let placed = report(self.folder.join(layout.path(0)), layout);
        // Windows removes no folder in which a file is open.
        *open = None;
        Ok(Some(placed))
    }

    fn discard(&self) -> io::Result<()> {
        self.interrupt();
        self.lock().0 = None;
        remove(&self.pouch.folder)
    }
}
