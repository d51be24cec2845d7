//! The network as the core sees it: commands out, events in. `net` carries them out with libp2p,
//! and `lab` in simulated time.

mod address;
mod connections;

use bytes::Bytes;
use libp2p::{Multiaddr, PeerId};

pub(crate) use address::{AddressPolicy, Prefix, parse_addresses, preference};
pub(crate) use connections::{Connections, Contact, Reach};

/// The request-response protocols that a node speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    Relay,
    Sampling,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct DialId(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RequestId(u64);

/// The driver ends each command with exactly one [`NetEvent::Dialled`] or [`NetEvent::Response`].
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
    /// The peer is still reading this request.
    Progress(RequestId),
    /// `None` if the request failed.
    Response { id: RequestId, frame: Option<Bytes> },
}
