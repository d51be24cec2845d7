//! An address to listen at or to join by, as people type and paste it.

use std::net::{IpAddr, SocketAddr};

use libp2p::Multiaddr;
use libp2p::multiaddr::Protocol;

use crate::protocol::text::bare;

pub(super) const ADDRESS_EXAMPLE: &str = "/ip4/203.0.113.7/tcp/4001";

/// Takes a multiaddr, or `host:port` for TCP. An error shows the address put right, if it can.
pub(crate) fn parse_address(given: &str) -> Result<Multiaddr, String> {
    let text = bare(given).trim_end_matches('/');
    let address = read_multiaddr(text).or_else(|| read_host_and_port(text));
    address.ok_or_else(|| format!("\"{given}\" is not a TCP or QUIC address{}", advice(text)))
}

/// Takes `socks5://HOST:PORT`. No error repeats the text, which may hold a password.
pub(super) fn parse_proxy(given: &str) -> Result<SocketAddr, &'static str> {
    let text = bare(given).trim_end_matches('/').to_ascii_lowercase();
    let place = match text.split_once("://") {
        Some(("socks5" | "socks5h", place)) => place,
        Some(_) => return Err("only SOCKS5 is spoken"),
        None => &text,
    };
    match place.replacen("localhost:", "127.0.0.1:", 1).parse::<SocketAddr>() {
        Ok(proxy) if proxy.port() > 0 => Ok(proxy),
        _ if place.contains('@') => {
            Err("it takes no user or password, since each role has its own")
        }
        _ => Err("it needs a port, and an IP address or localhost, since no name is looked up"),
    }
}

fn advice(text: &str) -> String {
    let numbers = || text.split(['/', ':', ' ']).filter_map(|word| word.parse::<u64>().ok());
    if text.contains(',') {
        ": give each address by itself".into()
    } else if numbers().any(|number| number > u16::MAX.into()) {
        format!(": a port is at most {}", u16::MAX)
    } else if let Ok(port) = text.trim_start_matches(':').parse::<u16>() {
        format!(": put a host before the port; to listen on any, write 0.0.0.0:{port}")
    } else {
        guess(text)
            .map_or(format!(" such as {ADDRESS_EXAMPLE}"), |to| format!("; did you mean {to}?"))
    }
}

fn read_multiaddr(text: &str) -> Option<Multiaddr> {
    let mut folded = String::new();
    for part in text.split('/').filter(|part| !part.is_empty()) {
        // Case matters only in a peer id.
        let is_peer = folded.ends_with("/p2p") || folded.ends_with("/ipfs");
        folded += &format!("/{}", if is_peer { part.into() } else { part.to_ascii_lowercase() });
    }
    let address: Multiaddr = folded.parse().ok()?;
    let is_transport =
        |part| matches!(part, Protocol::Tcp(_) | Protocol::QuicV1 | Protocol::Dnsaddr(_));
    address.iter().any(is_transport).then(|| address.clone())
}

fn read_host_and_port(text: &str) -> Option<Multiaddr> {
    let (host, port) = text.strip_prefix("tcp://").unwrap_or(text).rsplit_once(':')?;
    let inner = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
    // Without brackets, the last group of an IPv6 address would pass for a port.
    let host = read_host(inner.or((!host.contains(':')).then_some(host))?)?;
    Some(Multiaddr::from(host).with(Protocol::Tcp(port.parse().ok()?)))
}

fn read_host(text: &str) -> Option<Protocol<'static>> {
    let is_label = |label: &str| {
        !label.is_empty() && label.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
    };
    let is_name = text.split('.').all(is_label)
        && text.rsplit('.').next()?.contains(|c: char| c.is_ascii_alphabetic());
    let name = is_name.then(|| Protocol::Dns(text.to_ascii_lowercase().into()));
    text.parse::<IpAddr>().ok().map(Protocol::from).or(name)
}

/// From whatever looks like a host, a port and a transport.
fn guess(text: &str) -> Option<Multiaddr> {
    let parts = || text.split(['/', '[', ']', ' ']);
    let words = || parts().flat_map(|part| part.split(':'));
    let is_host = |word: &&str| word.contains(['.', ':']) || *word == "localhost";
    let host = parts().chain(words()).filter(is_host).find_map(read_host)?;
    let ports =
        if matches!(host, Protocol::Ip6(_)) { parts().collect() } else { Vec::from_iter(words()) };
    let port =
        ports.iter().find_map(|word| word.trim_start_matches(':').parse().ok()).unwrap_or(4001);
    let address = Multiaddr::from(host);
    let address = match text.contains("udp") || text.contains("quic") {
        true => address.with(Protocol::Udp(port)).with(Protocol::QuicV1),
        false => address.with(Protocol::Tcp(port)),
    };
    Some(
        words()
            .filter_map(|word| word.parse().ok())
            .map(Protocol::P2p)
            .take(1)
            .fold(address, Multiaddr::with),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    const PEER: &str = "12D3KooWDpJ7As7BWAwRMfu1VU2WCqNjvq387JEYKDBj4kx6nXTN";

    #[test]
    fn what_can_mean_only_one_address_works() {
        let (plain, full) =
            ("/ip4/10.0.0.1/tcp/4001", format!("/ip4/10.0.0.1/tcp/4001/p2p/{PEER}"));
        for (typed, meant) in [
            ("10.0.0.1:4001", plain),
            ("tcp://10.0.0.1:4001/", plain),
            ("/ip4/10.0.0.1/tcp/4001.", plain),
            ("\u{201c}/IP4/10.0.0.1/TCP/4001/\u{201d},\r\n", plain),
            ("ip4/10.0.0.1//tcp/4001", plain),
            (&format!("<{full}>."), &full),
            ("[2001:db8::1]:4001", "/ip6/2001:db8::1/tcp/4001"),
            ("Swarm.example:4001", "/dns/swarm.example/tcp/4001"),
        ] {
            assert_eq!(parse_address(typed).unwrap().to_string(), meant);
        }
    }

    #[test]
    fn anything_else_is_shown_put_right() {
        for (typed, meant) in [
            ("10.0.0.1", "/ip4/10.0.0.1/tcp/4001"),
            ("/ip4/10.0.0.1:5000", "/ip4/10.0.0.1/tcp/5000"),
            ("http://swarm.example:5000/", "/dns/swarm.example/tcp/5000"),
            ("/ip4/swarm.example/tcp/5000", "/dns/swarm.example/tcp/5000"),
            ("/ip4/10.0.0.1/udp/5000/quic", "/ip4/10.0.0.1/udp/5000/quic-v1"),
            ("2001:db8::1:5000", "/ip6/2001:db8::1:5000/tcp/4001"),
            (&format!("10.0.0.1:5000/p2p/{PEER}"), &format!("/ip4/10.0.0.1/tcp/5000/p2p/{PEER}")),
        ] {
            let error = parse_address(typed).unwrap_err();
            assert!(error.ends_with(&format!("did you mean {meant}?")), "{error}");
        }
    }

    #[test]
    fn a_proxy_is_an_address_and_never_a_name_to_look_up() {
        for typed in ["socks5://127.0.0.1:9050", "SOCKS5H://localhost:9050/ ", "127.0.0.1:9050"] {
            assert_eq!(parse_proxy(typed), Ok(([127, 0, 0, 1], 9050).into()));
        }
        for (typed, cause) in [
            ("http://127.0.0.1:8080", "SOCKS5"),
            ("socks5://me:secret@127.0.0.1:9050", "password"),
            ("socks5://tor.example:9050", "name"),
            ("socks5://127.0.0.1", "port"),
        ] {
            assert!(parse_proxy(typed).unwrap_err().contains(cause), "{typed}");
        }
    }

    #[test]
    fn what_cannot_be_put_right_is_explained() {
        for (typed, advice) in [
            ("10.0.0.256:1", ADDRESS_EXAMPLE),
            ("10.0.0.1:1,10.0.0.2:2", "by itself"),
            ("10.0.0.1:99999", "at most 65535"),
            (":4200", "write 0.0.0.0:4200"),
        ] {
            assert!(parse_address(typed).unwrap_err().ends_with(advice), "{typed}");
        }
    }
}
