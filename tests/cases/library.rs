//! The public interface, as another program would use it.

use std::path::PathBuf;
use std::time::Duration;

use futures::{Stream, StreamExt};
use spores::{Content, Daemon, ErrorKind, Event, OfferOptions, Settings, TransferState};
use tempfile::TempDir;

/// Alice and Bob, and five relays that last as long as it does.
struct Fixture {
    folder: TempDir,
    relays: Vec<Daemon>,
}

impl Fixture {
    async fn start() -> (Self, Daemon, Daemon) {
        let mut fixture = Self { folder: tempfile::tempdir().unwrap(), relays: Vec::new() };
        for index in 0..5 {
            fixture.relays.push(fixture.join(&index.to_string()).await);
        }
        let (alice, bob) = (fixture.join("alice").await, fixture.join("bob").await);
        (fixture, alice, bob)
    }

    fn alone(&self, name: &str) -> Daemon {
        let mut settings = Settings::default();
        settings.set("listen", super::TCP).unwrap();
        settings.set("local", "true").unwrap();
        Daemon::start(&self.path(name), settings).unwrap()
    }

    async fn join(&self, name: &str) -> Daemon {
        let node = self.alone(name);
        if let Some(seed) = self.relays.first() {
            node.join(&seed.addresses()[0]).await.unwrap();
        }
        node
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }
}

/// The first event that `pick` makes something of.
async fn first<T>(
    events: &mut (impl Stream<Item = Event> + Unpin),
    pick: impl Fn(Event) -> Option<T>,
) -> T {
    let mut picked = events.filter_map(|event| std::future::ready(pick(event)));
    tokio::time::timeout(Duration::from_secs(120), picked.next()).await.unwrap().unwrap()
}

#[tokio::test]
async fn a_program_sends_and_receives() {
    let (fixture, alice, bob) = Fixture::start().await;
    let file = fixture.path("note");
    std::fs::write(&file, "hello").unwrap();

    let offer = alice.send(&file).await.unwrap();
    let id = bob.receive(&offer.link, &fixture.path("out")).await.unwrap();
    let received = bob.wait(&id, |_| {}).await.unwrap();
    assert_eq!(std::fs::read(received.path.unwrap()).unwrap(), b"hello");
    let again = bob.receive(&offer.ticket, fixture.folder.path()).await;
    assert_eq!(again.unwrap_err().kind(), ErrorKind::TicketUsed);
    bob.shut_down().await;
    assert_eq!(alice.wait(&offer.id, |_| {}).await.unwrap().state, TransferState::Complete);
}

#[tokio::test]
async fn text_and_streams_are_looked_at_and_then_accepted_or_declined() {
    let (fixture, alice, bob) = Fixture::start().await;
    let ticket = OfferOptions::ticket_only();
    let note = alice.offer(Content::text("héllo"), ticket).await.unwrap();
    let seen = bob.inspect(&note.ticket).await.unwrap();
    assert_eq!((seen.is_text, seen.bytes, &*note.link), (true, 6, ""));
    assert_eq!(bob.accept_into(&seen, Vec::new()).await.unwrap(), "héllo".as_bytes());
    assert_eq!(std::fs::read_dir(fixture.path("bob/state/unprinted")).unwrap().count(), 0);

    let stream = || Content::stream("log", std::io::Cursor::new(vec![7; 300_000]));
    let by_hand = alice.offer(stream(), ticket).await.unwrap();
    let seen = bob.inspect(&by_hand.ticket).await.unwrap();
    assert_eq!((seen.is_text, &*seen.name, seen.entries), (false, "log", 1));
    let reply = bob.accept_by_hand(&seen, &fixture.path("out")).await.unwrap();
    assert_eq!(alice.import(&reply.text).await.unwrap(), by_hand.id);
    bob.wait(&reply.id, |_| {}).await.unwrap();
    assert!(std::fs::read(fixture.path("out/log")).unwrap() == vec![7; 300_000]);

    let unwanted = alice.offer(stream(), ticket).await.unwrap();
    bob.decline(&bob.inspect(&unwanted.ticket).await.unwrap()).await.unwrap();
    let error = alice.wait(&unwanted.id, |_| {}).await.unwrap_err();
    assert_eq!(error.to_string(), "the receiver declined the offer");

    for options in [
        ticket.lasting(Duration::from_secs(8 * 86_400)),
        OfferOptions::default().lasting(Duration::MAX),
    ] {
        assert_eq!(alice.offer(stream(), options).await.err().unwrap().kind(), ErrorKind::Usage);
    }
    let nothing = alice.offer(Content::paths([""; 0]), ticket).await;
    assert_eq!(nothing.err().unwrap().kind(), ErrorKind::BadPath);
}

#[tokio::test]
async fn an_inbox_tells_of_each_delivery_by_an_event_until_the_node_stops() {
    let (fixture, alice, bob) = Fixture::start().await;
    let mut events = bob.events();
    let known = |event| {
        if let Event::Swarm(status) = event {
            (status.relays_known == 6).then_some(())
        } else {
            None
        }
    };
    first(&mut events, known).await;
    let inbox =
        bob.open_inbox(&fixture.path("in"), 1 << 20, OfferOptions::default()).await.unwrap();
    let delivery = alice.deliver(&inbox.link, Content::text("a tip")).await.unwrap();
    let transfer =
        |event| if let Event::Transfer(transfer) = event { Some(transfer) } else { None };
    let done =
        first(&mut events, |event| transfer(event).filter(|t| t.state == TransferState::Complete))
            .await;
    assert_eq!(done.inbox.as_ref(), Some(&inbox.id));
    assert_eq!(
        std::fs::read(PathBuf::from(done.path.unwrap()).join("note.txt")).unwrap(),
        b"a tip"
    );
    alice.wait(&delivery.id, |_| {}).await.unwrap();

    bob.cancel(&inbox.id).await.unwrap();
    let closed =
        first(&mut events, |event| transfer(event).filter(|t| t.id == inbox.id)?.error).await;
    assert_eq!(closed.kind(), ErrorKind::Cancelled);
    drop(bob);
    tokio::time::timeout(Duration::from_secs(120), events.count()).await.unwrap();
}

#[tokio::test]
async fn contacts_and_a_source_are_written_to_and_read() {
    let (fixture, alice, bob) = Fixture::start().await;
    let card = alice.invite_contact("bob", &fixture.path("hers")).await.unwrap().link.unwrap();
    bob.add_contact("alice", &card, &fixture.path("his")).await.unwrap();
    let sent = alice.send_to_contact("bob", Content::text("hello")).await.unwrap();
    alice.wait(&sent.id, |_| {}).await.unwrap();
    let talk = bob.conversations().await.unwrap().remove(0);
    assert_eq!(
        (talk.contact.as_deref(), talk.deliveries[0].text()),
        (Some("alice"), Some("hello".into()))
    );
    bob.mark_read(&talk).await.unwrap();
    assert_eq!(bob.contacts().await.unwrap()[0].new, 0);
    alice.remove_contact("bob").await.unwrap();
    let unknown = alice.send_to_contact("bob", Content::text("x")).await.err().unwrap();
    assert_eq!(unknown.kind(), ErrorKind::UnknownContact);

    let inbox =
        bob.open_inbox(&fixture.path("in"), 1 << 20, OfferOptions::default()).await.unwrap();
    let (tip, answers) = (Content::text("a tip"), fixture.path("answers"));
    let sent = alice.deliver_with_answers(&inbox.link, tip, &answers).await.unwrap();
    alice.wait(&sent.id, |_| {}).await.unwrap();
    let talk = bob.conversations().await.unwrap().remove(0);
    let sent = bob.answer(&talk.id, Content::text("thanks")).await.unwrap();
    bob.wait(&sent.id, |_| {}).await.unwrap();
    assert_eq!(alice.conversations().await.unwrap()[0].deliveries[0].text().unwrap(), "thanks");
}

#[tokio::test]
async fn devices_are_paired_refused_and_removed() {
    let fixture = Fixture { folder: tempfile::tempdir().unwrap(), relays: Vec::new() };
    let (laptop, server) = (fixture.alone("laptop"), fixture.alone("server"));
    let mut events = server.events();
    for admit in [false, true] {
        let (invitation, mut shown) = (laptop.invite(Some("laptop")).await.unwrap(), String::new());
        let join =
            server.join_squad(&invitation.text, Some("server"), |words| shown = words.into());
        let (joined, guest) = tokio::join!(join, async {
            let guest = laptop.await_guest(&invitation).await.unwrap();
            match admit {
                true => laptop.admit(&invitation).await.unwrap(),
                false => laptop.refuse(&invitation).await.unwrap(),
            }
            guest
        });
        assert_eq!((&*guest.name, guest.safety_words), ("server", shown));
        assert_eq!(
            joined.err().map(|error| error.kind()),
            (!admit).then_some(ErrorKind::Cancelled)
        );
    }
    let of_size = |size| {
        move |event| {
            matches!(event, Event::Squad(squad) if squad.devices.len() == size).then_some(())
        }
    };
    first(&mut events, of_size(2)).await;
    laptop.remove_device("server").await.unwrap();
    first(&mut events, of_size(1)).await;
    assert!(server.squad().await.unwrap().warning.unwrap().contains("removed"));

    let error = laptop.join("/ip4/127.0.0.1/tcp/1").await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unreachable);
}
