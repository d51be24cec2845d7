//! One draw for each link: its layer serves both directions, and all its deliveries, refusals,
//! notices and DHT requests. So what a link's holder can provoke shows no new relay, and what two
//! links show has nothing in common.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;

use super::courier::Courier;
use super::drawing::{self, Drawing};
use super::layer::KeptLayer;
use super::probe::ProbeStep;
use super::reserve::Reserve;
use super::vetting::Vetting;
use crate::protocol::endpoint::view::{Routed, Shortage};
use crate::protocol::onion::{Layer, TransferId};
use crate::protocol::storage::{DamagedRecord, Journal, Records};
use crate::protocol::time::{Now, Tick, earliest};
use crate::protocol::transport::RequestId;

const LAYER: &str = "layer/";
const ECHO_LIFE: Duration = Duration::from_secs(60);

pub(crate) struct Layers {
    /// By the id of the transfer, or of whatever else they were drawn for.
    kept: BTreeMap<TransferId, KeptLayer>,
    pub(super) reserve: Reserve,
    /// Those that are being probed, or whose descriptors are being fetched.
    ailing: BTreeSet<TransferId>,
    /// By the id that each will come back with: its layer, and when it was sent.
    echoes: BTreeMap<TransferId, (TransferId, Tick)>,
    unsaved: BTreeSet<TransferId>,
    /// Those that are kept in memory alone, each with whether its record has been erased.
    unstored: BTreeMap<TransferId, bool>,
    /// Those whose members have changed.
    replaced: Vec<TransferId>,
}

impl Layers {
    pub(super) fn start(records: &Records) -> Result<Self, DamagedRecord> {
        let read = |(name, record): (&str, _)| {
            let id = TransferId::from_text(name)
                .ok_or_else(|| DamagedRecord(format!("{LAYER}{name}")))?;
            Ok((id, KeptLayer::from_record(record)))
        };
        let kept = records.read_all(LAYER)?.into_iter().map(read).collect::<Result<_, _>>()?;
        let (ailing, echoes, unsaved, unstored, replaced) = Default::default();
        Ok(Self {
            kept,
            reserve: Reserve::start(records)?,
            ailing,
            echoes,
            unsaved,
            unstored,
            replaced,
        })
    }

    /// None if no layer has been drawn for this id.
    pub fn members(&self, now: Now, id: TransferId) -> Layer {
        self.kept.get(&id).map(|layer| layer.members(now)).unwrap_or_default()
    }

    /// Whether guards chose some of its members.
    pub fn is_named(&self, id: TransferId) -> bool {
        self.kept.get(&id).is_some_and(|layer| layer.is_named)
    }

    /// Whether a layer that is needed cannot be used, because the guards give too few descriptors.
    pub fn lacks_descriptors(&self, now: Now) -> bool {
        let mut ailing = self.ailing.iter().filter_map(|id| self.kept.get(id));
        self.reserve.lacks_descriptors(now)
            || ailing.any(|layer| layer.lacks_descriptors() && layer.members(now).is_empty())
    }

    /// The layer's members. At the first call it is taken from the reserve by `take`. It is then kept
    /// for `life` seconds, or for as long as [`Self::review`] is told that it is needed.
    pub(super) fn require(
        &mut self,
        now: Now,
        (id, life): (TransferId, u64),
        take: fn(&mut Reserve, Now) -> Option<KeptLayer>,
    ) -> Routed<Layer> {
        if !self.kept.contains_key(&id) {
            let mut layer = take(&mut self.reserve, now).ok_or(Shortage::Looking)?;
            layer.is_open = true;
            self.kept.insert(id, layer);
        }
        let layer = self.kept.get_mut(&id).ok_or(Shortage::Looking)?;
        if layer.kept_until < now.unix() + life / 2 {
            layer.kept_until = now.unix() + life;
            self.unsaved.insert(id);
        }
        let members = layer.members(now);
        if members.is_empty() {
            layer.refresh_soon();
            self.ailing.insert(id);
            return Err(Shortage::Looking);
        }
        Ok(members)
    }

    /// Gives a transfer the layer by which its link was looked up, unless it has one.
    pub fn rename(&mut self, old: TransferId, new: TransferId) {
        if !self.kept.contains_key(&new)
            && let Some(layer) = self.kept.remove(&old)
        {
            self.kept.insert(new, layer);
            self.unsaved.extend([old, new]);
            if self.ailing.remove(&old) {
                self.ailing.insert(new);
            }
        }
    }

    pub fn is_stored(&self, id: TransferId) -> bool {
        self.kept.contains_key(&id) && !self.unstored.contains_key(&id)
    }

    /// Erases the record of an ended transfer's layer, whose members its ticket lists. It still serves
    /// for last answers.
    pub fn unstore(&mut self, id: TransferId) {
        self.unstored.insert(id, false);
        self.unsaved.insert(id);
    }

    /// Call when cells through this layer bring no answer.
    pub fn suspect(&mut self, now: Now, id: TransferId) {
        if let Some(layer) = self.kept.get_mut(&id) {
            layer.probe.start(now);
            self.ailing.insert(id);
        }
    }

    /// Call once a round, with the layers that are needed, and whether each is open to others.
    pub fn review(&mut self, now: Now, needed: &BTreeMap<TransferId, bool>) {
        self.kept.retain(|id, layer| {
            layer.is_open = needed.get(id) == Some(&true);
            let stays = needed.contains_key(id) || now.unix() < layer.kept_until;
            if !stays {
                self.unstored.entry(*id).or_insert(false);
                self.unsaved.insert(*id);
            }
            stays
        });
        self.echoes.retain(|_, (_, sent)| now.since(*sent) < ECHO_LIFE);
        // One in a round, so that the questions for two links do not come together.
        let is_due = |(id, layer): &(&TransferId, &mut KeptLayer)| {
            layer.is_open && layer.is_refresh_due(now) && !self.ailing.contains(id)
        };
        if let Some((id, layer)) = self.kept.iter_mut().find(is_due) {
            layer.probe.start(now);
            self.ailing.insert(*id);
        }
    }

    /// False if no echo has this id.
    pub(super) fn on_answer(&mut self, now: Now, id: TransferId) -> bool {
        let Some((id, _)) = self.echoes.remove(&id) else { return false };
        if let Some(layer) = self.kept.get_mut(&id) {
            layer.on_echo(now);
        }
        true
    }

    /// False if the request was not for a layer's descriptors.
    pub(super) fn on_response(&mut self, now: Now, id: RequestId, frame: &Option<Bytes>) -> bool {
        let layers = self.reserve.layers_mut().chain(self.kept.values_mut());
        layers
            .filter_map(|layer| layer.inquiry.as_mut())
            .any(|inquiry| inquiry.on_response(now, id, frame))
    }

    /// Call when another guard has come up, which may have the descriptors that are lacking.
    pub(super) fn try_again(&mut self) {
        self.reserve.layers_mut().chain(self.kept.values_mut()).for_each(KeptLayer::try_again);
    }

    pub(super) fn has_work(&self) -> bool {
        !self.ailing.is_empty()
    }

    pub(super) fn advance(
        &mut self,
        courier: &mut Courier,
        drawing: Drawing,
        vetting: &mut Vetting,
    ) {
        let now = courier.view.now;
        for id in std::mem::take(&mut self.ailing) {
            let Some(layer) = self.kept.get_mut(&id) else { continue };
            if let Some(echo) = advance_probe(layer, courier, vetting) {
                self.echoes.insert(echo, (id, now.tick));
            }
            let before = layer.inquiry.is_some().then(|| layer.members(now));
            if drawing.refresh(layer, courier) {
                self.unsaved.insert(id);
                let contacts =
                    |members: Layer| Vec::from_iter(members.iter().map(|m| m.contact.clone()));
                if layer.take_is_redrawn()
                    || before.map(contacts) != Some(contacts(layer.members(now)))
                {
                    self.replaced.push(id);
                }
            }
            if layer.is_refresh_due(now) || layer.probe.deadline().is_some() {
                self.ailing.insert(id);
            }
        }
    }

    pub(super) fn take_replaced(&mut self) -> Vec<TransferId> {
        std::mem::take(&mut self.replaced)
    }

    /// True if any had changed.
    pub(super) fn save(&mut self, journal: &mut Journal) -> bool {
        self.reserve.save(journal);
        let unsaved = std::mem::take(&mut self.unsaved);
        for id in &unsaved {
            let (name, layer) = (format!("{LAYER}{id}"), self.kept.get(id));
            match self.unstored.get_mut(id).map(|is_erased| std::mem::replace(is_erased, true)) {
                None => journal.replace(name, layer.map(KeptLayer::to_record), false),
                Some(false) => journal.change(name, None, true),
                Some(true) => {}
            }
            if layer.is_none() {
                self.unstored.remove(id);
            }
        }
        !unsaved.is_empty()
    }

    pub(super) fn deadline(&self, now: Now) -> Option<Tick> {
        let ailing = self.ailing.iter().filter_map(|id| self.kept.get(id));
        earliest(
            ailing.flat_map(|layer| [layer.probe.deadline(), drawing::deadline(layer, now.tick)]),
        )
    }
}

/// Returns the id of the echo, if it sends one.
fn advance_probe(
    layer: &mut KeptLayer,
    courier: &mut Courier,
    vetting: &mut Vetting,
) -> Option<TransferId> {
    let (now, step) = (courier.view.now, layer.probe.poll(courier)?);
    // A layer is not to blame for a guard that swallows the echoes.
    let mut proven = courier.guards.clone();
    proven.retain(|guard| vetting.is_proven(now, &guard.peer()));
    let guards = match step {
        ProbeStep::Echo(0) => courier.guards.clone(),
        ProbeStep::Echo(earlier) => {
            vetting.doubt(now);
            if earlier == 1 {
                // Its members may have moved.
                layer.refresh_soon();
            }
            // They take turns, so that no one guard can have the layer drawn anew.
            vec![proven.get(earlier % proven.len().max(1))?.clone()]
        }
        ProbeStep::Silence => {
            if !proven.is_empty() {
                layer.on_silence();
            }
            return None;
        }
    };
    let members = layer.members(now);
    (!members.is_empty()).then(|| courier.echo(guards, members))
}
