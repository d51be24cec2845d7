//! Everything on disk: the home, its database, and the files being sent and received.

mod custody;
mod database;
mod download;
mod home;
mod incremental_hash;
mod layout;
mod names;
mod placing;
mod sources;
#[cfg(test)]
mod tests;
mod writeback;

pub(crate) use custody::CustodyStore;
pub(crate) use database::Database;
pub(crate) use download::{Download, check_folder, free_space, sync_file_system};
pub(crate) use home::{Home, HomeLock};
#[cfg(any(test, fuzzing))]
pub(crate) use layout::Layout;
#[cfg(any(test, fuzzing))]
pub(crate) use names::Rules;
pub(crate) use sources::{LeftOut, Root, Survey, read_chunk};
