//! Large files, many files, kills and a full disk, with real processes on loopback. Linux only.
//!
//! `cargo bench --bench hardship -- kills` runs one scene. `full-disk` mounts a tmpfs, and needs root.
#![expect(clippy::unwrap_used, clippy::disallowed_methods, reason = "a benchmark")]

#[expect(dead_code, reason = "it takes no medians and no processor time")]
mod readings;
#[path = "../tests/support/mod.rs"]
mod support;

use std::fs;
use std::process::Command;
use std::time::Instant;

use readings::{is_wanted, peak_bytes};
use rustix::process::Signal;
use support::{Home, Ids, Node, Swarm, TCP, id, sha256, wait_until};

const MIB: u64 = 1 << 20;

fn main() {
    let scenes: [(&str, fn()); 4] =
        [("large", large), ("many", many), ("kills", kills), ("full-disk", full_disk)];
    scenes.iter().filter(|(name, _)| is_wanted(name)).for_each(|(_, play)| play());
}

fn start(count: usize) -> Swarm {
    let swarm = Swarm::start(count, &["--listen", TCP]);
    swarm.acquaint(count as u64 - 1);
    swarm
}

/// Seconds from `send` to the sender's `complete`, and the peak MB of the sender, the receiver and
/// the largest relay.
fn carry(swarm: &Swarm, name: &str) -> (f64, [f64; 3], Ids) {
    let start = Instant::now();
    let ids = swarm.begin(name, &[]);
    swarm.alice().json(&["wait", &ids.upload, "--timeout", "1800"]);
    let peaks: Vec<_> =
        swarm.nodes.iter().map(|node| peak_bytes(&node.process) as f64 / 1e6).collect();
    let relays = peaks[3..].iter().copied().fold(peaks[0], f64::max);
    (start.elapsed().as_secs_f64(), [peaks[1], peaks[2], relays], ids)
}

fn large() {
    let [small, large] = [500 * MIB, 5120 * MIB].map(|size| {
        let swarm = start(16);
        swarm.file("file", size);
        let (seconds, peaks, ids) = carry(&swarm, "file");
        swarm.finish("file", &ids);
        println!("large: {} MiB in {seconds:.1} s; peak MB {peaks:.1?}", size / MIB);
        (seconds, peaks)
    });
    let memory = [0, 1, 2].map(|index| large.1[index] / small.1[index]);
    println!("large: {:.2} times the time, and {memory:.2?} times the memory", large.0 / small.0);
}

fn many() {
    let swarm = start(16);
    let paths = || {
        (0..200_000).map(|index| (format!("tree/{}/{index}", index % 200), format!("{index:0100}")))
    };
    (0..200).for_each(|folder| fs::create_dir_all(swarm.path(&format!("tree/{folder}"))).unwrap());
    paths().for_each(|(path, content)| fs::write(swarm.path(&path), content).unwrap());
    let (seconds, peaks, _) = carry(&swarm, "tree");
    assert!(
        paths()
            .all(|(path, content)| fs::read_to_string(swarm.path(&format!("out/{path}"))).unwrap()
                == content)
    );
    println!("many: 200,000 files of 100 bytes in {seconds:.1} s; peak MB {peaks:.1?}");
}

fn transfers(home: &Home) -> Vec<serde_json::Value> {
    home.json(&["status"])["transfers"].as_array().unwrap().clone()
}

fn kills() {
    const SIZE: u64 = 1000 * MIB;
    let mut swarm = start(16);
    swarm.file("file", SIZE);
    let ids = swarm.begin("file", &[]);
    let done = |home: &Home| transfers(home)[0]["bytes_done"].as_u64().unwrap();
    let mut costs = Vec::new();
    for kill in 1..=6 {
        wait_until("more has arrived", || done(swarm.bob()) > kill * SIZE / 7);
        let end = 2 - kill as usize % 2;
        let before = done(&swarm.nodes[end].home);
        swarm.nodes[end].process.signal(Signal::KILL);
        let home = swarm.nodes.remove(end).home;
        swarm.nodes.insert(end, Node::start(home.clone(), &["--listen", TCP]));
        let mut lowest = before;
        wait_until("it is past where it was", || {
            lowest = lowest.min(done(&home));
            done(&home) > before + 32 * MIB
        });
        costs.push((before - lowest) / MIB);
    }
    swarm.finish("file", &ids);
    let relayed: u64 = swarm.nodes.iter().map(|node| node.home.number("relayed_bytes")).sum();
    let relayed = relayed as f64 / SIZE as f64;
    println!("kills: progress fell by at most {costs:?} MiB; relayed {relayed:.2} times the size");
}

struct Tmpfs(String);

impl Tmpfs {
    fn mount(&self, options: &str) {
        let mount =
            Command::new("mount").args(["-t", "tmpfs", "-o", options, "tmpfs", &self.0]).status();
        assert!(mount.unwrap().success(), "mounting a tmpfs needs root");
    }
}

impl Drop for Tmpfs {
    fn drop(&mut self) {
        Command::new("umount").args(["--lazy", &self.0]).status().unwrap();
    }
}

fn full_disk() {
    let swarm = start(23);
    let (out, ticket) = (Tmpfs(swarm.path("out")), swarm.path("ticket"));
    fs::create_dir(&out.0).unwrap();
    out.mount("size=60m");
    swarm.bob().json(&["inbox", "--out", &out.0, "--ticket", &ticket, "--detach"]);
    let files: Vec<_> =
        (0..20).map(|index| swarm.file(&format!("file{index}"), 10 * MIB)).collect();
    let senders = || swarm.nodes[3..].iter().map(|node| &node.home);
    let send = |(home, file): (&Home, &String)| {
        id(&home.json(&["send", file, "--to", &ticket, "--detach"]))
    };
    let ids: Vec<_> = senders().zip(&files).map(send).collect();
    let count =
        |word| transfers(swarm.bob()).iter().filter(|t| t.to_string().contains(word)).count();
    wait_until("all wait for room, or are through", || {
        count("No space left") + count("complete") == 20
    });
    let (waiting, start) = (count("No space left"), Instant::now());

    out.mount("remount,size=300m");
    senders().zip(&ids).for_each(|(home, id)| drop(home.wait(id)));
    let folders = fs::read_dir(&out.0).unwrap().map(|entry| entry.unwrap().path());
    let mut copies: Vec<_> = folders
        .flat_map(|f| fs::read_dir(f).unwrap())
        .map(|file| sha256(file.unwrap().path()))
        .collect();
    let mut originals: Vec<_> = files.iter().map(sha256).collect();
    copies.sort();
    originals.sort();
    assert_eq!(copies, originals);
    let (seconds, peak) =
        (start.elapsed().as_secs_f64(), peak_bytes(&swarm.nodes[2].process) / 1_000_000);
    println!(
        "full-disk: {waiting} of 20 waited, and all were whole {seconds:.1} s after there was room; peak {peak} MB"
    );
}
