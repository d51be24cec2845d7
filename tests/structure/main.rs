//! Holds the shape of the code: a pure core, floors, no import circles, and no scattered types.

mod purity;
mod source;

use std::collections::{BTreeMap, BTreeSet};

use source::Crate;

/// From the bottom up. A module imports only from lower floors, and from its own.
const FLOORS: &[&[&str]] = &[
    &["platform"],
    &[
        "protocol::availability",
        "protocol::crypto",
        "protocol::error",
        "protocol::host",
        "protocol::identity",
        "protocol::lookup",
        "protocol::proto",
        "protocol::stamp",
        "protocol::storage",
        "protocol::text",
        "protocol::time",
        "protocol::transport",
        "protocol::variants",
        "protocol::weakness",
    ],
    &["protocol::census", "protocol::dht", "protocol::onion"],
    &["protocol::relay"],
    &["protocol::endpoint"],
    &["protocol::node"],
    &["net", "store"],
    &["daemon"],
    &["api", "fuzz", "lab", "qr", "ui"],
    &["cli"],
];
const MAX_FILES_OF_METHODS: usize = 3;

fn floor(module: &str) -> usize {
    let holds = |name: &&str| module == *name || module.starts_with(&format!("{name}::"));
    let floor = FLOORS.iter().position(|names| names.iter().any(holds));
    floor.unwrap_or_else(|| panic!("`{module}` is on no floor: add it to FLOORS"))
}

fn assert_none(faults: impl IntoIterator<Item = String>) {
    let faults = BTreeSet::from_iter(faults);
    assert!(faults.is_empty(), "\n{}", Vec::from_iter(faults).join("\n"));
}

#[test]
fn the_core_uses_no_file_socket_clock_or_ambient_randomness() {
    let code = Crate::read();
    let core = code.modules().filter(|(name, _)| name.starts_with("protocol"));
    assert_none(core.flat_map(|(name, module)| purity::faults(&code, name, module)));
}

#[test]
fn only_the_platform_module_knows_an_operating_system() {
    let code = Crate::read();
    let others = code.modules().filter(|(name, _)| !name.starts_with("platform"));
    let paths = others.flat_map(|(name, module)| module.paths.iter().map(move |path| (name, path)));
    let of_a_system = ["std::os", "rustix", "tokio::signal", "tokio::net::Unix"];
    assert_none(paths.map(|(name, path)| (name, code.expand(name, path).join("::"))).filter_map(
        |(name, path)| {
            of_a_system
                .iter()
                .any(|start| path.starts_with(start))
                .then(|| format!("`{name}` uses `{path}`"))
        },
    ));
}

#[test]
fn a_module_imports_nothing_from_a_higher_floor() {
    let imports = Crate::read().imports();
    let upward = imports.iter().filter(|(from, to)| floor(from) < floor(to));
    assert_none(upward.map(|(from, to)| format!("`{from}` imports `{to}`, which is above it")));
}

/// Of single files, and of the folders that lie side by side at any depth.
#[test]
fn no_modules_import_each_other() {
    let mut graph = BTreeMap::<String, BTreeSet<String>>::new();
    for (from, to) in Crate::read().imports() {
        let [here, there] = [&from, &to].map(|name| Vec::from_iter(name.split("::")));
        let shared = here.iter().zip(&there).take_while(|(one, other)| one == other).count();
        if shared < here.len().min(there.len()) {
            let [one, other] = [&here, &there].map(|parts| parts[..=shared].join("::") + "::*");
            graph.entry(one).or_default().insert(other);
        }
        graph.entry(from).or_default().insert(to);
    }
    assert_none(graph.keys().filter_map(|start| circle(&graph, start)));
}

#[test]
fn no_type_has_its_methods_in_more_than_three_files() {
    let methods = Crate::read().inherent_impls();
    let scattered = methods.iter().filter(|(_, files)| files.len() > MAX_FILES_OF_METHODS);
    assert_none(scattered.map(|(name, files)| format!("`{name}` has methods in {files:?}")));
}

/// The shortest way from `start` back to it, by breadth-first search.
fn circle(graph: &BTreeMap<String, BTreeSet<String>>, start: &str) -> Option<String> {
    let (mut ways, mut seen) = (vec![vec![start]], BTreeSet::new());
    while !ways.is_empty() {
        let way = ways.remove(0);
        for next in graph.get(*way.last()?).into_iter().flatten() {
            if next == start {
                return Some(format!("{} -> {start}", way.join(" -> ")));
            }
            if seen.insert(next) {
                ways.push([&way[..], &[next]].concat());
            }
        }
    }
    None
}
