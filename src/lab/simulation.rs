//! The simulated network as a rig for experiments.

use std::time::Duration;

use bytes::Bytes;
use libp2p::PeerId;
use rand::{Rng as _, RngExt};

use super::bulk::BulkDisk;
use super::owner::Owned;
use super::world::{Mode, Rig, Scenario};
use super::{Conditions, Network, Power};
use crate::protocol::crypto::Rng;
use crate::protocol::endpoint::meter::{Measure, Measured};
use crate::protocol::endpoint::squad::JoinProgress;
use crate::protocol::endpoint::transfer::{ManifestBuilder, Source, TransferState};
use crate::protocol::endpoint::transfers::OfferOptions;
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::node::Config;
use crate::protocol::time::Tick;

/// The time for the devices to find each other, with all of them on.
const JOINING: Duration = Duration::from_secs(4);
const PAIRING: Duration = Duration::from_millis(500);
const SWEEP: Duration = Duration::from_secs(10);
const PAIRING_STEPS: usize = 60;

pub(super) struct Simulation {
    pub network: Network,
    absence: Power,
    source: Option<Source>,
    /// When the first round began.
    origin: Tick,
    next_sweep: Duration,
}

impl Simulation {
    pub fn start(scenario: &Scenario) -> Result<Self> {
        Self::start_with(scenario, |_| scenario.config())
    }

    pub fn start_with(scenario: &Scenario, config: impl Fn(usize) -> Config) -> Result<Self> {
        let mut network = Network::new(
            scenario.seed,
            Conditions { keeps_cells: scenario.mode != Mode::Paper, ..scenario.conditions },
        );
        for device in 0..scenario.users * scenario.devices {
            // Each joins through an earlier device, as people join through someone they know.
            let seed = (device > 0).then(|| network.rng.random_range(0..device.min(100)));
            network.add_by(config(device), seed);
        }
        network.run_for(JOINING);
        (1..scenario.devices).try_for_each(|turn| pair(&mut network, scenario, turn))?;
        let (tick, round) = (network.now().tick, scenario.round);
        let origin = round * (tick.div_duration_f64(round) as u32 + 1);
        network.run_for(origin - tick);
        Ok(Self { network, absence: scenario.absence, source: None, origin, next_sweep: SWEEP })
    }

    /// Puts the file to be sent on every device.
    pub fn load(mut self, scenario: &Scenario) -> Result<Self> {
        let source = load(&mut self.network, scenario.file_size, &mut scenario.rng("file"))?;
        self.source = Some(Source { rate_limit: scenario.rate_limit, ..source });
        Ok(self)
    }
}

/// Puts a file of random bytes on every device.
pub(super) fn load(network: &mut Network, size: usize, rng: &mut Rng) -> Result<Source> {
    let mut content = vec![0; size];
    rng.fill_bytes(&mut content);
    let (source, content) = (source_of(&content)?, Bytes::from(content));
    network
        .devices
        .iter_mut()
        .for_each(|device| device.bulk = Some(BulkDisk::new(content.clone())));
    Ok(source)
}

/// For this content, in a device's file named `file`.
pub(super) fn source_of(content: &[u8]) -> Result<Source> {
    let mut builder = ManifestBuilder::default();
    builder.push(content);
    builder.add(b"file", 0, false);
    let manifest = builder.finish([0; 16], false);
    let manifest = manifest.map_err(|flaw| Error::new(ErrorKind::Usage, flaw.to_string()))?;
    Ok(Source { place: "file".into(), manifest, rate_limit: None })
}

/// Each user's first device admits one more.
fn pair(network: &mut Network, scenario: &Scenario, turn: usize) -> Result<()> {
    let mut guests = Vec::new();
    for host in (0..scenario.users).map(|user| user * scenario.devices) {
        let invitation = network.with_node(host, |node, now| node.invite(now, "0".into(), true))?;
        network.with_node(host + turn, |node, now| {
            node.join_squad(now, invitation, turn.to_string())
        })?;
        guests.push(host + turn);
    }
    for _ in 0..PAIRING_STEPS {
        network.run_for(PAIRING);
        guests.retain(|guest| {
            let progress = network.with_node(*guest, |node, now| node.joining(now));
            !matches!(progress, Ok(JoinProgress::Joined { .. }))
        });
        if guests.is_empty() {
            return Ok(());
        }
    }
    Err(Error::new(
        ErrorKind::Unreachable,
        "the simulated devices could not pair: give them better lines",
    ))
}

impl Rig for Simulation {
    fn peer(&self, device: usize) -> PeerId {
        self.network.devices[device].peer()
    }

    fn switch(&mut self, devices: &[usize], is_on: bool) -> Result<()> {
        for &device in devices {
            match if is_on { Power::On } else { self.absence } {
                // Killed often, a node would learn nothing.
                Power::Off => self.network.shut_down(device),
                power => self.network.set_power(device, power),
            }
        }
        Ok(())
    }

    fn run_to(&mut self, time: Duration) -> Result<()> {
        self.network.run_for((self.origin + time).saturating_sub(self.network.now().tick));
        if time >= self.next_sweep {
            self.next_sweep = time + SWEEP;
            self.network.close_idle_links();
        }
        Ok(())
    }

    fn measure(&mut self, device: usize, measure: Measure) -> Result<Option<Measured>> {
        self.network.with_node(device, |node, now| node.measure(now, measure))
    }

    fn transfer(&mut self, from: usize, to: usize) -> Result<Option<String>> {
        let Some(source) = self.source.clone() else { return Ok(None) };
        let offer = self
            .network
            .with_node(from, |node, now| node.offer(now, source, OfferOptions::ticket_only()));
        let Ok(ticket) = offer? else { return Ok(None) };
        let id = self.network.with_node(to, |node, now| node.accept(now, &ticket, "out".into()))?;
        Ok(Some(id.to_string()))
    }

    fn seconds(&mut self, device: usize, id: &str) -> Result<Option<f64>> {
        let node = &self.network.devices[device].node;
        let status = node.transfer_status(self.network.now(), id)?;
        Ok(status.seconds.filter(|_| status.state == TransferState::Complete))
    }
}
