//! Saying what a pasted text is, with no network.

use serde::Serialize;

use crate::daemon::parse_address;
use crate::protocol::endpoint::transfer::armour;
use crate::protocol::endpoint::transfer::{Link, has_link_or_ticket};
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::node::{ONE_STRANGER, SwarmInvitation};
use crate::protocol::proto::TicketKind;

#[derive(Serialize)]
pub(super) struct Reading {
    kind: Kind,
    /// Beside a link or a ticket too.
    has_invitation: bool,
    is_link: bool,
    words: String,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    Offer,
    Nearby,
    Inbox,
    Card,
    Reply,
    Squad,
    Swarm,
}

/// `None` if it is none of ours.
pub(super) fn identify(text: &str) -> Result<Option<Reading>> {
    let is_link = Link::is_meant(text);
    if !has_link_or_ticket(text) {
        let is_meant = SwarmInvitation::is_meant(text);
        let swarm = if is_meant { Some(read_swarm(text)?) } else { read_swarm(text).ok() };
        let words = |swarm: SwarmInvitation| {
            let asked =
                swarm.name.as_ref().map(|_| " To find it, this device asks the IPFS network.");
            format!("This leads into {swarm}.{}", asked.unwrap_or_default())
        };
        let reading = |words| Reading { kind: Kind::Swarm, has_invitation: true, is_link, words };
        return Ok(swarm.map(words).map(reading));
    }
    let kind = match is_link {
        true => Link::parse(text).map_err(|error| error.explain_link())?.kind,
        false => armour::kind_of(text)?,
    };
    let (kind, what) = match kind {
        TicketKind::Nearby => {
            (Kind::Nearby, "offers files from a device nearby, which is not anonymous")
        }
        TicketKind::Inbox => (Kind::Inbox, "leads to someone's inbox, to which you can deliver"),
        TicketKind::Personal => {
            (Kind::Card, "is someone's card, by which you add them as a contact")
        }
        TicketKind::Reply => {
            (Kind::Reply, "is a reply to an offer of yours, and lets the transfer begin")
        }
        TicketKind::Invitation => (
            Kind::Squad,
            "pairs this device with another. Use it only if that device is yours: it will know this one",
        ),
        _ => (Kind::Offer, "offers files or a note. You see what they are before you accept"),
    };
    let mut words = format!("This {} {what}.", if is_link { "link" } else { "text" });
    let swarm = SwarmInvitation::find(text)?;
    words.extend(
        swarm.iter().map(|swarm| format!(" Beside it is an invitation to {swarm}. {ONE_STRANGER}")),
    );
    Ok(Some(Reading { kind, has_invitation: swarm.is_some(), is_link, words }))
}

/// An invitation, or addresses.
pub(super) fn read_swarm(text: &str) -> Result<SwarmInvitation> {
    let words = text.split(|c: char| c.is_whitespace() || c == ',').filter(|word| !word.is_empty());
    let is_ours = SwarmInvitation::is_meant(text) || has_link_or_ticket(text);
    match words.map(parse_address).collect::<Result<Vec<_>, _>>() {
        Ok(addresses) if !addresses.is_empty() => Ok(SwarmInvitation { name: None, addresses }),
        Err(problem) if !is_ours && text.contains([':', '/']) => {
            Err(Error::new(ErrorKind::Usage, problem))
        }
        _ => SwarmInvitation::find_or_explain(text),
    }
}
