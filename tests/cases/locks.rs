//! A home with a passphrase.

use std::collections::BTreeSet;
use std::fs;

use super::people::{link, member, newest};
use super::*;
use crate::support::{Node, Process, id, sha256, wait_until};

/// Which of these a file under the home has, in its name or its content.
fn found<'a>(home: &Home, planted: &[(&'a str, Vec<u8>)]) -> BTreeSet<&'a str> {
    let files = tree(&home.0.join("state"));
    let has = |value: &[u8]| {
        let mut texts =
            files.iter().flat_map(|(path, content)| [path.as_os_str().as_encoded_bytes(), content]);
        texts.any(|text| text.windows(value.len()).any(|run| run == value))
    };
    planted.iter().filter(|(_, value)| has(value)).map(|(what, _)| *what).collect()
}

/// Uses all that a home can keep, and stops. Gives what was planted, and the link of a note that is on offer.
fn use_everything(
    swarm: &Swarm,
    home: &Home,
    name: &str,
) -> (Vec<(&'static str, Vec<u8>)>, String) {
    let path = |what: &str| swarm.path(&format!("{name}-{what}"));
    let (running, laptop) =
        (Node::start(home.clone(), &[]), member(swarm, &format!("{name}-laptop")));
    let away = Node::start(laptop.clone(), &[]);
    squads::pair(swarm, home, &laptop, &format!("PlantedDevice-{name}"));
    let laptops = laptop.json(&["inbox", "--out", &path("laptop-in"), "--detach"]);
    let laptop_id = laptop.json(&["status"])["peer_id"].as_str().unwrap().to_owned();
    wait_until("it knows of that inbox", || {
        home.json(&["squad", "list"]).to_string().contains(r#""open_transfers":1"#)
    });
    drop(away);
    let held =
        id(&swarm.alice().json(&["send", "--text", "held", "--to", link(&laptops), "--detach"]));
    wait_until("it holds a delivery", || swarm.alice().transfer(&held)["bytes_held"] == 4);

    let note = home.json(&["send", "--text", "PlantedNote", "--detach"]);
    let file = home.json(&["send", &swarm.file(&format!("{name}-PlantedFile"), 10), "--detach"]);
    let inbox = home.json(&["inbox", "--out", &path("PlantedFolder"), "--detach"]);
    swarm.bob().json(&["send", &swarm.file("PlantedDelivery", 10), "--to", link(&inbox)]);
    let card = home.json(&["contact", "invite", "PlantedName", "--out", &path("in")]);
    // Its reader is gone, so it stays in the home.
    let unread = swarm.bob().json(&["send", "--text", "PlantedUnprinted", "--detach"]);
    let mut receive = Process::spawn(&mut home.command(&["receive", link(&unread), "--yes"]));
    drop(receive.0.stdout.take());
    assert!(!receive.0.wait().unwrap().success());
    fs::write(path("unread"), link(&unread)).unwrap();
    let mut asked =
        home.command(&["send", "--text", "x", "--to", link(&laptops), "--answers", "--json"]);
    let mut asked = Process::spawn(asked.args(["--out", &path("PlantedAnswers")]));
    assert_eq!(asked.lines().next().unwrap()["event"], "started");
    drop((asked, running));

    let key = |peer: &str| peer.parse::<libp2p::PeerId>().unwrap().to_bytes()[6..].to_vec();
    let (address, peer) = swarm.nodes[0].address.split_once("/p2p/").unwrap();
    let texts = ["Device", "Note", "File", "Folder", "Delivery", "Name", "Unprinted", "Answers"];
    let mut planted =
        Vec::from_iter(texts.map(|what| (what, format!("Planted{what}").into_bytes())));
    let links = [("a link", &file), ("an inbox's link", &inbox), ("a card", &card)];
    planted.extend(links.map(|(what, line)| (what, link(line).into())));
    let waiting = blake3::hash(format!("{} true", link(&unread)).as_bytes()).to_hex();
    planted.extend([
        ("a relay", key(peer)),
        ("a sibling", key(&laptop_id)),
        ("an address", address.parse::<libp2p::Multiaddr>().unwrap().to_vec()),
        ("the hash of a link", waiting.as_bytes().into()),
    ]);
    (planted, link(&note).into())
}

#[track_caller]
fn assert_whole(swarm: &Swarm, home: &Home, name: &str, note: &str) {
    let _running = Node::start(home.clone(), &[]);
    assert_eq!(swarm.bob().json(&["receive", note, "--yes"])["text"], "PlantedNote");
    assert_eq!(
        home.json(&["receive", &swarm.path(&format!("{name}-unread"))])["text"],
        "PlantedUnprinted"
    );
    assert_eq!(newest(home)["name"], "PlantedDelivery");
    let laptop = swarm.home(&format!("{name}-laptop"));
    let held = home.json(&["squad", "list"])["devices"][1]["bytes_in_custody"].as_u64().unwrap();
    let _laptop = Node::start(laptop.clone(), &[]);
    assert!(held > 0 && newest(&laptop)["is_text"] == true);
}

#[test]
fn nothing_that_was_planted_shows_in_a_locked_home_and_all_of_it_in_an_open_one() {
    let swarm = small_swarm();
    let [before, after] = ["before", "after"].map(|name| member(&swarm, name));
    before.lock();
    let (planted, note) = use_everything(&swarm, &before, "before");
    assert_eq!(found(&before, &planted), BTreeSet::new());
    assert_whole(&swarm, &before, "before", &note);

    let (planted, note) = use_everything(&swarm, &after, "after");
    let all = BTreeSet::from_iter(planted.iter().map(|(what, _)| *what));
    assert_eq!(found(&after, &planted), all);
    after.lock();
    assert_eq!(found(&after, &planted), BTreeSet::new());
    after.json(&["passphrase", "remove"]);
    fs::remove_file(after.passphrase()).unwrap();
    assert_eq!(found(&after, &planted), all);
    assert_whole(&swarm, &after, "after", &note);
}

#[test]
fn a_stream_passes_between_two_locked_homes() {
    let swarm = small_swarm();
    let [ann, ben] = ["ann", "ben"].map(|name| member(&swarm, name));
    [&ann, &ben].into_iter().for_each(Home::lock);
    let (_running, file) = (Node::start(ann.clone(), &[]), swarm.file("stream", 3 * MIB + 1));
    let sent = feed(ann.command(&["send", "-", "--detach", "--json"]), &fs::read(&file).unwrap());
    let mut receive = ben.command(&["receive", link(&lines(&sent)[0]), "--yes", "--out", "-"]);
    assert!(
        receive.stdout(fs::File::create(swarm.path("copy")).unwrap()).status().unwrap().success()
    );
    assert_eq!(sha256(swarm.path("copy")), sha256(&file));
    assert_eq!(ann.wait(&id(&lines(&sent)[0]))["forward_secret"], true);
    wait_until("the copies are gone", || {
        [(&ann, "spool"), (&ben, "unprinted")]
            .iter()
            .all(|(home, kind)| tree(&home.0.join("state/sealed").join(kind)).is_empty())
    });
}

#[test]
fn a_wrong_or_missing_passphrase_changes_nothing_and_a_changed_byte_is_damage() {
    let (folder, home) = lone_home();
    drop(Node::start(home.clone(), &["--listen", TCP]));
    let peer = home.json(&["status"])["peer_id"].clone();
    fs::write(home.passphrase(), "\n").unwrap();
    assert!(failure(home.command(&["passphrase", "set"]), 2, "usage").contains("not empty"));
    // As Notepad saves it, with the accent as a letter of its own.
    let saved = "\u{feff}cafe\u{301} au lait \r\n".encode_utf16().flat_map(u16::to_le_bytes);
    fs::write(home.passphrase(), Vec::from_iter(saved)).unwrap();
    assert!(
        text(&home.command(&["passphrase", "set"]).output().unwrap())
            .contains("cannot be recovered")
    );

    let before = tree(&home.0);
    let commands = [
        &["status"][..],
        &["node"],
        &["passphrase", "remove"],
        &["passphrase", "set"],
        &["history", "clear"],
    ];
    fs::write(home.passphrase(), "caf\u{e9} au lait").unwrap();
    commands.iter().for_each(|command| drop(failure(home.command(command), 1, "wrong_passphrase")));
    fs::remove_file(home.passphrase()).unwrap();
    for command in commands {
        assert!(failure(home.command(command), 1, "locked").contains("SPORES_PASSPHRASE_FILE"));
    }
    let mut mistaken = home.command(&["status"]);
    mistaken.env("SPORES_PASSPHRASE_FILE", "my passphrase");
    assert!(!failure(mistaken, 2, "bad_path").contains("my passphrase"));
    let start = spores::Daemon::start(&home.0, spores::Settings::default());
    assert_eq!(start.err().unwrap().kind(), spores::ErrorKind::Locked);
    assert!(tree(&home.0) == before);

    fs::write(home.passphrase(), "caf\u{e9} au lait ").unwrap();
    let files = Vec::from_iter(before.iter().filter(|(_, content)| !content.is_empty()));
    assert_eq!(files.len(), 2);
    for (path, sound) in files {
        for place in [0, sound.len() / 2, sound.len() - 1] {
            let mut changed = sound.clone();
            changed[place] ^= 4;
            fs::write(path, &changed).unwrap();
            assert!(failure(home.command(&["status"]), 1, "store").contains("is damaged"));
            assert!(fs::read(path).unwrap() == changed);
        }
        fs::write(path, sound).unwrap();
    }

    // A change needs no stop, and a removal does.
    let mut settings = spores::Settings::default();
    settings.set("listen", TCP).unwrap();
    let running = spores::Daemon::unlock(&home.0, settings, "caf\u{e9} au lait ").unwrap();
    let new = folder.path().join("new");
    fs::write(&new, "another").unwrap();
    home.json(&["passphrase", "set", "--new", new.to_str().unwrap()]);
    failure(home.command(&["status"]), 1, "wrong_passphrase");
    fs::rename(new, home.passphrase()).unwrap();
    failure(home.command(&["passphrase", "remove"]), 1, "home_in_use");
    drop(running);
    let status = home.json(&["status"]);
    assert_eq!((&status["peer_id"], &status["locked"]), (&peer, &true.into()));
}

#[test]
fn the_released_home_is_locked_and_unlocked_whole() {
    let (_folder, home) = lone_home();
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/1/home");
    assert!(Command::new("cp").arg("-r").arg(fixture).arg(&home.0).status().unwrap().success());
    let read =
        || ["peer_id", "squad", "transfers"].map(|field| home.json(&["status"])[field].clone());
    let released = read();
    assert_eq!(released[2].as_array().unwrap().len(), 2);
    home.lock();
    assert_eq!(read(), released);
    home.json(&["passphrase", "remove"]);
    assert_eq!(read(), released);
}
