//! The settings of one of our request-response protocols, and what its streams report.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use libp2p::StreamProtocol;
use tokio::sync::oneshot;

use super::activity::Activities;
use super::budget::Budget;
use super::lane::{ByLane, Clients};
use crate::protocol::transport::RequestId;

/// What a protocol is called and how much it may make a node hold.
#[derive(Clone)]
pub(super) struct ProtocolConfig {
    pub name: StreamProtocol,
    pub max_request: usize,
    pub max_response: usize,
    /// Bytes of requests being read or answered, over all connections.
    pub budgets: ByLane<Budget>,
    pub clients: Clients,
    /// Shared by all protocols.
    pub activities: Activities,
    /// A connection's requests are served no more often than this, but for a burst.
    pub pace: Duration,
    /// Whether a connection stays open while it is idle.
    pub keeps_alive: bool,
    /// Whether a stream carries one request after another. Such a protocol is not paced.
    pub reuses_streams: bool,
}

#[derive(Debug)]
pub(crate) enum Report {
    /// Dropping `answer` resets the stream.
    Request {
        frame: Bytes,
        answer: oneshot::Sender<Bytes>,
    },
    Progress(RequestId),
    /// A request has been arriving for this long.
    Arriving(Duration),
    Response(RequestId, io::Result<Bytes>),
}
