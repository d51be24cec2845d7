//! Everything on disk: the home, its database, and the files being sent and received.

mod database;
mod files;
mod home;
mod names;
mod shelf;

pub(crate) use database::Database;
pub(crate) use files::{Download, check_folder, hash_source, open_source, read_chunk};
pub(crate) use home::{Home, HomeLock};
pub(crate) use names::safe_name;
pub(crate) use shelf::Shelf;
