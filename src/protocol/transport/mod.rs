//! The network as the core sees it: commands out, events in. `net` carries them out with libp2p,
//! and `lab` in simulated time.

mod address;
mod connection;
mod connections;
mod dht;
mod flow;
mod messages;
mod peer;
mod watch;

pub(crate) use address::{
    AddressPolicy, Circuit, LOCAL, Prefix, Scale, direct_ip, has_name, is_quic,
};
pub(crate) use address::{parse_addresses, parse_own_addresses, preference, without_peer};
pub(crate) use connections::{Connections, Reach, Trust};
pub(crate) use dht::{DhtCommand, DhtEvent, DhtKey, QueryId};
pub(crate) use messages::{
    DialId, Face, Frame, LANE_PLACES, LanePlace, NetCommand, NetEvent, Protocol, Providers,
    RequestId,
};
pub(crate) use peer::{Contact, ShortId};
pub(crate) use watch::Watch;
