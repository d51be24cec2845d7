//! `inbox`.

use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use serde_json::json;

use super::args::{InboxArguments, InboxCommand};
use super::context::Context;
use super::earlier::Abandoned;
use super::outlet::show_preparation;
use super::session::Session;
use super::{first_use, follow, listing, mail};
use crate::daemon::Client;
use crate::protocol::error::{Error, ErrorKind, Explain, Result};

pub(super) async fn run(context: &Context, arguments: InboxArguments) -> Result<()> {
    let InboxArguments { command, out, options, quota, detach } = arguments;
    if let Some(InboxCommand::List { new }) = command {
        return mail::list(context, new).await;
    }
    let folder = folder_for_deliveries(&out)?;
    let (output, (options, outlet)) = (context.output, options.check()?);
    let mut session = Session::open_for_transfer(context, None, detach).await?;
    first_use::find_way(&mut session, false).await?;
    listing::ask_first(&mut session).await?;
    let abandoned = Abandoned::find(context, (options, quota));
    let open = async |node: &Client| {
        node.open_inbox(&folder, quota, options, abandoned.ids(), show_preparation(output)).await
    };
    let offer = session.ask(open).await?;
    let _attendance = abandoned.settle(context, &offer.id, &offer.earlier, detach);
    let mut started = json!({ "event": "started", "id": offer.id });
    outlet.hand_over(&mut session, output, &offer, &mut started).await?;
    output.say(format_args!(
        "Anyone who gives it to `spores send --to` can deliver to {}, up to {} in all.",
        folder.display(),
        ByteSize(quota)
    ));
    output.json(&started);
    follow::after_start(context, session, &offer.id, detach).await
}

pub(super) fn folder_for_deliveries(out: &Path) -> Result<PathBuf> {
    if out == "-" {
        let message = "an inbox needs a folder; for one named \"-\", write ./-";
        return Err(Error::new(ErrorKind::Usage, message));
    }
    std::path::absolute(out).explain(ErrorKind::BadPath, "cannot use --out")
}
