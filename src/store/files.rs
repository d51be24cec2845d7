//! The files being sent and received. Both stream, a chunk at a time.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use bytesize::ByteSize;
use rustix::fs::OFlags;
use sha2::{Digest, Sha256};
use tempfile::TempPath;

use super::safe_name;
use crate::onion::TransferId;
use crate::transfer::{CHUNK_LEN, MAX_FILE_SIZE, Manifest, ManifestBuilder, Ranges};
use crate::transfer::{chunk_span, chunks_in, span_len};

const MAX_NAME_ATTEMPTS: u32 = 10_000;

/// Opens a file to send, and gives its size.
pub(crate) fn open_source(path: &Path) -> io::Result<(File, u64)> {
    // Without the flag, opening a named pipe would wait for ever.
    let file =
        File::options().read(true).custom_flags(OFlags::NONBLOCK.bits() as i32).open(path)?;
    let metadata = file.metadata()?;
    let problem = match metadata.len() {
        _ if metadata.is_dir() => "it is a folder; pack it into one file first, with tar or zip",
        _ if !metadata.is_file() => "it is not a regular file",
        size if size > MAX_FILE_SIZE => "it is over the limit of 256 GiB",
        size => return Ok((file, size)),
    };
    Err(io::Error::other(problem))
}

/// `go_on` is told how much has been read, and stops the work by returning false.
pub(crate) fn hash_source(
    path: &Path,
    id: [u8; 16],
    go_on: impl Fn(u64) -> bool,
) -> io::Result<Manifest> {
    let (file, size) = open_source(path)?;
    let mut builder = ManifestBuilder::default();
    each_chunk(&file, size, go_on, |_, chunk| builder.push(chunk))?;
    if file.read_at(&mut [0], size)? > 0 {
        return Err(io::Error::other("it grew while it was being read"));
    }
    let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    builder.finish(name, id).ok_or_else(|| io::Error::other("its name is too long"))
}

pub(crate) fn read_chunk(path: &Path, span: &Range<u64>, offered_size: u64) -> io::Result<Bytes> {
    let (file, size) = open_source(path)?;
    if size != offered_size {
        return Err(io::Error::other(format!("it had {offered_size} bytes and now has {size}")));
    }
    let mut chunk = vec![0; span_len(span)];
    file.read_exact_at(&mut chunk, span.start)?;
    Ok(chunk.into())
}

/// Creates the folder to receive into, and checks that it can take `size` bytes.
pub(crate) fn check_folder(folder: &Path, size: u64) -> io::Result<()> {
    if folder.exists() && !folder.is_dir() {
        return Err(io::Error::other("it is not a folder"));
    }
    fs::create_dir_all(folder)?;
    let space = rustix::fs::fstatvfs(tempfile::tempfile_in(folder)?)?;
    let free = space.f_bavail.saturating_mul(space.f_frsize);
    // Some file systems report no size at all.
    if space.f_blocks > 0 && free < size {
        let (size, free) = (ByteSize(size), ByteSize(free));
        return Err(io::Error::other(format!("the file needs {size}, and {free} is free")));
    }
    Ok(())
}

/// A file on its way in. It is hidden and private until it has been verified.
pub(crate) struct Download {
    folder: PathBuf,
    partial: PathBuf,
}

impl Download {
    pub fn new(folder: &Path, id: TransferId) -> Self {
        Self { folder: folder.into(), partial: folder.join(format!(".spores-{id}.part")) }
    }

    pub fn create(&self) -> io::Result<File> {
        fs::create_dir_all(&self.folder)?;
        self.open(true)
    }

    /// The chunks of `partial` that match the manifest.
    pub fn scan(
        partial: &File,
        manifest: &Manifest,
        go_on: impl Fn(u64) -> bool,
    ) -> io::Result<Ranges> {
        let length = partial.metadata()?.len().min(manifest.summary.size);
        let mut sound = Ranges::default();
        each_chunk(partial, length, go_on, |index, chunk| {
            if manifest.matches(index, chunk) {
                sound.insert_one(index);
            }
        })?;
        Ok(sound)
    }

    pub fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.open(false)?.write_all_at(data, offset)
    }

    /// Where the file now is, or `None` if its hash does not match. It never replaces another.
    pub fn finish(
        &self,
        manifest: &Manifest,
        go_on: impl Fn(u64) -> bool,
    ) -> io::Result<Option<PathBuf>> {
        let (file, size) = (self.open(false)?, manifest.summary.size);
        file.set_len(size)?;
        let mut hash = Sha256::new();
        std::thread::scope(|scope| {
            let syncing = scope.spawn(|| file.sync_all());
            each_chunk(&file, size, go_on, |_, chunk| hash.update(chunk))?;
            syncing.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })?;
        if hash.finalize()[..] != manifest.file_sha256 {
            return Ok(None);
        }
        let mut partial = TempPath::try_from_path(&self.partial)?;
        partial.disable_cleanup(true);
        for attempt in 0..MAX_NAME_ATTEMPTS {
            let path = self.folder.join(safe_name(&manifest.summary.name, attempt));
            match partial.persist_noclobber(&path) {
                Ok(()) => return File::open(&self.folder)?.sync_all().map(|()| Some(path)),
                Err(taken) if taken.error.kind() == io::ErrorKind::AlreadyExists => {
                    partial = taken.path
                }
                Err(failure) => return Err(failure.error),
            }
        }
        Err(io::Error::other("too many files there have this name"))
    }

    pub fn discard(&self) -> io::Result<()> {
        match fs::remove_file(&self.partial) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }

    fn open(&self, create: bool) -> io::Result<File> {
        let no_follow = OFlags::NOFOLLOW.bits() as i32;
        let mut options = File::options();
        options
            .read(true)
            .write(true)
            .create(create)
            .mode(0o600)
            .custom_flags(no_follow)
            .open(&self.partial)
    }
}

fn each_chunk(
    file: &File,
    size: u64,
    go_on: impl Fn(u64) -> bool,
    mut visit: impl FnMut(u64, &[u8]),
) -> io::Result<()> {
    let mut buffer = vec![0; CHUNK_LEN];
    for index in 0..chunks_in(size) {
        let span = chunk_span(index, size);
        if !go_on(span.start) {
            return Err(io::ErrorKind::Interrupted.into());
        }
        let chunk = &mut buffer[..span_len(&span)];
        file.read_exact_at(chunk, span.start)?;
        visit(index, chunk);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn download(folder: &Path, content: &[u8]) -> Download {
        let download = Download::new(folder, TransferId([1; 16]));
        download.create().unwrap();
        download.write(0, content).unwrap();
        download
    }

    #[test]
    fn a_taken_name_or_a_dangling_link_is_left_alone() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name: &str| folder.path().join(name);
        fs::write(path("a.txt"), "mine").unwrap();
        std::os::unix::fs::symlink(path("elsewhere"), path("a (1).txt")).unwrap();
        let placed =
            download(folder.path(), b"theirs").finish(&Manifest::of("a.txt", b"theirs"), |_| true);
        assert_eq!(placed.unwrap(), Some(path("a (2).txt")));
        assert_eq!(fs::read(path("a.txt")).unwrap(), b"mine");
        assert_eq!(fs::read(path("a (2).txt")).unwrap(), b"theirs");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 3);
    }

    #[test]
    fn a_damaged_chunk_is_found_and_the_file_gets_no_name() {
        let folder = tempfile::tempdir().unwrap();
        let content = vec![9; 2 * CHUNK_LEN + 5];
        let (manifest, download) = (Manifest::of("a", &content), download(folder.path(), &content));
        download.write(CHUNK_LEN as u64 + 7, &[0]).unwrap();
        let sound = Download::scan(&download.create().unwrap(), &manifest, |_| true).unwrap();
        assert_eq!(sound.iter().collect::<Vec<_>>(), [0..1, 2..3]);
        assert_eq!(download.finish(&manifest, |_| true).unwrap(), None);
        assert!(!folder.path().join("a").exists());
    }
}
