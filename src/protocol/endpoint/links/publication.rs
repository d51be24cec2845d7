//! The owner's side of a link: what its record should say, and whether the DHT has it.

use std::time::Duration;

use bytes::Bytes;
use rand::RngExt;

use super::postage::Postage;
use super::request::Finding;
use crate::protocol::crypto::{Rng, Secret};
use crate::protocol::dht::{DhtRecord, Signer};
use crate::protocol::endpoint::transfer::Link;
use crate::protocol::proto::{self, Outcome, TicketKind, link_content::Kind};
use crate::protocol::time::{Backoff, DAY, Now, Tick, earliest};
use crate::protocol::transport::DhtKey;

/// A tail ages with its relays, so it is replaced after one to two times this. Each link has its
/// own times, which nobody else can foresee.
const RENEWAL: u64 = DAY / 2;
/// A change of guards or address replaces the tail no more often than this.
const RENEWAL_PAUSE: Duration = Duration::from_secs(10);
const FIRST_RETRY: Duration = Duration::from_secs(60);
const LONGEST_RETRY: Duration = Duration::from_secs(60 * 60);
/// The sequence of the record that says that a link has ended.
const FINAL: u64 = u64::MAX;

pub(crate) struct Publication {
    /// Until the link has ended.
    live: Option<Live>,
    pub expires: u64,
    record: Option<DhtRecord>,
    is_confirmed: bool,
    is_being_put: bool,
    retry: Backoff,
    next_renewal: Tick,
    pub postage: Postage,
    pub has_changed: bool,
}

struct Live {
    link: Link,
    seed: Secret,
    /// The body of the invitation, or of the ticket without its tail.
    body: Vec<u8>,
    renewed: u64,
    /// A hash of what the tail depends on.
    fingerprint: u64,
    has_been_fetched: bool,
    /// It was handed over before that.
    is_revealed: bool,
    /// The link is inside a ticket that was handed over whole. It has no record until that ticket's
    /// tail is out of date.
    is_of_ticket: bool,
    /// For siblings: the next record, and the candidates that its tail adds.
    spare: Option<(Bytes, Vec<Vec<u8>>)>,
}

impl Publication {
    pub fn new(kind: TicketKind, expires: u64, body: Vec<u8>, now: Now, rng: &mut Rng) -> Self {
        let seed = Secret::random(rng);
        let link = Link::new(kind, expires, Signer::key_for(&seed), rng.random());
        let live = Live {
            link,
            seed,
            body,
            renewed: 0,
            fingerprint: 0,
            has_been_fetched: false,
            is_revealed: false,
            is_of_ticket: false,
            spare: None,
        };
        Self::with(Some(live), expires, now)
    }

    /// Has it wait until the tail with this fingerprint is out of date.
    pub fn lie_dormant(&mut self, now: Now, fingerprint: u64) {
        if let Some(live) = &mut self.live {
            (live.is_of_ticket, live.fingerprint, live.renewed) = (true, fingerprint, now.unix());
        }
    }

    pub fn is_of_ticket(&self) -> bool {
        self.live.as_ref().is_some_and(|live| live.is_of_ticket)
    }

    /// The link, whether or not it leads anywhere yet.
    pub fn unconfirmed_link(&self) -> Option<&Link> {
        self.live.as_ref().map(|live| &live.link)
    }

    /// The link, once it is published or has been revealed.
    pub fn link(&self) -> Option<&Link> {
        self.live
            .as_ref()
            .filter(|live| (live.has_been_fetched || live.is_revealed) && !live.is_of_ticket)
            .map(|live| &live.link)
    }

    /// Whether a record has been fetched back from the DHT.
    pub fn is_published(&self) -> bool {
        self.live.as_ref().is_some_and(|live| live.has_been_fetched)
    }

    pub fn reveal(&mut self) {
        self.live.iter_mut().for_each(|live| live.is_revealed = true);
        self.has_changed = true;
    }

    /// Has a put that failed tried again at once.
    pub fn resume(&mut self, now: Now) {
        self.retry = Backoff::new(now.tick, FIRST_RETRY, LONGEST_RETRY);
    }

    pub fn record(&self) -> Option<&DhtRecord> {
        self.record.as_ref()
    }

    pub fn has_ended(&self) -> bool {
        self.live.is_none()
    }

    /// Whether the link has ended, and the DHT has the record that says so, or never had one.
    pub fn is_over(&self) -> bool {
        self.has_ended() && (self.is_confirmed || self.record.is_none())
    }

    pub fn needs_renewal(&self, now: Now, fingerprint: u64) -> bool {
        let is_stale = |live: &Live| {
            live.fingerprint != fingerprint
                || (self.record.is_some() && now.unix().abs_diff(live.renewed) >= live.tail_life())
        };
        now.tick >= self.next_renewal && self.live.as_ref().is_some_and(is_stale)
    }

    /// When a renewal may next become due.
    pub fn next_look(&self, now: Now) -> Option<Tick> {
        let aged = self
            .live
            .as_ref()
            .and_then(|live| now.tick_at(live.renewed.saturating_add(live.tail_life())));
        [Some(self.next_renewal), aged].into_iter().flatten().filter(|due| *due > now.tick).min()
    }

    /// `rest` is added to the body. Protobuf reads two messages that are joined as one.
    pub fn renew(&mut self, now: Now, fingerprint: u64, rest: &[u8], rng: &mut Rng) {
        let Some(live) = &mut self.live else { return };
        (live.fingerprint, live.renewed, self.next_renewal) =
            (fingerprint, now.unix(), now.tick + RENEWAL_PAUSE);
        live.spare = None;
        // The number between is the spare's.
        let sequence = self.record.as_ref().map_or(0, |record| record.sequence.saturating_add(2));
        let content = Kind::Body([&live.body, rest].concat());
        self.sign(now, sequence, content, rng);
    }

    /// The spare, if its tail adds these candidates.
    pub fn spare(&self, candidates: &[Vec<u8>]) -> Option<&Bytes> {
        let (record, listed) = self.live.as_ref()?.spare.as_ref()?;
        (listed == candidates).then_some(record)
    }

    /// As [`Self::renew`], for a record that is not put. It does nothing before the first record.
    pub fn sign_spare(&mut self, now: Now, candidates: Vec<Vec<u8>>, rest: &[u8], rng: &mut Rng) {
        let (Some(live), Some(record)) = (&mut self.live, &self.record) else { return };
        let content = Kind::Body([&live.body, rest].concat());
        let sequence = record.sequence.saturating_add(1);
        let spare = live.sign(now, sequence, content, &mut self.postage, rng);
        (live.spare, self.has_changed) = (Some((spare.encoded, candidates)), true);
    }

    /// Signs a last record, if there has been any, and forgets the keys.
    pub fn end(&mut self, now: Now, outcome: Outcome, rng: &mut Rng) {
        if self.record.is_some() {
            self.sign(now, FINAL, Kind::Ended(outcome.into()), rng);
        }
        self.live = None;
    }

    /// The record to put now. [`Self::on_put`] must follow.
    pub fn poll_put(&mut self, now: Now) -> Option<DhtRecord> {
        self.put_deadline().filter(|due| *due <= now.tick)?;
        self.retry.fire(now);
        self.is_being_put = true;
        self.record.clone()
    }

    pub fn on_put(&mut self, finding: Finding) {
        self.is_being_put = false;
        if finding == Finding::Nothing && !self.has_ended() {
            self.postage.on_turned_down();
        }
        let (Finding::Found(found), Some(own)) = (finding, &self.record) else { return };
        if found == *own {
            (self.is_confirmed, self.has_changed) = (true, true);
            self.live.iter_mut().for_each(|live| live.has_been_fetched = true);
        } else if let Some(live) = self.live.as_mut().filter(|_| found.sequence >= own.sequence) {
            // This device signed the found record before a crash or a restored backup, and must
            // sign one with a higher sequence.
            (self.record, self.is_confirmed, live.renewed) = (Some(found), true, 0);
        }
    }

    /// Works on a better stamp if one is needed, and signs the record anew once it has that.
    pub fn advance_postage(&mut self, now: Now, rng: &mut Rng) {
        let Some((live, record)) = self.live.as_mut().zip(self.record.as_ref()) else { return };
        if self.postage.advance(now, rng)
            && let Some(content) = live.link.locator().open(record)
        {
            live.spare = None;
            self.sign(now, record.sequence.saturating_add(2), content, rng);
        }
    }

    /// The key to look up now, to see whether the record has stayed. [`Self::on_check`] must follow.
    pub fn poll_check(&mut self, now: Now, rng: &mut Rng) -> Option<DhtKey> {
        let record = self.record.as_ref().filter(|_| self.is_checked())?;
        self.postage.is_check_due(now, rng).then_some(record.key)
    }

    pub fn on_check(&mut self, now: Now, finding: Finding) {
        if finding == Finding::Nothing && self.is_checked() {
            self.is_confirmed = false;
            self.resume(now);
        }
    }

    pub fn deadline(&self) -> Option<Tick> {
        let search = self.postage.search_deadline().filter(|_| !self.has_ended());
        let check = self.postage.check_deadline().filter(|_| self.is_checked());
        earliest([self.put_deadline(), search, check])
    }

    fn put_deadline(&self) -> Option<Tick> {
        (self.record.is_some() && !self.is_confirmed && !self.is_being_put)
            .then(|| self.retry.due())
    }

    fn is_checked(&self) -> bool {
        self.is_confirmed && !self.has_ended()
    }

    pub fn to_record(&self) -> proto::PublicationRecord {
        let live = self.live.as_ref().map(|live| proto::LivePublicationRecord {
            link: live.link.to_text(),
            seed: live.seed.expose().to_vec(),
            body: live.body.clone(),
            renewed: live.renewed,
            way: live.fingerprint,
            has_been_fetched: live.has_been_fetched,
            is_revealed: live.is_revealed,
            is_of_ticket: live.is_of_ticket,
            spare: live.spare.as_ref().map(|(record, _)| record.to_vec()).unwrap_or_default(),
            spare_candidates: live
                .spare
                .as_ref()
                .map(|(_, peers)| peers.clone())
                .unwrap_or_default(),
        });
        let record = self.record.as_ref().map(|record| record.encoded.clone()).unwrap_or_default();
        proto::PublicationRecord {
            live,
            expires: self.expires,
            record,
            confirmed: self.is_confirmed,
        }
    }

    pub fn from_record(stored: proto::PublicationRecord, now: Now) -> Option<Self> {
        let live = |live: proto::LivePublicationRecord| {
            let proto::LivePublicationRecord {
                body,
                renewed,
                way: fingerprint,
                has_been_fetched,
                is_revealed,
                is_of_ticket,
                spare,
                spare_candidates,
                ..
            } = live;
            let spare = (!spare.is_empty()).then(|| (spare.into(), spare_candidates));
            let (link, seed) = (Link::parse(&live.link).ok()?, Secret::parse(&live.seed)?);
            Some(Some(Live {
                link,
                seed,
                body,
                renewed,
                fingerprint,
                has_been_fetched,
                is_revealed,
                is_of_ticket,
                spare,
            }))
        };
        let record = DhtRecord::verify(stored.record);
        Some(Self {
            postage: Postage::of(record.as_ref()),
            record,
            is_confirmed: stored.confirmed,
            has_changed: false,
            ..Self::with(stored.live.map_or(Some(None), live)?, stored.expires, now)
        })
    }

    fn with(live: Option<Live>, expires: u64, now: Now) -> Self {
        Self {
            live,
            expires,
            record: None,
            is_confirmed: false,
            is_being_put: false,
            retry: Backoff::new(now.tick, FIRST_RETRY, LONGEST_RETRY),
            next_renewal: now.tick,
            postage: Postage::default(),
            has_changed: true,
        }
    }

    fn sign(&mut self, now: Now, sequence: u64, content: Kind, rng: &mut Rng) {
        let Some(live) = &self.live else { return };
        self.record = Some(live.sign(now, sequence, content, &mut self.postage, rng));
        self.retry = Backoff::new(now.tick, FIRST_RETRY, LONGEST_RETRY);
        (self.is_confirmed, self.has_changed) = (false, true);
    }
}

impl Live {
    fn tail_life(&self) -> u64 {
        let lot = self.seed.derive("spores/1 renewal").mac(&[&self.renewed.to_be_bytes()]);
        RENEWAL + u64::from_be_bytes(lot.as_bytes().as_chunks().0[0]) % RENEWAL
    }

    fn sign(
        &self,
        now: Now,
        sequence: u64,
        content: Kind,
        postage: &mut Postage,
        rng: &mut Rng,
    ) -> DhtRecord {
        let signer = Signer::new(&self.seed, self.link.locator());
        let stamp_for = |challenge, rng: &mut Rng| postage.stamp_for(challenge, rng);
        signer.sign_stamped(now, sequence, self.link.expires(), content, stamp_for, rng)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::crypto::test_rng;

    #[test]
    fn a_link_is_given_out_once_its_sealed_record_can_be_fetched() {
        let (rng, now) = (&mut test_rng(1), Now::test(0));
        let mut publication =
            Publication::new(TicketKind::Offer, u64::MAX, b"ticket".into(), now, rng);
        publication.renew(now, 0, &[], rng);
        let record = publication.poll_put(now).unwrap();
        assert!(publication.link().is_none(), "it cannot be fetched yet");
        publication.on_put(Finding::Found(record.clone()));
        let locator = publication.link().unwrap().locator();
        assert_eq!(locator.open(&record), Some(Kind::Body(b"ticket".into())));
        assert!(!record.encoded.windows(6).any(|run| run == b"ticket"));
    }
}
