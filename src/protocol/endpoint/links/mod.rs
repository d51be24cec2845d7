//! Links: one line that leads to a ticket, kept in the swarm's Kademlia DHT.
//!
//! The DHT sees a public key and a blob of one size. Puts and gets go by way of the guards to the
//! members of the link's layer, which act as proxies.

mod client;
mod lookup;
mod postage;
mod publication;
mod rendezvous;
mod request;
mod sharing;
mod stand_in;

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rand::SeedableRng;

use client::{Cause, DhtClient};
pub(crate) use lookup::with_link;
use publication::Publication;
use request::{Finding, Task};
use stand_in::StandIn;

use super::event::Event;
use super::router::{LayerId, Router};
use super::squad::Invitation;
use super::transfer::{Link, Ticket, Transfer};
use super::transfers::{Transfers, Turn};
use super::view::{Routed, View};
use crate::protocol::crypto::Rng;

use crate::protocol::error::Result;
use crate::protocol::identity::Descriptor;
use crate::protocol::onion::TransferId;
use crate::protocol::proto::TicketKind;
use crate::protocol::storage::{DamagedRecord, Journal, Records};
use crate::protocol::time::{Now, Tick, earliest};
use crate::protocol::weakness::Weakness;

const LINK: &str = "link/";
/// A finding that nobody has come for is dropped after this.
const FINDING_LIFE: Duration = Duration::from_secs(5);
const MAX_REQUESTS: usize = 1024;

pub(crate) struct Links {
    publications: BTreeMap<TransferId, Publication>,
    /// When the publications next need a look.
    next_review: Option<Tick>,
    /// At the last review a link needed a new tail, and there was no route for one.
    lacks_route: bool,
    pub dht: DhtClient,
    /// What users' look-ups have found, and when.
    findings: Vec<(Link, Finding, Tick)>,
    /// The same for deliveries that seek their inbox.
    inboxes: Vec<(TransferId, Link, Finding)>,
    stand_in: StandIn,
    rng: Rng,
}

impl Links {
    pub fn start(records: &Records, now: Now, mut rng: Rng) -> Result<Self, DamagedRecord> {
        let parse = |(name, record): (&str, _)| {
            TransferId::from_text(name)
                .zip(Publication::from_record(record, now))
                .ok_or_else(|| DamagedRecord(format!("{LINK}{name}")))
        };
        Ok(Self {
            publications: records
                .read_all(LINK)?
                .into_iter()
                .map(parse)
                .collect::<Result<_, _>>()?,
            next_review: Some(Tick::ZERO),
            lacks_route: false,
            dht: DhtClient::new(Rng::from_rng(&mut rng)),
            findings: Vec::new(),
            inboxes: Vec::new(),
            stand_in: StandIn::new(now),
            rng,
        })
    }

    /// The link of a transfer or an invitation, once it is published or revealed.
    pub fn link(&self, id: TransferId) -> Option<String> {
        self.publications.get(&id)?.link().map(Link::to_text)
    }

    /// Whether it has a link, or one that is being withdrawn.
    pub fn has(&self, id: TransferId) -> bool {
        self.publications.contains_key(&id)
    }

    pub fn is_published(&self, id: TransferId) -> bool {
        self.publications.get(&id).is_some_and(Publication::is_published)
    }

    /// Has a link given out though it is not published.
    pub fn reveal(&mut self, id: TransferId) {
        self.publications.entry(id).and_modify(Publication::reveal);
        self.review_soon();
    }

    /// Call when the swarm is in reach again.
    pub fn resume(&mut self, now: Now) {
        self.publications.values_mut().for_each(|publication| publication.resume(now));
        self.review_soon();
    }

    /// Whether the DHT has yet to confirm that this link has ended.
    pub fn is_withdrawing(&self, id: TransferId) -> bool {
        self.publications.get(&id).is_some_and(Publication::has_ended)
    }

    /// The ids of the layers that links use.
    pub fn layers(&self) -> impl Iterator<Item = TransferId> {
        self.publications.keys().copied()
    }

    /// Gives the ticket a link. One that is not handed over `by_link` has it as a way back alone.
    pub fn publish(
        &mut self,
        view: View,
        router: &Router,
        (id, ticket, kind): (TransferId, &mut Ticket, TicketKind),
        by_link: bool,
    ) {
        let (body, rng) = (ticket.body_without_tail(), &mut self.rng);
        let mut publication = Publication::new(kind, ticket.expires, body, view.now, rng);
        publication.postage.is_withheld = view.weaknesses.has(Weakness::NoStamps);
        let now = view.now;
        match by_link {
            // It gets its first record once there is a route.
            true if ticket.lacks_tail() => {}
            true => publication.renew(
                now,
                router.fingerprint(view, id),
                &Ticket::body_of_tail(&ticket.tail),
                rng,
            ),
            false => publication.lie_dormant(now, router.fingerprint(view, id)),
        }
        ticket.link = publication.unconfirmed_link().map(Link::to_text).unwrap_or_default();
        self.publications.insert(id, publication);
        self.review_soon();
    }

    /// The invitation's link. Ask again while it is `Ok(None)`.
    pub fn publish_invitation(
        &mut self,
        view: View,
        router: &mut Router,
        invitation: &Invitation,
    ) -> Routed<Option<String>> {
        let (kind, body, rng) = (TicketKind::Invitation, invitation.to_body(), &mut self.rng);
        let id = view.derive_id(&[&body]);
        if let Entry::Vacant(place) = self.publications.entry(id) {
            router.dht_routes(view, LayerId::Own(id), id)?;
            let mut publication = Publication::new(kind, invitation.expires, body, view.now, rng);
            publication.renew(view.now, 0, &[], rng);
            place.insert(publication);
            self.review_soon();
        }
        Ok(self.link(id))
    }

    /// The text of the ticket or invitation behind a link. Ask again while it is `Ok(None)`.
    pub fn look_up(&mut self, view: View, link: &Link) -> Result<Option<String>> {
        lookup::check(view, link)?;
        if let Some(place) = self.findings.iter().position(|(sought, ..)| sought == link) {
            return lookup::read(view, link, self.findings.swap_remove(place).1).map(Some);
        }
        if self.dht.len() < MAX_REQUESTS {
            self.dht.start_once(
                view.now,
                Cause::Lookup(link.clone()),
                LayerId::Own(layer_of_lookup(view, link)),
                Task::Get(link.locator().key),
            );
        }
        Ok(None)
    }

    /// Looks up the inbox that a delivery is to go to.
    pub fn seek_inbox(&mut self, now: Now, delivery: TransferId, layer: LayerId, link: Link) {
        let task = Task::Get(link.locator().key);
        self.dht.start_once(now, Cause::Inbox(delivery, link), layer, task);
    }

    /// What came of that, for each delivery.
    pub fn take_inboxes(&mut self, view: View) -> Vec<(TransferId, Result<Ticket>)> {
        let read = |(id, link, finding)| {
            (id, lookup::read(view, &link, finding).and_then(|text| Ok(Ticket::parse(&text)?)))
        };
        self.inboxes.drain(..).map(read).collect()
    }

    /// Call when what a tail depends on may have changed.
    pub fn review_soon(&mut self) {
        self.next_review = Some(Tick::ZERO);
    }

    /// Call on news from the relay. Anyone who can reach the device can cause that, so it must not
    /// set the moment at which a working link is published anew.
    pub fn on_relays_news(&mut self) {
        if self.lacks_route {
            self.review_soon();
        }
    }

    /// Call once a round.
    pub fn refresh_for_siblings(&mut self, view: View) {
        self.stand_in.refresh(view, &mut self.dht);
        self.review_soon();
    }

    /// Gives each request that has ended to whatever asked for it.
    pub fn read_findings(
        &mut self,
        now: Now,
        transfers: &mut Transfers,
        events: &mut BTreeSet<Event>,
    ) {
        self.findings.retain(|(.., since)| now.since(*since) < FINDING_LIFE);
        for finding in self.dht.take_findings(now) {
            events.insert(Event::Link);
            match finding {
                (Cause::Publication(id), finding) => {
                    self.publications
                        .entry(id)
                        .and_modify(|publication| publication.on_put(finding));
                    self.review_soon();
                }
                (Cause::Check(id), finding) => {
                    if let Some(publication) = self.publications.get_mut(&id) {
                        publication.on_check(now, finding);
                    }
                    self.review_soon();
                }
                (Cause::SiblingsSpare(key), Finding::Nothing | Finding::NoAnswer) => {
                    self.stand_in.on_failure(&key)
                }
                (Cause::Lookup(link), finding) => self.findings.push((link, finding, now.tick)),
                (Cause::Inbox(id, link), finding) => self.inboxes.push((id, link, finding)),
                (Cause::Refetch(id), Finding::Found(record)) => {
                    transfers.get_mut(id).and_then(|t| rendezvous::on_refetched(now, t, &record));
                }
                (Cause::Seeking(id), Finding::Found(record)) => {
                    transfers.get_mut(id).and_then(|t| rendezvous::on_sought(now, t, &record));
                }
                _ => {}
            }
        }
    }

    pub fn on_turn(&mut self, now: Now, transfers: &Transfers, turn: &Turn) {
        for id in &turn.rerouted {
            if let Some((transfer, tail)) = transfers.get(*id).zip(transfers.own_tail(*id)) {
                rendezvous::on_rerouted(now, &mut self.dht, transfer, tail, &mut self.rng);
            }
        }
        let has_outlived = |id: &TransferId| {
            self.publications.get(id).is_some_and(|publication| !publication.has_ended())
                && transfers.get(*id).and_then(Transfer::outcome).is_some()
        };
        if turn.touched.iter().any(has_outlived) {
            self.review_soon();
        }
    }

    /// Brings each link into line with its transfer, if that is due. Returns those that changed.
    pub fn review(
        &mut self,
        view: View,
        router: &mut Router,
        transfers: &Transfers,
        journal: &mut Journal,
    ) -> Vec<TransferId> {
        let (now, mut changed) = (view.now, Vec::new());
        if self.next_review.take_if(|due| *due <= now.tick).is_none() {
            return changed;
        }
        let Self { publications, dht, stand_in, rng, lacks_route, .. } = &mut *self;
        *lacks_route = false;
        stand_in.review(view, router, dht);
        publications.retain(|&id, publication| {
            let sequence = publication.record().map(|record| record.sequence);
            publication.advance_postage(now, rng);
            // An invitation has no transfer, and its link never changes.
            match transfers.get(id).map(|transfer| (transfer.outcome(), transfer)) {
                Some((Some(outcome), _)) if !publication.has_ended() => {
                    publication.end(now, outcome, rng)
                }
                // Whoever has the ticket gets new tails with each message.
                Some((None, t)) if t.channel().is_some() && publication.is_of_ticket() => {}
                Some((None, transfer)) if !view.doubts_clock() => {
                    keep_current(view, router, transfer, publication, rng);
                    *lacks_route |= publication.needs_renewal(now, router.fingerprint(view, id));
                }
                _ => {}
            }
            // An older record that is still on its way would only hold the new one up.
            if publication.record().map(|record| record.sequence) != sequence {
                dht.abandon(&Cause::Publication(id));
                dht.abandon(&Cause::Check(id));
                publication.on_put(Finding::NoAnswer);
            }
            if let Some(record) = publication.poll_put(now) {
                dht.start(now, Cause::Publication(id), LayerId::Own(id), Task::Put(record));
            }
            if let Some(key) = publication.poll_check(now, rng) {
                dht.start_once(now, Cause::Check(id), LayerId::Own(id), Task::Get(key));
            }
            let has_expired = now.unix() >= publication.expires && !view.doubts_clock();
            let is_kept = !has_expired && !publication.is_over();
            if std::mem::take(&mut publication.has_changed) || !is_kept {
                let record = is_kept.then(|| publication.to_record());
                journal.replace(format!("{LINK}{id}"), record, !is_kept || publication.has_ended());
                changed.push(id);
            }
            is_kept
        });
        let due = |p: &Publication| earliest([p.deadline(), p.next_look(now)]);
        self.next_review =
            earliest(self.publications.values().map(due).chain([self.stand_in.deadline()]));
        changed
    }

    pub fn deadline(&self) -> Option<Tick> {
        self.next_review
    }
}

/// The layer by which a link is looked up. The transfer that follows takes it over.
pub(crate) fn layer_of_lookup(view: View, link: &Link) -> TransferId {
    view.derive_id(&[b"look-up", &link.locator().key])
}

/// Gives an open link a new tail and a new spare, if it needs them and a guard is up.
fn keep_current(
    view: View,
    router: &mut Router,
    &Transfer { id, tail_id, .. }: &Transfer,
    publication: &mut Publication,
    rng: &mut Rng,
) {
    let (now, expires) = (view.now, publication.expires);
    if publication.needs_renewal(now, router.fingerprint(view, id)) {
        let Ok(plan) = router.plan(view, LayerId::Own(id)) else { return };
        let tail = Ticket::body_of_tail(&router.tail(view, &plan, tail_id, expires));
        publication.renew(now, router.fingerprint(view, id), &tail, rng);
    }
    let candidates = ids(&router.spare_candidates(now));
    if !view.squad.is_alone()
        && !candidates.is_empty()
        && publication.record().is_some()
        && publication.spare(&candidates).is_none()
        && let Ok(tail) = router.spare_tail(view, id, tail_id, expires)
    {
        publication.sign_spare(now, candidates, &Ticket::body_of_tail(&tail), rng);
    }
}

fn ids(devices: &[Descriptor]) -> Vec<Vec<u8>> {
    devices.iter().map(|device| device.peer().to_bytes()).collect()
}
