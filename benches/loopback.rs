//! Speed, pauses, overhead and memory of 32 real processes on loopback. Linux only.
//!
//! `cargo bench` runs every scene; `cargo bench -- frozen` runs that one.
#![expect(clippy::unwrap_used, clippy::disallowed_methods, reason = "a benchmark")]

mod readings;
#[path = "../tests/support/mod.rs"]
mod support;

use std::time::{Duration, Instant};

use readings::{cpu_seconds, is_wanted, peak_bytes, spread, status_bytes, thread_seconds};
use rustix::process::Signal;
use support::{Home, Swarm, TCP};

const NODES: usize = 32;
const QUIC: &str = "/ip4/127.0.0.1/udp/0/quic-v1";
const MIB: u64 = 1 << 20;
const CELL: f64 = 280.0 * 1024.0;
/// The relays that are struck, a third of the way through.
const VICTIMS: [usize; 6] = [4, 9, 14, 19, 24, 29];

struct Scene {
    name: &'static str,
    size: u64,
    listen: &'static str,
    blow: Option<Signal>,
}

const SCENES: [Scene; 5] = [
    Scene { name: "steady", size: 400 * MIB, listen: TCP, blow: None },
    Scene { name: "killed", size: 400 * MIB, listen: TCP, blow: Some(Signal::KILL) },
    Scene { name: "frozen", size: 400 * MIB, listen: TCP, blow: Some(Signal::STOP) },
    Scene { name: "quic", size: 400 * MIB, listen: QUIC, blow: None },
    Scene { name: "quic-frozen", size: 400 * MIB, listen: QUIC, blow: Some(Signal::STOP) },
];

fn main() {
    println!(
        "| scene | MiB | joined, s | MB/s | against the first | longest pause, s | relayed / size | peak MB: ends, relays |"
    );
    println!("| --- | --- | --- | --- | --- | --- | --- | --- |");
    let mut first_rate = None;
    for scene in SCENES.iter().filter(|scene| is_wanted(scene.name)) {
        play(scene, &mut first_rate);
    }
    if is_wanted("links") {
        links();
    }
    if is_wanted("silent") {
        silent();
    }
    if is_wanted("crowded") {
        crowded();
    }
    if is_wanted("locked") {
        locked();
    }
    if is_wanted("idle") {
        idle();
    }
}

/// Steady speed between two locked homes, beside two plain ones in the same swarm, by turns. With
/// `BEFORE`, the plain ones run that build. Each run has new homes, since their guards matter more.
fn locked() {
    const SIZE: u64 = 200 * MIB;
    const RUNS: usize = 25;
    let swarm = Swarm::start(16, &["--listen", TCP]);
    let (file, out) = (swarm.file("file", SIZE), swarm.path("out"));
    let flags = ["--listen", TCP, "--unlisted", "--join", &swarm.nodes[0].address];
    let start = |name: &str| {
        let home = swarm.home(name);
        match std::env::var_os("BEFORE") {
            _ if name.starts_with("locked") => {
                std::fs::write(home.passphrase(), "words").unwrap();
                home.json(&["passphrase", "set"]);
            }
            before => before
                .iter()
                .for_each(|build| std::os::unix::fs::symlink(build, home.build()).unwrap()),
        }
        support::Node::start(home, &flags)
    };
    let rate = |kind: &str, run: usize| {
        let [sender, receiver] = [0, 1].map(|end| start(&format!("{kind}{run}-{end}")));
        let sent = sender.home.json(&["send", &file, "--detach"]);
        let done =
            receiver.home.json(&["receive", sent["link"].as_str().unwrap(), "-y", "--out", &out]);
        std::fs::remove_file(done["path"].as_str().unwrap()).unwrap();
        SIZE as f64 / done["seconds"].as_f64().unwrap() / 1e6
    };
    let runs: [_; RUNS] = std::array::from_fn(|run| [rate("plain", run), rate("locked", run)]);
    let [plain, locked] = [0, 1].map(|kind| spread(&runs.map(|run| run[kind])));
    let ratios = runs.map(|[plain, locked]| (locked / plain).ln());
    let mean = ratios.iter().sum::<f64>() / RUNS as f64;
    let variance =
        ratios.iter().map(|ratio| (ratio - mean).powi(2)).sum::<f64>() / (RUNS - 1) as f64;
    println!(
        "locked: {locked:.1?} MB/s beside {plain:.1?} (least, median, most): {:.3} times, \
         with a standard error of {:.3}",
        mean.exp(),
        (variance / RUNS as f64).sqrt()
    );
}

/// The core's time for a cell, with no other transfer open and with as many as a node takes.
fn crowded() {
    const SIZE: u64 = 200 * MIB;
    const RUNS: usize = 5;
    /// A fifth of them have links. With the one that runs, they are the limit of 100.
    const IDLE: usize = 99;
    let swarm = Swarm::start(8, &["--listen", TCP]);
    swarm.acquaint(7);
    let note = swarm.file("note", 1);
    swarm.file("file", SIZE);
    let readings = || {
        let read = |node: &support::Node| {
            (thread_seconds(&node.process, "spores-core"), node.home.number("relayed_bytes"))
        };
        Vec::from_iter(swarm.nodes.iter().map(read))
    };
    // Microseconds for a chunk at the sender and the receiver, and for a data cell at the relays.
    let costs = || {
        let runs = [(); RUNS].map(|()| {
            let (before, ids) = (readings(), swarm.begin("file", &[]));
            std::fs::remove_file(swarm.finish("file", &ids)["path"].as_str().unwrap()).unwrap();
            let spent = readings()
                .into_iter()
                .zip(before)
                .map(|(now, then)| (now.0 - then.0, (now.1 - then.1) as f64));
            let spent = Vec::from_iter(spent);
            let (seconds, bytes) =
                spent[3..].iter().fold((0.0, 0.0), |sum, one| (sum.0 + one.0, sum.1 + one.1));
            // An end may relay too, and each such cell counts as one more.
            let end = |(seconds, bytes): (f64, f64)| {
                seconds / (SIZE as f64 / (256.0 * 1024.0) + bytes / CELL)
            };
            [end(spent[1]), end(spent[2]), seconds / (bytes / CELL)].map(|seconds| seconds * 1e6)
        });
        [0, 1, 2].map(|role| spread(&runs.map(|run| run[role]))[1])
    };
    let alone = costs();
    for (number, node) in
        (0..IDLE).flat_map(|number| swarm.nodes.iter().map(move |node| (number, node)))
    {
        let by_ticket = if number % 5 > 0 { &["--ticket", "-"][..] } else { &[] };
        node.home.json(&[&["send", &note, "--detach"], by_ticket].concat());
    }
    for ((role, alone), crowded) in
        ["sender", "receiver", "relay"].into_iter().zip(alone).zip(costs())
    {
        println!(
            "crowded: {role} {alone:.0} µs a cell, {crowded:.0} beside {IDLE} idle transfers: {:.2} times",
            crowded / alone
        );
    }
}

/// A hundred nodes at their default intervals. Nothing else may use loopback meanwhile.
fn idle() {
    const SETTLING: Duration = Duration::from_secs(4 * 60);
    const WATCHING: Duration = Duration::from_secs(6 * 60);
    let swarm = Swarm::start(100, &["--listen", TCP, "--listen", QUIC]);
    let processes = || swarm.nodes.iter().map(|node| &node.process);
    let read_after = |pause| {
        std::thread::sleep(pause);
        (processes().map(cpu_seconds).sum::<f64>(), loopback_bytes())
    };
    let (before, after) = (read_after(SETTLING), read_after(WATCHING));
    let node_seconds = swarm.nodes.len() as f64 * WATCHING.as_secs_f64();
    let core = 100.0 * (after.0 - before.0) / node_seconds;
    // What one node sends, another receives.
    let daily = 2.0 * (after.1 - before.1) as f64 / node_seconds * 86_400.0 / 1e6;
    println!("idle: {core:.2}% of a core; {daily:.0} MB a day, in and out");
    for (name, field) in [("resident", "VmRSS:"), ("of it heap", "RssAnon:"), ("peak", "VmHWM:")] {
        let sizes: Vec<_> = processes().map(|p| status_bytes(p, field) as f64 / 1e6).collect();
        let [_, median, most] = spread(&sizes);
        println!("idle: {name} {median:.1} MB (median), {most:.1} at most");
    }
}

fn loopback_bytes() -> u64 {
    let devices = std::fs::read_to_string("/proc/self/net/dev").unwrap();
    let line = devices.lines().find_map(|line| line.trim().strip_prefix("lo:")).unwrap();
    line.split_whitespace().next().unwrap().parse().unwrap()
}

/// The file has one byte, so `receive` ends soon after the first. A newcomer has joined the swarm,
/// but has no running node and no guards.
fn links() {
    const RUNS: usize = 9;
    let swarm = Swarm::start(NODES, &["--listen", TCP]);
    swarm.acquaint(24);
    let file = swarm.file("file", 1);
    let mut seconds = [const { Vec::new() }; 3];
    let mut time = |column: usize, home: &Home, arguments: &[&str]| {
        let start = Instant::now();
        let line = home.json(arguments);
        seconds[column].push(start.elapsed().as_secs_f64());
        line
    };
    for run in 0..RUNS {
        let newcomer = swarm.home(&format!("newcomer{run}"));
        newcomer.json(&["join", "--local", &swarm.nodes[0].address]);
        for (column, receiver) in [(1, &swarm.nodes[2 + run].home), (2, &newcomer)] {
            let sender = &swarm.nodes[2 + column * RUNS + run].home;
            let sent = time(0, sender, &["send", &file, "--detach"]);
            let link = sent["link"].as_str().unwrap();
            time(column, receiver, &["receive", link, "--yes", "--out", &swarm.path("out")]);
        }
    }
    let steps = ["ready", "received by a running node", "received by a newcomer"];
    for (step, seconds) in steps.into_iter().zip(seconds) {
        let [_, median, worst] = spread(&seconds);
        println!("links: {step} in {median:.2} s (median), {worst:.2} s at worst");
    }
}

fn play(scene: &Scene, first_rate: &mut Option<f64>) {
    let start = Instant::now();
    let swarm = Swarm::start(NODES, &["--listen", scene.listen]);
    swarm.acquaint(16);
    let joined = start.elapsed().as_secs_f64();
    swarm.file("file", scene.size);

    let ids = swarm.begin("file", &[]);
    let (mut relayed, mut peaks) = (0, [0; NODES]);
    let mut take_readings = |index: usize| {
        relayed += swarm.nodes[index].home.number("relayed_bytes");
        peaks[index] = peak_bytes(&swarm.nodes[index].process);
    };
    let mut blow = scene.blow;
    let (mut done, mut moved_at, mut longest_pause) = (0, Instant::now(), Duration::ZERO);
    let mut watcher = support::Process::spawn(&mut swarm.bob().command(&[
        "wait",
        &ids.download,
        "--json",
        "--timeout",
        "900",
    ]));
    // Progress lines come five times a second, which is the shortest pause that shows.
    for line in watcher.lines().take_while(|line| line["state"] != "verifying") {
        let now_done = line["bytes_done"].as_u64().unwrap_or(scene.size);
        if now_done > done {
            longest_pause = longest_pause.max(moved_at.elapsed());
            (done, moved_at) = (now_done, Instant::now());
        }
        if let Some(signal) = blow.take_if(|_| done > scene.size / 3) {
            VICTIMS.into_iter().for_each(&mut take_readings);
            VICTIMS.into_iter().for_each(|victim| swarm.nodes[victim].process.signal(signal));
            moved_at = Instant::now();
        }
    }
    let seconds = swarm.finish("file", &ids)["seconds"].as_f64().unwrap();
    (0..NODES)
        .filter(|index| scene.blow.is_none() || !VICTIMS.contains(index))
        .for_each(take_readings);

    let rate = scene.size as f64 / seconds / 1e6;
    let megabytes = |peaks: &[u64]| peaks.iter().max().unwrap() / 1_000_000;
    println!(
        "| {} | {} | {joined:.1} | {rate:.1} | {:.2} | {:.2} | {:.2} | {}, {} |",
        scene.name,
        scene.size / MIB,
        rate / *first_rate.get_or_insert(rate),
        longest_pause.as_secs_f64(),
        relayed as f64 / scene.size as f64,
        megabytes(&peaks[1..=2]),
        megabytes(&peaks[3..]).max(megabytes(&peaks[..1])),
    );
}

/// What a link costs when half of the swarm has just been killed, or frozen.
fn silent() {
    let mut first = None;
    for (name, signal) in [("dead", Signal::KILL), ("frozen", Signal::STOP)] {
        let swarm = Swarm::start(24, &["--listen", TCP]);
        swarm.acquaint(23);
        let file = swarm.file("file", 1);
        swarm.nodes[12..].iter().for_each(|node| node.process.signal(signal));
        let time = |sender: usize| {
            let start = Instant::now();
            let sent = swarm.nodes[sender].home.json(&["send", &file, "--detach"]);
            let (link, ready) = (sent["link"].as_str().unwrap(), start.elapsed().as_secs_f64());
            swarm.nodes[sender + 1].home.json(&[
                "receive",
                link,
                "-y",
                "--out",
                &swarm.path("out"),
            ]);
            (ready, start.elapsed().as_secs_f64() - ready)
        };
        let (ready, received): (Vec<_>, Vec<_>) = (0..9).map(time).unzip();
        let ([least, median, worst], [_, taken, _]) = (spread(&ready), spread(&received));
        let ratio = median / *first.get_or_insert(median);
        println!(
            "half {name}: a link is ready in {median:.2} s ({least:.2} to {worst:.2}; {ratio:.2} times the first), and received in {taken:.2} s"
        );
    }
}
