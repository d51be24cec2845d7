//! The threads around the core: the network, the files and the database.

use std::io;
use std::path::Path;

use tokio::sync::{mpsc, oneshot};

use super::driver::Input;
use super::system;
use crate::error::Result;
use crate::net::Network;
use crate::node::RecordChange;
use crate::squad::ShelfCommand;
use crate::store::{Database, Download, Shelf, read_chunk};
use crate::transfer::{DiskCommand, DiskEvent, DiskTask};
use crate::transport::NetCommand;

/// Commands are always taken, even while the core's inbox is full, so that neither side can end
/// up waiting for the other.
pub(super) async fn run_network(
    mut network: Network,
    mut commands: mpsc::Receiver<NetCommand>,
    inbox: mpsc::Sender<Input>,
) {
    loop {
        tokio::select! {
            command = commands.recv() => match command {
                Some(command) => network.execute(command),
                None => return,
            },
            (slot, incoming) = async { (inbox.reserve().await, network.next().await) } => match slot {
                Ok(slot) => slot.send(Input::Net(incoming)),
                Err(_) => return,
            },
        }
    }
}

/// Work on single chunks is done here, in order. Work on a whole file gets a thread of its own.
pub(super) fn run_disk(mut commands: mpsc::Receiver<DiskCommand>, inbox: &mpsc::Sender<Input>) {
    while let Some(DiskCommand { id, place, task }) = commands.blocking_recv() {
        let download = Download::new(&place, id);
        let inbox = inbox.clone();
        let is_running = {
            let inbox = inbox.clone();
            move |_| !inbox.is_closed()
        };
        let report = move |event| drop(inbox.blocking_send(Input::Disk(id, event)));
        match task {
            DiskTask::Read { chunk, span, size } => {
                let data = read_chunk(&place, &span, size).map_err(|error| error.to_string());
                report(DiskEvent::Read { chunk, data });
            }
            DiskTask::Write { chunk, offset, data } => {
                report(DiskEvent::Written {
                    chunk,
                    result: written(&place, download.write(offset, &data)),
                });
            }
            DiskTask::Scan(manifest) => {
                // Created here, so that a later `Discard` cannot come first.
                let partial = download.create();
                let scan =
                    move || partial.and_then(|file| Download::scan(&file, &manifest, is_running));
                aside(
                    move || written(&place, scan()),
                    move |result| report(DiskEvent::Scanned(result)),
                );
            }
            DiskTask::Finish(manifest) => {
                let finish = move || written(&place, download.finish(&manifest, is_running));
                aside(finish, move |result| report(DiskEvent::Finished(result)));
            }
            DiskTask::Discard => {
                if let Err(error) = download.discard() {
                    tracing::warn!(cause = %error.kind(), "could not remove a partial file");
                }
            }
        }
    }
}

/// Each parcel is synced, so custody has a thread of its own and holds up no transfer.
pub(super) fn run_shelf(
    mut batches: mpsc::Receiver<Vec<ShelfCommand>>,
    shelf: &Shelf,
    inbox: &mpsc::Sender<Input>,
) {
    while let Some(batch) = batches.blocking_recv() {
        for event in batch.into_iter().filter_map(|command| shelf.perform(command)) {
            inbox.blocking_send(Input::Shelf(event)).ok();
        }
    }
}

fn aside<T>(
    work: impl FnOnce() -> Result<T, String> + Send + 'static,
    report: impl Fn(Result<T, String>) + Clone + Send + 'static,
) {
    let report_result = report.clone();
    if let Err(error) = system::spawn("file", move || report_result(work())) {
        report(Err(error.to_string()));
    }
}

fn written<T>(folder: &Path, result: io::Result<T>) -> Result<T, String> {
    let folder = folder.display();
    result.map_err(|error| {
        format!("cannot write to {folder}: {error}; it goes on once that is mended")
    })
}

pub(super) struct StoreTask {
    pub changes: Vec<RecordChange>,
    pub flushes: Vec<oneshot::Sender<Result<()>>>,
}

/// Changes that cannot be written are kept, and tried again with the next.
pub(super) fn run_store(mut tasks: mpsc::Receiver<StoreTask>, mut database: Database) {
    let mut unwritten: Vec<RecordChange> = Vec::new();
    let mut batch = Vec::new();
    while tasks.blocking_recv_many(&mut batch, usize::MAX) > 0 {
        let mut flushes = Vec::new();
        for task in batch.drain(..) {
            flushes.extend(task.flushes);
            for mut change in task.changes {
                let replaced = unwritten.extract_if(.., |old| old.name == change.name).next();
                change.scrub |= replaced.is_some_and(|old| old.scrub);
                unwritten.push(change);
            }
        }
        let result = if unwritten.is_empty() { Ok(()) } else { database.write(&unwritten) };
        match &result {
            Ok(()) => unwritten.clear(),
            Err(error) => tracing::error!("{}", crate::text::printable(error)),
        }
        flushes.into_iter().for_each(|flush| drop(flush.send(result.clone())));
    }
}
