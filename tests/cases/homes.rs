//! Homes that cannot be used as they are, and what a node inherits.

use std::fs;

use super::*;
use crate::support::{Node, wait_until};

#[test]
fn every_command_names_a_damaged_database_and_the_cure_works() {
    let (_folder, home) = lone_home();
    drop(Node::start(home.clone(), &["--listen", TCP]));
    let path = home.0.join("state/spores.redb");
    let mut bytes = fs::read(&path).unwrap();
    bytes[4096..].fill(0);
    for damaged in [bytes, Vec::new()] {
        fs::write(&path, &damaged).unwrap();
        for command in [&["status"][..], &["node"], &["send", "--text", "x"], &["squad", "list"]] {
            assert!(failure(home.command(command), 1, "store").contains("move it away"));
        }
        let found = finding(home.command(&["doctor"]), "node");
        assert!(found["message"].as_str().unwrap().contains("has lost its keys"), "{found}");
        assert!(fs::read(&path).unwrap() == damaged);
    }
    fs::rename(&path, path.with_extension("damaged")).unwrap();
    Node::start(home, &["--listen", TCP]);
}

#[test]
fn a_copied_home_is_warned_of_and_a_renamed_one_is_not() {
    let (folder, home) = lone_home();
    let verdict = |home: &Home| finding(home.command(&["doctor"]), "identity")["verdict"].clone();
    assert_eq!(verdict(&home), "ok");
    let [copy, renamed] = ["copy", "renamed"].map(|name| Home(folder.path().join(name)));
    assert!(Command::new("cp").arg("-a").args([&home.0, &copy.0]).status().unwrap().success());
    fs::rename(&home.0, &renamed.0).unwrap();
    assert_eq!([&copy, &copy, &renamed].map(verdict), ["warning", "warning", "ok"]);
    assert!(copy.json(&["status"])["warnings"].to_string().contains("is a copy"));
}

#[test]
fn a_note_that_is_on_offer_moves_with_its_home() {
    let swarm = small_swarm();
    for is_locked in [false, true] {
        let home = people::member(&swarm, &format!("before-{is_locked}"));
        let moved = swarm.home(&format!("after-{is_locked}"));
        if is_locked {
            [&home, &moved].iter().for_each(|home| fs::write(home.passphrase(), "five").unwrap());
            home.json(&["passphrase", "set"]);
        }
        let node = Node::start(home.clone(), &[]);
        let offer = home.json(&["send", "--text", "kept", "--detach"]);
        drop(node);
        fs::rename(&home.0, &moved.0).unwrap();
        let _node = Node::start(moved.clone(), &[]);
        let spool = moved.0.join(if is_locked { "state/sealed/spool" } else { "state/spool" });
        assert_eq!(fs::read_dir(&spool).unwrap().count(), 1);
        assert_eq!(swarm.bob().json(&["receive", people::link(&offer), "--yes"])["text"], "kept");
        wait_until("its copy is gone", || fs::read_dir(&spool).unwrap().count() == 0);
    }
}

#[test]
fn a_proxy_that_is_not_used_is_warned_of_without_its_password() {
    let (_folder, home) = lone_home();
    for name in ["ALL_PROXY", "https_proxy"] {
        let mut send = home.command(&["send", "--text", "x"]);
        let said = text(&send.env(name, "socks5://me:secret@127.0.0.1:9").output().unwrap());
        assert!(
            said.to_lowercase().contains("_proxy is set") && !said.contains("secret"),
            "{said}"
        );
    }
}

#[test]
fn a_node_is_healthy_only_while_it_runs_and_has_a_peer() {
    let (folder, home) = lone_home();
    let node = Node::start(home.clone(), &["--listen", TCP]);
    failure(home.command(&["status", "--check"]), 1, "unreachable");
    let port = node.address.split('/').nth(4).unwrap();
    let typed = format!("\u{201c}127.0.0.1:{port}\u{201d}.");
    let _peer = Node::start(Home(folder.path().join("peer")), &["--listen", TCP, "--join", &typed]);
    wait_until("it is healthy", || {
        home.command(&["status", "--check"]).status().unwrap().success()
    });
    drop(node);
    failure(home.command(&["status", "--check"]), 1, "no_node");
}
