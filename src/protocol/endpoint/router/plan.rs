//! This device's half of a route, in both directions.

use libp2p::PeerId;

use crate::protocol::identity::Descriptor;
use crate::protocol::onion::{Layer, TransferId};

/// The relays on this device's side of a transfer, each list in the order that cells meet them.
pub(crate) struct Plan {
    pub(super) outward: [Layer; 2],
    /// Without guards a tail has one layer of relays.
    pub(super) inward: Vec<Layer>,
}

/// Whose layer a route is to have.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum LayerId {
    /// That of one of this device's transfers, links or look-ups.
    Own(TransferId),
    /// That of a sibling, for which this device stands in. The id is `None` if it has not told it.
    Siblings(PeerId, Option<TransferId>),
}

/// A plan's members, without their keys and addresses.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct RouteView {
    pub outward: Vec<Vec<PeerId>>,
    pub inward: Vec<Vec<PeerId>>,
}

impl Plan {
    /// Until when a tail through these layers can work: each needs one member whose key is honoured.
    pub fn life(&self) -> u64 {
        let layer_life = |layer: &Layer| layer.iter().map(|relay| relay.onion_key_until).max();
        self.inward.iter().filter_map(layer_life).min().unwrap_or(0)
    }

    pub fn view(&self) -> RouteView {
        let peers = |layers: &[Layer]| {
            layers.iter().map(|layer| layer.iter().map(Descriptor::peer).collect()).collect()
        };
        RouteView { outward: peers(&self.outward), inward: peers(&self.inward) }
    }
}
