//! Tickets as people handle them, and the channel that one opens.

use prost::Message;

use super::*;
use crate::crypto::{PrivateKey, Secret, test_rng};
use crate::identity::test_devices;
use crate::onion::Route;
use crate::time::DAY;

fn offer() -> (Ticket, TicketKeys) {
    let rng = &mut test_rng(1);
    let (keys, descriptor) = test_devices(1, 1).remove(0);
    let expires = Now::test(0).unix() + TICKET_LIFE;
    let tail = Route::ending_at(
        &[descriptor],
        &keys.squad,
        keys.peer(),
        TransferId([1; 16]),
        expires,
        rng,
    );
    let (private, secret) = (PrivateKey::random(rng), Secret::random(rng));
    let summary = Manifest::of("notes", b"abc").summary;
    let ticket = Ticket::new(tail, private.public(), secret.clone(), expires, summary);
    let ticket_hash = ticket.hash();
    (ticket, TicketKeys { private, secret, ticket_hash })
}

fn parse(text: &str) -> Result<[u8; 32], TicketError> {
    Ticket::parse(text).map(|ticket| ticket.hash())
}

#[test]
fn the_published_ticket_reads_as_published() {
    let ticket = Ticket::parse(include_str!("../../tests/vectors/ticket.txt")).unwrap();
    let hex = |bytes: &[u8]| data_encoding::HEXLOWER.encode(bytes);
    let first_layer = ticket.tail.first().0.iter().map(|member| member.contact.peer.to_string());
    let read = serde_json::json!({
        "body_sha256": hex(&ticket.hash()),
        "expires": ticket.expires,
        "first_layer": first_layer.collect::<Vec<_>>(),
        "id": ticket.tail.id().to_string(),
        "name": ticket.summary.name,
        "public_key": hex(ticket.public_key.as_bytes()),
        "secret": hex(ticket.secret.expose()),
        "size": ticket.summary.size,
    });
    assert_eq!(format!("{read:#}\n"), include_str!("../../tests/vectors/ticket.json"));
}

#[test]
fn a_ticket_survives_mail_and_chat() {
    let (ticket, _) = offer();
    let text = ticket.to_text();
    for mangled in [
        text.replace('\n', "\r\n"),
        text.replace('\n', "\n> > "),
        text.replace('\n', " "),
        text.replace(' ', "\u{a0}").replace("--", "\u{2014}"),
        text.to_lowercase(),
        text.replace('A', "A\n    "),
        format!("Hi,\nhere it is: {text}\nBest, 1 of 2"),
        format!("{text}\n> {text}"),
    ] {
        assert_eq!(parse(&mangled), Ok(ticket.hash()));
    }
}

#[test]
fn what_is_wrong_with_a_ticket_is_named() {
    let text = offer().0.to_text();
    let lines: Vec<_> = text.lines().collect();
    let other = armour::wrap(b"other");
    assert_eq!(parse("hello"), Err(TicketError::Missing));
    assert_eq!(parse(&text[..300]), Err(TicketError::CutShort));
    assert_eq!(parse(&text[300..]), Err(TicketError::CutShort));
    assert_eq!(parse(&text.replace(lines[3], "")), Err(TicketError::CutShort));
    assert_eq!(parse(&text.replace(lines[3], lines[4])), Err(TicketError::Damaged));
    assert_eq!(parse(&format!("{text}{other}")), Err(TicketError::Several));
    assert_eq!(parse(&other), Err(TicketError::Malformed));
    assert_eq!(parse(&armour::wrap_as(2, b"anything")), Err(TicketError::Newer));
    let new_kind = proto::Ticket { kind: 99, ..Default::default() }.encode_to_vec();
    assert_eq!(parse(&armour::wrap(&new_kind)), Err(TicketError::Newer));
}

#[test]
fn no_typo_gives_another_ticket() {
    let (ticket, _) = offer();
    let text = ticket.to_text();
    for (place, letter) in text.char_indices().filter(|(_, letter)| letter.is_alphanumeric()) {
        for typo in ["", "0", if letter == 'Z' { "A" } else { "Z" }] {
            let result = parse(&format!("{}{typo}{}", &text[..place], &text[place + 1..]));
            assert!(result.is_err() || result == Ok(ticket.hash()), "{typo:?} at {place}");
        }
    }
}

#[test]
fn a_wrong_clock_is_named() {
    let (ticket, _) = offer();
    let at = |unix: u64| Now { tick: Tick::ZERO, wall: Duration::from_secs(unix) };
    let made = Now::test(0).unix();
    assert_eq!(ticket.check_time(at(made - 3 * 3600)), Ok(()));
    assert_eq!(ticket.check_time(at(made - 365 * DAY)), Err(TicketError::Early));
    assert_eq!(ticket.check_time(at(made + 7 * DAY)), Err(TicketError::Expired));
}

fn parcel(channel: &Channel, tail: &Route, number: u64) -> proto::Parcel {
    let own = NumberedTail { encoded: tail.to_tail().encode_to_vec().into(), number };
    channel.seal(&Letter { serial: 7, ..Default::default() }, &own, &mut test_rng(number))
}

fn read(parcel: &proto::Parcel) -> Parcel {
    Parcel::parse(parcel.encode_to_vec().into()).unwrap()
}

#[test]
fn only_a_holder_of_the_whole_ticket_can_reply() {
    let (ticket, keys) = offer();
    let reply = |ticket: &Ticket| {
        let channel = Channel::reply_to(ticket, &mut test_rng(2));
        Channel::from_reply(&keys, &read(&parcel(&channel, &ticket.tail, 1))).is_some()
    };
    let altered = |secret: Secret, expires| {
        Ticket::new(ticket.tail.clone(), ticket.public_key, secret, expires, ticket.summary.clone())
    };
    assert!(reply(&ticket));
    assert!(!reply(&altered(Secret::random(&mut test_rng(3)), ticket.expires)));
    assert!(!reply(&altered(ticket.secret.clone(), ticket.expires + 1)));
}

#[test]
fn a_tail_changes_only_forwards_and_only_under_the_inner_key() {
    let (ticket, keys) = offer();
    let bob = Channel::reply_to(&ticket, &mut test_rng(2));
    let tail =
        |id| Route::from_tail(proto::Tail { id: vec![id; 16], ..ticket.tail.to_tail() }).unwrap();
    let [first, second] = [1, 2].map(|number| parcel(&bob, &tail(number), number.into()));
    let mut alice = Channel::from_reply(&keys, &read(&first)).unwrap();

    assert!(alice.follow(&read(&second)));
    assert!(!alice.follow(&read(&first)));
    assert_eq!(alice.their_route().id(), TransferId([2; 16]));
    let spliced = proto::Parcel { header: first.header.clone(), sealed: second.sealed };
    assert!(alice.open(&read(&spliced)).is_none());
    assert!(bob.open(&read(&first)).is_none(), "a letter cannot be turned back on its author");
}
