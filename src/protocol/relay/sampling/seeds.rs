//! Seeds: the bootstrap addresses that the user gave to join a swarm by. None is built in.
//!
//! One that has a DNS name is looked up each time that it is due, and each of its records is then a
//! seed of its own.

use std::time::Duration;

use libp2p::{Multiaddr, PeerId};

use super::name::SwarmName;
use crate::protocol::proto;
use crate::protocol::time::{Backoff, Now, Tick};
use crate::protocol::transport::{Circuit, Connections, DialId, without_peer};

/// Past this many, the seed that was given longest ago is forgotten.
const MAX_SEEDS: usize = 32;
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(60);
/// A seed that answered is asked again this rarely, to heal a split swarm...
const REVISIT: Duration = Duration::from_secs(30 * 60);
/// ...unless this device knows fewer peers than this.
const FEW_PEERS: usize = 16;

#[derive(Default)]
pub(crate) struct Seeds {
    all: Vec<Seed>,
    /// A sibling has brought this device into its swarm.
    pub is_adopted: bool,
    /// The swarm's name, if it was joined by one.
    pub name: Option<SwarmName>,
}

struct Seed {
    address: Multiaddr,
    /// What the user gave: the same address, or the name that it is a record of.
    given: Multiaddr,
    timer: Backoff,
    step: Step,
    report: SeedReport,
    answered_at: Option<Tick>,
    /// Who was last found at the address.
    peer: Option<PeerId>,
}

#[derive(PartialEq)]
enum Step {
    Idle,
    Resolving(DialId),
    Dialling(DialId),
    Swapping(PeerId),
}

/// How the last attempt on a seed went.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) enum SeedReport {
    Pending,
    Answered,
    Failed(String),
}

impl Seeds {
    pub fn new(record: proto::SeedsRecord, now: Now) -> Self {
        let (is_adopted, name) = (record.is_adopted, SwarmName::parse(&record.name).ok());
        let mut seeds = Self { is_adopted, name, all: Vec::new() };
        for address in record.addresses.into_iter().filter_map(|bytes| bytes.try_into().ok()) {
            seeds.add(now, address);
        }
        seeds
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty() && self.name.is_none()
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    /// Whether this device was never told of a swarm, and so is the first of its own.
    pub fn is_founder(&self) -> bool {
        self.is_empty() && !self.is_adopted
    }

    /// Remembers a seed, and tries it at once.
    pub fn add(&mut self, now: Now, address: Multiaddr) {
        self.all.retain(|seed| seed.given != address);
        if self.given().count() >= MAX_SEEDS {
            let oldest = self.given().next().cloned();
            self.all.retain(|seed| Some(&seed.given) != oldest.as_ref());
        }
        self.all.push(Seed::new(now, address.clone(), address));
    }

    /// Call when this device drops its own connections. The calls that this cuts off are made again,
    /// and are no failure of a seed's.
    pub fn call_again(&mut self) {
        for seed in self.all.iter_mut().filter(|seed| seed.step != Step::Idle) {
            (seed.step, seed.timer) =
                (Step::Idle, Backoff::new(Tick::ZERO, FIRST_RETRY, LONGEST_RETRY));
        }
    }

    /// A name has answered once one of its records has, and has failed once they all have.
    pub fn report(&self, given: &Multiaddr) -> Option<&SeedReport> {
        let reports = self.all.iter().filter(|seed| seed.given == *given).map(|seed| &seed.report);
        reports.min_by_key(|report| match report {
            SeedReport::Answered => 0,
            SeedReport::Pending => 1,
            SeedReport::Failed(_) => 2,
        })
    }

    pub fn failures(&self) -> impl Iterator<Item = (&Multiaddr, String)> {
        self.given().filter_map(|given| match self.report(given)? {
            SeedReport::Failed(reason) => Some((given, reason.clone())),
            _ => None,
        })
    }

    /// A seed may be a circuit relay, whether or not it is a SPORES node.
    pub fn circuits(&self) -> impl Iterator<Item = Circuit> {
        let circuit =
            |seed: &Seed| Some(Circuit { relay: seed.peer?, address: without_peer(&seed.address) });
        self.all.iter().filter(|seed| seed.report != SeedReport::Pending).filter_map(circuit)
    }

    pub fn to_record(&self) -> proto::SeedsRecord {
        let addresses = self.given().map(Multiaddr::to_vec).collect();
        let name = self.name.as_ref().map(SwarmName::to_string).unwrap_or_default();
        proto::SeedsRecord { addresses, is_adopted: self.is_adopted, name }
    }

    /// Those that the user gave, but for any that have failed.
    pub fn sound(&self) -> impl Iterator<Item = &Multiaddr> {
        self.given().filter(|given| !matches!(self.report(given), Some(SeedReport::Failed(_))))
    }

    /// Forgets the seeds that have been tried, and returns how many of them answered.
    pub(super) fn drop_ended(&mut self) -> usize {
        let ended = self.all.extract_if(.., |seed| seed.report != SeedReport::Pending);
        ended.filter(|seed| seed.report == SeedReport::Answered).count()
    }

    /// Returns the seeds to swap with that are connected already.
    pub(super) fn advance(
        &mut self,
        now: Now,
        connections: &mut Connections,
        peers_known: usize,
    ) -> Vec<PeerId> {
        let mut due = Vec::new();
        for seed in self.all.iter_mut().filter(|seed| seed.step == Step::Idle) {
            let is_recent = seed.answered_at.is_some_and(|at| now.since(at) < REVISIT);
            if seed.timer.fire(now) && (!is_recent || peers_known < FEW_PEERS) {
                let ready = seed.peer.filter(|peer| connections.is_ready(now, peer));
                due.extend(ready);
                seed.step = match ready {
                    Some(peer) => Step::Swapping(peer),
                    None if connections.must_resolve(&seed.address) => {
                        Step::Resolving(connections.resolve(seed.address.clone()))
                    }
                    None => Step::Dialling(connections.dial_seed(seed.address.clone())),
                };
            }
        }
        due
    }

    pub(super) fn deadline(&self) -> Option<Tick> {
        self.all.iter().filter(|seed| seed.step == Step::Idle).map(|seed| seed.timer.due()).min()
    }

    /// Records that are gone are dropped, unless the look-up has failed.
    pub fn on_resolved(&mut self, now: Now, id: DialId, result: &Result<Vec<Multiaddr>, String>) {
        let Some(place) = self.all.iter().position(|seed| seed.step == Step::Resolving(id)) else {
            return;
        };
        let mut name = self.all.remove(place);
        let (given, records) = (name.given.clone(), result.as_deref().unwrap_or_default());
        self.all.retain(|seed| {
            seed.given != given || result.is_err() || records.contains(&seed.address)
        });
        let is_new = |record: &&Multiaddr| {
            !self.all.iter().any(|seed| seed.given == given && seed.address == **record)
        };
        let new: Vec<_> = records.iter().filter(is_new).cloned().collect();
        self.all.extend(new.into_iter().map(|record| Seed::new(now, record, given.clone())));
        // It goes last, so that its report counts only where no record has one.
        let reason =
            result.as_ref().err().map_or("it has no address of a kind that is spoken", |e| e);
        (name.step, name.report) = (Step::Idle, SeedReport::Failed(reason.into()));
        name.answered_at = result.is_ok().then_some(now.tick);
        self.all.push(name);
    }

    /// The peer to swap with, if this dial was a seed's and it answered.
    pub(super) fn on_dialled(
        &mut self,
        id: DialId,
        result: Result<PeerId, String>,
    ) -> Option<PeerId> {
        let seed = self.all.iter_mut().find(|seed| seed.step == Step::Dialling(id))?;
        match result {
            Ok(peer) => {
                (seed.step, seed.peer) = (Step::Swapping(peer), Some(peer));
                Some(peer)
            }
            Err(reason) => {
                (seed.step, seed.report) = (Step::Idle, SeedReport::Failed(reason));
                None
            }
        }
    }

    pub(super) fn is_swapping_with(&self, peer: PeerId) -> bool {
        self.all.iter().any(|seed| seed.step == Step::Swapping(peer))
    }

    pub(super) fn on_swapped(&mut self, now: Now, peer: PeerId, answered: bool) {
        for seed in self.all.iter_mut().filter(|seed| seed.step == Step::Swapping(peer)) {
            seed.step = Step::Idle;
            seed.answered_at = answered.then_some(now.tick);
            seed.report = match answered {
                true => SeedReport::Answered,
                false => SeedReport::Failed("it does not answer as a SPORES node".into()),
            };
        }
    }

    fn given(&self) -> impl Iterator<Item = &Multiaddr> {
        self.all.iter().filter(|seed| seed.address == seed.given).map(|seed| &seed.given)
    }
}

impl Seed {
    fn new(now: Now, address: Multiaddr, given: Multiaddr) -> Self {
        let timer = Backoff::new(now.tick, FIRST_RETRY, LONGEST_RETRY);
        let (step, report) = (Step::Idle, SeedReport::Pending);
        Self { address, given, timer, step, report, answered_at: None, peer: None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::transport::NetCommand;

    #[test]
    fn a_call_that_this_device_cuts_off_is_made_again_and_is_no_failure() {
        let (address, now): (Multiaddr, _) = ("/ip4/11.0.0.1/tcp/1".parse().unwrap(), Now::test(0));
        let (mut seeds, connections) =
            (Seeds::default(), &mut Connections::new(Default::default(), 0));
        seeds.add(now, address.clone());
        for _ in 0..2 {
            seeds.advance(now, connections, 0);
            let Some(NetCommand::Dial { id, .. }) = connections.poll_command() else { panic!() };
            seeds.call_again();
            seeds.on_dialled(id, Err("this device has moved".into()));
            assert_eq!(seeds.report(&address), Some(&SeedReport::Pending));
        }
    }

    #[test]
    fn each_record_of_a_name_is_dialled_and_one_answer_is_enough() {
        let (name, now): (Multiaddr, _) = ("/dnsaddr/swarm.example".parse().unwrap(), Now::test(0));
        let records = [1, 2, 3].map(|host| format!("/ip4/11.0.0.{host}/tcp/1").parse().unwrap());
        let (mut seeds, connections) =
            (Seeds::default(), &mut Connections::new(Default::default(), 0));
        seeds.add(now, name.clone());
        seeds.advance(now, connections, 0);
        let Some(NetCommand::Resolve { id, .. }) = connections.poll_command() else { panic!() };
        seeds.on_resolved(now, id, &Ok(records.to_vec()));
        seeds.advance(now, connections, 0);
        let dials = records.clone().map(|record| match connections.poll_command() {
            Some(NetCommand::Dial { id, address, .. }) if address == record => id,
            other => panic!("{other:?}"),
        });
        let peer = crate::protocol::identity::test_devices(1, 1)[0].0.peer();
        seeds.on_dialled(dials[0], Err("refused".into()));
        assert_eq!(seeds.report(&name), Some(&SeedReport::Pending));
        seeds.on_dialled(dials[2], Ok(peer));
        seeds.on_swapped(now, peer, true);
        assert_eq!(seeds.report(&name), Some(&SeedReport::Answered));
        assert_eq!(
            Vec::from_iter(seeds.circuits()),
            [Circuit { relay: peer, address: records[2].clone() }]
        );
        assert_eq!(seeds.to_record().addresses, [name.to_vec()]);
    }
}
