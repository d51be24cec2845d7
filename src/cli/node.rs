//! `node`, `guards reset` and `status`.

use std::collections::BTreeSet;

use bytesize::ByteSize;
use serde_json::json;

use super::args::NodeArguments;
use super::context::Context;
use super::listing::RESUMING;
use super::output::{Output, sentence};
use super::session::{Session, find_or_read};
use super::signals::interruption;
use super::swarm::first_of;
use crate::daemon::{Client, Running, Settings};
use crate::protocol::endpoint::Shortage;
use crate::protocol::endpoint::transfer::TransferStatus;
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::node::{Checkup, Status};
use crate::protocol::relay::reachability::Reached;
use crate::protocol::transport::{LOCAL, direct_ip, without_peer};

const MAX_REMARKS: usize = 16;

pub(super) fn apply_flags(flags: &NodeArguments, settings: &mut Settings) -> Result<()> {
    for (name, value) in &flags.set {
        settings.set(name, value)?;
    }
    if !flags.listen.is_empty() {
        settings.listen.clone_from(&flags.listen);
    }
    settings.join.extend(flags.join.iter().cloned());
    settings.swarm_name = flags.public.clone().or(settings.swarm_name.take());
    settings.local |= flags.local;
    settings.unlisted |= flags.unlisted;
    settings.resumes_relaying = flags.relay;
    Ok(())
}

pub(super) async fn run(context: &Context) -> Result<()> {
    let mut interrupted = std::pin::pin!(interruption()?);
    let mut settings = context.settings.clone();
    loop {
        let Some(node) = Session::open_lasting(context, settings.clone()).await?.own_node else {
            return Err(context.home.in_use());
        };
        introduce(context, &node).await?;
        tokio::select! {
            () = &mut interrupted => return Ok(()),
            never = report(context.output, &node.client) => return never,
            () = node.stopped() => {}
        }
        if !context.home.exists() {
            // A supervisor must not start it again.
            context.output.warn("The home has been wiped.");
            return Ok(());
        }
        if !node.wants_restart() {
            return Err(Error::new(ErrorKind::System, "the node stopped by itself"));
        }
        settings.resumes_relaying = false;
    }
}

/// Says where the node is, and what it does for others.
async fn introduce(Context { settings, output, .. }: &Context, node: &Running) -> Result<()> {
    let has_stopped_relaying = !node.is_listed && !settings.unlisted;
    let peer_id = node.peer.to_string();
    let status = node.client.status().get().await?;
    let announced = settings
        .announce
        .iter()
        .filter(|_| !status.proxied && !has_stopped_relaying)
        .map(|address| format!("{address}/p2p/{peer_id}"));
    let addresses: Vec<_> = announced.chain(node.addresses()).collect();
    output.json(&json!({ "event": "ready", "peer_id": peer_id, "addresses": addresses }));
    output.say(match status.proxied {
        true => "The node is running. It is unlisted, and connects only through its proxy.",
        false if !node.is_listed => {
            "The node is running. It is unlisted, and relays for nobody. Its addresses:"
        }
        false => "The node is running. Others can join its swarm by any of these addresses:",
    });
    for_strangers(&addresses).into_iter().for_each(|address| output.line(address));
    let policy = settings.core().policy;
    let is_public = |text: &String| text.parse().is_ok_and(|a| policy.admits(&without_peer(&a)));
    if has_stopped_relaying && !status.proxied {
        output.say(format_args!("You chose to stop relaying: {RESUMING}"));
    }
    if node.is_listed && status.transfers.iter().any(|transfer| !transfer.state.has_ended()) {
        output.warn(
            "It has open links or transfers. Their other ends can match its hours as a relay with \
             theirs, and so find it: if that matters, run it with --unlisted.",
        );
    }
    if node.is_listed && !settings.port_mapping && !addresses.iter().any(is_public) {
        output.warn(
            "None of them is public, so it will be reached through the swarm's circuit relays. If \
             the swarm is on a LAN, add --local.",
        );
    }
    if let Err(error) = node.client.check_proxy().await {
        output.warn(sentence(&error.to_string()));
    }
    Ok(())
}

/// Tells an operator whether the swarm was found, and whether the router has opened a port.
async fn report<T>(output: Output, node: &Client) -> T {
    let (mut checkup, mut told) = (node.checkup(), BTreeSet::new());
    while let Ok(Checkup { status, shortage, troubles, .. }) = checkup.next().await {
        let news = status.swarm_name.iter().flat_map(|name| {
            [
                (shortage == Some(Shortage::First))
                    .then(|| first_of(name) + " " + &sentence(&Shortage::First.to_string())),
                (status.relays_known > 0)
                    .then(|| format!("This device is in the swarm \"{name}\".")),
                status.announced.then(|| "Newcomers can now find it by that name.".into()),
            ]
        });
        for line in news.flatten().chain(troubles.iter().map(|trouble| sentence(trouble))) {
            // Each is told once, and a log is not filled by a router's varying excuses.
            if told.len() < MAX_REMARKS && told.insert(line.clone()) {
                output.say(line);
            }
        }
    }
    std::future::pending().await
}

/// People copy the first, so those that work only on this machine go last. Link-local ones never work.
fn for_strangers(addresses: &[String]) -> Vec<&String> {
    let ip = |address: &str| direct_ip(&without_peer(&address.parse().ok()?));
    let mut usable: Vec<_> = addresses
        .iter()
        .filter(|address| ip(address).is_none_or(|ip| LOCAL.admits_ip(ip)))
        .collect();
    usable.sort_by_key(|address| ip(address).is_some_and(|ip| ip.is_loopback()));
    usable
}

/// How a running node is reached, in words.
pub(super) fn reached(status: &Status) -> String {
    let way = match status.reached {
        Reached::Directly => "directly",
        Reached::ThroughCircuits => "through circuit relays, and by punched holes",
        Reached::OutboundOnly => "only over connections that it opens itself",
    };
    let is_listed = !status.published_addresses.is_empty();
    format!(
        "{way}{}",
        if is_listed { "" } else { "; it lists no address, and so relays for nobody" }
    )
}

pub(super) async fn reset_guards(context: &Context) -> Result<()> {
    let mut session = Session::open(context).await?;
    session.ask(async |node| node.reset_guards().await).await?;
    context.output.result(
        &json!({ "event": "guards_reset" }),
        "The guards are given up, and new ones will be drawn. Links go on working once the node has \
         run; tickets from the first release do not.",
    );
    Ok(())
}

/// For a supervisor's health check.
pub(super) async fn check(context: &Context) -> Result<()> {
    match Client::find(&context.home)? {
        Some(node) if node.checkup().get().await?.is_online => Ok(()),
        Some(_) => Err(Error::new(ErrorKind::Unreachable, "the node is connected to no other")),
        None => Err(Error::new(ErrorKind::NoNode, "no node is running")),
    }
}

pub(super) async fn status(context: &Context) -> Result<()> {
    let (node, is_running) = find_or_read(context).await?;
    let mut status = node.status().get().await?;
    if !is_running {
        let absent = "no node is running, so nothing moves: start one with `spores node`";
        status.warnings.retain(|warning| *warning != Shortage::NoAnswer.to_string());
        status.warnings.insert(0, absent.into());
        status.warning = Some(absent.into());
    }
    if is_running && let Err(error) = node.check_proxy().await {
        status.warnings.insert(0, error.to_string());
        status.warning = Some(error.to_string());
    }
    let output = context.output;
    let mut object = json!(status);
    object["running"] = is_running.into();
    object["locked"] = context.home.is_locked().into();
    output.json(&object);

    output.line(format_args!("Device     {}", status.peer_id));
    if context.home.is_locked() {
        output.line("Home       encrypted under a passphrase");
    }
    if let Some(name) = &status.swarm_name {
        let announced = if status.announced { ", where newcomers find this device" } else { "" };
        output.line(format_args!("Swarm      \"{name}\"{announced}"));
    }
    if status.proxied {
        output.line("Proxy      every connection goes through it");
    }
    if is_running {
        output.line(format_args!("Reached    {}", reached(&status)));
        for address in &status.published_addresses {
            output.line(format_args!("           {address}"));
        }
        output.line(format_args!("Relayed    {}", ByteSize(status.relayed_bytes)));
    }
    output.line(format_args!(
        "Relays     {} known, {} as guards ({} used in 90 days)",
        status.relays_known, status.guards, status.guards_used
    ));
    status
        .warnings
        .iter()
        .for_each(|warning| output.line(format_args!("Note       {}", sentence(warning))));
    output.line(format_args!("Transfers  {}", status.transfers.len()));
    for transfer in &status.transfers {
        describe(transfer).iter().for_each(|line| output.line(line));
    }
    Ok(())
}

fn describe(transfer: &TransferStatus) -> Vec<String> {
    let TransferStatus { id, name, note, error, safety_words, .. } = transfer;
    let direction = format!("{:?}", transfer.direction).to_lowercase();
    let state = format!("{:?}", transfer.state).to_lowercase();
    let (done, total) = (ByteSize(transfer.bytes_done), ByteSize(transfer.bytes_total));
    let name = name.as_deref().unwrap_or_default();
    let details = [
        transfer.nearby.then(|| "Nearby, and so not anonymous.".into()),
        transfer.contact.as_ref().map(|name| format!("With @{name}")),
        transfer.offer.as_ref().map(|offer| format!("One receiver of {offer}")),
        note.as_deref().map(sentence),
        error.as_ref().map(|error| sentence(&error.to_string())),
        transfer.link.as_ref().map(|link| format!("Link: {link}")),
        safety_words.as_ref().map(|words| format!("Safety words: {words}")),
        transfer
            .forward_secret
            .map(|is_so| format!("Forward secrecy: {}", if is_so { "yes" } else { "no" })),
    ];
    let held = match transfer.bytes_held {
        0 => String::new(),
        held => format!(" ({} held)", ByteSize(held)),
    };
    let amount = match transfer.size_is_rounded {
        true => format!("{total} (rounded)"),
        false => format!("{done} of {total}{held}"),
    };
    let first = format!("  {id}  {direction}  {state}  {amount}  {name}");
    [first.trim_end().into()]
        .into_iter()
        .chain(details.iter().flatten().map(|line| format!("      {line}")))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::for_strangers;

    #[test]
    fn the_first_address_shown_works_from_another_machine() {
        let id = libp2p::PeerId::random();
        let hosts = ["ip4/127.0.0.1", "ip6/fe80::1", "dns4/swarm.example", "ip4/192.168.1.2"];
        let all = hosts.map(|host| format!("/{host}/tcp/1/p2p/{id}"));
        assert_eq!(for_strangers(&all), [&all[2], &all[3], &all[0]]);
    }
}
