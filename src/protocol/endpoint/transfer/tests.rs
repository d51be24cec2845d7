//! Tickets as people handle them, and the channel that one opens.

use prost::Message;

use super::*;
use crate::protocol::crypto::{PrivateKey, Secret, test_rng};
use crate::protocol::identity::test_devices;
use crate::protocol::onion::Route;
use crate::protocol::time::DAY;

pub(super) fn offer() -> (Ticket, TicketKeys) {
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
    let summary = Purpose::Offer(Manifest::of("notes", b"abc").summary.as_ref().clone());
    let ticket = Ticket::new(tail, private.public(), secret.clone(), (expires, summary), true);
    let ticket_hash = ticket.hash();
    (ticket, TicketKeys { private, secret, ticket_hash })
}

fn parse(text: &str) -> Result<[u8; 32], TicketError> {
    Ticket::parse(text).map(|ticket| ticket.hash())
}

#[test]
fn the_published_ticket_reads_as_published() {
    let ticket = Ticket::parse(include_str!(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/vectors/ticket.txt"
    )))
    .unwrap();
    let hex = |bytes: &[u8]| data_encoding::HEXLOWER.encode(bytes);
    let first_layer = ticket.tail.first().0.iter().map(|member| member.contact.peer.to_string());
    let read = serde_json::json!({
        "terms_sha256": hex(&ticket.hash()),
        "expires": ticket.expires,
        "first_layer": first_layer.collect::<Vec<_>>(),
        "id": ticket.tail.id().to_string(),
        "name": ticket.summary().unwrap().name,
        "public_key": hex(ticket.public_key.as_bytes()),
        "secret": hex(ticket.secret.expose()),
        "size": ticket.summary().unwrap().size,
    });
    assert_eq!(
        format!("{read:#}\n"),
        include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/vectors/ticket.json"))
    );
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
            // By its whole text, since the hash leaves the tail out.
            let read = Ticket::parse(&format!("{}{typo}{}", &text[..place], &text[place + 1..]));
            assert!(read.ok().is_none_or(|read| read.to_text() == text), "{typo:?} at {place}");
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

fn packet(channel: &Channel, tail: &Route, number: u64) -> proto::Packet {
    let own = NumberedTail { encoded: tail.to_tail().encode_to_vec().into(), number };
    channel.seal(&proto::Message { serial: 7, ..Default::default() }, &own, &mut test_rng(number))
}

pub(super) fn read(packet: &proto::Packet) -> Packet {
    Packet::parse(packet.encode_to_vec().into()).unwrap()
}

#[test]
fn only_a_holder_of_the_whole_ticket_can_reply() {
    let (ticket, keys) = offer();
    let reply = |ticket: &Ticket| {
        let channel = Channel::reply_to(ticket, &mut test_rng(2));
        Channel::from_reply(&keys, &read(&packet(&channel, &ticket.tail, 1))).is_some()
    };
    let altered = |secret: Secret, expires| {
        let terms = (expires, ticket.purpose.clone());
        Ticket::new(ticket.tail.clone(), ticket.public_key, secret, terms, true)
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
    let [first, second] = [1, 2].map(|number| packet(&bob, &tail(number), number.into()));
    let mut alice = Channel::from_reply(&keys, &read(&first)).unwrap();

    assert!(alice.follow(&read(&second)));
    assert!(!alice.follow(&read(&first)));
    assert_eq!(alice.their_route().id(), TransferId([2; 16]));
    let spliced = proto::Packet { header: first.header.clone(), sealed: second.sealed };
    assert!(alice.open(&read(&spliced)).is_none());
    assert!(bob.open(&read(&first)).is_none(), "a message cannot be turned back on its author");
}

#[test]
fn a_ticket_past_a_limit_names_it() {
    let (ticket, _) = offer();
    let sound = ticket.summary().unwrap().to_proto();
    let refusal = |summary| {
        let terms = proto::Terms { summary: Some(summary), ..Default::default() }.encode_to_vec();
        let body = proto::Ticket { kind: 1, terms, ..Default::default() };
        crate::Error::from(parse(&armour::wrap(&body.encode_to_vec())).unwrap_err()).to_string()
    };
    let note = proto::Summary { shape: proto::Shape::Note.into(), ..sound.clone() };
    for (summary, limit) in [
        (proto::Summary { size: (256 << 30) + 1, ..sound.clone() }, "limit of 256 GiB"),
        (proto::Summary { size: (1 << 20) + 1, ..note }, "limit of 1 MiB"),
        (proto::Summary { entries: 1_000_001, ..sound.clone() }, "limit of 1,000,000 files"),
        (proto::Summary { name: "n".repeat(1025), ..sound.clone() }, "limit of 1,024 bytes"),
        (proto::Summary { manifest_size: (96 << 20) + 1, ..sound.clone() }, "limit of 96 MiB"),
        (proto::Summary { manifest_size: 5000, ..sound.clone() }, "contradicts itself"),
        (proto::Summary { name: String::new(), ..sound.clone() }, "contradicts itself"),
        (proto::Summary { shape: 4, ..sound }, "newer version"),
    ] {
        let message = refusal(summary);
        assert!(message.contains(limit), "{message}");
    }
}

#[test]
fn a_manifest_holds_the_published_hash_of_abc() {
    let manifest = Manifest::of("abc", b"abc");
    let hex = data_encoding::HEXLOWER.encode(manifest.encoded());
    assert!(hex.contains("a9993e364706816a") && hex.contains("ba7816bf8f01cfea"));
    assert!(
        manifest.matches(0, b"abc") && !manifest.matches(0, b"abd") && !manifest.matches(1, b"")
    );
}

#[test]
fn a_manifest_must_be_the_one_that_was_shown() {
    let manifest = Manifest::of_tree(&[(b"a", 0, None), (b"b", 1, Some(b"abc"))]).unwrap();
    let parse = |summary| Manifest::parse(manifest.encoded().clone(), &summary).is_ok();
    let shown = || manifest.summary.as_ref().clone();
    assert!(parse(shown()));
    let nameless = Summary { name: String::new(), ..shown() };
    assert_eq!(*Manifest::parse(manifest.encoded().clone(), &nameless).unwrap().summary, shown());
    assert!(!parse(Summary { name: "cat.jpg".into(), ..shown() }));
    assert!(!parse(Summary { size: 2, ..shown() }));
    assert!(!parse(Summary { entries: 1, ..shown() }));
    assert!(!parse(Summary { shape: proto::Shape::Note, ..shown() }));
    assert!(!parse(Summary { manifest_sha256: [0; 32], ..shown() }));
}

#[test]
fn a_manifest_may_reach_each_limit_but_not_pass_it() {
    let name = [b'n'; 1025];
    let flaw = |entries: Vec<(usize, usize)>| {
        let tree: Vec<_> =
            entries.iter().map(|(len, depth)| (&name[..*len], *depth, None)).collect();
        Manifest::of_tree(&tree).err()
    };
    for past in [0, 1] {
        let expected = |flaw| (past == 1).then_some(flaw);
        assert_eq!(flaw((0..128 + past).map(|depth| (1, depth)).collect()), expected(Flaw::Depth));
        assert_eq!(flaw(vec![(1, 0), (1024 + past, 1)]), expected(Flaw::Name));
        assert_eq!(flaw(vec![(1024, 0), (1023 + past, 1)]), expected(Flaw::Path));
        assert_eq!(flaw(vec![(1, 0); 10_000 + past]), expected(Flaw::TopEntries));
    }
    assert_eq!(flaw(vec![(1, 0), (1, 2)]), Some(Flaw::Unsound));
}
