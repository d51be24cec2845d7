//! A disk for experiments, in which every transfer is of one and the same large file.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::protocol::endpoint::transfer::{DiskCommand, DiskEvent, DiskTask, Placed, Ranges};
use crate::protocol::endpoint::transfer::{chunk_span, chunks_in};
use crate::protocol::onion::TransferId;

#[derive(Clone)]
pub(crate) struct BulkDisk {
    content: Bytes,
    /// The chunks that were written, and were found to be the file's.
    copies: BTreeMap<TransferId, Ranges>,
}

impl BulkDisk {
    pub fn new(content: Bytes) -> Self {
        Self { content, copies: BTreeMap::new() }
    }

    pub(super) fn perform(
        &mut self,
        DiskCommand { id, task, .. }: DiskCommand,
    ) -> Option<DiskEvent> {
        let (copy, size) = (self.copies.entry(id).or_default(), self.content.len() as u64);
        let original = |chunk| {
            let span = chunk_span(chunk, size);
            self.content.slice(span.start as usize..span.end as usize)
        };
        Some(match task {
            DiskTask::Read(chunk, _) => DiskEvent::Read(chunk, Ok(original(chunk))),
            DiskTask::Release => return None,
            DiskTask::Scan { .. } => DiskEvent::Scanned(Ok(copy.clone())),
            DiskTask::Write(chunk, data) => {
                if data == original(chunk) {
                    copy.insert_one(chunk);
                }
                DiskEvent::Written(chunk, Ok(()))
            }
            DiskTask::Finish => {
                DiskEvent::Finished(Ok((copy.count() == chunks_in(size)).then(Placed::default)))
            }
            DiskTask::Discard => DiskEvent::Discarded(Ok(())),
        })
    }
}
