//! Two sides whose tails have both died find each other again through the DHT.

use std::time::Duration;

use prost::Message;

use super::client::{Cause, DhtClient};
use super::request::Task;
use crate::protocol::crypto::Rng;
use crate::protocol::dht::{DhtRecord, Signer};
use crate::protocol::endpoint::router::LayerId;
use crate::protocol::endpoint::transfer::Link;
use crate::protocol::endpoint::transfer::{NumberedTail, Ticket, Transfer, armour};
use crate::protocol::proto::{Outcome, link_content::Kind};
use crate::protocol::time::Now;

/// Shorter silences mostly end by themselves.
const PATIENCE: Duration = Duration::from_secs(15);

/// Call when a transfer has been given a new route, which it may have because it has stalled.
pub(super) fn on_rerouted(
    now: Now,
    dht: &mut DhtClient,
    transfer: &Transfer,
    tail: &NumberedTail,
    rng: &mut Rng,
) {
    let (id, has_stalled) = (transfer.id, transfer.unusual_silence(now) >= PATIENCE);
    let Some(channel) = transfer.channel().filter(|_| has_stalled) else { return };
    let layer = LayerId::Own(transfer.layer());
    if let Ok(link) = Link::parse(&transfer.link) {
        dht.start_once(now, Cause::Refetch(id), layer, Task::Get(link.locator().key));
    }
    let [own, theirs] = [true, false].map(|is_own| Signer::shared(&channel.rendezvous(is_own)));
    let record =
        own.sign(now, tail.number, transfer.expires, Kind::Tail(tail.encoded.to_vec()), rng);
    dht.start_once(now, Cause::Leaving(id), layer, Task::Put(record));
    dht.start_once(now, Cause::Seeking(id), layer, Task::Get(theirs.locator.key));
}

pub(super) fn on_sought(now: Now, transfer: &mut Transfer, record: &DhtRecord) -> Option<()> {
    let locator = Signer::shared(&transfer.channel()?.rendezvous(false)).locator;
    let Kind::Tail(tail) = locator.open(record)? else { return None };
    transfer.on_found_tail(now, &tail, record.sequence);
    Some(())
}

pub(super) fn on_refetched(now: Now, transfer: &mut Transfer, record: &DhtRecord) -> Option<()> {
    match Link::parse(&transfer.link).ok()?.locator().open(record)? {
        Kind::Body(body) => {
            let tail = Ticket::parse(&armour::wrap(&body)).ok()?.tail.to_tail();
            transfer.on_found_tail(now, &tail.encode_to_vec(), 0);
        }
        Kind::Ended(outcome) => {
            let outcome = match Outcome::try_from(outcome) {
                Ok(Outcome::Complete | Outcome::Declined) => Outcome::TicketUsed,
                outcome => outcome.unwrap_or_default(),
            };
            transfer.on_link_ended(now, outcome);
        }
        Kind::Tail(_) => {}
    }
    Some(())
}
