//! The demo's devices: real nodes on loopback, which can be switched off and on.

use std::path::{Path, PathBuf};

use libp2p::PeerId;

use crate::daemon::{Daemon, POLL, Settings, stopped};
use crate::error::Result;

pub(super) struct Device {
    pub peer: PeerId,
    home: PathBuf,
    node: Option<Daemon>,
    /// What it had relayed when last asked.
    relayed: u64,
}

pub(super) struct Swarm {
    pub devices: Vec<Device>,
    settings: Settings,
}

impl Swarm {
    pub async fn start(folder: &Path, count: usize, mut settings: Settings) -> Result<Self> {
        settings.set("listen", "/ip4/127.0.0.1/tcp/0")?;
        (settings.join, settings.local, settings.unlisted) = (Vec::new(), true, false);
        let mut devices = Vec::new();
        for index in 0..count {
            let home = folder.join(index.to_string());
            let node = Daemon::start(&home, settings.clone())?;
            if index == 0 {
                settings.set("join", &node.addresses().join(","))?;
            }
            devices.push(Device { peer: node.peer(), home, node: Some(node), relayed: 0 });
            // Lets an interruption through.
            tokio::task::yield_now().await;
        }
        settings.join.clear();
        Ok(Self { devices, settings })
    }

    pub fn node(&self, index: usize) -> Result<&Daemon> {
        self.devices[index].node.as_ref().ok_or(()).map_err(stopped)
    }

    /// Waits until a device knows this many others.
    pub async fn acquaint(&self, index: usize, relays: usize) -> Result<()> {
        while self.node(index)?.status().await?.relays_known < relays {
            tokio::time::sleep(POLL).await;
        }
        Ok(())
    }

    /// Off, the node is stopped and its sockets are closed; on, it starts again from its home.
    pub fn switch(&mut self, index: usize, on: bool) -> Result<()> {
        let device = &mut self.devices[index];
        if !on {
            (device.node, device.relayed) = (None, 0);
        } else if device.node.is_none() {
            device.node = Some(Daemon::start(&device.home, self.settings.clone())?);
        }
        Ok(())
    }
}

impl Device {
    pub fn is_on(&self) -> bool {
        self.node.is_some()
    }

    /// The bytes that it has passed on since the last call.
    pub async fn take_relayed(&mut self) -> Result<u64> {
        let Some(node) = &self.node else { return Ok(0) };
        let total = node.status().await?.relayed_bytes;
        Ok(total - std::mem::replace(&mut self.relayed, total))
    }
}
