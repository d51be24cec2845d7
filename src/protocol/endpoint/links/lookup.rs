//! What a user is told of a link that was looked up.

use prost::Message;

use super::request::Finding;
use crate::protocol::endpoint::transfer::Link;
use crate::protocol::endpoint::transfer::armour;
use crate::protocol::endpoint::view::{Shortage, View};
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::proto::{self, Outcome, TicketKind, link_content::Kind};

const NO_SWARM: &str = "this device has no swarm, and a link names none: join the sender's, which \
    is the public swarm (`spores join --public`) or needs an invitation (`spores join INVITATION`). \
    Take that from someone whom you trust, not from a stranger who gave you the link: whoever picks \
    all your relays can identify you. A sender who is nearby can make a link that needs no swarm, and \
    is not anonymous (--nearby)";

const NO_SWARM_TO_PAIR: &str = "this device has no swarm, and a link names none: join that of your \
    other device first (`spores join`), or invite it by a ticket (`spores squad invite --ticket FILE`)";

/// Fails if the link could not be looked up, however long one waited.
pub(super) fn check(view: View, link: &Link) -> Result<()> {
    let wanted = if link.kind == TicketKind::Nearby { TicketKind::Offer } else { link.kind };
    link.check(view.now, wanted).map_err(|error| error.explain_link())?;
    if !view.relay.sampling().has_swarm() {
        let message = if link.kind == TicketKind::Invitation { NO_SWARM_TO_PAIR } else { NO_SWARM };
        return Err(Error::new(ErrorKind::NoSwarm, message));
    }
    view.check_clock()
}

/// The text of the ticket or invitation that was found.
pub(super) fn read(view: View, link: &Link, finding: Finding) -> Result<String> {
    let (kind, problem) = match finding {
        Finding::Found(record) => match link.locator().open(&record) {
            Some(Kind::Body(body)) => return Ok(armour::wrap(&with_link(body, link))),
            Some(Kind::Ended(outcome)) => ending(outcome),
            _ => (
                ErrorKind::BadTicket,
                "the link leads to something that it cannot open: ask for a new one",
            ),
        },
        Finding::Nothing => (
            ErrorKind::NotFound,
            "the link was not found: its owner may not have been online since making it, or for \
             weeks, or it may belong to another swarm",
        ),
        Finding::NoAnswer => {
            let cause = view.check_swarm().err().unwrap_or(Shortage::NoAnswer);
            let message =
                format!("the link could not be looked up in a minute ({cause}): try again");
            return Err(Error::new(ErrorKind::Unreachable, message));
        }
    };
    Err(Error::new(kind, problem))
}

/// A ticket remembers its link, so that it can be read again if its tail does not work.
pub(crate) fn with_link(body: Vec<u8>, link: &Link) -> Vec<u8> {
    let link = if link.kind == TicketKind::Invitation { String::new() } else { link.to_text() };
    [body, proto::Ticket { link, ..Default::default() }.encode_to_vec()].concat()
}

fn ending(outcome: i32) -> (ErrorKind, &'static str) {
    match Outcome::try_from(outcome).unwrap_or_default() {
        Outcome::Complete | Outcome::Declined => (
            ErrorKind::TicketUsed,
            "the link has already been used; if that was not you, tell the sender",
        ),
        Outcome::Expired => (ErrorKind::Expired, "the link has expired: ask for a new one"),
        Outcome::SourceChanged => {
            (ErrorKind::SourceChanged, "a file behind the link was changed: it must be sent again")
        }
        _ => (ErrorKind::Cancelled, "the link was withdrawn by its owner"),
    }
}
