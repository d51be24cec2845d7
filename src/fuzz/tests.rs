//! Seeded property tests of the codecs, and the inputs with which the fuzzers start.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::protocol::endpoint::transfer::Ranges;

type Target = fn(&[u8]);

const TARGETS: &[(&str, Target)] = &[
    ("cell", cell),
    ("ticket", ticket),
    ("manifest", manifest),
    ("descriptor", descriptor),
    ("squad_log", squad_log),
    ("wire", wire),
    ("dht", dht),
    ("control", control),
    ("address", address),
    #[cfg(feature = "lab")]
    ("trace", trace),
];

pub(crate) fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}

/// Any bytes, and mixtures of what makes names clash or escape.
pub(crate) fn names() -> impl Strategy<Value = Vec<u8>> {
    let parts =
        [".", "..", "/", "\\", "a", "A", " (1)", "con", " ", "\u{e9}", "e\u{301}", "\n", "_"];
    let tricky = prop::collection::vec(prop::sample::select(parts.to_vec()), 0..4);
    prop_oneof![
        4 => tricky.prop_map(|parts| parts.concat().into_bytes()),
        1 => prop::collection::vec(any::<u8>(), 0..300),
    ]
}

/// Of one file named `file`, with hashes that match nothing.
pub(crate) fn manifest_of_size(size: u64) -> Manifest {
    let entry = proto::Entry {
        name: "file".into(),
        size,
        sha256: vec![0; 32].into(),
        ..Default::default()
    };
    around(entry.encode_length_delimited_to_vec().into()).unwrap()
}

fn seeds(target: &str) -> Vec<Vec<u8>> {
    let folder = format!("{}/tests/vectors/seeds/{target}", env!("CARGO_MANIFEST_DIR"));
    let mut paths: Vec<_> = std::fs::read_dir(folder).unwrap().map(|e| e.unwrap().path()).collect();
    paths.sort();
    paths.iter().map(|path| std::fs::read(path).unwrap()).collect()
}

#[test]
fn every_seed_and_every_past_find_passes() {
    for (name, target) in TARGETS {
        let seeds = seeds(name);
        assert!(!seeds.is_empty());
        seeds.iter().for_each(|seed| target(seed));
    }
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn no_change_to_a_sound_input_breaks_a_parser(
        pick: prop::sample::Index,
        changes in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..4),
    ) {
        for (name, target) in TARGETS {
            let mut input = pick.get(&seeds(name)).clone();
            changes.iter().for_each(|(place, byte)| *place.get_mut(&mut input) = *byte);
            target(&input);
        }
    }

    #[test]
    fn any_names_get_plain_paths_of_their_own(names in prop::collection::vec(names(), 1..30)) {
        let tree: Vec<_> = names.iter().map(|name| (&name[..], 0, None)).collect();
        for (is_strict, folds) in [(false, false), (true, true)] {
            check_layout(&Manifest::of_tree(&tree).unwrap(), Rules { is_strict, folds });
        }
    }

    #[test]
    fn any_runs_give_ranges_within_their_bounds(runs: Vec<u64>, end in 0..1000_u64) {
        let small: Vec<_> = runs.iter().map(|run| run % 50).collect();
        for ranges in [&runs, &small].map(|runs| Ranges::from_runs(runs, 10, end)) {
            prop_assert!(ranges.iter().count() <= 10 && ranges.iter().all(|range| range.end <= end));
            prop_assert_eq!(Ranges::from_runs(&ranges.to_runs(10), 10, end), ranges);
        }
    }

    #[test]
    fn any_body_survives_its_armour_and_any_wrapping(rest: Vec<u8>, width in 1..100_usize) {
        let body = proto::Ticket { kind: 1, terms: rest, ..Default::default() };
        let letters: Vec<_> = armour::wrap(&body.encode_to_vec()).to_lowercase().chars().collect();
        let text = letters.chunks(width).map(String::from_iter).collect::<Vec<_>>().join("\r\n>\u{a0}");
        let read = armour::read::<proto::Ticket>(&text, &[proto::TicketKind::Offer]).unwrap();
        prop_assert_eq!(read, body);
    }
}
