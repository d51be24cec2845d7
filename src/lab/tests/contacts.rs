use prost::Message;
use rand::RngExt;

use super::*;
use crate::protocol::endpoint::people::{Contact, ContactState};
use crate::protocol::error::ErrorKind;
use crate::protocol::proto;
use crate::protocol::time::{DAY, HOUR};

const CAROL: usize = 3;
const SERVER: usize = 5;

fn to(name: &str) -> Recipient {
    Recipient::Contact(name.into())
}

fn invite(network: &mut Network, device: usize, name: &str) -> Link {
    let contact = network.with_node(device, |node, now| node.add_contact(now, name, None));
    Link::parse(&contact.unwrap().link.unwrap()).unwrap()
}

fn add(network: &mut Network, device: usize, name: &str, card: &Link) {
    network.with_node(device, |node, now| node.add_contact(now, name, Some(card.clone()))).unwrap();
}

fn contact(network: &Network, device: usize, name: &str) -> Contact {
    network.devices[device].node.contact(network.now(), name)
}

#[track_caller]
fn await_state(network: &mut Network, device: usize, name: &str, state: ContactState) {
    let has_come = network.run_until(seconds(300), |net| contact(net, device, name).state == state);
    assert!(has_come, "{:?}", contact(network, device, name));
}

/// Alice makes the card.
fn meet(network: &mut Network) -> Link {
    let card = invite(network, ALICE, "bob");
    add(network, BOB, "alice", &card);
    await_state(network, BOB, "alice", ContactState::Connected);
    card
}

#[test]
fn a_card_that_is_swapped_with_no_network_serves_both_ways_through_restarts() {
    let mut network = swarm_with_unlisted_ends(1, 20, &[]);
    let relays = Vec::from_iter(0..20);
    network.switch_off_relays(&relays, Power::Off);
    let card = invite(&mut network, ALICE, "bob");
    add(&mut network, BOB, "alice", &card);
    // Alice does not know Bob's link yet.
    let letters = [(ALICE, "Bob"), (BOB, "@alice")]
        .map(|(d, name)| network.write(d, to(name), 3 * CHUNK_LEN));
    network.run_for(seconds(60));
    assert!(contact(&network, ALICE, "bob").unpublished);
    network.skip(seconds(DAY));
    network.switch_off_relays(&relays, Power::On);
    network.await_copy(BOB, &letters[0].1, 600);
    network.await_copy(ALICE, &letters[1].1, 600);
    let (hers, his) = (contact(&network, ALICE, "bob"), contact(&network, BOB, "alice"));
    assert_eq!((hers.new, hers.state, hers.link), (1, ContactState::Connected, None));
    assert!(his.safety_words.is_some() && hers.safety_words == his.safety_words);
    let listed = network.conversations(ALICE);
    assert_eq!((listed.len(), listed[0].deliveries.len()), (1, 2), "{listed:?}");
}

#[test]
fn contacts_last_for_sixty_days_through_churn_absences_and_a_change_of_all_guards() {
    let (mut network, mut relays) = links::churning_swarm(2, 40);
    // Most of the swarm is replaced, and every guard once more, which can take more than the usual limit.
    for end in [ALICE, BOB] {
        network.devices[end].config.guard_config.limit = 100;
        network.shut_down(end);
        network.set_power(end, Power::On);
    }
    meet(&mut network);
    let first_guards = [ALICE, BOB].map(|end| network.guards(end));
    let (mut letters, mut days_away) = (Vec::new(), [0, 0]);
    for day in 0..60 {
        // Each is away for a week twice, once at the same time.
        let is_away =
            [[8..15, 40..47], [22..29, 43..50]].map(|weeks| weeks.iter().any(|w| w.contains(&day)));
        for (side, (end, other, name)) in
            [(ALICE, BOB, "bob"), (BOB, ALICE, "alice")].into_iter().enumerate()
        {
            network.set_power(end, if is_away[side] { Power::Off } else { Power::On });
            days_away[side] += usize::from(is_away[side]);
            if day % 5 == 0 && !is_away[side] {
                let size = network.rng.random_range(1..3 * CHUNK_LEN);
                letters.push((other, network.write(end, to(name), size).1));
            }
        }
        if day == 32 {
            for guard in
                [ALICE, BOB].into_iter().flat_map(|end| network.guards(end)).collect::<Vec<_>>()
            {
                relays.retain(|relay| *relay != guard);
                network.set_power(guard, Power::Off);
                relays.push(network.add(config(links::SLOW)));
            }
        }
        // Everyone is off at night, which keeps the run short.
        links::turn_over(&mut network, &mut relays, 30);
        for _ in 0..2 {
            links::switch_half(&mut network, &relays);
            network.run_for(seconds(HOUR / 4));
        }
        network.skip(seconds(DAY - HOUR / 2));
    }
    let missing = letters.iter().filter(|(end, content)| network.copies(*end, content) != 1);
    assert_eq!((missing.count(), letters.len(), days_away), (0, 19, [14, 14]));
    for (end, first) in [ALICE, BOB].into_iter().zip(first_guards) {
        assert!(first.iter().all(|guard| network.devices[*guard].power == Power::Off));
        assert!(!network.guards(end).is_subset(&first));
    }
}

#[test]
fn a_second_person_with_the_card_is_turned_away_and_noticed() {
    let mut network = swarm(3, 14, &[]);
    let card = meet(&mut network);
    assert_eq!(contact(&network, ALICE, "bob").warning, None);
    add(&mut network, CAROL, "alice", &card);
    let (forged, content) = network.write(CAROL, to("alice"), 1);
    assert_eq!(network.run_to_end(CAROL, forged).error.unwrap().kind(), ErrorKind::TicketUsed);
    await_state(&mut network, CAROL, "alice", ContactState::Ended);
    // Nor does it help to treat the card as the link of an ordinary inbox.
    let inbox = network.look_up(CAROL, &card).unwrap();
    let plain = network.deliver(CAROL, &inbox, 2);
    assert_eq!(network.run_to_end(CAROL, plain).state, TransferState::Failed);
    network.skip(seconds(1));
    let hers = contact(&network, ALICE, "bob");
    assert!(hers.warning.is_some() && network.copies(ALICE, &content) == 0 && hers.new == 0);
    assert!(
        network.devices[ALICE].node.status(network.now()).warnings[0].contains("second person")
    );
    assert_eq!(hers.safety_words, contact(&network, BOB, "alice").safety_words);
    assert_ne!(hers.safety_words, contact(&network, CAROL, "alice").safety_words);
    let (_, content) = network.write(ALICE, to("bob"), 5);
    network.await_copy(BOB, &content, 120);
}

#[test]
fn removing_a_contact_ends_its_link() {
    let mut network = swarm(4, 14, &[]);
    let card = meet(&mut network);
    let remove = EndpointCommand::RemoveContact("BOB".into());
    network.with_node(ALICE, |node, now| node.command::<TransferId>(now, remove)).unwrap();
    network.run_for(seconds(30));
    let (id, _) = network.write(BOB, to("alice"), 1);
    assert_eq!(network.run_to_end(BOB, id).error.unwrap().kind(), ErrorKind::Cancelled);
    await_state(&mut network, BOB, "alice", ContactState::Ended);
    let stored = network.devices[ALICE].records.0.values().flat_map(|value| value.to_vec());
    let stored = String::from_utf8_lossy(&stored.collect::<Vec<_>>()).into_owned();
    assert!(!stored.contains(&card.to_text()) && !stored.contains("spores1"));
}

#[test]
fn a_sibling_holds_what_a_contact_sends_while_the_device_is_off() {
    let mut network = swarm_with_unlisted_ends(5, 20, &[]);
    network.pair(&[ALICE, SERVER]);
    meet(&mut network);
    network.run_for(seconds(30));
    network.set_power(ALICE, Power::Off);
    let size = 5 * CHUNK_LEN;
    let (id, content) = network.write(BOB, to("alice"), size);
    let is_held =
        network.run_until(seconds(300), |net| net.status(BOB, id).bytes_held == size as u64);
    assert!(is_held, "{:?}", network.status(BOB, id));
    network.set_power(BOB, Power::Off);
    network.skip(seconds(2 * DAY));
    network.set_power(ALICE, Power::On);
    network.await_copy(ALICE, &content, 120);
}

#[test]
fn two_contacts_of_one_person_find_nothing_in_common_beyond_chance() {
    const PAIRS: usize = 12;
    let mut network = swarm(6, 80, &[]);
    // Half are Alice's, and the others are each another person's.
    let owners = Vec::from_iter([ALICE; PAIRS].into_iter().chain(10..10 + PAIRS));
    let make = |(index, owner): (usize, &usize)| {
        network.run_for(seconds(HOUR / 3));
        invite(&mut network, *owner, &format!("person {index}"))
    };
    let cards: Vec<_> = owners.iter().enumerate().map(make).collect();
    network.run_for(seconds(HOUR / 3));
    let tickets: Vec<_> = cards.iter().map(|card| network.look_up(BOB, card).unwrap()).collect();
    let record = |card: &Link| {
        network.devices.iter().find_map(|d| d.served.get(&card.locator().key)).unwrap().to_vec()
    };
    let records: Vec<_> = cards.iter().map(record).collect();
    let texts: Vec<_> = cards.iter().map(|card| card.to_text().into_bytes()).collect();
    // The layer's members are compared below.
    let bare = |ticket: &Ticket| {
        let mut body = proto::Ticket::decode(&ticket.to_body()[..]).unwrap();
        let members = body
            .tail
            .iter_mut()
            .flat_map(|tail| &mut tail.first)
            .flat_map(|layer| &mut layer.members);
        members.for_each(|member| {
            *member = proto::Member { entry: member.entry.clone(), ..Default::default() }
        });
        body.encode_to_vec()
    };
    let bodies: Vec<_> = tickets.iter().map(bare).collect();
    for (what, all) in [("cards", &texts), ("records", &records), ("tickets", &bodies)] {
        let runs = |bytes: &Vec<u8>| BTreeSet::from_iter(bytes.windows(12).map(<[u8]>::to_vec));
        let common = |group: &[Vec<u8>]| group.iter().map(runs).reduce(|a, b| &a & &b).unwrap();
        // What all of Alice's have, strangers' have too.
        assert!(common(&all[..PAIRS]).is_subset(&common(&all[PAIRS..])), "{what}");
    }
    let overlap = |group: &[Ticket]| -> usize {
        let layers: Vec<_> = group.iter().map(|ticket| network.members(ticket)).collect();
        let with_earlier =
            |at: usize| layers[..at].iter().map(|l| (l & &layers[at]).len()).sum::<usize>();
        (0..PAIRS).map(with_earlier).sum()
    };
    let (hers, strangers) = (overlap(&tickets[..PAIRS]), overlap(&tickets[PAIRS..]));
    // One layer for all would give eight times as much.
    assert!(3 * hers < 4 * strangers, "{hers} {strangers}");
}
