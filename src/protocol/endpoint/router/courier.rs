//! The router's own small cells, by which it checks its guards and layers.

use std::time::Duration;

use prost::Message;
use rand::RngExt;

use super::access::Access;
use crate::protocol::crypto::Rng;
use crate::protocol::endpoint::view::View;
use crate::protocol::identity::Descriptor;
use crate::protocol::onion::{Forwarder, Layer, Route, TransferId};
use crate::protocol::time::CLOCK_TOLERANCE;

pub(super) struct Courier<'a> {
    pub view: View<'a>,
    /// The guards that are up.
    pub guards: Layer,
    /// Those of them that have a client lane, and so give descriptors.
    pub lane_guards: Layer,
    /// The time that a cell takes to cross this device's line.
    pub lag: Duration,
    pub access: &'a mut Access,
    pub queue: &'a mut Forwarder<()>,
    pub rng: &'a mut Rng,
}

impl Courier<'_> {
    pub fn is_idle(&self) -> bool {
        self.queue.bytes() == 0
    }

    /// Sends an empty cell by way of `guards` through any one of `relays`, and back. Every relay
    /// will pass one on, and cannot tell it from any other.
    pub fn echo(&mut self, guards: Layer, relays: Layer) -> TransferId {
        let route = self.way_back(&[relays, guards.clone()]).behind(&[guards], self.rng);
        self.send(&route, &());
        route.id()
    }

    /// The same, to one guard and straight back.
    pub fn bounce(&mut self, guard: &Descriptor) {
        let route = self.way_back(&[vec![guard.clone()]]);
        self.send(&route, &());
    }

    fn way_back(&mut self, layers: &[Layer]) -> Route {
        let id = TransferId(self.rng.random());
        way_back(self.view, self.access.descriptor(), id, layers, self.rng)
    }

    fn send(&mut self, route: &Route, payload: &impl Message) {
        if let Some(cell) = route.cell(payload, self.rng) {
            self.queue.push(self.view.now, (), route.first().clone(), cell, self.rng);
        }
    }
}

/// A tail for an answer that is due soon, which only this device is to take.
pub(super) fn way_back(
    view: View,
    own: &Descriptor,
    id: TransferId,
    layers: &[Layer],
    rng: &mut Rng,
) -> Route {
    let (device, expires) = (view.relay.descriptor().peer(), view.now.unix() + CLOCK_TOLERANCE);
    let end =
        Route::ending_at(std::slice::from_ref(own), &view.keys.squad, device, id, expires, rng);
    end.behind(layers, rng)
}
