//! The sample's rules, and the keeping of connections.

use std::time::Duration;

use super::keepalive::Keepalive;
use super::ration::Cause;
use super::{GuardConfig, Sample};
use crate::protocol::census::{Census, Entry};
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

fn census(relays: &[Descriptor]) -> Census {
    let entries =
        relays.iter().map(|relay| Entry::new(relay, None, None, &AddressPolicy::default()));
    Census::count(&[entries.collect()])
}

fn sample(limit: usize, relays: Layer) -> Sample {
    let config = GuardConfig { count: 2, limit };
    let mut sample = Sample::new(config, AddressPolicy::default(), Default::default(), 0, day(0));
    sample.draw_from(day(0), &census(&relays), |_| false, &mut test_rng(1));
    sample
}

fn candidates(sample: &Sample) -> Vec<libp2p::PeerId> {
    sample.candidates.iter().map(|candidate| candidate.peer()).collect()
}

#[test]
fn candidates_that_have_left_the_census_are_replaced_one_a_day_and_at_the_end() {
    let (later, mut sample) = (census(&relays(60)[20..]), sample(20, relays(20)));
    let first = candidates(&sample);
    for hour in 0..=3 * 24 {
        sample.draw_from(Now::test(hour * 3_600_000), &later, |_| false, &mut test_rng(hour));
    }
    let kept = candidates(&sample).iter().filter(|peer| first.contains(peer)).count();
    assert!((17..=18).contains(&kept) && candidates(&sample)[..kept] == first[20 - kept..]);
}

#[test]
fn relays_with_a_lane_come_first_only_once_they_are_half() {
    let with_lane_among_first = |upgraded: usize| {
        let issue = |(index, (keys, relay)): (usize, (_, Descriptor))| {
            let addresses = relay.contact.addresses.clone();
            Descriptor::issue_stating(index < upgraded, &keys, addresses, relay.availability, 0)
        };
        let sample = sample(20, test_devices(100, 1).into_iter().enumerate().map(issue).collect());
        sample.candidates.iter().filter(|candidate| candidate.entry.has_lane).count()
    };
    assert!(with_lane_among_first(20) <= 8 && with_lane_among_first(50) == 20);
}

#[test]
fn candidates_of_an_earlier_release_give_way_to_those_from_a_census() {
    let (all, mut sample) = (relays(60), sample(20, Vec::new()));
    let old = GuardsRecord {
        is_on_demand: true,
        candidates: all[..20].iter().map(|relay| relay.signed.clone()).collect(),
        candidates_changed: day(1).unix(),
        ..Default::default()
    };
    sample.merge(day(1), old.clone());
    assert_eq!(candidates(&sample), Vec::from_iter(all[..20].iter().map(Descriptor::peer)));
    sample.draw_from(day(0), &census(&all[20..]), |_| false, &mut test_rng(1));
    let drawn = candidates(&sample);
    sample.merge(day(9), GuardsRecord { candidates_changed: day(9).unix(), ..old });
    assert!(
        candidates(&sample) == drawn
            && all[..20].iter().all(|relay| !drawn.contains(&relay.peer()))
    );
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
        sample.take(day(0), Cause::Start, |_| true, &mut test_rng(1)).unwrap();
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
    let mut sample = sample(3, vec![hidden.clone(), devices[1].1.clone()]);
    let mut take = |wanted: &dyn Fn(&libp2p::PeerId) -> bool| {
        sample.take(day(0), Cause::Start, wanted, &mut test_rng(1))
    };
    assert_ne!(take(&|_| true), Ok(hidden.peer()));
    assert_eq!(take(&|relay| *relay == hidden.peer()), Ok(hidden.peer()));
    assert_eq!(take(&|_| true), Err(Shortage::GuardLimit(3)));
    let connections = Connections::new(AddressPolicy::default(), 0);
    assert_eq!(sample.guards()[1].contact(day(0), &connections).addresses, addresses[..1]);
}

#[test]
fn a_silent_guard_has_the_others_greeted_once() {
    let (relays, mut keepalive) = (relays(2), Keepalive::default());
    let mut connections = Connections::new(AddressPolicy::default(), 0);
    relays.iter().for_each(|relay| connections.on_connected(Now::test(0), relay.peer(), None));
    let mut greeted_at = Vec::new();
    for now in (0..24).map(|second| Now::test(second * 1000)) {
        let guards = |_: &Connections| {
            relays.iter().map(|relay| (relay.contact.clone(), Duration::from_secs(9))).collect()
        };
        keepalive.advance(now, &mut connections, guards, |_| Default::default());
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

#[test]
fn a_guard_is_dialled_elsewhere_only_once_its_own_address_has_failed() {
    let (keys, relay) = test_devices(1, 1).remove(0);
    let mut sample = sample(20, vec![relay.clone()]);
    sample.take(day(0), Cause::Start, |_| true, &mut test_rng(1)).unwrap();
    let strangers = vec!["/ip4/99.0.0.1/tcp/1".parse().unwrap()];
    let later = day(0).unix_ms() + 1;
    sample.on_descriptor(&Descriptor::issue(&keys, strangers.clone(), relay.availability, later));
    let mut connections = Connections::new(AddressPolicy::default(), 0);
    let contact = sample.guards()[0].contact(day(0), &connections);
    assert_eq!(contact.addresses, relay.contact.addresses[..1]);

    connections.connect(day(0), &contact, Duration::from_secs(9));
    let Some(NetCommand::Dial { id, .. }) = connections.poll_command() else { panic!() };
    connections.on_dialled(day(0), id, false);
    assert!(sample.guards()[0].contact(day(0), &connections).addresses.ends_with(&strangers));
}
