//! Choosing the ports to listen on.

use std::io;
use std::net::{IpAddr, Ipv6Addr, TcpListener, UdpSocket};

use libp2p::Multiaddr;
use libp2p::multiaddr::Protocol;

/// Every interface, on any free port.
pub(crate) fn default_addresses() -> Vec<Multiaddr> {
    ["/ip4/0.0.0.0/tcp/0", "/ip4/0.0.0.0/udp/0/quic-v1", "/ip6/::/tcp/0", "/ip6/::/udp/0/quic-v1"]
        .map(|address| address.parse().expect("a literal address"))
        .into()
}

pub(super) fn any_tcp_port() -> Multiaddr {
    Multiaddr::from(std::net::Ipv4Addr::UNSPECIFIED).with(Protocol::Tcp(0))
}

/// The address to listen at. For port 0 that is the port of the last run while it is free, so that
/// descriptors and tickets from before a restart stay good.
pub(super) fn choose(wanted: &Multiaddr, last_run: &[Multiaddr]) -> io::Result<Multiaddr> {
    if port(wanted) != Some(0) {
        return check_free(wanted).map(|()| wanted.clone());
    }
    let mut earlier = last_run.iter().filter(|address| with_port(address, 0) == *wanted);
    Ok(earlier.find(|address| check_free(address).is_ok()).unwrap_or(wanted).clone())
}

/// Whether it is for every IPv6 interface, on a machine whose kernel has no IPv6.
pub(super) fn is_for_missing_ipv6(address: &Multiaddr) -> bool {
    address.iter().next() == Some(Protocol::Ip6(Ipv6Addr::UNSPECIFIED))
        && UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).is_err()
}

pub(super) fn port(address: &Multiaddr) -> Option<u16> {
    address.iter().find_map(|part| match part {
        Protocol::Tcp(port) | Protocol::Udp(port) => Some(port),
        _ => None,
    })
}

pub(super) fn with_port(address: &Multiaddr, port: u16) -> Multiaddr {
    let replace = |part| match part {
        Protocol::Tcp(_) => Protocol::Tcp(port),
        Protocol::Udp(_) => Protocol::Udp(port),
        other => other,
    };
    address.iter().map(replace).collect()
}

/// libp2p sets `SO_REUSEPORT`, so it would silently bind a TCP port that another node holds.
fn check_free(address: &Multiaddr) -> io::Result<()> {
    let mut parts = address.iter();
    let ip = match parts.next() {
        Some(Protocol::Ip4(ip)) => IpAddr::V4(ip),
        Some(Protocol::Ip6(ip)) => IpAddr::V6(ip),
        _ => return Ok(()),
    };
    match parts.next() {
        Some(Protocol::Tcp(port)) => TcpListener::bind((ip, port)).map(drop),
        Some(Protocol::Udp(port)) => UdpSocket::bind((ip, port)).map(drop),
        _ => Ok(()),
    }
}
