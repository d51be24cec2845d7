//! An invitation to a swarm: its name, or a few of its addresses, as one line of Bech32m (BIP 350).

use std::collections::BTreeSet;

use bech32::primitives::decode::CheckedHrpstring;
use bech32::{Bech32m, Fe32, Fe32IterExt, Hrp};
use libp2p::Multiaddr;
use libp2p::multiaddr::Protocol;
use prost::Message;
use serde::{Deserialize, Serialize};

use super::status::Status;
use crate::protocol::endpoint::transfer::armour::significant;
use crate::protocol::endpoint::transfer::has_link_or_ticket;
use crate::protocol::endpoint::{Shortage, View};
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::identity::Descriptor;
use crate::protocol::proto;
use crate::protocol::relay::sampling::SwarmName;
use crate::protocol::transport::{AddressPolicy, LOCAL, Prefix, Scale};
use crate::protocol::transport::{direct_ip, has_name, is_quic, without_peer};

const PREFIX: &str = "sporeswarm";
const START: &str = "sporeswarm1";
const VERSION: u8 = 1;
/// The version, and the length of the body.
const HEADER_LEN: usize = 2;
const CHECKSUM_CHARS: usize = 6;
const MAX_ADDRESSES: usize = 3;

pub(crate) const ONE_STRANGER: &str = "Whoever gives you both a link and an invitation can choose \
    all your relays, and so identify you. If that is a stranger, take an invitation from someone else.";

pub(crate) const MERGING: &str = "This device is in a swarm already. If that is another one, joining \
    both merges them for everyone, and for good.";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct SwarmInvitation {
    pub name: Option<SwarmName>,
    pub addresses: Vec<Multiaddr>,
}

impl SwarmInvitation {
    /// A name says nothing of who made the invitation. Addresses may: a relay can give each caller
    /// another, so they are left out unless they are needed or asked for.
    pub(super) fn of(view: View, by_address: bool) -> Result<Self> {
        let sampling = view.relay.sampling();
        let name = sampling.seeds.name.clone().filter(|_| !by_address);
        if name.is_some() {
            return Ok(Self { name, addresses: Vec::new() });
        }
        let own = Some(view.relay.descriptor()).filter(|_| view.relay.is_listed());
        let mut known: Vec<_> = sampling.seeds.sound().cloned().collect();
        let (first, last) = if sampling.seeds.is_founder() { (own, None) } else { (None, own) };
        known.extend(first.into_iter().chain(view.relays()).chain(last).filter_map(way_to));
        let invitation = Self::by_addresses(known);
        if invitation.addresses.is_empty() {
            let message = match sampling.has_swarm() {
                true => "no node of this swarm is known that can be reached directly".into(),
                false => Shortage::NoSwarm.to_string(),
            };
            return Err(Error::new(ErrorKind::NoSwarm, message));
        }
        Ok(invitation)
    }

    /// Whether a text is meant to hold an invitation, sound or not.
    pub fn is_meant(text: &str) -> bool {
        significant(text).to_ascii_lowercase().contains(START)
    }

    /// The invitation in a text, if it has one. Only its letters and digits count, in either case.
    pub fn find(text: &str) -> Result<Option<Self>> {
        let text = significant(text).to_ascii_lowercase();
        let mut found = text.match_indices(START).map(|(place, _)| Self::read(&text[place..]));
        let first = found.next();
        let first = match found.all(|other| Some(&other) == first.as_ref()) {
            true => first.transpose(),
            false => Err("is one of several in this text: keep only the one that you want"),
        };
        first.map_err(|problem| {
            Error::new(ErrorKind::BadTicket, format!("the invitation {problem}"))
        })
    }

    /// The same for a text that should have one.
    pub fn find_or_explain(text: &str) -> Result<Self> {
        let problem = match has_link_or_ticket(text) {
            true => "this is a link or a ticket, which names no swarm and is for `spores receive`",
            false => "there is none in this text",
        };
        let message = format!("an invitation to a swarm starts with \"{START}\": {problem}");
        Self::find(text)?.ok_or(Error::new(ErrorKind::BadTicket, message))
    }

    /// What its maker should know.
    pub fn caution(&self) -> Option<&'static str> {
        (!self.addresses.is_empty()).then_some(
            "Its addresses may show who made it, so do not hand it over with a link that is to be anonymous.",
        )
    }

    /// Whether a device that stands so could be in another swarm. Only names can be compared, and
    /// a second name is refused.
    pub fn may_merge(&self, status: &Status) -> bool {
        status.relays_known > 0 && (self.name.is_none() || status.swarm_name.is_none())
    }

    /// Whether it can be used only in `local` mode.
    pub fn is_local(&self, policy: &AddressPolicy) -> bool {
        let is_private = |address: &Multiaddr| {
            direct_ip(&without_peer(address)).is_some_and(|ip| !policy.admits_ip(ip))
        };
        self.name.is_none() && !self.addresses.is_empty() && self.addresses.iter().all(is_private)
    }

    pub fn to_text(&self) -> String {
        let body = self.to_body();
        let bytes = [&[VERSION, body.len() as u8], &body[..]].concat();
        bech32::encode::<Bech32m>(Hrp::parse_unchecked(PREFIX), &bytes).expect("it is short enough")
    }

    /// One from each range of addresses first. Those that work only on this machine go last.
    fn by_addresses(known: Vec<Multiaddr>) -> Self {
        let (mut ranges, mut hosts) = (BTreeSet::new(), BTreeSet::new());
        let mut known: Vec<_> =
            known.into_iter().filter(|a| hosts.insert(without_peer(a))).collect();
        known.retain(is_usable);
        known.sort_by_cached_key(|address| match direct_ip(&without_peer(address)) {
            Some(ip) => (ip.is_loopback(), !ranges.insert(Prefix::of(ip, Scale::Operator))),
            None => (false, false),
        });
        let mut invitation = Self::default();
        for address in known {
            invitation.addresses.push(address);
            if invitation.addresses.len() > MAX_ADDRESSES
                || invitation.to_body().len() > u8::MAX.into()
            {
                invitation.addresses.pop();
            }
        }
        invitation
    }

    fn to_body(&self) -> Vec<u8> {
        let name = self.name.as_ref().map(SwarmName::to_string).unwrap_or_default();
        let addresses = self.addresses.iter().map(Multiaddr::to_vec).collect();
        proto::SwarmInvitation { name, addresses }.encode_to_vec()
    }

    /// Other text may follow it.
    fn read(text: &str) -> Result<Self, &'static str> {
        const CUT: &str = "is cut short or mistyped: copy all of it again";
        const DAMAGED: &str = "is damaged or mistyped: its checksum does not match; copy it again";
        const NEWER: &str = "comes from a newer version of SPORES: upgrade to open it";
        let letters = text[START.len()..].chars().map_while(|c| Fe32::from_char(c).ok());
        let length = letters.fes_to_bytes().nth(HEADER_LEN - 1).ok_or(CUT)?;
        let chars = (8 * (HEADER_LEN + usize::from(length))).div_ceil(5);
        let text = text.get(..START.len() + chars + CHECKSUM_CHARS).ok_or(CUT)?;
        let sound = CheckedHrpstring::new::<Bech32m>(text).map_err(|_| DAMAGED)?;
        let [VERSION, _, body @ ..] = &Vec::from_iter(sound.byte_iter())[..] else {
            return Err(NEWER);
        };
        let body = proto::SwarmInvitation::decode(body).map_err(|_| NEWER)?;
        let addresses = body.addresses.into_iter().filter_map(|bytes| bytes.try_into().ok());
        let addresses: Vec<_> = addresses.filter(is_usable).take(MAX_ADDRESSES).collect();
        match SwarmName::parse(&body.name).ok() {
            None if addresses.is_empty() => Err("names nothing that this version can join by"),
            name => Ok(Self { name, addresses }),
        }
    }
}

impl std::fmt::Display for SwarmInvitation {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        let hosts = Vec::from_iter(self.addresses.iter().map(|a| without_peer(a).to_string()));
        let named = self.name.iter().map(|name| format!("named \"{name}\""));
        let placed = (!hosts.is_empty()).then(|| format!("at {}", hosts.join(", ")));
        write!(formatter, "the swarm {}", Vec::from_iter(named.chain(placed)).join(", "))
    }
}

fn is_usable(address: &Multiaddr) -> bool {
    has_name(address) || LOCAL.admits(&without_peer(address))
}

/// TCP over IPv4 comes first, since it works for everyone and through a proxy.
fn way_to(relay: &Descriptor) -> Option<Multiaddr> {
    let rank = |address: &Multiaddr| {
        direct_ip(address).map(|ip| (ip.is_loopback(), is_quic(address), ip.is_ipv6()))
    };
    let direct = relay.contact.addresses.iter().filter(|address| rank(address).is_some());
    Some(direct.min_by_key(|address| rank(address))?.clone().with(Protocol::P2p(relay.peer())))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::endpoint::transfer::Link;
    use crate::protocol::proto::TicketKind;

    fn at(hosts: &[&str]) -> SwarmInvitation {
        let peer = crate::protocol::identity::test_devices(1, 1)[0].0.peer();
        let address = |host| format!("/{host}/tcp/4001/p2p/{peer}").parse().unwrap();
        SwarmInvitation::by_addresses(hosts.iter().map(address).collect())
    }

    #[test]
    fn addresses_come_from_different_ranges_and_always_fit() {
        let hosts =
            ["ip4/127.0.0.1", "ip4/11.0.0.1", "ip4/11.0.9.1", "ip4/12.0.0.1", "dns/a.example"];
        assert_eq!(at(&hosts), at(&[hosts[1], hosts[3], hosts[4]]));
        let long = format!("dns/{}", "a".repeat(230));
        assert_eq!(at(&[&long, "ip4/169.254.169.254", hosts[1]]), at(&[hosts[1]]));
    }

    #[test]
    fn it_is_found_in_a_mail_beside_a_link() {
        let link = Link::new(TicketKind::Offer, 0, [1; 16], [2; 16]);
        let named = SwarmInvitation { name: SwarmName::parse("club").ok(), addresses: vec![] };
        for invitation in [named, at(&["ip4/11.0.0.1", "ip6/2a00::1"])] {
            let text = invitation.to_text();
            let (start, end) = text.split_at(20);
            let mail = format!(
                "Join \u{201c}{start}\r\n> {}\u{201d}, get {}",
                end.to_uppercase(),
                link.to_text()
            );
            assert_eq!(SwarmInvitation::find(&mail).unwrap(), Some(invitation));
            assert!(Link::parse(&mail).unwrap() == link && !Link::is_meant(&text));
        }
        assert_eq!(SwarmInvitation::find(&link.to_text()).unwrap(), None);
    }

    #[test]
    fn every_typo_and_every_cut_is_an_error() {
        let text = at(&["ip4/11.0.0.1"]).to_text();
        for place in START.len()..text.len() {
            let other = if &text[place..=place] == "q" { "p" } else { "q" };
            let mistyped = [&text[..place], other, &text[place + 1..]].concat();
            for wrong in [&mistyped, &text[..place]] {
                let error = SwarmInvitation::find(wrong).unwrap_err().to_string();
                assert!(error.contains("mistyped"), "{error}");
            }
        }
        let two = text + &at(&["ip4/12.0.0.1"]).to_text();
        assert!(SwarmInvitation::find(&two).unwrap_err().to_string().contains("several"));
    }
}
