//! Telling the disk that the user chose from whatever is at its path while it is away.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use crate::platform::files::{HAS_FIXED_ROOT, disk_facts, is_mount_point, path_from};
use crate::protocol::proto::Volume;

impl Volume {
    /// The one that holds this path now.
    pub fn of(path: &Path) -> io::Result<Self> {
        let path = fs::canonicalize(path)?;
        for mount in path.ancestors().filter(|folder| folder.parent().is_some() || !HAS_FIXED_ROOT)
        {
            if is_mount_point(mount)? {
                return Self::at(mount);
            }
        }
        // The system's own disk never goes, though a container's may be made anew.
        Ok(Self { mount: b"/".into(), mark: 0, is_distinct: true })
    }

    pub fn mount(&self) -> PathBuf {
        path_from(&self.mount)
    }

    pub fn is_present(&self) -> bool {
        Self::of(&self.mount()).is_ok_and(|found| found == *self)
    }

    pub fn absence(&self) -> io::Error {
        io::Error::other(format!("the disk that was at {} is not there", self.mount().display()))
    }

    fn at(mount: &Path) -> io::Result<Self> {
        let (facts, is_distinct) = disk_facts(mount)?;
        let hash = blake3::hash(facts.map(u64::to_le_bytes).as_flattened());
        let mark = u64::from_le_bytes(hash.as_bytes().as_chunks().0[0]);
        Ok(Self { mount: mount.as_os_str().as_encoded_bytes().into(), mark, is_distinct })
    }
}
