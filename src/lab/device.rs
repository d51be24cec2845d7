//! A simulated device: a node, and the disk that outlives it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use bytes::Bytes;
use libp2p::{Multiaddr, PeerId};
use sha2::{Digest, Sha256};

use crate::crypto::Rng;
use crate::node::{Config, Node, Records};
use crate::proto::CustodyRecord;
use crate::squad::{ShelfCommand, ShelfEvent};
use crate::time::{Now, Tick};
use crate::transfer::{CHUNK_LEN, DiskCommand, DiskEvent, DiskTask, Ranges};
use crate::transport::NetEvent;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Power {
    On,
    /// Its connections stay open, and nothing is answered.
    Frozen,
    /// Its process is gone, and its connections are reset.
    Off,
}

pub(crate) struct Device {
    pub node: Node,
    pub power: Power,
    pub config: Config,
    pub address: Multiaddr,
    pub records: Records,
    pub files: BTreeMap<PathBuf, Vec<u8>>,
    pub shelf: BTreeMap<u64, (CustodyRecord, Bytes)>,
    pub disk_is_full: bool,
    /// Whom it offers the squad's protocols, and its gossip topic.
    pub siblings: BTreeSet<PeerId>,
    pub topic: Option<String>,
    /// Counts its starts, so that nothing meant for an earlier process reaches this one.
    pub(super) run: u32,
    pub(super) wakes_at: Tick,
    pub(super) uplink_free_at: Tick,
}

impl Device {
    pub(super) fn new(config: Config, address: Multiaddr, rng: Rng, now: Now) -> Self {
        let mut node = Node::start(config.clone(), &Records::new(), rng, now).unwrap();
        node.handle_net(now, NetEvent::Listening(vec![address.clone()]));
        Self {
            node,
            power: Power::On,
            config,
            address,
            records: Records::new(),
            files: BTreeMap::new(),
            shelf: BTreeMap::new(),
            disk_is_full: false,
            siblings: BTreeSet::new(),
            topic: None,
            run: 0,
            wakes_at: Tick::MAX,
            uplink_free_at: Tick::ZERO,
        }
    }

    pub fn peer(&self) -> PeerId {
        self.node.peer()
    }

    pub(super) fn restart(&mut self, rng: Rng, now: Now) {
        (self.siblings, self.topic) = Default::default();
        self.node = Node::start(self.config.clone(), &self.records, rng, now).unwrap();
        self.node.handle_net(now, NetEvent::Listening(vec![self.address.clone()]));
    }

    /// Advances the node, and does its disk work at once.
    pub(super) fn advance(&mut self, now: Now) {
        loop {
            self.node.advance(now);
            self.node
                .take_record_changes()
                .iter()
                .for_each(|change| change.apply(&mut self.records));
            let commands: Vec<_> = std::iter::from_fn(|| self.node.poll_disk()).collect();
            let shelving: Vec<_> = std::iter::from_fn(|| self.node.poll_shelf()).collect();
            if commands.is_empty() && shelving.is_empty() {
                return;
            }
            for command in shelving {
                if let Some(event) = self.use_shelf(command) {
                    self.node.handle_shelf(now, event);
                }
            }
            for command in commands {
                let id = command.id;
                if let Some(event) = self.use_disk(command) {
                    self.node.handle_disk(now, id, event);
                }
            }
        }
    }

    fn use_shelf(&mut self, command: ShelfCommand) -> Option<ShelfEvent> {
        Some(match command {
            ShelfCommand::List => ShelfEvent::Listed(
                self.shelf.iter().map(|(number, (record, _))| (*number, record.clone())).collect(),
            ),
            ShelfCommand::Put { number, record, parcel } => {
                if !self.disk_is_full {
                    self.shelf.insert(number, (record, parcel));
                }
                ShelfEvent::Put { number, is_stored: !self.disk_is_full }
            }
            ShelfCommand::Get(number) => {
                ShelfEvent::Got { number, parcel: self.shelf.get(&number).map(|(_, p)| p.clone()) }
            }
            ShelfCommand::Delete(number) => {
                self.shelf.remove(&number);
                return None;
            }
        })
    }

    fn use_disk(&mut self, DiskCommand { place, task, .. }: DiskCommand) -> Option<DiskEvent> {
        let partial = place.join("partial");
        Some(match task {
            DiskTask::Read { chunk, span, .. } => {
                let data = self
                    .files
                    .get(&place)
                    .and_then(|file| file.get(span.start as usize..span.end as usize));
                DiskEvent::Read {
                    chunk,
                    data: data.map(Bytes::copy_from_slice).ok_or("gone".into()),
                }
            }
            DiskTask::Scan(manifest) => {
                let mut sound = Ranges::default();
                let chunks = (0..).zip(self.files.entry(partial).or_default().chunks(CHUNK_LEN));
                chunks
                    .filter(|(index, chunk)| manifest.matches(*index, chunk))
                    .for_each(|(index, _)| sound.insert_one(index));
                DiskEvent::Scanned(Ok(sound))
            }
            DiskTask::Write { chunk, .. } if self.disk_is_full => {
                DiskEvent::Written { chunk, result: Err("the disk is full".into()) }
            }
            DiskTask::Write { chunk, offset, data } => {
                let (file, end) =
                    (self.files.get_mut(&partial).unwrap(), offset as usize + data.len());
                file.resize(file.len().max(end), 0);
                file[offset as usize..end].copy_from_slice(&data);
                DiskEvent::Written { chunk, result: Ok(()) }
            }
            DiskTask::Finish(manifest) => {
                let is_sound = Sha256::digest(&self.files[&partial])[..] == manifest.file_sha256;
                let path = is_sound.then(|| place.join(&manifest.summary.name));
                if let Some(path) = &path {
                    let content = self.files.remove(&partial).unwrap();
                    self.files.insert(path.clone(), content);
                }
                DiskEvent::Finished(Ok(path))
            }
            DiskTask::Discard => {
                self.files.remove(&partial);
                return None;
            }
        })
    }
}
