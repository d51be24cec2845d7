//! One person's devices, as separate processes.

use std::fs;

use super::stranger::Stranger;
use super::*;
use crate::support::{Node, Process, id, sha256, wait_until};

const SIZE: u64 = 40 * MIB;

pub(super) fn pair(swarm: &Swarm, host: &Home, guest: &Home, name: &str) {
    let invitation = swarm.path(&format!("{name}.invitation"));
    host.json(&["squad", "invite", "--yes", "--name", "host", "--ticket", &invitation]);
    assert_eq!(guest.json(&["squad", "join", &invitation, "--name", name])["event"], "paired");
}

fn squad_size(home: &Home) -> usize {
    home.json(&["status"])["squad"].as_array().unwrap().len()
}

/// Up to where Bob's server holds the whole file, and both end devices are off.
struct Story {
    swarm: Swarm,
    alice: Home,
    laptop: Home,
    server: Option<Node>,
    upload: String,
    download: String,
}

impl Story {
    fn begin() -> Self {
        let swarm = Swarm::start(10, &["--listen", TCP]);
        let [alice, laptop, server] = ["alice", "laptop", "server"].map(|name| swarm.home(name));
        let start = |home: &Home| {
            Node::start(home.clone(), &["--listen", TCP, "--join", &swarm.nodes[0].address])
        };
        let (file, [ticket, reply]) =
            (swarm.file("file", SIZE), ["ticket", "reply"].map(|n| swarm.path(n)));
        swarm.acquaint(9);

        let alice_node = start(&alice);
        let upload = id(&alice.json(&["send", &file, "--ticket", &ticket, "--detach"]));
        drop(alice_node);
        let (server, laptop_node) = (start(&server), start(&laptop));
        pair(&swarm, &server.home, &laptop, "laptop");
        let out = swarm.path("out");
        let download = id(&laptop
            .json(&["receive", &ticket, "--reply", &reply, "--out", &out, "--yes", "--detach"]));
        drop(laptop_node);

        let alice_node = start(&alice);
        alice.json(&["import", &reply]);
        wait_until("all is held", || alice.transfer(&upload)["bytes_held"] == SIZE);
        assert_eq!(alice.transfer(&upload)["bytes_done"], 0);
        drop(alice_node);
        Self { swarm, alice, laptop, server: Some(server), upload, download }
    }

    fn restart_server(&mut self, meanwhile: impl FnOnce(&Home)) {
        let home = self.server.take().unwrap().home;
        meanwhile(&home);
        self.server = Some(switch_on(&home));
    }

    fn check_copy(&self) {
        assert_eq!(sha256(self.swarm.path("out/file")), sha256(self.swarm.path("file")));
    }
}

fn switch_on(home: &Home) -> Node {
    Node::start(home.clone(), &["--listen", TCP])
}

#[test]
fn a_file_arrives_though_its_ends_are_never_online_together() {
    let mut story = Story::begin();
    story.restart_server(|_| {});
    let laptop = switch_on(&story.laptop);
    assert_eq!(story.laptop.wait(&story.download)["event"], "complete");
    story.check_copy();
    drop(laptop);
    let _alice = switch_on(&story.alice);
    assert_eq!(story.alice.wait(&story.upload)["event"], "complete");
}

#[test]
fn after_a_wipe_of_the_server_the_file_arrives_once_the_sender_is_back() {
    let mut story = Story::begin();
    story.restart_server(|home| fs::remove_dir_all(&home.0).unwrap());
    let alice = switch_on(&story.alice);
    failure(story.alice.command(&["wait", &story.upload, "--timeout", "0"]), 3, "timeout");
    let _nodes = (alice, switch_on(&story.laptop));
    assert_eq!(story.alice.wait(&story.upload)["event"], "complete");
    story.check_copy();
}

#[test]
fn a_new_device_pairs_by_two_commands_and_gets_the_swarm_too() {
    let swarm = small_swarm();
    let (phone, invitation) = (swarm.home("phone"), swarm.path("invitation"));
    let mut invite =
        swarm.bob().command(&["squad", "invite", "--name", "desk", "--ticket", &invitation]);
    let mut invite = Process::spawn(invite.stdin(Stdio::piped()));
    invite.0.stdin.take().unwrap().write_all(b"y\n").unwrap();
    wait_until("there is an invitation", || fs::exists(&invitation).unwrap());

    let mistyped = swarm.path("mistyped");
    fs::write(&mistyped, fs::read_to_string(&invitation).unwrap().replacen("\nAEA", "\nAEB", 1))
        .unwrap();
    let message = failure(phone.command(&["squad", "join", &mistyped]), 2, "bad_ticket");
    assert!(message.starts_with("the invitation is"), "{message}");
    assert!(
        failure(phone.command(&["receive", &invitation]), 2, "bad_ticket").contains("squad join")
    );

    phone.json(&["squad", "join", &invitation, "--name", "phone", "--local"]);
    assert!(invite.0.wait().unwrap().success());
    assert!(phone.number("relays_known") >= 4);
    let list = text(&swarm.bob().command(&["squad", "list"]).output().unwrap());
    assert!(list.contains("desk (this device)") && list.contains("phone ("), "{list}");
    failure(swarm.alice().command(&["squad", "join", &invitation]), 1, "ticket_used");
}

#[test]
fn a_removed_device_learns_of_it_and_the_rest_go_on() {
    let swarm = small_swarm();
    let [host, kept, lost] = [2, 3, 4].map(|index| &swarm.nodes[index].home);
    pair(&swarm, host, kept, "kept");
    pair(&swarm, host, lost, "lost");
    wait_until("all three know each other", || squad_size(kept) == 3);
    failure(host.command(&["squad", "remove", "nobody"]), 2, "usage");
    host.json(&["squad", "remove", "lost"]);
    wait_until("the removal has spread", || [host, kept, lost].map(squad_size) == [2, 2, 1]);
}

#[test]
fn presence_travels_by_gossip() {
    let swarm = Swarm::start(3, &["--listen", TCP, "--set", "round_seconds=1"]);
    pair(&swarm, swarm.alice(), swarm.bob(), "guest");
    // After pairing, nothing but gossip carries it until the next routine sync, ten minutes on.
    let last_seen = || swarm.alice().json(&["squad", "list"])["devices"][1]["last_seen"].as_u64();
    for _ in 0..4 {
        let before = last_seen();
        wait_until("the sibling is seen again", || last_seen() > before);
    }
}

#[tokio::test]
async fn a_stranger_is_offered_the_same_by_a_member_as_by_a_lone_device() {
    let swarm = Swarm::start(3, &["--listen", TCP, "--set", "round_seconds=1"]);
    pair(&swarm, swarm.alice(), swarm.bob(), "guest");
    let mut offers = Vec::new();
    for node in &swarm.nodes[..2] {
        let mut stranger = Stranger::connect(&node.address).await;
        for version in ["1.0.0", "1.1.0", "1.2.0", "1.3.0"] {
            assert_eq!(stranger.exchange(&format!("/meshsub/{version}"), &[]).await, None);
        }
        assert_eq!(stranger.exchange("/spores/squad/1.0.0", &[]).await, None);
        let identity = stranger.exchange("/ipfs/id/1.0.0", &[]).await.unwrap();
        let identity =
            <Identify as prost::Message>::decode_length_delimited(&identity[..]).unwrap();
        // The node asks every new peer who it is, after which it has opened all that it will.
        let opened = stranger.streams_opened_until("/ipfs/id/1.0.0").await;
        assert!(!opened.contains("meshsub") && !opened.contains("spores"), "{opened}");
        offers.push(std::collections::BTreeSet::from_iter(identity.protocols));
    }
    assert!(offers[0].contains("/spores/por/1.0.0") && offers[0] == offers[1], "{offers:?}");
}

#[derive(prost::Message)]
struct Identify {
    #[prost(string, repeated, tag = "3")]
    protocols: Vec<String>,
}
