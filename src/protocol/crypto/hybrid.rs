//! Key agreement that resists a quantum computer: HPKE's PSK mode with the X-Wing KEM, which is X25519
//! with ML-KEM-768.

use hpke::kem::XWing;
use hpke::{Deserializable, Kem, OpModeR, OpModeS, Serializable};

use super::{Agreement, Rng, Secret, export_from, export_to};

/// An X-Wing private key, which is a seed.
pub(crate) struct HybridKey(pub Secret);

impl HybridKey {
    /// 1,216 bytes.
    pub fn public(&self) -> Vec<u8> {
        XWing::sk_to_pk(&self.to_hpke()).to_bytes().to_vec()
    }

    /// The other end of [`agree`].
    pub fn accept(&self, terms: &Agreement, encapsulated: &[u8]) -> Option<Secret> {
        let mode = OpModeR::<XWing>::Psk(terms.bundle());
        export_from(&mode, &self.to_hpke(), (terms.info, terms.label), encapsulated)
    }

    fn to_hpke(&self) -> <XWing as Kem>::PrivateKey {
        Deserializable::from_bytes(self.0.expose()).expect("any 32 bytes are an X-Wing key")
    }
}

/// The encapsulated key, of 1,120 bytes, and the secret. `None` if `public` is no key.
pub(crate) fn agree(public: &[u8], terms: &Agreement, rng: &mut Rng) -> Option<(Vec<u8>, Secret)> {
    let (mode, key) =
        (OpModeS::<XWing>::Psk(terms.bundle()), Deserializable::from_bytes(public).ok()?);
    let (encapsulated, secret) = export_to(&mode, &key, (terms.info, terms.label), rng)?;
    Some((encapsulated.to_bytes().to_vec(), secret))
}
