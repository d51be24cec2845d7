//! Files and folders.

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File, Metadata, OpenOptions, Permissions, TryLockError};
use std::io;
use std::os::unix::ffi::OsStringExt;
pub(crate) use std::os::unix::fs::FileExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use cap_std::fs::Dir;
use rustix::fs::{Access, AtFlags, OFlags, RenameFlags, renameat, renameat_with, statat};
use rustix::io::Errno;
use rustix::process::{Resource, geteuid, getrlimit};

use crate::platform::{Folder, Ownership};

/// Whether every disk has Windows' rules for names. Elsewhere each is tried.
pub(crate) const HAS_STRICT_NAMES: bool = false;
/// Whether a file can be replaced while it is open.
pub(crate) const REPLACES_OPEN_FILES: bool = true;
/// Whether [`sync_file_system`] works.
pub(crate) const SYNCS_FILE_SYSTEMS: bool = cfg!(target_os = "linux");
/// Whether the top of the tree is a disk that never goes.
pub(crate) const HAS_FIXED_ROOT: bool = true;
const PRIVATE: u32 = 0o700;
const READABLE: u32 = 0o444;

/// Undoes `as_encoded_bytes`.
pub(crate) fn path_from(bytes: &[u8]) -> PathBuf {
    OsString::from_vec(bytes.into()).into()
}

/// The file system lacks the feature.
pub(crate) fn is_unsupported(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP | Errno::NOTTY)
    )
}

/// It will never work on this disk.
pub(crate) fn is_hopeless(error: &io::Error) -> bool {
    let all =
        [Errno::FBIG, Errno::OVERFLOW, Errno::MLINK, Errno::XDEV, Errno::NAMETOOLONG, Errno::ILSEQ];
    Errno::from_io_error(error).is_some_and(|errno| all.contains(&errno))
}

/// Creates it if need be, with its parents, and lets only this user in. It fails if it is another's.
pub(crate) fn make_private(folder: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(PRIVATE).create(folder)?;
    let (owner, me) = (fs::metadata(folder)?.uid(), geteuid().as_raw());
    if owner != me {
        return Err(io::Error::other(format!("it belongs to user {owner}, and you are user {me}")));
    }
    set_mode(folder, PRIVATE)
}

/// A new folder for this user alone.
pub(crate) fn create_private(parent: &Folder, name: &str) -> io::Result<()> {
    use cap_std::fs::DirBuilderExt as _;
    parent.dir.create_dir_with(name, cap_std::fs::DirBuilder::new().mode(PRIVATE))
}

/// For a file in a private folder.
pub(crate) fn private_file() -> OpenOptions {
    let mut options = File::options();
    options.write(true).create(true).truncate(true).mode(0o600);
    options
}

/// A temporary file that will be one of the user's own.
pub(crate) fn ordinary_draft(folder: &Path) -> io::Result<tempfile::NamedTempFile> {
    tempfile::Builder::new().permissions(Permissions::from_mode(0o666)).tempfile_in(folder)
}

/// Whether another user has made it. Some drives give all their files to one user, whoever makes them.
pub(crate) fn is_planted(folder: &Dir, parent: &Dir) -> io::Result<bool> {
    use cap_std::fs::MetadataExt as _;
    let owner = folder.dir_metadata()?.uid();
    Ok(owner != geteuid().as_raw() && owner != parent.dir_metadata()?.uid())
}

pub(crate) fn ownership(path: &Path) -> Option<Ownership> {
    let metadata = path.metadata().ok()?;
    let stranger = Some(metadata.uid()).filter(|owner| ![0, geteuid().as_raw()].contains(owner));
    Some(Ownership { stranger, mode: metadata.mode() & 0o7777 })
}

/// The numbers of its disk and of the file there.
pub(crate) fn identity(path: &Path) -> io::Result<(u64, u64)> {
    path.metadata().map(|found| (found.dev(), found.ino()))
}

/// A number that stays with this very folder, and that a copy of it does not have.
pub(crate) fn birth(folder: &Path) -> io::Result<u64> {
    let found = folder.metadata()?;
    let born = found.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    // FAT keeps the date to a hundredth of a second, and numbers its files anew at each mount.
    Ok(born.map_or(found.ino(), |born| born.as_millis() as u64 / 10))
}

pub(crate) fn link_count(file: &File) -> io::Result<u64> {
    Ok(file.metadata()?.nlink())
}

pub(crate) fn is_executable(metadata: &Metadata) -> bool {
    metadata.is_file() && metadata.mode() & 0o100 != 0
}

/// Whoever the umask lets read it may run it.
pub(crate) fn make_executable(file: &File) -> io::Result<()> {
    let mode = file.metadata()?.mode();
    file.set_permissions(Permissions::from_mode(mode & 0o777 | (mode & READABLE) >> 2))
}

pub(crate) fn check_readable(path: &Path) -> io::Result<()> {
    Ok(rustix::fs::access(path, Access::READ_OK)?)
}

/// It may have been swapped for a symbolic link, or for a pipe, whose opening would wait for ever.
pub(crate) fn open_source(path: &Path) -> io::Result<File> {
    let flags = OFlags::NONBLOCK | OFlags::NOFOLLOW;
    File::options().read(true).custom_flags(flags.bits() as i32).open(path).map_err(|error| {
        let is_link = Errno::from_io_error(&error) == Some(Errno::LOOP);
        if is_link { io::Error::other("it is a symbolic link now") } else { error }
    })
}

/// Whether it is a pipe that the shell has opened, as for `<(command)`.
pub(crate) fn is_inherited_pipe(path: &Path) -> bool {
    use std::os::unix::fs::FileTypeExt;
    let is_inherited = path.starts_with("/dev/fd") || path.starts_with("/proc/self/fd");
    is_inherited && path.metadata().is_ok_and(|found| found.file_type().is_fifo())
}

/// A folder, opened so that its time can be set.
pub(crate) fn open_folder(parent: &Dir, path: &Path) -> io::Result<File> {
    Ok(parent.open(path)?.into_std())
}

/// On macOS the first is `F_FULLFSYNC`, which network disks lack.
#[expect(clippy::disallowed_methods)]
pub(crate) fn sync_file(file: &File) -> io::Result<()> {
    match file.sync_all() {
        Err(error) if cfg!(target_os = "macos") && is_unsupported(&error) => {
            Ok(rustix::fs::fsync(file)?)
        }
        result => result,
    }
}

/// Makes its entries durable.
pub(crate) fn sync_folder(parent: &Dir, path: &Path) -> io::Result<()> {
    sync_file(&open_folder(parent, path)?)
}

/// All of the one that this folder is on.
pub(crate) fn sync_file_system(folder: &Dir) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    return Ok(rustix::fs::syncfs(folder.open(".")?)?);
    #[cfg(not(target_os = "linux"))]
    sync_folder(folder, ".".as_ref())
}

/// Marks a folder as in use, until the file is dropped or the process ends.
pub(crate) fn hold(folder: &Path) -> io::Result<File> {
    // Some network file systems lock no folder.
    File::open(folder).inspect(|file| drop(file.try_lock()))
}

pub(crate) fn is_held(folder: &Path) -> bool {
    File::open(folder).is_ok_and(|file| matches!(file.try_lock(), Err(TryLockError::WouldBlock)))
}

/// Renames, unless the new name is taken.
pub(crate) fn rename_new(from: &Folder, old: &Path, to: &Folder, new: &Path) -> io::Result<()> {
    let (from, to) = (&from.dir, &to.dir);
    match renameat_with(from, old, to, new, RenameFlags::NOREPLACE).map_err(io::Error::from) {
        // Network and FUSE file systems may lack `NOREPLACE`, so there the name is checked first.
        Err(error) if is_unsupported(&error) => match statat(to, new, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(_) => Err(Errno::EXIST.into()),
            Err(Errno::NOENT) => Ok(renameat(from, old, to, new)?),
            Err(error) => Err(error.into()),
        },
        result => result,
    }
}

/// `None` for a file system that reports no size.
pub(crate) fn free_space(folder: &Path) -> io::Result<Option<u64>> {
    let space = rustix::fs::statvfs(folder)?;
    Ok((space.f_blocks > 0).then(|| space.f_bavail.saturating_mul(space.f_frsize)))
}

/// What `ulimit -f` allows.
pub(crate) fn file_size_limit() -> Option<u64> {
    getrlimit(Resource::Fsize).current
}

/// For a path with no symbolic link in it.
pub(crate) fn is_mount_point(path: &Path) -> io::Result<bool> {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{CWD, StatxAttributes, StatxFlags, statx};
        // Only this shows a bind mount. Kernels before 5.8 do not tell.
        if let Ok(found) = statx(CWD, path, AtFlags::empty(), StatxFlags::empty())
            && found.stx_attributes_mask.contains(StatxAttributes::MOUNT_ROOT)
        {
            return Ok(found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT));
        }
    }
    let (own, parent) = (path.metadata()?, path.parent().unwrap_or(path).metadata()?);
    Ok(own.is_dir() && own.dev() != parent.dev())
}

/// What stays the same when a disk is mounted again, and whether it tells two of one size apart. The
/// device's number is left out, since it changes when a disk is plugged in again.
pub(crate) fn disk_facts(mount: &Path) -> io::Result<([u64; 3], bool)> {
    let (root, space) = (mount.metadata()?, rustix::fs::statvfs(mount)?);
    let born = root.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    // FAT's root has no date, and some file systems give the device's number for their id.
    Ok(match born.filter(|time| !time.is_zero()) {
        Some(born) => {
            let id = if space.f_fsid == root.dev() { 0 } else { space.f_fsid };
            ([root.ino(), born.as_nanos() as u64, id], true)
        }
        None => ([root.ino(), space.f_blocks, space.f_frsize], false),
    })
}

/// FAT has no modes, and says that to set one is not permitted.
pub(super) fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    match fs::set_permissions(path, Permissions::from_mode(mode)) {
        Err(error)
            if Errno::from_io_error(&error) == Some(Errno::PERM) || is_unsupported(&error) =>
        {
            Ok(())
        }
        result => result,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_can_pass_is_waited_for() {
        let is_final = |errno: Errno| is_hopeless(&errno.into()) || is_unsupported(&errno.into());
        let passing = [Errno::NOSPC, Errno::DQUOT, Errno::IO, Errno::ROFS, Errno::STALE];
        assert_eq!(passing.map(is_final), [false; 5]);
        assert!(
            [Errno::FBIG, Errno::NAMETOOLONG].iter().all(|errno| is_hopeless(&(*errno).into()))
        );
        let pipe = std::os::fd::OwnedFd::from(io::pipe().unwrap().0);
        assert!(is_unsupported(&sync_file(&pipe.into()).unwrap_err()));
    }
}
