//! What users stored with the first release. These files never change; a new format adds its own.

use std::fs;
use std::path::PathBuf;

use super::*;
use crate::protocol::endpoint::transfer::Place;
use crate::protocol::storage::Records;
use crate::store::{Arriving, Database, Download, Home};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/1");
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

/// The other devices of that swarm: a line of `device name hex` for each record.
fn others() -> Vec<Records> {
    let mut devices = vec![Records::default(); 8];
    for line in fs::read_to_string(format!("{FIXTURES}/others.txt")).unwrap().lines() {
        let [device, name, value] = line.split(' ').collect::<Vec<_>>()[..] else { panic!() };
        let value = data_encoding::HEXLOWER.decode(value.as_bytes()).unwrap();
        devices[device.parse::<usize>().unwrap()].0.insert(name.into(), value.into());
    }
    devices
}

/// The swarm as the release left it, with Bob's home and his partial file copied into `folder`.
pub(super) fn released_swarm(seed: u64, folder: &Path) -> (Network, Story) {
    copy(FIXTURES.as_ref(), folder);
    let ticket = Ticket::parse(&fs::read_to_string(folder.join("ticket.txt")).unwrap()).unwrap();
    let mut records = others();
    records[BOB] = Database::open(&Home::new(&folder.join("home"))).unwrap().read().unwrap();

    // With this seed the devices get the keys that the records have.
    let mut network = Network::new(1, Conditions::default());
    network.run_for(seconds(3600));
    for records in records {
        let device = network.add(config(&[]));
        network.set_power(device, Power::Off);
        network.devices[device].records = records;
    }
    network.rng = rand::SeedableRng::seed_from_u64(seed);
    network.devices[ALICE].files.insert(SOURCE.into(), content());
    (0..8).for_each(|device| network.set_power(device, Power::On));
    let bob = &network.devices[BOB].node;
    let download =
        bob.endpoint().transfers().check_ticket(bob.view(network.now()), &ticket).unwrap().unwrap();
    (network, Story { upload: ticket.tail.id(), download, ticket })
}

#[test]
fn a_half_finished_transfer_of_format_1_goes_on() {
    let folder = tempfile::tempdir().unwrap();
    let (mut network, story) = released_swarm(1, folder.path());
    let (home, bob) = (Home::new(&folder.path().join("home")), &network.devices[BOB].node);
    assert_eq!(bob.status(network.now()).squad[1], network.devices[SERVER].peer().to_string());

    // The partial file is read by the real store, and the rest is sent in simulation.
    let manifest =
        bob.endpoint().transfers().iter().find_map(|transfer| transfer.manifest()).unwrap().clone();
    let out: PathBuf = folder.path().join("out");
    let partial = Download::new(&home, story.download, Place::at([out.clone()]));
    assert_eq!(Vec::from_iter(partial.scan(manifest, true).unwrap().iter().flatten()), [0]);
    network.finish(&story);
    for (chunk, data) in
        (0..).zip(network.devices[BOB].files[Path::new(COPY)].chunks(CHUNK_LEN)).skip(1)
    {
        partial.write(chunk, data).unwrap();
    }
    partial.finish().unwrap().unwrap();
    assert!(fs::read(out.join("report")).unwrap() == content());
}
