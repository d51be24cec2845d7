//! The DHT as the core sees it. The driver runs Kademlia: it finds the closest nodes and talks to
//! them. What is stored, and when it is replicated, is for the core to say.

use bytes::Bytes;
use libp2p::PeerId;

use super::Contact;

pub(crate) type DhtKey = [u8; 16];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct QueryId(pub u64);

#[derive(Debug)]
pub(crate) enum DhtCommand {
    /// Whether others may use this device as a node of the DHT.
    Serve(bool),
    /// Nodes to start look-ups from.
    Introduce(Vec<Contact>),
    /// What a get for this key is answered with from now on.
    Keep {
        key: DhtKey,
        value: Option<Bytes>,
    },
    /// Offers the value to the closest nodes.
    Put {
        query: Option<QueryId>,
        key: DhtKey,
        value: Bytes,
    },
    Get {
        query: QueryId,
        key: DhtKey,
    },
    Stop(QueryId),
}

#[derive(Clone, Debug)]
pub(crate) enum DhtEvent {
    /// A peer's put. Nothing about it has been checked.
    Offered {
        sender: PeerId,
        key: DhtKey,
        value: Bytes,
    },
    /// One node's answer to a get.
    Found {
        query: QueryId,
        value: Bytes,
    },
    Done(QueryId),
}
