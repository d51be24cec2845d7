//! The requests that bring a device into a swarm.

use std::time::Duration;

use futures::FutureExt;
use futures::future::OptionFuture;
use tokio::time::{Instant, timeout, timeout_at};

use super::Service;
use crate::daemon::address::parse_address;
use crate::daemon::request::Joined;
use crate::net::check_proxy;
use crate::protocol::endpoint::Shortage;
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::protocol::node::{Checkup, Command, Query, SwarmInvitation};
use crate::protocol::relay::sampling::{SearchReport, SeedReport, SwarmName};

/// Longer than a dial and a swap may take together.
const JOIN_LIMIT: Duration = Duration::from_secs(30);
/// How long `join` then waits for the first few swaps, to report a useful count.
const SETTLING_LIMIT: Duration = Duration::from_secs(2);
/// Longer than a search of the IPFS DHT and the first calls to its providers.
const SEARCH_LIMIT: Duration = Duration::from_secs(150);

impl Service {
    /// Remembers the addresses, and gives for each why it did not answer, if it did not.
    pub(super) async fn join(&self, addresses: Vec<String>) -> Result<Vec<Option<String>>> {
        let addresses: Result<Vec<_>, _> =
            addresses.iter().map(|text| parse_address(text)).collect();
        let addresses = addresses.explain(ErrorKind::Usage, "cannot join")?;
        for address in &addresses {
            self.core.execute(Command::Join(address.clone())).await?;
        }
        self.core.flush().await?;
        let (mut failures, limit) = (Vec::new(), Instant::now() + JOIN_LIMIT);
        for address in addresses {
            let seed = Query::Seed(address);
            let answered = self.until::<SeedReport>(seed.clone(), |r| *r != SeedReport::Pending);
            timeout_at(limit, answered).await.ok().transpose()?;
            // Asked again, since an earlier address may have used up all the time.
            failures.push(match self.core.query(seed).await? {
                SeedReport::Answered => None,
                SeedReport::Failed(reason) => Some(reason),
                SeedReport::Pending => Some("it took too long".into()),
            });
        }
        if failures.contains(&None) {
            self.settle().await?;
        }
        Ok(failures)
    }

    pub(super) async fn join_swarm(&self, swarm: SwarmInvitation) -> Result<Joined> {
        let addresses: Vec<_> = swarm.addresses.iter().map(ToString::to_string).collect();
        let search = OptionFuture::from(swarm.name.map(|name| self.search(name)));
        let (search, reasons) =
            futures::try_join!(search.map(Option::transpose), self.join(addresses.clone()))?;
        let silent = addresses.iter().zip(&reasons);
        let mut failures: Vec<_> = silent
            .filter_map(|(at, why)| Some(format!("{at} did not answer: {}", why.as_ref()?)))
            .collect();
        let mut is_in = reasons.contains(&None);
        match search {
            Some(SearchReport::Failed(reason)) => failures.push(reason),
            Some(_) => is_in = true,
            None => {}
        }
        if !is_in {
            let cure =
                "check the address and the network (it is remembered, and will be tried again)";
            return Err(Error::new(
                ErrorKind::Unreachable,
                format!("{}; {cure}", failures.join("; ")),
            ));
        }
        let Checkup { shortage, .. } = self.core.query(Query::Checkup).await?;
        Ok(Joined { is_first: shortage == Some(Shortage::First), failures })
    }

    async fn search(&self, name: SwarmName) -> Result<SearchReport> {
        self.core.execute(Command::JoinByName(name)).await?;
        self.core.flush().await?;
        let search = self.until(Query::Search, |report| *report != SearchReport::Pending);
        let slow = SearchReport::Failed(
            "the IPFS DHT names many providers, and none has answered yet".into(),
        );
        let report = timeout(SEARCH_LIMIT, search).await.unwrap_or(Ok(slow))?;
        if report == SearchReport::Answered {
            self.settle().await?;
        }
        Ok(report)
    }

    pub(super) async fn check_proxy(&self) -> Result<()> {
        let Some(proxy) = self.stance.proxy else { return Ok(()) };
        check_proxy(proxy).await.map_err(|cause| {
            let cure =
                "nothing is sent without it. Start it, or set proxy = \"none\" to do without";
            Error::new(ErrorKind::Unreachable, format!("{cause}, and {cure}"))
        })
    }

    async fn settle(&self) -> Result<()> {
        let is_settled = |checkup: &Checkup| checkup.shortage != Some(Shortage::Looking);
        timeout(SETTLING_LIMIT, self.until(Query::Checkup, is_settled))
            .await
            .ok()
            .transpose()
            .map(drop)
    }
}
