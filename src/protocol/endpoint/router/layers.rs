//! One draw for each link: its layer serves both directions, and all its deliveries, refusals,
//! notices and DHT requests. So what a link's holder can provoke shows no new relay, and what two
//! links show has nothing in common.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use prost::Message;

use super::courier::Courier;
use super::layer::{KeptLayer, ProbeStep};
use super::pool::Pool;
use super::vetting::Vetting;
use crate::protocol::crypto::Rng;
use crate::protocol::endpoint::view::{Routed, Shortage, View};

use crate::protocol::onion::{Layer, Picker, TransferId};
use crate::protocol::proto;
use crate::protocol::storage::{DamagedRecord, Journal, Records};
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::ShortId;

const LAYER: &str = "layer/";
const CALL_LIFE: Duration = Duration::from_secs(60);

pub(crate) struct Layers {
    /// By the id of the transfer, or of whatever else they were drawn for.
    kept: BTreeMap<TransferId, KeptLayer>,
    /// Those that are being probed, or may have members to replace.
    ailing: BTreeSet<TransferId>,
    /// Echoes and roll calls, by the id that their answer will have.
    calls: BTreeMap<TransferId, Call>,
    is_roll_call_due: bool,
    unsaved: BTreeSet<TransferId>,
    /// Those that are kept in memory alone, each with whether its record has been erased.
    unstored: BTreeMap<TransferId, bool>,
    /// Those whose members have changed.
    replaced: Vec<TransferId>,
}

struct Call {
    layer: TransferId,
    /// `None` for any.
    member: Option<ShortId>,
    sent: Tick,
}

impl Layers {
    pub(super) fn start(records: &Records) -> Result<Self, DamagedRecord> {
        let read = |(name, record): (&str, _)| {
            let id = TransferId::from_text(name)
                .ok_or_else(|| DamagedRecord(format!("{LAYER}{name}")))?;
            Ok((id, KeptLayer::from_record(record)))
        };
        let kept = records.read_all(LAYER)?.into_iter().map(read).collect::<Result<_, _>>()?;
        let (ailing, calls, unsaved, unstored, replaced) = Default::default();
        Ok(Self { kept, ailing, calls, is_roll_call_due: false, unsaved, unstored, replaced })
    }

    /// None if no layer has been drawn for this id.
    pub fn members(&self, now: Now, id: TransferId) -> Layer {
        self.kept.get(&id).map(|layer| layer.members(now)).unwrap_or_default()
    }

    /// Whether it was drawn from a pool that was short.
    pub fn is_short(&self, id: TransferId) -> bool {
        self.kept.get(&id).is_some_and(|layer| layer.is_short)
    }

    /// The layer's members, which are drawn at the first call. It is then kept for `life` seconds,
    /// or for as long as [`Self::review`] is told that it is needed.
    pub(super) fn require(
        &mut self,
        now: Now,
        (id, life): (TransferId, u64),
        picker: &Picker,
        pool: &mut Pool,
        rng: &mut Rng,
    ) -> Routed<Layer> {
        if self.kept.get(&id).is_none_or(KeptLayer::is_empty) {
            let draw = pool.draw(now, picker, Layer::new(), &[], rng).ok_or(Shortage::Looking)?;
            self.kept.insert(id, KeptLayer::new(now, draw, rng));
        }
        let layer = self.kept.get_mut(&id).ok_or(Shortage::Looking)?;
        if layer.kept_until < now.unix() + life / 2 {
            layer.kept_until = now.unix() + life;
            self.unsaved.insert(id);
        }
        let members = layer.members(now);
        if members.is_empty() {
            layer.mark_lapsed(now);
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
            layer.suspect(now);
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
        self.calls.retain(|_, call| now.since(call.sent) < CALL_LIFE);
        self.is_roll_call_due = self.kept.values().any(|layer| layer.is_roll_call_due(now));
    }

    /// False if no call has this id.
    pub(super) fn on_answer(&mut self, view: View, id: TransferId, payload: &[u8]) -> bool {
        let Some(Call { layer: id, member, .. }) = self.calls.remove(&id) else { return false };
        if let Some(layer) = self.kept.get_mut(&id) {
            let own = proto::DhtResponse::decode(payload).unwrap_or_default().own;
            let own = view.relay.sampling().read_names(view.now, own, 1);
            layer.on_answer(view.now, member, own.first());
            self.unsaved.extend(member.map(|_| id));
        }
        true
    }

    pub(super) fn has_work(&self) -> bool {
        self.is_roll_call_due || !self.ailing.is_empty()
    }

    pub(super) fn advance(
        &mut self,
        courier: &mut Courier,
        picker: &Picker,
        pool: &mut Pool,
        vetting: &mut Vetting,
    ) {
        let (now, has_guard) = (courier.view.now, !courier.guards.is_empty());
        if has_guard && std::mem::take(&mut self.is_roll_call_due) {
            self.call_roll(courier);
        }
        // A layer is not to blame for a guard that swallows the echoes.
        let mut proven = courier.guards.clone();
        proven.retain(|guard| vetting.is_proven(now, &guard.peer()));
        self.ailing.retain(|&id| {
            let Some(layer) = self.kept.get_mut(&id) else { return false };
            let guards = match layer.poll_probe(courier) {
                Some(ProbeStep::First) => courier.guards.clone(),
                Some(ProbeStep::Again) => {
                    vetting.doubt(now);
                    proven.clone()
                }
                Some(ProbeStep::Silence) if !proven.is_empty() => {
                    layer.mark_all_gone();
                    Layer::new()
                }
                _ => Layer::new(),
            };
            if !guards.is_empty() && !layer.members(now).is_empty() {
                let answer = courier.echo(guards, layer.members(now));
                self.calls.insert(answer, Call { layer: id, member: None, sent: now.tick });
            }
            let Some([staying, gone]) = layer.vacancies(now) else {
                return layer.deadline().is_some();
            };
            if let Some(draw) = pool.draw(now, picker, staying, &gone, courier.rng) {
                layer.replace_gone(now, draw);
                self.unsaved.insert(id);
                self.replaced.push(id);
            }
            true
        });
    }

    pub(super) fn take_replaced(&mut self) -> Vec<TransferId> {
        std::mem::take(&mut self.replaced)
    }

    /// True if any had changed.
    pub(super) fn save(&mut self, journal: &mut Journal) -> bool {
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

    pub(super) fn deadline(&self) -> Option<Tick> {
        self.ailing.iter().filter_map(|id| self.kept.get(id)?.deadline()).min()
    }

    /// One layer in a round, so that the calls for two links do not come together.
    fn call_roll(&mut self, courier: &mut Courier) {
        let now = courier.view.now;
        let due = self.kept.iter_mut().find(|(_, layer)| layer.is_roll_call_due(now));
        let Some((&id, layer)) = due else { return };
        for member in layer.start_roll_call(now, courier.rng) {
            let call = Call { layer: id, member: Some(member.short_id), sent: now.tick };
            let answer = match member.can_name {
                true => courier.ask(&courier.guards.clone(), &[member], 0),
                false => courier.echo(courier.guards.clone(), vec![member]),
            };
            self.calls.insert(answer, call);
        }
        self.ailing.insert(id);
        self.unsaved.insert(id);
    }
}
