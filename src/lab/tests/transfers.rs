use super::*;
use crate::protocol::endpoint::Shortage;
use crate::protocol::error::ErrorKind;
use crate::protocol::time::DAY;

#[test]
fn files_of_every_awkward_size_arrive() {
    let mut network = swarm(1, 12, &[]);
    for size in [0, 1, CHUNK_LEN - 1, CHUNK_LEN, CHUNK_LEN + 1, 9 * CHUNK_LEN] {
        let ticket = network.offer(ALICE, size);
        let story = network.answer(ticket);
        network.finish(&story);
        assert_eq!(network.status(BOB, story.download).bytes_done, size as u64);
    }
}

#[test]
fn one_seed_gives_one_story() {
    let story = |seed| {
        let mut network = swarm(seed, 12, &[]);
        let story = network.begin(4);
        (network.finish(&story), story.ticket.to_text())
    };
    assert!(story(1) == story(1));
    assert!(story(1) != story(2));
}

#[test]
fn each_kind_of_route_has_the_layers_that_its_settings_ask_for() {
    for (settings, sizes) in [
        (&[("theta", "0.1")][..], &[2, 4, 4, 2][..]),
        (&[("theta", "1"), ("guard_count", "1")], &[1, 1, 1, 1]),
        (&[("layer_size", "3")], &[2, 3, 3, 2]),
        (&[("guards", "false"), ("theta", "0.1")], &[4, 4, 4]),
    ] {
        for seed in 1..=3 {
            let mut network = swarm(seed, 20, settings);
            let story = network.begin(48);
            network.finish(&story);
            assert_eq!(network.layers(&story).iter().map(Vec::len).collect::<Vec<_>>(), sizes);
            let copies = network.relayed_bytes() as f64 / (48 * CHUNK_LEN * sizes.len()) as f64;
            assert!((1.0..1.3).contains(&copies), "{settings:?}, seed {seed}: {copies}");
        }
    }
}

#[test]
fn four_other_devices_are_enough_and_three_are_not() {
    // So few that the ends relay for each other, and relays follow themselves.
    for seed in 0..8 {
        let mut network = swarm(seed, 4, &[]);
        let source = network.source(ALICE, 3 * CHUNK_LEN);
        let offered = network.with_node(ALICE, |node, now| {
            node.offer(now, source.clone(), OfferOptions::ticket_only())
        });
        assert!(matches!(offered, Ok(Err(Shortage::TooFew(3)))));

        network.add(config(&[]));
        let ticket = network.offer_source(ALICE, &source);
        let story = network.answer(ticket);
        network.finish(&story);
        assert_eq!(network.layers(&story).len(), 4);
    }
}

#[test]
fn a_device_that_was_given_no_swarm_says_so() {
    let mut network = swarm(1, 1, &[]);
    let source = network.source(0, 1);
    let error = network
        .with_node(0, |node, now| node.offer(now, source, OfferOptions::ticket_only()))
        .err()
        .unwrap();
    assert_eq!(error.kind(), ErrorKind::NoSwarm);
}

#[test]
fn a_device_can_take_its_own_offer() {
    let mut network = swarm(3, 10, &[]);
    let ticket = network.offer(ALICE, CHUNK_LEN);
    let download = network.accept(ALICE, &ticket);
    assert_eq!(network.run_to_end(ALICE, download).state, TransferState::Complete);
}

#[test]
fn unlisted_devices_transfer_and_nobody_hears_of_them() {
    let mut network = swarm_with_unlisted_ends(4, 10, &[]);
    let story = network.begin(4);
    network.finish(&story);
    assert_eq!(network.devices[0].node.status(network.now()).relays_known, 7);
}

#[test]
fn an_offer_binds_to_its_first_reply_and_the_words_show_it() {
    let mut network = swarm(5, 12, &[]);
    let story = network.begin(20);
    network.run_to_chunk(&story, 1);
    let late = network.accept(RELAYS, &story.ticket);
    let late = network.run_to_end(RELAYS, late);
    assert_eq!(late.error.unwrap().kind(), ErrorKind::TicketUsed);
    assert_eq!(late.bytes_done, 0);

    network.finish(&story);
    let words = network.status(ALICE, story.upload).safety_words.unwrap();
    assert_eq!(words.split(' ').count(), 8);
    assert_eq!(network.status(BOB, story.download).safety_words.unwrap(), words);
    assert_ne!(late.safety_words.unwrap(), words);
}

#[test]
fn either_side_can_cancel_and_the_other_is_told() {
    for canceller in [ALICE, BOB] {
        let mut network = swarm(6, 12, &[]);
        let story = network.begin(40);
        network.run_to_chunk(&story, 2);
        let id = if canceller == ALICE { story.upload } else { story.download };
        network.with_node(canceller, |node, now| node.cancel(now, id));
        assert_eq!(network.run_to_end(ALICE, story.upload).state, TransferState::Cancelled);
        assert_eq!(network.run_to_end(BOB, story.download).state, TransferState::Cancelled);
        assert!(network.devices[BOB].files.is_empty());
    }
}

#[test]
fn a_withdrawn_offer_says_so() {
    let mut network = swarm(7, 12, &[]);
    let ticket = network.offer(ALICE, 1);
    network.cancel(ALICE, &ticket);
    let story = network.answer(ticket);
    assert_eq!(network.run_to_end(BOB, story.download).state, TransferState::Cancelled);
}

#[test]
fn a_file_that_changes_on_offer_fails_on_both_sides() {
    let mut network = swarm(8, 12, &[]);
    let story = network.begin(8);
    network.devices[ALICE].files.get_mut(Path::new(SOURCE)).unwrap()[5 * CHUNK_LEN] ^= 1;
    for (device, id) in [(ALICE, story.upload), (BOB, story.download)] {
        assert_eq!(network.run_to_end(device, id).error.unwrap().kind(), ErrorKind::SourceChanged);
    }
    assert!(network.devices[BOB].files.is_empty());
}

#[test]
fn a_full_disk_pauses_the_transfer_until_there_is_room() {
    let mut network = swarm(9, 12, &[]);
    let story = network.begin(30);
    network.run_to_chunk(&story, 5);
    network.devices[BOB].disk_is_full = true;
    assert!(network.run_until(seconds(60), |net| {
        net.status(BOB, story.download)
            .note
            .is_some_and(|note| note.starts_with("the disk is full"))
    }));
    assert!(!network.run_until(seconds(60), |net| net.status(BOB, story.download).note.is_none()));
    network.devices[BOB].disk_is_full = false;
    network.finish(&story);
}

#[test]
fn a_partial_file_damaged_behind_our_back_is_mended() {
    let mut network = swarm(10, 12, &[]);
    let story = network.begin(12);
    network.run_to_chunk(&story, 8);
    network.devices[BOB].files.get_mut(Path::new("/out/partial")).unwrap()[0] ^= 1;
    network.finish(&story);
}

#[test]
fn an_ended_transfer_leaves_only_its_outcome_and_then_falls_silent() {
    let mut network = swarm(11, 12, &[]);
    let story = network.begin(2);
    network.finish(&story);
    network.run_for(seconds(10));
    for (device, id) in [(ALICE, story.upload), (BOB, story.download)] {
        let records = &network.devices[device].records;
        assert!(records.0[&format!("job/{id}")].len() < 64, "too long to be without keys");
        assert!(!records.0.contains_key(&format!("manifest/{id}")));
    }
    // By now the pools are full, and the layers are kept only for a late answer.
    network.run_for(seconds(1200));
    network.tap = Some(Vec::new());
    network.run_for(seconds(600));
    // Only a guard's check is left, which goes to the guard and straight back.
    let cells = network.tap.as_ref().unwrap();
    let back = cells.iter().filter(|cell| cell.face == Face::Endpoint).count();
    assert!(cells.len() == 2 * back && back <= 4, "{} cells, {back} back", cells.len());
    network.skip(seconds(3600));
    network.run_for(seconds(70));
    assert_eq!(network.status(BOB, story.download).state, TransferState::Complete);
    assert!(!network.devices[BOB].records.0.keys().any(|name| name.starts_with("layer/")));
}

#[test]
fn a_ticket_outlives_a_change_of_onion_keys_but_not_its_week() {
    let mut network = swarm(12, 12, &[]);
    network.skip(seconds(6 * DAY));
    network.run_for(seconds(20));
    let unused = network.offer(ALICE, 1);
    let ticket = network.offer(ALICE, CHUNK_LEN);
    network.skip(seconds(6 * DAY));
    let story = network.answer(ticket);
    network.finish(&story);

    network.skip(seconds(DAY));
    assert_eq!(
        network.status(ALICE, network.id_of(&unused)).error.unwrap().kind(),
        ErrorKind::Expired
    );
    let late = network.with_node(BOB, |node, now| node.accept(now, &unused, "/out".into()));
    assert_eq!(late.unwrap_err().kind(), ErrorKind::Expired);
    network.skip(seconds(4 * DAY));
    network.run_for(seconds(10));
    assert_eq!(network.devices[ALICE].node.status(network.now()).transfers, []);
}

#[test]
fn a_rate_limit_sets_the_pace() {
    let mut network = swarm(13, 12, &[]);
    let source =
        Source { rate_limit: Some(CHUNK_LEN as u64), ..network.source(ALICE, 20 * CHUNK_LEN) };
    let ticket = network.offer_source(ALICE, &source);
    let story = network.answer(ticket);
    let time = network.finish(&story);
    assert!((seconds(19)..seconds(25)).contains(&time), "{time:?}");
}

#[test]
fn a_slow_link_is_not_taken_for_a_dead_one() {
    for seed in 14..=16 {
        // Else each would keep others' cells to a share of its line.
        let mut network = swarm(seed, 16, &[("relay_rate", "1MB")]);
        network.conditions.uplink = 60_000;
        let story = network.begin(30);
        network.tap = Some(Vec::new());
        network.finish(&story);
        let cells = network.tap.iter().flatten().filter(|cell| cell.frame.len() > CHUNK_LEN);
        // Each chunk crosses five links.
        let copies = cells.count() as f64 / (5.0 * 30.0);
        assert!(copies < 1.1, "seed {seed}: {copies}");
    }
}

#[test]
fn a_declined_offer_ends_and_its_maker_is_told() {
    let mut network = swarm(15, 8, &[]);
    let ticket = network.offer(ALICE, CHUNK_LEN);
    network.with_node(BOB, |node, now| node.decline(now, &ticket)).unwrap();
    let error = network.run_to_end(ALICE, network.id_of(&ticket)).error.unwrap();
    assert_eq!(error.to_string(), "the receiver declined the offer");
}

#[test]
fn nothing_is_said_of_a_start_or_an_end_that_a_crash_could_undo() {
    let mut network = swarm_with_unlisted_ends(16, 8, &[]);
    let ticket = network.offer(ALICE, 8 * CHUNK_LEN);
    network.devices[BOB].store_is_stuck = true;
    let story = network.answer(ticket);
    network.run_for(seconds(20));
    assert_eq!(network.status(ALICE, story.upload).safety_words, None);
    network.devices[BOB].store_is_stuck = false;
    network.run_to_chunk(&story, 1);
    network.devices[BOB].store_is_stuck = true;
    network.run_to_end(BOB, story.download);
    network.run_for(seconds(20));
    assert_ne!(network.status(ALICE, story.upload).state, TransferState::Complete);
    [Power::Off, Power::On].into_iter().for_each(|power| network.set_power(BOB, power));
    network.finish(&story);
}

#[test]
fn a_hundred_transfers_may_be_open_and_no_more() {
    let mut network = swarm(17, 6, &[]);
    let source = network.source(ALICE, 1);
    let tickets: Vec<_> = (0..100).map(|_| network.offer_source(ALICE, &source)).collect();
    let error = network
        .with_node(ALICE, |node, now| node.offer(now, source.clone(), OfferOptions::ticket_only()))
        .err()
        .unwrap();
    assert!(error.to_string().contains("100 transfers are open, which is the limit"));
    network.cancel(ALICE, &tickets[0]);
    network.offer_source(ALICE, &source);
}

#[test]
fn the_first_chunks_leave_with_the_manifest_and_are_kept_until_it_has_come() {
    let mut network = swarm_with_unlisted_ends(1, 20, &[]);
    network.tap = Some(Vec::new());
    let story = network.begin(12);
    let chunks_sent = |network: &Network| {
        let crossings = network.tap.iter().flatten();
        crossings.filter(|cell| cell.from == ALICE && cell.frame.len() > CHUNK_LEN).count()
    };
    assert!(network.run_until(seconds(60), |network| chunks_sent(network) > 0));
    let download = network.devices[BOB].node.endpoint().transfers().iter().next().unwrap();
    assert!(download.manifest().is_none());
    network.finish(&story);
    // Four or more left early. One that a quicker path overtakes may be taken for lost.
    assert!((12..=14).contains(&chunks_sent(&network)));
}
