//! `demo`: a whole swarm in one process, on real sockets.

mod picture;
mod swarm;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytesize::ByteSize;
use libp2p::PeerId;
use rand::{Rng as _, RngExt, SeedableRng};
use serde_json::json;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use picture::{Activity, Frame, LEGEND, Picture};
use swarm::Swarm;

use super::args::DemoArguments;
use super::output::{Output, event};
use super::{Context, interruption};
use crate::crypto::Rng;
use crate::daemon::system;
use crate::error::{Error, ErrorKind, Explain, Result};
use crate::store::{check_folder, hash_source, open_source};
use crate::transfer::{CHUNK_LEN, TransferStatus};

const ALICE: usize = 0;
const BOB: usize = 1;
/// Alice, Bob, and the four relays of a route.
const MIN_DEVICES: usize = 6;
const MAX_DEVICES: usize = 200;
const SAMPLE_CHUNKS: usize = 64;
/// The sending is stretched over this long, or it would be over before any relay went off.
const SHOW_SECONDS: u64 = 8;
const FRAME_INTERVAL: Duration = Duration::from_millis(200);
const INTRODUCTIONS_LIMIT: Duration = Duration::from_secs(4);
const STALL_LIMIT: Duration = Duration::from_secs(120);

pub(super) async fn run(context: &Context, arguments: DemoArguments) -> Result<()> {
    let interrupted = interruption()?;
    let scratch = tempfile::Builder::new().prefix("spores-demo-").tempdir();
    let scratch = scratch.explain(ErrorKind::System, "cannot make a temporary folder")?;
    tokio::select! {
        result = show(context, &arguments, scratch.path()) => result,
        () = interrupted => Err(Error::new(ErrorKind::Interrupted, "the demo was interrupted")),
    }
}

async fn show(context: &Context, arguments: &DemoArguments, scratch: &Path) -> Result<()> {
    let output = context.output;
    let count = usize::from(arguments.users * arguments.devices);
    if !(MIN_DEVICES..=MAX_DEVICES).contains(&count) {
        let message = format!(
            "--users times --devices is {count}; it must be from {MIN_DEVICES} to {MAX_DEVICES}"
        );
        return Err(Error::new(ErrorKind::Usage, message));
    }
    let mut rng =
        arguments.seed.map_or_else(system::fresh_rng, |seed| Ok(Rng::seed_from_u64(seed)))?;
    let source = match &arguments.path {
        Some(path) => path.clone(),
        None => write_sample(scratch, &mut rng)
            .explain(ErrorKind::System, "cannot write a sample file")?,
    };
    let (_, size) = open_source(&source)
        .explain(ErrorKind::BadPath, format!("cannot send {}", source.display()))?;
    let folder = arguments.out.clone().unwrap_or_else(|| scratch.join("received"));
    check_folder(&folder, size)
        .explain(ErrorKind::BadPath, format!("cannot receive into {}", folder.display()))?;

    output.say(format_args!("Starting {count} devices on this machine's loopback interface."));
    let mut settings = context.settings.clone();
    settings.round = arguments.round.max(Duration::from_secs(1));
    let swarm = Swarm::start(scratch, count, settings).await?;
    for person in [ALICE, BOB] {
        // Knowing everyone is best, but a route needs only four.
        timeout(INTRODUCTIONS_LIMIT, swarm.acquaint(person, count - 1)).await.unwrap_or(Ok(()))?;
    }

    let rate_limit = Some((size / SHOW_SECONDS).max(CHUNK_LEN as u64));
    let preparing = watch::Sender::new(None);
    let offer = swarm.node(ALICE)?.handle.send(&source, rate_limit, &preparing).await?;
    let name = source.file_name().unwrap_or_default().display();
    output
        .say(format_args!("Alice offers \"{name}\" ({}) and hands Bob a ticket.", ByteSize(size)));
    let download = swarm.node(BOB)?.receive(&offer.ticket, &folder).await?;
    output.json(&json!({ "event": "started", "id": download }));
    output.say(format_args!(
        "The sending is slowed to take about {SHOW_SECONDS} s, while relays go off and on."
    ));
    output.say(LEGEND);

    let mut show =
        Show { swarm, output, rng, ids: [offer.id, download], round: 0, switches: 0, relayed: 0 };
    let [sent, received] = show.run(arguments).await?;
    verify(&source, received.path.as_deref().unwrap_or_default().as_ref())?;
    show.conclude(&sent, &received, arguments.out.is_some());
    Ok(())
}

struct Show {
    swarm: Swarm,
    output: Output,
    rng: Rng,
    /// The transfer's id at Alice and at Bob.
    ids: [String; 2],
    round: u32,
    switches: usize,
    relayed: u64,
}

impl Show {
    /// Switches relays and draws the route, until both sides have seen the transfer end.
    async fn run(&mut self, arguments: &DemoArguments) -> Result<[TransferStatus; 2]> {
        let mut picture = Picture::new();
        let mut next_round = Instant::now() + arguments.round;
        let mut last_progress = (0, Instant::now());
        loop {
            sleep(FRAME_INTERVAL.min(arguments.round)).await;
            let [sent, received] = [self.status(ALICE).await?, self.status(BOB).await?];
            if let Some(error) = sent.error.as_ref().or(received.error.as_ref()) {
                return Err(error.clone());
            }
            let has_ended = sent.state.has_ended() && received.state.has_ended();
            let round_is_over = Instant::now() >= next_round;
            if picture.is_live() || round_is_over || has_ended {
                let frame = self.frame(&received).await?;
                self.output.json(&event("progress", &received));
                if !self.output.is_json && !frame.layers.is_empty() {
                    picture.draw(&frame);
                }
            }
            if has_ended {
                return Ok([sent, received]);
            }
            if received.bytes_done > last_progress.0 {
                last_progress = (received.bytes_done, Instant::now());
            } else if last_progress.1.elapsed() > STALL_LIMIT.max(10 * arguments.round) {
                let message = "the transfer has stalled: too few relays are on; try more --users or a higher --availability";
                return Err(Error::new(ErrorKind::Unreachable, message));
            }
            if round_is_over {
                self.switch_relays(arguments.availability)?;
                next_round = Instant::now() + arguments.round;
            }
        }
    }

    fn switch_relays(&mut self, availability: f64) -> Result<()> {
        self.round += 1;
        for index in BOB + 1..self.swarm.devices.len() {
            let on = self.rng.random_bool(availability);
            self.switches += usize::from(self.swarm.devices[index].is_on() && !on);
            self.swarm.switch(index, on)?;
        }
        Ok(())
    }

    async fn status(&self, person: usize) -> Result<TransferStatus> {
        Ok(self.swarm.node(person)?.handle.transfer(&self.ids[person]).await?.status)
    }

    async fn frame(&mut self, received: &TransferStatus) -> Result<Frame> {
        let mut devices = BTreeMap::new();
        for (number, device) in self.swarm.devices.iter_mut().enumerate() {
            let relayed = device.take_relayed().await?;
            self.relayed += relayed;
            let activity = match relayed {
                _ if !device.is_on() => Activity::Off,
                0 => Activity::On,
                _ => Activity::Relaying,
            };
            devices.insert(device.peer, (number, activity));
        }
        let (done, total) = (received.bytes_done, received.bytes_total);
        Ok(Frame { round: self.round + 1, layers: self.layers().await?, devices, done, total })
    }

    /// Neither person knows the whole route: the demo asks each for their half.
    async fn layers(&self) -> Result<Vec<(&'static str, Vec<PeerId>)>> {
        let mut halves = Vec::new();
        for person in [ALICE, BOB] {
            let id = self.ids[person].clone();
            let handle = &self.swarm.node(person)?.handle;
            halves.extend(
                handle.call(move |node, _| node.route(node.find_transfer(&id).ok()?)).await?,
            );
        }
        let [alice, bob] = &halves[..] else { return Ok(Vec::new()) };
        let first = if bob.inward.len() > 1 { "Alice's guards" } else { "picked by Alice" };
        let labels = [first, "picked by Alice", "picked by Bob", "Bob's guards"];
        Ok(labels.into_iter().zip(alice.outward.iter().chain(&bob.inward).cloned()).collect())
    }

    fn conclude(&self, sent: &TransferStatus, received: &TransferStatus, is_kept: bool) {
        let (output, seconds) = (self.output, received.seconds.unwrap_or_default());
        output.say("");
        for (person, status) in [("Alice's", sent), ("Bob's  ", received)] {
            output.say(format_args!(
                "{person} safety words: {}",
                status.safety_words.as_deref().unwrap_or_default()
            ));
        }
        let (switches, relayed) = (self.switches, ByteSize(self.relayed));
        output.say(format_args!(
            "Relays went off {switches} times, and passed on {relayed} of cells."
        ));
        let path = received.path.as_ref().filter(|_| is_kept);
        let (size, place) = (received.bytes_total, path.map(|path| format!(": {path}")));
        output.result(
            &json!({
                "event": "complete", "id": received.id, "bytes": size, "seconds": seconds,
                "path": path, "relays_switched_off": switches,
            }),
            format_args!(
                "Verified: Bob's copy matches Alice's, {} in {seconds:.1} s{}",
                ByteSize(size),
                place.as_deref().unwrap_or("."),
            ),
        );
    }
}

fn write_sample(folder: &Path, rng: &mut Rng) -> io::Result<PathBuf> {
    let path = folder.join("sample.bin");
    let (mut file, mut chunk) = (File::create_new(&path)?, vec![0; CHUNK_LEN]);
    for _ in 0..SAMPLE_CHUNKS {
        rng.fill_bytes(&mut chunk);
        file.write_all(&chunk)?;
    }
    Ok(path)
}

/// Reads both files afresh, and takes nothing on the transfer's word.
fn verify(original: &Path, copy: &Path) -> Result<()> {
    let hash = |path: &Path| {
        let manifest = hash_source(path, [0; 16], |_| true);
        manifest
            .map(|m| m.file_sha256)
            .explain(ErrorKind::System, format!("cannot read {}", path.display()))
    };
    match hash(original)? == hash(copy)? {
        true => Ok(()),
        false => Err(Error::new(ErrorKind::Corrupt, "the copy differs from the original")),
    }
}
