//! The real binary, in several processes on loopback.
#![expect(clippy::unwrap_used, clippy::disallowed_methods, reason = "tests")]

mod cases;
mod support;
