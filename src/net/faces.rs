//! One libp2p swarm for each of a device's identities, so that they share no socket and no limit.

use std::collections::BTreeMap;

use futures::future::select_all;

use super::{Incoming, Network};
use crate::protocol::transport::{Face, NetCommand};

pub(crate) struct Faces {
    /// Only the device's is there from the start, and only it takes connections.
    networks: BTreeMap<Face, Network>,
    /// Counts the events, so that the faces take turns.
    turn: usize,
}

impl Faces {
    pub fn new(device: Network) -> Self {
        Self { networks: [(Face::Device, device)].into(), turn: 0 }
    }

    pub fn execute(&mut self, face: Face, command: NetCommand) {
        let identity = match command {
            NetCommand::Assume(identity) => identity,
            NetCommand::Close => return drop(self.networks.remove(&face)),
            command => {
                let Some(network) = self.networks.get_mut(&face) else { return };
                return network.execute(command);
            }
        };
        // The device's own was made in the same way, so this fails only if the system does.
        match self.networks[&Face::Device].beside(face, (*identity).into()) {
            Ok(mut new) => {
                new.incoming
                    .extend(self.networks.remove(&face).into_iter().flat_map(Network::close));
                self.networks.insert(face, new);
            }
            Err(error) => tracing::error!("{error}"),
        }
    }

    /// Cancel-safe: nothing is lost if the future is dropped.
    pub async fn next(&mut self) -> (Face, Incoming) {
        self.turn = (self.turn + 1) % self.networks.len();
        let networks = self.networks.iter_mut();
        let mut nexts: Vec<_> =
            networks.map(|(face, n)| Box::pin(async { (*face, n.next().await) })).collect();
        nexts.rotate_left(self.turn);
        select_all(nexts).await.0
    }
}
