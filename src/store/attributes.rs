//! The time of a file's last change, and whether it is executable. Owners and all other bits never travel.

use std::fs::{File, Metadata, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::time::{Duration, SystemTime};

use crate::protocol::proto::Attributes;

const READABLE: u32 = 0o444;
const NANOS_PER_SECOND: u32 = 1_000_000_000;

pub(super) fn of(metadata: &Metadata) -> Attributes {
    Attributes {
        modified: metadata.mtime(),
        modified_nanos: metadata.mtime_nsec() as u32,
        is_executable: metadata.is_file() && metadata.mode() & 0o100 != 0,
    }
}

/// As far as the file system can keep them: the content matters more.
pub(super) fn apply(file: &File, attributes: &Attributes) {
    let whole = Duration::from_secs(attributes.modified.unsigned_abs());
    let time = match attributes.modified {
        0.. => SystemTime::UNIX_EPOCH.checked_add(whole),
        _ => SystemTime::UNIX_EPOCH.checked_sub(whole),
    };
    let part = Duration::new(0, attributes.modified_nanos % NANOS_PER_SECOND);
    time.and_then(|time| time.checked_add(part)).map(|time| file.set_modified(time));
    let metadata = file.metadata().ok().filter(|found| found.is_file() && attributes.is_executable);
    // Whoever the umask lets read it may run it.
    let mode = metadata.map(|found| found.mode() & 0o777 | (found.mode() & READABLE) >> 2);
    mode.map(|mode| file.set_permissions(Permissions::from_mode(mode)));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_value_from_a_sender_sets_more_than_a_time_and_the_executable_bits() {
        let file = tempfile::tempfile().unwrap();
        file.set_permissions(Permissions::from_mode(0o640)).unwrap();
        for modified in [i64::MIN, i64::MAX, -5] {
            apply(&file, &Attributes { modified, modified_nanos: u32::MAX, is_executable: true });
        }
        let found = file.metadata().unwrap();
        assert_eq!((found.mode() & 0o7777, found.mtime()), (0o750, -5));
    }
}
