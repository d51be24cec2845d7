//! `wipe` and `history clear`.

use std::fs;

use rustix::process::Signal;

use super::people::{link, member};
use super::*;
use crate::support::{Node, id};

#[test]
fn a_wipe_withdraws_the_links_and_leaves_only_what_is_not_ours() {
    let swarm = small_swarm();
    for (name, is_running, is_locked) in
        [("a", true, true), ("b", false, false), ("c", false, true)]
    {
        let home = member(&swarm, name);
        is_locked.then(|| home.lock());
        let mut node = Some(Node::start(home.clone(), &[]));
        let received = home.0.join("received");
        let inbox = home.json(&["inbox", "--out", received.to_str().unwrap(), "--detach"]);
        swarm.alice().json(&["send", "--text", "mine", "--to", link(&inbox)]);
        let offer = home.json(&["send", "--text", "x", "--detach"]);
        node.take_if(|_| !is_running);
        let kept = tree(&received);

        failure(home.command(&["wipe"]), 2, "usage");
        assert!(
            !feed(home.command(&["wipe"]), b"n\n").status.success()
                && home.0.join("state").exists()
        );
        // A node that runs has the key, and needs no passphrase.
        (is_running && is_locked).then(|| fs::remove_file(home.passphrase()).unwrap());
        let wiped = home.json(&["wipe", "--yes"]);
        assert_eq!(
            (&wiped["withdrawn"], wiped["left"].as_array().unwrap().len()),
            (&true.into(), 1),
            "{name}"
        );
        assert!(node.is_none_or(|mut node| node.process.0.wait().unwrap().success()));
        assert!(names_in(home.0.to_str().unwrap()) == ["received"] && tree(&received) == kept);
        failure(swarm.bob().command(&["receive", link(&offer), "--yes"]), 1, "cancelled");
    }
}

#[test]
fn a_wipe_needs_no_network_passphrase_or_sound_home_and_follows_no_link() {
    let (folder, home) = lone_home();
    let precious = folder.path().join("precious");
    fs::create_dir(&precious).unwrap();
    fs::write(precious.join("config.toml"), "not ours").unwrap();
    let kept = tree(&precious);
    Home(precious.clone()).json(&["wipe", "--yes"]);

    home.lock();
    fs::remove_file(home.passphrase()).unwrap();
    fs::write(home.0.join("config.toml"), "= broken").unwrap();
    std::os::unix::fs::symlink(&precious, home.0.join("state/custody")).unwrap();
    std::os::unix::fs::symlink(precious.join("config.toml"), home.0.join("state/spores.new"))
        .unwrap();
    assert_eq!(home.json(&["wipe", "--yes"])["withdrawn"], false);
    assert!(!home.0.exists() && tree(&precious) == kept);

    let node = Node::start(home.clone(), &["--listen", TCP]);
    node.process.signal(Signal::STOP);
    assert!(failure(home.command(&["wipe", "--yes"]), 1, "home_in_use").contains("is erased"));
    assert!(!home.0.exists());
}

#[test]
fn an_ended_transfer_is_known_by_its_id_and_not_by_its_ticket_until_the_history_is_cleared() {
    let swarm = small_swarm();
    let (home, ticket) = (member(&swarm, "ann"), swarm.path("ticket"));
    let sent = swarm.alice().json(&[
        "send",
        &swarm.file("file", 1_234_567),
        "--ticket",
        &ticket,
        "--detach",
    ]);
    let received = home.json(&["receive", &ticket, "--yes", "--out", &swarm.path("out")]);
    assert_eq!(
        (&received["bytes"], &received["forward_secret"]),
        (&1_234_567.into(), &true.into())
    );
    let stored = home.wait(&id(&received));
    assert_eq!((&stored["size_is_rounded"], &stored["bytes"]), (&true.into(), &MIB.into()));
    assert!(text(&home.command(&["status"]).output().unwrap()).contains("Forward secrecy: yes"));

    swarm.alice().wait(&id(&sent));
    for (home, line) in [(&home, &received), (swarm.alice(), &sent)] {
        home.json(&["history", "clear"]);
        failure(home.command(&["wait", &id(line)]), 2, "unknown_transfer");
        let files = tree(&home.0.join("state")).into_values();
        assert!(
            files.into_iter().all(|file| !file.windows(32).any(|run| run == id(line).as_bytes()))
        );
    }
}
