//! Starting a node: its database, its listeners and its threads.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use libp2p::{Multiaddr, PeerId};
use prost::Message;
use tokio::sync::{broadcast, mpsc, oneshot, watch};

use super::client::Client;
use super::core::{Core, stopped};
use super::driver::{Driver, Input, StoreTask};
use super::request::{RunMode, Stance};
use super::service::Service;
use super::settings::Settings;
use super::system::{self, Clock};
use super::{control, files, metrics, workers};
use crate::net::{Faces, Network, Options, PortMapper, default_addresses};
use crate::protocol::endpoint::listing::{LISTING_RECORD, Listing};
use crate::protocol::endpoint::transfers::move_paths;
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::protocol::node::{Command, Config, Node};
use crate::protocol::proto::LastRunRecord;
use crate::protocol::storage::{RecordChange, Records};
use crate::protocol::time::DAY;
use crate::protocol::transport::{Face, NetCommand, NetEvent};
use crate::store::{CustodyStore, Database, Home};

const LAST_RUN: &str = "last run";
/// Seconds for which a copied home is warned of. It may only have been moved.
const COPY_WARNING: u64 = 7 * DAY;
const QUEUE: usize = 256;
/// More than the core ever has open, so it never waits here while the disk's thread waits for it.
const DISK_QUEUE: usize = 8192;

/// A running node. It has threads of its own, and stops when dropped.
pub(crate) struct Running {
    pub client: Client,
    pub peer: PeerId,
    pub is_listed: bool,
    restarts: Option<Arc<AtomicBool>>,
    listeners: Vec<Multiaddr>,
    inputs: mpsc::Sender<Input>,
    stop: Option<oneshot::Sender<()>>,
    threads: Vec<JoinHandle<()>>,
}

impl Running {
    /// Returns once its threads have ended.
    pub fn stop(&mut self) {
        self.stop = None;
        for thread in self.threads.drain(..) {
            // A thread that panicked has already said so.
            thread.join().ok();
        }
    }

    /// Waits until its core has stopped by itself.
    pub async fn stopped(&self) {
        self.inputs.closed().await;
    }

    /// Whether it has stopped in order to be started again, as an unlisted node.
    pub fn wants_restart(&self) -> bool {
        self.restarts.as_ref().is_some_and(|restarts| restarts.load(Ordering::Relaxed))
    }

    /// The addresses that it listened at when it started.
    pub fn addresses(&self) -> Vec<String> {
        self.listeners.iter().map(|address| format!("{address}/p2p/{}", self.peer)).collect()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.stop();
    }
}

/// A client that answers queries from what the home has stored, with no network.
pub(crate) fn read_stored(home: &Home, mut settings: Settings) -> Result<Client> {
    let Loaded { node, clock, .. } = load(home, &mut settings, RunMode::Temporary)?;
    Ok(Client::stored(node, clock))
}

/// The home's database, if the home can be given a passphrase now, or lose it.
pub(crate) fn open_for_conversion(home: &Home, mut settings: Settings) -> Result<Database> {
    let Loaded { node, database, .. } = load(home, &mut settings, RunMode::Temporary)?;
    let mut open = node.endpoint().transfers().iter().filter(|t| t.outcome().is_none());
    let is_unprinted =
        |path: &std::path::PathBuf| path.parent().is_some_and(|p| p.ends_with("state/unprinted"));
    match open
        .find(|transfer| transfer.paths().iter().any(is_unprinted))
        .map(|transfer| transfer.id)
    {
        None => Ok(database),
        Some(id) => {
            let message = format!(
                "transfer {id} is receiving into the home, for standard output: let it finish, or run `spores cancel {id}`"
            );
            Err(Error::new(ErrorKind::HomeInUse, message))
        }
    }
}

fn load(home: &Home, settings: &mut Settings, mode: RunMode) -> Result<Loaded> {
    let mut database = Database::open(home)?;
    let mut records = database.read()?;
    move_paths(&mut records, |stored| home.find_in_spool(stored));
    let last_run = records.0.get(LAST_RUN).and_then(|bytes| LastRunRecord::decode(&bytes[..]).ok());
    let mut last_run = last_run.unwrap_or_default();
    let is_listed = settle_listing(&mut database, &mut records, settings, &mut last_run, mode)?;
    if mode != RunMode::Lasting {
        settings.local |= last_run.local;
        settings.unlisted = true;
    }
    // A forgotten variable or flag must not show the device to the guards that the proxy hid it from.
    settings.proxy.get_or_insert(last_run.proxy.parse().ok());
    last_run.proxy = settings.proxy().map(|proxy| proxy.to_string()).unwrap_or_default();
    if settings.proxy().is_some() {
        (settings.unlisted, settings.port_mapping) = (true, false);
        (settings.listen, settings.announce) = Default::default();
    }
    let clock = Clock::start();
    let (now, birth) = (clock.now().unix(), home.birth().unwrap_or(last_run.birth));
    if ![0, birth].contains(&std::mem::replace(&mut last_run.birth, birth)) {
        last_run.copied = now;
    }
    let config = Config { is_copy: now < last_run.copied + COPY_WARNING, ..settings.core() };
    let node = Node::start(config, &records, system::fresh_rng()?, clock.now())
        .map_err(|record| database.damage(record))?;
    let is_listed = is_listed && settings.proxy().is_none();
    Ok(Loaded { node, clock, database, last_run, is_listed })
}

/// Applies the user's choice to stop relaying, or takes it back. Returns whether the home relays.
fn settle_listing(
    database: &mut Database,
    records: &mut Records,
    settings: &mut Settings,
    last_run: &mut LastRunRecord,
    mode: RunMode,
) -> Result<bool> {
    let listing = Listing::read(records).map_err(|record| database.damage(record))?;
    if listing.has_stopped_relaying() && settings.resumes_relaying {
        let change = RecordChange { name: LISTING_RECORD.into(), value: None, scrub: false };
        records.apply(&change);
        database.write(&[change])?;
    } else if listing.has_stopped_relaying() {
        settings.unlisted = true;
        settings.port_mapping = false;
        (settings.listen, settings.announce) = Default::default();
    }
    if mode != RunMode::Lasting {
        return Ok(last_run.was_listed && !settings.unlisted);
    }
    // Whoever has its old descriptor could go on calling those ports, to see when it is on.
    if last_run.was_listed && settings.unlisted {
        last_run.listeners.clear();
    }
    last_run.was_listed = !settings.unlisted;
    Ok(last_run.was_listed)
}

struct Loaded {
    node: Node,
    clock: Clock,
    database: Database,
    last_run: LastRunRecord,
    is_listed: bool,
}

pub(crate) fn launch(home: &Home, mut settings: Settings, mode: RunMode) -> Result<Running> {
    let Loaded { mut node, clock, mut database, mut last_run, is_listed } =
        load(home, &mut settings, mode)?;
    for address in &settings.join {
        node.execute(clock.now(), Command::Join(address.clone()))?;
    }
    let known = &node.view(clock.now()).relay.sampling().seeds.name;
    if let Some(name) = settings.swarm_name.clone().filter(|name| Some(name) != known.as_ref()) {
        node.execute(clock.now(), Command::JoinByName(name))?;
    }
    // The identity is on disk before anyone hears of it.
    let (changes, mark) = node.take_record_changes();
    database.write(&changes)?;
    node.on_saved(mark);
    home.tidy(node.endpoint().transfers().iter());

    let (input, inbox) = mpsc::channel(QUEUE);
    let (net, commands) = mpsc::channel(QUEUE);
    let (disk, disk_commands) = mpsc::channel(DISK_QUEUE);
    let (custody_store, custody_commands) = mpsc::channel(DISK_QUEUE);
    let (store, store_tasks) = mpsc::channel(QUEUE);
    let (report_saved, saved) = watch::channel(mark);
    let (stop, stopping) = oneshot::channel();
    let events = broadcast::Sender::new(QUEUE);
    let core = Core { inputs: input.clone(), events: events.downgrade() };
    let stance = Stance { mode, is_local: settings.local, is_listed, proxy: settings.proxy() };
    let restarts = settings.can_restart.then(Arc::default);
    let service = Service { core, home: home.clone(), stance, restarts: restarts.clone() };

    // Guards reach a device over the connections that it makes, so a brief one need not listen.
    let uses_defaults = settings.listen.is_empty()
        && stance.proxy.is_none()
        && !(mode == RunMode::Temporary && settings.core().guards);
    let listening = Listening {
        wanted: if uses_defaults { default_addresses() } else { settings.listen.clone() },
        last_run: last_run
            .listeners
            .iter()
            .filter_map(|bytes| bytes.clone().try_into().ok())
            .collect(),
        best_effort: uses_defaults,
        options: settings.network(),
        mapper: (settings.port_mapping && mode == RunMode::Lasting)
            .then(|| PortMapper::new(settings.round)),
        metrics: settings.metrics.filter(|_| mode == RunMode::Lasting),
    };
    let (net_thread, Bound { listeners, ports }) =
        start_network(service.clone(), &node, listening, commands)?;

    // Told here as well, so that the very first request finds the addresses known.
    node.handle_net(clock.now(), Face::Device, NetEvent::Listening(listeners.clone()));

    last_run.local = settings.local;
    if mode == RunMode::Lasting && stance.proxy.is_none() {
        last_run.listeners = ports.iter().map(Multiaddr::to_vec).collect();
    }
    let change = RecordChange {
        name: LAST_RUN.into(),
        value: Some(last_run.encode_to_vec().into()),
        scrub: false,
    };
    store.try_send(StoreTask { changes: vec![change], ..StoreTask::default() }).map_err(stopped)?;

    let (peer, disk_input, runtime) = (node.peer(), input.clone(), system::runtime()?);
    let (vault, custody_input) = (home.vault()?, input.clone());
    let custody = CustodyStore::of(home, vault.as_ref())
        .explain(ErrorKind::System, "cannot start custody")?;
    let disk_home = (home.clone(), vault, system::fresh_rng()?);
    let driver = Driver {
        node,
        clock,
        inbox,
        net,
        disk,
        custody_store,
        store,
        events,
        saved,
        erases_keys: false,
    };
    let threads = vec![
        net_thread,
        system::spawn("core", move || runtime.block_on(driver.run(stopping)))?,
        system::spawn("disk", move || files::run(disk_commands, disk_home, disk_input))?,
        system::spawn("custody", move || {
            workers::run_custody(custody_commands, custody, &custody_input)
        })?,
        system::spawn("store", move || workers::run_store(store_tasks, database, &report_saved))?,
    ];
    Ok(Running {
        client: Client::direct(service),
        inputs: input,
        peer,
        listeners,
        is_listed,
        restarts,
        stop: Some(stop),
        threads,
    })
}

struct Listening {
    wanted: Vec<Multiaddr>,
    last_run: Vec<Multiaddr>,
    best_effort: bool,
    options: Options,
    mapper: Option<PortMapper>,
    metrics: Option<std::net::SocketAddr>,
}

struct Bound {
    /// One for each interface.
    listeners: Vec<Multiaddr>,
    /// The addresses as they were asked for, with their ports.
    ports: Vec<Multiaddr>,
}

fn start_network(
    service: Service,
    node: &Node,
    listening: Listening,
    commands: mpsc::Receiver<(Face, NetCommand)>,
) -> Result<(JoinHandle<()>, Bound)> {
    let (identity, runtime) = (node.keys().identity().clone(), system::runtime()?);
    let (report, started) = std::sync::mpsc::sync_channel::<Result<Bound>>(1);
    let run = async move {
        let open = async {
            let mut network = Network::new(identity.into(), listening.options)?;
            if let Some(address) = listening.metrics {
                let listener = metrics::bind(address).await?;
                tokio::spawn(metrics::serve(
                    listener,
                    Client::direct(service.clone()),
                    network.gauges.clone(),
                ));
            }
            let ports = network
                .listen(&listening.wanted, &listening.last_run, listening.best_effort)
                .await?;
            Result::Ok((
                Bound { listeners: network.listeners(), ports },
                network,
                control::bind(&service.home)?,
            ))
        };
        match open.await {
            Ok((bound, network, socket)) => {
                let listeners = watch::Sender::new(bound.listeners.clone());
                report.send(Ok(bound)).ok();
                let input = service.core.inputs.clone();
                tokio::spawn(control::serve(socket, service));
                let mut mapper = listening.mapper;
                tokio::select! {
                    () = workers::run_network(Faces::new(network), commands, &input, &listeners) => {}
                    () = workers::run_mapper(mapper.as_mut(), listeners.subscribe(), &input) => {}
                }
                if let Some(mapper) = &mut mapper {
                    mapper.release().await;
                }
            }
            Err(error) => drop(report.send(Err(error))),
        }
    };
    let thread = system::spawn("net", move || runtime.block_on(run))?;
    Ok((thread, started.recv().map_err(stopped)??))
}
