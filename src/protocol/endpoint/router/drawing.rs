//! Bringing one layer up to date: its order from the census, and its descriptors from the guards.

use super::courier::Courier;
use super::inquiry::Inquiry;
use super::layer::KeptLayer;
use super::sources::{Sources, Standing, Supply};
use crate::protocol::identity::Descriptor;
use crate::protocol::onion::Picker;
use crate::protocol::time::Tick;

#[derive(Clone, Copy)]
pub(super) struct Drawing<'a> {
    pub picker: &'a Picker,
    pub sources: &'a Sources,
}

impl Drawing<'_> {
    /// Takes the next step, if the layer is due. True if the guards have just answered.
    pub fn refresh(self, layer: &mut KeptLayer, courier: &mut Courier) -> bool {
        let now = courier.view.now;
        let Some(inquiry) = &layer.inquiry else {
            if layer.is_refresh_due(now)
                && now.tick >= layer.next_try()
                && !courier.guards.is_empty()
            {
                layer.inquiry = self.inquire(layer, courier);
            }
            return false;
        };
        let Some(findings) = inquiry.findings(now) else { return false };
        let vouch = |relay: Descriptor| match self.sources.census() {
            // From then on the census has no say. Else a source that holds the deciding vote on a
            // member's range could write a bit into the link with each list that it gives.
            Some(_) if layer.has_admitted(&relay.peer()) => Some(relay),
            Some(census) => census.get(&relay.peer())?.vouch_for(&relay),
            None => courier.view.relay.sampling().is_usable(now, &relay).then_some(relay),
        };
        let vouched: Vec<_> = findings.descriptors.iter().cloned().filter_map(vouch).collect();
        if inquiry.is_for_names() {
            layer.draw_from_names(now, &vouched);
        }
        layer.inquiry = None;
        layer.on_findings(now, &findings, &vouched, self.picker, courier.rng);
        true
    }

    /// `None` while there is nothing to draw from.
    fn inquire(self, layer: &mut KeptLayer, courier: &mut Courier) -> Option<Inquiry> {
        match self.sources.supply(courier.view, Standing::GuardUp) {
            Supply::Census(census) if !courier.lane_guards.is_empty() => {
                layer.draw_from(courier.view.now, census, self.picker.spread, courier.rng);
                Some(Inquiry::for_descriptors(courier, layer.peers()))
            }
            Supply::Census(_) | Supply::NoCensus => Some(Inquiry::for_names(courier)),
            Supply::Pending => None,
        }
    }
}

/// When [`Drawing::refresh`] has its next step, unless it waits for a guard or for the census.
pub(super) fn deadline(layer: &KeptLayer, now: Tick) -> Option<Tick> {
    match &layer.inquiry {
        Some(inquiry) => Some(inquiry.deadline()),
        None => Some(layer.next_try()).filter(|due| *due > now),
    }
}
