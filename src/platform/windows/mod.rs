//! Windows 10 and later.

pub(crate) mod control;
pub(crate) mod files;
pub(crate) mod process;
