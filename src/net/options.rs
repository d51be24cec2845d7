//! What the network is told when it is made.

use std::net::SocketAddr;

use libp2p::Multiaddr;

use crate::protocol::transport::AddressPolicy;

#[derive(Clone)]
pub(crate) struct Options {
    pub policy: AddressPolicy,
    /// The owner has capped what is relayed.
    pub is_capped: bool,
    pub medium: Medium,
    pub bootstrap: Bootstrap,
}

/// What a face's connections go through. It has no transport for anything else.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Medium {
    Internet,
    /// A SOCKS5 proxy.
    Proxy(SocketAddr),
    Lan,
}

/// Where the IPFS DHT is entered.
#[derive(Clone, Debug)]
pub(crate) struct Bootstrap {
    pub addresses: Vec<Multiaddr>,
    pub protocol: String,
}
