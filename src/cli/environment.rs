//! What a command inherits: its limits, and variables that other programs obey.

/// A full node has about 1,500 sockets, and many systems allow 1,024 unless asked.
pub(super) const WANTED_FILES: u64 = 8192;
const PROXY_VARIABLES: [&str; 5] =
    ["ALL_PROXY", "SOCKS_PROXY", "SOCKS5_PROXY", "HTTPS_PROXY", "HTTP_PROXY"];

/// What to tell a user who has set a proxy. Its value is not shown, since it may hold a password.
pub(super) fn ignored_proxy() -> Option<String> {
    let mut names = PROXY_VARIABLES.iter().flat_map(|name| [name.to_string(), name.to_lowercase()]);
    let name = names.find(|name| std::env::var_os(name).is_some_and(|value| !value.is_empty()))?;
    Some(format!(
        "{name} is set, but SPORES ignores it: only its own setting \"proxy\" hides this device's address"
    ))
}
