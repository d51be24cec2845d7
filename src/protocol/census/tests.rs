//! What lists can and cannot make of a census.

use prost::Message;

use super::*;
use crate::protocol::crypto::test_rng;
use crate::protocol::identity::{Availability, Descriptor, test_descriptor, test_devices};
use crate::protocol::proto::SignedList;
use crate::protocol::time::Now;
use crate::protocol::transport::{AddressPolicy, Circuit, Prefix, Scale};

fn entries(count: u8, seed: u64, ip: impl Fn(usize) -> String) -> Vec<Entry> {
    let devices = test_devices(count, seed);
    let relays =
        devices.iter().enumerate().map(|(i, (keys, _))| test_descriptor(keys, &ip(i), 50, 50));
    relays.map(|relay| Entry::new(&relay, None, None, &AddressPolicy::default())).collect()
}

/// Each in a /16 of its own.
fn scattered(count: u8, seed: u8) -> Vec<Entry> {
    entries(count, seed.into(), |index| format!("{}.{index}.0.1", 20 + seed))
}

fn found(census: &Census, entries: &[Entry]) -> usize {
    entries.iter().filter(|entry| census.get(&entry.peer()).is_some()).count()
}

fn count(groups: &[(usize, &[Entry])]) -> Census {
    let lists = groups.iter().flat_map(|(copies, list)| vec![list.to_vec(); *copies]);
    Census::count(&Vec::from_iter(lists))
}

#[test]
fn seven_liars_of_fifteen_delete_nobody() {
    let (honest, own) = (scattered(100, 1), scattered(10, 2));
    let census = count(&[(8, &[&honest[..], &own].concat()), (7, &own)]);
    assert_eq!((found(&census, &honest), found(&census, &own)), (100, 10));
}

#[test]
fn liars_who_pad_their_lists_lose_their_vote() {
    let (honest, invented) = (scattered(100, 1), scattered(250, 2));
    let most_added = |liars: usize| {
        let added = |padding: usize| {
            let padded = [&honest[..], &invented[..padding]].concat();
            found(&count(&[(SEATS - liars, &honest), (liars, &padded)]), &invented)
        };
        (0..=250).step_by(10).map(added).max().unwrap()
    };
    assert!(most_added(5) == 0 && most_added(6) <= 20 && most_added(7) <= 40);
}

#[test]
fn a_relay_that_a_third_of_the_sources_know_is_in_and_is_not_firm() {
    let (old, new) = (scattered(100, 1), scattered(2, 2));
    let [with_first, with_second] = [0, 1].map(|index| [&old[..], &new[index..=index]].concat());
    let census = count(&[(6, &with_first), (4, &with_second), (5, &old)]);
    assert!(!census.get(&new[0].peer()).unwrap().is_firm && census.get(&new[1].peer()).is_none());
    assert!(census.get(&old[0].peer()).unwrap().is_firm);
}

#[test]
fn a_minority_cannot_add_an_address_to_an_honest_relay() {
    let honest = scattered(100, 1);
    let mut tampered = honest.clone();
    tampered[0].contact.addresses.push("/ip6/2a00::1/tcp/1".parse().unwrap());
    // The honest lists differ among themselves, so the liars' version is the commonest.
    let mut on_other_port = honest.clone();
    on_other_port[0].contact.addresses.push("/ip4/21.0.0.1/tcp/9".parse().unwrap());
    let addresses = |liars: usize| {
        let census =
            count(&[(liars, &tampered), (4, &on_other_port), (SEATS - 4 - liars, &honest)]);
        census.get(&honest[0].peer()).unwrap().contact.addresses.clone()
    };
    assert_eq!(addresses(7), honest[0].contact.addresses);
    assert_eq!(addresses(8), tampered[0].contact.addresses);
}

#[test]
fn a_site_has_one_place_an_operator_a_few_and_a_small_swarm_more_of_each() {
    let site = entries(200, 1, |index| format!("9.9.9.{index}"));
    let operator = entries(200, 2, |index| format!("9.8.{index}.1"));
    let all = [&site[..], &operator, &scattered(100, 3)].concat();
    let census = count(&[(1, &all)]);
    assert_eq!((found(&census, &site), found(&census, &operator), census.len()), (1, 4, 105));
    assert_eq!((count(&[(1, &site)]).len(), count(&[(1, &operator)]).len()), (16, 200));
}

#[test]
fn a_draw_favours_no_site_for_having_many_relays() {
    let crowd = entries(100, 1, |index| format!("9.9.9.{index}"));
    let (all, rng) = ([&crowd[..], &scattered(9, 2)].concat(), &mut test_rng(1));
    let firsts = (0..1000).filter(|_| crowd.contains(in_random_order(&all, rng)[0])).count();
    assert!((70..130).contains(&firsts), "{firsts}");
}

#[test]
fn relays_behind_nat_share_a_tenth_unless_most_sources_have_seen_their_address() {
    let (public, policy) = (scattered(180, 1), &AddressPolicy::default());
    let Entry { contact, .. } = &public[0];
    let circuit = Circuit { relay: contact.peer, address: contact.addresses[0].clone() };
    let half = Availability { next_round: 50, next_day: 50 };
    let hidden = |is_punched: bool| {
        let entry = |(index, (keys, _)): (u8, _)| {
            let relay = Descriptor::issue(&keys, vec![circuit.to_address()], half, 0);
            let site = Prefix::of([9, index, 0, 1].into(), Scale::Site);
            Entry::new(&relay, None, is_punched.then_some(site), policy)
        };
        Vec::from_iter((0..).zip(test_devices(30, 2)).map(entry))
    };
    let [unproven, punched] = [false, true].map(|is_so| [&public[..], &hidden(is_so)].concat());
    assert_eq!(count(&[(15, &unproven)]).len(), 200);
    assert_eq!(count(&[(8, &punched), (7, &public)]).len(), 210);
    assert_eq!(count(&[(7, &punched), (8, &public)]).len(), 200);
}

#[test]
fn a_descriptor_counts_only_at_its_listed_range() {
    let (keys, listed) = test_devices(1, 1).remove(0);
    let entry = Entry::new(&listed, None, None, &AddressPolicy::default());
    let vouched = |is_firm, addresses: &[&str]| {
        let addresses = addresses.iter().map(|address| address.parse().unwrap()).collect();
        let relay = Descriptor::issue(&keys, addresses, listed.availability, 0);
        let relay = Entry { is_firm, ..entry.clone() }.vouch_for(&relay)?;
        Some(relay.contact.addresses.len())
    };
    let (near, far, ipv6) = ("/ip4/11.0.0.9/tcp/2", "/ip4/12.0.0.1/tcp/1", "/ip6/2a00::1/tcp/1");
    assert_eq!(vouched(true, &[far, ipv6]), None);
    assert_eq!(vouched(false, &[far, near, ipv6]), Some(1));
    assert_eq!(vouched(true, &[far, near, ipv6]), Some(2));
}

#[test]
fn a_list_holds_only_under_its_sources_signature() {
    let (devices, entries) = (test_devices(2, 9), scattered(5, 1));
    let list = List::sign(&devices[0].0, Now::test(0), &entries);
    let read = List::verify(list.source, list.encoded.clone()).unwrap();
    assert_eq!(read.entries(&AddressPolicy::default()), entries);
    assert!(List::verify(devices[1].0.peer(), list.encoded.clone()).is_none());
    let mut signed = SignedList::decode(list.encoded).unwrap();
    signed.body.truncate(signed.body.len() / 2);
    assert!(List::verify(list.source, signed.encode_to_vec().into()).is_none());
}
