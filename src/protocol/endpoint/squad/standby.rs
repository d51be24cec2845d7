//! What a sibling has left with this device, to stand in for it while it is away.

use bytes::Bytes;
use libp2p::PeerId;
use prost::Message;

use crate::protocol::identity::Descriptor;
use crate::protocol::onion::{Layer, MAX_MEMBERS, TransferId};
use crate::protocol::proto::{self, UpdateKind};
use crate::protocol::time::Now;
use crate::protocol::transport::DhtKey;

#[derive(Default)]
pub(crate) struct Standby {
    pub transfers: Vec<proto::OpenTransfer>,
    /// The records of its links.
    pub records: Vec<Bytes>,
    pub spares: proto::Spares,
    layers: Vec<proto::SharedLayer>,
}

impl Standby {
    /// The packet that the sibling left for whoever sends packets with `held_key`.
    pub fn last_word(&self, held_key: &[u8]) -> Option<&proto::Packet> {
        self.transfers.iter().find(|open| open.held_key == held_key)?.last_word.as_ref()
    }

    pub fn layer_of_transfer(&self, id: TransferId) -> Option<TransferId> {
        TransferId::parse(&self.transfers.iter().find(|open| open.id == id.0)?.layer)
    }

    pub fn layer_of_record(&self, key: &DhtKey) -> Option<TransferId> {
        TransferId::parse(&self.layers.iter().find(|layer| layer.record_key == key)?.id)
    }

    /// The members that can be sealed to; none if the sibling had no room to tell them.
    pub fn layer(&self, now: Now, id: TransferId) -> Layer {
        let members = self.layers.iter().filter(|layer| layer.id == id.0).flat_map(|l| &l.members);
        let members = members.take(MAX_MEMBERS).cloned().filter_map(Descriptor::verify);
        members.filter(|member| member.is_honoured(now)).collect()
    }

    /// The guards in the sibling's records, and the candidates that its spares add.
    pub fn spare_guards(&self) -> [Vec<PeerId>; 2] {
        [&self.spares.guards, &self.spares.candidates].map(|peers| {
            peers
                .iter()
                .take(MAX_MEMBERS)
                .filter_map(|peer| PeerId::from_bytes(peer).ok())
                .collect()
        })
    }

    /// Returns the transfers that the sibling no longer has.
    pub(super) fn on_update(&mut self, kind: UpdateKind, body: &[u8]) -> Vec<TransferId> {
        match kind {
            UpdateKind::Links => {
                self.records = proto::Links::decode(body).unwrap_or_default().records
            }
            UpdateKind::Layers => {
                self.layers = proto::Layers::decode(body).unwrap_or_default().layers
            }
            UpdateKind::Spares => self.spares = proto::Spares::decode(body).unwrap_or_default(),
            UpdateKind::Transfers => {
                let Ok(proto::Transfers { open }) = Message::decode(body) else {
                    return Vec::new();
                };
                let mut gone = std::mem::replace(&mut self.transfers, open);
                gone.retain(|old| self.transfers.iter().all(|new| new.id != old.id));
                return gone.iter().filter_map(|old| TransferId::parse(&old.id)).collect();
            }
            _ => {}
        }
        Vec::new()
    }
}
