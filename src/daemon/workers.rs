//! The threads around the core: the network, custody and the database.

use libp2p::Multiaddr;
use tokio::sync::{mpsc, watch};

use super::driver::{Input, StoreTask};
use crate::net::{Faces, Incoming, PortMapper};
use crate::protocol::endpoint::custody::CustodyCommand;
use crate::protocol::storage::RecordChange;
use crate::protocol::transport::{Face, NetCommand, NetEvent};
use crate::store::{CustodyStore, Database, wiping};

/// Commands are always taken, even while the core's inbox is full, so that neither side can end
/// up waiting for the other.
pub(super) async fn run_network(
    mut network: Faces,
    mut commands: mpsc::Receiver<(Face, NetCommand)>,
    inbox: &mpsc::Sender<Input>,
    listeners: &watch::Sender<Vec<Multiaddr>>,
) {
    loop {
        tokio::select! {
            command = commands.recv() => match command {
                Some((face, command)) => network.execute(face, command),
                None => return,
            },
            (slot, (face, incoming)) = async { (inbox.reserve().await, network.next().await) } => match slot {
                Ok(slot) => {
                    if let Incoming::Event(NetEvent::Listening(now)) = &incoming {
                        listeners.send_if_modified(|old| std::mem::replace(old, now.clone()) != *now);
                    }
                    slot.send(Input::Net(face, incoming))
                }
                Err(_) => return,
            },
        }
    }
}

/// It never ends.
pub(super) async fn run_mapper(
    mapper: Option<&mut PortMapper>,
    mut listeners: watch::Receiver<Vec<Multiaddr>>,
    inbox: &mpsc::Sender<Input>,
) {
    let Some(mapper) = mapper else { return std::future::pending().await };
    loop {
        let wanted = listeners.borrow_and_update().clone();
        let mapped = NetEvent::Mapped(mapper.renew(&wanted).await);
        inbox.send(Input::Net(Face::Device, Incoming::Event(mapped))).await.ok();
        mapper.rest(&mut listeners).await;
    }
}

/// Each packet is synced, so custody has a thread of its own and holds up no transfer.
pub(super) fn run_custody(
    mut batches: mpsc::Receiver<Vec<CustodyCommand>>,
    mut custody_store: CustodyStore,
    inbox: &mpsc::Sender<Input>,
) {
    while let Some(batch) = batches.blocking_recv() {
        for event in batch.into_iter().filter_map(|command| custody_store.perform(command)) {
            inbox.blocking_send(Input::Custody(event)).ok();
        }
    }
}

/// Changes that cannot be written are kept, and tried again with the next. Marks do not go by
/// the core's inbox: after a slow write that may be full, with the core waiting for room in `tasks`.
pub(super) fn run_store(
    mut tasks: mpsc::Receiver<StoreTask>,
    mut database: Database,
    saved: &watch::Sender<u64>,
) {
    let mut unwritten: Vec<RecordChange> = Vec::new();
    let mut batch = Vec::new();
    while tasks.blocking_recv_many(&mut batch, usize::MAX) > 0 {
        let (mut flushes, mut mark) = (Vec::new(), 0);
        for task in batch.drain(..) {
            flushes.extend(task.flushes);
            mark = mark.max(task.mark);
            if task.erases_keys {
                // Whoever asked for this does it once more, and tells of a failure.
                wiping::erase_keys(database.close()).ok();
            }
            for mut change in task.changes {
                let replaced = unwritten.extract_if(.., |old| old.name == change.name).next();
                change.scrub |= replaced.is_some_and(|old| old.scrub);
                unwritten.push(change);
            }
        }
        let result = if unwritten.is_empty() { Ok(()) } else { database.write(&unwritten) };
        match &result {
            Ok(()) => unwritten.clear(),
            Err(error) => tracing::error!("{}", crate::protocol::text::printable(error)),
        }
        flushes.into_iter().for_each(|flush| drop(flush.send(result.clone())));
        saved.send_modify(|saved| *saved = mark.max(*saved));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Home;

    #[test]
    fn the_store_goes_on_while_the_core_reads_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let database = Database::open(&Home::new(folder.path())).unwrap();
        let ((store, tasks), (report, saved)) = (mpsc::channel(1), watch::channel(0));
        let thread = std::thread::spawn(move || run_store(tasks, database, &report));
        for mark in (1..=1000).chain([0]) {
            assert!(store.blocking_send(StoreTask { mark, ..StoreTask::default() }).is_ok());
        }
        drop(store);
        thread.join().unwrap();
        assert_eq!(*saved.borrow(), 1000);
    }
}
