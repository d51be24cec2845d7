//! The first minute: a device with no swarm asks its user for one choice, and dials nothing before.

use std::io;

use super::input;
use super::output::{Output, sentence};
use super::session::Session;
use crate::daemon::{Joined, parse_address};
use crate::protocol::endpoint::Shortage;
use crate::protocol::endpoint::transfer::Way;
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::node::{MERGING, ONE_STRANGER, SwarmInvitation};
use crate::protocol::relay::sampling::SwarmName;

pub(super) const NOT_ANONYMOUS: &str = "Nearby is not anonymous: the two devices see each other's \
    address, and others on this network can see that they talk. The files are encrypted.";

const SWARMS: &str = "
  1  The public swarm
     Strangers' devices carry your files and hide you from the other end.
     To find them, this device asks the IPFS network, which sees your address
     and that you use SPORES. So do the relays that you meet.
  2  An invitation
     The same, in the swarm of someone you trust. Its relays see your address,
     and whoever made the invitation could choose all of them. If it gives the
     swarm's name, the IPFS network is asked too.";
const NEARBY: &str = "  3  Nearby
     Straight to a device on this network, encrypted. It is not anonymous:
     that device sees your address, and the network sees that you talk.";

pub(super) enum Choice {
    Swarm(SwarmInvitation),
    Nearby,
}

/// If the device has no swarm and someone can be asked, has them choose. Else the command goes on
/// to its own error.
pub(super) async fn find_way(session: &mut Session<'_>, may_be_nearby: bool) -> Result<Way> {
    let output = session.context().output;
    if !input::is_attended(output) || has_swarm(session).await? {
        return Ok(Way::Swarm);
    }
    output.say("This device has no swarm yet.");
    match choose(output, may_be_nearby)? {
        Choice::Nearby => Ok(Way::Nearby),
        Choice::Swarm(swarm) => enter_by_invitation(session, swarm).await.map(|()| Way::Swarm),
    }
}

/// For a link or ticket that came in one text with an invitation.
pub(super) async fn take_invitation(
    session: &mut Session<'_>,
    swarm: SwarmInvitation,
    is_agreed: bool,
) -> Result<()> {
    let output = session.context().output;
    if has_swarm(session).await? {
        output.warn(
            "The text also has an invitation. It is not used, since this device has a swarm.",
        );
        return Ok(());
    }
    output.warn(format_args!("The text also has an invitation, to {swarm}."));
    output.warn(ONE_STRANGER);
    // With nobody to ask, the command goes on to say that it has no swarm.
    if !is_agreed && !input::confirm(output, "Join that swarm?", true).unwrap_or(false) {
        return Ok(());
    }
    enter_by_invitation(session, swarm).await
}

pub(super) fn choose(output: Output, may_be_nearby: bool) -> Result<Choice> {
    let mut lines =
        vec!["How is it to reach others? Both sides of a transfer must choose the same."];
    lines.extend(SWARMS.lines().chain(NEARBY.lines().filter(|_| may_be_nearby)));
    lines.iter().chain(&[""]).for_each(|line| output.say(line));
    let question = if may_be_nearby { "Type 1, 2 or 3:" } else { "Type 1 or 2:" };
    loop {
        let unchosen = || Error::new(ErrorKind::NoSwarm, Shortage::NoSwarm.to_string());
        let answer = input::ask(question, &mut io::stdin().lock()).ok_or_else(unchosen)?;
        let pasted = match answer.trim_end_matches('.').to_lowercase().as_str() {
            "1" | "public" => {
                let name = SwarmName::parse(SwarmName::PUBLIC).ok();
                return Ok(Choice::Swarm(SwarmInvitation { name, addresses: Vec::new() }));
            }
            "2" | "invitation" => input::read(output, None, "invitation")?,
            "3" | "nearby" if may_be_nearby => return Ok(Choice::Nearby),
            _ if SwarmInvitation::is_meant(&answer) => answer,
            _ => continue,
        };
        let by_address = |address| SwarmInvitation { name: None, addresses: vec![address] };
        match parse_address(&pasted)
            .map(by_address)
            .or_else(|_| SwarmInvitation::find_or_explain(&pasted))
        {
            Ok(swarm) => {
                output.say(format_args!("The invitation is to {swarm}."));
                return Ok(Choice::Swarm(swarm));
            }
            Err(error) => output.say(sentence(&format!("{error}. You can paste it right here"))),
        }
    }
}

/// Joins the swarm. `is_local`: its invitation has only private addresses.
pub(super) async fn enter(
    session: &mut Session<'_>,
    swarm: SwarmInvitation,
    is_local: bool,
) -> Result<Joined> {
    let output = session.context().output;
    let status = session.ask(async |node| node.status().get().await).await?;
    if swarm.may_merge(&status) {
        output.warn(format_args!("{MERGING} For another swarm, use another --home."));
        if input::is_attended(output) && !input::confirm(output, "Join it all the same?", false)? {
            return Err(Error::new(ErrorKind::Cancelled, "nothing was joined"));
        }
    }
    if is_local {
        output.say(
            "That swarm is on a private network, so private addresses are admitted (--local).",
        );
        session.go_local().await?;
    }
    swarm
        .name
        .iter()
        .for_each(|name| output.say(format_args!("Asking the IPFS DHT for the swarm \"{name}\".")));
    let joined = session.ask(async |node| node.join_swarm(swarm.clone()).await).await?;
    joined.failures.iter().for_each(|line| output.warn(line));
    Ok(joined)
}

async fn enter_by_invitation(session: &mut Session<'_>, swarm: SwarmInvitation) -> Result<()> {
    let is_local = swarm.is_local(&session.context().settings.core().policy);
    if !enter(session, swarm, is_local).await?.is_first {
        session.context().output.say("The swarm answers.");
    }
    Ok(())
}

async fn has_swarm(session: &mut Session<'_>) -> Result<bool> {
    let checkup = session.ask(async |node| node.checkup().get().await).await?;
    Ok(checkup.shortage != Some(Shortage::NoSwarm))
}
