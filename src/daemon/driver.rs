//! The thread that runs the core, and with it all cell cryptography.

use tokio::sync::{broadcast, mpsc, oneshot, watch};

use super::system::Clock;
use crate::net::Incoming;
use crate::protocol::endpoint::custody::{CustodyCommand, CustodyEvent};
use crate::protocol::endpoint::transfer::{DiskCommand, DiskEvent};
use crate::protocol::endpoint::{Event, Reply};
use crate::protocol::error::Result;
use crate::protocol::node::{Answer, Command, Node, Query};
use crate::protocol::onion::TransferId;
use crate::protocol::storage::RecordChange;
use crate::protocol::transport::{Face, NetCommand};

/// Events handled before the core's timers and queues get a turn.
const BATCH: usize = 32;

pub(super) enum Input {
    Net(Face, Incoming),
    Disk(TransferId, DiskEvent),
    Custody(CustodyEvent),
    Command(Command, oneshot::Sender<Result<Reply>>),
    Query(Query, oneshot::Sender<Result<Answer>>),
    /// Answered once all that the core has done so far is on disk.
    Flush(oneshot::Sender<Result<()>>),
    /// Nothing is stored after this.
    EraseKeys,
    Stop,
}

#[derive(Default)]
pub(super) struct StoreTask {
    /// Given back to the core once the changes are stored.
    pub mark: u64,
    pub changes: Vec<RecordChange>,
    pub flushes: Vec<oneshot::Sender<Result<()>>>,
    pub erases_keys: bool,
}

pub(super) struct Driver {
    pub node: Node,
    pub clock: Clock,
    pub inbox: mpsc::Receiver<Input>,
    pub net: mpsc::Sender<(Face, NetCommand)>,
    pub disk: mpsc::Sender<DiskCommand>,
    pub custody_store: mpsc::Sender<Vec<CustodyCommand>>,
    pub store: mpsc::Sender<StoreTask>,
    pub events: broadcast::Sender<Event>,
    /// The mark up to which records are stored.
    pub saved: watch::Receiver<u64>,
    pub erases_keys: bool,
}

impl Driver {
    /// Runs until `stop` ends, or until one of the other threads does.
    pub async fn run(mut self, mut stop: oneshot::Receiver<()>) {
        let mut inputs = Vec::with_capacity(BATCH);
        loop {
            let flushes: Vec<_> = inputs.drain(..).filter_map(|input| self.handle(input)).collect();
            self.node.advance(self.clock.now());
            if self.dispatch(flushes).await.is_none() {
                break;
            }
            let deadline = self.clock.instant(self.node.deadline());
            // Events come before timers, so that our own slowness is not taken for a peer's.
            tokio::select! {
                biased;
                _ = &mut stop => break,
                Ok(()) = self.saved.changed() => self.node.on_saved(*self.saved.borrow()),
                count = self.inbox.recv_many(&mut inputs, BATCH) => if count == 0 { break },
                () = tokio::time::sleep_until(deadline) => {}
            }
        }
        self.inbox.close();
        self.node.checkpoint();
        self.save(Vec::new()).await;
    }

    fn handle(&mut self, input: Input) -> Option<oneshot::Sender<Result<()>>> {
        let now = self.clock.now();
        match input {
            Input::Net(face, Incoming::Event(event)) => self.node.handle_net(now, face, event),
            Input::Net(face, Incoming::Request { protocol, peer, frame, answer }) => {
                if let Some(response) = self.node.handle_request(now, face, protocol, peer, frame) {
                    answer.send(response).ok();
                }
            }
            Input::Disk(id, event) => self.node.handle_disk(now, id, event),
            Input::Custody(event) => self.node.handle_custody(now, event),
            Input::Command(command, reply) => drop(reply.send(self.node.execute(now, command))),
            Input::Query(query, answer) => drop(answer.send(self.node.query(now, &query))),
            Input::Flush(done) => return Some(done),
            Input::EraseKeys => self.erases_keys = true,
            Input::Stop => self.inbox.close(),
        }
        None
    }

    async fn dispatch(&mut self, flushes: Vec<oneshot::Sender<Result<()>>>) -> Option<()> {
        while let Some(event) = self.node.poll_event() {
            // It fails when nobody listens.
            self.events.send(event).ok();
        }
        while let Some(command) = self.node.poll_disk() {
            self.disk.send(command).await.ok()?;
        }
        // In one batch, since a large lot may be erased all at once.
        let custody_commands: Vec<_> = std::iter::from_fn(|| self.node.poll_custody()).collect();
        if !custody_commands.is_empty() {
            self.custody_store.send(custody_commands).await.ok()?;
        }
        self.save(flushes).await?;
        while let Some(command) = self.node.poll_net() {
            self.net.send(command).await.ok()?;
        }
        Some(())
    }

    async fn save(&mut self, flushes: Vec<oneshot::Sender<Result<()>>>) -> Option<()> {
        let (changes, mark) = self.node.take_record_changes();
        if changes.is_empty() && flushes.is_empty() {
            return Some(());
        }
        let erases_keys = std::mem::take(&mut self.erases_keys);
        self.store.send(StoreTask { mark, changes, flushes, erases_keys }).await.ok()
    }
}
