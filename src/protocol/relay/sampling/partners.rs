//! Peers that are being dialled, to swap with once they answer.

use std::time::Duration;

use libp2p::PeerId;

use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::{AddressPolicy, Connections, Contact, Reach, Trust, Watch};

const TIMEOUT: Duration = Duration::from_secs(5);
/// Tor first builds a circuit.
const PROXY_TIMEOUT: Duration = Duration::from_secs(15);

pub(super) struct Partners {
    dialled: Vec<Partner>,
    /// The watches of all of them, combined.
    watch: Watch,
    timeout: Duration,
    /// Which connections serve for a visit.
    trust: Trust,
}

struct Partner {
    contact: Contact,
    gives_up: Tick,
    watch: Watch,
    /// A visit is given up at the first failure.
    is_visit: bool,
}

impl Partners {
    pub fn new(policy: &AddressPolicy, trust: Trust) -> Self {
        let timeout = if policy.is_proxied { PROXY_TIMEOUT } else { TIMEOUT };
        Self { dialled: Vec::new(), watch: Watch::NEVER, timeout, trust }
    }

    pub fn contains(&self, peer: &PeerId) -> bool {
        self.dialled.iter().any(|partner| partner.contact.peer == *peer)
    }

    pub fn is_visiting(&self) -> bool {
        self.dialled.iter().any(|partner| partner.is_visit)
    }

    pub fn add(&mut self, now: Now, contact: &Contact, is_visit: bool) {
        let (contact, gives_up, watch) =
            (contact.clone(), now.tick + self.timeout, Watch::default());
        self.dialled.push(Partner { contact, gives_up, watch, is_visit });
        self.watch = watch;
    }

    /// Those that have been reached, each with whether it is a visit. Gives up those that will not be.
    pub fn take_reached(&mut self, now: Now, connections: &mut Connections) -> Vec<(PeerId, bool)> {
        let mut reached = Vec::new();
        if !self.watch.is_due(now, connections.news()) {
            return reached;
        }
        self.dialled.retain_mut(|Partner { contact, gives_up, watch, is_visit }| {
            if !watch.is_due(now, connections.news()) {
                return true;
            }
            let trust = if *is_visit { self.trust } else { Trust::Any };
            *watch = connections.connect_with(trust, now, contact, TIMEOUT) | Watch::at(*gives_up);
            match connections.reach_with(trust, now, contact) {
                Reach::Ready => reached.push((contact.peer, *is_visit)),
                Reach::Down if *is_visit => {}
                _ => return now.tick < *gives_up,
            }
            false
        });
        self.watch = self.dialled.iter().fold(Watch::NEVER, |all, partner| all | partner.watch);
        reached
    }

    pub fn deadline(&self) -> Option<Tick> {
        self.watch.deadline()
    }
}
