//! The sample's rules, and the keeping of connections.

use std::time::Duration;

use super::keepalive::Keepalive;
use super::{GuardConfig, Sample};
use crate::protocol::crypto::test_rng;
use crate::protocol::endpoint::Shortage;
use crate::protocol::identity::{Availability, Descriptor, test_devices};
use crate::protocol::onion::Layer;
use crate::protocol::proto::{GuardRecord, GuardsRecord};
use crate::protocol::time::{DAY, Now};
use crate::protocol::transport::{AddressPolicy, Circuit, Connections, NetCommand};

fn relays(count: u8) -> Layer {
    test_devices(count, 1).into_iter().map(|(_, relay)| relay).collect()
}

fn day(days: u64) -> Now {
    Now::test(days * DAY * 1000)
}

fn sample(limit: usize, relays: Layer) -> Sample {
    let mut sample = Sample::new(GuardConfig { count: 2, limit }, Default::default(), 0, day(0));
    sample.top_up(day(0), relays);
    sample
}

fn candidates(sample: &Sample) -> Vec<libp2p::PeerId> {
    sample.next_candidates(day(0)).map(Descriptor::peer).collect()
}

#[test]
fn candidates_that_are_not_heard_of_are_replaced_one_a_day_and_at_the_end() {
    let (all, mut sample) = (relays(60), sample(20, relays(20)));
    let first = candidates(&sample);
    for hour in 0..10 * 24 {
        let now = Now::test(hour * 3_600_000);
        sample.age(now);
        sample.top_up(now, all[20..].to_vec());
    }
    assert_eq!(candidates(&sample)[..17], first[3..]);
    assert!(candidates(&sample)[17..].iter().all(|new| !first.contains(new)));
}

#[test]
fn a_siblings_guards_are_bounded_in_number_and_time_and_count_as_used() {
    let guard = |relay: &Descriptor| GuardRecord {
        descriptor: Some(relay.signed.clone()),
        retires: u64::MAX,
        ..Default::default()
    };
    for is_on_demand in [false, true] {
        let (mut sample, guards) =
            (sample(20, Vec::new()), relays(200).iter().map(guard).collect());
        sample.merge(
            day(0),
            GuardsRecord { guards, is_on_demand, generation: u64::MAX, ..Default::default() },
        );
        assert_eq!((sample.len(), sample.used(day(0)), sample.listed(day(0)).len()), (32, 32, 14));
        sample.age(day(120));
        assert_eq!(sample.len(), 0);
    }
}

#[test]
fn a_record_from_before_a_removal_or_a_reset_is_ignored() {
    let changes: [fn(&mut Sample); 2] = [|sample| sample.on_members(7, true), Sample::reset];
    for change in changes {
        let mut sample = sample(20, relays(5));
        sample.take(day(0), false, |_| true, &mut test_rng(1)).unwrap();
        let old = sample.to_record();
        change(&mut sample);
        sample.merge(day(0), old);
        assert_eq!((sample.len(), candidates(&sample).len(), sample.used(day(0))), (0, 0, 1));
    }
}

#[test]
fn a_guard_behind_nat_comes_last_and_its_one_circuit_relay_counts() {
    let devices = test_devices(4, 1);
    let circuit = |index: usize| Circuit {
        relay: devices[index].0.peer(),
        address: devices[index].1.contact.addresses[0].clone(),
    };
    let addresses = vec![circuit(2).to_address(), circuit(3).to_address()];
    let half = Availability { next_round: 50, next_day: 50 };
    let hidden = Descriptor::issue(&devices[0].0, addresses.clone(), half, day(0).unix_ms());
    let mut sample = sample(3, vec![hidden.clone(), devices[1].1.clone(), devices[3].1.clone()]);
    let mut take =
        |wanted: &dyn Fn(&Descriptor) -> bool| sample.take(day(0), false, wanted, &mut test_rng(1));
    assert_eq!(take(&|_| true), Ok(devices[1].0.peer()));
    assert_eq!(take(&|relay| relay.peer() == hidden.peer()), Ok(hidden.peer()));
    assert_eq!(take(&|_| true), Err(Shortage::GuardLimit(3)));
    assert_eq!(sample.guards()[1].contact().addresses, addresses[..1]);
}

#[test]
fn a_silent_guard_has_the_others_greeted_once() {
    let (relays, mut keepalive) = (relays(2), Keepalive::default());
    let mut connections = Connections::new(AddressPolicy::default(), 0);
    relays.iter().for_each(|relay| connections.on_connected(Now::test(0), relay.peer(), None));
    let mut greeted_at = Vec::new();
    for now in (0..24).map(|second| Now::test(second * 1000)) {
        let guards =
            || relays.iter().map(|relay| (relay.contact.clone(), Duration::from_secs(9))).collect();
        keepalive.advance(now, &mut connections, guards);
        while let Some(command) = connections.poll_command() {
            if let NetCommand::Request { id, peer, .. } = command
                && peer == relays[0].peer()
            {
                connections.on_response(now, id, true);
                greeted_at.push(now.tick.as_secs());
            }
        }
    }
    assert_eq!(greeted_at, [0, 1]);
}
