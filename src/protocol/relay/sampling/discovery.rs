//! Finding a swarm by its name: its reachable nodes are the providers of a key in the IPFS DHT.
//!
//! That DHT sees who asks, so a device asks only while it lacks peers, and only one that announces
//! itself comes back. Whoever floods the key supplies a newcomer's seeds. Calling the address
//! ranges in turn holds off only a flooder who has few of them.

use std::net::IpAddr;
use std::time::Duration;

use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId};
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::name::SwarmName;
use super::seeds::Seeds;
use crate::protocol::crypto::Rng;
use crate::protocol::onion::interleave_ranges;
use crate::protocol::time::{Backoff, HOUR, Now, Tick, earliest};
use crate::protocol::transport::{AddressPolicy, Connections, Contact, DialId, Providers};
use crate::protocol::transport::{direct_ip, without_peer};

/// Providers are called this many at a time, since most may be gone, until so many have answered.
const CALLS_AT_ONCE: usize = 32;
const ENOUGH_ANSWERS: usize = 8;
/// The time that known peers get to answer, before the DHT is asked.
const GRACE: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_secs(3);
const LONGEST_PAUSE: Duration = Duration::from_secs(15 * 60);
/// In seconds. go-libp2p keeps a provider for 48 hours, but its addresses for 24.
const RENEWAL: std::ops::Range<u64> = 6 * HOUR..11 * HOUR;

#[derive(Default)]
pub(crate) struct Discovery {
    /// `None` while the DHT is not needed.
    timer: Option<Backoff>,
    /// The user waits for a search, whether or not one is needed.
    is_asked: bool,
    /// With the addresses that it announces.
    search: Option<(DialId, Vec<Multiaddr>)>,
    /// The addresses that are to be announced, those that have been, and until when those last.
    wanted: Vec<Multiaddr>,
    announced: Vec<Multiaddr>,
    renewal: Tick,
    /// The providers that have not been called yet, the next one last.
    waiting: Vec<Multiaddr>,
    pub(super) calls: Seeds,
    /// Of the latest search, until all its providers have been called.
    tally: Option<Tally>,
    report: SearchReport,
    sources: Vec<IpAddr>,
}

struct Tally {
    answered: usize,
    sources: Vec<IpAddr>,
}

/// How the last search for the swarm went.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) enum SearchReport {
    #[default]
    Pending,
    Answered,
    /// The DHT answered, but none of the providers that it named did.
    Nobody,
    Failed(String),
}

/// How the device stands in its swarm.
pub(super) struct Standing<'a> {
    pub name: &'a SwarmName,
    pub knows_peers: bool,
    pub lacks_peers: bool,
    /// Where it is listed and reached directly.
    pub addresses: &'a [Multiaddr],
}

impl Discovery {
    /// One that searches at once.
    pub(super) fn asked() -> Self {
        Self { is_asked: true, ..Self::default() }
    }

    pub fn report(&self) -> &SearchReport {
        &self.report
    }

    pub fn is_announced(&self) -> bool {
        !self.announced.is_empty() && self.announced == self.wanted
    }

    /// The addresses by which this device left for a search that found nobody. It has no peer to ask
    /// whether it is reached there, and the DHT has seen them in any case.
    pub fn sources(&self) -> &[IpAddr] {
        &self.sources
    }

    /// Returns the providers to swap with that are connected already.
    pub(super) fn advance(
        &mut self,
        now: Now,
        connections: &mut Connections,
        standing: Standing,
    ) -> Vec<PeerId> {
        if self.wanted != standing.addresses {
            (self.wanted, self.timer) = (standing.addresses.to_vec(), None);
        }
        let is_due = !self.wanted.is_empty() && (!self.is_announced() || now.tick >= self.renewal);
        if !(self.is_asked || is_due || standing.lacks_peers) {
            self.timer = None;
        } else if self.search.is_none() {
            let waits = standing.knows_peers && !self.is_asked && !is_due;
            let first = now.tick + if waits { GRACE } else { Duration::ZERO };
            let timer = self.timer.get_or_insert(Backoff::new(first, FIRST_PAUSE, LONGEST_PAUSE));
            // Silent providers take longer to fail than the first pauses last.
            if timer.fire(now) && (is_due || self.tally.is_none()) {
                let id = connections.find_providers(standing.name.key(), self.wanted.clone());
                (self.search, self.is_asked) = (Some((id, self.wanted.clone())), false);
            }
        }
        self.call_providers(now);
        self.calls.advance(now, connections, 0)
    }

    pub(super) fn deadline(&self, now: Now) -> Option<Tick> {
        let search = self.timer.as_ref().filter(|_| self.search.is_none()).map(Backoff::due);
        let renewal = Some(self.renewal).filter(|due| self.is_announced() && *due > now.tick);
        earliest([search, renewal, self.calls.deadline()])
    }

    pub(super) fn on_providers(
        &mut self,
        (now, rng): (Now, &mut Rng),
        (me, policy): (PeerId, &AddressPolicy),
        id: DialId,
        result: Result<Providers, String>,
    ) {
        let Some((_, announced)) = self.search.take_if(|(open, _)| *open == id) else { return };
        let Providers { contacts, sources } = match result {
            Ok(providers) => providers,
            Err(reason) => return self.report = SearchReport::Failed(reason),
        };
        if !announced.is_empty() {
            let life = Duration::from_secs(rng.random_range(RENEWAL));
            (self.announced, self.renewal) = (announced, now.tick + life);
        }
        let others = contacts.iter().filter(|provider| provider.peer != me);
        let ways = |Contact { peer, addresses }: &Contact| {
            let named = |address: Multiaddr| address.with(Protocol::P2p(*peer));
            Vec::from_iter(policy.best_direct(addresses).into_iter().map(named))
        };
        self.waiting = others.flat_map(ways).collect();
        interleave_ranges(&mut self.waiting, |way| direct_ip(&without_peer(way)), rng);
        self.waiting.reverse();
        self.tally = Some(Tally { answered: 0, sources });
        self.call_providers(now);
    }

    /// Counts the calls that have ended, and begins others in their place.
    pub(super) fn call_providers(&mut self, now: Now) {
        let Some(tally) = &mut self.tally else { return };
        tally.answered += self.calls.drop_ended();
        if tally.answered >= ENOUGH_ANSWERS {
            self.waiting.clear();
        }
        while self.calls.len() < CALLS_AT_ONCE
            && let Some(way) = self.waiting.pop()
        {
            if self.calls.report(&way).is_none() {
                self.calls.add(now, way);
            }
        }
        if tally.answered > 0 {
            self.report = SearchReport::Answered;
        }
        if let Some(Tally { answered: 0, sources }) = self.tally.take_if(|_| self.calls.is_empty())
        {
            (self.report, self.sources) = (SearchReport::Nobody, sources);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::crypto::test_rng;
    use crate::protocol::identity::test_devices;
    use crate::protocol::transport::NetCommand;

    struct Device {
        discovery: Discovery,
        connections: Connections,
        lacks_peers: bool,
        addresses: Vec<Multiaddr>,
    }

    impl Device {
        fn new() -> Self {
            let connections = Connections::new(AddressPolicy::default(), 0);
            Self {
                discovery: Discovery::asked(),
                connections,
                lacks_peers: true,
                addresses: vec![],
            }
        }

        fn advance(&mut self, now: Now) -> Vec<NetCommand> {
            let (name, lacks_peers) = (&SwarmName::parse("public").unwrap(), self.lacks_peers);
            let standing =
                Standing { name, knows_peers: false, lacks_peers, addresses: &self.addresses };
            self.discovery.advance(now, &mut self.connections, standing);
            std::iter::from_fn(|| self.connections.poll_command()).collect()
        }

        /// Answers each search with providers at these hosts. Returns what each announced.
        fn search(&mut self, now: Now, hosts: &[String]) -> Vec<Vec<Multiaddr>> {
            let devices = test_devices(hosts.len() as u8 + 1, 1);
            let contact = |(host, (keys, _)): (&String, &(crate::protocol::identity::Keys, _))| {
                let addresses = vec![format!("/ip4/{host}/tcp/1").parse().unwrap()];
                Contact { peer: keys.peer(), addresses }
            };
            let contacts: Vec<_> = hosts.iter().zip(&devices[1..]).map(contact).collect();
            let (me, mut searches) = (devices[0].0.peer(), Vec::new());
            for command in self.advance(now) {
                if let NetCommand::FindProviders { id, announce, .. } = command {
                    let (contacts, sources) = (contacts.clone(), vec![[11, 0, 0, 1].into()]);
                    let (found, policy) =
                        (Ok(Providers { contacts, sources }), &Default::default());
                    self.discovery.on_providers((now, &mut test_rng(1)), (me, policy), id, found);
                    searches.push(announce);
                }
            }
            searches
        }

        /// Fails each dial, and returns their addresses.
        fn fail_dials(&mut self, now: Now) -> Vec<String> {
            let mut dialled = Vec::new();
            for command in self.advance(now) {
                if let NetCommand::Dial { id, address, .. } = command {
                    self.discovery.calls.on_dialled(id, Err("refused".into()));
                    dialled.push(address.to_string());
                }
            }
            dialled
        }
    }

    #[test]
    fn a_flood_from_one_range_does_not_crowd_out_the_rest_and_no_private_address_is_called() {
        let flood = (0..200).map(|host| format!("11.1.{host}.1"));
        let others = ["12.0.0.1", "13.0.0.1", "10.0.0.1", "127.0.0.1"].map(String::from);
        let (mut device, now) = (Device::new(), Now::test(0));
        device.search(now, &Vec::from_iter(flood.chain(others)));
        let mut dialled = device.fail_dials(now);
        assert_eq!(dialled.len(), CALLS_AT_ONCE);
        assert_eq!(dialled[..3].iter().filter(|way| way.starts_with("/ip4/11.1.")).count(), 1);
        while *device.discovery.report() == SearchReport::Pending {
            assert!(device.discovery.sources().is_empty());
            dialled.extend(device.fail_dials(now));
        }
        assert_eq!(dialled.len(), 202);
        assert_eq!(*device.discovery.report(), SearchReport::Nobody);
        assert_eq!(device.discovery.sources().len(), 1);
    }

    #[test]
    fn a_device_with_peers_comes_back_only_to_announce_itself() {
        let mut device = Device::new();
        let mut searches_on = |day: u64, lacks_peers, addresses: &[Multiaddr]| {
            (device.lacks_peers, device.addresses) = (lacks_peers, addresses.to_vec());
            let minutes = (day * 1440..(day + 1) * 1440).map(|minute| Now::test(60_000 * minute));
            Vec::from_iter(minutes.flat_map(|now| device.search(now, &[])))
        };
        assert!((96..120).contains(&searches_on(0, true, &[]).len()));
        assert_eq!(searches_on(1, false, &[]).len(), 0);
        let own = ["/ip4/11.0.0.1/tcp/1".parse().unwrap()];
        let renewals = searches_on(2, false, &own);
        assert!((3..=4).contains(&renewals.len()) && renewals.iter().all(|given| *given == own));
    }
}
