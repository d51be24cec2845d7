//! The thread that reads and writes users' files.
//!
//! Work on single chunks is done here, in order. Work on a whole download gets a thread of its own.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;

use rand::SeedableRng;
use tokio::sync::mpsc;

use super::driver::Input;
use super::system;
use crate::protocol::crypto::Rng;
use crate::protocol::endpoint::transfer::{DiskCommand, DiskEvent, DiskTask, Trouble};
use crate::protocol::onion::TransferId;
use crate::store::{Arriving, Download, Home, Remedy, SealedDownload, Vault, read_chunk};

pub(super) fn run(
    mut commands: mpsc::Receiver<DiskCommand>,
    (home, vault, rng): (Home, Option<Vault>, Rng),
    core: mpsc::Sender<Input>,
) {
    let mut files =
        Files { home, vault, rng, core, downloads: BTreeMap::new(), threads: Vec::new() };
    while let Some(command) = commands.blocking_recv() {
        files.perform(command);
    }
    files.downloads.values().for_each(|download| download.interrupt());
    // A thread that panicked has already said so.
    files.threads.into_iter().for_each(|thread| drop(thread.join()));
}

struct Files {
    home: Home,
    vault: Option<Vault>,
    rng: Rng,
    core: mpsc::Sender<Input>,
    downloads: BTreeMap<TransferId, Arc<dyn Arriving>>,
    threads: Vec<JoinHandle<()>>,
}

impl Files {
    fn perform(&mut self, command: DiskCommand) {
        let DiskCommand { id, place, task } = &command;
        let (id, folder) = (*id, place.folder());
        match task {
            DiskTask::Read(chunk, manifest) => {
                let data = read_chunk(self.vault.as_ref(), place, manifest, *chunk);
                self.report(id, DiskEvent::Read(*chunk, data));
            }
            DiskTask::Release => self.home.unspool(&place.paths),
            DiskTask::Write(chunk, data) => {
                let result = self.download(&command).write(*chunk, data);
                self.report(id, DiskEvent::Written(*chunk, explain(&folder, result)));
            }
            &DiskTask::Scan { ref manifest, is_resumed } => {
                let manifest = manifest.clone();
                let scan = move |download: &dyn Arriving| download.scan(manifest, is_resumed);
                self.aside(&command, scan, DiskEvent::Scanned);
            }
            DiskTask::Finish => {
                self.aside(&command, |download| download.finish(), DiskEvent::Finished)
            }
            DiskTask::Discard => {
                self.aside(&command, |download| download.discard(), DiskEvent::Discarded)
            }
        }
    }

    fn download(&mut self, command: &DiskCommand) -> Arc<dyn Arriving> {
        self.downloads.retain(|_, download| !download.is_over());
        let new = || -> Arc<dyn Arriving> {
            let folder = command.place.folder();
            match self.vault.as_ref().and_then(|vault| Some(vault.find(&folder)?.0)) {
                Some(pouch) => {
                    Arc::new(SealedDownload::new(pouch, folder, Rng::from_rng(&mut self.rng)))
                }
                None => Arc::new(Download::new(&self.home, command.id, command.place.clone())),
            }
        };
        self.downloads.entry(command.id).or_insert_with(new).clone()
    }

    fn aside<T: 'static>(
        &mut self,
        command: &DiskCommand,
        work: impl FnOnce(&dyn Arriving) -> io::Result<T> + Send + 'static,
        event: fn(Result<T, Trouble>) -> DiskEvent,
    ) {
        let (download, core) = (self.download(command), self.core.clone());
        let (id, folder) = (command.id, command.place.folder());
        let run = move || {
            let event = event(explain(&folder, work(&*download)));
            core.blocking_send(Input::Disk(id, event)).ok();
        };
        self.threads.retain(|thread| !thread.is_finished());
        match system::spawn("file", run) {
            Ok(thread) => self.threads.push(thread),
            Err(error) => self.report(id, event(Err(Trouble::Passing(error.to_string())))),
        }
    }

    fn report(&self, id: TransferId, event: DiskEvent) {
        self.core.blocking_send(Input::Disk(id, event)).ok();
    }
}

fn explain<T>(folder: &Path, result: io::Result<T>) -> Result<T, Trouble> {
    result.map_err(|error| {
        let reason = format!("cannot write to {}: {error}", folder.display());
        match Remedy::of(&error) {
            Remedy::Wait => Trouble::Passing(reason),
            Remedy::DoWithout | Remedy::Fail => Trouble::Lasting(reason),
        }
    })
}
