use prost::Message;
use rand::RngExt;

use super::*;
use crate::protocol::endpoint::squad::InviteProgress;
use crate::protocol::error::ErrorKind;
use crate::protocol::proto::{self, NoteKind, SquadRecord};
use crate::protocol::time::{DAY, HOUR};
use crate::protocol::transport::{NetEvent, Protocol};

fn squad_of(network: &Network, device: usize) -> BTreeSet<usize> {
    let peers = network.devices[device].node.status(network.now()).squad;
    peers.iter().map(|peer| network.index_of(peer.parse().unwrap())).collect()
}

fn remove(network: &mut Network, by: usize, device: usize) {
    let remove = EndpointCommand::Remove(device.to_string());
    network.with_node(by, |node, now| node.execute(now, remove)).unwrap();
}

fn log(network: &mut Network, device: usize) -> SquadRecord {
    network.devices[device].node.endpoint().squad().to_record()
}

fn online_siblings(network: &Network, device: usize) -> usize {
    let devices = network.devices[device].node.squad_status(network.now()).devices;
    devices[1..].iter().filter(|sibling| sibling.online).count()
}

#[test]
fn an_invitation_works_once_and_says_what_became_of_it() {
    let mut network = swarm(1, 10, &[]);
    let refusal =
        |network: &mut Network, guest, invitation| network.present(guest, invitation).unwrap_err();
    let (used, late) = (network.invite(1, true), network.invite(1, true));
    network.present(2, &used).unwrap();
    assert_eq!(refusal(&mut network, 3, &used).kind(), ErrorKind::TicketUsed);

    let other = network.invite(4, true);
    assert!(refusal(&mut network, 2, &other).to_string().contains("spores squad leave"));
    network.skip(seconds(HOUR));
    assert_eq!(refusal(&mut network, 3, &late).kind(), ErrorKind::Expired);
    let unanswered = network.invite(4, true);
    network.set_power(4, Power::Off);
    assert_eq!(refusal(&mut network, 3, &unanswered).kind(), ErrorKind::Unreachable);
    assert_eq!((squad_of(&network, 1), squad_of(&network, 3)), ([1, 2].into(), [3].into()));
}

#[test]
fn the_inviter_sees_the_same_words_and_decides() {
    for admit in [false, true] {
        let mut network = swarm(2, 8, &[]);
        let invitation = network.invite(1, false);
        let Ok(JoinProgress::Confirming { safety_words }) = network.present(2, &invitation) else {
            panic!()
        };
        network.run_for(seconds(60));
        assert_eq!(squad_of(&network, 1).len(), 1);
        let seen = network.with_node(1, |node, now| {
            node.execute(now, EndpointCommand::Decide { invitation: invitation.clone(), admit })?;
            node.ask(now, Query::Invitation(invitation.to_text()))
        });
        assert!(
            matches!(seen, Ok(InviteProgress::Knocked { safety_words: words, .. }) if words == safety_words)
        );
        network.run_for(seconds(5));
        assert_eq!(network.with_node(2, |node, now| node.joining(now)).is_ok(), admit);
        assert_eq!(squad_of(&network, 1).contains(&2), admit);
    }
}

#[test]
fn a_squad_shares_its_guards_and_draws_new_ones_after_a_removal() {
    let mut network = swarm(3, 30, &[]);
    let squad = [ALICE, 5, 6];
    // Two of them have guards of their own from before.
    network.offer(5, 1);
    network.offer(6, 1);
    network.pair(&squad);
    let first = network.guards(ALICE);
    assert!(first.len() == 2 && squad.iter().all(|device| network.guards(*device) == first));

    let ticket = network.offer(ALICE, 1);
    network.set_power(*first.first().unwrap(), Power::Off);
    network.set_power(*first.last().unwrap(), Power::Off);
    network.run_for(seconds(30));
    let second = network.guards(ALICE);
    assert_eq!(second.len(), 3);
    assert!(squad.iter().all(|device| network.guards(*device) == second));

    remove(&mut network, 5, 6);
    network.run_for(seconds(30));
    let third = network.guards(ALICE);
    assert!(third.is_disjoint(&second) && third == network.guards(5) && third.len() <= 3);
    let story = network.answer(ticket);
    network.finish(&story);
}

#[test]
fn a_sibling_cannot_make_a_device_leave_or_freeze_on_its_word_alone() {
    for standing in [proto::Standing::Removed, proto::Standing::Disputed] {
        let (mut network, thief) = (swarm(4, 8, &[]), 3);
        network.pair(&[1, 2, thief]);
        network.set_power(thief, Power::Frozen);
        // It fails the next sync, and answers the plea that follows.
        let lie = proto::PairResponse { standing: standing.into(), ..Default::default() };
        network.offer(1, 1);
        for frame in [None, Some(lie.encode_to_vec().into())] {
            let is_to_thief = |(key, to): (&(Face, _), &crate::lab::links::Port)| {
                (key.0 == Face::Device && to.device == thief).then_some(key.1)
            };
            let open: Vec<_> = network.devices[1].open.iter().filter_map(is_to_thief).collect();
            assert!(!open.is_empty());
            for id in open {
                network.devices[1].open.remove(&(Face::Device, id));
                let response = NetEvent::Response { id, frame: frame.clone() };
                network.with_node(1, |node, now| node.handle_net(now, Face::Device, response));
            }
        }
        assert_eq!(squad_of(&network, 1), [1, 2, thief].into(), "{standing:?}");
    }
}

#[test]
fn six_devices_that_are_seldom_online_agree_on_a_log_that_stays_small() {
    const SQUAD: [usize; 6] = [0, 1, 2, 3, 4, 5];
    // Hour-long rounds keep a year quick. `Uptime` has a test of its bound at any pace.
    let mut network = swarm(4, 6, &[("round_seconds", "3600"), ("guards", "false")]);
    network.pair(&SQUAD);
    let mut checkpoint = Vec::new();
    let mut largest = 0;
    for step in 0..365 * 4 {
        for device in SQUAD {
            let is_on = network.rng.random_bool(0.3);
            if !is_on && network.devices[device].power == Power::On {
                network.with_node(device, |node, _| node.checkpoint());
            }
            network.set_power(device, if is_on { Power::On } else { Power::Off });
        }
        network.run_for(seconds(6 * HOUR));
        let stored = SQUAD.map(|device| network.devices[device].records.0["squad"].clone());
        largest = largest.max(stored.iter().map(|log| log.len()).max().unwrap());
        // With the devices still coming and going, all know what any knew a month before.
        if step % 120 == 0 {
            let notes = stored.map(|log| {
                let signed = SquadRecord::decode(log).unwrap().notes;
                signed
                    .iter()
                    .map(|note| proto::Note::decode(&note.body[..]).unwrap())
                    .collect::<Vec<_>>()
            });
            let knows = |log: &[proto::Note], old: &proto::Note| {
                log.iter().any(|new| {
                    (&new.author, new.kind) == (&old.author, old.kind) && new.version >= old.version
                })
            };
            assert!(
                notes.iter().all(|log| checkpoint.iter().all(|old| knows(log, old))),
                "step {step}"
            );
            checkpoint = notes.concat();
        }
    }
    SQUAD.into_iter().for_each(|device| network.set_power(device, Power::On));
    network.run_for(seconds(60));
    let logs = SQUAD.map(|device| log(&mut network, device).notes);
    assert!(logs[0].len() >= 12 && logs.iter().all(|log| *log == logs[0]));
    println!("the largest log in a year: {largest} bytes");
    assert!(largest < 1_000_000);
}

#[test]
fn members_find_each_other_after_all_have_moved() {
    let mut network = Network::new(5, Conditions::default());
    for index in 0..12 {
        network.add(Config { unlisted: (1..=3).contains(&index), ..config(&[]) });
    }
    network.run_for(seconds(10));
    network.pair(&[1, 2, 3]);
    (1..=3).for_each(|device| network.set_power(device, Power::Off));
    for device in 1..=3 {
        network.devices[device].address = format!("/ip4/99.{device}.0.1/tcp/1").parse().unwrap();
        network.run_for(seconds(600));
        network.set_power(device, Power::On);
    }
    assert!(
        network
            .run_until(seconds(30), |net| (1..=3).all(|device| online_siblings(net, device) == 2))
    );
}

#[test]
fn a_device_removed_while_off_reads_nothing_new_and_cannot_come_back() {
    let mut network = swarm(6, 12, &[]);
    let (thief, puppet) = (3, 4);
    network.pair(&[1, 2, thief]);
    let old_topic = network.devices[1].topic.clone();
    network.set_power(thief, Power::Off);
    remove(&mut network, 1, thief);
    network.run_for(seconds(120));
    assert!(network.devices[2].topic.is_some() && network.devices[2].topic != old_topic);

    // Out of the others' sight it pairs a device of its own, and then both try to get in.
    [1, 2].into_iter().for_each(|device| network.set_power(device, Power::Off));
    network.set_power(thief, Power::On);
    network.pair(&[thief, puppet]);
    assert_eq!(squad_of(&network, puppet).len(), 4);
    let old_keys: Vec<_> =
        network.devices[thief].node.endpoint().squad().all_keys().cloned().collect();
    network.squad_tap = Some(Vec::new());
    [1, 2].into_iter().for_each(|device| network.set_power(device, Power::On));
    network.run_for(seconds(3600));

    assert!([1, 2].into_iter().all(|device| squad_of(&network, device) == [1, 2].into()));
    let crossings = network.squad_tap.take().unwrap();
    let leaks = crossings.iter().filter(|c| [1, 2].contains(&c.from) && ![1, 2].contains(&c.to));
    let answers: Vec<_> =
        leaks.map(|leak| proto::PairResponse::decode(leak.frame.clone()).unwrap()).collect();
    // The founding, two admissions and the removal.
    assert_eq!(answers.iter().map(|answer| answer.proof.len()).max(), Some(4));
    assert!(
        answers.iter().all(|answer| answer.welcome.is_none()),
        "a standing and its proof, no more"
    );
    let opens = |key: &crate::protocol::crypto::Secret| {
        let between = crossings.iter().filter(|c| [1, 2].contains(&c.from));
        between
            .into_iter()
            .any(|c| key.derive("spores/1 squad gossip").open(&c.frame, &[]).is_some())
    };
    assert!(opens(&network.devices[1].node.endpoint().squad().key().cloned().unwrap()));
    assert!(!old_keys.iter().any(opens));

    let warning = network.devices[thief].node.squad_status(network.now()).warning;
    assert!(warning.unwrap().contains("was removed"));
    let invitation = network.invite(1, true);
    assert!(network.present(thief, &invitation).unwrap_err().to_string().contains("final"));
}

#[test]
fn a_removal_gives_running_transfers_tails_without_that_device() {
    let mut network = swarm_with_unlisted_ends(7, 20, &[]);
    network.pair(&[BOB, 5, 6]);
    let story = network.begin(60);
    network.run_to_chunk(&story, 10);
    remove(&mut network, BOB, 6);
    network.set_power(6, Power::Frozen);
    network.run_to_chunk(&story, 40);
    // Back on, it is still in no one's layer but as a relay: nothing is delivered to it.
    network.devices[6].custody_store.clear();
    network.set_power(BOB, Power::Off);
    network.set_power(6, Power::Off);
    network.set_power(5, Power::Off);
    // The old guards keep what was on its way at the removal for this long.
    network.run_for(seconds(60));
    network.set_power(6, Power::On);
    network.run_for(seconds(60));
    assert_eq!(squad_of(&network, 6).len(), 3, "it does not know, and would take what came");
    assert!(network.devices[6].custody_store.is_empty());
    network.set_power(BOB, Power::On);
    network.finish(&story);
}

#[test]
fn two_devices_that_removed_each_other_freeze_the_squad_until_it_is_paired_again() {
    let mut network = swarm(8, 12, &[]);
    network.pair(&[1, 2, 3]);
    network.set_power(3, Power::Off);
    remove(&mut network, 1, 2);
    remove(&mut network, 2, 1);
    network.set_power(3, Power::On);
    network.run_for(seconds(120));
    for device in 1..=3 {
        let warning = network.devices[device].node.squad_status(network.now()).warning;
        assert!(warning.unwrap().contains("frozen"), "{device}");
        assert_eq!(squad_of(&network, device), [device].into());
    }
    let story = network.begin(2);
    network.finish(&story);
    [1, 3].into_iter().for_each(|device| network.with_node(device, |node, now| node.leave(now)));
    network.pair(&[1, 3]);
    assert_eq!(squad_of(&network, 3), [1, 3].into());
}

#[test]
fn a_device_that_leaves_is_removed_by_the_others() {
    let mut network = swarm(9, 10, &[]);
    network.pair(&[1, 2, 3]);
    network.with_node(3, |node, now| node.leave(now));
    network.run_for(seconds(30));
    assert_eq!([1, 2, 3].map(|device| squad_of(&network, device).len()), [2, 2, 1]);
}

#[test]
fn a_newcomer_is_known_to_a_member_that_missed_its_admission() {
    let mut network = swarm(10, 10, &[]);
    network.pair(&[1, 2]);
    network.set_power(2, Power::Off);
    network.pair(&[1, 3]);
    network.set_power(1, Power::Off);
    network.set_power(2, Power::On);
    assert!(network.run_until(seconds(120), |net| squad_of(net, 2) == [1, 2, 3].into()));
}

#[test]
fn a_stranger_gets_the_same_answers_from_a_member_as_from_a_lone_device() {
    let mut network = swarm(11, 10, &[]);
    network.pair(&[1, 2]);
    network.pair(&[4, 5]);
    network.invite(1, true);
    let stranger = network.devices[4].peer();
    let acts = proto::Sync { acts: log(&mut network, 4).acts, ..Default::default() };
    let knock = proto::Knock { proof: vec![0; 32], ..Default::default() };
    let pair = |kind| proto::PairRequest { kind: Some(kind) }.encode_to_vec();
    let sync = proto::SquadRequest { kind: Some(proto::squad_request::Kind::Sync(acts.clone())) };
    for (protocol, frame) in [
        (Protocol::Pairing, pair(proto::pair_request::Kind::Knock(knock))),
        (Protocol::Pairing, pair(proto::pair_request::Kind::Plea(acts))),
        (Protocol::Squad, sync.encode_to_vec()),
    ] {
        let [member, lone] = [1, 3].map(|device| {
            network.with_node(device, |node, now| {
                node.handle_request(now, Face::Device, protocol, stranger, frame.clone().into())
            })
        });
        assert_eq!(member, lone);
    }
}

#[test]
fn an_unlisted_sibling_is_never_passed_on_in_a_swap() {
    let mut network = swarm_with_unlisted_ends(12, 10, &[]);
    network.pair(&[5, ALICE]);
    network.run_for(seconds(600));
    assert_eq!(network.devices[0].node.status(network.now()).relays_known, 7);
}

#[test]
fn the_log_lists_a_transfer_by_its_id_only_while_it_runs() {
    let mut network = swarm(13, 12, &[]);
    network.pair(&[ALICE, 5]);
    let listed = |network: &mut Network| {
        let notes = log(network, 5)
            .notes
            .into_iter()
            .map(|note| proto::Note::decode(&note.body[..]).unwrap());
        let lists = notes.filter(|note| note.kind() == NoteKind::Transfers);
        lists
            .flat_map(|note| proto::Transfers::decode(&note.body[..]).unwrap().open)
            .collect::<Vec<_>>()
    };
    let ticket = network.offer(ALICE, 1);
    network.run_for(seconds(2));
    let entry = proto::OpenTransfer {
        id: ticket.tail.id().0.to_vec(),
        layer: network.id_of(&ticket).0.to_vec(),
        sending: true,
        ..Default::default()
    };
    assert_eq!(listed(&mut network), [entry]);
    let story = network.answer(ticket);
    network.finish(&story);
    network.run_for(seconds(DAY / 1000));
    assert_eq!(listed(&mut network), []);
}

#[test]
fn an_absent_sibling_is_sent_cells_only_once_this_device_has_moved() {
    let mut network = swarm(12, 12, &[]);
    network.pair(&[1, 2]);
    network.set_power(2, Power::Off);
    let cells_in_an_hour = |network: &mut Network| {
        network.tap = Some(Vec::new());
        network.run_for(seconds(HOUR));
        // The guards' bounces come back.
        let cells = network.tap.take().unwrap();
        cells.iter().filter(|cell| cell.from == 1).count()
            - cells.iter().filter(|cell| cell.to == 1).count()
    };
    assert_eq!(cells_in_an_hour(&mut network), 0);
    let moved = NetEvent::Listening(vec!["/ip4/99.0.0.1/tcp/1".parse().unwrap()]);
    network.with_node(1, |node, now| node.handle_net(now, Face::Device, moved));
    assert!(cells_in_an_hour(&mut network) > 0);
}
