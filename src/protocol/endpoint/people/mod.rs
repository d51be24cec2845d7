//! Contacts, answers, and the list of what has come.
//!
//! A *personal inbox* is kept for one person, its *correspondent*: a contact, or the owner of a public
//! inbox who has been allowed to answer. Its link goes to them as a card or as a *return address*. A
//! *conversation* is all that passes between the two, and has the layer of one inbox on either side.

pub(crate) mod contacts;
mod mailbox;
mod personal;
mod status;
mod writing;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

pub(crate) use mailbox::Mailbox;
pub(crate) use personal::Parts;
use personal::{correspondent, edit};
pub use status::{Contact, ContactState, Conversation, Mail};
pub(crate) use status::{annotate, conversations, is_listed, list_contacts};
pub(crate) use writing::{Recipient, begin_conversation, find_conversation, write};

use super::links::Links;
use super::router::LayerId;
use super::transfer::conversation::{address, is_unaddressed};
use super::transfer::{Link, Ticket, Transfer};
use super::transfers::{Transfers, Turn};
use super::view::View;
use crate::protocol::crypto::Rng;
use crate::protocol::error::{ErrorKind, Result};
use crate::protocol::onion::TransferId;
use crate::protocol::proto::{Outcome, ReturnAddress};
use crate::protocol::storage::{DamagedRecord, Records};
use crate::protocol::time::{Backoff, Now, Tick};

const FIRST_LOOKUP_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_LOOKUP_PAUSE: Duration = Duration::from_secs(10 * 60);

pub(crate) struct People {
    pub mailbox: Mailbox,
    /// The deliveries whose inbox has yet to be found, and when it is next looked up. One that cannot
    /// be looked up yet has no timer.
    unaddressed: BTreeMap<TransferId, Option<Backoff>>,
    /// Personal inboxes that owe a greeting, and deliveries that have begun or ended.
    follow_ups: BTreeSet<TransferId>,
    /// The ended deliveries that have been followed up.
    settled: BTreeSet<TransferId>,
    rng: Rng,
}

enum Destination {
    Ticket(Box<Ticket>),
    Link(Link),
}

impl People {
    pub fn start(records: &Records, rng: Rng) -> Result<Self, DamagedRecord> {
        let (unaddressed, follow_ups, settled) = Default::default();
        Ok(Self { mailbox: Mailbox::start(records)?, unaddressed, follow_ups, settled, rng })
    }

    /// Call after each turn of the transfers, so that a delivery's end and its entry are stored together.
    pub fn on_turn(&mut self, view: View, transfers: &mut Transfers, turn: &Turn) {
        for &id in &turn.touched {
            let completed = transfers.take_completed(id);
            let Some(transfer) = transfers.get(id) else {
                self.settled.remove(&id);
                continue;
            };
            if let Some(completed) = completed {
                let inbox = transfers.get(transfer.layer());
                let is_personal = inbox.is_some_and(|inbox| inbox.role.correspondent().is_some());
                self.mailbox.file(view, transfer, completed, is_personal);
            }
            let is_new = is_unaddressed(transfer) && !self.unaddressed.contains_key(&id);
            self.unaddressed.extend(is_new.then_some((id, None)));
            let has_just_ended = transfer.role.addressee().is_some()
                && transfer.outcome().is_some()
                && self.settled.insert(id);
            let owes_greeting = correspondent(transfers, id).is_some_and(|p| p.owes_greeting);
            if is_new || has_just_ended || owes_greeting {
                self.follow_ups.insert(id);
            }
        }
    }

    /// Call before the transfers' turn, with the inboxes that have been looked up.
    pub fn advance(&mut self, parts: &mut Parts, found: &[(TransferId, Result<Ticket>)]) {
        for id in std::mem::take(&mut self.follow_ups) {
            self.follow_up(parts, id);
        }
        for (id, inbox) in found {
            self.on_found(parts, *id, inbox);
        }
        let (now, Parts { transfers, links, .. }) = (parts.view.now, parts);
        self.unaddressed.retain(|&id, timer| {
            let Some(delivery) = transfers.get(id).filter(|t| is_unaddressed(t)) else {
                return false;
            };
            let fresh = Backoff::new(now.tick, FIRST_LOOKUP_PAUSE, LONGEST_LOOKUP_PAUSE);
            match destination(transfers, links, delivery) {
                Some(Destination::Ticket(inbox)) => {
                    address_to(now, transfers, id, &inbox, &mut self.rng);
                    return false;
                }
                Some(Destination::Link(link)) if timer.get_or_insert(fresh).fire(now) => {
                    links.seek_inbox(now, id, LayerId::Own(delivery.layer()), link);
                }
                Some(Destination::Link(_)) => {}
                None => *timer = None,
            }
            true
        });
    }

    /// Call when the swarm is in reach again.
    pub fn resume(&mut self) {
        self.unaddressed.values_mut().for_each(|timer| *timer = None);
    }

    pub fn deadline(&self) -> Option<Tick> {
        let lookups = self.unaddressed.values().flatten().map(Backoff::due);
        lookups.chain((!self.follow_ups.is_empty()).then_some(Tick::ZERO)).min()
    }

    /// Marks these deliveries as read. A personal inbox's quota is for what has not been.
    pub fn mark_read(&mut self, now: Now, transfers: &mut Transfers, ids: &[TransferId]) {
        for inbox in self.mailbox.mark_read(now, ids) {
            if correspondent(transfers, inbox).is_some() {
                transfers.get_mut(inbox).into_iter().for_each(Transfer::renew_quota);
            }
        }
    }

    fn on_found(
        &mut self,
        parts: &mut Parts,
        id: TransferId,
        inbox: &Result<Ticket>,
    ) -> Option<()> {
        let (now, transfers) = (parts.view.now, &mut *parts.transfers);
        let own = transfers.get(id).filter(|delivery| is_unaddressed(delivery))?.layer();
        let outcome = match inbox.as_ref().map_err(|error| error.kind()) {
            Ok(inbox) => return address_to(now, transfers, id, inbox, &mut self.rng),
            Err(ErrorKind::Expired) => Outcome::Expired,
            Err(ErrorKind::Cancelled) => Outcome::Cancelled,
            Err(_) => return None,
        };
        transfers.get_mut(id)?.on_link_ended(now, outcome);
        edit(transfers, own).map(|person| person.set_refusal(outcome))
    }

    fn follow_up(&mut self, parts: &mut Parts, id: TransferId) -> Option<()> {
        let (now, transfers) = (parts.view.now, &mut *parts.transfers);
        let transfer = transfers.get(id)?;
        let (inbox, is_greeting) = (transfer.layer(), transfer.role.is_greeting());
        let person = correspondent(transfers, inbox)?;
        let is_open = |t: &&Transfer| t.role.own_inbox() == Some(inbox) && t.outcome().is_none();
        let has_open = transfers.iter().any(|transfer| is_open(&transfer));
        match transfer.outcome() {
            Some(Outcome::Complete) if person.owes_greeting => {
                edit(transfers, inbox)?.owes_greeting = false;
            }
            Some(Outcome::TicketUsed) => edit(transfers, inbox)?.set_refusal(Outcome::TicketUsed),
            Some(Outcome::Cancelled) if is_greeting => {
                edit(transfers, inbox)?.set_refusal(Outcome::Cancelled);
            }
            Some(Outcome::Complete) => {}
            // Nothing has reached the inbox's owner, so no answer will come.
            Some(_) if person.name.is_empty() && !has_open && !self.mailbox.has_any(inbox) => {
                transfers.stop(now, inbox, Outcome::Cancelled);
            }
            None if id == inbox && person.owes_greeting && person.refusal == 0 => {
                writing::greet(now, transfers, inbox, &mut self.rng);
            }
            _ => {}
        }
        Some(())
    }
}

/// A delivery that bears a return address waits until that works, so that its sender may go off as soon
/// as it is through.
fn destination(transfers: &Transfers, links: &Links, delivery: &Transfer) -> Option<Destination> {
    let Some(person) = correspondent(transfers, delivery.layer()) else {
        return Link::parse(&delivery.link).ok().map(Destination::Link);
    };
    links.is_published(delivery.layer()).then_some(())?;
    let ticket = writing::public_inbox(person).map(|inbox| Destination::Ticket(inbox.into()));
    ticket.or_else(|| Link::parse(&person.their_link).ok().map(Destination::Link))
}

/// A contact's token may have become known only since the delivery was made.
fn address_to(
    now: Now,
    transfers: &mut Transfers,
    id: TransferId,
    inbox: &Ticket,
    rng: &mut Rng,
) -> Option<()> {
    let own = correspondent(transfers, transfers.get(id)?.layer())
        .map(|person| ReturnAddress { link: person.own_link.clone(), token: person.token.clone() });
    let delivery = transfers.get_mut(id)?;
    let to = delivery.edit_role().addressee_mut()?;
    to.return_address = own.or(to.return_address.take());
    address(now, delivery, inbox, rng);
    Some(())
}
