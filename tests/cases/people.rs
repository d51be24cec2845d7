//! Contacts, answers, several receivers, and what is made with no network.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, UNIX_EPOCH};

use rustix::process::Signal;

use super::*;
use crate::support::{Node, id, sha256, wait_until};

pub(super) fn link(line: &Value) -> &str {
    line["link"].as_str().unwrap()
}

/// The newest delivery that has come, once there is one.
pub(super) fn newest(home: &Home) -> Value {
    let mut found = Value::Null;
    wait_until("something has come", || {
        let output = home.command(&["inbox", "list", "--new", "--json"]).output().unwrap();
        found = lines(&output).into_iter().next().unwrap_or_default();
        !found.is_null()
    });
    let deliveries = found["deliveries"].as_array().unwrap().iter();
    deliveries.clone().find(|mail| mail["new"] == true).unwrap().clone()
}

/// A device that has joined, and whose node does not run.
pub(super) fn member(swarm: &Swarm, name: &str) -> Home {
    let home = swarm.home(name);
    fs::create_dir(&home.0).unwrap();
    fs::write(
        home.0.join("config.toml"),
        format!("local = true\nlisten = \"{TCP}\"\nunlisted = true\n"),
    )
    .unwrap();
    home.json(&["join", &swarm.nodes[0].address]);
    home
}

fn signal_all(swarm: &Swarm, signal: Signal) {
    swarm.nodes.iter().for_each(|node| node.process.signal(signal));
}

#[test]
fn a_card_and_a_link_are_made_with_the_swarm_out_of_reach_and_work_once_it_is_back() {
    let swarm = small_swarm();
    let [ann, ben] = ["ann", "ben"].map(|name| member(&swarm, name));
    signal_all(&swarm, Signal::STOP);
    let card = ann.json(&["contact", "invite", "Ben", "--out", &swarm.path("from-ben")]);
    assert_eq!((&card["event"], &card["unpublished"]), (&"started".into(), &true.into()));
    let added = ben.json(&["contact", "add", "Zoë", link(&card), "--out", &swarm.path("from-ann")]);
    signal_all(&swarm, Signal::CONT);

    let _running = [&ann, &ben].map(|home| Node::start(home.clone(), &[]));
    for (from, name, to) in [(&ann, "@ben", &ben), (&ben, "@ZOE\u{308}", &ann)] {
        let file = swarm.file(&name[1..3], MIB);
        assert_eq!(from.json(&["send", &file, "--to", name])["event"], "complete");
        let folder = newest(to)["path"].as_str().unwrap().to_owned();
        assert_eq!(sha256(format!("{folder}/{}", &name[1..3])), sha256(&file));
    }
    let listed = &ann.json(&["contact", "list"])["contacts"][0];
    assert_eq!((&listed["safety_words"], &listed["new"]), (&added["safety_words"], &0.into()));

    ann.json(&["contact", "remove", "ben"]);
    failure(ben.command(&["send", "--text", "x", "--to", "@zoë"]), 1, "cancelled");
    assert_eq!(names_in(&swarm.path("from-ben")).len(), 1);
}

#[test]
fn a_link_is_given_out_while_the_swarm_is_gone() {
    let mut swarm = small_swarm();
    let (ann, file) = (member(&swarm, "ann"), swarm.file("report", MIB));
    let gone: Vec<_> = swarm.nodes.drain(..).map(|node| (node.home, node.address)).collect();
    let running = Node::start(ann.clone(), &[]);
    let started = ann.json(&["send", &file, "--detach"]);
    assert_eq!(started["unpublished"], true);
    drop(running);
    for (home, address) in gone {
        swarm.nodes.push(Node::start(home, &["--listen", address.split("/p2p/").next().unwrap()]));
    }
    let _running = Node::start(ann.clone(), &[]);
    wait_until("it is published", || ann.transfer(&id(&started))["unpublished"].is_null());
    swarm.bob().json(&["receive", link(&started), "--yes", "--out", &swarm.path("out")]);
    assert_eq!(sha256(swarm.path("out/report")), sha256(&file));
}

#[test]
fn a_wrong_name_or_a_card_added_twice_changes_nothing() {
    let (folder, ann) = lone_home();
    let (ben, out) = (Home(folder.path().join("ben")), folder.path().to_str().unwrap());
    let cards =
        ["Sam Hill", "Sam Lake"].map(|name| ann.json(&["contact", "invite", name, "--out", out]));
    ben.json(&["contact", "add", "ann", link(&cards[0]), "--out", out]);
    let before = [&ann, &ben].map(|home| home.json(&["contact", "list"]));
    for (home, command, code, cause) in [
        (
            &ann,
            &["send", "--text", "x", "--to", "@sam"][..],
            "unknown_contact",
            "\"Sam Hill\" or \"Sam Lake\"",
        ),
        (&ann, &["contact", "remove", "tom"], "unknown_contact", "contact list"),
        (&ann, &["contact", "invite", "sam hill", "--out", out], "usage", "already"),
        (&ann, &["contact", "invite", "a\u{1b}[2J", "--out", out], "usage", "control characters"),
        (&ann, &["contact", "add", "me", link(&cards[1]), "--out", out], "usage", "made that card"),
        (
            &ben,
            &["contact", "add", "again", link(&cards[0]), "--out", out],
            "usage",
            "added already",
        ),
        (
            &ben,
            &["contact", "add", "cut", &link(&cards[1])[..60], "--out", out],
            "bad_ticket",
            "cut short",
        ),
        (&ben, &["receive", link(&cards[1])], "bad_ticket", "contact add"),
        (&ben, &["answer", "abcd", "--text", "x"], "unknown_transfer", "inbox list"),
    ] {
        let message = failure(home.command(command), 2, code);
        assert!(message.contains(cause), "{message}");
    }
    assert_eq!([&ann, &ben].map(|home| home.json(&["contact", "list"])), before);
}

#[test]
fn a_source_leaves_and_finds_the_answer_with_the_owners_sibling() {
    let mut swarm = small_swarm();
    let (owner, source) = (swarm.bob().clone(), member(&swarm, "source"));
    squads::pair(&swarm, &owner, &swarm.nodes[3].home, "server");
    let inbox = owner.json(&["inbox", "--out", &swarm.path("in"), "--detach"]);
    let tip = "a tip\u{1b}[2J\nNEW   line";
    source.json(&[
        "send",
        "--text",
        tip,
        "--to",
        link(&inbox),
        "--answers",
        "--out",
        &swarm.path("answers"),
    ]);
    let shown = text(&owner.command(&["inbox", "list"]).output().unwrap());
    assert!(
        shown.contains("NEW") && shown.contains("| NEW   line") && !shown.contains('\u{1b}'),
        "{shown}"
    );
    let conversation = owner.json(&["inbox", "list"]);
    assert_eq!(conversation["deliveries"][0]["text"], tip);

    let answer = owner.json(&[
        "answer",
        &id(&conversation["deliveries"][0]),
        "--text",
        "tell me more",
        "--detach",
    ]);
    wait_until("the sibling has it", || {
        owner.transfer(&id(&answer))["note"]
            .as_str()
            .is_some_and(|note| note.contains("may go off"))
    });
    let address = swarm.nodes.remove(2).address;
    let _running = Node::start(source.clone(), &[]);
    let answer = newest(&source);
    assert_eq!(answer["text"], "tell me more");

    let _owner = Node::start(owner.clone(), &["--listen", address.split("/p2p/").next().unwrap()]);
    source.json(&["answer", &id(&answer), "--text", "here is more"]);
    assert_eq!(newest(&owner)["text"], "here is more");
    assert_eq!(owner.json(&["inbox", "list"])["id"], conversation["id"]);
}

#[test]
fn a_link_for_three_turns_the_fourth_away_through_a_restart() {
    let mut swarm = small_swarm();
    let file = swarm.file("report", 4 * MIB);
    let sender = member(&swarm, "sender");
    swarm.nodes.push(Node::start(sender.clone(), &[]));
    let offer =
        sender.json(&["send", &file, "--receivers", "3", "--limit-rate", "1MiB", "--detach"]);
    let receive = |index: usize| {
        let out = swarm.path(&format!("out{index}"));
        swarm.nodes[index].home.command(&["receive", link(&offer), "--yes", "--out", &out])
    };
    let mut receivers = [2, 3, 4, 5].map(receive).into_iter();
    let mut start = || crate::support::Process::spawn(&mut receivers.next().unwrap());
    let mut pair = [start(), start()];
    wait_until("two are served at once", || {
        let all = sender.json(&["status"])["transfers"].as_array().unwrap().clone();
        all.iter().filter(|t| t["offer"] == offer["id"] && t["state"] == "transferring").count()
            == 2
    });
    drop(swarm.nodes.pop());
    let _again = Node::start(sender.clone(), &[]);
    assert!(pair.iter_mut().all(|receiver| receiver.0.wait().unwrap().success()));
    assert!(receivers.next().unwrap().output().unwrap().status.success());
    failure(receivers.next().unwrap(), 1, "ticket_used");
    assert_eq!(sender.wait(&id(&offer))["event"], "complete");
    (2..5).for_each(|index| {
        assert_eq!(sha256(swarm.path(&format!("out{index}/report"))), sha256(&file))
    });
}

#[test]
fn times_and_the_executable_bit_travel_only_when_asked_and_nothing_else_does() {
    let swarm = small_swarm();
    let then = UNIX_EPOCH + Duration::from_secs(1_000_000_000);
    for (name, flags) in [("plain", &[][..]), ("kept", &["--keep-attributes"])] {
        let file = fs::File::options().write(true).open(swarm.file(name, 10)).unwrap();
        file.set_permissions(fs::Permissions::from_mode(0o6777)).unwrap();
        file.set_modified(then).unwrap();
        swarm.finish(name, &swarm.begin(name, flags));
        let copy = fs::metadata(swarm.path(&format!("out/{name}"))).unwrap();
        let (mode, is_kept) = (copy.permissions().mode(), !flags.is_empty());
        assert_eq!(
            (copy.modified().unwrap() == then, mode & 0o100 != 0, mode & 0o7000),
            (is_kept, is_kept, 0)
        );
    }
}
