//! Back-pressure, which no sender can get round.

use std::time::Duration;

use super::{GuardConfig, Outbound, Router, RouterConfig, Sent};
use crate::protocol::crypto::test_rng;
use crate::protocol::endpoint::squad::{Squad, SquadContext};
use crate::protocol::endpoint::transfer::CHUNK_LEN;
use crate::protocol::host::Host;
use crate::protocol::identity::test_devices;
use crate::protocol::onion::{Persistence, Picker, Route};
use crate::protocol::time::Now;

#[test]
fn a_sender_is_asked_for_a_payload_only_while_there_is_room() {
    let picker = Picker {
        theta: 0.001,
        fixed_size: None,
        spread: true,
        max_claim: 90,
        always_next_round: false,
        round: Duration::from_secs(60),
    };
    let (now, records, rng) = (Now::test(0), &Default::default(), &mut test_rng(1));
    let host = &mut Host::start(records, Default::default(), picker.round, now, rng).unwrap();
    let squad = Squad::new(Default::default(), &mut SquadContext::new(now, host, rng));
    let (guards, policy) = (GuardConfig { count: 2, limit: 20 }, Default::default());
    let config =
        RouterConfig { picker, uses_guards: true, guards, policy, persistence: Persistence::Hold };
    let mut router =
        Router::start(config, records, &squad, now, &mut host.journal, test_rng(1)).unwrap();
    let route = [Outbound(Route::to_proxies(&[test_devices(1, 1).remove(0).1], &mut test_rng(2)))];
    assert_eq!(router.send(now, &route, |_| None::<()>), Sent::Nothing);

    let mut pieces = vec![vec![0_u8; CHUNK_LEN]; 27];
    while router.send(now, &route, |_| pieces.pop()) == Sent::Queued {}
    assert_eq!((router.backlog(), pieces.len()), (22, 5));
    assert_eq!(router.send(now, &route, |_| pieces.pop()), Sent::QueueFull);

    // Nobody takes them, so they expire.
    router.flush(Now::test(60_000), host, &squad);
    assert_eq!((router.send(now, &route, |_| pieces.pop()), pieces.len()), (Sent::Queued, 4));
}
