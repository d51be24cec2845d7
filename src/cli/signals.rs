//! Ctrl-C and SIGTERM.

use crate::platform::process;
use crate::protocol::error::{Error, ErrorKind, Explain, Result};

/// A future that ends on Ctrl-C or SIGTERM. From this call on, neither ends the process.
pub(super) fn interruption() -> Result<impl Future<Output = ()>> {
    process::interruption().explain(ErrorKind::System, "cannot listen for signals")
}

/// Drops `work` on Ctrl-C or SIGTERM, so that it cleans up after itself.
pub(super) async fn unless_interrupted<T>(
    work: impl Future<Output = Result<T>>,
    message: &str,
) -> Result<T> {
    let interrupted = interruption()?;
    tokio::select! {
        result = work => result,
        () = interrupted => Err(Error::new(ErrorKind::Interrupted, message)),
    }
}
