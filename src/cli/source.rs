//! What a command is given to act on: a ticket, or a link that has to be looked up.

use std::path::Path;

use super::context::Context;
use super::input;
use super::outlet::show_preparation;
use super::session::Session;
use crate::daemon::system::Clock;
use crate::protocol::endpoint::links::Link;
use crate::protocol::error::Result;
use crate::protocol::proto::TicketKind;

/// The text of the ticket or invitation, and the session if one had to be opened for it.
pub(super) async fn read<'a>(
    context: &'a Context,
    source: Option<&Path>,
    wanted: TicketKind,
) -> Result<(String, Option<Session<'a>>)> {
    let noun = if wanted == TicketKind::Invitation { "invitation" } else { "link or ticket" };
    look_up(context, input::read(context.output, source, noun)?, wanted).await
}

/// The same for a text that has been read.
pub(super) async fn look_up<'a>(
    context: &'a Context,
    text: String,
    wanted: TicketKind,
) -> Result<(String, Option<Session<'a>>)> {
    let Some(link) = Link::find(&text, Clock::start().now(), wanted)? else {
        return Ok((text, None));
    };
    let mut session = Session::open(context).await?;
    let found =
        session.ask(async |node| node.look_up(&link, show_preparation(context.output)).await);
    Ok((found.await?, Some(session)))
}
