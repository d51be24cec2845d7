//! A locked home's key, wrapped under a key that Argon2id derives from the passphrase.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use argon2::{Algorithm, Argon2, Block, Params, Version};
use prost::Message;
use rand::RngExt;
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use super::erasing::overwrite;
use super::remedy::write_whole;
use crate::platform::files::REPLACES_OPEN_FILES;
use crate::protocol::crypto::{KEY_LEN, Rng, Secret};
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::protocol::proto::KeyFile;

const FORMAT: u32 = 1;
/// The parameters that RFC 9106 recommends where memory is scarce.
const MEMORY_KIB: u32 = 64 * 1024;
const PASSES: u32 = 3;
const LANES: u32 = 4;
const MOST_MEMORY_KIB: u32 = 2 << 20;
const MOST_PASSES: u32 = 64;
const MAX_LEN: u64 = 4096;
const CONTEXT: &[u8] = b"spores/1 home key";

/// It replaces any that is there, atomically.
pub(super) fn write(path: &Path, key: &Secret, passphrase: &str, rng: &mut Rng) -> io::Result<()> {
    let mut file = KeyFile {
        format: FORMAT,
        memory_kib: MEMORY_KIB,
        passes: PASSES,
        lanes: LANES,
        salt: rng.random::<[u8; 16]>().into(),
        wrapped_key: Vec::new(),
        key_id: id_of(key),
    };
    file.wrapped_key = derive(&file, passphrase)?.seal(key.expose(), CONTEXT, rng);
    let (body, old) =
        (file.encode_to_vec(), REPLACES_OPEN_FILES.then(|| File::options().write(true).open(path)));
    write_whole(path, &[&body[..], blake3::hash(&body).as_bytes()].concat())?;
    // Else the old passphrase would open what the disk keeps of the old file.
    old.iter().flatten().for_each(|old| drop(overwrite(old, 0)));
    Ok(())
}

pub(super) fn open(path: &Path, passphrase: &str) -> Result<Secret> {
    let file = read(path)?;
    let wrapping = derive(&file, passphrase).map_err(|cause| damaged(path, cause))?;
    let key = wrapping.open(&file.wrapped_key, CONTEXT).map(Zeroizing::new);
    let wrong = || Error::new(ErrorKind::WrongPassphrase, "that is not this home's passphrase");
    key.and_then(|key| Secret::parse(&key)).ok_or_else(wrong)
}

/// Whether it is that key which the file wraps.
pub(super) fn holds(path: &Path, key: &Secret) -> Result<bool> {
    Ok(read(path)?.key_id == id_of(key))
}

/// The hash tells damage from a wrong passphrase.
fn read(path: &Path) -> Result<KeyFile> {
    let mut bytes = Vec::new();
    match fs::File::open(path).and_then(|file| file.take(MAX_LEN).read_to_end(&mut bytes)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Err(damaged(path, "it is gone")),
        read => read.explain(ErrorKind::Store, format!("cannot read {}", path.display())),
    }?;
    let sound = bytes.split_last_chunk().filter(|(body, hash)| blake3::hash(body) == **hash);
    let file = sound.and_then(|(body, _)| KeyFile::decode(body).ok());
    match file.ok_or_else(|| damaged(path, "its checksum is wrong"))? {
        file if file.format == FORMAT => Ok(file),
        _ => Err(Error::new(
            ErrorKind::Store,
            "this home was locked by a newer version of SPORES; upgrade to use it",
        )),
    }
}

/// In Unicode's NFC (RFC 8265), since keyboards encode an accent in either of two ways.
fn derive(file: &KeyFile, passphrase: &str) -> io::Result<Secret> {
    let params = Params::new(file.memory_kib, file.passes, file.lanes, Some(KEY_LEN)).ok();
    let params =
        params.filter(|_| file.memory_kib <= MOST_MEMORY_KIB && file.passes <= MOST_PASSES);
    let params = params.ok_or_else(|| io::Error::other("its parameters are out of range"))?;
    let mut memory = Zeroizing::new(vec![Block::new(); params.block_count()]);
    let (text, mut key) =
        (Zeroizing::new(String::from_iter(passphrase.nfc())), Zeroizing::new([0; KEY_LEN]));
    Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
        .hash_password_into_with_memory(text.as_bytes(), &file.salt, &mut key[..], &mut memory[..])
        .map_err(|error| io::Error::other(error.to_string()))?;
    Ok(blake3::Hash::from(*key).into())
}

fn id_of(key: &Secret) -> Vec<u8> {
    key.derive("spores/1 home key id").expose().to_vec()
}

fn damaged(path: &Path, cause: impl std::fmt::Display) -> Error {
    let message = format!(
        "the key file {} is damaged ({cause}), and no passphrase can open it. Put a backup in its \
         place, or start as a new device after `spores wipe`; received files stay",
        path.display()
    );
    Error::new(ErrorKind::Store, message)
}
