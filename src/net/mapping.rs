//! Asking the router to forward this device's ports, by UPnP's Internet Gateway Device protocol.
//!
//! libp2p's own behaviour looks for a router only once, and leaves its mappings behind.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures::FutureExt;
use futures::future::select_ok;
use igd_next::aio::Gateway;
use igd_next::aio::tokio::{Tokio, search_gateway};
use igd_next::{AddPortError, PortMappingProtocol, SearchOptions};
use libp2p::Multiaddr;
use tokio::sync::watch;
use tokio::time::timeout;

use super::listen::{port, with_port};
use crate::protocol::transport::{direct_ip, is_quic};

/// A lease lasts this many rounds, so that a crash leaves a mapping only briefly.
const LEASE_ROUNDS: u32 = 10;
const SHORTEST_LEASE: Duration = Duration::from_secs(120);
const RENEWAL_ROUNDS: u32 = 3;
const SEARCH_LIMIT: Duration = Duration::from_secs(4);
const REMOVAL_LIMIT: Duration = Duration::from_secs(3);
/// Outer ports to try, from the listener's own upwards, when other devices hold some.
const TRIES: u16 = 8;
/// The router shows it to everyone on the LAN.
const DESCRIPTION: &str = "libp2p";

pub(crate) struct PortMapper {
    round: Duration,
    /// The router, and this device's address on its LAN.
    router: Option<(Gateway<Tokio>, IpAddr)>,
    /// The outer port of each listener.
    held: BTreeMap<Multiaddr, u16>,
}

impl PortMapper {
    pub fn new(round: Duration) -> Self {
        Self { round, router: None, held: BTreeMap::new() }
    }

    /// Makes or renews the mappings. Gives the addresses at which the router says that this device is
    /// reached.
    pub async fn renew(&mut self, listeners: &[Multiaddr]) -> Result<Vec<Multiaddr>, String> {
        let mapped = self.map(listeners).await;
        // A router that has restarted may answer at another port.
        if mapped.is_err() && self.router.is_some() {
            self.release().await;
            return self.map(listeners).await;
        }
        mapped
    }

    /// Ends when the next renewal is due.
    pub async fn rest(&mut self, listeners: &mut watch::Receiver<Vec<Multiaddr>>) {
        if timeout(RENEWAL_ROUNDS * self.round, listeners.changed()).await.is_ok() {
            self.release().await;
        }
    }

    /// Removes the mappings.
    pub async fn release(&mut self) {
        if let Some((router, _)) = &self.router {
            let remove =
                |(listener, outer): (_, &u16)| router.remove_port(protocol(listener), *outer);
            // What cannot be removed ends with its lease.
            timeout(REMOVAL_LIMIT, futures::future::join_all(self.held.iter().map(remove)))
                .await
                .ok();
        }
        (self.router, self.held) = Default::default();
    }

    async fn map(&mut self, listeners: &[Multiaddr]) -> Result<Vec<Multiaddr>, String> {
        if self.router.is_none() {
            self.router = Some(find_router(listeners).await?);
        }
        let Self { router: Some((router, own)), held, round } = self else { return Ok(Vec::new()) };
        let outside = router.get_external_ip().await;
        let outside = outside.map_err(|error| format!("the router tells no address ({error})"))?;
        let lease = (LEASE_ROUNDS * *round).max(SHORTEST_LEASE).as_secs() as u32;
        let (mut mapped, mut refusal) = (Vec::new(), None);
        for listener in listeners.iter().filter(|listener| direct_ip(listener) == Some(*own)) {
            let inner = SocketAddr::new(*own, port(listener).unwrap_or_default());
            let first = held.get(listener).copied().unwrap_or(inner.port());
            for outer in (0..TRIES).filter_map(|step| first.checked_add(step)) {
                let add =
                    |lease| router.add_port(protocol(listener), outer, inner, lease, DESCRIPTION);
                let added = match add(lease).await {
                    Err(AddPortError::OnlyPermanentLeasesSupported) => add(0).await,
                    added => added,
                };
                refusal = added.err();
                if refusal.is_none() {
                    held.insert(listener.clone(), outer);
                    mapped.extend(with_port(listener, outer).replace(0, |_| Some(outside.into())));
                }
                if !matches!(refusal, Some(AddPortError::PortInUse)) {
                    break;
                }
            }
        }
        match refusal.filter(|_| mapped.is_empty()) {
            Some(error) => Err(format!("the router refuses ({error})")),
            None => Ok(mapped),
        }
    }
}

/// Asks on every IPv4 network that the device listens on.
async fn find_router(listeners: &[Multiaddr]) -> Result<(Gateway<Tokio>, IpAddr), String> {
    let own = listeners.iter().filter_map(direct_ip).filter(|ip| ip.is_ipv4() && !ip.is_loopback());
    let search = |own: IpAddr| {
        let mut options = SearchOptions::default();
        (options.bind_addr, options.timeout) = ((own, 0).into(), Some(SEARCH_LIMIT));
        let found = search_gateway(options);
        found.map(move |found| found.map(|router| (router, own))).boxed()
    };
    let searches: Vec<_> =
        std::collections::BTreeSet::from_iter(own).into_iter().map(search).collect();
    if searches.is_empty() {
        return Err("this device listens on no IPv4 network".into());
    }
    let silent = |_| "no router answers, so UPnP may be switched off in its settings".into();
    select_ok(searches).await.map(|(found, _)| found).map_err(silent)
}

fn protocol(listener: &Multiaddr) -> PortMappingProtocol {
    if is_quic(listener) { PortMappingProtocol::UDP } else { PortMappingProtocol::TCP }
}
