//! What a command is given to act on: a ticket, or a link that has to be looked up.

use std::path::Path;

use super::context::Context;
use super::outlet::show_preparation;
use super::session::Session;
use super::{first_use, input, listing};
use crate::daemon::system::Clock;
use crate::protocol::endpoint::transfer::Way;
use crate::protocol::endpoint::transfer::{Link, has_link_or_ticket};
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::node::SwarmInvitation;
use crate::protocol::proto::TicketKind;

/// The text of the ticket or invitation, and the session if one had to be opened for it.
pub(super) async fn read<'a>(
    context: &'a Context,
    source: Option<&Path>,
    wanted: TicketKind,
) -> Result<(String, Option<Session<'a>>)> {
    let noun = if wanted == TicketKind::Invitation { "invitation" } else { "link or ticket" };
    look_up(context, input::read(context.output, source, noun)?, wanted, false).await
}

/// The same for a text that has been read. `is_agreed`: a swarm that it invites to is joined unasked.
pub(super) async fn look_up<'a>(
    context: &'a Context,
    text: String,
    wanted: TicketKind,
    is_agreed: bool,
) -> Result<(String, Option<Session<'a>>)> {
    if SwarmInvitation::is_meant(&text) && !has_link_or_ticket(&text) {
        let message = "this is an invitation to a swarm, which is for `spores join`";
        return Err(Error::new(ErrorKind::BadTicket, message));
    }
    let (link, way) = (Link::find(&text, Clock::start().now(), wanted)?, Way::of(wanted));
    let mut session = None;
    if let Some(swarm) = SwarmInvitation::find(&text)?.filter(|_| way == Way::Swarm) {
        first_use::take_invitation(session.insert(Session::open(context).await?), swarm, is_agreed)
            .await?;
    }
    let Some(link) = link else { return Ok((text, session)) };
    let mut session = Session::reuse(context, session).await?;
    if way == Way::Swarm {
        first_use::find_way(&mut session, false).await?;
    }
    // A link's maker can see a look-up. An invitation is the user's own.
    if way == Way::Swarm && wanted != TicketKind::Invitation {
        listing::ask_first(&mut session).await?;
    }
    let found =
        session.ask(async |node| node.look_up(&link, way, show_preparation(context.output)).await);
    Ok((found.await?, Some(session)))
}
