//! What the parts of the endpoint may read, and what that says about the swarm.

use std::time::Duration;

use libp2p::PeerId;
use serde::{Deserialize, Serialize};

use super::squad::Squad;
use super::transfer::Way;
use crate::protocol::availability::Uptime;
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::host::Host;
use crate::protocol::identity::{Descriptor, Keys};
use crate::protocol::onion::TransferId;
use crate::protocol::relay::Relay;
use crate::protocol::relay::sampling::{MIN_RELAYS, SearchReport};
use crate::protocol::time::Now;
use crate::protocol::transport::{Circuit, Connections};
use crate::protocol::weakness::Weaknesses;

/// The device at one moment. The relay can only be read through it.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub now: Now,
    pub keys: &'a Keys,
    pub uptime: &'a Uptime,
    pub connections: &'a Connections,
    pub relay: &'a Relay,
    pub squad: &'a Squad,
    pub weaknesses: Weaknesses,
}

/// What needs a route; with a shortage, ask again later.
pub(crate) type Routed<T> = Result<T, Shortage>;

/// Why no route can be built yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub(crate) enum Shortage {
    #[error(
        "this device has no swarm. There are three ways on: the public swarm (`spores join \
         --public`), an invitation (`spores join INVITATION`), or a device nearby, which is not \
         anonymous (--nearby)"
    )]
    NoSwarm,
    #[error(
        "nobody else is in this swarm yet: waiting for others. A route needs 4 devices that relay \
         (`spores node`), and one of them must be reached directly. To bring them, hand out an \
         invitation (`spores swarm invite`). Two devices on one network need no swarm (--nearby)"
    )]
    First,
    #[error("waiting for the swarm to answer")]
    NoAnswer,
    #[error(
        "the swarm is out of reach, and a ticket or a reply names relays, of which none are stored: \
         waiting for the swarm. A link can be made with no network"
    )]
    NoneStored,
    #[error("looking for relays")]
    Looking,
    #[error("only {0} of the 4 relays that a route needs are known: waiting for more to join")]
    TooFew(usize),
    #[error(
        "only {0} of the 4 relays that a route needs are known: others have private addresses, \
         which need --local on every device"
    )]
    Private(usize),
    #[error(
        "only {0} of the 4 relays that a route needs are known: others look expired or post-dated, \
         so check this device's clock"
    )]
    Clock(usize),
    #[error(
        "the known relays are reached through this device or its squad, which a ticket would show: \
         waiting for more with a public address"
    )]
    Dependent,
    #[error(
        "too few relays have given their lists, from which guards and layers are drawn: trying again"
    )]
    NoLists,
    #[error(
        "the guards that are up know too few of the relays that were drawn: waiting for them, or for \
         another guard. That is usual if they have just started; otherwise one may be cheating"
    )]
    FewDescriptors,
    #[error(
        "no guard answers, and no other candidate is known: waiting for one to come back. After \
         months away they may all have left; on a network that you trust, `spores guards reset` \
         draws new guards"
    )]
    NoGuard,
    #[error(
        "the guards answer, but carry no cells: waiting for them. Someone may be flooding them to \
         make this device take new ones, and two in 90 days have been taken for that cause"
    )]
    GuardsBusy,
    #[error(
        "no guard answers, and after a burst of new ones only one more is taken each day: waiting \
         for one to come back. A hostile network can cause this, so try another; on one that you \
         trust, `spores guards reset` draws new guards"
    )]
    GuardPause,
    #[error(
        "no guard answers, and the {0} that guard_limit allows in 90 days are used: waiting for one \
         to come back. A hostile network can cause this, so try another; on one that you trust, \
         raise guard_limit or run `spores guards reset`"
    )]
    GuardLimit(usize),
}

impl Shortage {
    /// Whether a second or two may end it.
    pub fn is_passing(self) -> bool {
        matches!(self, Self::NoAnswer | Self::Looking)
    }

    /// Whether the swarm is there, but no guard is.
    pub fn is_of_guards(self) -> bool {
        matches!(self, Self::NoGuard | Self::GuardsBusy | Self::GuardPause | Self::GuardLimit(_))
    }
}

impl<'a> View<'a> {
    pub fn new(now: Now, host: &'a Host, relay: &'a Relay, squad: &'a Squad) -> Self {
        let Host { keys, uptime, connections, weaknesses, .. } = host;
        Self { now, keys, uptime, connections, relay, squad, weaknesses: *weaknesses }
    }

    /// The relays in the directory, but for siblings.
    pub fn relays(self) -> impl Iterator<Item = &'a Descriptor> {
        let known = self.relay.sampling().relays(self.now);
        known.filter(move |relay| !self.squad.is_sibling(&relay.peer()))
    }

    pub fn check_swarm(self) -> Routed<()> {
        let (sampling, known) = (self.relay.sampling(), self.relays().take(MIN_RELAYS).count());
        Err(match known {
            _ if !sampling.has_swarm() => Shortage::NoSwarm,
            0 if *sampling.discovery.report() == SearchReport::Nobody
                && !sampling.has_been_answered() =>
            {
                Shortage::First
            }
            _ if !sampling.has_been_answered() => Shortage::NoAnswer,
            _ if !sampling.is_settled(self.now) => Shortage::Looking,
            MIN_RELAYS.. => return Ok(()),
            _ if sampling.turned_away.private => Shortage::Private(known),
            _ if sampling.turned_away.untimely => Shortage::Clock(known),
            _ => Shortage::TooFew(known),
        })
    }

    /// Fails if nothing could go that way, however long one waited.
    pub fn check_way(self, way: Way) -> Result<()> {
        match way {
            Way::Nearby if self.relay.is_proxied() => {
                let message = "this device uses a proxy, and so makes no direct connection, not \
                               even to a device nearby";
                Err(Error::new(ErrorKind::Usage, message))
            }
            Way::Nearby => Ok(()),
            Way::Swarm if self.relay.sampling().has_swarm() => self.check_clock(),
            Way::Swarm => Err(Error::new(ErrorKind::NoSwarm, Shortage::NoSwarm.to_string())),
        }
    }

    /// Fails if the clock is so far off that no relay can be used.
    pub fn check_clock(self) -> Result<()> {
        match self.relay.sampling().clock_error() {
            Some(seconds) if self.check_swarm() == Err(Shortage::Clock(0)) => {
                Err(Error::new(ErrorKind::Clock, describe_clock(seconds) + ": set it right"))
            }
            _ => Ok(()),
        }
    }

    /// While it does, nothing is erased for its age.
    pub fn doubts_clock(self) -> bool {
        self.relay.sampling().doubts_clock(self.now)
    }

    /// Whether a relay's addresses name this device or a sibling, as its circuit relay.
    pub fn is_behind_squad(self, relay: &Descriptor) -> bool {
        let mut circuits = relay.contact.addresses.iter().filter_map(Circuit::parse);
        circuits.any(|circuit| self.is_own(&circuit.relay))
    }

    /// Whether a relay is this device or one of its squad.
    pub fn is_own(self, peer: &PeerId) -> bool {
        *peer == self.relay.descriptor().peer() || self.squad.is_sibling(peer)
    }

    /// An id that only this device can work out from `source`.
    pub fn derive_id(self, source: &[&[u8]]) -> TransferId {
        let name = self.keys.salt.derive("spores/1 download id").mac(source);
        TransferId(name.as_bytes().as_chunks().0[0])
    }
}

pub(crate) fn describe_clock(lead: i64) -> String {
    let (seconds, way) = (lead.unsigned_abs(), if lead > 0 { "ahead of" } else { "behind" });
    let step = if seconds > 48 * 3600 { 86_400 } else { 60 };
    let amount = match (seconds + step / 2) / step {
        days if step > 60 => format!("{days} days"),
        minutes => humantime::format_duration(Duration::from_secs(60 * minutes)).to_string(),
    };
    format!("this device's clock is about {amount} {way} the swarm's")
}
