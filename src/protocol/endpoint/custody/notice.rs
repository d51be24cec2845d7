//! Answering for a sibling that is off: with `Held` notices, and with the sibling's *last word*,
//! the latest acknowledgement or ending that it left in the squad's log.

use std::time::Duration;

use bytes::Bytes;

use super::store::Lot;
use crate::protocol::crypto::Secret;
use crate::protocol::endpoint::router::{LayerId, Outbound, Plan, Router};
use crate::protocol::endpoint::transfer::seal_held;
use crate::protocol::endpoint::view::View;
use crate::protocol::onion::{Route, TransferId};
use crate::protocol::proto::{Held, PacketHeader};
use crate::protocol::time::{Backoff, Now, Tick, earliest};

/// A notice is a cell of its own, so it waits this long for more pieces to cover.
const NOTICE_DELAY: Duration = Duration::from_millis(40);
/// The least time between two answers to messages, so that they cannot be used to flood the swarm.
const ANSWER_PAUSE: Duration = Duration::from_millis(200);
const MAX_ARRIVALS: usize = 16;
/// A holder never learns whether it is heard. So while questions keep coming, it builds its route anew,
/// with exponential back-off.
const FIRST_REPICK: Duration = Duration::from_secs(10);
const LONGEST_REPICK: Duration = Duration::from_secs(60 * 60);

pub(super) struct Notices {
    pub disk_has_failed: bool,
    way_back: Bytes,
    way_back_number: u64,
    plan: Option<Plan>,
    /// The id in the author's tail, and the route to the author.
    route: Option<(TransferId, [Outbound; 1])>,
    repick: Backoff,
    due: Option<Tick>,
    sent: Tick,
    number: u64,
    echo: u64,
    arrivals: Vec<u64>,
    is_asked: bool,
}

impl Notices {
    pub fn new(now: Now) -> Self {
        Self {
            disk_has_failed: false,
            way_back: Bytes::new(),
            way_back_number: 0,
            plan: None,
            route: None,
            repick: Backoff::new(now.tick + FIRST_REPICK, FIRST_REPICK, LONGEST_REPICK),
            due: None,
            sent: Tick::ZERO,
            number: 0,
            echo: 0,
            arrivals: Vec::new(),
            is_asked: false,
        }
    }

    pub fn due(&self) -> Option<Tick> {
        self.due
    }

    pub fn on_packet(&mut self, now: Now, header: &PacketHeader) {
        // A last word has no tail, and needs no answer.
        if header.tail.is_empty() {
            return;
        }
        if header.tail_number >= self.way_back_number && header.tail != self.way_back {
            // A copy, because a slice would keep its whole packet alive.
            self.way_back = Bytes::copy_from_slice(&header.tail);
            (self.way_back_number, self.route) = (header.tail_number, None);
        }
        self.echo = header.serial;
        self.is_asked |= header.piece.is_none();
        if header.piece.is_none() {
            self.disk_has_failed = false;
            if self.repick.fire(now) {
                self.forget_route();
            }
        }
        self.due =
            earliest([self.due, Some((now.tick + NOTICE_DELAY).max(self.sent + ANSWER_PAUSE))]);
    }

    pub fn forget_route(&mut self) {
        (self.plan, self.route) = (None, None);
    }

    pub fn on_stored(&mut self, now: Now, serial: u64) {
        if self.arrivals.len() < MAX_ARRIVALS {
            self.arrivals.push(serial);
        }
        self.due = earliest([self.due, Some(now.tick + NOTICE_DELAY)]);
    }

    pub fn is_due(&self, now: Now) -> bool {
        self.due.is_some_and(|due| due <= now.tick)
    }

    /// Sends the notice, with the sibling's last word if the author has asked. The fields of `held`
    /// that this struct tracks are filled in here. With no route the notice is dropped, and the
    /// next packet brings another.
    pub fn send(&mut self, view: View, router: &mut Router, lot: &Lot, held: Held) {
        let (now, standby) = (view.now, view.squad.standby(&lot.device));
        if self.plan.is_none() {
            let layer = standby.and_then(|standby| standby.layer_of_transfer(lot.id));
            self.plan = router.plan(view, LayerId::Siblings(lot.device, layer)).ok();
        }
        if self.route.is_none() {
            let parts = self.plan.as_ref().zip(Route::parse_tail(&self.way_back));
            self.route = parts.map(|(plan, tail)| (tail.id(), [router.join(plan, tail)]));
        }
        let Some((id, route)) = &self.route else {
            self.due = None;
            return;
        };
        router.send(now, route, |rng| {
            // It starts from the wall clock, so that it keeps rising after a restart. The lot's secret
            // offset hides that clock, which could be matched with a listed relay's.
            let offset = view.derive_id(&[b"held", &lot.held_key, &lot.id.0]).0;
            let start = now.unix_ms() + u64::from(u32::from_be_bytes(offset.as_chunks().0[0]));
            self.number = if self.number == 0 { start } else { self.number + 1 };
            (self.due, self.sent) = (None, now.tick);
            let (number, echo, arrivals) =
                (self.number, self.echo, std::mem::take(&mut self.arrivals));
            let held =
                Held { number, echo, arrivals, full: held.full || self.disk_has_failed, ..held };
            let last_word = standby.and_then(|standby| standby.last_word(&lot.held_key));
            let last_word = last_word.filter(|_| std::mem::take(&mut self.is_asked)).cloned();
            let key = Secret::parse(&lot.held_key);
            last_word.into_iter().chain(key.map(|key| seal_held(&held, &key, *id, rng)))
        });
    }
}
