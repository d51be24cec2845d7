//! The paper's route, for `guards = false`: every layer is drawn anew from the relay's directory.
//! It has no defence against relays that cheat.

use super::plan::Plan;
use crate::protocol::crypto::Rng;
use crate::protocol::endpoint::view::{Routed, Shortage, View};
use crate::protocol::identity::Descriptor;
use crate::protocol::onion::{Horizon, Layer, MAX_MEMBERS, Picker};
use crate::protocol::transport::Reach;

/// Two outward, and one inward.
const OWN_LAYERS: usize = 3;

/// Three layers that share no member.
pub(super) fn plan(view: View, picker: &Picker, rng: &mut Rng) -> Routed<Plan> {
    view.check_swarm()?;
    let horizons = [Horizon::Round, Horizon::Round, Horizon::Day];
    let [first, second, inward] =
        disjoint_layers(view, picker, relays(view, picker, rng), horizons)?;
    Ok(Plan { outward: [first, second], inward: vec![inward] })
}

/// A plan and DHT proxies. They learn the key that they are asked for, so none of them is next to
/// this device.
pub(super) fn plan_with_proxies(
    view: View,
    picker: &Picker,
    rng: &mut Rng,
) -> Routed<(Plan, Layer)> {
    let (mut plan, mut relays) = (plan(view, picker, rng)?, relays(view, picker, rng));
    let neighbours = || plan.outward[0].iter().chain(&plan.inward[0]);
    relays.retain(|relay| neighbours().all(|neighbour| neighbour.short_id != relay.short_id));
    let proxies;
    [plan.outward[1], proxies] = disjoint_layers(view, picker, relays, [Horizon::Round; 2])?;
    Ok((plan, proxies))
}

/// The relays to pick from, in the order in which they are offered to a layer.
fn relays(view: View, picker: &Picker, rng: &mut Rng) -> Layer {
    let mut relays: Layer = view.relays().cloned().collect();
    picker.shuffle(&mut relays, rng);
    // A small swarm cannot fill its layers, so each must get its share of the relays that are
    // up. In a large one that would only favour attackers who are always on.
    if relays.len() < OWN_LAYERS * MAX_MEMBERS {
        relays.sort_by_cached_key(|relay| is_failing(view, relay));
    }
    relays
}

/// Splits the relays evenly, and picks a layer from each part. The last is the one that a ticket
/// shows, so it gets no relay whose circuits name the squad. Leaving out only those addresses would
/// not do: the relay's descriptor shows which are missing.
fn disjoint_layers<const N: usize>(
    view: View,
    picker: &Picker,
    relays: Layer,
    horizons: [Horizon; N],
) -> Routed<[Layer; N]> {
    let (count, mut parts) = (relays.len(), [const { Layer::new() }; N]);
    for relay in relays {
        let open = if view.is_behind_squad(&relay) { N - 1 } else { N };
        // Of equal parts the last is served first, since it cannot take every relay.
        let smallest = parts[..open].iter_mut().rev().min_by_key(|part| part.len());
        smallest.expect("a route has two parts or more").push(relay);
    }
    if parts.iter().any(Layer::is_empty) {
        return Err(if count < N { Shortage::TooFew(count) } else { Shortage::Dependent });
    }
    let mut horizons = horizons.into_iter();
    Ok(parts.map(|part| {
        let mut layer = Layer::new();
        picker.fill(view.now, horizons.next().expect("one for each part"), &mut layer, part);
        layer
    }))
}

fn is_failing(view: View, relay: &Descriptor) -> bool {
    matches!(view.connections.reach(view.now, &relay.contact), Reach::Slow | Reach::Down)
}
