//! `receive`.

use serde_json::json;

use super::args::ReceiveArguments;
use super::context::Context;
use super::destination::Destination;
use super::outlet::{FROM_STORE, Outlet, show_preparation};
use super::output::Output;
use super::session::Session;
use super::{first_use, follow, input, listing, source};
use crate::daemon::system::Clock;
use crate::daemon::{Client, HandReply, LINGER};
use crate::protocol::endpoint::transfer::Link;
use crate::protocol::endpoint::transfer::{Ticket, Way, armour};
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::proto::TicketKind;

pub(super) async fn run(context: &Context, arguments: ReceiveArguments) -> Result<()> {
    let output = context.output;
    let source = arguments.source.as_deref();
    let given = input::read(output, source, "link or ticket")?;
    // An earlier command may have ended after the transfer had completed, and before printing it.
    if let Some(result) =
        Destination::of_used_link(context, &arguments, &given)?.and_then(|d| d.hand_out(output))
    {
        return result;
    }
    let way = choose_way(output, &arguments, &given)?;
    let (text, session) = source::look_up(context, given, way.kind(), arguments.yes).await?;
    let ticket = Ticket::parse(&text)?;
    ticket.check_way(way)?;
    let summary = ticket.summary()?;
    let destination = Destination::of_ticket(context, &arguments, &ticket)?;
    if let Some(result) = destination.hand_out(output) {
        return result;
    }
    ticket.check_time(Clock::start().now())?;
    output.say(format_args!("On offer: {summary}."));
    let reply =
        arguments.reply.as_deref().map(|path| Outlet::new(Some(path), "reply")).transpose()?;
    if !arguments.yes
        && !input::confirm(output, "Receive it?", source.is_none_or(|path| path == "-"))?
    {
        return decline(context, session, &ticket, way, reply.is_none()).await;
    }

    let mut session = Session::open_for_transfer(context, session, arguments.detach).await?;
    if way == Way::Swarm {
        first_use::find_way(&mut session, false).await?;
        listing::ask_first(&mut session).await?;
    }
    let (ticket, folder) = (ticket.to_text(), destination.folder());
    let mut started = json!({
        "event": "started", "name": summary.name, "bytes_total": summary.size, "entries": summary.entries,
    });
    let id = match reply {
        None => session.ask(async |node| node.accept(&ticket, folder, way).await).await?,
        Some(outlet) => {
            let reply = async |node: &Client| {
                node.accept_by_hand(&ticket, folder, show_preparation(output)).await
            };
            let HandReply { id, text, offline } = session.ask(reply).await?;
            outlet.deliver(output, &text, &mut started)?;
            if offline {
                output.warn(FROM_STORE);
            }
            output.say("Carry the reply to the sender, who gives it to `spores import`.");
            id
        }
    };
    let earlier = session.ask(async |node| node.transfer(&id).get().await).await?.folder;
    if let Some(earlier) = earlier.filter(|earlier| !destination.ends_up_from(earlier.as_ref())) {
        output.warn(format_args!(
            "Transfer {id} is already receiving this into {}, and goes on there.",
            earlier.display()
        ));
    }
    started["id"] = id.clone().into();
    output.json(&started);
    if arguments.detach {
        return follow::after_start(context, session, &id, true).await;
    }
    follow::until_end(context, session, &id, None, |status| destination.conclude(output, status))
        .await
}

/// Only the flag, or an answer to a question about it, has a transfer go nearby. `--yes` does not.
fn choose_way(output: Output, arguments: &ReceiveArguments, text: &str) -> Result<Way> {
    let kind = Link::parse(text).map(|link| link.kind);
    let is_nearby = kind == Ok(TicketKind::Nearby);
    if arguments.nearby && (kind == Ok(TicketKind::Offer) || armour::has_marker(text)) {
        let message =
            "this was not made with --nearby, and goes through a swarm: leave the flag out";
        return Err(Error::new(ErrorKind::BadTicket, message));
    }
    let may_ask =
        is_nearby && input::is_attended(output) && !arguments.yes && arguments.reply.is_none();
    if !arguments.nearby && !may_ask {
        return Ok(Way::Swarm);
    }
    output.warn(first_use::NOT_ANONYMOUS);
    match arguments.nearby
        || input::confirm(output, "This link is for a device nearby. Connect to it?", false)?
    {
        true => Ok(Way::Nearby),
        false => Err(Error::new(
            ErrorKind::Cancelled,
            "nothing was dialled, and the sender was not told",
        )),
    }
}

/// Someone who carries replies by hand may not want anything sent, so then the sender is not told.
async fn decline<'a>(
    context: &'a Context,
    earlier: Option<Session<'a>>,
    ticket: &Ticket,
    way: Way,
    may_tell: bool,
) -> Result<()> {
    let tell = async {
        let mut session = Session::reuse(context, earlier).await?;
        let id = session.ask(async |node| node.decline(&ticket.to_text(), way).await).await?;
        follow::linger(context.output, &mut session, &id, LINGER).await;
        Ok::<_, Error>(())
    };
    let message = match may_tell && tell.await.is_ok() {
        true => "declined: nothing was received, and the offer ends",
        false => "declined: nothing was received; the sender was not told",
    };
    Err(Error::new(ErrorKind::Cancelled, message))
}
