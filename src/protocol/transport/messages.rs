//! What the core and its network say to each other.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use bytes::Bytes;
use libp2p::identity::ed25519;
use libp2p::{Multiaddr, PeerId};

use super::{Circuit, Contact, DhtCommand, DhtEvent};

/// The request-response protocols that a node speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    /// On the nearby face, it carries packets in the place of cells.
    Relay,
    Sampling,
    /// Lists for anyone, and descriptors for a guard's clients.
    Census,
    /// Offered to the members of the squad alone.
    Squad,
    Pairing,
}

/// The libp2p identities under which a device talks. Each has sockets and connections of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Face {
    /// The lasting identity: the listed relay's, and the one that siblings know.
    Device,
    /// The one under which an unlisted device samples peers. It is never stored.
    Visitor,
    /// The one that only guards hear from.
    Endpoint,
    /// The one for transfers across the LAN. It is never stored, and open only while one needs it.
    Nearby,
    /// The one that fetches lists from new sources. It is never stored, and open only meanwhile.
    Census,
}

/// The number of places in a guard's client lane.
pub(crate) const LANE_PLACES: usize = 256;

/// One of those places. It has a floor in each of the lane's queues and budgets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LanePlace(pub usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct DialId(pub(super) u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct RequestId(pub u64);

/// A request's bytes, in two parts so that a cell need not be copied behind its framing.
#[derive(Clone, Debug, Default)]
pub(crate) struct Frame {
    pub head: Vec<u8>,
    pub rest: Bytes,
}

impl Frame {
    pub fn len(&self) -> usize {
        self.head.len() + self.rest.len()
    }

    pub fn join(self) -> Bytes {
        if self.head.is_empty() { self.rest } else { [&self.head, &self.rest[..]].concat().into() }
    }
}

impl From<Vec<u8>> for Frame {
    fn from(bytes: Vec<u8>) -> Self {
        Self { head: Vec::new(), rest: bytes.into() }
    }
}

/// The driver ends each dial with one [`NetEvent::Dialled`], and each request with one
/// [`NetEvent::Response`].
#[derive(Debug)]
pub(crate) enum NetCommand {
    /// Opens a face other than the device's under this identity, or ends all that it has open and
    /// starts it anew.
    Assume(Box<ed25519::Keypair>),
    /// Closes a face other than the device's. No event of it follows.
    Close,
    /// Closes every connection to the peer.
    HangUp(PeerId),
    /// `peer` is absent for a seed, whose address may or may not name it.
    Dial {
        id: DialId,
        peer: Option<PeerId>,
        address: Multiaddr,
    },
    /// A dial to a peer that is connected already, to learn whether it answers at this address. A
    /// circuit that comes of it is closed at once, if there is a direct connection.
    Confirm {
        id: DialId,
        peer: PeerId,
        address: Multiaddr,
    },
    /// Has later dials give the proxy new credentials, on which Tor builds new circuits.
    NewCircuit,
    /// The peer is a client with this place, or is none any more.
    Client(PeerId, Option<LanePlace>),
    /// Looks up the DNS name at the start of an address. One [`NetEvent::Resolved`] follows.
    Resolve {
        id: DialId,
        address: Multiaddr,
    },
    /// Asks the IPFS DHT who provides a key. With addresses to `announce`, this device becomes one
    /// of them; else it asks under a throwaway identity. One [`NetEvent::Providers`] follows.
    FindProviders {
        id: DialId,
        key: Vec<u8>,
        announce: Vec<Multiaddr>,
    },
    Request {
        id: RequestId,
        protocol: Protocol,
        peer: PeerId,
        frame: Frame,
    },
    /// Who is offered the squad's protocols, and its gossip topic. Connections to these peers, and
    /// to those that were siblings before, may be closed so that they open again on the new terms.
    Squad {
        siblings: BTreeSet<PeerId>,
        topic: Option<String>,
    },
    /// Sends a message to the siblings that are listening.
    Publish(Vec<u8>),
    Dht(DhtCommand),
    /// Asks a connected peer to dial this device back at one listener's port (AutoNAT). A
    /// [`NetEvent::Probed`] may follow.
    Probe {
        server: PeerId,
        listener: Multiaddr,
    },
    /// Asks a relay for a reservation, which is then renewed until [`NetEvent::Unreserved`]. The
    /// relay is dialled at the second address.
    Reserve(Circuit, Multiaddr),
    /// Gives up the reservation at this relay.
    Release(PeerId),
    /// Where this device serves as a circuit relay, and whether it takes new circuits just now.
    Serve {
        addresses: Vec<Multiaddr>,
        is_open: bool,
    },
}

impl From<DhtCommand> for NetCommand {
    fn from(command: DhtCommand) -> Self {
        Self::Dht(command)
    }
}

/// What a search of the IPFS DHT found.
#[derive(Clone, Debug, Default)]
pub(crate) struct Providers {
    /// Anyone can provide any key, and name any address.
    pub contacts: Vec<Contact>,
    /// This device's own addresses by which the search left.
    pub sources: Vec<IpAddr>,
}

#[derive(Clone, Debug)]
pub(crate) enum NetEvent {
    /// The addresses at which this node listens, all of them.
    Listening(Vec<Multiaddr>),
    /// A new connection, which takes over from any older one to that peer. `ip` is where the peer
    /// is, unless the connection is a circuit.
    Connected {
        peer: PeerId,
        ip: Option<IpAddr>,
    },
    /// The connection that has just opened is over QUIC. Tor carries no UDP, so the peer has not
    /// borrowed this address from an exit.
    Quic {
        peer: PeerId,
        ip: IpAddr,
    },
    /// This device has become the peer's circuit relay.
    Hosting(PeerId),
    /// The last connection to that peer has closed.
    Disconnected(PeerId),
    /// The peer that answered, or why none did.
    Dialled {
        id: DialId,
        result: Result<PeerId, String>,
    },
    /// The addresses that a name stands for, or why there are none.
    Resolved {
        id: DialId,
        result: Result<Vec<Multiaddr>, String>,
    },
    Providers {
        id: DialId,
        result: Result<Providers, String>,
    },
    /// The ports that the router forwards to this device, as it says, or why there are none.
    Mapped(Result<Vec<Multiaddr>, String>),
    /// On the nearby face: all the libp2p nodes that answer on the LAN.
    Neighbours(Vec<Contact>),
    /// The peer has answered a ping.
    Alive(PeerId),
    /// A message on the squad's topic.
    Gossip(Vec<u8>),
    Dht(DhtEvent),
    /// The peer is still reading this request.
    Progress(RequestId),
    /// A request of the peer's has been arriving for this long, and is not whole yet.
    Arriving {
        peer: PeerId,
        age: Duration,
    },
    /// `None` if the request failed.
    Response {
        id: RequestId,
        frame: Option<Bytes>,
    },
    /// The address at which the listener was reached, if it was.
    Probed {
        listener: Multiaddr,
        address: Option<Multiaddr>,
    },
    /// A limited relay's circuits carry enough for a hole punch, and no data cell.
    Reserved {
        relay: PeerId,
        is_limited: bool,
    },
    /// The reservation at this relay was refused, or has ended.
    Unreserved(PeerId),
    /// A circuit was opened through this device, which may carry this many bytes.
    Lent(u64),
}
