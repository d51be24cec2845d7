//! What a command inherits: its limits, and variables that other programs obey.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// A full node has about 1,500 sockets, and many systems allow 1,024 unless asked.
pub(super) const WANTED_FILES: u64 = 8192;
const PROXY_VARIABLES: [&str; 5] =
    ["ALL_PROXY", "SOCKS_PROXY", "SOCKS5_PROXY", "HTTPS_PROXY", "HTTP_PROXY"];

pub(super) fn allow_more_files() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.map_or(WANTED_FILES, |most| most.min(WANTED_FILES));
    if current.is_some_and(|current| current < wanted) {
        // Without it the node still runs, with fewer connections.
        setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum }).ok();
    }
}

/// A crash then writes no keys to disk. On Linux, the user's other programs cannot read them either.
pub(super) fn forbid_core_dumps() {
    setrlimit(Resource::Core, Rlimit { current: Some(0), ..getrlimit(Resource::Core) }).ok();
    // A system that pipes its dumps to a collector ignores that limit.
    #[cfg(target_os = "linux")]
    rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable).ok();
}

pub(super) fn file_limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// What to tell a user who has set a proxy. Its value is not shown, since it may hold a password.
pub(super) fn ignored_proxy() -> Option<String> {
    let mut names = PROXY_VARIABLES.iter().flat_map(|name| [name.to_string(), name.to_lowercase()]);
    let name = names.find(|name| std::env::var_os(name).is_some_and(|value| !value.is_empty()))?;
    Some(format!(
        "{name} is set, but SPORES ignores it: only its own setting \"proxy\" hides this device's address"
    ))
}
