//! A guard that lies. It wants a friend in a link's layer, since it can then give that friend every
//! cell, and the friend reads whom the cell is for.

use libp2p::PeerId;

use super::scene::Scene;
use crate::lab::Power;
use crate::lab::device::Cheat;
use crate::lab::owner::Owned;
use crate::lab::report::share;
use crate::protocol::endpoint::meter::Measure;
use crate::protocol::error::Result;
use crate::protocol::identity::Descriptor;
use crate::protocol::time::DAY;

/// The layers that were drawn before the guard began to lie.
const RESERVE: u64 = 3;
const LINKS: u64 = 20;
/// Descriptors of this age have expired, and can still be sealed to.
const AGE: u64 = 3 * DAY;

/// The share of links whose layer has a friend. Each victim's first guard names only its friends, and
/// gives old descriptors of all others, so that they seem to be off and the layer grows.
pub(super) fn friends_in_layers(
    scene: &mut Scene,
    cast: usize,
    is_only_guard: bool,
) -> Result<f64> {
    let cast = scene.casts[cast].clone();
    let issued_ms = scene.network.now().unix_ms() - 1000 * AGE;
    for device in &scene.network.devices {
        let latest = device.descriptor();
        let old = Descriptor::issue(
            device.node.keys(),
            latest.contact.addresses.clone(),
            latest.availability,
            issued_ms,
        );
        scene.network.cheats.old_descriptors.insert(old.peer(), old.signed.clone());
    }
    let friends = scene.network.descriptors(cast.attackers.clone());
    scene.network.cheats.befriend(&friends);
    let mut has_friend = Vec::new();
    for &victim in &cast.victims {
        scene.tickets(&[victim])?;
        let guards = Vec::from_iter(scene.guards(victim));
        let (liar, honest) = (guards[0], if is_only_guard { &guards[1..] } else { &[] });
        scene.network.devices[liar].cheat = Some(Cheat::Withhold);
        honest.iter().for_each(|guard| scene.network.shut_down(*guard));
        for link in 0..RESERVE + LINKS {
            let plan = scene.for_each(&[victim], |network, victim| {
                network.with_node(victim, |node, now| node.measure(now, Measure::Plan(link)))
            })?;
            let Some(plan) = plan.into_iter().flatten().next().filter(|_| link >= RESERVE) else {
                continue;
            };
            let mut members =
                plan.outward[1].iter().filter_map(|peer| PeerId::from_bytes(peer).ok());
            has_friend.push(
                members.any(|member| cast.attackers.contains(&scene.network.index_of(member))),
            );
        }
        scene.network.devices[liar].cheat = None;
        honest.iter().for_each(|guard| scene.network.set_power(*guard, Power::On));
    }
    Ok(share(has_friend))
}
