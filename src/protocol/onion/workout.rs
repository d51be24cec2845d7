//! One route's cryptography with no network, for `benches/cells.rs`.

#![allow(missing_docs, reason = "it is no part of the public interface")]

use bytes::Bytes;
use rand::SeedableRng;

use super::{Cell, Layer, Peeled, Peeler, Route, TransferId};
use crate::protocol::crypto::Rng;
use crate::protocol::identity::{Availability, Descriptor, Keys};
use crate::protocol::time::{Now, Tick};

pub struct Workout {
    /// The first one is the relay that peels.
    keys: Vec<Keys>,
    relay: Peeler,
    route: Route,
    payload: Bytes,
    rng: Rng,
}

pub struct Built(Cell);

impl Workout {
    /// Five layers of ten.
    pub fn new(payload_len: usize) -> Self {
        let (now, mut rng) = (Now::simulated(Tick::ZERO), Rng::seed_from_u64(1));
        let keys: Vec<_> = (0..50).map(|_| Keys::generate(now, &mut rng)).collect();
        let (half, address) =
            (Availability { next_round: 50, next_day: 50 }, "/ip4/192.0.2.1/tcp/1");
        let issue = |keys| Descriptor::issue(keys, address.parse().into_iter().collect(), half, 0);
        let layers: Vec<Layer> =
            keys.chunks(10).map(|keys| keys.iter().map(issue).collect()).collect();
        let (owner, id) = (&keys[40], TransferId([1; 16]));
        let end = Route::ending_at(&layers[4], &owner.squad, owner.peer(), id, u64::MAX, &mut rng);
        let route = end.behind(&layers[2..4], &mut rng).behind(&layers[..2], &mut rng);
        Self { keys, relay: Peeler::unkeyed(), route, payload: vec![7; payload_len].into(), rng }
    }

    pub fn build(&mut self) -> Option<Built> {
        self.route.cell(&self.payload, &mut self.rng).map(Built)
    }

    /// Whether the first relay would pass it on.
    pub fn peel(&mut self, Built(cell): Built) -> bool {
        let entry = &self.route.first().0[0].entry;
        matches!(self.relay.peel(&self.keys[0], entry, cell), Peeled::Forward(..))
    }
}
