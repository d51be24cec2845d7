//! Tickets, replies and invitations in ASCII armour: base32 (RFC 4648) that survives mail and chat.
//!
//! Only ASCII letters and digits count, in either case, so re-wrapping, quoting and typographic
//! dashes change nothing.

use std::sync::LazyLock;

use data_encoding::{BASE32_NOPAD, Encoding};
use prost::Message;
use sha2::{Digest, Sha256};

use super::Flaw;
use crate::protocol::error::{Error, ErrorKind};
use crate::protocol::proto::{AnyTicket, TicketKind};

const VERSION: u8 = 1;
const HEADER_LEN: usize = 3;
const CHECKSUM_LEN: usize = 8;
const LINE_LEN: usize = 64;

const BEGIN: &str = "-----BEGIN SPORES TICKET-----";
const END: &str = "-----END SPORES TICKET-----";

/// Ignores the spare bits of the last character, and leaves that character to the checksum.
static BASE32: LazyLock<Encoding> = LazyLock::new(|| {
    let mut specification = BASE32_NOPAD.specification();
    specification.check_trailing_bits = false;
    specification.encoding().expect("a standard alphabet")
});

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TicketError {
    Missing,
    CutShort,
    Damaged,
    Several,
    Newer,
    Malformed,
    Flawed(Flaw),
    Expired,
    Early,
    /// The text is sound, but of this other kind.
    WrongKind(TicketKind),
}

impl TicketError {
    /// The error for a user who meant to give a text of the kind `wanted`.
    pub fn explain(self, wanted: TicketKind) -> Error {
        let noun = match wanted {
            TicketKind::Reply => "reply",
            TicketKind::Invitation => "invitation",
            _ => "ticket",
        };
        self.explain_as(noun)
    }

    pub fn explain_link(self) -> Error {
        match self {
            Self::CutShort => Error::new(
                ErrorKind::BadTicket,
                "the link is cut short: a whole one has 71 characters",
            ),
            _ => self.explain_as("link"),
        }
    }

    fn explain_as(self, noun: &str) -> Error {
        let problem = match self {
            Self::Missing => {
                "is not in this text: a link starts with \"spores1\", and a ticket with \"BEGIN SPORES TICKET\""
            }
            Self::CutShort => "is cut short: copy all of it, from its BEGIN line to its END line",
            Self::Damaged => "is damaged or mistyped: its checksum does not match; copy it again",
            Self::Several => "is one of several in this text: keep only the one that you want",
            Self::Newer => "comes from a newer version of SPORES: upgrade to open it",
            Self::Malformed => "is whole, but malformed: ask for a new one",
            Self::Flawed(flaw) => &format!("offers something that cannot be taken: {flaw}"),
            Self::Expired => "has expired: ask for a new one, or check this device's clock",
            Self::Early => "is dated in the future: check the clock, here and where it was made",
            Self::WrongKind(TicketKind::Reply) => {
                "is of the wrong kind: this is a reply, which is for `spores import`"
            }
            Self::WrongKind(TicketKind::Invitation) => {
                "is of the wrong kind: this is an invitation, which is for `spores squad join`"
            }
            Self::WrongKind(TicketKind::Inbox) => {
                "is of the wrong kind: this is an inbox, which is for `spores send --to`"
            }
            Self::WrongKind(TicketKind::Personal) => {
                "is of the wrong kind: this is a contact's card, which is for `spores contact add`"
            }
            Self::WrongKind(TicketKind::Nearby) => {
                "is for a device nearby, which is not anonymous: if that is what you want, give it \
                 to `spores receive --nearby`"
            }
            Self::WrongKind(_) => {
                "is of the wrong kind: this is an offer, which is for `spores receive`"
            }
        };
        let kind = if self == Self::Expired { ErrorKind::Expired } else { ErrorKind::BadTicket };
        Error::new(kind, format!("the {noun} {problem}"))
    }
}

impl From<TicketError> for Error {
    fn from(error: TicketError) -> Self {
        error.explain(TicketKind::Offer)
    }
}

/// The protobuf message in a text, which must be of one of the `wanted` kinds.
pub(crate) fn read<T: Message + Default>(
    text: &str,
    wanted: &[TicketKind],
) -> Result<T, TicketError> {
    let body = unwrap(text)?;
    match kind_in(&body)? {
        kind if !wanted.contains(&kind) => Err(TicketError::WrongKind(kind)),
        _ => T::decode(&body[..]).map_err(|_| TicketError::Malformed),
    }
}

pub(crate) fn kind_of(text: &str) -> Result<TicketKind, TicketError> {
    kind_in(&unwrap(text)?)
}

fn kind_in(body: &[u8]) -> Result<TicketKind, TicketError> {
    let any = AnyTicket::decode(body).map_err(|_| TicketError::Malformed)?;
    match TicketKind::try_from(any.kind).map_err(|_| TicketError::Newer)? {
        TicketKind::Unspecified => Err(TicketError::Malformed),
        kind => Ok(kind),
    }
}

/// `version | length | body | checksum`, in base32 between two marker lines.
pub(crate) fn wrap(body: &[u8]) -> String {
    wrap_as(VERSION, body)
}

pub(super) fn wrap_as(version: u8, body: &[u8]) -> String {
    let mut bytes = [&[version], &(body.len() as u16).to_be_bytes()[..], body].concat();
    bytes.extend_from_slice(&Sha256::digest(&bytes)[..CHECKSUM_LEN]);
    let letters = BASE32.encode(&bytes);
    let lines = letters.as_bytes().chunks(LINE_LEN).map(String::from_utf8_lossy);
    format!("{BEGIN}\n{}\n{END}\n", lines.collect::<Vec<_>>().join("\n"))
}

fn unwrap(text: &str) -> Result<Vec<u8>, TicketError> {
    let text = significant(text);
    let (begin, end) = (significant(BEGIN), significant(END));
    let Some((_, rest)) = text.split_once(&begin) else {
        return Err(if text.contains(&end) { TicketError::CutShort } else { TicketError::Missing });
    };
    let (letters, rest) = rest.split_once(&end).ok_or(TicketError::CutShort)?;
    if rest.split(&begin).skip(1).any(|other| !other.starts_with(letters)) {
        return Err(TicketError::Several);
    }

    let bytes = BASE32.decode(letters.as_bytes()).map_err(|_| diagnose(letters))?;
    let (checked, checksum) =
        bytes.split_last_chunk::<CHECKSUM_LEN>().ok_or(TicketError::CutShort)?;
    if Sha256::digest(checked)[..CHECKSUM_LEN] != *checksum {
        return Err(diagnose(letters));
    }
    match checked {
        [VERSION, _, _, body @ ..] => Ok(body.to_vec()),
        _ => Err(TicketError::Newer),
    }
}

/// Whether the text holds the line that ends a ticket.
pub(crate) fn has_end(text: &str) -> bool {
    significant(text).contains(&significant(END))
}

/// Whether the text holds either of a ticket's marker lines.
pub(crate) fn has_marker(text: &str) -> bool {
    has_end(text) || significant(text).contains(&significant(BEGIN))
}

pub(crate) fn significant(text: &str) -> String {
    text.chars().filter(char::is_ascii_alphanumeric).map(|c| c.to_ascii_uppercase()).collect()
}

/// Tells missing lines from a typo by the length at the start.
fn diagnose(letters: &str) -> TicketError {
    let start = letters.get(..8).and_then(|start| BASE32.decode(start.as_bytes()).ok());
    let Some(&[_, high, low, ..]) = start.as_deref() else { return TicketError::Damaged };
    let length = HEADER_LEN + usize::from(u16::from_be_bytes([high, low])) + CHECKSUM_LEN;
    match letters.len() < BASE32.encode_len(length) {
        true => TicketError::CutShort,
        false => TicketError::Damaged,
    }
}
