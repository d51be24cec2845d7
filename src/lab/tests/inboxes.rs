use super::*;
use crate::protocol::endpoint::transfer::Direction;
use crate::protocol::error::ErrorKind;

const MIB: usize = 1 << 20;

fn open(network: &mut Network, quota: usize) -> Ticket {
    network.issue(BOB, |node, now| {
        node.open_inbox(now, "/out".into(), quota as u64, OfferOptions::ticket_only())
    })
}

fn has_copy_from(network: &Network, sender: usize) -> bool {
    let original = &network.devices[sender].files[Path::new(SOURCE)];
    let copies = network.devices[BOB].files.iter();
    copies.filter(|(path, copy)| path.ends_with("report") && *copy == original).count() == 1
}

fn open_deliveries(network: &Network) -> usize {
    let transfers = network.devices[BOB].node.endpoint().transfers().iter();
    transfers.filter(|t| t.direction == Direction::Receive && t.outcome().is_none()).count()
}

#[test]
fn twenty_senders_deliver_through_a_full_disk_and_a_restart() {
    let mut network = swarm(1, 24, &[]);
    let inbox = open(&mut network, 100 * MIB);
    let ids: Vec<_> = (4..24).map(|s| (s, network.deliver(s, &inbox, MIB + s))).collect();
    assert!(network.run_until(seconds(60), |net| {
        net.devices[BOB].files.values().flatten().nth(MIB).is_some()
    }));
    network.devices[BOB].disk_is_full = true;
    network.run_for(seconds(20));
    assert!(open_deliveries(&network) >= 15);
    network.set_power(BOB, Power::Off);
    network.devices[BOB].disk_is_full = false;
    network.set_power(BOB, Power::On);
    let mut words = std::collections::BTreeSet::new();
    for (sender, id) in ids {
        let status = network.run_to_end(sender, id);
        assert!(status.state == TransferState::Complete && has_copy_from(&network, sender));
        assert!(words.insert(status.safety_words));
    }
    let used: u64 = (4..24).map(|sender| (MIB + sender) as u64).sum();
    assert_eq!(network.status(BOB, network.id_of(&inbox)).bytes_done, used);
}

#[test]
fn a_quota_is_used_by_what_arrives_and_outlives_a_restart() {
    let mut network = swarm(2, 10, &[]);
    let inbox = open(&mut network, 2 * MIB);
    let source = network.source(3, 2 * MIB + 1);
    let error = network.with_node(3, |node, now| node.deliver(now, &inbox, source)).unwrap_err();
    assert!(error.to_string().contains("quota of 2097152 bytes"), "{error}");

    // One who claims all of it and then goes silent reserves nothing.
    network.deliver(3, &inbox, 2 * MIB);
    assert!(network.run_until(seconds(30), |net| open_deliveries(net) == 1));
    network.set_power(3, Power::Off);
    for (sender, size, error) in
        [(4, MIB, None), (5, MIB + 1, Some(ErrorKind::Limit)), (6, MIB, None)]
    {
        let id = network.deliver(sender, &inbox, size);
        assert_eq!(network.run_to_end(sender, id).error.map(|error| error.kind()), error);
        assert_eq!(has_copy_from(&network, sender), error.is_none());
        network.skip(seconds(1));
    }
    assert_eq!(network.devices[BOB].files.values().map(Vec::len).sum::<usize>(), 2 * MIB);
}

#[test]
fn a_sender_that_lies_about_the_quota_is_turned_away() {
    let mut network = swarm(3, 8, &[]);
    let mut inbox = open(&mut network, 1000);
    inbox.purpose = crate::protocol::endpoint::transfer::Purpose::Inbox { quota: u64::MAX };
    let id = network.deliver(ALICE, &inbox, 1001);
    assert_eq!(network.run_to_end(ALICE, id).error.unwrap().kind(), ErrorKind::Limit);
    assert_eq!(network.devices[BOB].node.endpoint().transfers().iter().count(), 1);
}

#[test]
fn past_the_limit_of_open_deliveries_a_sender_waits_until_an_idle_one_gives_way() {
    let mut network = swarm(4, 7, &[("layer_size", "1")]);
    let inbox = open(&mut network, 100 * MIB);
    let source = Source { rate_limit: Some(1), ..network.source(ALICE, 2 * CHUNK_LEN) };
    for _ in 0..65 {
        network.with_node(ALICE, |node, now| node.deliver(now, &inbox, source.clone())).unwrap();
    }
    assert!(network.run_until(seconds(30), |net| open_deliveries(net) == 64));
    network.run_for(seconds(3));
    assert_eq!(network.devices[BOB].node.endpoint().transfers().iter().count(), 1 + 64);
    network.set_power(ALICE, Power::Off);
    network.set_power(BOB, Power::Frozen);
    network.run_for(seconds(600));
    // Alice was a relay too, and single relays are a fragile route.
    network.devices[ALICE].records.0.retain(|name, _| !name.starts_with("job/"));
    [ALICE, BOB].into_iter().for_each(|device| network.set_power(device, Power::On));
    let id = network.deliver(RELAYS, &inbox, 1);
    assert_eq!(network.run_to_end(RELAYS, id).state, TransferState::Complete);
}

#[test]
fn closing_an_inbox_ends_its_deliveries_and_turns_latecomers_away() {
    let mut network = swarm(5, 10, &[]);
    let inbox = open(&mut network, 100 * MIB);
    let early = network.deliver(ALICE, &inbox, 8 * MIB);
    assert!(network.run_until(seconds(60), |net| net.status(ALICE, early).bytes_done > 0));
    network.cancel(BOB, &inbox);
    let late = network.deliver(RELAYS, &inbox, 1);
    for (sender, id) in [(ALICE, early), (RELAYS, late)] {
        assert_eq!(network.run_to_end(sender, id).state, TransferState::Cancelled);
    }
    assert!(network.devices[BOB].files.is_empty());
}

#[test]
fn a_sibling_holds_deliveries_for_an_inbox_that_is_off() {
    let mut network = swarm(6, 14, &[]);
    network.pair(&[BOB, 5]);
    let inbox = open(&mut network, 100 * MIB);
    network.set_power(BOB, Power::Off);
    let ids = [ALICE, RELAYS].map(|sender| (sender, network.deliver(sender, &inbox, MIB)));
    for (sender, id) in ids {
        assert!(
            network.run_until(seconds(60), |net| net.status(sender, id).bytes_held == MIB as u64)
        );
    }
    ids.into_iter().for_each(|(sender, _)| network.set_power(sender, Power::Off));
    network.set_power(BOB, Power::On);
    network.run_for(seconds(20));
    network.set_power(BOB, Power::Off);
    for (sender, id) in ids {
        assert!(has_copy_from(&network, sender));
        network.set_power(sender, Power::On);
        assert_eq!(network.run_to_end(sender, id).state, TransferState::Complete);
    }
}

#[test]
fn one_sender_cannot_read_or_end_anothers_delivery() {
    let mut network = swarm(7, 12, &[]);
    let inbox = open(&mut network, 100 * MIB);
    let senders = [ALICE, RELAYS];
    let ids = senders.map(|sender| network.deliver(sender, &inbox, 4 * MIB));
    assert!(network.run_until(seconds(60), |net| {
        (0..2).all(|i| net.status(senders[i], ids[i]).bytes_done > 0)
    }));
    let [one, other] = senders.map(|sender| {
        network.devices[sender]
            .node
            .endpoint()
            .transfers()
            .iter()
            .next()
            .unwrap()
            .channel()
            .unwrap()
            .to_record()
    });
    let tail = |record: &crate::protocol::proto::ChannelRecord| {
        crate::protocol::onion::Route::parse_tail(&record.their_tail).unwrap()
    };
    assert!(one.secret != other.secret && tail(&one).id() != tail(&other).id());
    network.with_node(RELAYS, |node, now| node.cancel(now, ids[1]));
    assert_eq!(network.run_to_end(ALICE, ids[0]).state, TransferState::Complete);
}

#[test]
fn transfers_that_start_at_different_times_share_the_uplink() {
    let mut network = swarm_with_unlisted_ends(8, 20, &[]);
    let source = network.source(ALICE, 160 * CHUNK_LEN);
    let mut ids = Vec::new();
    for receiver in BOB..BOB + 3 {
        let ticket = network.offer_source(ALICE, &source);
        network.accept(receiver, &ticket);
        ids.push(network.id_of(&ticket));
        network.run_for(seconds(3));
    }
    let done = |network: &Network| -> Vec<u64> {
        ids.iter().map(|id| network.status(ALICE, *id).bytes_done).collect()
    };
    let before = done(&network);
    network.run_for(seconds(20));
    let gains: Vec<_> = done(&network).iter().zip(before).map(|(now, then)| now - then).collect();
    assert!(2 * gains.iter().min().unwrap() > *gains.iter().max().unwrap(), "{gains:?}");
}

#[test]
fn filling_one_inbox_holds_up_no_other() {
    let mut network = swarm(9, 20, &[]);
    let [full, other] = [(); 2].map(|()| open(&mut network, 1000 * MIB));
    let filler = network.add(config(&[("guards", "false"), ("theta", "1")]));
    network.run_for(seconds(5));
    let source = Source { rate_limit: Some(1), ..network.source(filler, 4 * CHUNK_LEN) };
    for _ in 0..70 {
        network.with_node(filler, |node, now| node.deliver(now, &full, source.clone())).unwrap();
    }
    network.run_for(seconds(20));
    assert_eq!(open_deliveries(&network), 64);
    let id = network.deliver(ALICE, &other, 1);
    assert!(
        network
            .run_until(seconds(10), |net| net.status(ALICE, id).state == TransferState::Complete)
    );
}
