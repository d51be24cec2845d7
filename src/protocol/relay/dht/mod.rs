//! The relay's part in the Kademlia DHT: it stores records, and puts and gets them for strangers.

mod proxy;
mod store;
#[cfg(test)]
mod tests;

use data_encoding::HEXLOWER;

pub(crate) use proxy::DhtProxy;
use store::DhtStore;

use super::forwarding::Forwarding;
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
        Ok(Self { takes_part, is_server: false, store, proxy: DhtProxy::default(), rng })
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
                let offered = (*key, value.clone());
                self.store.offer(now, *sender, offered, &mut host.connections, &mut self.rng);
            }
            DhtEvent::Found { query, value } => _ = self.proxy.on_found(now, *query, value.clone()),
            DhtEvent::Done(query) => self.proxy.on_done(now, *query),
        }
    }

    /// Call once a round.
    pub fn review(&mut self, now: Now, host: &mut Host) {
        self.store.review(now, &mut host.connections, &mut self.rng);
    }

    /// `name` answers a request for so many names.
    pub fn advance(
        &mut self,
        now: Now,
        host: &mut Host,
        forwarding: &mut Forwarding,
        name: impl Fn(u32, &mut Rng) -> DhtResponse,
    ) {
        for request in forwarding.take_dht_requests(now) {
            self.proxy.take(now, request, &mut host.connections);
        }
        for (way_back, count) in self.proxy.namings.drain(..) {
            forwarding.answer(now, &way_back, &name(count, &mut self.rng));
        }
        for (way_back, answer) in self.proxy.advance(now, &mut host.connections) {
            forwarding.answer(now, &way_back, &answer);
        }
        for (key, record) in self.store.take_changes() {
            host.journal.replace(format!("{STORED}{}", HEXLOWER.encode(&key)), record, false);
        }
    }

    pub fn deadline(&self) -> Option<Tick> {
        self.proxy.deadline()
    }
}
