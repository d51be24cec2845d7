//! Real `spores` processes as a rig for experiments: on loopback, or in containers on a network of
//! their own. A device that goes off is frozen.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use libp2p::PeerId;
use rand::Rng as _;
use serde_json::Value;

use super::world::{LEAST_MARGIN, Rig, Scenario};
use crate::daemon::system::{self, Clock};
use crate::daemon::{Client, SendRequest};
use crate::platform::process::{set_frozen, user_id};
use crate::protocol::endpoint::meter::{Measure, Measured};
use crate::protocol::endpoint::squad::JoinProgress;
use crate::protocol::endpoint::transfer::TransferState;
use crate::protocol::endpoint::transfer::Way;
use crate::protocol::endpoint::transfers::OfferOptions;
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::store::Home;

const JOINING: Duration = Duration::from_secs(4);
/// An offer that takes longer is short of relays, and would hold the next round up.
const OFFER_LIMIT: Duration = Duration::from_secs(2);
const ANSWER_LIMIT: Duration = Duration::from_secs(30);
/// Docker takes about half of this to pause fifteen containers.
const PAUSING: Duration = Duration::from_millis(200);
/// The interval between checks for an interruption.
const STOP_CHECK: Duration = Duration::from_millis(500);
const LAST_LINES: usize = 5;

pub(super) struct Testbed<'a> {
    scenario: &'a Scenario,
    is_stopped: &'a AtomicBool,
    devices: Vec<Device>,
    /// With containers: the name of their network, which is also the prefix of their names.
    network: Option<String>,
    runtime: tokio::runtime::Runtime,
    /// When the first round began, by the wall clock.
    origin: Duration,
    folder: tempfile::TempDir,
}

struct Device {
    peer: PeerId,
    home: Home,
    /// The node, or the `docker run` that holds it.
    process: Child,
}

impl<'a> Testbed<'a> {
    pub fn start(
        scenario: &'a Scenario,
        image: Option<&str>,
        is_stopped: &'a AtomicBool,
    ) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("spores-lab-").tempdir();
        let folder = folder.explain(ErrorKind::System, "cannot make a temporary folder")?;
        let mut content = vec![0; scenario.file_size];
        scenario.rng("file").fill_bytes(&mut content);
        std::fs::write(folder.path().join("file"), content)
            .explain(ErrorKind::System, "cannot write a file")?;
        let network = image.map(|_| format!("spores-lab-{}", std::process::id()));
        network.iter().try_for_each(|name| docker(&["network", "create", "--internal", name]))?;
        let (devices, runtime, origin) = (Vec::new(), system::runtime()?, Duration::ZERO);
        let mut testbed = Self { scenario, is_stopped, devices, network, runtime, origin, folder };

        let mut seed = None;
        for _ in 0..scenario.users * scenario.devices {
            let address = testbed.add(image, seed.as_deref())?;
            seed.get_or_insert(address);
        }
        testbed.sleep(JOINING)?;
        (0..testbed.devices.len())
            .filter(|d| d % scenario.devices > 0)
            .try_for_each(|d| testbed.pair(d))?;
        let round = scenario.round.as_secs();
        testbed.origin = Duration::from_secs((Clock::start().now().unix() / round + 1) * round);
        testbed.run_to(Duration::ZERO)?;
        Ok(testbed)
    }

    /// Starts a node, and returns the address to join it by.
    fn add(&mut self, image: Option<&str>, seed: Option<&str>) -> Result<String> {
        self.sleep(Duration::ZERO)?;
        let home = self.folder.path().join(self.devices.len().to_string());
        let (mut command, listen) = match image.zip(self.network.as_ref()) {
            Some((image, network)) => (self.container(image, network), "/ip4/0.0.0.0/tcp/4001"),
            None => {
                let program = std::env::current_exe()
                    .explain(ErrorKind::System, "cannot find this program")?;
                let mut command = Command::new(program);
                command.env_clear();
                (command, "/ip4/127.0.0.1/tcp/0")
            }
        };
        command.args(["node", "--local", "--json", "--listen", listen, "--home"]).arg(&home);
        command.args(["--set", &format!("round_seconds={}", self.scenario.round.as_secs())]);
        command.args(["--set", &format!("theta={}", self.scenario.theta)]);
        command.args(["--set", &format!("guard_count={}", self.scenario.guard_count)]);
        command.args(seed.iter().flat_map(|seed| ["--join", seed]));
        let log = std::fs::File::create(self.log(self.devices.len()))
            .explain(ErrorKind::System, "cannot write a file")?;
        let process = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(log).spawn();
        let mut process = process.explain(ErrorKind::System, "cannot start a node")?;
        let line = process.stdout.take().and_then(|out| BufReader::new(out).lines().next()?.ok());
        let ready: Value = serde_json::from_str(&line.unwrap_or_default()).unwrap_or_default();
        let addresses =
            ready["addresses"].as_array().into_iter().flatten().filter_map(Value::as_str);
        let address = addresses.rev().min_by_key(|address| address.starts_with("/ip4/127."));
        let Some((address, peer)) =
            address.zip(ready["peer_id"].as_str().and_then(|id| id.parse().ok()))
        else {
            process.kill().and_then(|()| process.wait()).ok();
            let cause = ready["message"].as_str().unwrap_or("is the image built?");
            return Err(Error::new(ErrorKind::System, format!("a node did not start: {cause}")));
        };
        self.devices.push(Device { peer, home: Home::new(&home), process });
        Ok(address.into())
    }

    /// The folder is at the same path inside, so the node's socket and files can be reached.
    fn container(&self, image: &str, network: &str) -> Command {
        let (folder, user) = (self.folder.path().display(), user_id().unwrap_or(0));
        let mut command = Command::new("docker");
        command.args([
            "run",
            "--rm",
            "--pull=never",
            "--no-healthcheck",
            "--cap-drop=ALL",
            "--network",
            network,
        ]);
        command.args(["--name", &container_name(network, self.devices.len())]);
        command.args([
            "--user",
            &user.to_string(),
            "--volume",
            &format!("{folder}:{folder}"),
            image,
        ]);
        command
    }

    fn pair(&mut self, guest: usize) -> Result<()> {
        let (host, name) = (guest - guest % self.scenario.devices, Some(guest.to_string()));
        self.ask(guest, async |node| {
            let invitation = Client::of(&self.devices[host].home).invite(None, true).await?;
            node.join_squad(&invitation, name).await?;
            node.joining()
                .until(|progress| matches!(progress, JoinProgress::Joined { .. }))
                .await
                .map(drop)
        })?;
        self.sleep(Duration::ZERO)
    }

    fn ask<T>(&self, device: usize, request: impl AsyncFnOnce(Client) -> Result<T>) -> Result<T> {
        let silent = || self.failure(device, &format!("gave no answer in {ANSWER_LIMIT:?}"));
        self.ask_within(ANSWER_LIMIT, device, request)?.ok_or_else(silent)
    }

    /// Quotes the end of the node's log, since its folder is about to be removed.
    fn failure(&self, device: usize, what: &str) -> Error {
        let log = std::fs::read_to_string(self.log(device)).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        let last = lines[lines.len().saturating_sub(LAST_LINES)..].join(" / ");
        let message = format!("node {device} of the testbed {what}; its log ends: {last}");
        Error::new(ErrorKind::NoNode, message)
    }

    fn log(&self, device: usize) -> PathBuf {
        self.path(format!("{device}.log"))
    }

    fn ask_within<T>(
        &self,
        limit: Duration,
        device: usize,
        request: impl AsyncFnOnce(Client) -> Result<T>,
    ) -> Result<Option<T>> {
        self.runtime.block_on(async {
            let node = Client::find(&self.devices[device].home)?;
            let node = node.ok_or_else(|| self.failure(device, "has stopped"))?;
            tokio::time::timeout(limit, request(node)).await.ok().transpose()
        })
    }

    fn sleep(&self, time: Duration) -> Result<()> {
        std::thread::sleep(time);
        match self.is_stopped.load(Ordering::Relaxed) {
            true => Err(Error::new(ErrorKind::Interrupted, "the testbed was stopped")),
            false => Ok(()),
        }
    }

    fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }
}

impl Rig for Testbed<'_> {
    fn peer(&self, device: usize) -> PeerId {
        self.devices[device].peer
    }

    fn switch(&mut self, devices: &[usize], is_on: bool) -> Result<()> {
        if let Some(network) = &self.network {
            // One command for each container would reach far into the next round.
            return docker_on(&[if is_on { "unpause" } else { "pause" }], network, devices);
        }
        devices
            .iter()
            .try_for_each(|d| set_frozen(&self.devices[*d].process, !is_on))
            .explain(ErrorKind::System, "cannot signal a node")
    }

    fn margin(&self) -> Duration {
        if self.network.is_some() { PAUSING } else { LEAST_MARGIN }
    }

    fn run_to(&mut self, time: Duration) -> Result<()> {
        while let Some(left) = (self.origin + time).checked_sub(Clock::start().now().wall) {
            self.sleep(left.min(STOP_CHECK))?;
        }
        Ok(())
    }

    fn measure(&mut self, device: usize, measure: Measure) -> Result<Option<Measured>> {
        self.ask(device, async |node| node.measure(measure).await)
    }

    fn transfer(&mut self, from: usize, to: usize) -> Result<Option<String>> {
        let (paths, rate_limit) = (vec![self.path("file").into()], self.scenario.rate_limit);
        let what = SendRequest { paths, rate_limit, is_note: false, ..SendRequest::default() };
        let send = async |node: Client| node.offer(what, OfferOptions::ticket_only(), drop).await;
        let Some(offer) = self.ask_within(OFFER_LIMIT, from, send)? else { return Ok(None) };
        self.ask(to, async |node| {
            node.accept(&offer.ticket, &self.path("out"), Way::Swarm).await.map(Some)
        })
    }

    fn seconds(&mut self, device: usize, id: &str) -> Result<Option<f64>> {
        let status = self.ask(device, async |node| node.transfer(id).get().await)?.status;
        Ok(status.seconds.filter(|_| status.state == TransferState::Complete))
    }
}

impl Drop for Testbed<'_> {
    fn drop(&mut self) {
        if let Some(network) = &self.network {
            let devices = Vec::from_iter(0..=self.devices.len());
            docker_on(&["rm", "--force", "--volumes"], network, &devices).ok();
            docker(&["network", "rm", network]).ok();
        }
        for device in &mut self.devices {
            device.process.kill().and_then(|()| device.process.wait()).ok();
        }
    }
}

fn container_name(network: &str, device: usize) -> String {
    format!("{network}-{device}")
}

fn docker_on(command: &[&str], network: &str, devices: &[usize]) -> Result<()> {
    // Docker refuses a command that names no container.
    if devices.is_empty() {
        return Ok(());
    }
    let names: Vec<_> = devices.iter().map(|device| container_name(network, *device)).collect();
    docker(&Vec::from_iter(command.iter().copied().chain(names.iter().map(String::as_str))))
}

fn docker(arguments: &[&str]) -> Result<()> {
    let failure = format!("`docker {}` failed", arguments[0]);
    let output =
        Command::new("docker").args(arguments).output().explain(ErrorKind::System, &failure)?;
    let cause = || String::from_utf8_lossy(&output.stderr).trim().to_owned();
    output.status.success().then_some(()).ok_or_else(cause).explain(ErrorKind::System, failure)
}
