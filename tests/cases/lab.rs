//! The lab's commands, at sizes that take moments.

use std::fs;

use super::*;

const SMALL: [&str; 10] =
    ["--users", "8", "--devices", "2", "--history", "4", "--transfers", "4", "--size", "1MiB"];

/// The result lines, and every byte that was printed or written.
fn run(arguments: &[&str]) -> (Vec<Value>, Vec<Vec<u8>>) {
    let (folder, home) = lone_home();
    let mut command = home.command(&[&["lab", "--json"], arguments].concat());
    let output = command.current_dir(folder.path()).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let out = folder.path().join("lab");
    let names = names_in(out.to_str().unwrap());
    assert!([".csv", ".svg"].iter().all(|end| names.iter().any(|name| name.ends_with(end))));
    let files = names.iter().map(|name| fs::read(out.join(name)).unwrap());
    let results = lines(&output).into_iter().filter(|line| line["event"] == "result").collect();
    (results, files.chain([output.stdout]).collect())
}

fn small(arguments: &[&str]) -> (Vec<Value>, Vec<Vec<u8>>) {
    run(&[arguments, &SMALL].concat())
}

fn number(row: &Value, name: &str) -> f64 {
    row[name].as_f64().unwrap()
}

#[test]
fn one_seed_gives_the_same_bytes_and_another_does_not() {
    let [first, again, other] = ["1", "1", "2"].map(|seed| small(&["attacks", "--seed", seed]));
    assert!(first.1 == again.1 && first.1 != other.1);
    assert!(first.0.iter().all(|row| number(row, "every_hop") <= number(row, "both_ends")));
}

#[test]
fn layers_deliver_more_than_single_relays_and_all_when_nobody_leaves() {
    let [single, layered] = ["1", "0.01"].map(|theta| small(&["transit", "--theta", theta]).0);
    for (single, layered) in single.iter().zip(&layered) {
        assert_eq!((number(single, "layer_size"), &single["mode"]), (1.0, &layered["mode"]));
        assert!(number(layered, "delivered") > number(single, "delivered"));
    }
    let steady = small(&["transit", "--theta", "1", "--model", "uni", "--availability", "1"]).0;
    assert!(steady.len() == 2 && steady.iter().all(|row| number(row, "delivered") == 1.0));
}

#[test]
fn transfers_finish_whether_devices_freeze_or_die() {
    for absence in ["freeze", "die"] {
        let (rows, _) =
            small(&["completion", "--model", "uni", "--availability", "0.7", "--absence", absence]);
        assert!(
            rows.len() == 2 && rows.iter().all(|row| number(row, "finished") == 1.0),
            "{rows:?}"
        );
    }
}

#[test]
fn a_layer_carries_more_than_any_one_of_its_relays() {
    let few = [
        "--users",
        "30",
        "--devices",
        "1",
        "--history",
        "2",
        "--transfers",
        "5",
        "--guard-count",
        "10",
    ];
    let rest = ["throughput", "--mode", "default", "--size", "20MiB", "--loss", "0.001"];
    let (rows, _) = run(&[&rest[..], &few].concat());
    assert!(number(&rows[0], "of_uplink") > 0.6 && number(&rows[0], "of_uplink") < 1.0, "{rows:?}");
    assert!(number(&rows[2], "of_one_relay") > 1.5, "{rows:?}");
}

#[test]
fn guards_bound_exposure_and_presence_gives_a_sender_away() {
    let (rows, _) = small(&["exposure", "--theta", "1"]);
    let neighbours: Vec<_> = rows.iter().map(|row| number(row, "neighbours")).collect();
    assert!(neighbours[2] > 10.0 && neighbours[5] < 7.0, "{neighbours:?}");
    let (rows, _) = small(&["presence", "--mode", "default", "--model", "uni"]);
    assert!(number(&rows[0], "median_suspects") > number(&rows[7], "median_suspects"));
    let (rows, _) = small(&["scale", "--sizes", "72", "--mode", "default"]);
    assert!(number(&rows[0], "relays_known") > 10.0 && number(&rows[0], "sent_kb_per_round") > 1.0);
}

#[test]
fn a_trace_is_played_or_refused_by_its_line() {
    let (folder, home) = lone_home();
    let trace = folder.path().join("trace.csv").to_str().unwrap().to_owned();
    fs::write(&trace, "device;start;end\r\na;0;6000\r\nb;3000;6000\r\n").unwrap();
    let (rows, _) = run(&["prediction", "--trace", &trace]);
    assert_eq!((number(&rows[0], "devices"), number(&rows[0], "online")), (2.0, 0.75));
    fs::write(&trace, "a,0,6\nb,soon,9\n").unwrap();
    let message = failure(home.command(&["lab", "transit", "--trace", &trace]), 2, "bad_path");
    assert!(message.contains("line 2"), "{message}");
}

#[test]
fn prediction_pays_where_devices_differ_and_not_where_they_are_alike() {
    let folder = tempfile::tempdir().unwrap();
    let trace = folder.path().join("trace.csv").to_str().unwrap().to_owned();
    // For a week, each device is on for some hours a day, from an hour of its own.
    let ratio = |hours: [u64; 2]| {
        let spell = |device: u64, day: u64| {
            let start = (day * 24 + device / 2) * 3600;
            format!("{device},{start},{}\n", start + hours[device as usize % 2] * 3600)
        };
        let spells = (0..48).flat_map(|device| (0..7).map(move |day| spell(device, day)));
        fs::write(&trace, spells.collect::<String>()).unwrap();
        let narrowed = ["--mode", "default", "--theta", "0.1", "--seeds", "2"];
        let (rows, _) = run(&[&["layers", "--trace", &trace], &narrowed[..]].concat());
        assert!(number(&rows[0], "fixed_min") < number(&rows[0], "fixed_max"), "{rows:?}");
        number(&rows[0], "ratio")
    };
    let (different, alike) = (ratio([3, 21]), ratio([12, 12]));
    assert!(different < 0.8 && (0.9..1.1).contains(&alike), "{different} {alike}");
}

#[test]
fn the_testbed_plays_real_processes() {
    let (rows, _) = small(&["testbed", "--round", "1", "--model", "uni", "--availability", "0.9"]);
    assert!(rows[0]["rig"] == "processes" && rows[1]["rig"] == "simulator");
    assert!(rows.iter().all(|row| number(row, "delivered") > 0.0 && number(row, "finished") > 0.0));
}

#[test]
fn a_guard_is_up_nearly_always_though_few_are_used() {
    let (rows, _) = run(&[
        "guards",
        "--model",
        "uni",
        "--days",
        "1",
        "--history",
        "4",
        "--transfers",
        "6",
        "--users",
        "10",
    ]);
    let [hour, day] = &rows[..] else { panic!("{rows:?}") };
    assert!(number(hour, "guards_used") < 4.0 && number(day, "guards_used") > 4.0, "{rows:?}");
    assert!(number(day, "time_with_a_guard") > 0.95, "{rows:?}");
}
