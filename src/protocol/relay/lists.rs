//! The relay's part in the census: its list for anyone, and descriptors for its clients.

use std::time::Duration;

use bytes::Bytes;
use libp2p::PeerId;
use prost::Message;

use super::fair_budget::FairBudget;
use super::forwarding::site_of;
use super::sampling::{MAX_SWAP_FRAME, Sampling};
use crate::protocol::census::MAX_DESCRIPTORS;
use crate::protocol::host::Host;
use crate::protocol::identity::Descriptor;
use crate::protocol::proto::{CensusRequest, CensusResponse};
use crate::protocol::time::Now;
use crate::protocol::transport::ShortId;

/// A list that is longer than a swap is given this many times in a minute, and to one site half
/// as often.
const LONG_LISTS: usize = 64;

pub(super) struct ListServer(FairBudget);

/// Who asks, and what of this relay.
pub(super) struct Asking<'a> {
    pub peer: PeerId,
    pub is_client: bool,
    pub own: &'a Descriptor,
    pub sampling: &'a mut Sampling,
}

impl ListServer {
    pub fn new() -> Self {
        Self(FairBudget::new(LONG_LISTS, Duration::from_secs(60)))
    }

    /// `None` if the request was malformed.
    pub fn answer(&mut self, now: Now, host: &Host, asking: Asking, frame: Bytes) -> Option<Bytes> {
        let Asking { peer, is_client, own, sampling } = asking;
        let request = CensusRequest::decode(frame).ok()?;
        let mut response = CensusResponse { is_answer: true, ..Default::default() };
        if request.list {
            let list = sampling.roster.list(now, &host.keys, own);
            if list.len() <= MAX_SWAP_FRAME || self.0.take(now, site_of(host, &peer)) {
                response.list = list;
            }
        } else if is_client {
            for wanted in request.peers.iter().take(MAX_DESCRIPTORS) {
                let wanted = ShortId::of(&PeerId::from_bytes(wanted).ok()?);
                let known = (Some(own).filter(|own| own.short_id == wanted))
                    .or_else(|| sampling.roster.get(wanted))
                    .or_else(|| sampling.directory.get(wanted));
                response.descriptors.extend(known.map(|relay| relay.signed.clone()));
            }
        }
        Some(response.encode_to_vec().into())
    }
}
