//! Everything on disk: the home, its database, and the files being sent and received.

mod attendance;
mod attributes;
mod capacity;
mod custody;
mod database;
mod download;
mod erasing;
mod home;
mod incremental_hash;
mod key_file;
mod layout;
pub(crate) mod locking;
mod names;
mod packing;
mod placing;
mod plain_database;
mod randomness;
mod remedy;
mod sealed_download;
mod sealed_file;
mod sealed_log;
mod sources;
#[cfg(test)]
mod tests;
mod unprinted;
mod vault;
mod volume;
pub(crate) mod wiping;
mod writeback;

#[cfg(feature = "cli")]
pub(crate) use attendance::Attendance;
pub(crate) use capacity::{check_folder, free_space};
pub(crate) use custody::CustodyStore;
pub(crate) use database::Database;
pub(crate) use download::{Arriving, Download};
pub(crate) use home::{Home, HomeLock, SpoolFolder};
#[cfg(any(test, fuzzing))]
pub(crate) use layout::Layout;
#[cfg(any(test, fuzzing))]
pub(crate) use names::Rules;
pub(crate) use packing::Packer;
pub(crate) use placing::copy_into;
pub(crate) use randomness::random;
pub(crate) use remedy::{Remedy, sync};
pub(crate) use sealed_download::SealedDownload;
pub(crate) use sources::{LeftOut, Root, Survey, read_chunk, with_hint};
pub(crate) use unprinted::Unprinted;
pub(crate) use vault::Vault;
