//! The index of one lot's packets on disk.

use std::collections::BTreeMap;
use std::time::Duration;

use super::dispatch::Dispatch;
use super::notice::Notices;
use super::store::Place;
use crate::protocol::endpoint::transfer::Ranges;
use crate::protocol::proto::CustodyRecord;
use crate::protocol::time::{Backoff, Now};

/// The most that one packet can add to a quota.
pub(super) const PIECE_ROOM: u64 = 280 * 1024;
/// The least that a piece adds to a quota, so that tiny pieces cannot fill the memory with their
/// bookkeeping.
const MIN_CHARGE: u64 = 64 * 1024;
/// Packets without a piece. Acknowledgements are cumulative and endings are repeated, so the latest
/// few say it all.
const MAX_MESSAGES: usize = 2;
pub(super) const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum State {
    Writing,
    Stored,
    Leaving,
}

pub(super) struct Stock {
    pub expires: u64,
    pub notices: Notices,
    /// Set if the packets are the sibling's own. They then go to an inbox, and never to a sibling.
    pub dispatch: Option<Box<Dispatch>>,
    /// Delays the next handover after a sibling has answered "not now".
    pub retry: Backoff,
    items: BTreeMap<Place, Item>,
    bytes: u64,
}

struct Item {
    number: u64,
    charge: u64,
    state: State,
}

impl Stock {
    pub fn new(record: &CustodyRecord, now: Now) -> Self {
        let (expires, dispatch) = (record.expires, Dispatch::new(now, &record.link));
        let retry = Backoff::new(now.tick, FIRST_RETRY, LONGEST_RETRY);
        Self {
            expires,
            notices: Notices::new(now),
            dispatch,
            retry,
            items: BTreeMap::new(),
            bytes: 0,
        }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn contains(&self, place: Place) -> bool {
        self.items.contains_key(&place)
    }

    pub fn numbers(&self) -> impl Iterator<Item = u64> {
        self.items.values().map(|item| item.number)
    }

    /// The pieces that are safely on disk.
    pub fn pieces(&self) -> Ranges {
        let mut pieces = Ranges::default();
        for (place, item) in &self.items {
            if let (Place::Piece(piece), State::Stored | State::Leaving) = (place, item.state) {
                pieces.insert_one(*piece);
            }
        }
        pieces
    }

    /// Returns the number of a packet that this one displaces.
    pub fn insert(&mut self, place: Place, number: u64, size: u64, state: State) -> Option<u64> {
        let messages: Vec<_> =
            self.items.range(..Place::Piece(0)).map(|(place, _)| *place).collect();
        let (charge, displaced) = match place {
            Place::Piece(_) => (size.clamp(MIN_CHARGE, PIECE_ROOM), self.remove(place)),
            Place::Message(_) if messages.len() >= MAX_MESSAGES => (0, self.remove(messages[0])),
            Place::Message(_) => (0, None),
        };
        self.bytes += charge;
        self.items.insert(place, Item { number, charge, state });
        displaced
    }

    pub fn remove(&mut self, place: Place) -> Option<u64> {
        let item = self.items.remove(&place)?;
        self.bytes -= item.charge;
        Some(item.number)
    }

    pub fn set_state(&mut self, place: Place, state: State) {
        if let Some(item) = self.items.get_mut(&place) {
            item.state = state;
        }
    }

    pub fn next_stored(&self) -> Option<(Place, u64)> {
        self.stored().next()
    }

    /// The packets that could leave, in order, each with its number.
    pub fn stored(&self) -> impl Iterator<Item = (Place, u64)> {
        let stored = self.items.iter().filter(|(_, item)| item.state == State::Stored);
        stored.map(|(place, item)| (*place, item.number))
    }
}
