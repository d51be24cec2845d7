//! Linux, macOS and their kin.

pub(crate) mod control;
pub(crate) mod files;
pub(crate) mod process;
