//! The way to the core's thread: commands and queries in, events out.

use std::collections::BTreeSet;

use tokio::sync::broadcast::error::{RecvError, TryRecvError};
use tokio::sync::{broadcast, mpsc, oneshot};

use super::driver::Input;
use crate::protocol::endpoint::{Event, Reply};
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::node::{Answer, Command, Query};

#[derive(Clone)]
pub(super) struct Core {
    pub inputs: mpsc::Sender<Input>,
    /// Weak, so that listeners learn when the core has stopped.
    pub events: broadcast::WeakSender<Event>,
}

/// The core's events from the moment of subscribing.
pub(super) struct Subscription(broadcast::Receiver<Event>);

impl Core {
    pub async fn execute(&self, command: impl Into<Command>) -> Result<Reply> {
        self.call(|reply| Input::Command(command.into(), reply)).await
    }

    /// For those who cannot wait. If the queue is full, it is not done.
    pub fn try_execute(&self, command: impl Into<Command>) {
        self.inputs.try_send(Input::Command(command.into(), oneshot::channel().0)).ok();
    }

    pub async fn query<T: TryFrom<Answer>>(&self, query: Query) -> Result<T> {
        expected(self.call(|answer| Input::Query(query, answer)).await?)
    }

    /// Returns once all that the core has done so far is on disk.
    pub async fn flush(&self) -> Result<()> {
        self.call(Input::Flush).await
    }

    /// The node goes on from its memory.
    pub async fn erase_keys(&self) -> Result<()> {
        self.inputs.send(Input::EraseKeys).await.map_err(stopped)?;
        self.flush().await
    }

    pub async fn stop(&self) -> Result<()> {
        self.inputs.send(Input::Stop).await.map_err(stopped)
    }

    pub fn subscribe(&self) -> Result<Subscription> {
        Ok(Subscription(self.events.upgrade().ok_or(()).map_err(stopped)?.subscribe()))
    }

    async fn call<T>(&self, input: impl FnOnce(oneshot::Sender<Result<T>>) -> Input) -> Result<T> {
        let (reply, result) = oneshot::channel();
        self.inputs.send(input(reply)).await.map_err(stopped)?;
        result.await.map_err(stopped)?
    }
}

impl Subscription {
    /// Waits for an event, and takes all that have come. `None` if some were missed, after which
    /// anything may have changed.
    pub async fn next(&mut self) -> Result<Option<BTreeSet<Event>>> {
        let mut events = match self.0.recv().await {
            Ok(event) => Some(BTreeSet::from([event])),
            Err(RecvError::Lagged(_)) => None,
            Err(closed) => return Err(stopped(closed)),
        };
        loop {
            match self.0.try_recv() {
                Ok(event) => events.iter_mut().for_each(|events| _ = events.insert(event)),
                Err(TryRecvError::Lagged(_)) => events = None,
                Err(_) => return Ok(events),
            }
        }
    }

    pub async fn wait_for(&mut self, matters: impl Fn(Event) -> bool) -> Result<()> {
        while self.next().await?.is_some_and(|events| !events.into_iter().any(&matters)) {}
        Ok(())
    }
}

/// The variant that a caller has asked for. Another comes only from a node of another version.
pub(super) fn expected<T: TryFrom<Whole>, Whole>(whole: Whole) -> Result<T> {
    whole.try_into().map_err(|_| mismatch("an answer of another kind"))
}

pub(super) fn mismatch(cause: impl std::fmt::Display) -> Error {
    let message = format!(
        "this command and the running node are of different versions: restart the node ({cause})"
    );
    Error::new(ErrorKind::System, message)
}

pub(crate) fn stopped<T>(_: T) -> Error {
    Error::new(ErrorKind::NoNode, "the node has stopped: open transfers go on when it runs again")
}
