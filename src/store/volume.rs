//! Telling the disk that the user chose from whatever is at its path while it is away.

use std::ffi::OsStr;
use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::UNIX_EPOCH;

use crate::protocol::proto::Volume;

impl Volume {
    /// The one that holds this path now.
    pub fn of(path: &Path) -> io::Result<Self> {
        let path = fs::canonicalize(path)?;
        for mount in path.ancestors().filter(|folder| folder.parent().is_some()) {
            if is_mount_point(mount)? {
                return Self::at(mount);
            }
        }
        // The system's own disk never goes, though a container's may be made anew.
        Ok(Self { mount: b"/".into(), mark: 0, is_distinct: true })
    }

    pub fn mount(&self) -> &Path {
        OsStr::from_bytes(&self.mount).as_ref()
    }

    pub fn is_present(&self) -> bool {
        Self::of(self.mount()).is_ok_and(|found| found == *self)
    }

    pub fn absence(&self) -> io::Error {
        io::Error::other(format!("the disk that was at {} is not there", self.mount().display()))
    }

    /// The mark leaves out the device's number, which changes when a disk is plugged in again.
    fn at(mount: &Path) -> io::Result<Self> {
        let (root, space) = (mount.metadata()?, rustix::fs::statvfs(mount)?);
        let born = root.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let born = born.filter(|time| !time.is_zero());
        // FAT's root has no date, and some file systems give the device's number for their id.
        let facts = match born {
            Some(born) => {
                let id = if space.f_fsid == root.dev() { 0 } else { space.f_fsid };
                [root.ino(), born.as_nanos() as u64, id]
            }
            None => [root.ino(), space.f_blocks, space.f_frsize],
        };
        let hash = blake3::hash(facts.map(u64::to_le_bytes).as_flattened());
        Ok(Self {
            mount: mount.as_os_str().as_bytes().into(),
            mark: u64::from_le_bytes(hash.as_bytes().as_chunks().0[0]),
            is_distinct: born.is_some(),
        })
    }
}

/// For a path with no symbolic link in it.
pub(super) fn is_mount_point(path: &Path) -> io::Result<bool> {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, statx};
        // Only this shows a bind mount. Kernels before 5.8 do not tell.
        let found = statx(CWD, path, AtFlags::empty(), StatxFlags::empty());
        if let Ok(found) = found
            && found.stx_attributes_mask.contains(StatxAttributes::MOUNT_ROOT)
        {
            return Ok(found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT));
        }
    }
    let (own, parent) = (path.metadata()?, path.parent().unwrap_or(path).metadata()?);
    Ok(own.is_dir() && own.dev() != parent.dev())
}
