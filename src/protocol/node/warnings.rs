//! What holds a device up or weakens it, and what its user can do.

use crate::protocol::endpoint::people::list_contacts;
use crate::protocol::endpoint::{Endpoint, Shortage, View};
use crate::protocol::relay::Twin;
use crate::protocol::relay::sampling::SearchReport;

/// Below this many relays, users are told how few hide them.
pub(crate) const SMALL_SWARM: usize = 50;

const OLD_SIBLING: &str = "a device of this squad runs the first release, so the whole squad has \
    that release's anonymity, which one cheating relay breaks: upgrade that device, or remove it";
const OLD_TAILS: &str = "links and tickets from before the upgrade have the first release's \
    anonymity, and for up to 17 days anyone can test who this device's guards are. `spores guards \
    reset` ends that now, and the older tickets with it";
const UNGUARDED: &str = "guards = false, so each transfer shows this device to new relays, and one \
    that cheats can find it: remove that setting";
const UNGUARDED_SIBLING: &str = "a device of this squad has guards = false, so this device's guards \
    learn its identity, and its own transfers are not hidden: remove that setting there";
const NO_LISTS: &str = "most relays of this swarm run an old version, so this device's guards choose \
    its other relays, and one guard that cheats can learn whom it writes to. That ends once half of \
    the relays have upgraded";
const OLD_GUARD: &str = "a guard of this device runs an old version, at which a link's holder can \
    find a listed device. Once most relays have upgraded, `spores guards reset` draws new guards";
const GUARD_BEHIND_NAT: &str = "a guard of this device is behind NAT, and a link's holder can learn the \
    addresses that call such a guard: the swarm needs more relays with a public address, or set `proxy`";
const NAMED_LAYER: &str = "the relays of an open transfer were chosen by other relays, and not drawn \
    from a census, so it is less well hidden: cancel it, and start again with a new link";
const HIDDEN: &str = "nobody can find this device by the swarm's name, since it has no public \
    address: set port_mapping = true, or forward a port and set announce";
const DAILY_CAP: &str = "relay_per_day is used up, so nothing is relayed until midnight in UTC";

/// The most pressing first.
pub(super) fn warnings(view: View, endpoint: &Endpoint, known: usize) -> Vec<String> {
    let (View { now, squad, relay, .. }, router) = (view, endpoint.router());
    let (shortage, has_guards) = (router.shortage(view), router.uses_guards());
    let is_small = view.check_swarm().is_ok() && known < SMALL_SWARM;
    let open = endpoint.transfers().routed().filter(|transfer| transfer.outcome().is_none());
    let layers: Vec<_> = open.map(|transfer| transfer.layer()).collect();
    let has_named_layer = !is_small && layers.iter().any(|id| router.layers.is_named(*id));
    let has_old_guard = router.guards.has_one_without_lane(now, &router.access.connections);
    let is_punching =
        !relay.is_proxied() && router.guards.has_one_behind_nat(now, &router.access.connections);
    let has_old_tails = !squad.has_old_sibling() && router.guards.sample.has_old_tails(now);
    let when = |is_so: bool, text: &str| is_so.then(|| text.into());
    let all = [
        squad.warning().filter(|_| squad.is_frozen()).map(String::from),
        relay.twin(now).map(Twin::warning),
        shortage.filter(|shortage| *shortage != Shortage::Looking).map(|s| s.to_string()),
        when(relay.is_daily_cap_reached(now), DAILY_CAP),
        when(has_guards && squad.has_old_sibling(), OLD_SIBLING),
        is_small.then(|| too_few(known)),
        when(!has_guards, UNGUARDED),
        when(has_guards && squad.has_unguarded_sibling(), UNGUARDED_SIBLING),
        when(has_guards && has_old_tails, OLD_TAILS),
        when(router.lacks_lists(), NO_LISTS),
        when(has_old_guard, OLD_GUARD),
        when(is_punching, GUARD_BEHIND_NAT),
        when(has_named_layer && !router.lacks_lists(), NAMED_LAYER),
    ];
    let contacts = list_contacts(endpoint.mailbox(), endpoint.transfers(), endpoint.links());
    let intruders =
        contacts.iter().filter_map(|c| Some(format!("{}: {}", c.name, c.warning.as_ref()?)));
    intruders.chain(all.into_iter().flatten()).chain(troubles(view)).collect()
}

/// Why the relay cannot find its swarm, or be found.
pub(super) fn troubles(view @ View { relay, .. }: View) -> Vec<String> {
    let search = match relay.sampling().discovery.report() {
        SearchReport::Failed(reason) => Some(reason.clone()),
        _ => None,
    };
    let is_hidden = view.check_swarm() == Err(Shortage::First) && relay.lacks_address();
    let mapping = relay.mapping_trouble().map(|why| format!("port_mapping has no effect: {why}"));
    [search, is_hidden.then(|| HIDDEN.into()), mapping].into_iter().flatten().collect()
}

pub(crate) fn too_few(known: usize) -> String {
    format!("only {known} relays hide you: whoever runs a few of them may trace a transfer")
}
