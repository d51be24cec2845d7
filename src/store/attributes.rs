//! The time of a file's last change, and whether it is executable. Owners and all other bits never travel.

use std::fs::{File, Metadata};
use std::time::{Duration, UNIX_EPOCH};

use crate::platform::files::{is_executable, make_executable};
use crate::protocol::proto::Attributes;

const NANOS_PER_SECOND: u32 = 1_000_000_000;

pub(super) fn of(metadata: &Metadata) -> Attributes {
    let nanos = match metadata.modified().unwrap_or(UNIX_EPOCH).duration_since(UNIX_EPOCH) {
        Ok(since) => since.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    Attributes {
        modified: nanos.div_euclid(NANOS_PER_SECOND.into()) as i64,
        modified_nanos: nanos.rem_euclid(NANOS_PER_SECOND.into()) as u32,
        is_executable: is_executable(metadata),
    }
}

/// As far as the file system can keep them: the content matters more.
pub(super) fn apply(file: &File, attributes: &Attributes) {
    let whole = Duration::from_secs(attributes.modified.unsigned_abs());
    let time = match attributes.modified {
        0.. => UNIX_EPOCH.checked_add(whole),
        _ => UNIX_EPOCH.checked_sub(whole),
    };
    let part = Duration::new(0, attributes.modified_nanos % NANOS_PER_SECOND);
    time.and_then(|time| time.checked_add(part)).map(|time| file.set_modified(time));
    if attributes.is_executable && file.metadata().is_ok_and(|found| found.is_file()) {
        make_executable(file).ok();
    }
}
