//! Staged copies that the node is still reading or making a link for. They outlast a reload.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde::Serialize;
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::task::AbortHandle;

use super::staging::Staged;
use crate::daemon::{Client, Preparing};
use crate::protocol::endpoint::transfers::OfferOptions;
use crate::protocol::error::{Error, Result};

#[derive(Clone)]
pub(super) struct Drafts {
    list: Arc<Mutex<List>>,
    /// Counts the changes that the page shows, these among them.
    changes: watch::Sender<u64>,
}

#[derive(Default)]
struct List {
    last_number: u64,
    drafts: BTreeMap<u64, Draft>,
}

#[derive(Serialize)]
struct Draft {
    number: u64,
    name: String,
    step: Option<Preparing>,
    error: Option<Error>,
    #[serde(skip)]
    task: AbortHandle,
}

impl Drafts {
    pub fn new(changes: watch::Sender<u64>) -> Self {
        Self { list: Arc::default(), changes }
    }

    pub fn start(&self, node: Client, staged: Staged) -> u64 {
        let mut list = self.edit();
        list.last_number += 1;
        let (number, name, drafts) = (list.last_number, staged.name.clone(), self.clone());
        let task = tokio::spawn(async move {
            let on_step = |step| drafts.change(number, |draft| draft.step = Some(step));
            match send(&node, staged, on_step).await {
                Ok(()) => drop(drafts.edit().drafts.remove(&number)),
                Err(error) => drafts.change(number, |draft| draft.error = Some(error)),
            }
        });
        let task = task.abort_handle();
        list.drafts.insert(number, Draft { number, name, step: None, error: None, task });
        number
    }

    pub fn list(&self) -> Value {
        json!(self.lock().drafts.values().collect::<Vec<_>>())
    }

    /// Its copy goes with its task. False if it has become a transfer.
    pub fn dismiss(&self, number: u64) -> bool {
        self.edit().drafts.remove(&number).inspect(|draft| draft.task.abort()).is_some()
    }

    fn change(&self, number: u64, change: impl FnOnce(&mut Draft)) {
        self.edit().drafts.get_mut(&number).map(change);
    }

    fn edit(&self) -> MutexGuard<'_, List> {
        self.changes.send_modify(|count| *count += 1);
        self.lock()
    }

    fn lock(&self) -> MutexGuard<'_, List> {
        self.list.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

async fn send(node: &Client, staged: Staged, on_step: impl FnMut(Preparing)) -> Result<()> {
    let Staged { folder, request, to, receivers, .. } = staged;
    let options = OfferOptions::default().receivers(receivers);
    match to {
        Some(to) => drop(node.deliver(request, to, on_step).await?),
        None => drop(node.offer(request, options, on_step).await?),
    }
    folder.leave_to_node();
    Ok(())
}
