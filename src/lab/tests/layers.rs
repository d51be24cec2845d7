use super::*;
use crate::protocol::time::{DAY, HOUR};

fn layer(network: &Network, device: usize, id: TransferId) -> BTreeSet<usize> {
    let members =
        network.devices[device].node.endpoint().router().layers.members(network.now(), id);
    members.iter().map(|member| network.index_of(member.peer())).collect()
}

#[test]
fn a_thousand_stalls_refusals_and_deliveries_draw_no_new_member() {
    const QUOTA: usize = 1 << 20;
    let mut network = swarm_with_unlisted_ends(1, 40, &[("round_seconds", "600")]);
    let inbox = network.issue(BOB, |node, now| {
        node.open_inbox(now, "/out".into(), QUOTA as u64, OfferOptions::default())
    });
    let (id, members, guards) =
        (network.id_of(&inbox), network.members(&inbox), network.guards(BOB));
    let mut config = config(&[("guards", "false"), ("theta", "1"), ("unlisted", "true")]);
    config.samples = 8;
    let senders = [(); 10].map(|()| network.add(config.clone()));
    // A sender who lies about the quota is refused.
    let mut boundless = inbox.clone();
    boundless.purpose = crate::protocol::endpoint::transfer::Purpose::Inbox { quota: u64::MAX };
    let (mut provoked, mut seen) = ([0; 3], members.clone());
    for _ in 0..34 {
        network.run_for(seconds(2));
        for (kind, ticket, size) in [(0, &inbox, 1), (1, &boundless, QUOTA + 1)] {
            for (sender, id) in
                senders.map(|sender| (sender, network.deliver(sender, ticket, size)))
            {
                let state = network.run_to_end(sender, id).state;
                provoked[kind] +=
                    usize::from(state == [TransferState::Complete, TransferState::Failed][kind]);
            }
        }
    }
    // Each of these starts a delivery and goes silent.
    senders.iter().for_each(|sender| _ = network.deliver(*sender, &inbox, QUOTA / 2));
    let open = |network: &Network| {
        let transfers = network.devices[BOB].node.endpoint().transfers();
        let open = transfers.iter().filter(|transfer| transfer.is_open_delivery());
        open.filter_map(|t| Some((transfers.own_tail(t.id)?.number, transfers.route(t.id)?)))
            .collect::<Vec<_>>()
    };
    assert!(network.run_until(seconds(10), |net| open(net).len() == senders.len()));
    senders.into_iter().for_each(|sender| network.set_power(sender, Power::Off));
    while provoked.iter().sum::<usize>() < 1000 {
        network.run_for(seconds(HOUR / 2));
        provoked[2] = open(&network).iter().map(|(tails, _)| *tails as usize - 1).sum();
        for (_, route) in open(&network) {
            seen.extend(
                route.outward[1].iter().chain(&route.inward[0]).map(|peer| network.index_of(*peer)),
            );
        }
    }
    assert!(provoked.iter().all(|count| *count >= 320), "{provoked:?}");
    let drawn =
        network.devices[BOB].records.0.keys().filter(|name| name.starts_with("layer/")).count();
    assert_eq!((drawn, layer(&network, BOB, id), seen), (1, members.clone(), members));
    assert_eq!(network.guards(BOB), guards);
}

#[test]
fn a_member_that_is_gone_is_replaced_after_days_and_no_other_is() {
    let mut network =
        swarm_with_unlisted_ends(2, 40, &[("layer_size", "4"), ("round_seconds", "600")]);
    let made = network.open_inbox(ALICE, OfferOptions::default().lasting(seconds(100 * DAY)));
    let id = network.id_of(&made);
    let first = layer(&network, ALICE, id);
    let gone = *(&first - &network.guards(ALICE)).last().unwrap();
    network.set_power(gone, Power::Off);
    // Past the life of every onion key that it was drawn with.
    for day in 1..=20 {
        network.skip(seconds(DAY));
        network.run_for(seconds(660));
        let members = layer(&network, ALICE, id);
        assert_eq!(members.len(), 4);
        // It is listed for a week, and later lists take some days to come.
        let left = &first - &members;
        assert!(
            if left.is_empty() { day < 12 } else { day >= 7 && left == [gone].into() },
            "on day {day}"
        );
    }
}

#[test]
fn whoever_kills_every_member_gets_few_new_draws() {
    // The guards are spared, so one that is in the layer too would keep it alive.
    let start = |seed| {
        let mut network = swarm_with_unlisted_ends(seed, 90, &[]);
        let story = network.begin(40);
        network.run_to_chunk(&story, 2);
        let members = layer(&network, ALICE, story.upload);
        network.guards(ALICE).is_disjoint(&members).then_some((network, story))
    };
    let (mut network, story) = (3..10).find_map(start).unwrap();
    network.set_power(BOB, Power::Off);
    let (guards, mut seen) = (network.guards(ALICE), BTreeSet::new());
    for _ in 0..8 {
        seen.extend(layer(&network, ALICE, story.upload));
        (&seen - &guards).into_iter().for_each(|member| network.set_power(member, Power::Off));
        network.run_for(seconds(HOUR / 4));
    }
    assert!((20..=34).contains(&seen.len()), "{}", seen.len());
}

#[test]
fn sixty_tickets_list_their_makers_relay_and_guards_like_any_other() {
    let mut network = swarm(4, 36, &[]);
    let tickets: Vec<_> = (0..60).map(|_| network.offer(ALICE, 1)).collect();
    // A fair share is 17, give or take 3.5.
    for relay in network.guards(ALICE).into_iter().chain([ALICE]) {
        let listed =
            tickets.iter().filter(|ticket| network.members(ticket).contains(&relay)).count();
        assert!((7..=27).contains(&listed), "{relay} is in {listed}");
    }
}

#[test]
fn a_running_node_draws_layers_ahead_and_a_ticket_then_sends_nothing() {
    let mut network = swarm(5, 80, &[]);
    network.offer(ALICE, 1);
    network.run_for(seconds(HOUR / 3));
    network.tap = Some(Vec::new());
    let source = network.source(ALICE, 1);
    for _ in 0..2 {
        let offer = network.with_node(ALICE, |node, now| {
            node.offer(now, source.clone(), OfferOptions::ticket_only())
        });
        assert!(offer.unwrap().is_ok());
    }
    assert!(network.devices[ALICE].node.endpoint().router().is_idle());
}
