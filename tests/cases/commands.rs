//! What the commands say when something is wrong.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use super::*;
use crate::support::{Node, Process, wait_until};

#[test]
fn bad_input_is_named_with_exit_status_two() {
    let (folder, home) = lone_home();
    let note = folder.path().join("note");
    fs::write(&note, "-----BEGIN SPORES TICKET-----\nAEAAA").unwrap();
    for (arguments, code, cause) in [
        (&["send", "no-such-file"][..], "bad_path", "no-such-file: No such file"),
        (&["receive", "no-such-file"], "bad_path", "no-such-file: No such file"),
        (&["receive", note.to_str().unwrap()], "bad_ticket", "cut short"),
        (&["join", "/ip4/127.0.0.1"], "usage", "not a TCP or QUIC address"),
        (&["node", "--set", "thetta=1"], "bad_setting", "did you mean \"theta\""),
        (&["dance"], "usage", "dance"),
    ] {
        let message = failure(home.command(arguments), 2, code);
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn settings_come_from_the_file_and_the_environment() {
    let (_folder, home) = lone_home();
    let mut command = home.command(&["status"]);
    command.env("SPORES_THETA", "7");
    assert!(failure(command, 2, "bad_setting").starts_with("SPORES_THETA"));
    fs::create_dir(&home.0).unwrap();
    fs::write(home.0.join("config.toml"), "\u{feff}gards = true\r\n").unwrap();
    let message = failure(home.command(&["status"]), 2, "bad_setting");
    assert!(message.contains("config.toml") && message.contains("\"guards\""), "{message}");
}

#[test]
fn a_device_without_a_swarm_is_told_how_to_join_one() {
    let (_folder, home) = lone_home();
    let message = failure(home.command(&["send", "Cargo.toml"]), 1, "no_swarm");
    assert!(message.contains("spores join"), "{message}");
}

#[test]
fn a_lan_on_which_everyone_forgot_local_is_told_so() {
    let ((_folder, home), (_other_folder, seed)) = (lone_home(), lone_home());
    let mut seed = Process::spawn(&mut seed.command(&["node", "--json", "--listen", TCP]));
    let ready = seed.lines().next().unwrap();
    let joined = home.json(&["join", ready["addresses"][0].as_str().unwrap()]);
    assert!(joined["warning"].as_str().unwrap().contains("--local on every device"), "{joined}");
}

#[test]
fn a_seed_that_is_gone_is_reported() {
    let (_folder, home) = lone_home();
    let (_other_folder, other) = lone_home();
    let address = Node::start(other, &["--listen", TCP]).address;
    let message = failure(home.command(&["join", &address]), 1, "unreachable");
    assert!(message.contains("did not answer"), "{message}");
}

#[test]
fn a_home_and_a_port_take_one_node_each() {
    let (folder, home) = lone_home();
    let node = Node::start(home.clone(), &["--listen", TCP]);
    failure(home.command(&["node", "--listen", TCP]), 1, "home_in_use");
    let taken = node.address.split("/p2p").next().unwrap();
    let other = Home(folder.path().join("other"));
    let message = failure(other.command(&["node", "--listen", taken]), 1, "listen");
    assert!(message.contains("in use"), "{message}");
}

#[test]
fn a_node_keeps_its_keys_private_and_its_address_over_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    // Too long for a socket's path, and readable by all.
    let home = Home(folder.path().join("long".repeat(50)));
    fs::create_dir(&home.0).unwrap();
    fs::set_permissions(&home.0, fs::Permissions::from_mode(0o755)).unwrap();
    let mut node = Node::start(home.clone(), &["--listen", TCP]);
    assert_eq!(home.json(&["status"])["running"], true);
    for path in ["state", "state/control.sock", "state/spores.redb"] {
        assert_eq!(fs::metadata(home.0.join(path)).unwrap().permissions().mode() & 0o077, 0);
    }
    node.process.signal(Signal::TERM);
    assert!(node.process.0.wait().unwrap().success());
    let status = home.json(&["status"]);
    assert_eq!(status["running"], false);
    let again = Node::start(home, &["--listen", TCP]);
    assert!(again.address.ends_with(status["peer_id"].as_str().unwrap()));
}

#[test]
fn a_small_swarm_makes_a_sender_wait_and_says_why() {
    let swarm = Swarm::start(3, &["--listen", TCP]);
    wait_until("the shortage is explained", || {
        let warning = swarm.alice().json(&["status"])["warning"].to_string();
        warning.contains("only 2 of the 4 relays")
    });
}

#[test]
fn a_senders_file_name_reaches_the_terminal_as_text() {
    let swarm = small_swarm();
    let name = "a\u{1b}[2J\u{202e}b";
    let (file, ticket) = (swarm.file(name, 10), swarm.path("ticket"));
    swarm.alice().json(&["send", &file, "--ticket", &ticket, "--detach"]);
    let mut shown = text(&swarm.alice().command(&["status"]).output().unwrap());
    let receive = ["receive", &ticket, "--yes", "--out", &swarm.path("out")];
    shown += &text(&swarm.bob().command(&receive).output().unwrap());
    assert!(shown.contains("Received") && !shown.contains(['\u{1b}', '\u{202e}']), "{shown:?}");
}

#[test]
fn a_settings_file_works_as_windows_saves_it() {
    let (_folder, home) = lone_home();
    fs::create_dir(&home.0).unwrap();
    let text =
        "\u{feff}custody_total = \"10 MiB\"\r\ncustody_per_ticket = '10MB'\r\nunlisted = true\r\n";
    fs::write(
        home.0.join("config.toml"),
        Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes)),
    )
    .unwrap();
    let _node = Node::start(home.clone(), &["--listen", TCP]);
    assert_eq!(home.json(&["status"])["published_addresses"], serde_json::json!([]));
}

#[test]
fn the_doctor_names_each_problem_with_its_cure() {
    let verdicts = |home: &Home| {
        let output = home.command(&["doctor", "--json"]).output().unwrap();
        let checks = lines(&output).into_iter().filter(|line| line["event"] == "check");
        let problems = checks.filter(|check| check["verdict"] == "problem");
        let cures = problems
            .map(|check| format!("{} {} {}", check["check"], check["message"], check["cure"]));
        (output.status.code(), cures.collect::<Vec<_>>())
    };
    let swarm = small_swarm();
    assert_eq!(verdicts(swarm.alice()), (Some(0), vec![]));

    let home = swarm.home("open");
    fs::create_dir(&home.0).unwrap();
    fs::set_permissions(&home.0, fs::Permissions::from_mode(0o777)).unwrap();
    let (status, cures) = verdicts(&home);
    assert!(
        status == Some(1) && cures[0].contains("chmod o-w") && cures[1].contains("spores join"),
        "{cures:?}"
    );
    let taken = swarm.nodes[0].address.split("/p2p").next().unwrap();
    fs::write(home.0.join("config.toml"), format!("listen = '{taken}'")).unwrap();
    assert!(verdicts(&home).1[1].contains("in use"));
}
