//! The public interface, as another program would use it.

use spores::{Daemon, ErrorKind, Settings, TransferState};

#[tokio::test]
async fn a_program_sends_and_receives() {
    let folder = tempfile::tempdir().unwrap();
    let mut settings = Settings::default();
    settings.set("listen", super::TCP).unwrap();
    settings.set("local", "true").unwrap();
    let mut nodes: Vec<Daemon> = Vec::new();
    for index in 0..7 {
        nodes
            .push(Daemon::start(&folder.path().join(index.to_string()), settings.clone()).unwrap());
        settings.set("join", &nodes[0].addresses()[0]).unwrap();
    }
    let (bob, alice) = (nodes.remove(2), &nodes[1]);
    let file = folder.path().join("note");
    std::fs::write(&file, "hello").unwrap();

    let offer = alice.send(&file).await.unwrap();
    let id = bob.receive(&offer.link, &folder.path().join("out")).await.unwrap();
    let received = bob.wait(&id, |_| {}).await.unwrap();
    assert_eq!(std::fs::read(received.path.unwrap()).unwrap(), b"hello");
    let again = bob.receive(&offer.ticket, folder.path()).await;
    assert_eq!(again.unwrap_err().kind(), ErrorKind::TicketUsed);
    bob.shut_down().await;
    assert_eq!(alice.wait(&offer.id, |_| {}).await.unwrap().state, TransferState::Complete);
}
