//! A transfer that has ended: how long it is listed, and how little of it is stored.
//!
//! The *history* is the ended transfers that `status` and `wait` still know. Each is under an id of
//! this device's own, with nothing that its ticket says.

use super::disk::Retry;
use super::{Placed, Summary};
use crate::protocol::proto::Outcome;
use crate::protocol::time::{DAY, Now};

/// It then goes at the next midnight in UTC, so that its record does not show when it ended.
const HISTORY_LIFE: u64 = 3 * DAY;
const SIZE_BITS: u32 = 3;

#[derive(Default)]
pub(super) struct Ending {
    pub outcome: Outcome,
    pub by_peer: bool,
    pub duration_ms: u64,
    /// Whether the other side is known to have heard of the ending.
    pub is_confirmed: bool,
    /// Whether partial data is still being removed.
    pub is_clearing: bool,
    /// Set while its disk keeps that from being done.
    pub leftover: Option<Retry>,
    /// What went wrong on this device, where that is known.
    pub detail: Option<String>,
    pub placed: Option<Placed>,
    /// What a complete delivery held, until it has been filed.
    pub delivered: Option<Box<Summary>>,
    pub is_forward_secret: Option<bool>,
    /// In Unix seconds; 0 once the history has lost it.
    pub listed_until: u64,
    /// It was read from the store, which keeps no exact size.
    pub is_recalled: bool,
}

/// For a transfer that ends now.
pub(super) fn end_of_listing(now: Now) -> u64 {
    (now.unix() + HISTORY_LIFE).next_multiple_of(DAY)
}

/// Down to three binary digits, since an exact size would tell which ticket it was.
pub(super) fn rounded(size: u64) -> u64 {
    let dropped = (u64::BITS - size.leading_zeros()).saturating_sub(SIZE_BITS);
    size >> dropped << dropped
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_size_keeps_three_binary_digits() {
        let sizes = [0, 7, 9, 1_234_567, u64::MAX].map(super::rounded);
        assert_eq!(sizes, [0, 7, 8, 1 << 20, 7 << 61]);
    }
}
