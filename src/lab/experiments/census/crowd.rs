//! A swarm of honest relays that come and go, and attackers who are always on, flood, and lie.

use std::ops::Range;
use std::time::Duration;

use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};

use crate::lab::cheats::invent;
use crate::lab::device::Cheat;
use crate::lab::network::usual_ip;
use crate::lab::{Conditions, Network, Power};
use crate::protocol::identity::Descriptor;
use crate::protocol::node::Config;

/// Who is on is drawn anew for each period. Every visit is played, so in this many periods most
/// pairs of relays meet, as they would in a week.
const PERIOD: Duration = Duration::from_secs(120);
const PERIODS: usize = 30;
const STEADY_PERIODS: usize = 3;
/// The swaps that each of the attackers' addresses forces on others in a period.
const FLOOD_RATE: usize = 100;

/// What the attackers have, and what they do with it.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::lab) enum Attack {
    /// This many identities, at two addresses.
    TwoAddresses(usize),
    /// A tenth of the ranges. They list only each other, and as many invented relays.
    Deleting,
    /// A tenth of the ranges. They list everyone, and this many percent more that are invented.
    Padding(usize),
    /// A tenth of the ranges. They list everyone, and one more relay for each caller.
    Marking,
}

pub(in crate::lab) struct Crowd {
    pub network: Network,
    pub config: Config,
    pub honest: Range<usize>,
    pub attackers: Range<usize>,
    attack: Attack,
    availability: f64,
    invented: Vec<Descriptor>,
}

impl Attack {
    pub fn name(self) -> String {
        match self {
            Self::TwoAddresses(identities) => format!("two addresses, {identities} identities"),
            Self::Deleting => "a tenth, listing only their own".into(),
            Self::Padding(percent) => format!("a tenth, padding by {percent}%"),
            Self::Marking => "a tenth, marking".into(),
        }
    }
}

impl Crowd {
    pub fn new(
        network: (u64, Conditions),
        config: Config,
        ranges: usize,
        attack: Attack,
        availability: f64,
    ) -> Self {
        let mut network = Network::new(network.0, network.1);
        // Relays have no use for a census of their own here.
        let relay = Config { guards: false, ..config.clone() };
        let count =
            if let Attack::TwoAddresses(identities) = attack { identities } else { ranges / 9 };
        for device in 0..ranges + count {
            let place = match attack {
                Attack::TwoAddresses(_) if device >= ranges => ranges + device % 2,
                _ => device,
            };
            let seed = (device > 0).then(|| network.rng.random_range(0..device.min(ranges)));
            network.place(relay.clone(), usual_ip(place), Default::default(), seed);
            if device >= ranges {
                network.devices[device].cheat =
                    Some(if attack == Attack::Marking { Cheat::MarkList } else { Cheat::Flood });
            }
        }
        let invented = match attack {
            Attack::TwoAddresses(_) | Attack::Marking => 0,
            Attack::Deleting => count,
            Attack::Padding(percent) => (ranges + count) * percent / 100,
        };
        let invented: Vec<_> =
            (0..invented).map(|number| invent(network.now(), number, &mut network.rng)).collect();
        network.cheats.befriend(&invented[..invented.len().min(count)]);
        let (honest, attackers) = (0..ranges, ranges..ranges + count);
        // Every relay has met a seed, since it would have no other way into the swarm.
        network.run_for(Duration::from_secs(2));
        let mut crowd = Self { network, config, honest, attackers, attack, availability, invented };
        for _ in 0..if availability < 1.0 { PERIODS } else { STEADY_PERIODS } {
            crowd.next_period();
        }
        crowd
    }

    /// The attackers' share of the ranges.
    pub fn share_of_ranges(&self) -> f64 {
        let theirs =
            if matches!(self.attack, Attack::TwoAddresses(_)) { 2 } else { self.attackers.len() };
        theirs as f64 / (theirs + self.honest.len()) as f64
    }

    pub fn next_period(&mut self) {
        self.switch();
        let mut listed = self.network.descriptors(self.attackers.clone());
        if matches!(self.attack, Attack::Padding(_)) {
            listed.extend(self.network.descriptors(self.honest.clone()));
        }
        listed.extend(self.invented.iter().cloned());
        self.network.acquaint(self.attackers.clone(), &listed);
        let online = self.online();
        let addresses = (self.share_of_ranges() * self.honest.len() as f64).ceil() as usize;
        for _ in 0..if self.attack == Attack::Marking { 0 } else { FLOOD_RATE * addresses } {
            let rng = &mut self.network.rng;
            if let Some((from, to)) = self.attackers.clone().choose(rng).zip(online.choose(rng)) {
                self.network.push_swap(from, *to);
            }
        }
        self.network.run_for(PERIOD);
        self.network.close_idle_links();
    }

    /// Draws anew which honest relays are on.
    pub fn switch(&mut self) {
        for relay in self.honest.clone() {
            let is_on = self.network.devices[relay].power == Power::On;
            match (is_on, self.network.rng.random_bool(self.availability)) {
                (true, false) => self.network.shut_down(relay),
                (false, true) => self.network.set_power(relay, Power::On),
                _ => {}
            }
        }
    }

    /// Adds an unlisted device, which joins through an honest relay.
    pub fn add_home(&mut self) -> usize {
        let seed = self.online().choose(&mut self.network.rng).copied();
        self.network.add_by(Config { unlisted: true, ..self.config.clone() }, seed)
    }

    /// Whether a relay is the attackers', or one that they have invented.
    pub fn is_theirs(&self, peer: libp2p::PeerId) -> bool {
        self.network.find(peer).is_none_or(|device| self.attackers.contains(&device))
    }

    pub fn online(&self) -> Vec<usize> {
        self.honest
            .clone()
            .filter(|relay| self.network.devices[*relay].power == Power::On)
            .collect()
    }
}
