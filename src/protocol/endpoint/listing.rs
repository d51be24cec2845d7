//! Hiding and relaying are separate choices. A relay is on public lists, and its hours and the load
//! on its line can be matched with a link's, so its owner is asked once before the two are mixed.

use serde::{Deserialize, Serialize};

use crate::protocol::proto::WarnedRecord;
use crate::protocol::storage::{DamagedRecord, Journal, Records};

pub(crate) const LISTING_RECORD: &str = "warned";

/// What the owner of a listed home has been told, and has chosen.
pub(crate) struct Listing(WarnedRecord);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum ListingStep {
    /// Only finds out whether the owner is yet to choose.
    Check,
    /// There is nobody to ask, so a warning is given in the place of the question.
    Warn,
    GoOnRelaying,
    StopRelaying,
}

impl Listing {
    pub fn read(records: &Records) -> Result<Self, DamagedRecord> {
        records.read_or_default(LISTING_RECORD).map(Self)
    }

    pub fn has_stopped_relaying(&self) -> bool {
        self.0.has_stopped_relaying
    }

    /// True if the question or the warning was due.
    pub(super) fn take(&mut self, step: ListingStep, journal: &mut Journal) -> bool {
        let before = self.0;
        match step {
            ListingStep::Check => return !before.has_chosen,
            ListingStep::Warn => self.0.of_hours = true,
            ListingStep::GoOnRelaying | ListingStep::StopRelaying => {
                let has_stopped_relaying = step == ListingStep::StopRelaying;
                self.0 = WarnedRecord { of_hours: true, has_chosen: true, has_stopped_relaying };
            }
        }
        if self.0 != before {
            journal.save(LISTING_RECORD, &self.0);
        }
        self.0 != before
    }
}
