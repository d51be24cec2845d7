//! The client lane, as the network sees it: which peers the core has admitted as clients.
//!
//! Every limit that connections share exists twice, and a client uses the lane's. So nothing that
//! relays or strangers send counts against it, whatever site they send from.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use libp2p::PeerId;

use crate::protocol::transport::LanePlace;

#[derive(Clone, Default)]
pub(super) struct Clients(Arc<Mutex<BTreeMap<PeerId, LanePlace>>>);

/// The peer of one connection, which may become a client at any time.
#[derive(Clone)]
pub(super) struct Caller {
    clients: Clients,
    peer: PeerId,
}

/// One of a thing for the clients, and one for all other peers.
#[derive(Clone, Default)]
pub(super) struct ByLane<T> {
    pub clients: T,
    pub others: T,
}

impl Clients {
    pub fn set(&self, peer: PeerId, place: Option<LanePlace>) {
        match place {
            Some(place) => self.places().insert(peer, place),
            None => self.places().remove(&peer),
        };
    }

    pub fn caller(&self, peer: PeerId) -> Caller {
        Caller { clients: self.clone(), peer }
    }

    fn places(&self) -> MutexGuard<'_, BTreeMap<PeerId, LanePlace>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Caller {
    pub fn place(&self) -> Option<LanePlace> {
        self.clients.places().get(&self.peer).copied()
    }
}

impl<T> ByLane<T> {
    pub fn of(&self, caller: &Caller) -> &T {
        if caller.place().is_some() { &self.clients } else { &self.others }
    }
}
