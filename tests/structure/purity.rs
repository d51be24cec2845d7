//! What the core may use of other crates. It is a list of what is allowed, so a new way to reach the
//! world is refused until someone has judged it.

use super::source::{Crate, Module};

/// These crates compute and do nothing else, as the core calls them. `tracing` only logs.
const PURE: &str = "argon2 aws_lc_rs::digest bech32 bip39 blake3 bytes bytesize chacha20 data_encoding \
    foldhash::fast::FixedState hpke humantime::format_duration ipnet prost ring::aead serde sha1 sha2 \
    subtle thiserror tracing unicode_normalization x25519_dalek zeroize \
    libp2p::Multiaddr libp2p::PeerId libp2p::identity libp2p::multiaddr \
    rand::Rng rand::RngExt rand::SeedableRng rand::seq \
    std::any std::array std::cell std::cmp std::collections std::ffi::OsString std::fmt std::iter std::mem \
    std::net::IpAddr std::net::Ipv4Addr std::net::Ipv6Addr std::ops \
    std::path::Path std::path::PathBuf std::result std::slice std::str std::sync::Arc \
    crate::platform::files::path_from std::sync::LazyLock std::sync::OnceLock std::time::Duration";
/// What those offer all the same: their own randomness, and a path's ways to the disk.
const IMPURE_ITEMS: &str = "PeerId::random Keypair::generate SecretKey::generate generate_ed25519 \
    StaticSecret::random EphemeralSecret::random RandomState setup_sender gen_keypair";
const IMPURE_METHODS: &str = "canonicalize elapsed exists is_dir is_file is_symlink metadata read_dir \
    read_link symlink_metadata try_exists";
const IMPURE_MACROS: &str = "dbg eprint eprintln print println thread_local";
/// The simulator's cache of signature checks, which changes no answer.
const KEEPS_THREAD_STATE: &str = "protocol::identity::memo";

pub fn faults(code: &Crate, name: &str, module: &Module) -> Vec<String> {
    let crates = outside_crates();
    let has_part = |path: &str, part: &str| format!("::{path}::").contains(&format!("::{part}::"));
    let is_impure = |path: &String| {
        let is_outside = path.starts_with("crate::platform")
            || path.split_once("::").is_some_and(|(root, _)| crates.iter().any(|c| c == root));
        let is_listed =
            PURE.split(' ').any(|pure| format!("{path}::").starts_with(&format!("{pure}::")));
        let mut banned = IMPURE_ITEMS.split(' ').chain(IMPURE_METHODS.split(' '));
        is_outside && (!is_listed || path.ends_with('*') || banned.any(|item| has_part(path, item)))
    };
    let paths =
        module.paths.iter().map(|path| code.expand(name, path).join("::")).filter(is_impure);
    let methods =
        IMPURE_METHODS.split(' ').filter(|method| module.methods_called.contains(*method));
    let macros = IMPURE_MACROS.split(' ').filter(|called| module.macros_called.contains(*called));
    let macros = macros.filter(|called| (name, *called) != (KEEPS_THREAD_STATE, "thread_local"));
    let used =
        paths.chain(methods.map(|m| format!(".{m}()"))).chain(macros.map(|m| format!("{m}!")));
    used.map(|used| format!("`{name}` uses `{used}`, which the core must not")).collect()
}

fn outside_crates() -> Vec<String> {
    let manifest = include_str!("../../Cargo.toml").lines();
    let listed = manifest.skip_while(|line| *line != "[dependencies]").skip(1);
    let names =
        listed.take_while(|line| !line.starts_with('[')).filter_map(|line| line.split_once(" = "));
    names
        .map(|(name, _)| name.replace('-', "_"))
        .chain(["std", "core", "alloc"].map(String::from))
        .collect()
}
