//! Carries out the core's DHT commands with Kademlia's queries.

use std::pin::Pin;
use std::time::Duration;

use libp2p::kad::{self, GetClosestPeersError, GetClosestPeersOk, GetRecordOk, QueryResult};
use tokio::time::{Instant, Sleep, sleep};

use super::kademlia::Kademlia;
use crate::protocol::transport::{DhtCommand, DhtEvent, QueryId};

/// A put goes ahead without the nodes that are silent for this many times as long as the others
/// took, and for at least this long.
const LULL_FACTOR: u32 = 3;
const MIN_LULL: Duration = Duration::from_millis(250);
/// Kademlia tells of no single answer to a look-up, so they are counted this often.
const LOOK_PAUSE: Duration = Duration::from_millis(25);

#[derive(Default)]
pub(super) struct Queries {
    /// A hash map, because Kademlia's query ids have no order.
    #[expect(clippy::disallowed_types, reason = "it is no part of the core")]
    open: std::collections::HashMap<kad::QueryId, Query>,
    next_look: Option<Pin<Box<Sleep>>>,
}

struct Query {
    asked_as: Option<QueryId>,
    /// The record of a put that is still looking for the closest nodes. Kademlia's own put would
    /// give up if that look-up timed out, and would name this node as the publisher.
    record: Option<kad::Record>,
    /// For such a put that is waited for: when it began, its answers, and when the last came.
    progress: Option<(Instant, u32, Instant)>,
}

impl Queries {
    pub fn execute(&mut self, kademlia: &mut Kademlia, command: DhtCommand) {
        let queries = &mut self.open;
        match command {
            DhtCommand::Serve(serves) => {
                kademlia.inner.set_mode(Some(if serves {
                    kad::Mode::Server
                } else {
                    kad::Mode::Client
                }));
            }
            DhtCommand::Introduce(nodes) => {
                nodes.into_iter().for_each(|node| kademlia.introduce(node))
            }
            DhtCommand::Keep { key, value: Some(value) } => {
                drop(kademlia.inner.store_mut().0.insert(key, value))
            }
            DhtCommand::Keep { key, value: None } => {
                drop(kademlia.inner.store_mut().0.remove(&key))
            }
            DhtCommand::Put { query, key, value } => {
                self.put(kademlia, query, kad::Record::new(key.to_vec(), value.into()))
            }
            DhtCommand::Get { query, key } => {
                let id = kademlia.inner.get_record(key.to_vec().into());
                queries.insert(id, Query { asked_as: Some(query), record: None, progress: None });
            }
            DhtCommand::Stop(query) => {
                for (id, _) in queries.extract_if(|_, open| open.asked_as == Some(query)) {
                    kademlia.inner.query_mut(&id).into_iter().for_each(|mut open| open.finish());
                }
            }
        }
    }

    /// Ends when [`Self::hurry`] is due. Cancel-safe.
    pub async fn lull(&mut self) {
        match &mut self.next_look {
            Some(timer) => timer.await,
            None => std::future::pending().await,
        }
    }

    /// Cuts short the look-ups that only silent nodes hold up. Those may just be far away, so each
    /// such record is put once more, with nobody waiting.
    pub fn hurry(&mut self, kademlia: &mut Kademlia) {
        let (now, mut again) = (Instant::now(), Vec::new());
        for (id, query) in &mut self.open {
            let Some(((began, answers, last), mut open)) =
                query.progress.as_mut().zip(kademlia.inner.query_mut(id))
            else {
                continue;
            };
            if open.stats().num_successes() > *answers {
                (*answers, *last) = (open.stats().num_successes(), now);
            } else if *answers > 0 && now - *last >= (LULL_FACTOR * (*last - *began)).max(MIN_LULL)
            {
                open.finish();
                query.progress = None;
                again.extend(query.record.clone());
            }
        }
        again.into_iter().for_each(|record| self.put(kademlia, None, record));
        let is_waiting = self.open.values().any(|query| query.progress.is_some());
        self.next_look = is_waiting.then(|| Box::pin(sleep(LOOK_PAUSE)));
    }

    fn put(&mut self, kademlia: &mut Kademlia, asked_as: Option<QueryId>, record: kad::Record) {
        let progress = asked_as.map(|_| (Instant::now(), 0, Instant::now()));
        if progress.is_some() {
            self.next_look.get_or_insert_with(|| Box::pin(sleep(LOOK_PAUSE)));
        }
        let id = kademlia.inner.get_closest_peers(record.key.to_vec());
        self.open.insert(id, Query { asked_as, record: Some(record), progress });
    }

    pub fn on_event(&mut self, kademlia: &mut Kademlia, event: kad::Event) -> Option<DhtEvent> {
        Some(match event {
            kad::Event::InboundRequest {
                request: kad::InboundRequest::PutRecord { source, record, .. },
            } => {
                let kad::Record { key, value, .. } = record?;
                DhtEvent::Offered {
                    sender: source,
                    key: key.as_ref().try_into().ok()?,
                    value: value.into(),
                }
            }
            kad::Event::OutboundQueryProgressed { id, result, .. } => {
                self.on_progress(kademlia, id, result)?
            }
            _ => return None,
        })
    }

    fn on_progress(
        &mut self,
        kademlia: &mut Kademlia,
        id: kad::QueryId,
        result: QueryResult,
    ) -> Option<DhtEvent> {
        match result {
            QueryResult::GetRecord(Ok(GetRecordOk::FoundRecord(found))) => {
                let query = self.open.get(&id)?.asked_as?;
                Some(DhtEvent::Found { query, value: found.record.value.into() })
            }
            QueryResult::GetClosestPeers(
                Ok(GetClosestPeersOk { peers, .. })
                | Err(GetClosestPeersError::Timeout { peers, .. }),
            ) => {
                let Query { asked_as, record, .. } = self.open.remove(&id)?;
                let peers = peers.into_iter();
                let id = kademlia.inner.put_record_to(
                    record?,
                    peers.map(|peer| peer.peer_id),
                    kad::Quorum::All,
                );
                self.open.insert(id, Query { asked_as, record: None, progress: None });
                None
            }
            _ => self.open.remove(&id)?.asked_as.map(DhtEvent::Done),
        }
    }
}
