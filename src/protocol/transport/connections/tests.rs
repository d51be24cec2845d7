use super::*;
use crate::protocol::identity::test_devices;

const PAUSE: Duration = Duration::from_secs(3);

fn contact(address: &str) -> Contact {
    let peer = test_devices(1, 1)[0].0.peer();
    Contact { peer, addresses: vec![address.parse().unwrap()] }
}

#[test]
fn a_wrong_address_does_not_count_against_the_right_one() {
    let mut connections = Connections::new(AddressPolicy::default(), 0);
    let (wrong, right) = (contact("/ip4/11.0.0.1/tcp/1"), contact("/ip4/11.0.0.2/tcp/1"));
    connections.connect(Now::test(0), &wrong, PAUSE);
    let Some(NetCommand::Dial { id, .. }) = connections.poll_command() else { panic!() };
    connections.on_dialled(Now::test(1), id, false);
    assert_eq!(connections.reach(Now::test(2), &wrong), Reach::Down);
    assert_eq!(connections.reach(Now::test(2), &right), Reach::Untried);

    connections.connect(Now::test(2), &wrong, PAUSE);
    assert!(connections.poll_command().is_none(), "it rests first");
    connections.connect(Now::test(600), &wrong, PAUSE);
    assert!(connections.poll_command().is_some());
}

#[test]
fn a_connection_serves_a_strangers_contact_only_at_an_address_that_was_dialled() {
    let (mut connections, now) = (Connections::new(AddressPolicy::default(), 0), Now::test(0));
    let (wrong, right) = (contact("/ip4/11.0.0.1/tcp/1"), contact("/ip4/11.0.0.1/tcp/2"));
    let bare = Contact { addresses: Vec::new(), ..right.clone() };
    let reaches = |connections: &Connections| {
        [&bare, &wrong, &right].map(|named| connections.reach_with(Trust::Named, now, named))
    };
    let unconnected = reaches(&connections);
    connections.on_connected(now, right.peer, Some([11, 0, 0, 1].into()));
    assert_eq!(reaches(&connections), unconnected);

    connections.connect_with(Trust::Named, now, &right, PAUSE);
    let Some(NetCommand::Confirm { id, .. }) = connections.poll_command() else { panic!() };
    connections.on_dialled(now, id, true);
    assert_eq!(reaches(&connections), [Reach::Down, Reach::Untried, Reach::Ready]);
}

#[test]
fn a_watch_is_due_whenever_another_look_would_find_something() {
    let mut connections = Connections::new(AddressPolicy::default(), 0);
    let mut contact = contact("/ip4/11.0.0.1/tcp/1");
    contact.addresses.push("/ip4/11.0.0.2/tcp/1".parse().unwrap());
    let (mut watch, mut reach, mut dials) = (Watch::default(), Reach::Down, Vec::new());
    let (mut looks, mut dial_count) = (0, 0);
    for millis in (0..30_000).step_by(10) {
        let now = Now::test(millis);
        match millis {
            15_000 => connections.on_connected(now, contact.peer, None),
            16_000 => {
                connections.request(now, Protocol::Relay, contact.peer, Vec::new());
                watch = Watch::default();
            }
            _ if millis % 700 == 0 => {
                dials.drain(..).for_each(|id| connections.on_dialled(now, id, false));
            }
            _ => {}
        }
        let is_due = watch.is_due(now, connections.news());
        let next = connections.connect(now, &contact, PAUSE);
        connections.forget_news();
        if let Some(NetCommand::Dial { id, .. }) = connections.commands.drain(..).next_back() {
            assert!(is_due, "a dial at {millis}");
            dials.push(id);
            dial_count += 1;
        }
        let before = std::mem::replace(&mut reach, connections.reach(now, &contact));
        assert!(is_due || reach == before, "{reach:?} at {millis}");
        if is_due {
            (watch, looks) = (next, looks + 1);
        }
    }
    assert!(dial_count > 10 && looks < 4 * dial_count, "{looks} for {dial_count}");
}

#[test]
fn strangers_addresses_are_not_remembered_without_end() {
    let (mut connections, peer) = (Connections::new(AddressPolicy::default(), 0), contact("").peer);
    for port in 1..3 * MAX_REMEMBERED_DIALS as u64 {
        let addresses = vec![format!("/ip4/11.0.0.1/tcp/{port}").parse().unwrap()];
        connections.connect(Now::test(port), &Contact { peer, addresses }, PAUSE);
        let Some(NetCommand::Dial { id, .. }) = connections.poll_command() else { panic!() };
        connections.on_dialled(Now::test(port), id, false);
        assert!(connections.dials_to(&peer).len() <= MAX_REMEMBERED_DIALS);
    }
}

#[test]
fn a_private_address_or_a_name_is_not_dialled() {
    let mut connections = Connections::new(AddressPolicy::default(), 0);
    for address in ["/ip4/127.0.0.1/tcp/22", "/dns4/example.org/tcp/1"] {
        connections.connect(Now::test(0), &contact(address), PAUSE);
        assert!(connections.poll_command().is_none());
        assert_eq!(connections.reach(Now::test(0), &contact(address)), Reach::Down);
    }
}

#[test]
fn a_slow_peer_is_not_a_stalled_one() {
    let mut connections = Connections::new(AddressPolicy::default(), 0);
    let contact = contact("/ip4/11.0.0.1/tcp/1");
    connections.on_connected(Now::test(0), contact.peer, None);
    let id = connections.request(Now::test(0), Protocol::Relay, contact.peer, Vec::new());
    for step in 1..=20 {
        assert!(Now::test(step * 500).tick < connections.stalls_at(id, Tick::ZERO));
        connections.on_progress(Now::test(step * 500), id);
    }
    assert_eq!(connections.reach(Now::test(20_000), &contact), Reach::Slow);
    connections.on_connected(Now::test(20_000), contact.peer, None);
    assert_eq!(connections.reach(Now::test(20_000), &contact), Reach::Ready);
}

#[test]
fn dials_for_strangers_cells_leave_room_for_the_devices_own() {
    let (mut connections, now) = (Connections::new(AddressPolicy::default(), 0), Now::test(0));
    let peer = contact("").peer;
    let dials = |connections: &mut Connections, trust| {
        for port in 1..=1000 {
            let addresses = vec![format!("/ip4/11.0.0.1/tcp/{port}").parse().unwrap()];
            let stranger = Contact { peer, addresses };
            connections.connect_with(trust, now, &stranger, PAUSE);
        }
        std::iter::from_fn(|| connections.poll_command()).count()
    };
    assert_eq!(dials(&mut connections, Trust::Named), 192);
    assert_eq!(dials(&mut connections, Trust::Any), 64);
}

#[test]
fn answers_that_came_during_sleeps_do_not_lengthen_the_wait_for_a_peer() {
    let mut connections = Connections::new(AddressPolicy::default(), 0);
    let peer = contact("").peer;
    connections.on_connected(Now::test(0), peer, None);
    for minute in 0..5 {
        let (asleep, awake) = (Now::test(minute * 60_000), Now::test((minute + 1) * 60_000));
        let id = connections.request(asleep, Protocol::Sampling, peer, Vec::new());
        connections.on_response(awake, id, true);
        connections.on_waking(awake);
    }
    connections.request(Now::test(300_000), Protocol::Sampling, peer, Vec::new());
    assert!(!connections.is_ready(Now::test(301_000), &peer));
}
