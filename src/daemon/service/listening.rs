//! Turns the core's events, which only name what has changed, into streams of how it now stands.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::{Stream, TryStreamExt, stream};
use tokio::time::{Instant, sleep_until};

use crate::daemon::core::{Core, Subscription};
use crate::daemon::request::Event;
use crate::protocol::endpoint::Event as CoreEvent;
use crate::protocol::endpoint::squad::SquadStatus;
use crate::protocol::endpoint::transfer::TransferStatus;
use crate::protocol::error::{Error, Result};
use crate::protocol::node::{Answer, Query, Status};

/// A fast transfer changes with every cell. Changes that come sooner than this are merged.
const MERGING: Duration = Duration::from_millis(50);

/// Wakes at once the first time, and then for the events that matter.
struct Listener {
    core: Core,
    subscription: Option<Subscription>,
    next_look: Instant,
}

impl Listener {
    fn new(core: Core) -> Self {
        Self { core, subscription: None, next_look: Instant::now() }
    }

    async fn wait(&mut self, matters: impl Fn(CoreEvent) -> bool) -> Result<()> {
        sleep_until(self.next_look).await;
        match &mut self.subscription {
            Some(subscription) => subscription.wait_for(matters).await?,
            None => self.subscription = Some(self.core.subscribe()?),
        }
        self.next_look = Instant::now() + MERGING;
        Ok(())
    }
}

/// The answer now, and then each one that differs from the last.
pub(super) fn answers(core: Core, query: Query) -> impl Stream<Item = Result<Answer>> {
    stream::try_unfold(
        (Listener::new(core), query, None),
        |(mut listener, query, last)| async move {
            loop {
                listener.wait(|event| query.is_affected_by(event)).await?;
                let answer: Answer = listener.core.query(query.clone()).await?;
                if last.as_ref() != Some(&answer) {
                    return Ok(Some((answer.clone(), (listener, query, Some(answer)))));
                }
            }
        },
    )
}

/// How everything stands now, and then each change.
pub(super) fn events(core: Core) -> impl Stream<Item = Result<Event>> {
    let start = (Listener::new(core), Told::default());
    let batches = stream::try_unfold(start, |(mut listener, mut told)| async move {
        listener
            .wait(|event| {
                !matches!(event, CoreEvent::QueueEmpty | CoreEvent::Link | CoreEvent::Mail)
            })
            .await?;
        let status = listener.core.query(Query::Status).await?;
        let news = told.update(status, listener.core.query(Query::Squad).await?);
        Ok::<_, Error>(Some((stream::iter(news.into_iter().map(Ok::<_, Error>)), (listener, told))))
    });
    batches.try_flatten()
}

/// What a listener has been told.
#[derive(Default)]
struct Told {
    /// Without its transfers, or the count of what was relayed.
    swarm: Option<Status>,
    squad: Option<SquadStatus>,
    transfers: BTreeMap<String, TransferStatus>,
}

impl Told {
    fn update(&mut self, status: Status, squad: SquadStatus) -> Vec<Event> {
        let swarm = Status { transfers: Vec::new(), relayed_bytes: 0, ..status.clone() };
        let mut news = Vec::new();
        if self.swarm.replace(swarm) != self.swarm {
            news.push(Event::Swarm(status.clone()));
        }
        if self.squad.replace(squad.clone()) != self.squad {
            news.push(Event::Squad(squad));
        }
        let listed: BTreeSet<_> = status.transfers.iter().map(|transfer| &transfer.id).collect();
        self.transfers.retain(|id, _| listed.contains(id));
        for transfer in status.transfers {
            if self.transfers.get(&transfer.id) != Some(&transfer) {
                self.transfers.insert(transfer.id.clone(), transfer.clone());
                news.push(Event::Transfer(transfer));
            }
        }
        news
    }
}
