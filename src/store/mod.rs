//! Everything on disk: the home, its database, and the files being sent and received.

mod database;
mod download;
mod head_start;
mod home;
mod layout;
mod names;
mod placing;
mod shelf;
mod sources;
#[cfg(test)]
mod tests;

pub(crate) use database::Database;
pub(crate) use download::{Download, check_folder, free_space, sync_file_system};
pub(crate) use home::{Home, HomeLock};
#[cfg(any(test, fuzzing))]
pub(crate) use layout::Layout;
#[cfg(any(test, fuzzing))]
pub(crate) use names::Rules;
pub(crate) use shelf::Shelf;
pub(crate) use sources::{LeftOut, Root, Survey, read_chunk};
