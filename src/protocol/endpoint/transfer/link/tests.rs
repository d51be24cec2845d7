//! Links as people handle them.

use super::*;
use crate::protocol::time::DAY;

const TEXT: &str = "spores1zyr6rjqpqyqszqgpqyqszqgpqyqszqgpqgpqyqszqgpqyqszqgpqyqszqg98mrw8";

fn link() -> Link {
    Link::new(TicketKind::Offer, 1_800_604_800, [1; 16], [2; 16])
}

fn parse(text: &str) -> Result<String, TicketError> {
    Link::parse(text).map(|link| link.to_text())
}

#[test]
fn a_link_is_short_and_survives_mail_and_chat() {
    assert_eq!((link().to_text().as_str(), TEXT.len()), (TEXT, 71));
    let spaced: String = TEXT.chars().flat_map(|letter| [letter, '\u{a0}']).collect();
    for text in [
        TEXT.to_uppercase(),
        format!("S{}", &TEXT[1..]),
        spaced,
        format!("> {}\r\n> {}", &TEXT[..40], &TEXT[40..]),
        format!("I use spores 1.0, here: <{TEXT}>. Bye\n> {TEXT}"),
    ] {
        assert!(Link::is_meant(&text));
        assert_eq!(parse(&text).unwrap(), TEXT);
    }
}

#[test]
fn what_is_wrong_with_a_link_is_named_with_no_network() {
    for place in "spores1".len()..TEXT.len() {
        let typo = if TEXT.as_bytes()[place] == b'q' { "p" } else { "q" };
        let with = |middle| format!("{}{middle}{}", &TEXT[..place], &TEXT[place + 1..]);
        assert_eq!(parse(&with(typo)), Err(TicketError::Damaged));
        assert_eq!(parse(&with("")), Err(TicketError::CutShort));
    }
    let other = Link::new(TicketKind::Inbox, 0, [1; 16], [2; 16]);
    assert_eq!(parse(&format!("{TEXT} {}", other.to_text())), Err(TicketError::Several));
    assert_eq!(parse(&link().to_text_as(2)), Err(TicketError::Newer));
    let check = |days: u64, kind| link().check(Now::test(days * DAY * 1000), kind);
    assert_eq!(check(6, TicketKind::Offer), Ok(()));
    assert_eq!(check(7, TicketKind::Offer), Err(TicketError::Expired));
    assert_eq!(check(0, TicketKind::Inbox), Err(TicketError::WrongKind(TicketKind::Offer)));
}
