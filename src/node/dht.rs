//! The node's part in the DHT: keeping records, and performing others' errands.
//!
//! It treats its own links like any others here. If it refused to keep or to fetch them, a holder
//! of a link could ask every relay in turn, and see which one does not answer.

use super::Node;
use crate::identity::Descriptor;
use crate::onion::Origin;
use crate::reachability::Reached;
use crate::time::Now;
use crate::transport::{DhtCommand, DhtEvent, NetCommand};

impl Node {
    pub(super) fn handle_dht(&mut self, now: Now, event: DhtEvent) {
        let Self { archive, performer, connections, rng, .. } = self;
        match event {
            DhtEvent::Offered { sender, key, value } => {
                archive.offer(now, sender, (key, value), connections, rng);
            }
            DhtEvent::Found { query, value } => _ = performer.on_found(now, query, value),
            DhtEvent::Done(query) => performer.on_done(now, query),
        }
    }

    pub(super) fn advance_dht(&mut self, now: Now) {
        let is_willing = !self.config.unlisted && self.allowance.has_room(now);
        for errand in self.sealed_errands.drain(..).filter(|_| is_willing).filter_map(|e| e.open())
        {
            self.performer.take(now, errand, &mut self.connections);
        }
        let serves = self.is_listed() && self.reachability.reached() == Reached::Directly;
        if std::mem::replace(&mut self.serves_dht, serves) != serves {
            self.connections.command(NetCommand::Dht(DhtCommand::Serve(serves)));
        }
        // An answer is sent in this device's own name, so it needs no layers in front.
        let origin = Origin::Peer(self.peer());
        for (way_back, answer) in self.performer.advance(now, &mut self.connections) {
            if self.forwarder.has_room(origin)
                && let Some(cell) = way_back.cell(&answer, &mut self.rng)
            {
                self.allowance.spend(now, cell.len() as u64);
                self.forwarder.push(now, origin, way_back.first().clone(), cell, &mut self.rng);
            }
        }
    }

    /// An unlisted device takes no part in the DHT, and its table stays empty.
    pub(super) fn introduce_to_dht<'a>(&mut self, peers: impl IntoIterator<Item = &'a Descriptor>) {
        let direct = peers.into_iter().filter(|peer| peer.claimed_ip.is_some());
        let nodes: Vec<_> = direct.map(|peer| peer.contact.clone()).collect();
        if !self.config.unlisted && !nodes.is_empty() {
            self.connections.command(NetCommand::Dht(DhtCommand::Introduce(nodes)));
        }
    }
}
