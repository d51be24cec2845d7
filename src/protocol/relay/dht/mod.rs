//! The relay's part in the Kademlia DHT: it stores records, and puts and gets them for strangers.

mod nearness;
mod proxy;
mod store;
#[cfg(test)]
mod tests;

use data_encoding::HEXLOWER;

use nearness::Nearness;
pub(crate) use nearness::dht_position;
pub(crate) use proxy::DhtProxy;
use store::{DhtStore, Offer};

use super::forwarding::{Forwarding, site_of};
use crate::protocol::crypto::Rng;
use crate::protocol::host::Host;
use crate::protocol::identity::Descriptor;
use crate::protocol::proto::DhtResponse;
use crate::protocol::storage::{DamagedRecord, Records};
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::{DhtCommand, DhtEvent};

const STORED: &str = "dht/";

pub(super) struct Dht {
    /// An unlisted device takes no part, and its routing table stays empty.
    takes_part: bool,
    is_server: bool,
    store: DhtStore,
    nearness: Nearness,
    proxy: DhtProxy,
    rng: Rng,
}

impl Dht {
    pub fn start(
        records: &Records,
        takes_part: bool,
        now: Now,
        host: &mut Host,
        rng: Rng,
    ) -> Result<Self, DamagedRecord> {
        let stored = records.read_all(STORED)?.into_iter().map(|(_, record)| record).collect();
        let store = DhtStore::new(stored, now, &mut host.connections);
        let nearness = Nearness::new(&host.keys.peer(), std::iter::empty());
        Ok(Self { takes_part, is_server: false, store, nearness, proxy: DhtProxy::default(), rng })
    }

    /// Gives Kademlia nodes to start its look-ups from.
    pub fn introduce<'a>(&self, host: &mut Host, peers: impl IntoIterator<Item = &'a Descriptor>) {
        let direct = peers.into_iter().filter(|peer| peer.claimed_ip.is_some());
        let nodes: Vec<_> = direct.map(|peer| peer.contact.clone()).collect();
        if self.takes_part && !nodes.is_empty() {
            host.connections.command(DhtCommand::Introduce(nodes));
        }
    }

    /// Sets Kademlia's mode: server or client.
    pub fn serve(&mut self, host: &mut Host, is_server: bool) {
        if std::mem::replace(&mut self.is_server, is_server) != is_server {
            host.connections.command(DhtCommand::Serve(is_server));
        }
    }

    pub fn handle(&mut self, now: Now, host: &mut Host, event: &DhtEvent) {
        match event {
            DhtEvent::Offered { sender, key, value } => {
                let offer = Offer {
                    site: site_of(host, sender),
                    key: *key,
                    value: value.clone(),
                    is_near: self.nearness.is_near(key),
                };
                self.store.offer(now, offer, &mut host.connections, &mut self.rng);
            }
            DhtEvent::Found { query, value } => _ = self.proxy.on_found(now, *query, value.clone()),
            DhtEvent::Done(query) => self.proxy.on_done(now, *query),
        }
    }

    /// Call once a round, with the positions of the other nodes.
    pub fn review(&mut self, now: Now, host: &mut Host, nodes: impl Iterator<Item = u128>) {
        self.nearness = Nearness::new(&host.keys.peer(), nodes);
        self.store.review(now, &mut host.connections, &mut self.rng);
    }

    /// `name` answers an errand for so many relays of the directory.
    pub fn advance(
        &mut self,
        now: Now,
        host: &mut Host,
        forwarding: &mut Forwarding,
        name: impl Fn(u32, &mut Rng) -> DhtResponse,
    ) {
        for (site, request) in forwarding.take_dht_requests(now) {
            self.proxy.take(now, site, request, &mut host.connections);
        }
        for (asker, count) in self.proxy.namings.drain(..) {
            forwarding.answer(now, host, &asker.way_back, asker.site, &name(count, &mut self.rng));
        }
        for (asker, answer) in self.proxy.advance(now, &mut host.connections) {
            forwarding.answer(now, host, &asker.way_back, asker.site, &answer);
        }
        for (key, record) in self.store.take_changes() {
            host.journal.replace(format!("{STORED}{}", HEXLOWER.encode(&key)), record, false);
        }
    }

    pub fn deadline(&self) -> Option<Tick> {
        self.proxy.deadline()
    }
}
