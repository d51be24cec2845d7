//! A link as text: Bech32m (BIP 350), whose checksum catches any typo of up to four characters.

use bech32::primitives::decode::CheckedHrpstring;
use bech32::{Bech32m, Hrp};

use super::{TicketError, armour};
use crate::protocol::crypto::Secret;
use crate::protocol::dht::Locator;
use crate::protocol::proto::TicketKind;
use crate::protocol::time::{HOUR, Now};
use crate::protocol::transport::DhtKey;

const PREFIX: &str = "spores";
const START: &str = "spores1";
const VERSION: u8 = 1;
const BYTES: usize = 36;
/// The characters of a link: `START`, the bytes at five bits a character, and the checksum.
const LEN: usize = START.len() + (8 * BYTES).div_ceil(5) + 6;

#[derive(Clone, PartialEq)]
pub(crate) struct Link {
    pub kind: TicketKind,
    /// Hours since the Unix epoch, rounded up.
    last_hour: u32,
    key: DhtKey,
    secret: [u8; 16],
}

impl Link {
    /// The latest expiry that a link can state, in Unix seconds.
    pub const NEVER: u64 = 0xff_ffff * HOUR;

    pub fn new(kind: TicketKind, expires: u64, key: DhtKey, secret: [u8; 16]) -> Self {
        Self { kind, last_hour: expires.min(Self::NEVER).div_ceil(HOUR) as u32, key, secret }
    }

    /// Whether a text is meant as a link, sound or not, rather than as a ticket.
    pub fn is_meant(text: &str) -> bool {
        !armour::has_marker(text) && significant(text).contains(START)
    }

    /// Finds the link in a text. Only its letters and digits count, in either case.
    pub fn parse(text: &str) -> Result<Self, TicketError> {
        let text = significant(text);
        let rests = text.match_indices(START).map(|(place, _)| &text[place..]);
        let readings: Vec<_> = rests.map(Self::parse_start).collect();
        let mut links = readings.iter().flatten();
        match (links.next(), readings.last()) {
            (Some(link), _) if links.all(|other| other == link) => Ok(link.clone()),
            (Some(_), _) => Err(TicketError::Several),
            (None, Some(Err(error))) => Err(*error),
            (None, _) => Err(TicketError::Missing),
        }
    }

    /// The link in what a user gave, if it is one at all rather than a ticket.
    pub fn find(
        text: &str,
        now: Now,
        wanted: TicketKind,
    ) -> crate::protocol::error::Result<Option<Self>> {
        let read = || Self::parse(text).and_then(|link| link.check(now, wanted).map(|()| link));
        Self::is_meant(text).then(read).transpose().map_err(|error| error.explain_link())
    }

    /// Checks the kind and the expiry, which is all that can be checked with no network.
    pub fn check(&self, now: Now, wanted: TicketKind) -> Result<(), TicketError> {
        match self.kind {
            kind if kind != wanted => Err(TicketError::WrongKind(kind)),
            _ if now.unix() >= self.expires() => Err(TicketError::Expired),
            _ => Ok(()),
        }
    }

    pub fn expires(&self) -> u64 {
        u64::from(self.last_hour) * HOUR
    }

    pub fn locator(&self) -> Locator {
        let cipher = blake3::derive_key("spores/1 link", &[self.key, self.secret].concat());
        Locator { key: self.key, cipher: Secret::from(blake3::Hash::from(cipher)) }
    }

    pub fn to_text(&self) -> String {
        self.to_text_as(VERSION)
    }

    fn to_text_as(&self, version: u8) -> String {
        let mut start = self.last_hour.to_be_bytes();
        start[0] = version << 4 | self.kind as u8;
        let bytes = [&start[..], &self.key, &self.secret].concat();
        bech32::encode::<Bech32m>(Hrp::parse_unchecked(PREFIX), &bytes).expect("it is short enough")
    }

    /// Reads a link that other text may follow.
    fn parse_start(rest: &str) -> Result<Self, TicketError> {
        let checked = |text| CheckedHrpstring::new::<Bech32m>(text).ok();
        let Some(sound) = rest.get(..LEN).and_then(checked) else {
            return Err(match checked(rest) {
                // A later version may have another length.
                Some(_) => TicketError::Newer,
                None if rest.len() < LEN => TicketError::CutShort,
                None => TicketError::Damaged,
            });
        };
        let bytes: Vec<u8> = sound.byte_iter().collect();
        let (&[first, a, b, c], rest) = bytes.split_first_chunk().ok_or(TicketError::Damaged)?;
        let &[key, secret] = rest.as_chunks().0 else { return Err(TicketError::Damaged) };
        match TicketKind::try_from(i32::from(first & 0xf)) {
            Ok(kind) if first >> 4 == VERSION => {
                Ok(Self { kind, last_hour: u32::from_be_bytes([0, a, b, c]), key, secret })
            }
            _ => Err(TicketError::Newer),
        }
    }
}

/// Whether a text is meant to hold either, sound or not.
pub(crate) fn has_link_or_ticket(text: &str) -> bool {
    armour::has_marker(text) || Link::is_meant(text)
}

fn significant(text: &str) -> String {
    armour::significant(text).to_ascii_lowercase()
}

#[cfg(test)]
mod tests;
