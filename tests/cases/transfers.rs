//! Files that cross a swarm of processes.

use std::fs;

use rustix::process::Signal;

use super::*;
use crate::support::{Node, Process, id, sha256, wait_until};

#[test]
fn a_file_arrives_although_relays_are_killed_and_frozen() {
    let swarm = Swarm::start(20, &["--listen", TCP]);
    swarm.acquaint(19);
    swarm.file("file", 24 * MIB);
    let ids = swarm.begin("file", &["--limit-rate", "8MiB"]);
    wait_until("some has arrived", || swarm.bob().bytes_done(&ids.download) > 0);
    for (victim, signal) in
        [(4, Signal::KILL), (9, Signal::STOP), (14, Signal::KILL), (19, Signal::STOP)]
    {
        swarm.nodes[victim].process.signal(signal);
    }
    assert_eq!(swarm.finish("file", &ids)["bytes"], 24 * MIB);
    assert_eq!(names_in(&swarm.path("out")), ["file"]);
}

#[test]
fn every_byte_passes_four_relays_over_quic_too() {
    let swarm = Swarm::start(8, &["--listen", "/ip4/127.0.0.1/udp/0/quic-v1"]);
    swarm.acquaint(7);
    swarm.file("file", 4 * MIB);
    swarm.finish("file", &swarm.begin("file", &[]));
    let relayed: u64 = swarm.nodes.iter().map(|node| node.home.number("relayed_bytes")).sum();
    assert!(relayed > 16 * MIB, "{relayed}");
}

#[test]
fn two_commands_and_no_running_node_are_enough() {
    let swarm = small_swarm();
    let [carol, dave] = ["carol", "dave"].map(|name| swarm.home(name));
    for home in [&carol, &dave] {
        assert_eq!(home.json(&["join", "--local", &swarm.nodes[0].address])["event"], "joined");
    }
    let file = swarm.file("notes.txt", MIB + 1);
    fs::create_dir(swarm.path("out")).unwrap();
    fs::write(swarm.path("out/notes.txt"), "mine").unwrap();

    let mut send = Process::spawn(&mut carol.command(&["send", &file, "--json"]));
    let mut sent = send.lines();
    let started = sent.next().unwrap();
    let mut receive =
        dave.command(&["receive", "-", "--yes", "--json", "--out", &swarm.path("out")]);
    let mut receive = Process::spawn(receive.stdin(Stdio::piped()));
    let ticket = started["link"].as_str().unwrap();
    receive.0.stdin.take().unwrap().write_all(ticket.as_bytes()).unwrap();

    let (received, sent) = (receive.lines().last().unwrap(), sent.last().unwrap());
    assert_eq!([&sent["event"], &received["event"]], ["complete"; 2]);
    assert!(sent["safety_words"].is_string() && sent["safety_words"] == received["safety_words"]);
    assert!(send.0.wait().unwrap().success() && receive.0.wait().unwrap().success());
    assert_eq!(sha256(swarm.path("out/notes (1).txt")), sha256(file));
    assert_eq!(fs::read(swarm.path("out/notes.txt")).unwrap(), b"mine");
    assert_eq!(carol.wait(&id(&started))["event"], "complete", "the outcome outlives the node");
}

#[test]
fn both_ends_go_on_after_a_kill() {
    let mut swarm = small_swarm();
    swarm.file("file", 8 * MIB);
    let ids = swarm.begin("file", &["--limit-rate", "2MiB"]);
    for (end, mebibytes) in [(1, 1), (2, 3)] {
        wait_until("more has arrived", || swarm.bob().bytes_done(&ids.download) > mebibytes * MIB);
        let home = swarm.nodes.remove(end).home;
        swarm.nodes.insert(end, Node::start(home, &["--listen", TCP]));
    }
    swarm.finish("file", &ids);
}

#[test]
fn a_wait_can_time_out_and_a_cancel_leaves_nothing() {
    let swarm = small_swarm();
    swarm.file("file", 64 * MIB);
    let ids = swarm.begin("file", &["--limit-rate", "256KiB"]);
    wait_until("some has arrived", || swarm.bob().bytes_done(&ids.download) > 0);
    failure(swarm.bob().command(&["wait", &ids.download, "--timeout", "0"]), 3, "timeout");

    assert_eq!(swarm.bob().json(&["cancel", &ids.download[..8]])["state"], "cancelled");
    let message = failure(swarm.alice().command(&["wait", &ids.upload]), 1, "cancelled");
    assert!(message.contains("the other side"), "{message}");
    wait_until("the partial file is gone", || names_in(&swarm.path("out")).is_empty());
}

#[test]
fn the_demo_carries_a_file_and_leaves_only_the_copy() {
    let (folder, home) = lone_home();
    let [file, out, scratch] = ["file", "out", "tmp"].map(|name| folder.path().join(name));
    fs::write(&file, vec![7; 700_000]).unwrap();
    fs::create_dir(&scratch).unwrap();
    let mut demo = home.command(&["demo", "--users", "6"]);
    let output = demo.arg(&file).arg("--out").arg(&out).env("TMPDIR", &scratch).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert!(text(&output).contains("Bob's guards"), "{output:?}");
    assert_eq!(sha256(out.join("file")), sha256(file));
    assert_eq!(names_in(folder.path().to_str().unwrap()), ["file", "out", "tmp"]);
    assert_eq!(fs::read_dir(scratch).unwrap().count(), 0);
}
