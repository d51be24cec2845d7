//! Syncing a large download while it arrives, so that the last sync has little left to do.

use std::fs::File;
use std::io;
use std::thread::JoinHandle;

use super::remedy::sync;

/// A sync is begun once this much has been written since the last.
const STEP: usize = 16 << 20;

#[derive(Default)]
pub(super) struct Writeback {
    unsynced: usize,
    running: Option<JoinHandle<io::Result<()>>>,
}

impl Writeback {
    pub fn on_written(&mut self, file: File, len: usize) -> io::Result<()> {
        self.unsynced = self.unsynced.saturating_add(len);
        if self.unsynced >= STEP && self.running.as_ref().is_none_or(JoinHandle::is_finished) {
            self.finish()?;
            self.unsynced = 0;
            // With no thread to be had, the last sync does it all.
            self.running = std::thread::Builder::new().spawn(move || sync(&file)).ok();
        }
        Ok(())
    }

    /// Waits for the sync that is running. Its error must be heeded: the kernel reports one only once.
    pub fn finish(&mut self) -> io::Result<()> {
        self.running.take().map_or(Ok(()), |sync| sync.join().expect("syncing does not panic"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sync_that_fails_in_the_background_is_reported_once() {
        let failing = std::thread::spawn(|| Err(io::Error::other("the disk failed")));
        let mut writeback = Writeback { unsynced: 0, running: Some(failing) };
        assert_eq!([writeback.finish().is_err(), writeback.finish().is_err()], [true, false]);
    }
}
