//! A device's secrets.
//!
//! Onion keys rotate and are then erased, for forward secrecy: a device seized later opens no
//! recorded cell.

use libp2p::PeerId;
use libp2p::identity::ed25519;

use super::memo;
use crate::protocol::crypto::{PrivateKey, PublicKey, Rng, Secret};
use crate::protocol::proto;
use crate::protocol::storage::{DamagedRecord, Journal, Records};
use crate::protocol::time::{DAY, Now};

const ROTATION: u64 = 7 * DAY;
/// A week in use, two days in descriptors that linger, a week in a ticket, and a day to spare.
const ONION_KEY_LIFE: u64 = ROTATION + 2 * DAY + 7 * DAY + DAY;
const MAX_KEYS_IN_DOUBT: usize = 4;

pub(crate) struct Keys {
    identity: ed25519::Keypair,
    /// Authenticates this device's `Deliver` instructions while it is a squad of one.
    pub squad: Secret,
    /// The key for this device's private orderings and names.
    pub salt: Secret,
    current: OnionKey,
    retired: Vec<OnionKey>,
}

struct OnionKey {
    key: PrivateKey,
    public: PublicKey,
    created: u64,
}

impl Keys {
    pub fn generate(now: Now, rng: &mut Rng) -> Self {
        Self {
            identity: keypair(&Secret::random(rng)),
            squad: Secret::random(rng),
            salt: Secret::random(rng),
            current: OnionKey::new(PrivateKey::random(rng), now.unix()),
            retired: Vec::new(),
        }
    }

    pub fn identity(&self) -> &ed25519::Keypair {
        &self.identity
    }

    /// Those in the named record, or else new ones, which are stored there.
    pub fn read_or_make(
        name: &str,
        records: &Records,
        journal: &mut Journal,
        now: Now,
        rng: &mut Rng,
    ) -> Result<Self, DamagedRecord> {
        if let Some(record) = records.read(name)? {
            return Self::from_record(record).ok_or(DamagedRecord(name.into()));
        }
        let keys = Self::generate(now, rng);
        journal.save(name, &keys.to_record());
        Ok(keys)
    }

    pub fn peer(&self) -> PeerId {
        libp2p::identity::PublicKey::from(self.identity.public()).to_peer_id()
    }

    pub fn sign(&self, label: &[u8], body: &[u8]) -> Vec<u8> {
        let signature = self.identity.sign(&[label, body].concat());
        memo::note(&[self.peer().as_ref().digest(), label, body, &signature], &());
        signature
    }

    /// A secret seed against hash flooding, for hash tables whose keys peers choose.
    pub fn table_seed(&self) -> u64 {
        u64::from_be_bytes(self.salt.derive("spores/1 table seed").expose().as_chunks().0[0])
    }

    /// The key that squad keys are sealed to.
    pub fn seal_key(&self) -> PrivateKey {
        PrivateKey(self.salt.derive("spores/1 squad seal key"))
    }

    /// The onion key to publish, and until when it is honoured.
    pub fn published(&self) -> (PublicKey, u64) {
        (self.current.public, self.current.until())
    }

    /// Every onion key still honoured, the newest first.
    pub fn onion_keys(&self) -> impl Iterator<Item = &PrivateKey> {
        self.retired.iter().chain([&self.current]).rev().map(|onion| &onion.key)
    }

    /// Replaces a week-old onion key and erases those past their life. With `doubts_clock`, age
    /// erases nothing, and only the oldest beyond `MAX_KEYS_IN_DOUBT` go. True if any key changed.
    pub fn rotate(&mut self, now: Now, doubts_clock: bool, rng: &mut Rng) -> bool {
        // A key from the far future was made under a wrong clock, and would never come due.
        let is_due = now.unix().abs_diff(self.current.created) >= ROTATION;
        if is_due {
            let fresh = OnionKey::new(PrivateKey::random(rng), now.unix());
            let old = std::mem::replace(&mut self.current, fresh);
            self.retired.push(old);
        }
        let before = self.retired.len();
        if doubts_clock {
            self.retired.drain(..before.saturating_sub(MAX_KEYS_IN_DOUBT));
        } else {
            self.retired.iter_mut().for_each(|old| old.created = old.created.min(now.unix()));
            self.retired.retain(|onion| onion.until() > now.unix());
        }
        is_due || self.retired.len() < before
    }

    pub fn to_record(&self) -> proto::KeysRecord {
        let onion = |onion: &OnionKey| proto::OnionKeyRecord {
            secret: onion.key.0.expose().to_vec(),
            created: onion.created,
        };
        proto::KeysRecord {
            identity: self.identity.secret().as_ref().to_vec(),
            squad: self.squad.expose().to_vec(),
            salt: self.salt.expose().to_vec(),
            onion: self.retired.iter().chain([&self.current]).map(onion).collect(),
        }
    }

    pub fn from_record(record: proto::KeysRecord) -> Option<Self> {
        let onion = |record: &proto::OnionKeyRecord| {
            let key = PrivateKey(Secret::parse(&record.secret)?);
            Some(OnionKey::new(key, record.created))
        };
        let mut retired = record.onion.iter().map(onion).collect::<Option<Vec<_>>>()?;
        Some(Self {
            identity: keypair(&Secret::parse(&record.identity)?),
            squad: Secret::parse(&record.squad)?,
            salt: Secret::parse(&record.salt)?,
            current: retired.pop()?,
            retired,
        })
    }
}

impl OnionKey {
    fn new(key: PrivateKey, created: u64) -> Self {
        Self { public: key.public(), key, created }
    }

    fn until(&self) -> u64 {
        self.created.saturating_add(ONION_KEY_LIFE)
    }
}

/// Whether `peer` made this signature with [`Keys::sign`]. An Ed25519 peer id holds its key.
pub(crate) fn is_signed_by(peer: &PeerId, label: &[u8], body: &[u8], signature: &[u8]) -> bool {
    let parts = [peer.as_ref().digest(), label, body, signature];
    let check = || {
        libp2p::identity::PublicKey::try_decode_protobuf(parts[0])
            .is_ok_and(|key| key.verify(&[label, body].concat(), signature))
    };
    memo::recall::<()>(&parts).is_some() || check().then(|| memo::note(&parts, &())).is_some()
}

pub(crate) fn keypair(seed: &Secret) -> ed25519::Keypair {
    ed25519::SecretKey::try_from_bytes(*seed.expose()).expect("any 32 bytes are a seed").into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::crypto::test_rng;

    #[test]
    fn an_onion_key_is_published_for_a_week_and_erased_when_promised() {
        let rng = &mut test_rng(1);
        let day = |days: u64| Now::test(days * DAY * 1000);
        let mut keys = Keys::generate(day(0), rng);
        let (first, until) = keys.published();
        assert_eq!(until, day(17).unix());
        for days in 1..40 {
            keys.rotate(day(days), false, rng);
            keys = Keys::from_record(keys.to_record()).unwrap();
            assert_eq!(keys.published().0 == first, days < 7);
            assert_eq!(keys.onion_keys().any(|key| key.public() == first), days < 17);
            assert!(keys.onion_keys().count() <= 3);
        }
    }
}
