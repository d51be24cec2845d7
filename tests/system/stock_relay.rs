//! A circuit relay with libp2p's default limits, which knows nothing of SPORES. It listens at the
//! address that it is given, and prints its peer id.

use std::error::Error;

use futures::StreamExt;
use libp2p::swarm::NetworkBehaviour;
use libp2p::{Multiaddr, SwarmBuilder, identify, noise, ping, relay, tcp, yamux};

#[derive(NetworkBehaviour)]
struct Stock {
    relay: relay::Behaviour,
    identify: identify::Behaviour,
    ping: ping::Behaviour,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let address: Multiaddr = std::env::args().nth(1).ok_or("give an address")?.parse()?;
    let mut swarm = SwarmBuilder::with_new_identity()
        .with_tokio()
        .with_tcp(tcp::Config::default(), noise::Config::new, yamux::Config::default)?
        .with_behaviour(|key| Stock {
            relay: relay::Behaviour::new(key.public().to_peer_id(), relay::Config::default()),
            identify: identify::Behaviour::new(identify::Config::new("stock".into(), key.public())),
            ping: ping::Behaviour::default(),
        })?
        .build();
    swarm.listen_on(address.clone())?;
    swarm.add_external_address(address);
    println!("\"{}\"", swarm.local_peer_id());
    loop {
        swarm.select_next_some().await;
    }
}
