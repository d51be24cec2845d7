//! Relays that are frozen or thawed at random in every round.

use std::fs;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rustix::process::Signal;

use crate::support::{Swarm, TCP, lines};
use crate::{MIB, NODES, RUNS, tor};

const ROUND: Duration = Duration::from_secs(6);
const WARM_UP: Duration = Duration::from_secs(60);
/// As for Tor.
const DEADLINE: &str = "180";

pub fn compare(availability: f64) {
    let round = ROUND.as_secs().to_string();
    let mut swarm =
        Swarm::start(NODES, &["--listen", TCP, "--set", &format!("round_seconds={round}")]);
    swarm.acquaint(NODES as u64 - 1);
    let file = swarm.file("file", 50 * MIB);
    let ours: Vec<_> = std::thread::scope(|scope| {
        let (_keep_going, stop) = mpsc::channel();
        let swarm = &swarm;
        scope.spawn(move || shake(swarm, availability, &stop));
        std::thread::sleep(WARM_UP);
        (0..RUNS).map(|_| seconds(carry(swarm))).collect()
    });
    println!("churn {availability}: SPORES, seconds: {}", ours.join(", "));
    swarm.nodes.clear();
    let flags = ["--churn", &availability.to_string(), "--period", &round, "--deadline", DEADLINE];
    let tor = tor(&file, &[&flags[..], &["--three-hop"]].concat());
    for path in ["onion_restart", "onion_resume", "three_hop_restart", "three_hop_resume"] {
        let (time, most) = (seconds(tor[path]["seconds"].as_f64()), &tor[path]["best_mib"]);
        println!("churn {availability}: Tor {path}, seconds: {time} ({most} MiB)");
    }
}

fn shake(swarm: &Swarm, availability: f64, stop: &mpsc::Receiver<()>) {
    let mut rng = chacha20::ChaCha20Rng::seed_from_u64(1);
    loop {
        for relay in swarm.nodes[..1].iter().chain(&swarm.nodes[3..]) {
            let is_on = rng.random_bool(availability);
            relay.process.signal(if is_on { Signal::CONT } else { Signal::STOP });
        }
        if stop.recv_timeout(ROUND) != Err(RecvTimeoutError::Timeout) {
            return;
        }
    }
}

fn carry(swarm: &Swarm) -> Option<f64> {
    let ids = swarm.begin("file", &["--limit-rate", "2MiB"]);
    let mut wait = swarm.bob().command(&["wait", &ids.download, "--timeout", DEADLINE, "--json"]);
    let seconds = lines(&wait.output().unwrap()).pop().filter(|line| line["event"] == "complete");
    if seconds.is_some() {
        swarm.finish("file", &ids);
        fs::remove_dir_all(swarm.path("out")).unwrap();
    } else {
        swarm.alice().json(&["cancel", &ids.upload]);
    }
    seconds?["seconds"].as_f64()
}

fn seconds(seconds: Option<f64>) -> String {
    seconds.map_or(format!("over {DEADLINE}"), |seconds| format!("{seconds:.1}"))
}
