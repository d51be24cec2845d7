//! Finding the libp2p nodes on the LAN, by mDNS. It announces a peer id and a port, and no more.
//!
//! libp2p's mDNS leaves tasks that go on answering after it is dropped, and keeps every node that it
//! hears of. So it has a runtime of its own, which ends with the face, or when it has heard too much.

use std::collections::BTreeSet;
use std::future::poll_fn;
use std::io;
use std::time::Duration;

use libp2p::core::transport::ListenerId;
use libp2p::swarm::{FromSwarm, NetworkBehaviour, NewListenAddr, ToSwarm};
use libp2p::{Multiaddr, PeerId, mdns};
use tokio::sync::watch;

use crate::protocol::transport::{Contact, LOCAL, direct_ip, is_quic, without_peer};

const QUERY_PAUSE: Duration = Duration::from_secs(3);
const RECORD_LIFE: Duration = Duration::from_secs(10);
const MAX_NEIGHBOURS: usize = 64;
const MAX_HEARD: usize = 1024;

pub(super) struct Neighbours {
    listeners: watch::Sender<Vec<Multiaddr>>,
    found: watch::Receiver<Vec<Contact>>,
}

impl Neighbours {
    pub fn start(me: PeerId) -> io::Result<Self> {
        let ((listeners, mut own), (report, found)) =
            (watch::channel(vec![]), watch::channel(vec![]));
        let mut run = move || -> io::Result<()> {
            while !report.is_closed() {
                let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
                runtime.block_on(listen(me, &mut own, &report))?;
            }
            Ok(())
        };
        let run = move || {
            run().inspect_err(|error| tracing::error!("cannot look for devices nearby: {error}"))
        };
        std::thread::Builder::new().name("spores-mdns".into()).spawn(run)?;
        Ok(Self { listeners, found })
    }

    pub fn announce(&self, listeners: Vec<Multiaddr>) {
        self.listeners.send_replace(listeners);
    }

    /// All of them, after each change. Cancel-safe.
    pub async fn next(&mut self) -> Option<Vec<Contact>> {
        self.found.changed().await.ok().map(|()| self.found.borrow_and_update().clone())
    }
}

/// Ends when it should be started anew, or the face has closed.
async fn listen(
    me: PeerId,
    listeners: &mut watch::Receiver<Vec<Multiaddr>>,
    report: &watch::Sender<Vec<Contact>>,
) -> io::Result<()> {
    let config = mdns::Config { ttl: RECORD_LIFE, query_interval: QUERY_PAUSE, enable_ipv6: false };
    let (mut mdns, mut heard) = (mdns::tokio::Behaviour::new(config, me)?, BTreeSet::new());
    for addr in listeners.borrow_and_update().iter() {
        let listener_id = ListenerId::next();
        mdns.on_swarm_event(FromSwarm::NewListenAddr(NewListenAddr { listener_id, addr }));
    }
    while heard.len() <= MAX_HEARD {
        tokio::select! {
            _ = listeners.changed() => break,
            event = poll_fn(|context| mdns.poll(context)) => match event {
                ToSwarm::GenerateEvent(mdns::Event::Discovered(new)) => heard.extend(new),
                ToSwarm::GenerateEvent(mdns::Event::Expired(old)) => heard.retain(|n| !old.contains(n)),
                _ => continue,
            },
        }
        report.send_replace(heard.iter().filter_map(neighbour).take(MAX_NEIGHBOURS).collect());
    }
    Ok(())
}

/// Only TCP over IPv4 is held to one hop.
fn neighbour((peer, address): &(PeerId, Multiaddr)) -> Option<Contact> {
    let address = without_peer(address);
    let ip = direct_ip(&address).filter(|ip| ip.is_ipv4() && !ip.is_loopback())?;
    (LOCAL.admits_ip(ip) && !is_quic(&address))
        .then(|| Contact { peer: *peer, addresses: vec![address] })
}
