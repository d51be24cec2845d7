//! `squad invite`, `join`, `list`, `remove` and `leave`.

use std::path::Path;
use std::time::Duration;

use bytesize::ByteSize;
use serde_json::json;
use tokio::time::{sleep, timeout};

use super::args::{InviteArguments, SquadCommand};
use super::context::Context;
use super::input;
use super::outlet::{Outlet, show_link, show_qr_code};
use super::output::sentence;
use super::session::{Session, find_or_read};
use crate::daemon::RunMode;
use crate::daemon::system::Clock;
use crate::protocol::endpoint::squad::SquadStatus;
use crate::protocol::endpoint::squad::{DeviceStatus, Invitation, InviteProgress, JoinProgress};
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::proto::TicketKind;

/// How long a command stays for the siblings to hear of what it did.
const LINGER: Duration = Duration::from_secs(3);

pub(super) async fn run(context: &Context, command: SquadCommand) -> Result<()> {
    match command {
        SquadCommand::Invite(arguments) => invite(context, arguments).await,
        SquadCommand::Join { source, name, .. } => join(context, source.as_deref(), name).await,
        SquadCommand::List => list(context).await,
        SquadCommand::Remove { device } => remove(context, device).await,
        SquadCommand::Leave => leave(context).await,
    }
}

async fn invite(
    context: &Context,
    InviteArguments { ticket, yes, name }: InviteArguments,
) -> Result<()> {
    let output = context.output;
    if output.is_json && !yes {
        return Err(input::cannot_ask());
    }
    let outlet = Outlet::new(ticket.as_deref(), "invitation")?;
    let mut session = Session::open_as(context, RunMode::Inviting).await?;
    let invitation = session.ask(async |node| node.invite(name.clone(), yes).await).await?;
    let mut line =
        json!({ "event": "invited", "expires": Invitation::parse(&invitation)?.expires });
    let link = match ticket {
        None => session.ask(async |node| node.publish_invitation(&invitation).await).await?,
        Some(_) => None,
    };
    if let Some(link) = link {
        show_link(output, &link, &mut line)?;
        output
            .say("A device that has no swarm yet cannot use a link: for that one, invite with `--ticket -`.");
    } else {
        if ticket.as_ref().is_none_or(|path| path == Path::new("-"))
            && console::Term::stderr().is_term()
        {
            show_qr_code(output, &invitation);
        }
        outlet.deliver(output, &invitation, &mut line)?;
    }
    output.json(&line);
    output.say(
        "Within an hour, give it to `spores squad join` on your other device, and to nobody else.",
    );
    if yes && !session.is_temporary() {
        return Ok(());
    }

    output.say("Waiting for that device.");
    let (mut progress, mut is_approved) = (session.client.invitation(&invitation), yes);
    loop {
        match session.until(&mut progress, |_| true).await? {
            InviteProgress::Knocked { name, peer_id, safety_words, is_admitted: true } => {
                let line = json!({ "event": "paired", "name": name, "peer_id": peer_id, "safety_words": safety_words });
                output.result(&line, format_args!("\"{name}\" is now in the squad."));
                return settle(&mut session, |device| device.in_step || device.peer_id != peer_id)
                    .await
                    .map(drop);
            }
            InviteProgress::Knocked { name, safety_words, .. } if !is_approved => {
                output
                    .say(format_args!("\"{name}\" asks to join, and should show: {safety_words}"));
                is_approved = input::confirm(output, "Admit it?", false)?;
                session.ask(async |node| node.decide(&invitation, is_approved).await).await?;
                if !is_approved {
                    // The guest learns of it when it next knocks.
                    sleep(LINGER).await;
                    return Err(Error::new(
                        ErrorKind::Cancelled,
                        "declined: the invitation is spent",
                    ));
                }
            }
            _ => {}
        }
    }
}

async fn join(context: &Context, source: Option<&Path>, name: Option<String>) -> Result<()> {
    let output = context.output;
    let (text, session) = super::source::read(context, source, TicketKind::Invitation).await?;
    let invitation = Invitation::parse(&text)?.to_text();
    let mut session = Session::reuse(context, session).await?;
    session.ask(async |node| node.join_squad(&invitation, name.clone()).await).await?;
    let (mut joining, mut has_shown_words) = (session.client.joining(), false);
    let safety_words = loop {
        match session.until(&mut joining, |_| true).await? {
            JoinProgress::Joined { safety_words } => break safety_words,
            JoinProgress::Confirming { safety_words } if !has_shown_words => {
                has_shown_words = true;
                output.json(&json!({ "event": "confirming", "safety_words": safety_words }));
                output.say(format_args!(
                    "Confirm on the other device, which should show: {safety_words}"
                ));
            }
            _ => {}
        }
    };
    let devices = settle(&mut session, |device| device.in_step).await?.devices;
    let names: Vec<_> = devices[1..].iter().filter_map(|device| device.name.as_deref()).collect();
    let peers: Vec<_> = devices.iter().map(|device| &device.peer_id).collect();
    output.result(
        &json!({ "event": "paired", "squad": peers, "safety_words": safety_words }),
        format_args!("This device is now in a squad with {}.", names.join(", ")),
    );
    Ok(())
}

async fn remove(context: &Context, device: String) -> Result<()> {
    let output = context.output;
    let mut session = Session::open(context).await?;
    let peer_id = session.ask(async |node| node.remove(&device).await).await?;
    let devices = settle(&mut session, |device| device.in_step).await?.devices;
    let unaware = devices.iter().filter(|device| !device.in_step);
    let unaware: Vec<_> = unaware.filter_map(|device| device.name.as_deref()).collect();
    output.result(
        &json!({ "event": "removed", "peer_id": peer_id, "unaware": unaware }),
        format_args!("\"{device}\" is removed, and the squad has a new key."),
    );
    if !unaware.is_empty() {
        let names = unaware.join(", ");
        output
            .say(format_args!("These trust it until they have met a device that knows: {names}."));
    }
    Ok(())
}

async fn leave(context: &Context) -> Result<()> {
    Session::open(context).await?.ask(async |node| node.leave().await).await?;
    let line = "This device is on its own. The others remove it when they next reach it.";
    context.output.result(&json!({ "event": "left" }), line);
    Ok(())
}

async fn list(context: &Context) -> Result<()> {
    let status = find_or_read(context).await?.0.squad().get().await?;
    let output = context.output;
    output.json(&status);
    let now = Clock::start().now().unix();
    for device in &status.devices {
        describe(device, now).iter().for_each(|line| output.line(line));
    }
    match &status.warning {
        Some(warning) => output.say(sentence(warning)),
        None if status.devices.len() == 1 => output.say("To add a device: spores squad invite"),
        None => {}
    }
    Ok(())
}

fn describe(device: &DeviceStatus, now: u64) -> Vec<String> {
    let state = match device.last_seen {
        _ if device.is_this_device => "this device".into(),
        _ if device.online => "online".into(),
        Some(seen) if now.saturating_sub(seen) < 60 => "last seen just now".into(),
        Some(seen) => {
            let minutes = Duration::from_secs((now - seen) / 60 * 60);
            format!("last seen {} ago", humantime::format_duration(minutes))
        }
        None => "not seen yet".into(),
    };
    let level =
        |share: &f64| ['.', '_', '-', '=', '#'][(share * 4.0).ceil().clamp(0.0, 4.0) as usize];
    let hours: String = device.presence.iter().map(level).collect();
    let percent =
        |share: Option<f64>| share.map_or("?".into(), |share| format!("{:.0}%", 100.0 * share));
    let (round, day) = (percent(device.next_round), percent(device.next_day));
    let mut lines = vec![
        format!("{} ({state})", device.name.as_deref().unwrap_or("unnamed")),
        format!("  Peer id    {}", device.peer_id),
        format!("  Last 24 h  [{hours}]"),
        format!("  Predicts   {round} for the next round, {day} of the next day"),
    ];
    if device.bytes_in_custody > 0 {
        lines.push(format!("  Held here  {}", ByteSize(device.bytes_in_custody)));
    }
    lines
}

/// Waits a little for every device to be `is_done`, and returns how the squad then stands.
async fn settle(
    session: &mut Session<'_>,
    is_done: impl Fn(&DeviceStatus) -> bool,
) -> Result<SquadStatus> {
    let mut squad = session.client.squad();
    let are_done = |squad: &SquadStatus| squad.devices.iter().all(&is_done);
    timeout(LINGER, session.until(&mut squad, are_done)).await.ok().transpose()?;
    session.ask(async |_| squad.get().await).await
}
