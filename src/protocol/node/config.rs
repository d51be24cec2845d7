//! How a node behaves, and each role's share of that.

use libp2p::Multiaddr;

use crate::protocol::availability::Method;
use crate::protocol::census::MAX_ENTRIES;
use crate::protocol::endpoint::EndpointConfig;
use crate::protocol::endpoint::custody::Quota;
use crate::protocol::endpoint::router::{GuardConfig, RouterConfig};
use crate::protocol::onion::{Persistence, Picker};
use crate::protocol::relay::sampling::SamplingConfig;
use crate::protocol::relay::{Cap, RelayConfig};
use crate::protocol::transport::AddressPolicy;
use crate::protocol::weakness::{Weakness, Weaknesses};

#[derive(Clone, Debug)]
pub(crate) struct Config {
    pub picker: Picker,
    pub guards: bool,
    pub guard_config: GuardConfig,
    /// Publish no descriptor and relay nothing.
    pub unlisted: bool,
    /// Its home was lately found to be a copy.
    pub is_copy: bool,
    pub policy: AddressPolicy,
    /// Addresses at which the owner says that this device is reached.
    pub announce: Vec<Multiaddr>,
    pub cap: Cap,
    /// The size of its directory.
    pub samples: usize,
    /// The paper's peer sampling, to measure against.
    pub plain_swap: bool,
    /// Its tickets offer forward secrecy. Only a test of that turns it off.
    pub has_exchange: bool,
    pub persistence: Persistence,
    pub predictor: Method,
    pub custody: Quota,
    pub weaknesses: Weaknesses,
}

impl Config {
    pub fn relay(&self) -> RelayConfig {
        let Self { unlisted, cap, samples, plain_swap: is_plain, predictor, persistence, .. } =
            *self;
        let (policy, round) = (self.policy.clone(), self.picker.round);
        let serves_list = !unlisted && !is_plain && !self.weaknesses.has(Weakness::NoLists);
        let listed = if serves_list { MAX_ENTRIES } else { 0 };
        // Without guards, routes are picked from the directory, which must then go on mixing.
        let has_regulars = unlisted
            && self.guards
            && !is_plain
            && !policy.local
            && !self.weaknesses.has(Weakness::NoRegulars);
        let sampling = SamplingConfig {
            policy,
            round,
            samples,
            is_unlisted: unlisted,
            has_regulars,
            listed,
            is_plain,
        };
        RelayConfig {
            sampling,
            unlisted,
            is_copy: self.is_copy,
            announce: self.announce.clone(),
            cap,
            predictor,
            persistence,
        }
    }

    pub fn endpoint(&self) -> EndpointConfig {
        let Self { guards: uses_guards, guard_config: guards, persistence, custody, .. } = *self;
        let (picker, policy) = (self.picker.clone(), self.policy.clone());
        EndpointConfig {
            router: RouterConfig { picker, uses_guards, guards, policy, persistence },
            custody,
            has_exchange: self.has_exchange,
        }
    }
}
