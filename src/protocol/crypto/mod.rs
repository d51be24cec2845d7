//! Keys, and the one choice of cipher suite. Every primitive comes from a library.
//!
//! Public-key encryption is HPKE (RFC 9180) with X25519 and HKDF-SHA256. Only its exporter is used:
//! the exported key encrypts with AES-256-GCM. Other derivations and MACs use BLAKE3.

pub(crate) mod hybrid;

use aws_lc_rs::digest;
use hpke::{Deserializable, OpModeR, OpModeS, PskBundle, Serializable};
use rand::{Rng as _, RngExt};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, Tag, UnboundKey};
use x25519_dalek::StaticSecret;
use zeroize::{Zeroize, ZeroizeOnDrop};

/// The core's only source of randomness: seeded by the system in the daemon, by the scenario in
/// a simulation.
pub(crate) type Rng = chacha20::ChaCha20Rng;

type Kem = hpke::kem::X25519HkdfSha256;
type Kdf = hpke::kdf::HkdfSha256;
/// Only names the suite: HPKE is used for its exporter alone.
type Aead = hpke::aead::ChaCha20Poly1305;

pub(crate) const KEY_LEN: usize = 32;
pub(crate) const TAG_LEN: usize = 16;
const NONCE_LEN: usize = 24;
/// What [`PublicKey::seal`] adds: the encapsulated key and a tag.
pub(crate) const HPKE_OVERHEAD: usize = KEY_LEN + TAG_LEN;
/// What [`Secret::seal`] adds: a nonce and a tag.
pub(crate) const SEAL_OVERHEAD: usize = NONCE_LEN + TAG_LEN;

pub(crate) type SealedSecret = [u8; KEY_LEN + HPKE_OVERHEAD];

/// Words from the English list of BIP 39, of eleven bits each.
const SAFETY_WORDS: usize = 8;

const ANY_KEY_PARSES: &str = "any 32 bytes are an X25519 key";
const KEY_IS_SOUND: &str = "a PublicKey is never of low order";

/// A symmetric key. It wipes itself and cannot be printed.
#[derive(Clone, Zeroize, ZeroizeOnDrop)]
pub(crate) struct Secret([u8; KEY_LEN]);

impl Secret {
    pub fn random(rng: &mut Rng) -> Self {
        Self(rng.random())
    }

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }

    pub fn expose(&self) -> &[u8; KEY_LEN] {
        &self.0
    }

    pub fn derive(&self, label: &str) -> Self {
        Self(blake3::derive_key(label, &self.0))
    }

    /// Keyed BLAKE3 of the parts, joined. Its `==` takes constant time.
    pub fn mac(&self, parts: &[&[u8]]) -> blake3::Hash {
        let mut hasher = blake3::Hasher::new_keyed(&self.0);
        for part in parts {
            hasher.update(part);
        }
        hasher.finalize()
    }

    /// Words for two people to compare, which show that they hold the same secret.
    pub fn safety_words(&self) -> String {
        let bits = self.derive("spores/1 safety words");
        let list = bip39::Language::English.word_list();
        let pairs = bits.expose().as_chunks().0.iter().take(SAFETY_WORDS);
        let words = pairs.map(|pair| list[usize::from(u16::from_be_bytes(*pair)) % list.len()]);
        words.collect::<Vec<_>>().join(" ")
    }

    /// `nonce | ciphertext | tag`. The nonce is random and 192 bits wide, so that neither a crash
    /// nor a restored backup can repeat one.
    pub fn seal(&self, plain: &[u8], context: &[u8], rng: &mut Rng) -> Vec<u8> {
        self.seal_with(plain.len(), |sealed| sealed.extend_from_slice(plain), context, rng)
    }

    /// [`Self::seal`] for a protobuf message, which is encoded straight into its place.
    pub fn seal_message(
        &self,
        plain: &impl prost::Message,
        context: &[u8],
        rng: &mut Rng,
    ) -> Vec<u8> {
        let encode = |sealed: &mut Vec<u8>| plain.encode(sealed).expect("a vector grows");
        self.seal_with(plain.encoded_len(), encode, context, rng)
    }

    fn seal_with(
        &self,
        length: usize,
        append: impl FnOnce(&mut Vec<u8>),
        context: &[u8],
        rng: &mut Rng,
    ) -> Vec<u8> {
        let nonce: [u8; NONCE_LEN] = rng.random();
        let mut sealed = Vec::with_capacity(length + SEAL_OVERHEAD);
        sealed.extend_from_slice(&nonce);
        append(&mut sealed);
        let tag = self.for_nonce(&nonce).encrypt(&mut sealed[NONCE_LEN..], context);
        sealed.extend_from_slice(&tag);
        sealed
    }

    pub fn open(&self, sealed: &[u8], context: &[u8]) -> Option<Vec<u8>> {
        let (nonce, rest) = sealed.split_first_chunk::<NONCE_LEN>()?;
        let (text, tag) = rest.split_last_chunk::<TAG_LEN>()?;
        let mut plain = text.to_vec();
        self.for_nonce(nonce).decrypt(&mut plain, tag, context).then_some(plain)
    }

    /// The key for the one message that has this nonce.
    pub fn for_nonce(&self, nonce: &[u8]) -> MessageKey {
        MessageKey::new(&self.mac(&[b"spores/1 message", nonce]).into())
    }

    /// Fills `bytes` from BLAKE3's extendable output, under this key and `label`.
    pub fn expand(&self, label: &[&[u8]], bytes: &mut [u8]) {
        blake3::Hasher::new_keyed(&self.0).update(&label.concat()).finalize_xof().fill(bytes);
    }
}

/// AES-256-GCM under a key that serves one message, so that the cipher's own nonce can be zero.
/// Where the processor has AES instructions it is several times as fast as ChaCha20 with a MAC. It
/// comes from `ring`, since AWS-LC uses the wider AES instructions only beside AVX-512, which few
/// laptops have.
pub(crate) struct MessageKey(LessSafeKey);

impl MessageKey {
    fn new(key: &Secret) -> Self {
        Self(LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &key.0).expect("a key has 32 bytes")))
    }

    pub fn encrypt(&self, text: &mut [u8], context: &[u8]) -> [u8; TAG_LEN] {
        let tag = self.0.seal_in_place_separate_tag(zero_nonce(), Aad::from(context), text);
        let tag = tag.expect("a cell is far below the cipher's limit");
        std::array::from_fn(|index| tag.as_ref()[index])
    }

    /// False, with `text` spoilt, if the tag does not hold.
    #[must_use]
    pub fn decrypt(&self, text: &mut [u8], tag: &[u8], context: &[u8]) -> bool {
        Tag::try_from(tag).is_ok_and(|tag| {
            self.0
                .open_in_place_separate_tag(zero_nonce(), Aad::from(context), tag, text, 0..)
                .is_ok()
        })
    }
}

fn zero_nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; _])
}

impl From<blake3::Hash> for Secret {
    fn from(hash: blake3::Hash) -> Self {
        Self(hash.into())
    }
}

/// An X25519 public key that is known to be usable, so sealing to it cannot fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PublicKey([u8; KEY_LEN]);

impl PublicKey {
    /// Refuses the points of low order, with which every shared secret is zero.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let bytes: [u8; KEY_LEN] = bytes.try_into().ok()?;
        // Every private key is clamped to a multiple of the cofactor (RFC 7748), so any one of them
        // shows a point of low order.
        let shared = StaticSecret::from([1; KEY_LEN]).diffie_hellman(&bytes.into());
        shared.was_contributory().then_some(Self(bytes))
    }

    pub fn as_bytes(&self) -> &[u8; KEY_LEN] {
        &self.0
    }

    /// In place: `buffer` holds the plaintext where [`hpke_text`] puts it, and ends as
    /// `encapsulated key | ciphertext | tag`. The key comes from HPKE's exporter, in base mode.
    pub fn seal(&self, label: &str, buffer: &mut [u8], rng: &mut Rng) {
        let (encapsulated, key) = self.export(&OpModeS::Base, label.as_bytes(), label, rng);
        let tag = MessageKey::new(&key).encrypt(hpke_text(buffer), &[]);
        let tag_start = buffer.len() - TAG_LEN;
        buffer[..KEY_LEN].copy_from_slice(&encapsulated);
        buffer[tag_start..].copy_from_slice(&tag);
    }

    /// A secret that only the holder of this key can open, with [`PrivateKey::open_secret`].
    pub fn seal_secret(&self, label: &str, secret: &Secret, rng: &mut Rng) -> SealedSecret {
        let mut sealed: SealedSecret = [0; _];
        hpke_text(&mut sealed).copy_from_slice(secret.expose());
        self.seal(label, &mut sealed, rng);
        sealed
    }

    /// HPKE's PSK mode, for its exporter alone: the encapsulated key, and the secret that
    /// [`PrivateKey::accept`] finds again from it.
    pub fn agree(&self, agreement: &Agreement, rng: &mut Rng) -> ([u8; KEY_LEN], Secret) {
        self.export(&OpModeS::Psk(agreement.bundle()), agreement.info, agreement.label, rng)
    }

    fn export(
        &self,
        mode: &OpModeS<Kem>,
        info: &[u8],
        label: &str,
        rng: &mut Rng,
    ) -> ([u8; KEY_LEN], Secret) {
        let (encapsulated, secret) =
            export_to(mode, &self.to_hpke(), (info, label), rng).expect(KEY_IS_SOUND);
        (encapsulated.to_bytes().into(), secret)
    }

    fn to_hpke(self) -> <Kem as hpke::Kem>::PublicKey {
        Deserializable::from_bytes(&self.0).expect(ANY_KEY_PARSES)
    }
}

/// An X25519 private key.
#[derive(Clone)]
pub(crate) struct PrivateKey(pub Secret);

impl PrivateKey {
    pub fn random(rng: &mut Rng) -> Self {
        Self(Secret::random(rng))
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(x25519_dalek::PublicKey::from(&StaticSecret::from(*self.0.expose())).to_bytes())
    }

    /// Undoes [`PublicKey::seal`] in place.
    pub fn open<'a>(&self, label: &str, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
        let (encapsulated, rest) = buffer.split_first_chunk_mut::<KEY_LEN>()?;
        let (text, tag) = rest.split_last_chunk_mut::<TAG_LEN>()?;
        let key = self.export(&OpModeR::Base, label.as_bytes(), label, encapsulated)?;
        MessageKey::new(&key).decrypt(text, tag, &[]).then_some(text)
    }

    pub fn open_secret(&self, label: &str, sealed: &SealedSecret) -> Option<Secret> {
        Secret::parse(self.open(label, &mut zeroize::Zeroizing::new(*sealed)[..])?)
    }

    /// The other end of [`PublicKey::agree`].
    pub fn accept(&self, agreement: &Agreement, encapsulated: &[u8]) -> Option<Secret> {
        self.export(
            &OpModeR::Psk(agreement.bundle()),
            agreement.info,
            agreement.label,
            encapsulated,
        )
    }

    fn export(
        &self,
        mode: &OpModeR<Kem>,
        info: &[u8],
        label: &str,
        encapsulated: &[u8],
    ) -> Option<Secret> {
        export_from(mode, &self.to_hpke(), (info, label), encapsulated)
    }

    fn to_hpke(&self) -> <Kem as hpke::Kem>::PrivateKey {
        Deserializable::from_bytes(self.0.expose()).expect(ANY_KEY_PARSES)
    }
}

fn export_to<K: hpke::Kem>(
    mode: &OpModeS<K>,
    key: &K::PublicKey,
    (info, label): (&[u8], &str),
    rng: &mut Rng,
) -> Option<(K::EncappedKey, Secret)> {
    let (encapsulated, context) =
        hpke::setup_sender_with_rng::<Aead, Kdf, K>(mode, key, info, rng).ok()?;
    let mut secret = Secret([0; KEY_LEN]);
    context.export(label.as_bytes(), &mut secret.0).ok().map(|()| (encapsulated, secret))
}

fn export_from<K: hpke::Kem>(
    mode: &OpModeR<K>,
    key: &K::PrivateKey,
    (info, label): (&[u8], &str),
    encapsulated: &[u8],
) -> Option<Secret> {
    let encapsulated = Deserializable::from_bytes(encapsulated).ok()?;
    let context = hpke::setup_receiver::<Aead, Kdf, K>(mode, key, &encapsulated, info).ok()?;
    let mut secret = Secret([0; KEY_LEN]);
    context.export(label.as_bytes(), &mut secret.0).ok().map(|()| secret)
}

/// What both sides of a key agreement must already share.
pub(crate) struct Agreement<'a> {
    /// HPKE's `psk_id` and exporter context.
    pub label: &'static str,
    pub psk: &'a Secret,
    pub info: &'a [u8],
}

impl Agreement<'_> {
    fn bundle(&self) -> PskBundle<'_> {
        PskBundle::new(self.psk.expose(), self.label.as_bytes()).expect("neither part is empty")
    }
}

/// The part of a buffer for [`PublicKey::seal`] that holds the text.
pub(crate) fn hpke_text(buffer: &mut [u8]) -> &mut [u8] {
    let end = buffer.len() - TAG_LEN;
    &mut buffer[KEY_LEN..end]
}

/// The bytes that [`pad_into`] spends on the length.
pub(crate) const PAD_OVERHEAD: usize = 4;

/// Fills `buffer` with `length | message | random bytes`. The caller has checked that it fits.
pub(crate) fn pad_into(buffer: &mut [u8], message: &impl prost::Message, rng: &mut Rng) {
    let (length, mut rest) = buffer.split_at_mut(PAD_OVERHEAD);
    length.copy_from_slice(&(message.encoded_len() as u32).to_be_bytes());
    message.encode(&mut rest).expect("the caller checked the size");
    rng.fill_bytes(rest);
}

/// The message that [`pad_into`] wrote.
pub(crate) fn unpad(padded: &[u8]) -> Option<&[u8]> {
    let (length, rest) = padded.split_first_chunk::<PAD_OVERHEAD>()?;
    rest.get(..u32::from_be_bytes(*length) as usize)
}

#[cfg(test)]
pub(crate) fn test_rng(seed: u64) -> Rng {
    rand::SeedableRng::seed_from_u64(seed)
}

/// SHA-1 or SHA-256 for the content of files. It avoids the `sha1` and `sha2` crates, which use no
/// vector instructions on a processor without SHA instructions.
pub(crate) struct BulkHash(digest::Context);

impl BulkHash {
    pub fn sha1() -> Self {
        Self(digest::Context::new(&digest::SHA1_FOR_LEGACY_USE_ONLY))
    }

    pub fn sha256() -> Self {
        Self(digest::Context::new(&digest::SHA256))
    }

    pub fn update(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.update(bytes);
        self
    }

    /// Returns the hash, and resets the state.
    pub fn finish(&mut self) -> Vec<u8> {
        let fresh = digest::Context::new(self.0.algorithm());
        std::mem::replace(&mut self.0, fresh).finish().as_ref().to_vec()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_of_low_order_are_refused() {
        // The curve's points of low order, the twist's -1, and 0 and 1 written as p and p + 1.
        let hex = |text: &str| data_encoding::HEXLOWER.decode(text.as_bytes()).unwrap();
        let order_8 = [
            "e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800",
            "5f9c95bca3508c24b1d0b1559c83ef5b04445cc4581c8e86d8224eddd09f1157",
        ];
        let order_8 = order_8.map(|text| <[u8; KEY_LEN]>::try_from(hex(text)).unwrap());
        let small = [0, 1].map(|low| std::array::from_fn(|i| if i == 0 { low } else { 0 }));
        let torsion = [order_8, small].concat();
        let near_p =
            [0xec, 0xed, 0xee].map(|low| std::array::from_fn(|i| if i == 0 { low } else { 0xff }));
        for mut key in torsion.into_iter().chain(near_p) {
            for top_bit in [0, 0x80] {
                key[31] = key[31] & 0x7f | top_bit;
                assert_eq!(
                    PrivateKey::random(&mut test_rng(1))
                        .export(&OpModeR::Base, &[], "", &key)
                        .map(drop),
                    None
                );
                assert_eq!(PublicKey::parse(&key), None, "{key:x?}");
            }
        }
        let sound = PrivateKey::random(&mut test_rng(1)).public();
        assert_eq!(PublicKey::parse(sound.as_bytes()), Some(sound));
    }

    #[test]
    fn a_seal_binds_its_context_and_never_repeats() {
        let rng = &mut test_rng(1);
        let key = Secret::random(rng);
        let sealed = key.seal(b"text", b"context", rng);
        assert_eq!(key.open(&sealed, b"context").unwrap(), b"text");
        assert_eq!(key.open(&sealed, b"another"), None);
        assert_eq!(key.open(&sealed[..SEAL_OVERHEAD - 1], b"context"), None);
        assert_ne!(key.seal(b"text", b"context", rng), sealed);
    }

    #[test]
    fn a_length_past_the_end_is_not_padding() {
        assert_eq!(unpad(&[0, 0, 0, 2, 7, 8, 9]), Some(&[7, 8][..]));
        assert_eq!(unpad(&[0, 0, 0, 4, 7, 8, 9]), None);
        assert_eq!(unpad(&[0, 0]), None);
    }
}
