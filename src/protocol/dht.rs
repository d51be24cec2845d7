//! What the DHT stores: self-certifying records, whose DHT key is the hash of the public key that
//! signs them. Each has a sequence number, and its content is sealed for a link's holders.

use bytes::Bytes;
use libp2p::identity::ed25519;
use prost::Message;

use crate::protocol::crypto::{Rng, Secret, pad_into, unpad};
use crate::protocol::identity::keypair;
use crate::protocol::proto::{self, Stamp, link_content::Kind};
use crate::protocol::stamp::Challenge;
use crate::protocol::time::{CLOCK_TOLERANCE, DAY, HOUR, Now};
use crate::protocol::transport::DhtKey;

const SIGNATURE_LABEL: &[u8] = b"spores/1 link record";
/// Room for the largest ticket. All contents are padded to this length.
const CONTENT_LEN: usize = 8192;
pub(crate) const MAX_RECORD_LEN: usize = CONTENT_LEN + 256;
/// The longest that a record is kept, since no tail lives longer.
const LIFE: u64 = 17 * DAY;
/// One stamp serves all records of a key that expire within the same period of this length.
const STAMP_PERIOD: u64 = 32 * DAY;

/// A record whose signature holds: only signing or verifying makes one.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct DhtRecord {
    pub key: DhtKey,
    pub sequence: u64,
    pub expires: u64,
    /// It has not been checked against [`Self::challenge`].
    pub stamp: Option<Stamp>,
    pub encoded: Bytes,
}

/// What it takes to find a record and to read it.
#[derive(Clone)]
pub(crate) struct Locator {
    pub key: DhtKey,
    pub cipher: Secret,
}

/// What it takes to write a record.
pub(crate) struct Signer {
    keypair: ed25519::Keypair,
    pub locator: Locator,
}

impl DhtRecord {
    pub fn verify(encoded: Bytes) -> Option<Self> {
        (encoded.len() <= MAX_RECORD_LEN).then_some(())?;
        let proto::Signed { body, signature } = Message::decode(&encoded[..]).ok()?;
        let proto::LinkRecord { public_key, sequence, expires, stamp, .. } =
            Message::decode(&body[..]).ok()?;
        let public_key = ed25519::PublicKey::try_from_bytes(&public_key).ok()?;
        let is_signed = public_key.verify(&[SIGNATURE_LABEL, &body].concat(), &signature);
        is_signed.then(|| Self { key: key_of(&public_key), sequence, expires, stamp, encoded })
    }

    /// A record with no content under a new key, as a flood has them, and an identity to send it under.
    #[cfg(feature = "lab")]
    pub fn junk(now: Now, work: u32, rng: &mut Rng) -> (libp2p::PeerId, Self) {
        let keypair = keypair(&Secret::random(rng));
        let (key, expires) = (key_of(&keypair.public()), now.unix() + LIFE);
        let stamp = (work > 0).then(|| challenge(key, expires).solve(work, rng));
        let public_key = keypair.public().to_bytes().to_vec();
        let body =
            proto::LinkRecord { stamp, public_key, sequence: 1, expires, sealed: Vec::new() }
                .encode_to_vec();
        let signature = keypair.sign(&[SIGNATURE_LABEL, &body].concat());
        let encoded = proto::Signed { body, signature }.encode_to_vec().into();
        let sender = libp2p::identity::PublicKey::from(keypair.public()).to_peer_id();
        (sender, Self { key, sequence: 1, expires, stamp, encoded })
    }

    /// The work that an encoded record's stamp claims. Nothing is checked.
    pub fn claimed_work(encoded: &[u8]) -> u32 {
        let body = proto::Signed::decode(encoded).unwrap_or_default().body;
        proto::LinkRecord::decode(&body[..]).unwrap_or_default().stamp.map_or(0, |stamp| stamp.work)
    }

    /// What its stamp must meet.
    pub fn challenge(&self) -> Challenge {
        challenge(self.key, self.expires)
    }

    /// Whether it has not expired, and asks to be kept for no longer than records are.
    pub fn is_current(&self, now: Now) -> bool {
        (1..=LIFE + CLOCK_TOLERANCE).contains(&self.expires.saturating_sub(now.unix()))
    }
}

impl Locator {
    pub fn open(&self, record: &DhtRecord) -> Option<Kind> {
        let body = proto::Signed::decode(&record.encoded[..]).ok()?.body;
        let sealed = proto::LinkRecord::decode(&body[..]).ok()?.sealed;
        let padded = self.cipher.open(&sealed, &[]).filter(|_| record.key == self.key)?;
        proto::LinkContent::decode(unpad(&padded)?).ok()?.kind
    }
}

impl Signer {
    /// For two parties who share `secret`, and who both may write.
    pub fn shared(secret: &Secret) -> Self {
        let keypair = keypair(&secret.derive("spores/1 rendezvous signer"));
        let (key, cipher) =
            (key_of(&keypair.public()), secret.derive("spores/1 rendezvous cipher"));
        Self { keypair, locator: Locator { key, cipher } }
    }

    pub fn new(seed: &Secret, locator: Locator) -> Self {
        Self { keypair: keypair(seed), locator }
    }

    pub fn key_for(seed: &Secret) -> DhtKey {
        key_of(&keypair(seed).public())
    }

    /// The record expires at `wanted_until`, or after the longest time that a record can be kept.
    pub fn sign(
        &self,
        now: Now,
        sequence: u64,
        wanted_until: u64,
        content: Kind,
        rng: &mut Rng,
    ) -> DhtRecord {
        self.sign_stamped(now, sequence, wanted_until, content, |_, _| None, rng)
    }

    pub fn sign_stamped(
        &self,
        now: Now,
        sequence: u64,
        wanted_until: u64,
        content: Kind,
        stamp_for: impl FnOnce(Challenge, &mut Rng) -> Option<Stamp>,
        rng: &mut Rng,
    ) -> DhtRecord {
        let mut padded = zeroize::Zeroizing::new(vec![0; CONTENT_LEN]);
        pad_into(&mut padded, &proto::LinkContent { kind: Some(content) }, rng);
        // In whole hours, so that the expiry does not show the signer's clock.
        let expires = wanted_until.div_ceil(HOUR).min((now.unix() + LIFE) / HOUR) * HOUR;
        let key = key_of(&self.keypair.public());
        let stamp = stamp_for(challenge(key, expires), rng);
        let body = proto::LinkRecord {
            stamp,
            public_key: self.keypair.public().to_bytes().to_vec(),
            sequence,
            expires,
            sealed: self.locator.cipher.seal(&padded, &[], rng),
        }
        .encode_to_vec();
        let signature = self.keypair.sign(&[SIGNATURE_LABEL, &body].concat());
        let encoded = proto::Signed { body, signature }.encode_to_vec().into();
        DhtRecord { key, sequence, expires, stamp, encoded }
    }
}

fn challenge(key: DhtKey, expires: u64) -> Challenge {
    Challenge::new("spores/1 record stamp", &[&key, &(expires / STAMP_PERIOD).to_be_bytes()])
}

fn key_of(public_key: &ed25519::PublicKey) -> DhtKey {
    blake3::derive_key("spores/1 record key", &public_key.to_bytes()).as_chunks().0[0]
}
