//! One transfer over a narrow line at either end, beside what plain TCP would get of that line.

use std::time::Duration;

use rand::SeedableRng;
use serde_json::json;

use super::{Experiment, Progress};
use crate::daemon::Settings;
use crate::lab::lines::{Line, Way};
use crate::lab::owner::Owned;
use crate::lab::simulation::load;
use crate::lab::{Conditions, Network, Table};
use crate::protocol::crypto::Rng;
use crate::protocol::endpoint::meter::Measure;
use crate::protocol::endpoint::transfer::{CHUNK_LEN, TransferState};
use crate::protocol::endpoint::transfers::OfferOptions;
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::node::Config;

const RELAYS: usize = 20;
const SENDER: usize = 1;
const RECEIVER: usize = 2;
/// The file is what the line carries in this time, and a rate changes after half of it.
const SPAN: Duration = Duration::from_secs(35);
/// For the swarm to settle, and at most for each step after that.
const JOINING: Duration = Duration::from_secs(60);
const PATIENCE: Duration = Duration::from_secs(600);
const STEP: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug)]
pub(in crate::lab) struct Scene {
    pub kbits: u64,
    pub later_kbits: Option<u64>,
    /// Both in milliseconds. The round trip is the line's own, beside the network's 20.
    pub round_trip: u64,
    pub queue: u64,
    pub loss: f64,
    /// Whether a TCP transfer shares the line.
    pub has_rival: bool,
    /// `Up` if it is the sender's line, and `Down` if the receiver's.
    pub way: Way,
}

#[derive(Debug)]
pub(in crate::lab) struct Figures {
    pub size: usize,
    /// From the receiver's yes until it has the file.
    pub seconds: f64,
    /// The size, over what TCP would have carried in that time.
    pub of_tcp: f64,
    /// What crossed the line meanwhile, in the file's direction and back, for each of its bytes.
    pub overhead: [f64; 2],
    pub rivals_share: f64,
    /// Of the device with the line.
    pub guards: usize,
}

impl Scene {
    pub fn at(kbits: u64, way: Way) -> Self {
        let (later_kbits, has_rival) = (None, false);
        Self { kbits, later_kbits, round_trip: 0, queue: 100, loss: 0.0, has_rival, way }
    }

    fn line(&self, kbits: u64) -> Line {
        let [round_trip, queue] = [self.round_trip, self.queue].map(Duration::from_millis);
        Line { rate: kbits * 125, round_trip, queue, loss: self.loss }
    }

    /// What TCP carries in the first half of the span, and then in each second.
    fn tcp(&self) -> (f64, f64) {
        let share = if self.has_rival { 0.5 } else { 1.0 };
        let [first, later] = [self.kbits, self.later_kbits.unwrap_or(self.kbits)]
            .map(|kbits| share * self.line(kbits).tcp_rate());
        (first * SPAN.as_secs_f64() / 2.0, later)
    }
}

fn scenes(way: Way) -> Vec<Scene> {
    let at = |kbits| Scene::at(kbits, way);
    let mut scenes = Vec::from([256, 512, 1000, 2000, 20_000, 100_000].map(at));
    scenes.extend([256, 2000].map(|kbits| Scene { queue: 2000, ..at(kbits) }));
    scenes.extend([256, 2000, 20_000].map(|kbits| Scene { round_trip: 600, ..at(kbits) }));
    scenes.extend([2000, 20_000].map(|kbits| Scene { round_trip: 300, loss: 0.02, ..at(kbits) }));
    for (kbits, later) in [(20_000, 1000), (1000, 20_000)] {
        scenes.push(Scene { later_kbits: Some(later), ..at(kbits) });
    }
    scenes.extend([512, 20_000].map(|kbits| Scene { has_rival: true, ..at(kbits) }));
    scenes
}

pub(super) fn run(experiment: &Experiment, progress: &Progress) -> Result<Vec<Table>> {
    let scenes = [scenes(Way::Up), scenes(Way::Down)].concat();
    let rows = progress.run_all(&scenes, |scene, _| {
        let Figures { size, seconds, of_tcp, overhead: [ahead, back], rivals_share, guards } =
            play(scene, experiment.scenario.seed)?;
        let Scene { kbits, later_kbits, round_trip, queue, loss, has_rival, way } = *scene;
        let end = if way == Way::Up { "sender" } else { "receiver" };
        let (mib, rival) = (size as f64 / f64::from(1 << 20), has_rival.then_some(rivals_share));
        Ok(json!([
            end,
            kbits,
            later_kbits,
            round_trip,
            queue,
            loss,
            mib,
            seconds,
            of_tcp,
            ahead,
            back,
            rival,
            guards
        ]))
    })?;
    let title = "One transfer over a narrow line at one end, beside plain TCP";
    let columns = "line_of kbit_s later_kbit_s round_trip_ms queue_ms loss mib seconds of_tcp \
                   bytes_per_byte bytes_back rivals_share guards";
    let mut table = Table::new("lines", title, columns);
    rows.into_iter().for_each(|row| table.push(row));
    Ok(vec![table])
}

pub(in crate::lab) fn play(scene: &Scene, seed: u64) -> Result<Figures> {
    let (latency, uplink) = (Duration::from_millis(10), 125_000_000);
    let mut network = Network::new(seed, Conditions { latency, uplink, ..Conditions::default() });
    for device in 0..RELAYS + 2 {
        let unlisted = [SENDER, RECEIVER].contains(&device);
        network
            .add_by(Config { unlisted, ..Settings::default().core() }, (device > 0).then_some(0));
    }
    let narrow = if scene.way == Way::Up { SENDER } else { RECEIVER };
    network.devices[narrow].line = Some(scene.line(scene.kbits));
    if scene.has_rival {
        network.carrier().add_rival(narrow, scene.way);
    }
    network.run_for(JOINING);

    let (first_half, later_rate) = scene.tcp();
    let size = first_half + later_rate * SPAN.as_secs_f64() / 2.0;
    let size = (size / CHUNK_LEN as f64).round() as usize * CHUNK_LEN;
    let source = load(&mut network, size, &mut Rng::seed_from_u64(seed))?;
    let ticket = wait(&mut network, |network| {
        let options = OfferOptions::ticket_only();
        Ok(network.with_node(SENDER, |node, now| node.offer(now, source.clone(), options))?.ok())
    })?;
    // As a receiver that has looked a link up has done.
    wait(&mut network, |network| {
        network.with_node(RECEIVER, |node, now| node.measure(now, Measure::Prepare))
    })?;

    let carried = |network: &Network| {
        let [up, down] = network.devices[narrow].queues.each_ref().map(|queue| queue.carried);
        let (ahead, back) = if scene.way == Way::Up { (up, down) } else { (down, up) };
        [ahead[0], back[0], ahead[1]].map(|bytes| bytes as f64)
    };
    let id = network.with_node(RECEIVER, |node, now| node.accept(now, &ticket, "out".into()))?;
    let (before, start) = (carried(&network), network.now().tick);
    let seconds = wait(&mut network, |network| {
        if let Some(later) = scene.later_kbits.filter(|_| network.now().since(start) >= SPAN / 2) {
            network.devices[narrow].line = Some(scene.line(later));
        }
        let status = network.devices[RECEIVER].node.transfer_status(network.now(), id)?;
        Ok(status.seconds.filter(|_| status.state == TransferState::Complete))
    })?;
    let after = carried(&network);
    let [ahead, back, rivals] = [0, 1, 2].map(|index| after[index] - before[index]);
    let by_tcp = first_half + later_rate * (seconds - SPAN.as_secs_f64() / 2.0);
    Ok(Figures {
        size,
        seconds,
        of_tcp: size as f64 / by_tcp,
        overhead: [ahead, back].map(|bytes| bytes / size as f64),
        rivals_share: rivals / (rivals + ahead),
        guards: network.devices[narrow].guards().len(),
    })
}

fn wait<T>(
    network: &mut Network,
    mut look: impl FnMut(&mut Network) -> Result<Option<T>>,
) -> Result<T> {
    for _ in 0..PATIENCE.div_duration_f64(STEP) as u32 {
        if let Some(found) = look(network)? {
            return Ok(found);
        }
        network.run_for(STEP);
    }
    Err(Error::new(ErrorKind::Timeout, "a simulated transfer did not end in ten minutes"))
}
