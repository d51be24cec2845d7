//! `doctor`: what is wrong with this set-up, and the cure.

use std::path::Path;
use std::time::Duration;

use bytesize::ByteSize;
use serde_json::json;
use tokio::time::timeout;

use super::context::Context;
use super::environment::{WANTED_FILES, ignored_proxy};
use super::output::sentence;
use super::session::Session;
use crate::platform::Ownership;
use crate::platform::files::ownership;
use crate::platform::process::{allow_files, user_id};
use crate::protocol::endpoint::{Shortage, describe_clock};
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::node::{Checkup, SMALL_SWARM, too_few};
use crate::protocol::relay::Twin;
use crate::protocol::time::CLOCK_TOLERANCE;
use crate::store::{Unprinted, free_space};

/// How long the swarm gets to answer.
const PATIENCE: Duration = Duration::from_secs(10);
/// The database is rewritten whole when a transfer ends, and may hold a large manifest.
const LITTLE_SPACE: u64 = 256 << 20;
const NO_SPACE: u64 = 8 << 20;

enum Finding {
    Fine(String),
    /// What was found, and the cure.
    Weak(String, String),
    Wrong(String, String),
}

pub(super) async fn run(context: &Context) -> Result<()> {
    let root = context.home.root();
    // Before the node starts, since it mends the mode of its own folder.
    let mut findings = vec![("permissions", permissions(root))];
    match examine(context).await {
        Ok((checkup, proxy_answers, is_running)) => findings.extend([
            ("proxy", proxy(&checkup, proxy_answers)),
            ("discovery", discovery(&checkup)),
            ("clock", clock(&checkup)),
            ("ports", ports(&checkup, is_running)),
            ("reach", reach(&checkup, is_running)),
            ("swarm", swarm(&checkup)),
            ("guards", guards(&checkup)),
            ("identity", identity(&checkup)),
            ("transfers", transfers(&checkup)),
        ]),
        Err(error) => {
            let check = if error.kind() == ErrorKind::Listen { "ports" } else { "node" };
            let cure = "mend that, and run `spores doctor` again for the other checks";
            findings.push((check, Finding::Wrong(error.to_string(), cure.into())));
        }
    }
    findings.insert(1, ("disk", disk(root)));
    findings.extend([("leftovers", leftovers(context)), ("files", files())]);

    let (output, mut wrong) = (context.output, Vec::new());
    for (check, finding) in &findings {
        let (verdict, found, cure) = match finding {
            Finding::Fine(found) => ("ok", found, None),
            Finding::Weak(found, cure) => ("warning", found, Some(cure)),
            Finding::Wrong(found, cure) => ("problem", found, Some(cure)),
        };
        wrong.extend(matches!(finding, Finding::Wrong(..)).then_some(*check));
        output.result(
            &json!({ "event": "check", "check": check, "verdict": verdict, "message": found, "cure": cure }),
            format_args!("{check:<13}{verdict:<9}{}", sentence(found)),
        );
        cure.into_iter().for_each(|cure| output.line(format_args!("{:22}{}", "", sentence(cure))));
    }
    match wrong.is_empty() {
        true => Ok(()),
        false => Err(Error::new(ErrorKind::System, format!("to mend: {}", wrong.join(", ")))),
    }
}

/// The node's own account, its proxy's, and whether it was running already.
async fn examine(context: &Context) -> Result<(Checkup, Result<()>, bool)> {
    let mut session = Session::open(context).await?;
    let mut checkup = session.client.checkup();
    let has_started = |checkup: &Checkup| !checkup.shortage.is_some_and(Shortage::is_passing);
    timeout(PATIENCE, session.until(&mut checkup, has_started)).await.ok().transpose()?;
    let proxy = session.ask(async |node| node.check_proxy().await).await;
    Ok((session.ask(async |_| checkup.get().await).await?, proxy, !session.is_temporary()))
}

fn permissions(root: &Path) -> Finding {
    let root = std::path::absolute(root).unwrap_or(root.into());
    let (state, settings) = (root.join("state"), root.join("config.toml"));
    for path in [&*state, &settings].into_iter().chain(root.ancestors()) {
        let Some(Ownership { stranger, mode }) = ownership(path) else { continue };
        let shown = path.display();
        // In a sticky folder such as /tmp, nobody can replace another's entry.
        let is_writable = mode & 0o002 != 0 && mode & 0o1000 == 0;
        if let Some(user) = stranger {
            let found = format!("{shown} belongs to user {user}, who could take over this device");
            return Finding::Wrong(found, "choose a --home of your own".into());
        }
        if is_writable {
            let found = format!("{shown} has mode {mode:o}: any user can change what is in it");
            return Finding::Wrong(found, format!("run `chmod o-w` on {shown}"));
        }
        if path == state && mode & 0o077 != 0 {
            let found =
                format!("{shown} had mode {mode:o}, and others may have read this device's keys");
            return Finding::Weak(
                found,
                "a node sets it to 700 if the file system has modes; for new keys, start a new home".into(),
            );
        }
    }
    Finding::Fine(match user_id() {
        Some(_) => "only this user can read the keys or change the settings".into(),
        None => "a node lets only this user at its keys; the folders above were not checked".into(),
    })
}

fn disk(root: &Path) -> Finding {
    let cure = format!("make room, or choose another --home than {}", root.display());
    let found = |free| format!("{} is free in the home", ByteSize(free));
    match free_space(root) {
        Err(error) => Finding::Wrong(format!("the home cannot be written: {error}"), cure),
        Ok(Some(free @ ..NO_SPACE)) => Finding::Wrong(found(free), cure),
        Ok(Some(free @ ..LITTLE_SPACE)) => Finding::Weak(found(free), cure),
        Ok(free) => Finding::Fine(free.map_or("the home can be written".into(), found)),
    }
}

fn clock(checkup: &Checkup) -> Finding {
    let cure = "have the system set it from the network".into();
    match checkup.clock_error {
        Some(lead) if lead.unsigned_abs() > CLOCK_TOLERANCE => {
            Finding::Wrong(describe_clock(lead), cure)
        }
        Some(lead) => Finding::Weak(describe_clock(lead) + ", which works, but stands out", cure),
        None if checkup.has_compared_clocks => Finding::Fine("it agrees with the swarm's".into()),
        None => Finding::Weak(
            "there is no other device to compare it with".into(),
            "check it by eye, or again once the swarm answers".into(),
        ),
    }
}

fn ports(checkup: &Checkup, is_running: bool) -> Finding {
    match (&checkup.listeners[..], &checkup.status.published_addresses[..]) {
        ([], _) if !is_running => {
            Finding::Fine("no node is running, and commands need no port".into())
        }
        ([], _) => Finding::Fine("this node listens nowhere, and needs no port".into()),
        (listeners, []) => {
            Finding::Fine(format!("listening at {}, and relaying for nobody", listeners.join(", ")))
        }
        (_, published) => Finding::Fine(format!("listed at {}", published.join(", "))),
    }
}

fn reach(Checkup { status, needs_circuit, .. }: &Checkup, is_running: bool) -> Finding {
    let found = format!("it is reached {}", super::node::reached(status));
    match *needs_circuit && is_running {
        true => Finding::Weak(
            found + ": it has no public address, and no circuit relay has taken it",
            "forward a port and set `announce`, or on a LAN add --local".into(),
        ),
        false => Finding::Fine(found),
    }
}

fn swarm(Checkup { shortage, status, silent_seeds, .. }: &Checkup) -> Finding {
    let seeds = silent_seeds.iter().map(|(seed, why)| format!("; {seed} did not answer: {why}"));
    match (shortage.filter(|shortage| !shortage.is_of_guards()), status.relays_known) {
        (Some(shortage), _) => Finding::Wrong(
            shortage.to_string() + &String::from_iter(seeds),
            "check the network, or join by the address of another node in the swarm".into(),
        ),
        (None, known @ ..SMALL_SWARM) => {
            Finding::Weak(too_few(known), "ask more people to run `spores node`".into())
        }
        (None, known) => Finding::Fine(format!("{known} relays are known")),
    }
}

/// Every warning that has no check of its own, each of which names its own cure.
fn guards(Checkup { shortage, status, twin, troubles, .. }: &Checkup) -> Finding {
    let found =
        format!("{} in use, and {} used in the last 90 days", status.guards, status.guards_used);
    let told_elsewhere = [
        twin.map(Twin::warning),
        shortage.filter(|s| !s.is_of_guards()).map(|s| s.to_string()),
        Some(too_few(status.relays_known)),
    ];
    let others = status.warnings.iter().filter(|warning| {
        !told_elsewhere.iter().flatten().chain(troubles).any(|told| told == *warning)
    });
    match others.map(|warning| sentence(warning)).collect::<Vec<_>>().join(" ") {
        cure if shortage.is_some_and(Shortage::is_of_guards) => Finding::Wrong(found, cure),
        cure if cure.is_empty() => Finding::Fine(found),
        cure => Finding::Weak(found, cure),
    }
}

fn identity(Checkup { twin, .. }: &Checkup) -> Finding {
    match twin {
        Some(twin @ Twin::Seen) => Finding::Wrong(twin.describe().into(), Twin::CURE.into()),
        Some(twin) => Finding::Weak(twin.describe().into(), Twin::CURE.into()),
        None => Finding::Fine("no other node is known to use this home's keys".into()),
    }
}

fn transfers(Checkup { disk_troubles, .. }: &Checkup) -> Finding {
    match &disk_troubles[..] {
        [] => Finding::Fine("none is waiting for a disk".into()),
        troubles => Finding::Wrong(
            troubles.join("; "),
            "put the disk back, make room on it, or end the transfer with `spores cancel`".into(),
        ),
    }
}

fn leftovers(context: &Context) -> Finding {
    let files = Unprinted::list(&context.home);
    match Vec::from_iter(files.iter().map(|file| file.to_string_lossy())).join(", ") {
        none if none.is_empty() => Finding::Fine("nothing received is left in the home".into()),
        files => Finding::Weak(
            format!("received, but never printed: {files}"),
            match context.home.is_locked() {
                true => "run the same `spores receive` again".into(),
                false => "run the same `spores receive` again, or move or delete the file".into(),
            },
        ),
    }
}

fn proxy(checkup: &Checkup, answers: Result<()>) -> Finding {
    let cure = "set it to one that runs, as in proxy = \"socks5://127.0.0.1:9050\"".into();
    match (answers, ignored_proxy()) {
        (Err(error), _) => Finding::Wrong(error.to_string(), cure),
        _ if checkup.status.proxied => {
            Finding::Fine("it answers, and carries every connection".into())
        }
        (_, Some(found)) => Finding::Weak(found, cure),
        (_, None) => Finding::Fine("none is set".into()),
    }
}

fn discovery(Checkup { status, troubles, .. }: &Checkup) -> Finding {
    match (&troubles[..], &status.swarm_name) {
        ([], None) => Finding::Fine("the swarm has no name, so the IPFS DHT is never asked".into()),
        ([], Some(name)) => Finding::Fine(format!("the swarm is found by the name \"{name}\"")),
        _ => Finding::Weak(
            troubles.join("; "),
            "check the network, the router and those settings".into(),
        ),
    }
}

fn files() -> Finding {
    let (limit, cure) =
        (allow_files(WANTED_FILES), "raise it with `ulimit -Hn`, or LimitNOFILE in a service");
    let found = format!("{limit} may be open at once");
    match limit < WANTED_FILES / 4 {
        true => Finding::Weak(found + ", which is too few for a busy relay", cure.into()),
        false => Finding::Fine(found),
    }
}
