//! Links, over the real Kademlia.

use std::fs;

use prost::Message;
use rustix::process::Signal;

use super::stranger::{Stranger, frame};
use super::*;
use crate::support::{Node, id, sha256, wait_until};

fn link(line: &Value) -> String {
    line["link"].as_str().unwrap().into()
}

#[test]
fn a_newcomer_receives_by_a_link_after_its_owner_has_moved_and_a_quarter_have_died() {
    let mut swarm = Swarm::start(32, &["--listen", TCP]);
    swarm.acquaint(24);
    let file = swarm.file("file", MIB);
    let started = swarm.alice().json(&["send", &file, "--detach"]);
    assert!(link(&started).len() <= 80);

    let Node { home, address, .. } = swarm.nodes.remove(1);
    // Held, so that the node has to take another port.
    let port = address.split('/').nth(4).unwrap();
    let _taken = std::net::TcpListener::bind(format!("127.0.0.1:{port}"));
    swarm.nodes.insert(1, Node::start(home, &["--listen", TCP]));
    assert_ne!(swarm.nodes[1].address, address);
    (3..32).step_by(4).for_each(|victim| swarm.nodes[victim].process.signal(Signal::KILL));

    let (carol, loud) = (swarm.home("carol"), format!("  {} \n", link(&started).to_uppercase()));
    let receive = || carol.command(&["receive", &loud, "--yes", "--out", &swarm.path("out")]);
    assert!(failure(receive(), 1, "no_swarm").contains("stranger"));
    carol.json(&["join", "--local", &swarm.nodes[0].address]);
    let output = receive().output().unwrap();
    assert!(output.status.success() && text(&output).contains("can read arguments"), "{output:?}");
    assert_eq!(sha256(swarm.path("out/file")), sha256(file));
    assert_eq!(swarm.alice().wait(&id(&started))["event"], "complete");
}

#[test]
fn the_qr_code_gives_the_link_back_to_another_reader() {
    let swarm = small_swarm();
    let output = swarm.alice().command(&["send", "Cargo.toml", "--detach"]).output().unwrap();
    let picture = String::from_utf8(output.stderr).unwrap();
    let rows = picture.lines().filter(|line| line.chars().all(|c| " ▀▄█".contains(c)));
    let rows: Vec<Vec<char>> = rows.map(|row| row.chars().collect()).collect();
    // Each character is two modules, and each module four pixels by four.
    let is_dark = |x: usize, y: usize| ["▀█", "▄█"][y / 4 % 2].contains(rows[y / 8][x / 4]);
    let mut image =
        rqrr::PreparedImage::prepare_from_bitmap(4 * rows[0].len(), 8 * rows.len(), is_dark);
    let (_, read) = image.detect_grids()[0].decode().unwrap();
    assert_eq!(read.to_lowercase() + "\n", String::from_utf8(output.stdout).unwrap());
}

#[test]
fn inboxes_and_invitations_have_links_and_a_bad_link_says_what_is_wrong() {
    let swarm = small_swarm();
    let opened =
        swarm.bob().json(&["inbox", "--out", &swarm.path("out"), "--expires", "1y", "--detach"]);
    let (inbox, saved) = (link(&opened), swarm.path("link"));
    fs::write(&saved, format!("Write to us:\r\n{}\r\n{}\r\n", &inbox[..30], &inbox[30..])).unwrap();
    assert_eq!(swarm.alice().json(&["send", "Cargo.toml", "--to", &saved])["event"], "complete");

    // A home with no swarm: these need no network.
    let (alone, typo) = (swarm.home("alone"), inbox.replacen("spores1", "spores1q", 1));
    for (source, cause) in
        [(&typo[..], "mistyped"), (&inbox[..60], "cut short"), (&inbox, "send --to")]
    {
        let message = failure(alone.command(&["receive", source]), 2, "bad_ticket");
        assert!(message.contains(cause), "{message}");
    }
    failure(
        swarm.bob().command(&["inbox", "--expires", "8d", "--ticket", &swarm.path("t")]),
        2,
        "usage",
    );
    swarm.bob().json(&["cancel", &id(&opened)]);
    wait_until("the link is withdrawn", || {
        let send = swarm.alice().command(&["send", "Cargo.toml", "--to", &inbox]);
        failure(send, 1, "cancelled").contains("withdrawn")
    });

    let invitation = link(&swarm.bob().json(&["squad", "invite", "--yes"]));
    let outsider = swarm.home("outsider").command(&["squad", "join", &invitation]);
    assert!(failure(outsider, 1, "no_swarm").contains("--ticket"));
    assert_eq!(swarm.alice().json(&["squad", "join", &invitation])["event"], "paired");
}

/// As much of Kademlia's message as is needed here.
#[derive(prost::Message)]
struct Kad {
    #[prost(int32, tag = "1")]
    kind: i32,
    #[prost(bytes, tag = "2")]
    key: Vec<u8>,
    #[prost(message, optional, tag = "3")]
    record: Option<KadRecord>,
    #[prost(message, repeated, tag = "8")]
    closer_peers: Vec<KadPeer>,
}

#[derive(prost::Message)]
struct KadRecord {
    #[prost(bytes, tag = "1")]
    key: Vec<u8>,
    #[prost(bytes, tag = "2")]
    value: Vec<u8>,
}

#[derive(prost::Message)]
struct KadPeer {
    #[prost(int32, tag = "3")]
    connection: i32,
}

#[tokio::test]
async fn a_node_stores_no_junk_and_does_not_say_whom_it_is_connected_to() {
    const PUT: i32 = 0;
    const GET: i32 = 1;
    let swarm = small_swarm();
    let mut stranger = Stranger::connect(&swarm.nodes[0].address).await;
    let mut ask = async |kind, value: Vec<u8>| {
        let record = (kind == PUT).then(|| KadRecord { key: vec![7; 16], value });
        let request =
            frame(&Kad { kind, key: vec![7; 16], record, closer_peers: vec![] }.encode_to_vec());
        let answer = stranger.exchange("/spores/kad/1.0.0", &request).await.unwrap_or_default();
        Kad::decode_length_delimited(&answer[..]).ok()
    };
    assert!(ask(PUT, vec![1; 8000]).await.is_some());
    assert!(ask(PUT, vec![1; 13_000]).await.is_none());
    let answer = ask(GET, vec![]).await.unwrap();
    assert!(answer.record.is_none() && answer.closer_peers.len() == 7);
    assert!(answer.closer_peers.iter().all(|peer| peer.connection == 0));
}
