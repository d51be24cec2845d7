//! Drop boxes.

use super::*;
use crate::support::{Process, id, sha256, wait_until};

#[test]
fn each_delivery_lands_in_a_folder_of_its_own_until_the_quota_is_used() {
    let swarm = small_swarm();
    let (out, ticket) = (swarm.path("out"), swarm.path("ticket"));
    let inbox = ["inbox", "--out", &out, "--ticket", &ticket, "--quota", "3.5MiB", "--json"];
    let mut inbox = Process::spawn(&mut swarm.bob().command(&inbox));
    let mut events = inbox.lines();
    let inbox_id = id(&events.next().unwrap());
    let message = failure(swarm.alice().command(&["receive", &ticket]), 2, "bad_ticket");
    assert!(message.contains("send --to"), "{message}");

    let file = swarm.file("report", MIB);
    let senders = swarm.nodes[3..6].iter().map(|node| &node.home);
    let ids: Vec<_> = senders
        .clone()
        .map(|home| id(&home.json(&["send", &file, "--to", &ticket, "--detach"])))
        .collect();
    senders.zip(&ids).for_each(|(home, id)| assert_eq!(home.wait(id)["event"], "complete"));
    for event in events.by_ref().filter(|event| event["event"] == "complete").take(3) {
        assert_eq!(sha256(format!("{}/report", event["path"].as_str().unwrap())), sha256(&file));
    }
    let message = failure(swarm.alice().command(&["send", &file, "--to", &ticket]), 1, "limit");
    assert!(message.contains("the inbox is full"), "{message}");
    wait_until("only the three deliveries are left", || names_in(&out).len() == 3);

    swarm.bob().json(&["cancel", &inbox_id]);
    assert_eq!(events.last().unwrap()["message"], "the inbox was closed");
    failure(swarm.alice().command(&["send", &file, "--to", &ticket]), 1, "cancelled");
}
