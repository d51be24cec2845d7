//! Standard input, standard output and notes.

use std::fs;

use super::*;
use crate::support::{Node, wait_until};

fn is_empty(home: &Home, folder: &str) -> bool {
    fs::read_dir(home.0.join("state").join(folder)).unwrap().next().is_none()
}

#[test]
fn a_pipe_crosses_a_restart_and_leaves_no_copy() {
    let mut swarm = small_swarm();
    let (bytes, ticket) = (fs::read(swarm.file("file", MIB + 3)).unwrap(), swarm.path("ticket"));
    let send = swarm.alice().command(&["send", "-", "--ticket", &ticket, "--detach"]);
    assert!(feed(send, &bytes).status.success());
    let home = swarm.nodes.remove(1).home;
    swarm.nodes.insert(1, Node::start(home, &["--listen", TCP]));

    let receive = || swarm.bob().command(&["receive", &ticket, "--yes", "--out", "-"]);
    let full = receive().stdout(fs::File::create("/dev/full").unwrap()).output().unwrap();
    assert!(!full.status.success() && text(&full).contains("stays in"), "{full:?}");
    let output = receive().output().unwrap();
    assert!(output.status.success() && output.stdout == bytes);
    assert!(is_empty(swarm.bob(), "unprinted"));
    wait_until("the sender's copy is gone", || is_empty(swarm.alice(), "spool"));
}

#[test]
fn a_note_is_shown_as_text_and_saved_only_when_a_folder_is_given() {
    const NOTE: &str = "meet\tat noon\n\u{1b}]0;x\u{7}\u{202e}<script>";
    let swarm = small_swarm();
    let receive = |name: &str, flags: &[&str]| {
        let ticket = swarm.path(name);
        swarm.alice().json(&["send", "--text", NOTE, "--ticket", &ticket, "--detach"]);
        let mut receive = swarm.bob().command(&[&["receive", &ticket, "--yes"], flags].concat());
        receive.current_dir(swarm.path("")).output().unwrap()
    };
    let shown = String::from_utf8(receive("first", &[]).stdout).unwrap();
    assert_eq!(shown, "meet\tat noon\n\\u{1b}]0;x\\u{7}\\u{202e}<script>\n");
    assert!(
        !names_in(&swarm.path("")).contains(&"note.txt".into())
            && is_empty(swarm.bob(), "unprinted")
    );
    assert_eq!(lines(&receive("second", &["--json", "--out", "out"])).pop().unwrap()["text"], NOTE);
    assert_eq!(fs::read_to_string(swarm.path("out/note.txt")).unwrap(), NOTE);
}

#[test]
fn a_folder_is_not_for_standard_output_and_the_ticket_stays_good() {
    let swarm = small_swarm();
    let (folder, ticket) = (swarm.path("empty"), swarm.path("ticket"));
    fs::create_dir(&folder).unwrap();
    swarm.alice().json(&["send", &folder, "--ticket", &ticket, "--detach"]);
    failure(swarm.bob().command(&["receive", &ticket, "--yes", "--out", "-"]), 2, "usage");
    swarm.bob().json(&["receive", &ticket, "--yes", "--out", &swarm.path("out")]);
    assert_eq!(names_in(&swarm.path("out")), ["empty"]);
}
