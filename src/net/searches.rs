//! The look-ups under way outside the swarm: of DNS names, and in the IPFS DHT.

use std::collections::BTreeMap;

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};

use crate::protocol::transport::{DialId, NetEvent};

type Failure = Box<dyn Fn(String) -> NetEvent + Send>;

#[derive(Default)]
pub(super) struct Searches {
    open: BTreeMap<DialId, Failure>,
    running: FuturesUnordered<BoxFuture<'static, (DialId, NetEvent)>>,
}

impl Searches {
    /// `event` tells the core of the result.
    pub fn start<T: 'static>(
        &mut self,
        id: DialId,
        search: impl Future<Output = Result<T, String>> + Send + 'static,
        event: fn(DialId, Result<T, String>) -> NetEvent,
    ) {
        self.open.insert(id, Box::new(move |reason| event(id, Err(reason))));
        self.running.push(search.map(move |result| (id, event(id, result))).boxed());
    }

    /// The events by which they all fail.
    pub fn abandon(&self, reason: &str) -> impl Iterator<Item = NetEvent> {
        self.open.values().map(|fail| fail(reason.into()))
    }

    /// Cancel-safe. `None` if nothing is being looked up.
    pub async fn next(&mut self) -> Option<NetEvent> {
        let (id, event) = self.running.next().await?;
        self.open.remove(&id);
        Some(event)
    }
}
