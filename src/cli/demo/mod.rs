//! `demo`: a whole swarm in one process, on real sockets.

mod picture;
mod show;
mod swarm;

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use bytesize::ByteSize;
use rand::{Rng as _, SeedableRng};
use serde_json::json;
use tokio::time::timeout;

use picture::LEGEND;
use show::Show;
use swarm::{ALICE, Swarm};

use super::args::DemoArguments;
use super::context::Context;
use super::signals::unless_interrupted;
use crate::daemon::{SendRequest, system};
use crate::protocol::crypto::Rng;
use crate::protocol::endpoint::transfer::CHUNK_LEN;
use crate::protocol::endpoint::transfer::Way;
use crate::protocol::endpoint::transfers::OfferOptions;
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::store::{Survey, check_folder};

/// Those of a route, among the devices of the people other than Alice and Bob.
const MIN_RELAYS: usize = 4;
const MAX_DEVICES: usize = 200;
const SAMPLE_CHUNKS: usize = 64;
/// The sending is stretched over this long, or it would be over before any relay went off.
const SHOW_SECONDS: u64 = 8;
const INTRODUCTIONS_LIMIT: Duration = Duration::from_secs(4);

pub(super) async fn run(context: &Context, arguments: DemoArguments) -> Result<()> {
    let scratch = tempfile::Builder::new().prefix("spores-demo-").tempdir();
    let scratch = scratch.explain(ErrorKind::System, "cannot make a temporary folder")?;
    unless_interrupted(show(context, &arguments, scratch.path()), "the demo was interrupted").await
}

async fn show(context: &Context, arguments: &DemoArguments, scratch: &Path) -> Result<()> {
    let output = context.output;
    let (count, bob) = (usize::from(arguments.users * arguments.devices), arguments.devices.into());
    let least = 2 * bob + MIN_RELAYS;
    if !(least..=MAX_DEVICES).contains(&count) {
        let message =
            format!("--users times --devices is {count}; it must be from {least} to {MAX_DEVICES}");
        return Err(Error::new(ErrorKind::Usage, message));
    }
    let mut rng =
        arguments.seed.map_or_else(system::fresh_rng, |seed| Ok(Rng::seed_from_u64(seed)))?;
    let source = match &arguments.path {
        Some(path) => path.clone(),
        None => write_sample(scratch, &mut rng)
            .explain(ErrorKind::System, "cannot write a sample file")?,
    };
    let size = Survey::of(std::slice::from_ref(&source), &context.home)?.size;
    let folder = arguments.out.clone().unwrap_or_else(|| scratch.join("received"));
    check_folder(&folder, size, 0)
        .explain(ErrorKind::BadPath, format!("cannot receive into {}", folder.display()))?;

    output.say(format_args!(
        "Starting {} people with {bob} devices each, on this machine's loopback interface.",
        arguments.users
    ));
    let mut settings = context.settings.clone();
    settings.round = arguments.round.max(Duration::from_secs(1));
    let swarm = Swarm::start(scratch, count, bob, settings).await?;
    for person in [ALICE, bob] {
        // Knowing everyone is best, but a route needs only four.
        timeout(INTRODUCTIONS_LIMIT, swarm.acquaint(person, count - 1)).await.unwrap_or(Ok(()))?;
    }
    swarm.pair().await?;

    let rate_limit = Some((size / SHOW_SECONDS).max(CHUNK_LEN as u64));
    let request =
        SendRequest { paths: vec![source.clone().into()], rate_limit, ..SendRequest::default() };
    let original = fingerprint(context, &source)?;
    let offer = swarm.node(ALICE)?.offer(request, OfferOptions::ticket_only(), drop).await?;
    let name = source.file_name().unwrap_or_default().display();
    output
        .say(format_args!("Alice offers \"{name}\" ({}) and hands Bob a ticket.", ByteSize(size)));
    let download = swarm.node(bob)?.accept(&offer.ticket, &folder, Way::Swarm).await?;
    output.json(&json!({ "event": "started", "id": download }));
    output.say(format_args!(
        "The sending is slowed to take about {SHOW_SECONDS} s, while relays go off and on."
    ));
    output.say(LEGEND);

    let mut show = Show::new(swarm, output, rng, offer.id, download);
    let [sent, received] = show.run(arguments).await?;
    if fingerprint(context, received.path.as_deref().unwrap_or_default().as_ref())? != original {
        return Err(Error::new(ErrorKind::Corrupt, "the copy differs from the original"));
    }
    show.conclude(&sent, &received, arguments.out.is_some());
    Ok(())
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

/// Reads the files afresh, and takes nothing on the transfer's word. Names may rightly change.
fn fingerprint(context: &Context, path: &Path) -> Result<Vec<(u32, Bytes)>> {
    let manifest = Survey::of(&[path.into()], &context.home)?.hash([0; 16], false, |_| true)?;
    let mut hashes: Vec<_> = manifest.entries().map(|(_, e)| (e.depth, e.sha256)).collect();
    hashes.sort();
    Ok(hashes)
}
