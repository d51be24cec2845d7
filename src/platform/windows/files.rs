//! Files and folders.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io;
use std::os::windows::fs::{FileExt as _, OpenOptionsExt};
use std::path::{Path, PathBuf};

use cap_std::fs::Dir;
use winapi_util::file::{Information, information};
use windows_permissions::constants::{SeObjectType, SecurityInformation};
use windows_permissions::utilities::current_process_sid;
use windows_permissions::wrappers::SetNamedSecurityInfo;
use windows_permissions::{LocalBox, SecurityDescriptor};

use crate::platform::{Folder, Ownership};

pub(crate) const HAS_STRICT_NAMES: bool = true;
pub(crate) const REPLACES_OPEN_FILES: bool = false;
pub(crate) const SYNCS_FILE_SYSTEMS: bool = false;
pub(crate) const HAS_FIXED_ROOT: bool = false;

/// Without it no folder can be opened.
const FILE_FLAG_BACKUP_SEMANTICS: u32 = 0x0200_0000;
const FILE_WRITE_ATTRIBUTES: u32 = 0x100;
const ERROR_INVALID_FUNCTION: i32 = 1;
const ERROR_NOT_SAME_DEVICE: i32 = 17;
const ERROR_SHARING_VIOLATION: i32 = 32;
const ERROR_NOT_SUPPORTED: i32 = 50;
const ERROR_INVALID_PARAMETER: i32 = 87;
const ERROR_CALL_NOT_IMPLEMENTED: i32 = 120;
const ERROR_INVALID_NAME: i32 = 123;
const ERROR_FILENAME_EXCED_RANGE: i32 = 206;
const ERROR_FILE_TOO_LARGE: i32 = 223;

/// Unlike those of Unix, these move the file's cursor.
pub(crate) trait FileExt {
    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
}

impl FileExt for File {
    fn read_exact_at(&self, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
        while !buffer.is_empty() {
            let count = self.seek_read(buffer, offset)?;
            (count > 0).then_some(()).ok_or(io::ErrorKind::UnexpectedEof)?;
            (buffer, offset) = (&mut buffer[count..], offset + count as u64);
        }
        Ok(())
    }

    fn write_all_at(&self, mut bytes: &[u8], mut offset: u64) -> io::Result<()> {
        while !bytes.is_empty() {
            let count = self.seek_write(bytes, offset)?;
            (count > 0).then_some(()).ok_or(io::ErrorKind::WriteZero)?;
            (bytes, offset) = (&bytes[count..], offset + count as u64);
        }
        Ok(())
    }
}

pub(crate) fn path_from(bytes: &[u8]) -> PathBuf {
    String::from_utf8_lossy(bytes).into_owned().into()
}

pub(crate) fn is_unsupported(error: &io::Error) -> bool {
    let all = [
        ERROR_INVALID_FUNCTION,
        ERROR_NOT_SUPPORTED,
        ERROR_INVALID_PARAMETER,
        ERROR_CALL_NOT_IMPLEMENTED,
    ];
    error.raw_os_error().is_some_and(|code| all.contains(&code))
}

pub(crate) fn is_hopeless(error: &io::Error) -> bool {
    let all = [
        ERROR_NOT_SAME_DEVICE,
        ERROR_INVALID_NAME,
        ERROR_FILENAME_EXCED_RANGE,
        ERROR_FILE_TOO_LARGE,
    ];
    error.raw_os_error().is_some_and(|code| all.contains(&code))
}

/// Its access list names this user alone, inherits nothing, and is inherited by all in it. FAT has none.
pub(crate) fn make_private(folder: &Path) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    let own: LocalBox<SecurityDescriptor> =
        format!("D:P(A;OICI;FA;;;{})", current_process_sid()?).parse()?;
    let parts = SecurityInformation::Dacl | SecurityInformation::ProtectedDacl;
    let (path, kind) = (folder.canonicalize()?, SeObjectType::SE_FILE_OBJECT);
    match SetNamedSecurityInfo(&path, kind, parts, None, None, own.dacl(), None) {
        Err(error) if is_unsupported(&error) => Ok(()),
        result => result,
    }
}

/// A file keeps its access list when it is moved, so what is received stays private here.
pub(crate) fn create_private(parent: &Folder, name: &str) -> io::Result<()> {
    parent.dir.create_dir(name)?;
    // A share may let its users write, and not change who else may.
    make_private(&parent.path.join(name)).ok();
    Ok(())
}

pub(crate) fn private_file() -> OpenOptions {
    let mut options = File::options();
    options.write(true).create(true).truncate(true);
    options
}

pub(crate) fn ordinary_draft(folder: &Path) -> io::Result<tempfile::NamedTempFile> {
    tempfile::Builder::new().make_in(folder, |path| File::create_new(path))
}

/// Its name is random, and is told to nobody before it is made.
pub(crate) fn is_planted(_: &Dir, _: &Dir) -> io::Result<bool> {
    Ok(false)
}

pub(crate) fn ownership(_: &Path) -> Option<Ownership> {
    None
}

pub(crate) fn identity(path: &Path) -> io::Result<(u64, u64)> {
    describe(path).map(|found| (found.volume_serial_number(), found.file_index()))
}

/// Not its date, which backup programs copy.
pub(crate) fn birth(folder: &Path) -> io::Result<u64> {
    identity(folder).map(|(volume, index)| volume.rotate_left(32) ^ index)
}

pub(crate) fn link_count(file: &File) -> io::Result<u64> {
    Ok(information(file)?.number_of_links())
}

pub(crate) fn is_executable(_: &Metadata) -> bool {
    false
}

pub(crate) fn make_executable(_: &File) -> io::Result<()> {
    Ok(())
}

/// A name that is not Unicode could not be found again from its record.
pub(crate) fn check_readable(path: &Path) -> io::Result<()> {
    path.to_str().ok_or_else(|| io::Error::other("its name is not Unicode"))?;
    open_any(path).map(drop)
}

/// Not by refusing every reparse point, since a file in a cloud folder is one.
pub(crate) fn open_source(path: &Path) -> io::Result<File> {
    match path.symlink_metadata()?.is_file() {
        true => File::open(path),
        false => Err(io::Error::other("it is no plain file now")),
    }
}

pub(crate) fn is_inherited_pipe(_: &Path) -> bool {
    false
}

pub(crate) fn open_folder(parent: &Dir, path: &Path) -> io::Result<File> {
    use cap_std::fs::OpenOptionsExt as _;
    let mut options = cap_std::fs::OpenOptions::new();
    options.access_mode(FILE_WRITE_ATTRIBUTES).custom_flags(FILE_FLAG_BACKUP_SEMANTICS);
    Ok(parent.open_with(path, &options)?.into_std())
}

#[expect(clippy::disallowed_methods)]
pub(crate) fn sync_file(file: &File) -> io::Result<()> {
    file.sync_all()
}

/// Windows has no such call. NTFS logs changes of names in order.
pub(crate) fn sync_folder(_: &Dir, _: &Path) -> io::Result<()> {
    Ok(())
}

pub(crate) fn sync_file_system(_: &Dir) -> io::Result<()> {
    Ok(())
}

pub(crate) fn hold(folder: &Path) -> io::Result<File> {
    open_any(folder)
}

pub(crate) fn is_held(folder: &Path) -> bool {
    let alone = File::options()
        .read(true)
        .share_mode(0)
        .custom_flags(FILE_FLAG_BACKUP_SEMANTICS)
        .open(folder);
    alone.is_err_and(|error| error.raw_os_error() == Some(ERROR_SHARING_VIOLATION))
}

/// Canonical paths have no limit of 260 characters.
pub(crate) fn rename_new(from: &Folder, old: &Path, to: &Folder, new: &Path) -> io::Result<()> {
    atomicwrites::move_atomic(
        &from.path.canonicalize()?.join(old),
        &to.path.canonicalize()?.join(new),
    )
}

pub(crate) fn free_space(folder: &Path) -> io::Result<Option<u64>> {
    Ok(fs4::available_space(folder).ok())
}

pub(crate) fn file_size_limit() -> Option<u64> {
    None
}

/// A canonical path leads through no mounted folder.
pub(crate) fn is_mount_point(path: &Path) -> io::Result<bool> {
    Ok(path.parent().is_none())
}

/// Every volume is given a serial number when it is formatted.
pub(crate) fn disk_facts(mount: &Path) -> io::Result<([u64; 3], bool)> {
    describe(mount).map(|found| ([found.volume_serial_number(), 0, 0], true))
}

fn open_any(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(FILE_FLAG_BACKUP_SEMANTICS).open(path)
}

fn describe(path: &Path) -> io::Result<Information> {
    information(open_any(path)?)
}
