//! Filling every store of the DHT, so that no new link can be published.

use std::time::Duration;

use rand::RngExt;

use super::scene::Scene;
use crate::lab::Network;
use crate::lab::owner::Owned;
use crate::protocol::dht::DhtRecord;
use crate::protocol::endpoint::transfer::Link;
use crate::protocol::endpoint::transfers::OfferOptions;
use crate::protocol::endpoint::{EndpointCommand, Reply};
use crate::protocol::error::Result;
use crate::protocol::transport::{DhtEvent, Face, NetEvent};

/// Each record is given to every relay, so a few relays save much time.
pub(super) const RELAYS: usize = 8;
const BATCH: usize = 500;
const PUBLISHING: Duration = Duration::from_secs(10);

/// A link, a flood, another link and another flood, each of so many records. The attack has
/// succeeded if a link took over 10 s to publish, or cannot be looked up in the end.
pub(in crate::lab) fn stops_links(scene: &mut Scene, floods: [usize; 2], work: u32) -> Result<f64> {
    let (owner, reader) = (scene.casts[0].victims[0], scene.casts[0].victims[1]);
    let mut links = Vec::new();
    for records in floods {
        let Some(link) = publish(scene, owner)? else { return Ok(1.0) };
        links.push(link);
        flood(&mut scene.network, records, work);
    }
    for link in links {
        let found = scene.for_each(&[reader], |network, reader| {
            let reply = network.with_node(reader, |node, now| {
                node.execute(now, EndpointCommand::LookUp(link.clone()))
            });
            Ok(reply
                .map_or(Some(false), |reply| (!matches!(reply, Reply::Later(_))).then_some(true)))
        })?;
        if found != [Some(true)] {
            return Ok(1.0);
        }
    }
    Ok(0.0)
}

fn publish(scene: &mut Scene, owner: usize) -> Result<Option<Link>> {
    let made = scene.for_each(&[owner], |network, owner| {
        let options = OfferOptions::default();
        Ok(network
            .with_node(owner, |node, now| node.open_inbox(now, "in".into(), 1 << 30, options))?
            .ok())
    })?;
    let link = |network: &Network| {
        let endpoint = network.devices[owner].node.endpoint();
        endpoint.links().link(endpoint.transfers().id_of(made[0].as_ref()?.tail.id())?)
    };
    scene.network.run_until(PUBLISHING, |network| link(network).is_some());
    Ok(link(&scene.network).and_then(|text| Link::parse(&text).ok()))
}

/// Each record has a key of its own, a stamp of this work if that is above 0, and a sender of its own.
fn flood(network: &mut Network, records: usize, work: u32) {
    for _ in 0..records.div_ceil(BATCH) {
        let (now, rng) = (network.now(), &mut network.rng);
        let mut offer = || {
            let (sender, record) = DhtRecord::junk(now, work, rng);
            NetEvent::Dht(DhtEvent::Offered { sender, key: record.key, value: record.encoded })
        };
        let offers: Vec<_> = (0..BATCH).map(|_| offer()).collect();
        // A relay checks only so many stamps in a second.
        for offers in offers.chunks(if work > 0 { 50 } else { BATCH }) {
            for relay in 0..network.devices.len() {
                network.with_node(relay, |node, now| {
                    offers
                        .iter()
                        .for_each(|offer| node.handle_net(now, Face::Device, offer.clone()))
                });
            }
            let pause = network.rng.random_range(1000..1100);
            network.run_for(Duration::from_millis(if work > 0 { pause } else { pause / 10 }));
        }
    }
}
