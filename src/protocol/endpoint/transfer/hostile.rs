//! One end of a transfer, against another that holds the ticket and cheats.

use prost::Message as _;

use super::holdings::Holdings;
use super::recovery::MAX_WINDOW;
use super::tests::{offer, read};
use super::*;
use crate::protocol::crypto::test_rng;
use crate::protocol::proto::{Held, Piece};
use crate::protocol::time::DAY;

/// A receiver that waits for a manifest of one piece, and then for so many chunks.
fn receiver(chunks: usize) -> (Receiver, Manifest) {
    let manifest = Manifest::of("file", &vec![7; chunks * CHUNK_LEN]);
    (Receiver::new(manifest.summary.as_ref().clone(), false, &mut test_rng(1)), manifest)
}

/// The number of disk tasks that a piece causes.
fn give(receiver: &mut Receiver, number: u64, data: &[u8]) -> usize {
    let (piece, mut disk) =
        (Piece { number, data: data.to_vec().into(), ack_delay_ms: 0 }, Vec::new());
    receiver.on_piece(Now::test(0), 1, piece, &mut disk);
    disk.len()
}

fn seal(channel: &Channel, ticket: &Ticket, message: Message) -> Packet {
    let tail = NumberedTail { encoded: ticket.tail.to_tail().encode_to_vec().into(), number: 1 };
    read(&channel.seal(&message, &tail, &mut test_rng(5)))
}

#[test]
fn only_the_manifests_own_chunks_reach_the_disk_once_each_and_a_window_at_most() {
    let ((mut receiver, manifest), chunk) = (receiver(MAX_WINDOW + 2), vec![7; CHUNK_LEN]);
    let encoded = manifest.encoded();
    assert_eq!(give(&mut receiver, 0, &encoded[1..]), 0, "too short");
    assert_eq!(give(&mut receiver, 0, &[&encoded[..], &[0]].concat()), 0, "too long");
    assert_eq!(give(&mut receiver, 0, encoded), 1, "the disk is scanned");
    receiver.on_disk(Now::test(0), DiskEvent::Scanned(Ok(Ranges::default())), &mut test_rng(2));

    assert_eq!(give(&mut receiver, 1, &[8; CHUNK_LEN]), 0, "other bytes");
    for number in [manifest.summary.pieces(), u64::MAX] {
        assert_eq!(give(&mut receiver, number, &chunk), 0, "past the end");
    }
    assert_eq!([1, 1].map(|number| give(&mut receiver, number, &chunk)), [1, 0]);
    let rest = (2..manifest.summary.pieces()).map(|number| give(&mut receiver, number, &chunk));
    assert_eq!(1 + rest.sum::<usize>(), MAX_WINDOW);
}

#[test]
fn a_sender_cannot_tell_a_receiver_that_it_has_the_file() {
    let ((ticket, keys), now, rng) = (offer(), Now::test(0), &mut test_rng(3));
    let mut bob = Transfer::accept(TransferId([2; 16]), &ticket, "out".into(), now, rng).unwrap();
    let reply = seal(bob.channel().unwrap(), &ticket, Message::default());
    let alice = Channel::from_reply(&keys, &reply).unwrap();
    for (outcome, result) in
        [(Outcome::Complete, None), (Outcome::Cancelled, Some(Outcome::Cancelled))]
    {
        let end = Message { body: Some(Body::End(outcome.into())), ..Message::default() };
        assert!(matches!(bob.on_packet(now, &seal(&alice, &ticket, end), rng), Reception::Read));
        assert_eq!(bob.outcome(), result);
    }
}

#[test]
fn a_maker_that_ignores_the_exchange_is_not_listened_to() {
    let ((ticket, keys), rng) = (offer(), &mut test_rng(3));
    let mut bob = Channel::reply_to(&ticket, rng);
    let reply = seal(&bob, &ticket, Message::default());
    let piece = || Message { body: Some(Body::Piece(Piece::default())), ..Message::default() };
    let ignoring = Channel::from_reply(&keys, &reply).unwrap();
    assert!(bob.open(&seal(&ignoring, &ticket, piece())).is_none());

    let answering = Channel::from_reply(&keys, &reply).unwrap().answering(&reply, rng).unwrap();
    let answer = seal(&answering, &ticket, piece());
    assert!(bob.open(&answer).is_some() && bob.on_opened(&answer));
    assert_eq!(
        (bob.is_forward_secret(), bob.safety_words()),
        (Some(true), answering.safety_words())
    );
    bob.forget_content();
    assert!(
        bob.open(&answer).is_none()
            && bob.open(&seal(&answering, &ticket, Message::default())).is_some()
    );
}

#[test]
fn a_latecomer_is_refused_only_when_it_asks_and_at_a_bounded_rate() {
    let ((ticket, keys), rng) = (offer(), &mut test_rng(3));
    let source = Source {
        place: Place::default(),
        manifest: Manifest::of("notes", b"abc"),
        rate_limit: None,
    };
    let mut alice = Transfer::offer(&ticket, keys, source, Liveness::new(Now::test(0), rng));
    let [bob, eve] = [(); 2].map(|()| Channel::reply_to(&ticket, rng));
    alice.on_packet(Now::test(0), &seal(&bob, &ticket, Message::default()), rng);
    let is_refused = |(millis, ask)| {
        let packet = seal(&eve, &ticket, Message { ask, ..Message::default() });
        matches!(
            alice.on_packet(Now::test(millis), &packet, &mut test_rng(4)),
            Reception::TurnedAway(_)
        )
    };
    let tries = [(0, false), (0, true), (199, true), (200, true)];
    assert_eq!(tries.map(is_refused), [false, true, false, true]);
}

#[test]
fn an_inbox_takes_no_delivery_that_has_expired_or_would_stay_for_too_long() {
    let ((ticket, keys), now, rng) = (offer(), Now::test(0), &mut test_rng(3));
    let mut inbox = Transfer::inbox(&ticket, keys, Place::default(), Liveness::new(now, rng));
    inbox.size = u64::MAX;
    let is_taken = |life| {
        let (summary, expires) = (Some(ticket.summary().unwrap().to_proto()), now.unix() + life);
        let proposal = Some(proto::Proposal { summary, expires, ..Default::default() });
        let message = Message { proposal, ..Message::default() };
        let packet = seal(&Channel::reply_to(&ticket, rng), &ticket, message);
        Caller::read(now, (&mut inbox, true), &packet).is_ok()
    };
    assert_eq!([0, 1, TICKET_LIFE, TICKET_LIFE + DAY].map(is_taken), [false, true, true, false]);
}

#[test]
fn an_echo_of_what_was_never_sent_shows_no_life() {
    let mut liveness = Liveness::new(Now::test(0), &mut test_rng(1));
    let sent = liveness.stamp(true, None).serial;
    let is_live = |echo| liveness.on_message(Now::test(1), &Message { echo, ..Message::default() });
    assert_eq!([sent + 1, sent, sent].map(is_live), [false, true, false]);
}

#[test]
fn stale_notices_and_a_crowd_of_holders_are_not_believed() {
    let mut holdings = Holdings::default();
    let mut is_believed = |(holder, number)| {
        holdings.on_held(Now::test(0), &Held { holder, number, ..Held::default() }, 8)
    };
    assert_eq!([(0, 5), (0, 5), (0, 4), (0, 6)].map(&mut is_believed), [true, false, false, true]);
    assert_eq!((1..100).filter(|holder| is_believed((*holder, 1))).count(), 15);
}
