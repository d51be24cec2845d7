//! A simulated device: a node, and the disk that outlives it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use libp2p::{Multiaddr, PeerId};
use sha2::{Digest, Sha256};

use super::bulk::BulkDisk;
use super::lines::{Line, Queue};
use super::links::{FACES, Port};
use crate::protocol::crypto::Rng;
use crate::protocol::endpoint::Event;
use crate::protocol::endpoint::transfer::Manifest;
use crate::protocol::identity::Descriptor;
use crate::protocol::node::{Config, Node};
use crate::protocol::onion::TransferId;
use crate::protocol::proto::{CustodyRecord, GuardRecord, GuardsRecord};
use crate::protocol::storage::{RecordChange, Records};
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::{DhtKey, DialId, Face, NetEvent, RequestId, direct_ip};

const OWN_RECORDS: &str = "a node reads the records that it wrote";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Power {
    On,
    /// Its connections stay open, and nothing is answered.
    Frozen,
    /// Its process is gone, and its connections are reset.
    Off,
}

/// How a device that runs the real core cheats on the wire.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Cheat {
    /// Hears of no peers but other flooders, and so passes on and names no others.
    Flood,
    /// Gives each caller a descriptor with a port that nobody else is given.
    Mark,
    /// As a source, lists for each caller a relay that it lists for nobody else.
    MarkList,
    /// As a guard, names only flooders, and gives only their descriptors, or else old ones.
    Withhold,
    /// Sends no cell, and only listens.
    Mute,
    /// Claims to be always online.
    #[cfg(test)]
    Boast,
    /// Accepts every cell, and drops it.
    #[cfg(test)]
    Drop,
}

pub(crate) struct Device {
    pub node: Node,
    pub power: Power,
    pub cheat: Option<Cheat>,
    /// On a hostile network: the only devices that it can be connected to.
    pub reaches: Option<BTreeSet<usize>>,
    /// Under a proxy: its endpoint reaches nobody until it asks for a new circuit.
    pub has_bad_circuit: bool,
    /// The cells that it has been offered.
    pub cells_heard: u64,
    pub config: Config,
    pub address: Multiaddr,
    pub records: Records,
    /// The old values that a database would still have in its free pages.
    #[cfg(test)]
    pub unscrubbed: Vec<(String, Bytes)>,
    pub files: BTreeMap<PathBuf, Vec<u8>>,
    /// Takes the place of `files`.
    pub bulk: Option<BulkDisk>,
    pub custody_store: BTreeMap<u64, (CustodyRecord, Bytes)>,
    pub disk_is_full: bool,
    /// The one that holds `files`.
    pub disk_is_away: bool,
    /// Changes to the records wait, and a crash loses them.
    pub store_is_stuck: bool,
    /// Fault injection: the device crashes after this many more writes and messages.
    pub steps_left: Option<u32>,
    /// The seconds by which its clock is ahead.
    pub clock_lead: i64,
    /// Bytes a second, if different from the network's default.
    pub uplink: Option<u64>,
    /// It takes the place of the uplink.
    pub line: Option<Line>,
    /// The line's, by [`Way`](super::lines::Way).
    pub queues: [Queue; 2],
    /// The node's events for its owner, until someone takes them.
    pub events: BTreeSet<Event>,
    unsaved: Vec<RecordChange>,
    pub(super) manifests: BTreeMap<TransferId, Manifest>,
    pub(super) placed: BTreeSet<TransferId>,
    /// The peers that are offered the squad's protocols, and the gossip topic.
    pub siblings: BTreeSet<PeerId>,
    pub topic: Option<String>,
    pub serves_dht: bool,
    /// The records with which the device answers DHT gets.
    pub served: BTreeMap<DhtKey, Bytes>,
    /// Counts its starts, so that nothing meant for an earlier process reaches this one.
    pub(super) run: u32,
    pub(super) wakes_at: Tick,
    pub(super) uplink_free_at: Tick,
    /// The peer id of each face.
    pub(super) identities: [PeerId; FACES.len()],
    pub(super) is_pinging: bool,
    /// The requests without an answer yet, and where each went.
    pub(super) open: BTreeMap<(Face, RequestId), Port>,
    /// Its dials to devices that are frozen.
    pub(super) ringing: BTreeSet<(Face, DialId)>,
    /// The device's position in the DHT's key space.
    pub(super) dht_place: u128,
}

impl Device {
    pub(super) fn new(
        config: Config,
        address: Multiaddr,
        records: Records,
        rng: Rng,
        now: Now,
    ) -> Self {
        let node = start(&config, &address, &records, rng, now);
        Self {
            dht_place: place_of(&node.peer().to_bytes()),
            open: BTreeMap::new(),
            ringing: BTreeSet::new(),
            power: Power::On,
            cheat: None,
            reaches: None,
            has_bad_circuit: false,
            identities: [node.peer(); _],
            is_pinging: false,
            bulk: None,
            cells_heard: 0,
            config,
            address,
            records,
            #[cfg(test)]
            unscrubbed: Vec::new(),
            files: BTreeMap::new(),
            custody_store: BTreeMap::new(),
            disk_is_full: false,
            disk_is_away: false,
            store_is_stuck: false,
            steps_left: None,
            clock_lead: 0,
            uplink: None,
            line: None,
            queues: Default::default(),
            events: BTreeSet::new(),
            unsaved: Vec::new(),
            manifests: BTreeMap::new(),
            placed: BTreeSet::new(),
            siblings: BTreeSet::new(),
            topic: None,
            serves_dht: false,
            served: BTreeMap::new(),
            run: 0,
            wakes_at: Tick::MAX,
            uplink_free_at: Tick::ZERO,
            node,
        }
    }

    pub fn peer(&self) -> PeerId {
        self.node.peer()
    }

    /// What it says of itself.
    pub fn descriptor(&self) -> &Descriptor {
        self.node.view(Now::simulated(Tick::ZERO)).relay.descriptor()
    }

    /// What the other end of a new connection is told.
    pub(super) fn connected(&self, face: Face) -> NetEvent {
        NetEvent::Connected { peer: self.identities[face as usize], ip: direct_ip(&self.address) }
    }

    /// Its squad's guards, as it has stored them.
    pub fn guards(&self) -> Vec<PeerId> {
        let record: GuardsRecord = self.records.read_or_default("guards").expect(OWN_RECORDS);
        let peer = |guard: GuardRecord| match guard.candidate.and_then(|listed| listed.entry) {
            Some(entry) => PeerId::from_bytes(&entry.peer).ok(),
            None => Some(Descriptor::verify(guard.descriptor?)?.peer()),
        };
        record.guards.into_iter().filter_map(peer).collect()
    }

    /// Whether it has guards, and none is up.
    pub(super) fn lacks_guard(&self, now: Now) -> bool {
        let router = self.node.endpoint().router();
        router.guards.sample.len() > 0 && router.guards_up(now).next().is_none()
    }

    pub(super) fn restart(&mut self, rng: Rng, now: Now) {
        (self.siblings, self.topic, self.unsaved, self.steps_left) = Default::default();
        (self.store_is_stuck, self.serves_dht, self.served, self.is_pinging) = Default::default();
        self.node = start(&self.config, &self.address, &self.records, rng, self.local(now));
    }

    /// Advances the node, and does its disk work at once.
    pub(super) fn advance(&mut self, now: Now) {
        loop {
            self.node.advance(now);
            self.events.extend(std::iter::from_fn(|| self.node.poll_event()));
            let (changes, mark) = self.node.take_record_changes();
            self.unsaved.extend(changes);
            let commands: Vec<_> = std::iter::from_fn(|| self.node.poll_disk()).collect();
            let custody_commands: Vec<_> =
                std::iter::from_fn(|| self.node.poll_custody()).collect();
            let saves = !self.unsaved.is_empty() && !self.store_is_stuck;
            if commands.is_empty() && custody_commands.is_empty() && !saves {
                return;
            }
            for command in commands {
                let id = command.id;
                if self.takes_step()
                    && let Some(event) = self.use_disk(command)
                {
                    self.node.handle_disk(now, id, event);
                }
            }
            for command in custody_commands {
                if self.takes_step()
                    && let Some(event) = self.use_custody(command)
                {
                    self.node.handle_custody(now, event);
                }
            }
            if saves && self.takes_step() {
                #[cfg(test)]
                self.note_old_values();
                self.unsaved.drain(..).for_each(|change| self.records.apply(&change));
                self.node.on_saved(mark);
            }
            if self.steps_left == Some(0) {
                return;
            }
        }
    }

    #[cfg(test)]
    fn note_old_values(&mut self) {
        const MOST: usize = 256;
        let old = |change: &RecordChange| {
            Some((change.name.clone(), self.records.0.get(&change.name)?.clone()))
        };
        self.unscrubbed
            .extend(self.unsaved.iter().filter_map(old).take(MOST - self.unscrubbed.len()));
        if self.unsaved.iter().any(|change| change.scrub) {
            self.unscrubbed.clear();
        }
    }

    /// False once the device has crashed.
    pub(super) fn takes_step(&mut self) -> bool {
        self.steps_left = self.steps_left.map(|steps| steps.saturating_sub(1));
        self.steps_left != Some(0)
    }

    /// The time on its own clock.
    pub fn local(&self, now: Now) -> Now {
        let wall = now.unix_ms().saturating_add_signed(1000 * self.clock_lead);
        if self.clock_lead == 0 { now } else { Now { wall: Duration::from_millis(wall), ..now } }
    }
}

fn start(config: &Config, address: &Multiaddr, records: &Records, rng: Rng, now: Now) -> Node {
    let config = Config { announce: vec![address.clone()], ..config.clone() };
    let mut node = Node::start(config, records, rng, now).expect(OWN_RECORDS);
    node.handle_net(now, Face::Device, NetEvent::Listening(vec![address.clone()]));
    node
}

/// The position of a device or a key in the DHT's key space.
pub(super) fn place_of(name: &[u8]) -> u128 {
    u128::from_be_bytes(Sha256::digest(name).as_chunks().0[0])
}
