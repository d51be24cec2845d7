//! The network as the core sees it: commands out, events in. `net` carries them out with libp2p,
//! and `lab` in simulated time.

mod address;
mod connections;

use std::collections::BTreeSet;

use bytes::Bytes;
use libp2p::{Multiaddr, PeerId};

pub(crate) use address::{AddressPolicy, LOCAL, Prefix, parse_addresses, preference};
pub(crate) use connections::{Connections, Contact, Reach};

/// The request-response protocols that a node speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    Relay,
    Sampling,
    /// Offered to the members of the squad alone.
    Squad,
    Pairing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct DialId(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RequestId(u64);

/// The driver ends each dial with one [`NetEvent::Dialled`], and each request with one
/// [`NetEvent::Response`].
#[derive(Debug)]
pub(crate) enum NetCommand {
    /// `peer` is absent for a seed, whose address may or may not name it.
    Dial {
        id: DialId,
        peer: Option<PeerId>,
        address: Multiaddr,
    },
    Request {
        id: RequestId,
        protocol: Protocol,
        peer: PeerId,
        frame: Bytes,
    },
    /// Who is offered the squad's protocols, and its gossip topic. Connections to these peers, and
    /// to those that were siblings before, may be closed so that they open again on the new terms.
    Squad {
        siblings: BTreeSet<PeerId>,
        topic: Option<String>,
    },
    /// Sends a message to the siblings that are listening.
    Publish(Vec<u8>),
}

#[derive(Debug)]
pub(crate) enum NetEvent {
    /// The addresses at which this node listens, all of them.
    Listening(Vec<Multiaddr>),
    /// A new connection, which takes over from any older one to that peer.
    Connected(PeerId),
    /// The last connection to that peer has closed.
    Disconnected(PeerId),
    /// The peer that answered, or why none did.
    Dialled { id: DialId, result: Result<PeerId, String> },
    /// A message on the squad's topic.
    Gossip(Vec<u8>),
    /// The peer is still reading this request.
    Progress(RequestId),
    /// `None` if the request failed.
    Response { id: RequestId, frame: Option<Bytes> },
}
