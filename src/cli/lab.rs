//! `lab`.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use clap::{Args, ValueEnum, value_parser};
use serde_json::json;

use super::context::Context;
use super::output::{Output, event};
use super::signals::interruption;
use super::values::{parse_seconds, parse_share, parse_size};
use crate::daemon::{stopped, system};
use crate::lab::{self, Conditions, Experiment, Kind, Mode, Model, Power, Progress, Scenario};
use crate::lab::{Table, Trace};
use crate::protocol::error::{Error, ErrorKind, Explain, Result};

const MAX_TRACE_LEN: u64 = 256 << 20;
const MAX_FILE_SIZE: u64 = 1 << 30;
const MAX_DEVICES: u32 = 25_000;
/// Four relays, and the two ends.
const MIN_USERS: usize = 6;

const REDRAW: Duration = Duration::from_millis(200);

#[derive(Args)]
pub(super) struct LabArguments {
    experiment: Kind,
    /// The same seed gives the same bytes
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Run this many seeds, from --seed on, and give the mean, least and greatest of what differs
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(1..=100))]
    seeds: u8,
    /// The folder for the CSV and SVG files. Those of an earlier run are replaced
    #[arg(long, value_name = "DIR", default_value = "lab")]
    out: PathBuf,
    /// Only this mode [default: both]
    #[arg(long)]
    mode: Option<Mode>,
    /// Only this model of users [default: unpred, or each of the paper's four]
    #[arg(long)]
    model: Option<Model>,
    /// Only this mean chance of being on [default: 0.5, or each of 0.3 to 0.9]
    #[arg(long, value_name = "MU", value_parser = parse_share)]
    availability: Option<f64>,
    /// Only this theta [default: 0.001, or each of 1 to 0.0001]
    #[arg(long, value_parser = parse_share)]
    theta: Option<f64>,
    /// The guards that each squad starts with
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = value_parser!(u8).range(1..=14))]
    guard_count: u8,
    /// Real uptimes in the place of a model: CSV of device, start and end, or an .avt file
    #[arg(long, value_name = "FILE", conflicts_with_all = ["model", "availability"])]
    trace: Option<PathBuf>,
    /// People; `layers` and `guards` take all of a trace [default: 25; 10 in the testbed; 150 of a trace at most]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=2000))]
    users: Option<u16>,
    /// Devices for each person [default: 6; 1 of a trace]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=12))]
    devices: Option<u16>,
    /// The paper's T, in whole seconds; `layers` and `guards` take 1800 [default: 6]
    #[arg(long, value_name = "SECS", value_parser = value_parser!(u64).range(1..=3600))]
    round: Option<u64>,
    /// Rounds before anything is measured
    #[arg(long, value_name = "N", default_value_t = 50, value_parser = value_parser!(u16).range(2..))]
    history: u16,
    /// Files, routes, victims or people followed in each run
    #[arg(long, value_name = "N", default_value_t = 50, value_parser = value_parser!(u16).range(1..=1000))]
    transfers: u16,
    /// Of each file
    #[arg(long, value_name = "SIZE", default_value = "50MiB", value_parser = parse_size)]
    size: u64,
    /// Each sender's, a second
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    limit_rate: Option<u64>,
    /// What each device can send in a second; the default is 20 Mbit/s
    #[arg(long, value_name = "SIZE", default_value = "2500kB", value_parser = parse_size)]
    uplink: u64,
    /// Of every link
    #[arg(long, value_name = "TIME", default_value = "50ms", value_parser = parse_seconds)]
    round_trip: Duration,
    /// The share of cells that each link loses
    #[arg(long, value_name = "SHARE", value_parser = parse_share)]
    loss: Option<f64>,
    /// What a simulated device does when it goes off
    #[arg(long, default_value = "freeze")]
    absence: Absence,
    /// How long `guards` and `marks` follow each person
    #[arg(long, value_name = "N", default_value_t = 7, value_parser = value_parser!(u64).range(1..=365))]
    days: u64,
    /// The numbers of devices for `scale` and `idle`, and for `unmask` [default there: 150,2000]
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_value = "100,1000,10000",
          default_value_if("experiment", "unmask", "150,2000"),
          value_parser = value_parser!(u32).range(72..=i64::from(MAX_DEVICES)))]
    sizes: Vec<u32>,
    /// Run the testbed in containers of this image, which `docker/swarm image` builds
    #[arg(long, value_name = "IMAGE", num_args = 0..=1, default_missing_value = "spores")]
    containers: Option<String>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Absence {
    /// Its connections stay open, and it answers nothing
    Freeze,
    /// Its process stops, and starts anew
    Die,
}

pub(super) async fn run(context: &Context, arguments: LabArguments) -> Result<()> {
    let (output, folder) = (context.output, arguments.out.clone());
    let experiment = arguments.into_experiment()?;
    let failure = format!("cannot write to {}", folder.display());
    crate::store::check_folder(&folder, 0, 0).explain(ErrorKind::BadPath, &failure)?;

    let (progress, has_processes) =
        (Arc::new(Progress::default()), experiment.kind == Kind::Testbed);
    let (sender, mut results) = tokio::sync::mpsc::channel(16);
    let shared = progress.clone();
    let worker = system::spawn("lab", move || {
        let result = lab::run(&experiment, &shared, |table| drop(sender.blocking_send(Ok(table))));
        result.err().into_iter().for_each(|error| drop(sender.blocking_send(Err(error))));
    })?;
    let (mut interrupted, mut gauge) = (std::pin::pin!(interruption()?), Gauge::new(output));
    loop {
        tokio::select! {
            result = results.recv() => {
                let Some(table) = result.transpose()? else { return worker.join().map_err(stopped) };
                gauge = Gauge::new(output);
                show(output, &table, &folder).explain(ErrorKind::BadPath, &failure)?;
            }
            () = tokio::time::sleep(REDRAW) => gauge.show(progress.share()),
            () = &mut interrupted => {
                progress.is_stopped.store(true, Ordering::Relaxed);
                // It ends its processes and containers.
                while has_processes && results.recv().await.is_some() {}
                return Err(Error::new(ErrorKind::Interrupted, "the experiment was interrupted"));
            }
        }
    }
}

fn show(output: Output, table: &Table, folder: &Path) -> std::io::Result<()> {
    table.objects().for_each(|row| output.json(&event(table.event, &row)));
    let lines = [String::new(), table.title.into(), String::new()].into_iter().chain(table.lines());
    lines.for_each(|line| output.line(line));
    let files = table.write(folder)?;
    output.json(&json!({ "event": "written", "files": files }));
    output.say(format_args!("In {}: {}", folder.display(), files.join(", ")));
    Ok(())
}

/// A bar in a terminal; elsewhere a line on standard error for each tenth.
struct Gauge {
    output: Output,
    bar: indicatif::ProgressBar,
    tenths: u32,
}

impl Gauge {
    fn new(output: Output) -> Self {
        Self { output, bar: output.share_bar("Running"), tenths: 0 }
    }

    fn show(&mut self, share: f64) {
        self.bar.set_position((share * 1000.0) as u64);
        let tenths = (share * 10.0) as u32;
        if self.bar.is_hidden() && std::mem::replace(&mut self.tenths, tenths) < tenths {
            self.output.warn(format_args!("{tenths}0% done"));
        }
    }
}

impl LabArguments {
    fn into_experiment(self) -> Result<Experiment> {
        let trace = self.trace.as_deref().map(read_trace).transpose()?.map(Arc::new);
        let (kind, model) = (self.experiment, self.model.unwrap_or(Model::Unpredictable));
        let usual_devices = if trace.is_some() { 1 } else { model.usual_devices() };
        let devices = self.devices.map_or(usual_devices, usize::from);
        let in_trace = trace.as_ref().map(|trace| trace.devices() / devices);
        let plays_weeks = matches!(kind, Kind::Layers | Kind::Guards);
        let usual_users = match in_trace {
            Some(all) if plays_weeks => all,
            Some(all) => all.min(150),
            None if kind == Kind::Testbed => 10,
            None => 25,
        };
        let round = self.round.unwrap_or(if plays_weeks { 1800 } else { 6 });
        let users = self.users.map_or(usual_users, usize::from);
        let problem = match kind {
            _ if in_trace.is_some_and(|all| users > all || all == 0) => {
                Some("the trace has fewer devices than --users times --devices")
            }
            _ if model == Model::Example && devices != usual_devices => {
                Some("the worked example has 4 devices")
            }
            _ if self.size > MAX_FILE_SIZE => Some("--size is over the limit of 1 GiB"),
            _ if self.round_trip > Duration::from_secs(2) => {
                Some("--round-trip is over the limit of 2 s")
            }
            Kind::Prediction => None,
            _ if plays_weeks && round < 60 => Some("it plays weeks: give a --round of 60 or more"),
            Kind::Guards | Kind::Census | Kind::Marks if self.mode == Some(Mode::Paper) => {
                Some("the paper has no guards")
            }
            Kind::Unmask if trace.is_some() => {
                Some("`unmask` plays a steady swarm, and takes no trace")
            }
            Kind::Census | Kind::Marks if trace.is_some() => {
                Some("`census` and `marks` make their own swarm, and take no trace")
            }
            Kind::Idle if trace.is_some() || self.mode == Some(Mode::Paper) => {
                Some("`idle` plays a steady swarm in the default mode, and takes no trace")
            }
            Kind::Scale if trace.is_some() => {
                Some("`scale` makes its own users, and takes no trace")
            }
            Kind::Testbed if self.mode == Some(Mode::Paper) || self.absence == Absence::Die => {
                Some("the testbed runs the default mode, and freezes devices")
            }
            Kind::Transit | Kind::Attacks | Kind::Paper if self.absence == Absence::Die => Some(
                "a route that is never repaired does not outlive its sender: leave out --absence",
            ),
            _ => (users < MIN_USERS).then_some("a swarm needs at least 6 users"),
        };
        problem.map_or(Ok(()), |problem| Err(Error::new(ErrorKind::Usage, problem)))?;
        let (latency, loss) = (self.round_trip / 2, self.loss.unwrap_or(0.0));
        let scenario = Scenario {
            seed: self.seed,
            mode: Mode::Default,
            users,
            devices,
            model,
            availability: self.availability.unwrap_or(0.5),
            trace,
            round: Duration::from_secs(round),
            history: self.history.into(),
            absence: if self.absence == Absence::Die { Power::Off } else { Power::Frozen },
            conditions: Conditions { latency, uplink: self.uplink, loss, ..Conditions::default() },
            theta: self.theta.unwrap_or(0.001),
            layer_size: None,
            guard_count: self.guard_count.into(),
            transfers: self.transfers.into(),
            file_size: self.size as usize,
            rate_limit: self.limit_rate,
        };
        let Self {
            seeds, mode, model, availability, theta, days, sizes, containers: image, ..
        } = self;
        let sizes = sizes.into_iter().map(|size| size as usize).collect();
        Ok(Experiment {
            kind,
            scenario,
            seeds,
            mode,
            model,
            availability,
            theta,
            days,
            sizes,
            image,
        })
    }
}

fn read_trace(path: &Path) -> Result<Trace> {
    let (failure, mut bytes) = (format!("cannot read the trace {}", path.display()), Vec::new());
    let read = std::fs::File::open(path)
        .and_then(|file| file.take(MAX_TRACE_LEN + 1).read_to_end(&mut bytes));
    let is_too_long = read.explain(ErrorKind::BadPath, &failure)? as u64 > MAX_TRACE_LEN;
    let trace = if is_too_long {
        Err("it is over the limit of 256 MiB".into())
    } else {
        Trace::parse(&bytes)
    };
    trace.explain(ErrorKind::BadPath, failure)
}
