//! A simulated device's disk, which may be full or away.

use bytes::Bytes;
use sha2::{Digest, Sha256};

use super::device::Device;
use crate::protocol::endpoint::custody::{CustodyCommand, CustodyEvent};
use crate::protocol::endpoint::transfer::{CHUNK_LEN, DiskCommand, DiskEvent, DiskTask, Manifest};
use crate::protocol::endpoint::transfer::{Placed, Ranges, Trouble, chunk_span, chunks_in};

impl Device {
    pub(super) fn use_custody(&mut self, command: CustodyCommand) -> Option<CustodyEvent> {
        Some(match command {
            CustodyCommand::List => CustodyEvent::Listed(
                self.custody_store
                    .iter()
                    .map(|(number, (record, _))| (*number, record.clone()))
                    .collect(),
            ),
            CustodyCommand::Put { number, record, packet } => {
                if !self.disk_is_full {
                    self.custody_store.insert(number, (record, packet));
                }
                CustodyEvent::Put { number, is_stored: !self.disk_is_full }
            }
            CustodyCommand::Get(number) => CustodyEvent::Got {
                number,
                packet: self.custody_store.get(&number).map(|(_, p)| p.clone()),
            },
            CustodyCommand::Delete(number) => {
                self.custody_store.remove(&number);
                return None;
            }
        })
    }

    /// All the files of a transfer are kept as one, as they travel.
    pub(super) fn use_disk(&mut self, command: DiskCommand) -> Option<DiskEvent> {
        if let Some(bulk) = &mut self.bulk {
            return bulk.perform(command);
        }
        let DiskCommand { id, place, task } = command;
        let folder = place.folder();
        let folder = if place.is_wrapped { folder.join(id.to_string()) } else { folder };
        let partial = folder.join("partial");
        let away = Trouble::Passing("the disk is not there".into());
        Some(match task {
            DiskTask::Read(chunk, _) if self.disk_is_away => DiskEvent::Read(chunk, Err(away)),
            DiskTask::Scan { .. } if self.disk_is_away => DiskEvent::Scanned(Err(away)),
            DiskTask::Write(chunk, _) if self.disk_is_away => DiskEvent::Written(chunk, Err(away)),
            DiskTask::Finish if self.disk_is_away => DiskEvent::Finished(Err(away)),
            DiskTask::Discard if self.disk_is_away => DiskEvent::Discarded(Err(away)),
            DiskTask::Read(chunk, manifest) => {
                let span = chunk_span(chunk, manifest.summary.size);
                let file = self.files.get(&folder);
                let data = file.and_then(|file| file.get(span.start as usize..span.end as usize));
                DiskEvent::Read(
                    chunk,
                    data.map(Bytes::copy_from_slice).ok_or(Trouble::Lasting("gone".into())),
                )
            }
            DiskTask::Release => return None,
            DiskTask::Scan { manifest, .. } => {
                let mut sound = Ranges::default();
                if self.placed.contains(&id) {
                    sound.insert(0..chunks_in(manifest.summary.size));
                } else {
                    let chunks =
                        (0..).zip(self.files.entry(partial).or_default().chunks(CHUNK_LEN));
                    chunks
                        .filter(|(index, chunk)| manifest.matches(*index, chunk))
                        .for_each(|(index, _)| sound.insert_one(index));
                }
                self.manifests.insert(id, manifest);
                DiskEvent::Scanned(Ok(sound))
            }
            DiskTask::Write(chunk, _) if self.disk_is_full => {
                DiskEvent::Written(chunk, Err(Trouble::Passing("the disk is full".into())))
            }
            DiskTask::Write(chunk, data) => {
                let (file, start) =
                    (self.files.entry(partial).or_default(), chunk as usize * CHUNK_LEN);
                file.resize(file.len().max(start + data.len()), 0);
                file[start..start + data.len()].copy_from_slice(&data);
                DiskEvent::Written(chunk, Ok(()))
            }
            DiskTask::Finish => {
                let manifest = &self.manifests[&id];
                let path = folder.join(&manifest.summary.name);
                if self.files.get(&partial).is_some_and(|content| is_whole(manifest, content)) {
                    self.placed.insert(id);
                    let content = self.files.remove(&partial).unwrap_or_default();
                    self.files.insert(path.clone(), content);
                }
                let placed =
                    self.placed.contains(&id).then(|| Placed { path, ..Placed::default() });
                DiskEvent::Finished(Ok(placed))
            }
            DiskTask::Discard => {
                self.files.remove(&partial);
                DiskEvent::Discarded(Ok(()))
            }
        })
    }
}

fn is_whole(manifest: &Manifest, mut content: &[u8]) -> bool {
    manifest.entries().filter(|(_, entry)| !entry.is_folder).all(|(_, entry)| {
        let file = content.split_off(..entry.size as usize);
        file.is_some_and(|file| entry.sha256 == Sha256::digest(file)[..])
    })
}
