use super::*;
use crate::protocol::identity::test_devices;
use crate::protocol::transport::Circuit;

const PUBLIC: &str = "/ip4/11.0.0.1/tcp/4001";
const PRIVATE: &str = "/ip4/10.0.0.1/tcp/4001";

/// A device that is connected to the first of five relays.
struct Device {
    reachability: Reachability,
    connections: Connections,
    relays: Vec<Circuit>,
    millis: u64,
}

impl Device {
    fn new(listener: &str, former: Vec<Vec<u8>>) -> Self {
        let relays = test_devices(5, 1).into_iter().map(|(_, relay)| Circuit {
            relay: relay.peer(),
            address: relay.contact.addresses[0].clone(),
        });
        let (relays, now): (Vec<_>, _) = (relays.collect(), Now::test(0));
        let mut connections = Connections::new(AddressPolicy::default(), 0);
        connections.on_connected(now, relays[0].relay, direct_ip(&relays[0].address));
        let reservations = Reservations::new(former, now);
        let mut reachability =
            Reachability::new(Default::default(), vec![], true, reservations, now);
        reachability.on_listening(now, vec![listener.parse().unwrap()]);
        Self { reachability, connections, relays, millis: 0 }
    }

    fn hear(&mut self, verdict: Option<&str>) -> Reached {
        let address = verdict.map(|text| text.parse().unwrap());
        self.reachability.on_probed(Now::test(0), &PRIVATE.parse().unwrap(), address);
        self.reachability.reached()
    }

    /// Runs for a minute, in which each relay grants what `is_limited` says, or refuses. Returns
    /// the relays that are then published.
    fn reserve(&mut self, is_limited: impl Fn(usize) -> Option<bool>) -> Vec<usize> {
        let number = |relay| self.relays.iter().position(|c| c.relay == relay).unwrap();
        let Self { reachability: Reachability { reservations, .. }, connections, .. } = self;
        for _ in 0..600 {
            self.millis += 100;
            let now = Now::test(self.millis);
            let way_to = |circuit: &Circuit| Some(circuit.address.clone());
            reservations.advance(now, connections, true, true, way_to, || self.relays.clone());
            while let Some(command) = connections.poll_command() {
                let NetCommand::Reserve(Circuit { relay, .. }, _) = command else { continue };
                match is_limited(number(relay)) {
                    Some(limited) => reservations.on_reserved(now, connections, relay, limited),
                    None => reservations.on_unreserved(now, true, relay),
                }
            }
        }
        let addresses = self.reachability.addresses();
        addresses.iter().map(|address| number(Circuit::parse(address).unwrap().relay)).collect()
    }
}

#[test]
fn a_founders_public_listener_counts_until_two_of_three_probes_fail() {
    let mut device = Device::new(PUBLIC, vec![]);
    let verdicts = [None, Some(PUBLIC), None, Some(PUBLIC)].map(|verdict| device.hear(verdict));
    use Reached::*;
    assert_eq!(verdicts, [Directly, Directly, OutboundOnly, Directly]);
}

#[test]
fn liars_cannot_give_another_address_to_a_listener_that_was_reached_at_its_own() {
    let mut device = Device::new(PUBLIC, vec![]);
    let liars = "/ip4/12.0.0.1/tcp/1";
    for verdict in [PUBLIC, PUBLIC, liars, liars, liars, liars] {
        device.hear(Some(verdict));
        assert!(!device.reachability.addresses().contains(&liars.parse().unwrap()));
    }
}

#[test]
fn a_forwarded_port_counts_once_two_probes_agree_on_a_public_address() {
    let mut device = Device::new(PRIVATE, vec![]);
    for verdict in [PRIVATE, PRIVATE, "/ip4/12.0.0.1/tcp/1", PUBLIC] {
        assert_eq!(device.hear(Some(verdict)), Reached::OutboundOnly);
    }
    assert_eq!(device.hear(Some(PUBLIC)), Reached::Directly);
    assert_eq!(device.reachability.addresses(), [PUBLIC.parse().unwrap()]);
    assert!(!device.reachability.needs_circuits());
}

#[test]
fn a_lost_relay_is_replaced_and_the_others_outlast_a_restart() {
    let mut device = Device::new(PRIVATE, vec![]);
    assert_eq!(device.reserve(|relay| (relay >= 2).then_some(false)), [2, 3]);
    let (now, lost) = (Now::test(device.millis), device.relays[2].relay);
    device.reachability.reservations.on_unreserved(now, true, lost);
    assert_eq!(device.reserve(|relay| (relay >= 3).then_some(false)), [3, 4]);

    let mut restarted = Device::new(PRIVATE, device.reachability.reservations.to_record());
    assert_eq!(restarted.reserve(|_| Some(false)), [3, 4]);
}

#[test]
fn a_limited_relay_serves_only_until_a_better_one_is_found() {
    assert_eq!(Device::new(PRIVATE, vec![]).reserve(|_| Some(true)), [0, 1]);
    assert_eq!(Device::new(PRIVATE, vec![]).reserve(|relay| Some(relay != 4)), [4, 0]);
}

#[test]
fn any_other_node_publishes_only_what_was_reached_and_each_kind_is_judged_by_itself() {
    let Device { mut reachability, mut connections, relays, .. } = Device::new(PUBLIC, vec![]);
    let all =
        [PUBLIC, "/ip4/11.0.0.1/udp/1/quic-v1", "/ip6/2a00::1/tcp/1", "/ip6/2a00::1/udp/1/quic-v1"];
    let all = all.map(|address| address.parse::<Multiaddr>().unwrap());
    reachability.on_listening(Now::test(0), all.to_vec());
    reachability.on_joining();
    assert_eq!((reachability.addresses(), reachability.needs_circuits()), (vec![], false));
    let mut probed = Vec::new();
    for _ in 0..8 {
        reachability.probes.advance(Now::test(0), &mut connections, |_, _| Some(relays[0].relay));
        let Some(NetCommand::Probe { listener, .. }) = connections.poll_command() else { panic!() };
        let is_open = listener == all[1] || listener == all[2];
        reachability.on_probed(Now::test(0), &listener, is_open.then(|| listener.clone()));
        probed.push(listener);
    }
    probed.dedup();
    assert_eq!(
        (probed, reachability.addresses()),
        (all.to_vec(), vec![all[2].clone(), all[1].clone()])
    );
}

#[test]
fn a_dht_that_names_nobody_learns_no_address_but_the_one_that_it_was_asked_from() {
    let (mut device, real) = (Device::new(PUBLIC, Vec::new()), "/ip6/2a00::1/tcp/4001");
    let listeners = [PUBLIC, real].map(|address| address.parse::<Multiaddr>().unwrap());
    let reachability = &mut device.reachability;
    reachability.on_joining();
    reachability.on_listening(Now::test(0), listeners.to_vec());
    reachability.on_finding_nobody(&[[10, 8, 0, 2].into()]);
    assert_eq!(reachability.addresses(), []);
    reachability.on_finding_nobody(&[[11, 0, 0, 1].into()]);
    assert_eq!(reachability.addresses(), listeners[..1]);
}

#[test]
fn a_mapped_port_is_probed_and_a_routers_word_is_not_enough() {
    let (mut device, mapped) = (Device::new(PRIVATE, Vec::new()), "/ip4/11.0.0.9/tcp/5000");
    device.reachability.on_joining();
    device.reachability.on_mapped(Now::test(0), Ok(vec![mapped.parse().unwrap()]));
    assert_eq!(device.reachability.reached(), Reached::OutboundOnly);
    let server = Some(device.relays[0].relay);
    device.reachability.probes.advance(Now::test(0), &mut device.connections, |_, _| server);
    let Some(NetCommand::Probe { listener, .. }) = device.connections.poll_command() else {
        panic!()
    };
    assert_eq!(listener.to_string(), mapped);
    device.hear(Some(mapped));
    assert_eq!(device.hear(Some(mapped)), Reached::Directly);
}
