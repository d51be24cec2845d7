//! What users stored with each release. These files never change; a new format adds its own.

use std::fs;
use std::path::PathBuf;

use super::*;
use crate::protocol::endpoint::transfer::Place;
use crate::protocol::storage::Records;
use crate::store::{Arriving, Database, Download, Home};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");
const SERVER: usize = 3;

fn content() -> Vec<u8> {
    (0..40_000).flat_map(|line| format!("line {line:09}\n").into_bytes()).collect()
}

fn copy(from: &Path, to: &Path) {
    if from.is_dir() {
        fs::create_dir_all(to).unwrap();
        let names = fs::read_dir(from).unwrap().map(|entry| entry.unwrap().file_name());
        names.for_each(|name| copy(&from.join(&name), &to.join(&name)));
    } else {
        fs::copy(from, to).unwrap();
    }
}

/// The other devices of that swarm: a line of device, name and hex for each record.
fn others(folder: &Path) -> Vec<Records> {
    let mut devices = vec![Records::default(); 8];
    for line in fs::read_to_string(folder.join("others.txt")).unwrap().lines() {
        let (device, rest) = line.split_once(char::is_whitespace).unwrap();
        let (name, value) = rest.rsplit_once(char::is_whitespace).unwrap();
        let value = data_encoding::HEXLOWER.decode(value.as_bytes()).unwrap();
        devices[device.parse::<usize>().unwrap()].0.insert(name.into(), value.into());
    }
    devices
}

/// The swarm as the first release left it, with Bob's home and his partial file copied into `folder`.
pub(super) fn released_swarm(seed: u64, folder: &Path) -> (Network, Story) {
    copy(&Path::new(FIXTURES).join("1"), folder);
    restart_swarm(seed, folder, &Home::new(&folder.join("home")))
}

fn restart_swarm(seed: u64, folder: &Path, home: &Home) -> (Network, Story) {
    let ticket = Ticket::parse(&fs::read_to_string(folder.join("ticket.txt")).unwrap()).unwrap();
    let mut records = others(folder);
    records[BOB] = Database::open(home).unwrap().read().unwrap();

    let mut network = Network::new(1, Conditions::default());
    network.run_for(seconds(3600));
    for records in records {
        let device = network.add_from(config(&[]), records);
        network.set_power(device, Power::Off);
    }
    network.rng = rand::SeedableRng::seed_from_u64(seed);
    network.devices[ALICE].files.insert(SOURCE.into(), content());
    (0..8).for_each(|device| network.set_power(device, Power::On));
    let bob = &network.devices[BOB].node;
    let download =
        bob.endpoint().transfers().check_ticket(bob.view(network.now()), &ticket).unwrap().unwrap();
    let upload = network.id_of(&ticket);
    (network, Story { upload, download, ticket })
}

#[test]
fn a_half_finished_transfer_of_format_1_goes_on() {
    let folder = tempfile::tempdir().unwrap();
    let (mut network, story) = released_swarm(1, folder.path());
    let (home, bob) = (Home::new(&folder.path().join("home")), &network.devices[BOB].node);
    assert_eq!(bob.status(network.now()).squad[1], network.devices[SERVER].peer().to_string());
    finish_on_disk(&mut network, &story, &home, folder.path());
}

#[test]
fn a_transfer_a_link_and_a_contact_of_format_2_go_on_from_an_open_home_and_a_locked_one() {
    for name in ["home", "locked"] {
        let folder = tempfile::tempdir().unwrap();
        copy(&Path::new(FIXTURES).join("2"), folder.path());
        let home = Home::new(&folder.path().join(name));
        if name == "locked" {
            home.unlock("the second format").unwrap();
        }
        let (mut network, story) = restart_swarm(1, folder.path(), &home);
        let guards = [ALICE, BOB].map(|end| network.guards(end));
        let link =
            Link::parse(&fs::read_to_string(folder.path().join("link.txt")).unwrap()).unwrap();
        assert_eq!(network.look_up(RELAYS, &link).unwrap().tail.id(), story.ticket.tail.id());
        finish_on_disk(&mut network, &story, &home, folder.path());

        for (from, to, name) in [(ALICE, BOB, "bob"), (BOB, ALICE, "alice")] {
            let (_, content) = network.write(from, Recipient::Contact(name.into()), 100);
            network.await_copy(to, &content, 120);
        }
        assert_eq!([ALICE, BOB].map(|end| network.guards(end)), guards);
        let names = &network.devices[BOB].records.0;
        assert!(
            names.contains_key("sources")
                && !names.contains_key("pool")
                && !names.contains_key("scouted")
        );
    }
}

/// The partial file is read by the real store, and the rest is sent in simulation.
fn finish_on_disk(network: &mut Network, story: &Story, home: &Home, folder: &Path) {
    let bob = &network.devices[BOB].node;
    let manifest =
        bob.endpoint().transfers().get(story.download).unwrap().manifest().unwrap().clone();
    let out: PathBuf = folder.join("out");
    let partial = Download::new(home, story.download, Place::at([out.clone()]));
    assert_eq!(Vec::from_iter(partial.scan(manifest, true).unwrap().iter().flatten()), [0]);
    network.finish(story);
    for (chunk, data) in
        (0..).zip(network.devices[BOB].files[Path::new(COPY)].chunks(CHUNK_LEN)).skip(1)
    {
        partial.write(chunk, data).unwrap();
    }
    partial.finish().unwrap().unwrap();
    assert!(fs::read(out.join("report")).unwrap() == content());
}
