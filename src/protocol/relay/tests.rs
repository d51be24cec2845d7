//! The relay on its own: it runs, and answers strangers, with no endpoint at all.

use std::time::Duration;

use libp2p::PeerId;
use prost::Message;

use super::sampling::SamplingConfig;
use super::{Cap, Owner, Relay, RelayConfig, RelayEvent};
use crate::protocol::availability::Method;
use crate::protocol::crypto::{Rng, test_rng};
use crate::protocol::host::Host;
use crate::protocol::identity::{Descriptor, Keys, test_devices};
use crate::protocol::onion::{Persistence, Route, TransferId};
use crate::protocol::proto::{RelayRequest, RelayResponse, Verdict};
use crate::protocol::storage::Records;
use crate::protocol::time::Now;
use crate::protocol::transport::{AddressPolicy, NetCommand, NetEvent, Protocol};

const CHUNK: usize = 256 * 1024;

struct Fixture {
    relay: Relay,
    host: Host,
    strangers: Vec<(Keys, Descriptor)>,
    rng: Rng,
}

impl Fixture {
    fn new(unlisted: bool) -> Self {
        let (now, records, mut rng) = (Now::test(0), Records::default(), test_rng(1));
        let (policy, round) = (AddressPolicy::default(), Duration::from_secs(60));
        let mut host = Host::start(&records, policy.clone(), round, now, &mut rng).unwrap();
        let sampling = SamplingConfig {
            policy,
            round,
            samples: 16,
            is_unlisted: unlisted,
            has_regulars: false,
            listed: 16,
            is_plain: false,
        };
        let (announce, cap, predictor) = (Vec::new(), Cap::default(), Method::Mixture);
        let config = RelayConfig {
            sampling,
            unlisted,
            is_copy: false,
            announce,
            cap,
            predictor,
            persistence: Persistence::Hold,
        };
        let relay = Relay::start(config, &records, &[], now, &mut host, test_rng(2)).unwrap();
        Self { relay, host, strangers: test_devices(40, 3), rng }
    }

    /// A route whose first layer is the relay, and which ends there or at the first stranger.
    fn route(&mut self, ends_here: bool) -> Route {
        let (own, (keys, next)) = (vec![self.relay.descriptor().clone()], &self.strangers[0]);
        let last = if ends_here { own.clone() } else { vec![next.clone()] };
        let end = Route::ending_at(
            &last,
            &keys.squad,
            keys.peer(),
            TransferId([1; 16]),
            u64::MAX,
            &mut self.rng,
        );
        if ends_here { end } else { end.behind(&[own], &mut self.rng) }
    }

    fn offer(&mut self, from: usize, route: &Route, length: usize) -> Verdict {
        let cell = route.cell(&vec![0_u8; length], &mut self.rng).unwrap().into_bytes();
        let frame = RelayRequest { entry: route.first().0[0].entry.to_vec(), cell }.encode_to_vec();
        let peer = self.strangers[from].0.peer();
        let answer = self.relay.handle_cell(Now::test(0), &self.host, peer, frame.into()).unwrap();
        RelayResponse::decode(answer).unwrap().verdict()
    }

    /// Has the first stranger connected, at the address that routes name.
    fn reach_next(&mut self) {
        let (now, next, connections) =
            (Now::test(0), &self.strangers[0].1, &mut self.host.connections);
        connections.connect(now, &next.contact, Duration::ZERO);
        let id =
            std::iter::from_fn(|| connections.poll_command()).find_map(|command| match command {
                NetCommand::Dial { id, .. } => Some(id),
                _ => None,
            });
        connections.handle(now, &NetEvent::Connected { peer: next.peer(), ip: None });
        connections.on_dialled(now, id.unwrap(), true);
    }

    /// Whom it offers cells to, with the first stranger connected, and how many have arrived.
    fn advance(&mut self) -> (Vec<PeerId>, usize) {
        let now = Now::test(0);
        self.reach_next();
        self.relay.advance(
            now,
            &mut self.host,
            Owner { devices: &[].into(), expects_calls: false },
        );
        let asked =
            std::iter::from_fn(|| self.host.connections.poll_command()).filter_map(|c| match c {
                NetCommand::Request { protocol: Protocol::Relay, peer, .. } => Some(peer),
                _ => None,
            });
        let events = std::iter::from_fn(|| self.relay.poll_event());
        (asked.collect(), events.filter(|event| matches!(event, RelayEvent::Arrival(_))).count())
    }
}

#[test]
fn a_cell_goes_on_or_arrives_and_the_answer_is_the_same() {
    for (unlisted, ends_here, passed, arrived) in
        [(false, false, 1, 0), (false, true, 0, 1), (true, false, 0, 0), (true, true, 0, 1)]
    {
        let mut fixture = Fixture::new(unlisted);
        let (route, next) = (fixture.route(ends_here), fixture.strangers[0].0.peer());
        assert_eq!(fixture.offer(1, &route, 100), Verdict::Accepted);
        assert_eq!(fixture.advance(), (vec![next; passed], arrived), "{unlisted} {ends_here}");
    }
}

/// How many cells each stranger gets accepted in turn, with each at the site that `site` gives.
fn shares(strangers: usize, site: impl Fn(usize) -> u8) -> (Fixture, Vec<usize>) {
    let mut fixture = Fixture::new(false);
    let route = fixture.route(false);
    let share = |index: usize| {
        let (peer, ip) = (fixture.strangers[index].0.peer(), [11, 0, site(index), 1].into());
        fixture.host.connections.on_connected(Now::test(0), peer, Some(ip));
        (0..60).take_while(|_| fixture.offer(index, &route, CHUNK) == Verdict::Accepted).count()
    };
    let shares = (1..=strangers).map(share).collect();
    (fixture, shares)
}

#[test]
fn one_peer_gets_half_of_the_queue() {
    assert_eq!(shares(1, |_| 0).1, [30]);
}

#[test]
fn a_crowd_at_one_site_leaves_half_of_the_queue_to_another() {
    let (_, shares) = shares(21, |index| u8::from(index == 21));
    assert!(shares[20] >= 28, "{shares:?}");
}

#[test]
fn a_full_queue_has_room_for_a_newcomer_from_any_site() {
    // The last is at the first one's site, as an endpoint is at its own relay's.
    let (_, shares) = shares(11, |index| index as u8 % 10);
    assert!(shares.iter().all(|share| (2..=30).contains(share)), "{shares:?}");
}

#[test]
fn a_cell_that_is_read_ever_so_slowly_gives_up_its_place() {
    let (mut fixture, shares) = shares(1, |_| 0);
    let route = fixture.route(false);
    let mut requests = Vec::new();
    fixture.reach_next();
    for now in (0..=1220).map(|tenths| Now::test(tenths * 100)) {
        requests.iter().for_each(|id| fixture.host.connections.on_progress(now, *id));
        fixture.relay.advance(
            now,
            &mut fixture.host,
            Owner { devices: &[].into(), expects_calls: false },
        );
        while let Some(command) = fixture.host.connections.poll_command() {
            if let NetCommand::Request { id, protocol: Protocol::Relay, .. } = command {
                requests.push(id);
            }
        }
    }
    let again =
        (0..60).take_while(|_| fixture.offer(1, &route, CHUNK) == Verdict::Accepted).count();
    assert_eq!((requests.len(), again), (1, shares[0]));
}
