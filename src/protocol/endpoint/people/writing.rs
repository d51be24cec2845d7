//! Starting a delivery in a conversation: to a contact, as an answer, or as the first that allows answers.

use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::contacts;
use super::mailbox::Mailbox;
use super::personal::{Parts, correspondent, open_personal};
use crate::protocol::crypto::{Rng, Secret};
use crate::protocol::endpoint::links::layer_of_lookup;
use crate::protocol::endpoint::transfer::{Link, ManifestBuilder, PERSONAL_DELIVERY_LIFE, Place};
use crate::protocol::endpoint::transfer::{Source, TICKET_LIFE, Ticket, Transfer, Way, armour};
use crate::protocol::endpoint::transfers::Transfers;
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::onion::TransferId;
use crate::protocol::proto::{AddresseeRecord, CorrespondentRecord, Outcome, ReturnAddress};
use crate::protocol::time::{DAY, Now};

/// How long answers are taken.
const ANSWERS_LIFE: u64 = 90 * DAY;
/// Their author is a stranger.
const ANSWERS_QUOTA: u64 = 1 << 30;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Recipient {
    Contact(String),
    /// The other side of the delivery, or of the conversation, whose id starts so.
    Answer(String),
}

/// Where a delivery goes.
pub(crate) struct Aim {
    pub conversation: TransferId,
    inbox: TransferId,
    /// For a stranger who delivered to a public inbox.
    stranger: Option<ReturnAddress>,
}

/// Fails if nothing could be delivered to this recipient, however long one waited.
pub(crate) fn find_conversation(
    now: Now,
    mailbox: &Mailbox,
    transfers: &Transfers,
    to: &Recipient,
) -> Result<Aim> {
    let inbox = match to {
        Recipient::Contact(name) => contacts::find(transfers, name)?,
        Recipient::Answer(prefix) => match mailbox.find(prefix)? {
            (inbox, conversation, Some(stranger)) => {
                Link::parse(&stranger.link)
                    .and_then(|link| link.check(now, link.kind))
                    .map_err(|_| refusal(Outcome::Expired))?;
                return Ok(Aim { conversation, inbox, stranger: Some(stranger.clone()) });
            }
            (inbox, conversation, None) if conversation == inbox => inbox,
            _ => {
                let message = "its sender did not allow answers, so there is no way back to them";
                return Err(Error::new(ErrorKind::Usage, message));
            }
        },
    };
    let closed = || Error::new(ErrorKind::Cancelled, "this conversation has been closed");
    let person = correspondent(transfers, inbox).ok_or_else(closed)?;
    match person.refusal() {
        Outcome::Unspecified if public_inbox(person).is_some_and(|t| t.expires <= now.unix()) => {
            Err(refusal(Outcome::Expired))
        }
        Outcome::Unspecified => Ok(Aim { conversation: inbox, inbox, stranger: None }),
        outcome => Err(refusal(outcome)),
    }
}

pub(crate) fn write(
    mailbox: &Mailbox,
    Parts { view, transfers, .. }: &mut Parts,
    to: &Recipient,
    source: Source,
) -> Result<TransferId> {
    let aim = find_conversation(view.now, mailbox, transfers, to)?;
    transfers.check_can_start(*view, Way::Swarm)?;
    Ok(start(view.now, transfers, aim, source, false))
}

/// Delivers to a public inbox, with a return address for its owner alone.
pub(crate) fn begin_conversation(
    rng: &mut Rng,
    parts: &mut Parts,
    inbox: &Ticket,
    (source, folder): (Source, Place),
) -> Result<TransferId> {
    let view = parts.view;
    parts.transfers.check_delivery(view, inbox, &source)?;
    let person = CorrespondentRecord {
        token: Secret::random(rng).expose().to_vec(),
        their_ticket: inbox.to_body(),
        ..Default::default()
    };
    let own =
        open_personal(parts, folder, (ANSWERS_QUOTA, view.now.unix() + ANSWERS_LIFE), person)?;
    // The look-up and the conversation are one draw.
    if let Ok(link) = Link::parse(&inbox.link) {
        parts.router.layers.rename(layer_of_lookup(view, &link), own);
    }
    let aim = Aim { conversation: own, inbox: own, stranger: None };
    Ok(start(view.now, parts.transfers, aim, source, false))
}

/// Tells the maker of a card where to deliver, unless a greeting has been sent in the time that one lasts.
pub(super) fn greet(now: Now, transfers: &mut Transfers, inbox: TransferId, rng: &mut Rng) {
    let is_earlier = |t: &Transfer| t.role.is_greeting() && t.layer() == inbox;
    if transfers.iter().any(|transfer| is_earlier(transfer) && transfer.expires > now.unix()) {
        return;
    }
    let mut builder = ManifestBuilder::default();
    builder.add(b"greeting", 0, false);
    if let Ok(manifest) = builder.finish(rng.random(), false) {
        let source = Source { place: Place::default(), manifest, rate_limit: None };
        start(now, transfers, Aim { conversation: inbox, inbox, stranger: None }, source, true);
    }
}

/// The inbox that a conversation began at, for the side that began it.
pub(super) fn public_inbox(person: &CorrespondentRecord) -> Option<Ticket> {
    Ticket::parse(&armour::wrap(&person.their_ticket)).ok()
}

pub(super) fn refusal(outcome: Outcome) -> Error {
    let (kind, message) = match outcome {
        Outcome::TicketUsed => (
            ErrorKind::TicketUsed,
            "someone else answered this contact's card first: tell its owner, and ask for a new one",
        ),
        Outcome::Expired => (ErrorKind::Expired, "the other side's link has expired"),
        _ => {
            (ErrorKind::Cancelled, "the other side has withdrawn its link, and takes nothing more")
        }
    };
    Error::new(kind, message)
}

fn start(
    now: Now,
    transfers: &mut Transfers,
    Aim { conversation, inbox, stranger }: Aim,
    source: Source,
    is_greeting: bool,
) -> TransferId {
    let is_public = correspondent(transfers, inbox).is_some_and(|p| !p.their_ticket.is_empty());
    let (link, token) = stranger.map(|address| (address.link, address.token)).unzip();
    let to = AddresseeRecord {
        inbox: inbox.0.to_vec(),
        conversation: conversation.0.to_vec(),
        return_address: token.map(|token| ReturnAddress { link: String::new(), token }),
        is_greeting,
        is_deposited: false,
    };
    let life = if is_public { TICKET_LIFE } else { PERSONAL_DELIVERY_LIFE };
    let id = transfers.write(now, to, source, life);
    transfers.get_mut(id).zip(link).into_iter().for_each(|(delivery, link)| delivery.link = link);
    id
}
