//! What a node does with frames from a peer that is not one of ours.

use super::stranger::{Stranger, frame};
use super::*;
use crate::support::Node;

const RELAY: &str = "/spores/por/1.0.0";
const SAMPLING: &str = "/spores/rps/1.0.0";

fn relay_request(cell_size: usize) -> Vec<u8> {
    frame(&[vec![0x0a], frame(&[1; 80]), vec![0x12], frame(&vec![2; cell_size])].concat())
}

#[tokio::test]
async fn a_malformed_or_oversized_frame_gets_no_answer_and_the_next_one_does() {
    let (_folder, home) = lone_home();
    let node = Node::start(home, &["--listen", TCP]);
    let mut stranger = Stranger::connect(&node.address).await;
    let junk =
        [vec![], vec![0xff; 64], vec![0xff, 0xff, 0xff, 0x7f], vec![9, 1], frame(&[0xff; 100])];
    for bytes in &junk {
        for protocol in [RELAY, SAMPLING] {
            assert_eq!(stranger.exchange(protocol, bytes).await.unwrap_or_default(), [0; 0]);
        }
    }
    for size in [0, 24 * 1024 - 1, 281 * 1024] {
        assert_eq!(
            stranger.exchange(RELAY, &relay_request(size)).await.unwrap_or_default(),
            [0; 0]
        );
    }
    let refused = frame(&[0x08, 3]);
    let answer = stranger.exchange(RELAY, &relay_request(24 * 1024)).await.unwrap();
    assert!(answer.ends_with(&refused), "{answer:?}");
    let two = [relay_request(280 * 1024), relay_request(24 * 1024), vec![0xff; 64]].concat();
    let mut answers = stranger.exchange(RELAY, &two).await.unwrap();
    answers.retain(|byte| *byte != 0);
    assert_eq!(answers, refused.repeat(2), "one stream carries request after request");
}

#[tokio::test]
async fn a_node_answers_ping_and_identify_and_keeps_its_version_to_itself() {
    let (_folder, home) = lone_home();
    let node = Node::start(home, &["--listen", TCP]);
    let mut stranger = Stranger::connect(&node.address).await;
    assert_eq!(stranger.exchange("/ipfs/ping/1.0.0", &[7; 32]).await.unwrap(), [7; 32]);
    let identity = stranger.exchange("/ipfs/id/1.0.0", &[]).await.unwrap();
    let identity = String::from_utf8_lossy(&identity);
    // Field 6, the agent, with its length: so nothing follows the name.
    assert!(identity.contains("\x32\x06spores"), "{identity}");
    assert!(identity.contains(RELAY) && identity.contains(SAMPLING), "{identity}");
    assert!(!identity.contains("rust-libp2p"), "{identity}");
}
