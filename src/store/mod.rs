//! Everything on disk: the home, its database, and the files being sent and received.

mod attendance;
mod attributes;
mod capacity;
mod custody;
mod database;
mod download;
mod home;
mod incremental_hash;
mod layout;
mod names;
mod placing;
mod remedy;
pub(crate) mod socket;
mod sources;
#[cfg(test)]
mod tests;
mod volume;
mod writeback;

#[cfg(feature = "cli")]
pub(crate) use attendance::Attendance;
pub(crate) use capacity::{check_folder, free_space};
pub(crate) use custody::CustodyStore;
pub(crate) use database::Database;
pub(crate) use download::Download;
pub(crate) use home::{Home, HomeLock, SpoolFolder};
#[cfg(any(test, fuzzing))]
pub(crate) use layout::Layout;
#[cfg(any(test, fuzzing))]
pub(crate) use names::Rules;
pub(crate) use placing::{move_into, rename_new};
pub(crate) use remedy::{Remedy, sync, sync_file_system};
pub(crate) use sources::{LeftOut, Root, Survey, read_chunk, with_hint};
