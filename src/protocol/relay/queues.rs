//! The relay's three queues of cells: those that it relays, and those from and to its clients.
//!
//! Nothing in one queue counts against another. In the two of the client lane each place has a
//! *floor*, which no traffic can take.

use bytes::Bytes;
use libp2p::PeerId;

use super::fair_share::{self, Origin};
use crate::protocol::crypto::Rng;
use crate::protocol::onion::{CONTROL_LEN, Cell, DATA_LEN, Entry, Forwarder, MemberList};
use crate::protocol::onion::{Outcome, Persistence, Vetter};
use crate::protocol::time::{Now, Tick, earliest};
use crate::protocol::transport::{Connections, LanePlace, RequestId};

/// With every place at its floor, a queue holds 82 MiB.
const FLOOR_BYTES: usize = DATA_LEN + 2 * CONTROL_LEN;
/// Beyond its floor, a place may have half of what is free of this.
const SHARED_BYTES: usize = 16 << 20;

/// The queue that a cell belongs in, and whose share of it the cell uses.
#[derive(Clone, Copy)]
pub(super) enum Account {
    Relayed(Origin),
    FromClient(LanePlace),
    ToClient(LanePlace),
}

pub(super) struct Queues {
    relayed: Forwarder<Origin>,
    from_clients: Forwarder<LanePlace>,
    to_clients: Forwarder<LanePlace>,
}

impl Queues {
    pub fn new(me: PeerId, persistence: Persistence) -> Self {
        Self {
            relayed: Forwarder::new(Some(me), persistence),
            from_clients: Forwarder::new(Some(me), persistence),
            to_clients: Forwarder::new(Some(me), persistence),
        }
    }

    pub fn passed_bytes(&self) -> u64 {
        self.relayed.passed_bytes()
            + self.from_clients.passed_bytes()
            + self.to_clients.passed_bytes()
    }

    pub fn has_room(&self, account: Account, cell_len: usize) -> bool {
        let (queue, place) = match account {
            Account::Relayed(origin) => return fair_share::has_room(&self.relayed, &origin),
            Account::FromClient(place) => (&self.from_clients, place),
            Account::ToClient(place) => (&self.to_clients, place),
        };
        let own = queue.bytes_from(&place);
        own + cell_len <= FLOOR_BYTES || own + queue.bytes() < SHARED_BYTES
    }

    /// Call it only if there is room.
    pub fn push(
        &mut self,
        now: Now,
        account: Account,
        next: MemberList,
        cell: Cell,
        rng: &mut Rng,
    ) {
        match account {
            Account::Relayed(origin) => {
                fair_share::make_room(&mut self.relayed, &origin);
                self.relayed.push(now, origin, next, cell, rng);
            }
            Account::FromClient(place) => self.from_clients.push(now, place, next, cell, rng),
            Account::ToClient(place) => self.to_clients.push(now, place, next, cell, rng),
        }
    }

    /// Drops what an earlier holder has left in this place, so that the next has its whole floor.
    pub fn clear(&mut self, place: LanePlace) {
        for queue in [&mut self.from_clients, &mut self.to_clients] {
            while queue.drop_latest(&place) {}
        }
    }

    /// Returns the cells whose next member is this very device.
    pub fn advance(
        &mut self,
        now: Now,
        connections: &mut Connections,
        vetter: Vetter,
    ) -> Vec<(Entry, Cell)> {
        let mut own_turns = self.to_clients.advance(now, connections, vetter);
        own_turns.extend(self.from_clients.advance(now, connections, vetter));
        own_turns.extend(self.relayed.advance(now, connections, vetter));
        own_turns
    }

    pub fn on_response(
        &mut self,
        now: Now,
        id: RequestId,
        frame: Option<Bytes>,
    ) -> Option<Outcome> {
        (self.relayed.on_response(now, id, frame.clone()))
            .or_else(|| self.from_clients.on_response(now, id, frame.clone()))
            .or_else(|| self.to_clients.on_response(now, id, frame))
    }

    pub fn deadline(&self) -> Option<Tick> {
        earliest([
            self.relayed.deadline(),
            self.from_clients.deadline(),
            self.to_clients.deadline(),
        ])
    }
}
