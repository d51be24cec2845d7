//! Looking up the DNS names of seeds. No transport does, so no peer can bring a look-up about.

use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use hickory_resolver::config::{LookupIpStrategy, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::RData;
use hickory_resolver::{TokioResolver, system_conf};
use libp2p::Multiaddr;
use libp2p::multiaddr::Protocol;
use tokio::time::{Instant, timeout_at};

use crate::protocol::transport::{LOCAL, has_name, without_peer};

/// For one seed, whose `/dnsaddr` records may be names again.
const MAX_LOOKUPS: usize = 32;
const MAX_RECORDS: usize = 16;
const TIME_LIMIT: Duration = Duration::from_secs(12);
/// Once there is an address, the look-ups that are still open get no longer than this.
const GRACE: Duration = Duration::from_secs(1);

type Found = Result<Vec<Multiaddr>, String>;

pub(super) async fn resolve(address: Multiaddr) -> Found {
    // Read each time: after a VPN has come up, the old name server must not be asked. With none, the
    // hosts file still serves.
    let (config, mut options) = system_conf::read_system_conf()
        .unwrap_or_else(|_| (ResolverConfig::from_parts(None, vec![], vec![]), Default::default()));
    options.ip_strategy = match address.iter().next() {
        Some(Protocol::Dns4(_)) => LookupIpStrategy::Ipv4Only,
        Some(Protocol::Dns6(_)) => LookupIpStrategy::Ipv6Only,
        _ => LookupIpStrategy::Ipv4AndIpv6,
    };
    let builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
    let resolver = builder.with_options(options).build().map_err(|error| error.to_string())?;

    let (mut open, mut lookups) = (FuturesUnordered::from_iter([look_up(&resolver, address)]), 1);
    let (mut found, mut limit) = (Vec::new(), Instant::now() + TIME_LIMIT);
    let mut problem = Some("no name server answers".to_string());
    while let Ok(Some(result)) = timeout_at(limit, open.next()).await {
        problem = result.as_ref().err().cloned();
        for address in result.unwrap_or_default() {
            if has_name(&address) && lookups < MAX_LOOKUPS {
                lookups += 1;
                open.push(look_up(&resolver, address));
            } else if LOCAL.admits(&without_peer(&address)) && !found.contains(&address) {
                found.extend((found.len() < MAX_RECORDS).then_some(address));
                limit = limit.min(Instant::now() + GRACE);
            }
        }
    }
    problem.filter(|_| found.is_empty()).map_or(Ok(found), Err)
}

async fn look_up(resolver: &TokioResolver, address: Multiaddr) -> Found {
    let rest: Multiaddr = address.iter().skip(1).collect();
    let explain = |error: hickory_resolver::net::NetError| match error.is_no_records_found() {
        true => "there is no such name".to_string(),
        false => format!("its name cannot be looked up ({error})"),
    };
    let (name, takes_ipv4, takes_ipv6) = match address.iter().next() {
        Some(Protocol::Dnsaddr(name)) => {
            let records = resolver.txt_lookup(format!("_dnsaddr.{name}")).await.map_err(explain)?;
            let texts = records.answers().iter().filter_map(|record| match &record.data {
                RData::TXT(text) => String::from_utf8(text.txt_data.concat()).ok(),
                _ => None,
            });
            let read = |text: String| text.strip_prefix("dnsaddr=")?.parse::<Multiaddr>().ok();
            return Ok(texts.filter_map(read).filter(|found| found.ends_with(&rest)).collect());
        }
        Some(Protocol::Dns4(name)) => (name, true, false),
        Some(Protocol::Dns6(name)) => (name, false, true),
        Some(Protocol::Dns(name)) => (name, true, true),
        _ => return Ok(Vec::new()),
    };
    let ips = resolver.lookup_ip(name.into_owned()).await.map_err(explain)?;
    let ips = ips.iter().filter(|ip| if ip.is_ipv4() { takes_ipv4 } else { takes_ipv6 });
    Ok(ips.map(|ip| rest.iter().fold(Multiaddr::from(ip), Multiaddr::with)).collect())
}
