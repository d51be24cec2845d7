//! The squad as its user is told of it.

use std::time::Duration;

use libp2p::PeerId;
use serde::{Deserialize, Serialize};

use super::Squad;
use crate::protocol::availability::Uptime;
use crate::protocol::identity::Descriptor;
use crate::protocol::time::{DAY, HOUR, Now};
use crate::protocol::transport::Connections;

/// A snapshot of one person's devices.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SquadStatus {
    /// This device first.
    pub devices: Vec<DeviceStatus>,
    /// Says that the squad is frozen, or that this device was removed from one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
}

/// One device of a squad. Its name is its own choice: escape it before showing it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DeviceStatus {
    /// Its libp2p peer id.
    pub peer_id: String,
    /// None until the device has been paired.
    pub name: Option<String>,
    /// Whether it is the device that was asked.
    pub is_this_device: bool,
    /// Whether it is connected and answering.
    pub online: bool,
    /// Whether it has acknowledged all of this device's log.
    pub in_step: bool,
    /// When it was last on, in Unix seconds.
    pub last_seen: Option<u64>,
    /// The share of each of the last 24 hours that it was online, the oldest first.
    pub presence: Vec<f64>,
    /// Its own latest prediction of its chance of being online in the next round.
    pub next_round: Option<f64>,
    /// Its own latest prediction of the share of the next day that it will be online.
    pub next_day: Option<f64>,
    /// How many transfers it has open.
    pub open_transfers: usize,
    /// The bytes of packets that this device keeps for it.
    pub bytes_in_custody: u64,
}

impl DeviceStatus {
    pub(crate) fn of(
        peer: PeerId,
        descriptor: Option<&Descriptor>,
        uptime: &Uptime,
        round: Duration,
        now: Now,
    ) -> Self {
        let availability = descriptor.map(|descriptor| descriptor.availability);
        let hour = |index: u64| {
            let start = (now.unix() + 1).saturating_sub(DAY) + index * HOUR;
            uptime.share_of(start..start + HOUR, round.as_secs().max(2))
        };
        Self {
            peer_id: peer.to_string(),
            name: None,
            is_this_device: true,
            online: true,
            in_step: true,
            last_seen: uptime.latest().map(|(_, end)| end),
            presence: (0..DAY / HOUR).map(hour).collect(),
            next_round: availability.map(|percent| f64::from(percent.next_round) / 100.0),
            next_day: availability.map(|percent| f64::from(percent.next_day) / 100.0),
            open_transfers: 0,
            bytes_in_custody: 0,
        }
    }
}

impl SquadStatus {
    /// `held` gives the bytes that this device keeps for a sibling.
    pub(crate) fn of(
        squad: &Squad,
        own: DeviceStatus,
        now: Now,
        round: Duration,
        connections: &Connections,
        held: impl Fn(&PeerId) -> u64,
    ) -> Self {
        let name = |peer| squad.roster.members.get(peer).map(|member| member.name.clone());
        let mut devices = vec![DeviceStatus { name: name(&squad.me), ..own }];
        devices.extend(squad.siblings.iter().map(|(peer, sibling)| DeviceStatus {
            name: name(peer),
            is_this_device: false,
            online: connections.is_ready(now, peer),
            in_step: sibling.is_in_step,
            open_transfers: sibling.standby.transfers.len(),
            bytes_in_custody: held(peer),
            ..DeviceStatus::of(*peer, sibling.descriptor.as_ref(), &sibling.uptime, round, now)
        }));
        devices[1..].sort_by(|one, other| one.name.cmp(&other.name));
        Self { devices, warning: squad.warning().map(String::from) }
    }
}
