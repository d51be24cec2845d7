//! The ways in which a user starts a transfer.

use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::Transfers;
use crate::protocol::crypto::{PrivateKey, Secret};
use crate::protocol::endpoint::router::{LayerId, Plan, Router};
use crate::protocol::endpoint::transfer::conversation::unaddressed;
use crate::protocol::endpoint::transfer::{Liveness, Place, Purpose, Reception, Role, Source};
use crate::protocol::endpoint::transfer::{TICKET_LIFE, Ticket, TicketKeys, Transfer};
use crate::protocol::endpoint::transfer::{TransferStatus, Way, read_reply, write_reply};
use crate::protocol::endpoint::view::{Routed, Shortage, View};
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::onion::{Route, TransferId};
use crate::protocol::proto::transfer_record::Role as Kind;
use crate::protocol::proto::{
    AddresseeRecord, CorrespondentRecord, NearbyRecord, Outcome, TicketKind,
};
use crate::protocol::time::Now;

const MAX_TRANSFERS: usize = 100;
/// As many as a sibling keeps packets apart for.
pub(crate) const MAX_RECEIVERS: u32 = 64;
/// Ten years, in seconds.
pub(crate) const MAX_LINK_LIFE: u64 = 10 * 31_557_600;
/// An expiry is rounded down to this, so that it does not show its maker's exact clock.
const EXPIRY_STEP: u64 = 10 * 60;

/// How an offer or an inbox is handed over. The default is a link that lasts a week.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct OfferOptions {
    /// In seconds. A ticket that is handed over whole lasts only as long as its tail.
    pub(crate) life: u64,
    pub(crate) by_link: bool,
    #[serde(default = "one")]
    pub(crate) receivers: u32,
}

/// The id of a new offer or inbox, and its ticket.
pub(crate) type Issued = (TransferId, Ticket);

/// Where the relays of a new tail come from.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Supply {
    Swarm,
    /// What this device has stored. A link does without any until it is published.
    Store,
}

impl Supply {
    fn plan(self, view: View, router: &mut Router, id: TransferId) -> Routed<Plan> {
        match self {
            Self::Swarm => router.plan(view, LayerId::Own(id)),
            Self::Store => router.stored_plan(view.now, id).ok_or(Shortage::NoneStored),
        }
    }
}

fn one() -> u32 {
    1
}

impl Default for OfferOptions {
    fn default() -> Self {
        Self { life: TICKET_LIFE, by_link: true, receivers: 1 }
    }
}

impl OfferOptions {
    /// No link is made: the ticket is handed over whole. Nothing is put in the swarm's DHT unless the
    /// ticket's tail goes out of date.
    pub fn ticket_only() -> Self {
        Self { by_link: false, ..Self::default() }
    }

    /// How long it can be used. A ticket without a link lasts a week at most.
    #[must_use]
    pub fn lasting(self, life: std::time::Duration) -> Self {
        Self { life: life.as_secs(), ..self }
    }

    /// How many may take an offer, up to 64. Each has a transfer of their own, and learns nothing of
    /// the others.
    #[must_use]
    pub fn receivers(self, receivers: u32) -> Self {
        Self { receivers, ..self }
    }

    pub(crate) fn check(self) -> Result<Self> {
        let problem = match self.life {
            _ if !(1..=MAX_RECEIVERS).contains(&self.receivers) => "an offer has 1 to 64 receivers",
            0 => "it would expire at once: give it a second or more",
            life if life > TICKET_LIFE && !self.by_link => {
                "a ticket lasts a week at most: leave --ticket out, for a link that lasts longer"
            }
            life if life > MAX_LINK_LIFE => "a link lasts ten years at most",
            _ => return Ok(self),
        };
        Err(Error::new(ErrorKind::Usage, problem))
    }
}

impl Transfers {
    pub fn offer(
        &mut self,
        view: View,
        router: &mut Router,
        source: Source,
        options: OfferOptions,
        supply: Supply,
    ) -> Result<Routed<Issued>> {
        let purpose = Purpose::Offer(source.manifest.summary.as_ref().clone());
        self.issue(view, (router, supply), purpose, options, |ticket, keys, liveness| {
            let mut offer = Transfer::offer(ticket, keys, source, liveness);
            offer.role = Role((options.receivers > 1).then_some(Kind::Seats(options.receivers)));
            offer
        })
    }

    /// Offers across the LAN, by a link that `make_link` gives for an expiry.
    pub fn offer_nearby(
        &mut self,
        view: View,
        source: Source,
        OfferOptions { life, receivers, .. }: OfferOptions,
        make_link: impl FnOnce(u64) -> String,
    ) -> Result<Issued> {
        if receivers > 1 {
            return Err(Error::new(ErrorKind::Usage, "a nearby link has one receiver"));
        }
        self.check_can_start(view, Way::Nearby)?;
        let (now, tail) = (view.now, Route::nowhere(TransferId(self.rng.random())));
        let purpose = Purpose::Offer(source.manifest.summary.as_ref().clone());
        let (mut ticket, keys) = self.new_ticket(tail, expiry(now, now.unix() + life), purpose);
        let mut transfer =
            Transfer::offer(&ticket, keys, source, Liveness::new(now, &mut self.rng));
        let (link, body) = (make_link(ticket.expires), ticket.to_body());
        transfer.nearby = Some(NearbyRecord { link: link.clone(), ticket: body });
        ticket.link = link;
        Ok((self.begin(transfer), ticket))
    }

    pub fn open_inbox(
        &mut self,
        view: View,
        router: &mut Router,
        folder: Place,
        quota: u64,
        options: OfferOptions,
        supply: Supply,
    ) -> Result<Routed<Issued>> {
        let purpose = Purpose::Inbox { quota };
        self.issue(view, (router, supply), purpose, options, |ticket, keys, liveness| {
            Transfer::inbox(ticket, keys, folder, liveness)
        })
    }

    /// Opens an inbox for one person. It needs no swarm, and its ticket has no tail.
    pub fn open_personal(
        &mut self,
        now: Now,
        folder: Place,
        (quota, latest): (u64, u64),
        person: CorrespondentRecord,
    ) -> Issued {
        let tail = Route::nowhere(TransferId(self.rng.random()));
        let (ticket, keys) = self.new_ticket(tail, expiry(now, latest), Purpose::Inbox { quota });
        let mut inbox = Transfer::inbox(&ticket, keys, folder, Liveness::new(now, &mut self.rng));
        inbox.role = Role(Some(Kind::Correspondent(person)));
        (self.begin(inbox), ticket)
    }

    /// Starts a delivery in a conversation, which lasts for `life` seconds.
    pub fn write(
        &mut self,
        now: Now,
        to: AddresseeRecord,
        source: Source,
        life: u64,
    ) -> TransferId {
        let terms = (TransferId(self.rng.random()), expiry(now, now.unix() + life));
        let liveness = Liveness::new(now, &mut self.rng);
        self.begin(unaddressed(terms, to, source, liveness))
    }

    /// Sends to someone's inbox.
    pub fn deliver(&mut self, view: View, inbox: &Ticket, source: Source) -> Result<TransferId> {
        self.check_delivery(view, inbox, &source)?;
        let (now, id) = (view.now, TransferId(self.rng.random()));
        let expires = expiry(now, inbox.expires.min(now.unix() + TICKET_LIFE));
        let transfer = Transfer::deliver(id, expires, inbox, source, now, &mut self.rng);
        Ok(self.begin(transfer))
    }

    pub fn check_delivery(&self, view: View, inbox: &Ticket, source: &Source) -> Result<()> {
        self.check_can_start(view, Way::Swarm)?;
        inbox.check_time(view.now)?;
        let (room, quota) = (source.manifest.summary.room(), inbox.quota()?);
        if room > quota {
            let message =
                format!("it needs {room} bytes, which is over the inbox's quota of {quota} bytes");
            return Err(Error::new(ErrorKind::Limit, message));
        }
        Ok(())
    }

    /// Answers a ticket. Given the same one again, it returns the transfer that is under way.
    pub fn accept(
        &mut self,
        view: View,
        ticket: &Ticket,
        folder: Place,
        way: Way,
    ) -> Result<TransferId> {
        ticket.check_way(way)?;
        if let Some(id) = self.check_ticket(view, ticket)? {
            return Ok(id);
        }
        let tail_id = tail_id_for(view, ticket);
        let transfer = Transfer::accept(tail_id, ticket, folder, view.now, &mut self.rng)?;
        Ok(self.begin(transfer))
    }

    /// Answers a ticket with a reply to carry by hand, and sends nothing until the sender speaks.
    /// Each call builds a new tail, so it also revives a transfer whose routes have died.
    /// `lookup` is the layer by which its link was looked up.
    pub fn accept_by_hand(
        &mut self,
        view: View,
        router: &mut Router,
        (ticket, lookup): (&Ticket, Option<TransferId>),
        folder: Place,
        supply: Supply,
    ) -> Result<Routed<(TransferId, String)>> {
        ticket.check_way(Way::Swarm)?;
        let layer =
            self.check_ticket(view, ticket)?.or(lookup).unwrap_or(tail_id_for(view, ticket));
        let plan = match supply.plan(view, router, layer) {
            Ok(plan) => plan,
            Err(shortage) => return Ok(Err(shortage)),
        };
        let id = self.accept(view, ticket, folder, Way::Swarm)?;
        router.layers.rename(layer, id);
        self.schedule.wake(id);
        let reply = self.jobs.get_mut(&id).and_then(|job| {
            job.reroute(view, router, plan);
            let message = job.transfer.reply_by_hand()?;
            job.seal(&message, &mut self.rng).map(write_reply)
        });
        let ended = || Error::new(ErrorKind::TicketUsed, "the transfer has already ended");
        Ok(Ok((id, reply.ok_or_else(ended)?)))
    }

    /// Takes in a reply that was carried by hand.
    pub fn import(&mut self, view: View, text: &str) -> Result<TransferId> {
        let packet = read_reply(text).map_err(|error| error.explain(TicketKind::Reply))?;
        let unknown = || {
            let message =
                "the reply answers no ticket of this device: import it where the ticket was made";
            Error::new(ErrorKind::UnknownTransfer, message)
        };
        let id = self.aim_of(&packet).ok_or_else(unknown)?;
        let transfer = self.get(id).filter(|t| t.nearby.is_none()).ok_or_else(unknown)?;
        if let Some(error) = TransferStatus::of(transfer).error {
            return Err(error);
        }
        let id = self.addressee(view, id, &packet).ok();
        match id.map(|id| (id, self.read_packet(view.now, id, &packet, false))) {
            Some((id, Reception::Read)) => Ok(id),
            _ => {
                let message = "another reply has already used the ticket; if that was not your \
                               receiver's, cancel the transfer";
                Err(Error::new(ErrorKind::TicketUsed, message))
            }
        }
    }

    /// Tells the maker of an offer that it is not wanted.
    pub fn decline(&mut self, view: View, ticket: &Ticket, way: Way) -> Result<TransferId> {
        let id = self.accept(view, ticket, Place::default(), way)?;
        self.stop(view.now, id, Outcome::Declined);
        Ok(id)
    }

    /// Fails if the ticket cannot be answered; gives the transfer if it already has been.
    pub fn check_ticket(&self, view: View, ticket: &Ticket) -> Result<Option<TransferId>> {
        ticket.summary()?;
        ticket.check_time(view.now)?;
        let id = self.id_of(tail_id_for(view, ticket));
        match id.and_then(|id| self.get(id)).map(|t| (t.outcome(), t.is_clearing())) {
            Some((None, _) | (_, true)) => Ok(id),
            Some((Some(Outcome::Complete), _)) => {
                let message = "this device has already received the file: a ticket works once";
                Err(Error::new(ErrorKind::TicketUsed, message))
            }
            _ => self.check_can_start(view, ticket.way()).map(|()| None),
        }
    }

    /// Fails if no transfer could start, however long one waited.
    pub fn check_can_start(&self, view: View, way: Way) -> Result<()> {
        view.check_way(way)?;
        // What others can start has limits of its own, and so have contacts.
        let is_counted = |t: &&Transfer| {
            t.outcome().is_none()
                && t.inbox.or(t.role.offer()).is_none()
                && t.role.correspondent().is_none()
                && !t.role.is_greeting()
        };
        if self.iter().filter(is_counted).count() >= MAX_TRANSFERS {
            let message =
                format!("{MAX_TRANSFERS} transfers are open, which is the limit: cancel one");
            return Err(Error::new(ErrorKind::Limit, message));
        }
        Ok(())
    }

    fn issue(
        &mut self,
        view: View,
        (router, supply): (&mut Router, Supply),
        purpose: Purpose,
        OfferOptions { life, by_link, .. }: OfferOptions,
        start: impl FnOnce(&Ticket, TicketKeys, Liveness) -> Transfer,
    ) -> Result<Routed<Issued>> {
        self.check_can_start(view, Way::Swarm)?;
        let (now, id) = (view.now, TransferId(self.rng.random()));
        // A link is better off with relays that are drawn when it is published.
        let plan = (!by_link || supply == Supply::Swarm).then(|| supply.plan(view, router, id));
        let plan = match plan.transpose() {
            Ok(plan) => plan,
            Err(shortage) => return Ok(Err(shortage)),
        };
        let own_life = router.own_descriptor(view).onion_key_until;
        let tail_life = plan.as_ref().filter(|_| !by_link).map(|plan| plan.life().min(own_life));
        let expires = expiry(now, (now.unix() + life).min(tail_life.unwrap_or(u64::MAX)));
        let tail = plan.map_or(Route::nowhere(id), |plan| router.tail(view, &plan, id, expires));
        let (ticket, keys) = self.new_ticket(tail, expires, purpose);
        let transfer = start(&ticket, keys, Liveness::new(now, &mut self.rng));
        let own_id = self.begin(transfer);
        router.layers.rename(id, own_id);
        Ok(Ok((own_id, ticket)))
    }

    fn new_ticket(&mut self, tail: Route, expires: u64, purpose: Purpose) -> (Ticket, TicketKeys) {
        let (private, secret) = (PrivateKey::random(&mut self.rng), Secret::random(&mut self.rng));
        let ticket = Ticket::new(
            tail,
            private.public(),
            secret.clone(),
            (expires, purpose),
            self.has_exchange,
        );
        let keys = TicketKeys { private, secret, ticket_hash: ticket.hash() };
        (ticket, keys)
    }
}

/// The same for the same ticket, so that a download is found again.
fn tail_id_for(view: View, ticket: &Ticket) -> TransferId {
    match ticket.way() {
        Way::Swarm => view.derive_id(&[&ticket.hash()]),
        // Else a neighbour could offer the terms of an anonymous transfer, and see who has them.
        Way::Nearby => view.derive_id(&[b"nearby", &ticket.hash()]),
    }
}

fn expiry(now: Now, latest: u64) -> u64 {
    let step = if latest > now.unix() + 10 * EXPIRY_STEP { EXPIRY_STEP } else { 1 };
    latest - latest % step
}
