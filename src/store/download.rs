//! Files on their way in. They are hidden and private until all have been verified.
//!
//! Every path that a sender had a say in is opened through a [`Dir`] on the staging folder, which
//! the kernel does not let it leave, by `..` or by a symbolic link. `placing` then moves whole
//! entries out.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use cap_fs_ext::DirExt;
use cap_std::fs::{Dir, OpenOptions};

use super::capacity::check_file_size;
use super::incremental_hash::{IncrementalHash, Prefix};
use super::layout::Layout;
use super::names::Rules;
use super::placing::TREE;
use super::remedy::{sync, sync_file_system, sync_folder, sync_parent};
use super::writeback::Writeback;
use super::{Home, attributes, placing};
use crate::platform::Folder;
use crate::platform::files::{self, FileExt, HAS_STRICT_NAMES, SYNCS_FILE_SYSTEMS};
use crate::protocol::endpoint::transfer::{CHUNK_LEN, Manifest, Place, Placed, Ranges, chunk_span};
use crate::protocol::endpoint::transfer::{chunks_in, span_len};
use crate::protocol::onion::TransferId;
use crate::protocol::proto::Volume;

/// Past this many entries, the whole file system is synced at once.
const MAX_SINGLE_SYNCS: u64 = 64;

/// The disk's side of a download.
pub(crate) trait Arriving: Send + Sync {
    fn is_over(&self) -> bool;

    /// Ends the task that is running, and refuses all later ones but [`Self::discard`].
    fn interrupt(&self);

    /// Makes a place for it if need be, and finds the chunks there that match the manifest.
    /// `is_resumed`: some were there before.
    fn scan(&self, manifest: Manifest, is_resumed: bool) -> io::Result<Ranges>;

    fn write(&self, chunk: u64, data: &[u8]) -> io::Result<()>;

    /// `None` if a hash does not match.
    fn finish(&self) -> io::Result<Option<Placed>>;

    fn discard(&self) -> io::Result<()>;

    fn go_on(&self) -> io::Result<()> {
        if self.is_over() { Err(io::ErrorKind::Interrupted.into()) } else { Ok(()) }
    }
}

pub(crate) struct Download {
    id: TransferId,
    place: Place,
    /// A commit marker: a file in the home that says that all is verified, and moving it out has
    /// begun.
    seal: PathBuf,
    is_over: AtomicBool,
    /// Known from the first scan on. Long tasks hold the lock, and so take turns.
    layout: Mutex<Option<Layout>>,
    incremental_hash: Mutex<IncrementalHash>,
    writeback: Mutex<Writeback>,
}

impl Download {
    pub fn new(home: &Home, id: TransferId, place: Place) -> Self {
        let seal = home.seals().join(id.to_string());
        Self {
            id,
            place,
            seal,
            is_over: false.into(),
            layout: None.into(),
            incremental_hash: Mutex::default(),
            writeback: Mutex::default(),
        }
    }

    /// Reads every file back, and syncs it meanwhile.
    fn verify(&self, layout: &Layout) -> io::Result<bool> {
        let tree = self.tree()?;
        let is_few = layout.manifest.summary.entries <= MAX_SINGLE_SYNCS || !SYNCS_FILE_SYSTEMS;
        let mut buffer = vec![0; CHUNK_LEN];
        for (index, entry) in layout.manifest.entries() {
            let path = layout.path(index);
            if entry.is_folder {
                tree.create_dir_all(&path)?;
                continue;
            }
            let file = open(&tree, &path)?;
            if file.metadata()?.len() != entry.size {
                file.set_len(entry.size)?;
            }
            entry.attributes.iter().for_each(|given| attributes::apply(&file, given));
            let hash = std::thread::scope(|scope| {
                let syncing = is_few.then(|| scope.spawn(|| sync(&file)));
                let prefix = self.incremental_hash().take(index);
                let hash = self.hash(&file, prefix, &mut buffer)?;
                let synced = syncing.map(|thread| thread.join().expect("syncing does not panic"));
                synced.transpose().map(|_| hash)
            })?;
            if hash.is_none_or(|hash| entry.sha256 != hash[..]) {
                return Ok(false);
            }
        }
        // Last, since making a file changes its folder's time.
        for (index, entry) in layout.manifest.entries().filter(|(_, entry)| entry.is_folder) {
            if let Some(given) = &entry.attributes {
                files::open_folder(&tree, &layout.path(index))
                    .iter()
                    .for_each(|f| attributes::apply(f, given));
            }
        }
        if is_few {
            for (index, _) in layout.manifest.entries().filter(|(_, entry)| entry.is_folder) {
                sync_folder(&tree, layout.path(index))?;
            }
            sync_folder(&tree, ".")?;
        } else {
            sync_file_system(&tree)?;
        }
        Ok(true)
    }

    /// `None` if the file no longer starts as it did when `prefix` was hashed.
    fn hash(
        &self,
        file: &File,
        mut prefix: Prefix,
        buffer: &mut [u8],
    ) -> io::Result<Option<Vec<u8>>> {
        let mut read = |length: u64, take: &mut dyn FnMut(&[u8])| {
            let mut part = file.take(length);
            while let count @ 1.. = part.read(buffer)? {
                self.go_on()?;
                take(&buffer[..count]);
            }
            io::Result::Ok(())
        };
        let mut again = blake3::Hasher::new();
        read(prefix.length, &mut |bytes| _ = again.update(bytes))?;
        read(u64::MAX, &mut |bytes| _ = prefix.sha256.update(bytes))?;
        Ok((again.finalize() == prefix.blake3.finalize()).then(|| prefix.sha256.finish()))
    }

    fn incremental_hash(&self) -> MutexGuard<'_, IncrementalHash> {
        self.incremental_hash.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn writeback(&self) -> MutexGuard<'_, Writeback> {
        self.writeback.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn lock(&self) -> MutexGuard<'_, Option<Layout>> {
        self.layout.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The output folder. It is never created here: it may be where a drive is to be mounted.
    fn out(&self) -> io::Result<Folder> {
        Folder::open(&self.place.folder())
    }

    /// The same, but only on the disk that the user chose. The staging folder is proof of that. If
    /// it `is_missed`, only a distinct mark is.
    fn chosen_out(&self, is_missed: bool) -> io::Result<Folder> {
        let out = self.out();
        if out.as_ref().is_ok_and(|out| out.dir.exists(self.staging_name())) {
            return out;
        }
        match self.place.volumes.first() {
            Some(chosen) if !chosen.is_present() => Err(chosen.absence()),
            Some(chosen) if *chosen != Volume::of(&self.place.folder())? => {
                Err(io::Error::other("another disk is there now"))
            }
            chosen if is_missed && !chosen.is_some_and(|volume| volume.is_distinct) => Err(
                io::Error::other("the partial download is not there, so this may be another disk"),
            ),
            _ => out,
        }
    }

    fn staging_name(&self) -> String {
        format!(".spores-{}.part", self.id)
    }

    fn staging(&self) -> io::Result<Dir> {
        let out = self.out()?.dir;
        let staging = out.open_dir_nofollow(self.staging_name())?;
        if files::is_planted(&staging, &out)? {
            return Err(io::Error::other("the partial download belongs to another user"));
        }
        for entry in staging.entries()? {
            let name = entry?.file_name();
            if name != TREE && name.as_encoded_bytes().starts_with(b"v") {
                let problem = "the partial download is from a newer version of SPORES; upgrade";
                return Err(io::Error::other(problem));
            }
        }
        Ok(staging)
    }

    fn tree(&self) -> io::Result<Dir> {
        self.staging()?.open_dir_nofollow(TREE)
    }
}

impl Arriving for Download {
    fn is_over(&self) -> bool {
        self.is_over.load(Ordering::Relaxed)
    }

    fn interrupt(&self) {
        self.is_over.store(true, Ordering::Relaxed);
    }

    fn scan(&self, manifest: Manifest, is_resumed: bool) -> io::Result<Ranges> {
        let mut layout = self.lock();
        self.go_on()?;
        let (size, mut sound) = (manifest.summary.size, Ranges::default());
        let is_sealed = self.seal.exists();
        let is_new =
            create_private(&self.chosen_out(is_resumed && !is_sealed)?, &self.staging_name())?;
        let staging = self.staging()?;
        let layout = layout.insert(Layout::new(manifest, probe(&staging), self.place.is_wrapped));
        if is_sealed {
            sound.insert(0..chunks_in(size));
            return Ok(sound);
        }
        let largest = layout.manifest.entries().map(|(_, entry)| entry.size).max();
        check_file_size(&open(&staging, "size".as_ref())?, largest.unwrap_or(0))?;
        staging.create_dir_all(TREE)?;
        let tree = self.tree()?;
        for (index, _) in layout.manifest.entries().filter(|(_, entry)| entry.is_folder) {
            self.go_on()?;
            tree.create_dir_all(layout.path(index))?;
        }
        let mut buffer = vec![0; CHUNK_LEN];
        for chunk in (0..chunks_in(size)).filter(|_| !is_new) {
            self.go_on()?;
            let data = &mut buffer[..span_len(&chunk_span(chunk, size))];
            let read = layout.manifest.parts(chunk).try_for_each(|part| {
                let file = tree.open(layout.path(part.entry))?.into_std();
                file.read_exact_at(&mut data[part.in_chunk], part.offset)
            });
            if read.is_ok() && layout.manifest.matches(chunk, data) {
                sound.insert_one(chunk);
            }
        }
        *self.incremental_hash() = IncrementalHash::default();
        self.incremental_hash().on_disk = sound.clone();
        Ok(sound)
    }

    fn write(&self, chunk: u64, data: &[u8]) -> io::Result<()> {
        self.go_on()?;
        let tree = self.tree().or_else(|error| self.chosen_out(true).and(Err(error)));
        let (layout, tree) = (self.lock(), tree?);
        let layout = layout.as_ref().ok_or(io::ErrorKind::NotFound)?;
        layout.manifest.parts(chunk).try_for_each(|part| {
            let (file, bytes) = (open(&tree, &layout.path(part.entry))?, &data[part.in_chunk]);
            file.write_all_at(bytes, part.offset)?;
            self.writeback().on_written(file, bytes.len())
        })?;
        let mut incremental_hash = self.incremental_hash();
        incremental_hash.on_disk.insert_one(chunk);
        incremental_hash.advance(&layout.manifest, |entry| open(&tree, &layout.path(entry)))
    }

    fn finish(&self) -> io::Result<Option<Placed>> {
        let mut layout = self.lock();
        let layout = layout.as_mut().ok_or(io::ErrorKind::NotFound)?;
        if !self.seal.exists() {
            if !self.verify(layout)? {
                return Ok(None);
            }
            self.writeback().finish()?;
            self.go_on()?;
            File::create(&self.seal)?;
            sync_parent(&self.seal)?;
        }
        let out = self.out()?;
        let staging = Folder { dir: self.staging()?, path: out.path.join(self.staging_name()) };
        let name = match self.place.is_wrapped {
            true => placing::place_wrapped(&staging, &out, self.id)?,
            false => placing::place_each(&staging, &out, layout)?,
        };
        // Windows removes no folder that is open.
        drop(staging);
        out.dir.remove_dir_all(self.staging_name())?;
        sync_folder(&out.dir, ".")?;
        self.interrupt();
        let folder = self.place.folder();
        Ok(Some(placing::report(name.map_or(folder.clone(), |name| folder.join(name)), layout)))
    }

    fn discard(&self) -> io::Result<()> {
        self.interrupt();
        *self.lock() = None;
        self.writeback().finish().ok();
        fs::remove_file(&self.seal).ok();
        match self.staging() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let absent = self.place.volumes.iter().find(|volume| !volume.is_present());
                absent.map_or(Ok(()), |volume| Err(volume.absence()))
            }
            staging => {
                staging.map(drop).and_then(|()| self.out()?.dir.remove_dir_all(self.staging_name()))
            }
        }
    }
}

fn open(tree: &Dir, path: &Path) -> io::Result<File> {
    Ok(tree.open_with(path, OpenOptions::new().read(true).write(true).create(true))?.into_std())
}

/// True if the folder was not there yet.
fn create_private(parent: &Folder, name: &str) -> io::Result<bool> {
    match files::create_private(parent, name) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        result => result.map(|()| true),
    }
}

/// Finds the file system's rules for names by creating test files. These stay, so that a full disk
/// cannot change the answer later.
fn probe(staging: &Dir) -> Rules {
    // There a colon is not refused, but names a stream of another file.
    if HAS_STRICT_NAMES {
        return Rules { is_strict: true, folds: true };
    }
    let is_refused = |error: io::Error| {
        !matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
    };
    Rules {
        is_strict: !staging.exists("a:?") && staging.create("a:?").is_err_and(is_refused),
        folds: (staging.exists("\u{e9}a") || staging.create("\u{e9}a").is_ok())
            && ["\u{e9}A", "e\u{301}a"].iter().any(|twin| staging.exists(twin)),
    }
}
