//! The name by which a swarm is found. It is no password.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use unicode_normalization::UnicodeNormalization;

use crate::protocol::text::bare;

const MAX_LEN: usize = 64;
/// The multihash code of SHA-256, and its length.
const SHA256: [u8; 2] = [0x12, 32];

/// In lower case and Unicode's NFKC, so that it is the same however it was typed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SwarmName(String);

impl SwarmName {
    pub const PUBLIC: &str = "public";

    pub fn parse(given: &str) -> Result<Self, String> {
        let folded = bare(given).nfkc().collect::<String>().to_lowercase();
        let name = Vec::from_iter(folded.split_whitespace()).join(" ");
        let is_allowed = |c: char| {
            c.is_alphanumeric()
                || unicode_normalization::char::is_combining_mark(c)
                || " -_.".contains(c)
        };
        match (1..=MAX_LEN).contains(&name.len()) && name.chars().all(is_allowed) {
            true => Ok(Self(name)),
            false => Err(format!(
                "\"{given}\" is no name for a swarm, which has 1 to {MAX_LEN} bytes of letters, \
                 digits, spaces, dots and dashes"
            )),
        }
    }

    /// What its nodes provide in the IPFS DHT, whose keys are multihashes.
    pub fn key(&self) -> Vec<u8> {
        [&SHA256[..], &Sha256::digest(["spores/1 swarm ", &self.0].concat())].concat()
    }
}

impl std::fmt::Display for SwarmName {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_the_same_however_it_is_typed() {
        let key = |name| SwarmName::parse(name).unwrap().key();
        for typed in ["Caf\u{e9} Club", " cafe\u{301}  club\r\n", "\u{201c}CAF\u{c9} CLUB\u{201d}."]
        {
            assert_eq!(key(typed), key("caf\u{e9} club"), "{typed}");
        }
        assert_ne!(key("cafe club"), key("caf\u{e9} club"));
        for wrong in ["", "10.0.0.1:4001", "/dnsaddr/a.example", "a\u{1b}[2J", &"a".repeat(65)] {
            assert!(SwarmName::parse(wrong).is_err(), "{wrong}");
        }
    }
}
