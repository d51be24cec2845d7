use std::ops::Range;

use super::super::CHUNK_LEN;
use super::*;

/// Each piece has its serial for a number.
fn send(recovery: &mut Recovery, millis: u64, serials: Range<u64>, len: usize) {
    for number in serials {
        let piece = Piece { number, data: vec![0; len].into(), ..Piece::default() };
        recovery.on_piece(Now::test(millis), number, &piece);
    }
}

fn ack(recovery: &mut Recovery, millis: u64, serials: Range<u64>) {
    let mut have = Ranges::default();
    have.insert(serials.clone());
    recovery.on_ack(Now::test(millis), &Vec::from_iter(serials), &have);
}

fn probe(recovery: &mut Recovery, serial: u64, millis: Range<u64>) {
    recovery.on_probe(Now::test(millis.start), serial, true);
    recovery.on_echo(Now::test(millis.end), serial);
}

/// When the next pieces are lost, in milliseconds, and which.
fn next_loss(recovery: &mut Recovery) -> Option<(u64, Vec<u64>)> {
    let millis = recovery.deadline()?.as_millis() as u64;
    assert_eq!(recovery.take_lost(Now::test(millis - 1)), [0; 0]);
    Some((millis, recovery.take_lost(Now::test(millis + 1))))
}

#[test]
fn a_piece_is_lost_only_when_overtaken_and_overdue() {
    let mut recovery = Recovery::default();
    send(&mut recovery, 0, 1..5, CHUNK_LEN);
    assert_eq!(next_loss(&mut recovery), None, "the other side may be off");
    ack(&mut recovery, 100, 2..4);
    assert_eq!(next_loss(&mut recovery), Some((1000, vec![1])));
    assert_eq!(next_loss(&mut recovery), None);
}

#[test]
fn a_loss_leaves_the_window_as_it_is_and_a_timeout_does_not() {
    let mut recovery = Recovery::default();
    probe(&mut recovery, 1, 0..20);
    send(&mut recovery, 20, 2..10, CHUNK_LEN);
    ack(&mut recovery, 120, 3..9);
    assert_eq!(next_loss(&mut recovery), Some((1020, vec![2])));
    assert_eq!(recovery.room(), MAX_WINDOW - 1);
    probe(&mut recovery, 10, 1050..1070);
    assert_eq!(next_loss(&mut recovery), Some((1220, vec![9])));
    assert_eq!(recovery.room(), 3 * 6, "only the last burst still counts");
}

#[test]
fn a_probe_that_crossed_a_slow_line_gives_the_first_pieces_their_time() {
    let lost_at = |probe_rtt: u64| {
        let mut recovery = Recovery::default();
        send(&mut recovery, 0, 1..5, CHUNK_LEN);
        probe(&mut recovery, 5, 1000..1000 + probe_rtt);
        next_loss(&mut recovery).unwrap().0
    };
    assert_eq!([lost_at(100), lost_at(1600)], [2400, 38_400]);
}

#[test]
fn so_does_one_that_shows_that_the_line_has_become_slow() {
    let mut recovery = Recovery::default();
    probe(&mut recovery, 1, 0..50);
    send(&mut recovery, 50, 2..6, CHUNK_LEN);
    ack(&mut recovery, 250, 2..3);
    probe(&mut recovery, 6, 1250..2900);
    assert_eq!(next_loss(&mut recovery), Some((50 + 400 + 250 + 12 * 1600, vec![3, 4, 5])));
}

#[test]
fn pieces_are_not_lost_to_a_probe_while_earlier_ones_keep_arriving() {
    let mut recovery = Recovery::default();
    send(&mut recovery, 0, 1..40, CHUNK_LEN);
    probe(&mut recovery, 40, 0..100);
    for serial in 1..40 {
        assert_eq!(recovery.take_lost(Now::test(900 * serial)), [0; 0]);
        ack(&mut recovery, 900 * serial, serial..serial + 1);
    }
}

#[test]
fn a_small_piece_is_not_waited_for_as_long_as_a_chunk() {
    let mut recovery = Recovery::default();
    send(&mut recovery, 0, 1..2, 100);
    send(&mut recovery, 0, 2..3, CHUNK_LEN);
    probe(&mut recovery, 3, 0..300);
    assert_eq!(next_loss(&mut recovery), Some((1000, vec![1])));
    assert_eq!(next_loss(&mut recovery), Some((7200, vec![2])));
}

#[test]
fn a_window_is_spread_over_a_round_trip() {
    let mut recovery = Recovery::default();
    send(&mut recovery, 0, 1..5, CHUNK_LEN);
    ack(&mut recovery, 1000, 1..5);
    let window = recovery.room() as u64;
    send(&mut recovery, 1000, 5..5 + window, CHUNK_LEN);
    let expected = 1000 + 1000 * (window - MIN_WINDOW as u64) / window;
    assert_eq!((window, recovery.next_departure().as_millis() as u64), (14, expected));
}

#[test]
fn a_few_probes_follow_a_last_piece_that_is_overdue() {
    let mut recovery = Recovery::default();
    send(&mut recovery, 0, 1..3, CHUNK_LEN);
    ack(&mut recovery, 400, 1..2);
    let probe = |serial| {
        let millis = recovery.next_probe()?.as_millis() as u64;
        recovery.on_probe(Now::test(millis), serial, true);
        Some(millis)
    };
    assert_eq!((3..20).map_while(probe).collect::<Vec<_>>(), [900, 1150, 1650, 2650]);
}

#[test]
fn a_last_piece_is_sent_again_early_only_once_the_others_have_stopped_arriving() {
    let mut recovery = Recovery { is_ending: true, ..Recovery::default() };
    send(&mut recovery, 0, 1..9, CHUNK_LEN);
    for serial in 2..9 {
        let millis = 2000 * (serial - 1);
        assert_eq!(recovery.take_lost(Now::test(millis)), [0; 0]);
        ack(&mut recovery, millis, serial..serial + 1);
    }
    assert_eq!(next_loss(&mut recovery), Some((14_000 + 4 * 2000, vec![1])));
}

#[test]
fn pieces_that_waited_out_a_stall_open_the_window_and_slow_no_timer() {
    let mut recovery = Recovery::default();
    send(&mut recovery, 0, 1..2, CHUNK_LEN);
    ack(&mut recovery, 500, 1..2);
    send(&mut recovery, 500, 2..8, CHUNK_LEN);
    recovery.on_stall(Now::test(60_000));
    ack(&mut recovery, 60_000, 2..8);
    assert_eq!(recovery.room(), 18);
    send(&mut recovery, 60_000, 8..10, CHUNK_LEN);
    ack(&mut recovery, 60_500, 9..10);
    assert!(next_loss(&mut recovery).is_some_and(|(millis, _)| millis < 66_000));
}

#[test]
fn the_late_echo_of_an_answer_is_no_sign_of_a_slow_line() {
    let mut recovery = Recovery::default();
    probe(&mut recovery, 1, 0..100);
    send(&mut recovery, 100, 2..3, CHUNK_LEN);
    recovery.on_probe(Now::test(200), 3, false);
    recovery.on_echo(Now::test(8200), 3);
    assert_eq!(recovery.take_lost(Now::test(8200)), [2]);
}
