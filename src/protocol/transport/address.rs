//! Which addresses may be dialled on a stranger's word.
//!
//! Descriptors and cells name addresses. Unchecked, they would let anyone make a relay connect to
//! hosts on its own network (server-side request forgery), or look up a DNS name that reports back
//! who asked.

use std::net::IpAddr;
use std::sync::LazyLock;

use ipnet::IpNet;
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId};

/// A device lists at most this many addresses...
const MAX_ADDRESSES: usize = 6;
/// ...in at most this many bytes, so that a member list always has room for eight devices. A
/// circuit through an IPv4 relay takes 51 or 53.
const MAX_ADDRESS_BYTES: usize = 116;

/// Never a peer, in any mode. Link-local ranges hold cloud providers' metadata services.
static NEVER: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    ranges("0.0.0.0/8 169.254.0.0/16 224.0.0.0/3 ::/128 ::ffff:0:0/96 fe80::/10 ff00::/8")
});

/// The special-purpose ranges inside IPv4 and inside IPv6's global unicast space.
static NOT_PUBLIC: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    ranges(
        "10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 172.16.0.0/12 192.0.0.0/24 192.0.2.0/24 \
         192.88.99.0/24 192.168.0.0/16 198.18.0.0/15 198.51.100.0/24 203.0.113.0/24 \
         ::/3 4000::/2 8000::/1 2001::/23 2001:db8::/32 2002::/16 3fff::/20",
    )
});

fn ranges(list: &str) -> Vec<IpNet> {
    list.split_whitespace().map(|range| range.parse().expect("a literal range")).collect()
}

#[derive(Clone, Debug, Default)]
pub(crate) struct AddressPolicy {
    /// Admit loopback and private addresses.
    pub local: bool,
    pub treat_as_public: Vec<IpNet>,
    /// Every connection goes through a proxy.
    pub is_proxied: bool,
}

/// The policy between one person's own devices.
pub(crate) static LOCAL: AddressPolicy =
    AddressPolicy { local: true, treat_as_public: Vec::new(), is_proxied: false };

impl AddressPolicy {
    /// A circuit is judged by its relay's address.
    pub fn admits(&self, address: &Multiaddr) -> bool {
        let ip = direct_ip(address).or_else(|| direct_ip(&Circuit::parse(address)?.address));
        ip.is_some_and(|ip| self.admits_ip(ip))
    }

    pub fn admits_direct(&self, address: &Multiaddr) -> bool {
        direct_ip(address).is_some_and(|ip| self.admits_ip(ip))
    }

    pub fn admits_ip(&self, ip: IpAddr) -> bool {
        let within = |ranges: &[IpNet]| ranges.iter().any(|range| range.contains(&ip));
        !within(&NEVER) && (self.local || within(&self.treat_as_public) || !within(&NOT_PUBLIC))
    }

    /// The best address that may be dialled in each family. More would race TCP against QUIC.
    pub fn best_direct(&self, addresses: &[Multiaddr]) -> Vec<Multiaddr> {
        let best = |is_ipv4: bool| {
            let bare = addresses.iter().map(without_peer);
            let family = bare.filter(|a| direct_ip(a).is_some_and(|ip| ip.is_ipv4() == is_ipv4));
            family.filter(|address| self.admits_direct(address)).min_by_key(preference)
        };
        [true, false].into_iter().filter_map(best).collect()
    }

    /// The addresses worth telling others about, best first.
    pub fn publishable(&self, addresses: &[Multiaddr]) -> Vec<Multiaddr> {
        let mut admitted: Vec<_> = addresses.iter().filter(|a| self.admits(a)).cloned().collect();
        admitted.sort_by_key(preference);
        within_budget(admitted)
    }
}

/// A sort key: circuits last, TCP before QUIC, which costs more processor time per cell, and
/// loopback first within each kind.
pub(crate) fn preference(address: &Multiaddr) -> (bool, bool, bool) {
    let ip = direct_ip(address);
    (ip.is_none(), is_quic(address), !ip.is_some_and(|ip| ip.is_loopback()))
}

pub(crate) fn has_name(address: &Multiaddr) -> bool {
    use Protocol::{Dns, Dns4, Dns6, Dnsaddr};
    matches!(address.iter().next(), Some(Dns(_) | Dns4(_) | Dns6(_) | Dnsaddr(_)))
}

pub(crate) fn is_quic(address: &Multiaddr) -> bool {
    address.iter().any(|part| matches!(part, Protocol::Udp(_)))
}

/// The address without the peer id that libp2p puts at its end.
pub(crate) fn without_peer(address: &Multiaddr) -> Multiaddr {
    let mut bare = address.clone();
    if matches!(bare.pop(), Some(Protocol::P2p(_))) { bare } else { address.clone() }
}

/// Reads a peer's addresses, passing over kinds that this release does not know.
pub(crate) fn parse_addresses(encoded: Vec<Vec<u8>>) -> Vec<Multiaddr> {
    within_budget(encoded.into_iter().filter_map(|bytes| Multiaddr::try_from(bytes).ok()))
}

/// Reads the addresses of one of the user's own devices: its private ones, then its published ones.
pub(crate) fn parse_own_addresses(encoded: Vec<Vec<u8>>) -> Vec<Multiaddr> {
    let addresses = encoded.into_iter().filter(|bytes| bytes.len() <= MAX_ADDRESS_BYTES);
    addresses.filter_map(|bytes| bytes.try_into().ok()).take(2 * MAX_ADDRESSES).collect()
}

fn within_budget(addresses: impl IntoIterator<Item = Multiaddr>) -> Vec<Multiaddr> {
    let mut room = MAX_ADDRESS_BYTES;
    let fits = |address: &Multiaddr| {
        room.checked_sub(address.len()).inspect(|left| room = *left).is_some()
    };
    addresses.into_iter().filter(fits).take(MAX_ADDRESSES).collect()
}

/// The IP address of a plain TCP or QUIC address; `None` for names and for anything else.
pub(crate) fn direct_ip(address: &Multiaddr) -> Option<IpAddr> {
    let mut parts = address.iter();
    let ip = match parts.next()? {
        Protocol::Ip4(ip) => IpAddr::V4(ip),
        Protocol::Ip6(ip) => IpAddr::V6(ip),
        _ => return None,
    };
    match (parts.next()?, parts.next(), parts.next()) {
        (Protocol::Tcp(1..), None, _) | (Protocol::Udp(1..), Some(Protocol::QuicV1), None) => {
            Some(ip)
        }
        _ => None,
    }
}

/// The way to a device that holds a reservation at a circuit relay.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Circuit {
    pub relay: PeerId,
    /// The relay's own address.
    pub address: Multiaddr,
}

impl Circuit {
    /// Reads `ADDRESS/p2p/RELAY/p2p-circuit`.
    pub fn parse(address: &Multiaddr) -> Option<Self> {
        (address.iter().last()? == Protocol::P2pCircuit).then_some(())?;
        let mut address = address.clone();
        address.pop();
        let Protocol::P2p(relay) = address.pop()? else { return None };
        Some(Self { relay, address })
    }

    pub fn to_address(&self) -> Multiaddr {
        self.address.clone().with(Protocol::P2p(self.relay)).with(Protocol::P2pCircuit)
    }
}

/// How large a range of addresses is taken to have one owner.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Scale {
    /// An IPv4 /16 or an IPv6 /32.
    Operator,
    /// A /24 or a /48.
    Site,
    /// One IPv4 address or a /64.
    Host,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Prefix(IpAddr);

impl Prefix {
    pub fn of(ip: IpAddr, scale: Scale) -> Self {
        let lengths = if ip.is_ipv4() { [16, 24, 32] } else { [32, 48, 64] };
        Self(IpNet::new_assert(ip, lengths[scale as usize]).network())
    }

    /// The first address of the range.
    pub fn ip(self) -> IpAddr {
        self.0
    }

    pub fn to_bytes(self) -> [u8; 16] {
        match self.0 {
            IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
            IpAddr::V6(ip) => ip.octets(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admits(policy: &AddressPolicy, address: &str) -> bool {
        policy.admits(&address.parse().unwrap())
    }

    #[test]
    fn private_addresses_need_local_mode() {
        let local = AddressPolicy { local: true, ..Default::default() };
        for address in [
            "/ip4/127.0.0.1/tcp/1",
            "/ip4/10.1.2.3/udp/1/quic-v1",
            "/ip4/192.168.0.9/tcp/1",
            "/ip4/100.64.0.1/tcp/1",
            "/ip6/::1/tcp/1",
            "/ip6/fd00::1/tcp/1",
            "/ip6/64:ff9b::a00:1/tcp/1",
        ] {
            assert!(!admits(&AddressPolicy::default(), address), "{address}");
            assert!(admits(&local, address), "{address}");
        }
    }

    #[test]
    fn names_and_odd_addresses_are_never_admitted() {
        let local = AddressPolicy { local: true, ..Default::default() };
        for address in [
            "/dns4/example.org/tcp/1",
            "/dnsaddr/example.org",
            "/ip4/169.254.1.1/tcp/80",
            "/ip4/0.0.0.0/tcp/1",
            "/ip4/255.255.255.255/udp/1/quic-v1",
            "/ip6/fe80::1/tcp/1",
            "/ip6/::ffff:127.0.0.1/tcp/1",
            "/ip4/11.0.0.1/tcp/0",
            "/ip4/11.0.0.1/udp/53",
            "/ip4/11.0.0.1/tcp/1/ip4/127.0.0.1/tcp/1",
        ] {
            assert!(!admits(&local, address), "{address}");
        }
    }

    #[test]
    fn a_circuit_is_judged_by_its_relay_and_two_fit_in_a_descriptor() {
        let relay = crate::protocol::identity::test_devices(1, 1)[0].0.peer();
        let through = |address: &str| format!("{address}/p2p/{relay}/p2p-circuit");
        let (policy, public) = (AddressPolicy::default(), through("/ip4/11.0.0.1/udp/1/quic-v1"));
        for address in [
            through("/ip4/10.0.0.1/tcp/1"),
            through("/dns4/example.org/tcp/1"),
            through(&public),
            format!("{public}/ip4/10.0.0.1/tcp/1"),
            "/ip4/11.0.0.1/tcp/1/p2p-circuit".into(),
        ] {
            assert!(!admits(&policy, &address), "{address}");
        }
        assert_eq!(policy.publishable(&vec![public.parse().unwrap(); 3]).len(), 2);
    }

    #[test]
    fn public_ranges_and_their_stand_ins_are_admitted() {
        let campus =
            AddressPolicy { treat_as_public: ranges("198.18.0.0/15"), ..Default::default() };
        assert!(admits(&campus, "/ip4/11.0.0.1/tcp/1"));
        assert!(admits(&campus, "/ip6/2a00::1/udp/1/quic-v1"));
        assert!(admits(&campus, "/ip4/198.19.0.1/tcp/1"));
        assert!(!admits(&campus, "/ip4/10.0.0.1/tcp/1"));
        assert!(!admits(&AddressPolicy::default(), "/ip4/198.19.0.1/tcp/1"));
    }
}
