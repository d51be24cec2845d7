//! `contact`.

use serde_json::json;

use super::args::{ContactArguments, ContactCommand};
use super::context::Context;
use super::inbox::folder_for_deliveries;
use super::outlet::show_link;
use super::output::{Output, event, sentence};
use super::session::{Session, find_or_read};
use super::{follow, input, listing};
use crate::protocol::endpoint::Shortage;
use crate::protocol::endpoint::people::{Contact, Recipient};
use crate::protocol::error::{ErrorKind, Result};

pub(super) async fn run(context: &Context, command: ContactCommand) -> Result<()> {
    match command {
        ContactCommand::Invite(contact) => add(context, contact, None).await,
        ContactCommand::Add { contact, source } => {
            let card = input::read(context.output, source.as_deref(), "card")?;
            add(context, contact, Some(card)).await
        }
        ContactCommand::List => list(context).await,
        ContactCommand::Remove { name } => remove(context, &name).await,
    }
}

/// It waits for no network.
async fn add(context: &Context, given: ContactArguments, card: Option<String>) -> Result<()> {
    let (output, folder) = (context.output, folder_for_deliveries(&given.out)?);
    let mut session = Session::open(context).await?;
    listing::ask_first(&mut session).await?;
    let contact = session
        .ask(async |node| node.add_contact(&given.name, card.as_deref(), &folder).await)
        .await?;
    let Contact { name, folder, .. } = &contact;
    match &contact.link {
        Some(link) => {
            let mut started = event("started", &contact);
            show_link(output, link, &mut started)?;
            output.json(&started);
            output.say(format_args!(
                "Show this card to {name} alone, who gives it to `spores contact add`. Once they \
                 have, compare the safety words in `spores contact list`."
            ));
        }
        None => {
            let words = contact.safety_words.as_deref().unwrap_or_default();
            let line = format!("Added {name}. Safety words (they will see the same): {words}");
            output.result(&event("added", &contact), line);
        }
    }
    output.say(format_args!("What {name} sends lands under {folder}."));
    let checkup = session.ask(async |node| node.checkup().get().await).await?;
    let condition = match checkup.shortage {
        Some(Shortage::NoSwarm) => "has joined their swarm (`spores join`), and its node runs",
        _ if session.is_temporary() => {
            "runs its node (`spores node` or `spores ui`) with a network"
        }
        _ if checkup.is_online => return Ok(()),
        _ => "reaches its swarm",
    };
    output.say(format_args!(
        "They can reach you once this device {condition}. What they send before that waits on their device."
    ));
    Ok(())
}

async fn list(context: &Context) -> Result<()> {
    let contacts = match find_or_read(context).await {
        Err(error) if error.kind() == ErrorKind::NoNode => Vec::new(),
        found => found?.0.contacts().get().await?,
    };
    let output = context.output;
    output.json(&json!({ "event": "contacts", "contacts": contacts }));
    if contacts.is_empty() {
        output.say("There are no contacts yet: `spores contact invite NAME` makes a card.");
    }
    contacts.iter().for_each(|contact| describe(output, contact));
    Ok(())
}

fn describe(output: Output, contact: &Contact) {
    let state = format!("{:?}", contact.state).to_lowercase();
    let new = if contact.new > 0 { format!(", {} new", contact.new) } else { String::new() };
    output.line(format_args!("@{}  {state}{new}", contact.name));
    let details = [
        contact.warning.as_deref().map(|warning| format!("Warning: {warning}.")),
        contact.note.as_deref().map(sentence),
        contact.safety_words.as_ref().map(|words| format!("Safety words: {words}")),
        contact.link.as_ref().map(|link| format!("Card: {link}")),
        Some(format!("Folder: {}", contact.folder)),
    ];
    details.iter().flatten().for_each(|line| output.line(format_args!("    {line}")));
}

async fn remove(context: &Context, name: &str) -> Result<()> {
    // Before a node is started, so that a wrong name starts none.
    let known =
        find_or_read(context).await?.0.check_recipient(&Recipient::Contact(name.into())).await;
    known.or_else(
        |error| if error.kind() == ErrorKind::UnknownContact { Err(error) } else { Ok(()) },
    )?;
    let mut session = Session::open(context).await?;
    let id = session.ask(async |node| node.remove_contact(name).await).await?;
    let line = "The contact is removed, and their link has ended. What they sent stays.";
    context.output.result(&json!({ "event": "removed", "id": id }), line);
    if !follow::is_settled_soon(&mut session, &id, follow::CANCEL_LINGER).await {
        context.output.say("The swarm will be told when this device next reaches it.");
    }
    Ok(())
}
