//! The same command again, and two commands at once.

use std::fs::{self, File};

use rustix::process::Signal;

use super::*;
use crate::support::{Node, Process, id, sha256, wait_until};

/// A home in the swarm, with no node running.
fn guest(swarm: &Swarm, name: &str) -> Home {
    let home = swarm.home(name);
    home.json(&["join", "--local", &swarm.nodes[0].address]);
    home
}

/// A command that runs on, its `started` line, and its further lines.
fn start(home: &Home, arguments: &[&str]) -> (Process, Value, impl Iterator<Item = Value> + use<>) {
    let mut process = Process::spawn(home.command(arguments).arg("--json"));
    let mut lines = process.lines();
    let started = lines.find(|line| line["event"] == "started").unwrap();
    (process, started, lines)
}

fn link_file(swarm: &Swarm, started: &Value) -> String {
    let path = swarm.path(&id(started));
    fs::write(&path, started["link"].as_str().unwrap()).unwrap();
    path
}

#[test]
fn a_command_takes_up_what_it_was_stopped_in_and_nothing_else() {
    let swarm = small_swarm();
    let (home, file, out) = (guest(&swarm, "guest"), swarm.file("file", 1000), swarm.path("out"));
    let inbox = link_file(&swarm, &swarm.bob().json(&["inbox", "--out", &out, "--detach"]));
    swarm.nodes[2].process.signal(Signal::STOP);
    let commands = [
        &["send", &file][..],
        &["send", "--text", "hi"],
        &["inbox", "--out", &out],
        &["send", &file, "--to", &inbox],
    ];
    for (command, signal) in
        commands.into_iter().zip([Signal::INT, Signal::KILL, Signal::TERM, Signal::INT])
    {
        let (first, started, mut lines) = start(&home, command);
        lines.find(|line| line["event"] == "progress").unwrap();
        first.signal(signal);
        let last = lines.last().unwrap_or_default();
        let says_so = last["message"].as_str().is_some_and(|text| text.contains("still works"));
        assert!(says_so || signal == Signal::KILL || started["link"].is_null(), "{last}");
        drop(first);
        let (_second, again, _) = start(&home, command);
        assert_eq!(again, started);
        // One that is being followed is meant for someone else.
        assert_ne!(id(&start(&home, command).1), id(&started));
    }
    fs::write(&file, "other content").unwrap();
    let before = home.json(&["status"])["transfers"].to_string();
    assert!(!before.contains(&id(&start(&home, commands[0]).1)));
}

#[test]
fn what_could_not_be_printed_is_handed_out_by_the_same_link_and_leaves_the_home() {
    let swarm = small_swarm();
    let (home, file) = (guest(&swarm, "guest"), swarm.file("file", 1000));
    for out in ["-", &swarm.path("out")] {
        let started = swarm.alice().json(&["send", &file, "--detach"]);
        let link = link_file(&swarm, &started);
        let mut receive = home.command(&["receive", &link, "--yes", "--out", "-"]);
        assert!(!receive.stdout(File::create("/dev/full").unwrap()).status().unwrap().success());
        swarm.alice().wait(&id(&started));
        assert_eq!(finding(home.command(&["doctor"]), "leftovers")["verdict"], "warning");
        let again = home.command(&["receive", &link, "--yes", "--out", out]).output().unwrap();
        let copy = if out == "-" { again.stdout } else { fs::read(format!("{out}/file")).unwrap() };
        assert!(copy == fs::read(&file).unwrap());
        assert_eq!(fs::read_dir(home.0.join("state/unprinted")).unwrap().count(), 0);
    }
}

#[test]
fn a_commands_node_gives_way_to_a_lasting_one_and_the_command_goes_on() {
    let swarm = small_swarm();
    let (home, file) = (guest(&swarm, "guest"), swarm.file("file", MIB));
    let (_send, started, lines) = start(&home, &["send", &file]);
    let _node = Node::start(home, &["--listen", TCP]);
    swarm.bob().json(&[
        "receive",
        &link_file(&swarm, &started),
        "--yes",
        "--out",
        &swarm.path("out"),
    ]);
    assert_eq!(lines.last().unwrap()["event"], "complete");
    assert_eq!(sha256(swarm.path("out/file")), sha256(file));
}

#[test]
fn a_stream_that_is_being_read_outlasts_the_command_that_ran_the_node() {
    let swarm = small_swarm();
    let home = guest(&swarm, "guest");
    let (first, ..) = start(&home, &["send", &swarm.file("file", 1)]);
    let mut second = Process::spawn(home.command(&["send", "-", "--json"]).stdin(Stdio::piped()));
    let spool = home.0.join("state/spool");
    wait_until("it is reading", || fs::read_dir(&spool).unwrap().count() == 1);
    drop(first);
    second.0.stdin.take().unwrap().write_all(b"late").unwrap();
    let mut lines = second.lines();
    let link = link_file(&swarm, &lines.next().unwrap());
    assert_eq!(
        swarm.bob().command(&["receive", &link, "-y", "--out", "-"]).output().unwrap().stdout,
        b"late"
    );
}

#[test]
fn a_pipe_that_the_shell_names_is_sent() {
    let swarm = small_swarm();
    let sent = feed(swarm.alice().command(&["send", "/dev/fd/0", "--detach", "--json"]), b"x\n");
    let link = link_file(&swarm, &lines(&sent)[0]);
    let mut receive = swarm.bob().command(&["receive", &link, "-y", "--out=~/in"]);
    assert!(
        receive
            .env("HOME", swarm.path("bob"))
            .current_dir(swarm.path(""))
            .status()
            .unwrap()
            .success()
    );
    assert_eq!(fs::read(swarm.path("bob/in/stdin")).unwrap(), b"x\n");
}
