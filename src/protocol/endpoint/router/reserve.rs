//! Layers that are drawn ahead of need. With them a link is ready at once, a question to the guards
//! does not announce one, and a ticket can be made with no network.

use std::collections::VecDeque;

use super::courier::Courier;
use super::drawing::{self, Drawing};
use super::layer::KeptLayer;
use crate::protocol::census::Census;
use crate::protocol::proto::ReserveRecord;
use crate::protocol::storage::{DamagedRecord, Journal, Records};
use crate::protocol::time::{Now, Tick};

const RESERVE: &str = "reserve";
const LAYERS: usize = 3;
/// Whoever waits for a layer asks again within this time.
const WAITING: Tick = Tick::from_secs(10 * 60);

#[derive(Default)]
pub(super) struct Reserve {
    /// They are used in this order. Else a guard could choose among them, by the descriptors that it gives.
    layers: VecDeque<KeptLayer>,
    /// The size of the census that they were drawn from; 0 if they are of guards' names.
    drawn_from: usize,
    /// When a layer was last asked for, and none was ready.
    missed: Option<Tick>,
    has_changed: bool,
}

impl Reserve {
    pub fn start(records: &Records) -> Result<Self, DamagedRecord> {
        let ReserveRecord { layers, drawn_from } = records.read_or_default(RESERVE)?;
        let layers = layers.into_iter().take(LAYERS).map(KeptLayer::from_record).collect();
        Ok(Self { layers, drawn_from: drawn_from as usize, missed: None, has_changed: false })
    }

    /// The next layer, if the guards have lately given its descriptors.
    pub fn take(&mut self, now: Now) -> Option<KeptLayer> {
        self.ask(now).then(|| self.take_as_stored(now))?
    }

    /// Whether the next layer is ready. If not, it counts as waited for.
    pub fn ask(&mut self, now: Now) -> bool {
        let is_ready =
            |layer: &KeptLayer| !layer.is_refresh_due(now) && !layer.members(now).is_empty();
        self.missed = (!self.layers.front().is_some_and(is_ready)).then_some(now.tick);
        self.missed.is_none()
    }

    /// Whether a layer is waited for, and the guards give too few descriptors for it.
    pub fn lacks_descriptors(&self, now: Now) -> bool {
        self.missed.is_some_and(|at| now.since(at) < WAITING)
            && self.layers.front().is_some_and(KeptLayer::lacks_descriptors)
    }

    /// The next layer, if any member can still be sealed to.
    pub fn take_as_stored(&mut self, now: Now) -> Option<KeptLayer> {
        let layer = self.layers.pop_front_if(|layer| !layer.members(now).is_empty())?;
        self.has_changed = true;
        Some(layer)
    }

    /// Call when the guards are given up, since they know these layers.
    pub fn discard(&mut self) {
        self.has_changed |= !self.layers.is_empty();
        self.layers.clear();
    }

    pub fn layers_mut(&mut self) -> impl Iterator<Item = &mut KeptLayer> {
        self.layers.iter_mut()
    }

    pub fn has_work(&self, now: Now) -> bool {
        self.layers.len() < LAYERS || self.layers.iter().any(|layer| layer.is_refresh_due(now))
    }

    /// Call when the census may have changed. A layer from a swarm of another size, or from names,
    /// would set its link apart.
    pub fn on_census(&mut self, census: Option<&Census>) {
        let size = census.map_or(0, Census::len);
        if 4 * size.abs_diff(self.drawn_from) > self.drawn_from {
            self.discard();
            self.drawn_from = size;
        }
    }

    /// Call while a guard is up. True if a layer may have become ready.
    pub fn advance(&mut self, courier: &mut Courier, drawing: Drawing) -> bool {
        self.on_census(drawing.sources.census());
        self.layers.resize_with(LAYERS, KeptLayer::default);
        let mut has_news = false;
        for layer in &mut self.layers {
            has_news |= drawing.refresh(layer, courier);
        }
        self.has_changed |= has_news;
        has_news
    }

    pub fn save(&mut self, journal: &mut Journal) {
        if std::mem::take(&mut self.has_changed) {
            let layers = self.layers.iter().map(KeptLayer::to_record).collect();
            journal.save(RESERVE, &ReserveRecord { layers, drawn_from: self.drawn_from as u32 });
        }
    }

    pub fn deadline(&self, now: Now) -> Option<Tick> {
        let next = |layer| drawing::deadline(layer, now.tick);
        let refill = (self.layers.len() < LAYERS).then_some(now.tick);
        self.layers.iter().filter_map(next).chain(refill).min()
    }
}
