//! `send` and `import`.

use std::path::Path;

use serde_json::json;

use super::args::SendArguments;
use super::handing::{Outlet, show_preparation};
use super::output::event;
use super::session::Session;
use super::{Context, follow, input};
use crate::daemon::control::Request;
use crate::daemon::{Offer, Sighting};
use crate::error::{ErrorKind, Explain, Result};
use crate::proto::TicketKind;
use crate::store::open_source;
use crate::transfer::read_reply;

pub(super) async fn run(context: &Context, arguments: SendArguments) -> Result<()> {
    let output = context.output;
    let failure = format!("cannot send {}", arguments.path.display());
    let path = open_source(&arguments.path).and_then(|_| std::path::absolute(&arguments.path));
    let path = path.explain(ErrorKind::BadPath, failure)?.into();
    let outlet = Outlet::new(arguments.ticket.as_deref(), "ticket")?;

    let mut session = Session::open_for_transfer(context, arguments.detach).await?;
    let request = Request::Send { path, rate_limit: arguments.limit_rate };
    let Offer { id, ticket } =
        session.connection.ask_with(&request, show_preparation(output)).await?;
    let mut started = json!({ "event": "started", "id": id });
    if let Err(error) = outlet.deliver(output, &ticket, &mut started) {
        // Nobody could ever take this offer.
        session.ask::<Sighting>(&Request::Cancel { id }).await?;
        return Err(error);
    }
    output.say("Hand the ticket over in private: whoever first gives it to `spores receive` gets the file.");
    output.json(&started);
    follow::after_start(context, session, &id, arguments.detach).await
}

/// It returns at once, unless it has to run the node itself.
pub(super) async fn import(context: &Context, source: &Path) -> Result<()> {
    let reply = input::read(context.output, Some(source), "reply")?;
    read_reply(&reply).map_err(|error| error.explain(TicketKind::Reply))?;
    let mut session = Session::open(context).await?;
    let Sighting { status, .. } = session.ask(&Request::Import { reply }).await?;
    let words = status.safety_words.as_deref().unwrap_or_default();
    let line =
        format!("The reply is in. Safety words (the other side should see the same): {words}");
    context.output.result(&event("imported", &status), line);
    let is_detached = !session.owns_node();
    follow::after_start(context, session, &status.id, is_detached).await
}
