//! Sharing the relay's queue out, first among sites and then among the peers of a site.
//!
//! It is longest queue drop (Suter et al., 1998): whoever holds the most loses a cell to a newcomer.
//! So filling the queue takes as many sites as it has places. A stranger can borrow those from honest
//! relays, which is why a guard's clients have queues of their own.

use std::collections::BTreeMap;

use libp2p::PeerId;

use crate::protocol::onion::{DATA_LEN, Forwarder};
use crate::protocol::transport::Prefix;

/// 58 data cells.
const QUEUE_BYTES: usize = 16 << 20;

/// Who brought a cell. Peers that are connected through circuits count as one site.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Origin {
    pub site: Option<Prefix>,
    pub peer: PeerId,
}

/// A peer may have half of what is free, and beyond that as much as the greediest has.
pub(super) fn has_room(queue: &Forwarder<Origin>, origin: &Origin) -> bool {
    queue.bytes_from(origin) + queue.bytes() < QUEUE_BYTES || rival(queue, origin).is_some()
}

/// Call before a cell from `origin` is added, for which there is room.
pub(super) fn make_room(queue: &mut Forwarder<Origin>, origin: &Origin) {
    if queue.bytes() >= QUEUE_BYTES
        && let Some(rival) = rival(queue, origin)
    {
        while queue.bytes() >= QUEUE_BYTES && queue.drop_latest(&rival) {}
    }
}

/// The greediest peer of the greediest site, or else of the origin's own, if it holds more than a
/// cell more.
fn rival(queue: &Forwarder<Origin>, origin: &Origin) -> Option<Origin> {
    let mut sites = BTreeMap::from([(origin.site, 0)]);
    queue.shares().for_each(|(other, bytes)| *sites.entry(other.site).or_default() += bytes);
    let greediest = |site| queue.shares().filter(|(o, _)| o.site == site).max_by_key(|(_, b)| *b);
    let (site, bytes) = sites.iter().max_by_key(|(_, bytes)| **bytes)?;
    match *bytes > sites[&origin.site] + DATA_LEN {
        true => greediest(*site),
        false => greediest(origin.site).filter(|(_, b)| *b > queue.bytes_from(origin) + DATA_LEN),
    }
    .map(|(rival, _)| rival)
}
