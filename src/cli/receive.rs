//! `receive`.

use std::path::Path;

use bytesize::ByteSize;
use serde_json::json;

use super::args::ReceiveArguments;
use super::handing::{Outlet, show_preparation};
use super::session::Session;
use super::{Context, follow, input};
use crate::daemon::Offer;
use crate::daemon::control::Request;
use crate::daemon::system::Clock;
use crate::error::{Error, ErrorKind, Explain, Result};
use crate::store::safe_name;
use crate::transfer::Ticket;

pub(super) async fn run(context: &Context, arguments: ReceiveArguments) -> Result<()> {
    let output = context.output;
    if arguments.out == Path::new("-") {
        return Err(Error::new(
            ErrorKind::Usage,
            "--out takes a folder; for one named \"-\", write ./-",
        ));
    }
    let source = arguments.source.as_deref();
    let ticket = Ticket::parse(&input::read(output, source, "ticket")?)?;
    ticket.check_time(Clock::start().now())?;
    let (name, size) = (safe_name(&ticket.summary.name, 0), ticket.summary.size);
    output.say(format_args!("On offer: \"{name}\", {}.", ByteSize(size)));
    let reply =
        arguments.reply.as_deref().map(|path| Outlet::new(Some(path), "reply")).transpose()?;
    if !arguments.yes
        && !input::confirm(output, "Receive it?", source.is_none_or(|path| path == "-"))?
    {
        let message = "declined: nothing was received, and the ticket is still good";
        return Err(Error::new(ErrorKind::Cancelled, message));
    }

    let mut session = Session::open_for_transfer(context, arguments.detach).await?;
    let folder =
        std::path::absolute(&arguments.out).explain(ErrorKind::BadPath, "cannot use --out")?;
    let (ticket, folder) = (ticket.to_text(), folder.into());
    let mut started = json!({ "event": "started", "name": name, "bytes_total": size });
    let id = match reply {
        None => session.ask(&Request::Receive { ticket, folder }).await?,
        Some(outlet) => {
            let request = Request::ReceiveByHand { ticket, folder };
            let Offer { id, ticket } =
                session.connection.ask_with(&request, show_preparation(output)).await?;
            outlet.deliver(output, &ticket, &mut started)?;
            output.say("Carry the reply to the sender, who gives it to `spores import`.");
            id
        }
    };
    started["id"] = id.clone().into();
    output.json(&started);
    follow::after_start(context, session, &id, arguments.detach).await
}
