//! `join` and `swarm invite`.

use std::path::Path;

use serde_json::json;

use super::args::JoinArguments;
use super::context::Context;
use super::first_use::{self, Choice};
use super::input;
use super::outlet::show_qr_code;
use super::output::{Output, sentence};
use super::session::{Session, find_or_read};
use crate::daemon::{Joined, parse_address};
use crate::protocol::endpoint::Shortage;
use crate::protocol::endpoint::transfer::has_link_or_ticket;
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::protocol::node::{ONE_STRANGER, SwarmInvitation};

pub(super) async fn join(context: &Context, arguments: JoinArguments) -> Result<()> {
    let output = context.output;
    let mut swarm = SwarmInvitation { name: arguments.public, addresses: Vec::new() };
    let mut is_local = false;
    for source in &arguments.sources {
        let word = source.to_string_lossy();
        if !(word == "-"
            || source.is_file()
            || SwarmInvitation::is_meant(&word)
            || has_link_or_ticket(&word))
        {
            let advice = match word.contains([':', '/', '.']) {
                true => "",
                false => {
                    ". An invitation starts with \"sporeswarm1\", and a swarm's name goes after --public"
                }
            };
            let address = parse_address(&word).map_err(|problem| problem + advice);
            swarm.addresses.push(address.explain(ErrorKind::Usage, "cannot join")?);
            continue;
        }
        let invitation = read_invitation(output, source)?;
        is_local |= invitation.is_local(&context.settings.core().policy);
        swarm.addresses.extend(invitation.addresses);
        if swarm.name.as_ref().zip(invitation.name.as_ref()).is_some_and(|(a, b)| a != b) {
            return Err(Error::new(ErrorKind::Usage, "those are two swarms: give one"));
        }
        swarm.name = swarm.name.or(invitation.name);
    }
    if swarm == SwarmInvitation::default() {
        if !input::is_attended(output) {
            let message = "give --public for the public swarm, an invitation, or an address. A \
                           device nearby needs no swarm: see `spores send --nearby`";
            return Err(Error::new(ErrorKind::Usage, message));
        }
        let Choice::Swarm(chosen) = first_use::choose(output, false)? else {
            unreachable!("not offered")
        };
        (is_local, swarm) = (chosen.is_local(&context.settings.core().policy), chosen);
    }
    let mut session = Session::open(context).await?;
    let Joined { is_first, .. } = first_use::enter(&mut session, swarm, is_local).await?;
    let status = session.ask(async |node| node.status().get().await).await?;
    let known = status.relays_known;
    output.result(
        &json!({
            "event": "joined", "relays_known": known, "warning": status.warning,
            "swarm_name": status.swarm_name, "first": is_first,
        }),
        match status.swarm_name.as_deref().filter(|_| is_first) {
            Some(name) => first_of(name),
            None => format!("The swarm answers. Relays known so far: {known}."),
        },
    );
    status.warning.iter().for_each(|warning| output.say(sentence(warning)));
    Ok(())
}

pub(super) fn first_of(name: &str) -> String {
    format!(
        "This device is the first of the swarm \"{name}\". If you expected others, check the name."
    )
}

pub(super) async fn invite(context: &Context, by_address: bool) -> Result<()> {
    let output = context.output;
    let no_swarm = |error: Error| match error.kind() {
        ErrorKind::NoNode => Error::new(ErrorKind::NoSwarm, Shortage::NoSwarm.to_string()),
        _ => error,
    };
    let node = find_or_read(context).await.map_err(no_swarm)?.0;
    let invitation = node.swarm_invitation(by_address).get().await?;
    let text = invitation.to_text();
    show_qr_code(output, &text);
    output.result(&json!({ "event": "invitation", "text": text }), &text);
    output.say(format_args!("Anyone who gives it to `spores join` joins {invitation}."));
    invitation.caution().iter().for_each(|caution| output.say(caution));
    Ok(())
}

/// Says what it holds. An invitation is no secret, so it may be an argument.
fn read_invitation(output: Output, source: &Path) -> Result<SwarmInvitation> {
    let text = match source == "-" || source.is_file() {
        true => input::read(output, Some(source), "invitation")?,
        false => source.to_string_lossy().into_owned(),
    };
    let invitation = SwarmInvitation::find_or_explain(&text)?;
    output.warn(format_args!("The invitation is to {invitation}."));
    if has_link_or_ticket(&text) {
        output.warn(ONE_STRANGER);
    }
    Ok(invitation)
}
