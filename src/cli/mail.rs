//! `inbox list` and `history clear`.

use std::time::{Duration, UNIX_EPOCH};

use bytesize::ByteSize;
use serde_json::json;

use super::context::Context;
use super::output::{Output, event};
use super::session::{Session, find_or_read};
use crate::protocol::endpoint::people::{Conversation, Mail};
use crate::protocol::endpoint::transfer::Direction;
use crate::protocol::error::Result;

/// As much of an id as is shown.
const SHORT_ID: usize = 8;

pub(super) async fn list(context: &Context, only_new: bool) -> Result<()> {
    let (output, (node, is_running)) = (context.output, find_or_read(context).await?);
    let mut conversations = node.conversations().get().await?;
    conversations.retain(|whole| !only_new || whole.deliveries.iter().any(|mail| mail.new));
    conversations.iter().for_each(|conversation| show(output, conversation));
    if conversations.is_empty() {
        output.say(if only_new { "Nothing is new." } else { "Nothing has come." });
    }
    if !is_running {
        output.say("No node is running, so nothing comes: start one with `spores node`.");
    }
    let all = conversations.into_iter().flat_map(|conversation| conversation.deliveries);
    let new: Vec<_> = all.filter(|mail| mail.new).map(|mail| mail.id).collect();
    if !new.is_empty() {
        Session::open(context).await?.ask(async |node| node.mark_read(new.clone()).await).await?;
    }
    Ok(())
}

pub(super) async fn clear(context: &Context) -> Result<()> {
    find_or_read(context).await?;
    Session::open(context).await?.ask(async |node| node.clear_history().await).await?;
    context.output.result(&json!({ "event": "cleared" }), "The history is empty. The files stay.");
    Ok(())
}

fn show(output: Output, conversation: &Conversation) {
    let (id, mut object) = (&conversation.id[..SHORT_ID], event("conversation", conversation));
    output.line(match &conversation.contact {
        Some(name) => format!("@{name}"),
        None if conversation.can_answer => {
            format!("Conversation {id} (`spores answer {id}` answers)")
        }
        None => format!("Delivery {id} (it cannot be answered)"),
    });
    for (place, mail) in conversation.deliveries.iter().enumerate() {
        let text = mail.text();
        output.line(format_args!("  {}", heading(mail)));
        // The bar keeps a note from passing for a line of this list.
        for line in text.iter().flat_map(|text| text.lines()) {
            output.line(format_args!("      | {}", line.replace('\t', "    ")));
        }
        match (text, &mail.path) {
            (Some(text), _) if output.is_json => object["deliveries"][place]["text"] = text.into(),
            (None, Some(path)) => output.line(format_args!("      {path}")),
            _ => {}
        }
    }
    output.json(&object);
    output.line("");
}

fn heading(mail: &Mail) -> String {
    let time = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(mail.time));
    let time = time.to_string().replacen('T', " ", 1).replacen('Z', " UTC", 1);
    let mark = match mail.direction {
        Direction::Send => "sent",
        _ if mail.new => "NEW ",
        _ => "    ",
    };
    let what = match mail.entries {
        _ if mail.is_text => "a note".into(),
        ..=1 => format!("\"{}\"", mail.name),
        entries => format!("\"{}\" and {} more", mail.name, entries - 1),
    };
    format!("{mark}  {}  {time}  {what}, {}", &mail.id[..SHORT_ID], ByteSize(mail.bytes))
}
