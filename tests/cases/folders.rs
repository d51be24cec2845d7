//! Folders, odd names, and trouble with the places that they come from and go to.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::process::CommandExt;
use std::path::Path;

use super::*;
use crate::support::{id, sha256, wait_until};

#[test]
fn the_present_folder_arrives_under_its_own_name_whatever_the_locale() {
    let swarm = small_swarm();
    fs::create_dir_all(swarm.path("café/empty/too")).unwrap();
    let names = ["-rf", "履歴書 1.txt", "A", "a", "two\nlines"];
    names.iter().for_each(|name| drop(swarm.file(&format!("café/{name}"), 100_000)));
    fs::write(Path::new(&swarm.path("café")).join(OsStr::from_bytes(b"caf\xe9")), "x").unwrap();
    symlink("/etc/passwd", swarm.path("café/link")).unwrap();

    let ticket = swarm.path("ticket");
    let mut send = swarm.alice().command(&["send", ".", "--ticket", &ticket, "--detach"]);
    let sent = text(&send.current_dir(swarm.path("café")).env("LANG", "C").output().unwrap());
    assert!(
        sent.find("café/link: it is a symbolic link").unwrap() < sent.find("The ticket").unwrap()
    );

    let mut receive = swarm.bob().command(&["receive", &ticket, "--out", &swarm.path("out")]);
    receive.env("LANG", "C");
    let received = text(&feed(receive, b"y\n"));
    assert!(received.contains("the folder \"café\" with 8 files and folders"), "{received}");
    assert!(received.contains("\"café/two\\nlines\" to \"café/two_lines\""), "{received}");
    let copy = ["-rf", "A", "a", "caf_", "empty", "two_lines", "履歴書 1.txt"];
    assert_eq!(names_in(&swarm.path("out/café")), copy);
    assert_eq!(names_in(&swarm.path("out/café/empty")), ["too"]);
    for name in &names[..4] {
        assert_eq!(
            sha256(swarm.path(&format!("out/café/{name}"))),
            sha256(swarm.path(&format!("café/{name}")))
        );
    }
}

#[test]
fn what_its_user_cannot_read_or_write_is_named() {
    const NOBODY: u32 = 65534;
    let swarm = small_swarm();
    // Root can read and write anything, so then the commands run as someone who cannot.
    let is_root = rustix::process::geteuid().is_root();
    let set_mode = |name, mode| {
        fs::set_permissions(swarm.path(name), fs::Permissions::from_mode(mode)).unwrap()
    };
    let program = swarm.path("spores");
    let copied = Command::new("cp").args([env!("CARGO_BIN_EXE_spores"), &program]).status();
    assert!(copied.unwrap().success());
    let carol = |arguments: &[&str]| {
        let mut command = Command::new(&program);
        command.env_clear().args(["--home", &swarm.path("carol")]).args(arguments);
        if is_root {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    };
    for folder in ["in", "locked"] {
        fs::create_dir(swarm.path(folder)).unwrap();
    }
    let [_, secret] = ["in/open", "in/secret"].map(|name| swarm.file(name, 10));
    for (name, mode) in [("", 0o777), ("in/secret", 0), ("locked", 0o555)] {
        set_mode(name, mode);
    }
    assert!(
        carol(&["join", "--local", &swarm.nodes[0].address]).output().unwrap().status.success()
    );
    assert!(failure(carol(&["send", &secret]), 2, "bad_path").contains("Permission denied"));
    let mut send =
        crate::support::Process::spawn(&mut carol(&["send", &swarm.path("in"), "--json"]));
    let started = send.lines().next().unwrap();
    assert_eq!(started["left_out"], serde_json::json!([secret]));
    drop(send);

    fs::write(swarm.path("ticket"), started["link"].as_str().unwrap()).unwrap();
    let receive =
        carol(&["receive", &swarm.path("ticket"), "--yes", "--out", &swarm.path("locked")]);
    assert!(failure(receive, 2, "bad_path").contains("locked: permission denied"));
}

#[test]
fn a_transfer_waits_for_an_output_folder_that_has_gone() {
    let swarm = small_swarm();
    swarm.file("file", 3 * MIB);
    let ids = swarm.begin("file", &["--limit-rate", "1MiB"]);
    wait_until("some has arrived", || swarm.bob().bytes_done(&ids.download) > 0);
    fs::rename(swarm.path("out"), swarm.path("unplugged")).unwrap();
    wait_until("the cause is named", || {
        swarm.bob().transfer(&ids.download)["note"].to_string().contains("out: No such file")
    });
    fs::rename(swarm.path("unplugged"), swarm.path("out")).unwrap();
    swarm.finish("file", &ids);
}

#[test]
fn a_file_that_is_deleted_on_offer_fails_on_both_sides_and_leaves_nothing() {
    let swarm = small_swarm();
    let ([one, two], ticket) =
        (["one", "two"].map(|name| swarm.file(name, MIB)), swarm.path("ticket"));
    let upload = id(&swarm.alice().json(&["send", &one, &two, "--ticket", &ticket, "--detach"]));
    fs::remove_file(&two).unwrap();
    let receive = swarm.bob().command(&["receive", &ticket, "--yes", "--out", &swarm.path("out")]);
    assert!(!failure(receive, 1, "source_changed").contains(&two), "the sender's paths stay there");
    assert!(failure(swarm.alice().command(&["wait", &upload]), 1, "source_changed").contains(&two));
    assert_eq!(names_in(&swarm.path("out")), [""; 0]);
}

#[test]
fn a_refusal_reaches_the_sender_and_no_name_stays_in_either_home() {
    let swarm = small_swarm();
    let (file, ticket) = (swarm.file("telling-name", 10), swarm.path("ticket"));
    let upload = id(&swarm.alice().json(&["send", &file, "--ticket", &ticket, "--detach"]));
    let holds_name = |home: &Home| {
        let bytes = fs::read(home.0.join("state/spores.redb")).unwrap();
        bytes.windows(12).any(|window| window == b"telling-name")
    };
    assert!(holds_name(swarm.alice()));
    assert_eq!(feed(swarm.bob().command(&["receive", &ticket]), b"\n").status.code(), Some(2));
    assert_eq!(feed(swarm.bob().command(&["receive", &ticket]), b"n\n").status.code(), Some(1));
    assert!(
        failure(swarm.alice().command(&["wait", &upload]), 1, "cancelled").contains("declined")
    );
    wait_until("the name is erased", || !holds_name(swarm.alice()) && !holds_name(swarm.bob()));
}
