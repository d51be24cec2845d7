//! How a transfer stands, as its user is told.

use serde::{Deserialize, Serialize};

use crate::protocol::error::Error;

/// A snapshot of one transfer. Its text may come from the other side: escape it before showing it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TransferStatus {
    /// The id on this device. The other side has its own.
    pub id: String,
    /// Whether this device sends or receives.
    pub direction: Direction,
    /// How far it has come.
    pub state: TransferState,
    /// What the receiving device has confirmed.
    pub bytes_done: u64,
    /// What the other side's squad holds, and its end device has not yet confirmed.
    pub bytes_held: u64,
    /// The size of the files; for an inbox, its quota.
    pub bytes_total: u64,
    /// The recent speed, while the transfer moves.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bytes_per_second: Option<u64>,
    /// How long the rest will take at that speed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seconds_left: Option<u64>,
    /// For a delivery to an inbox: the inbox's id.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub inbox: Option<String>,
    /// What to hand over, for an offer or an inbox that has a link.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub link: Option<String>,
    /// The link was made with no network, and leads nowhere until the swarm is in reach.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unpublished: bool,
    /// For an offer to several: how many.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub receivers: Option<u32>,
    /// For the transfer to one of them: the offer's id.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offer: Option<String>,
    /// The name of the contact that it is from or for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub contact: Option<String>,
    /// In a conversation that this device began by allowing answers: the id of the inbox that takes them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub answers: Option<String>,
    /// Whether it crosses the LAN directly, which is not anonymous.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub nearby: bool,
    /// Whether a later thief of either device could not open recorded cells. It is unknown until the
    /// other side has answered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub forward_secret: Option<bool>,
    /// It ended before the node last started, and only its rough size was kept: up to a fifth less.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub size_is_rounded: bool,
    /// The name of the first file or folder, until the transfer ends.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// Where what was received has been put. It is not kept across a restart.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    /// The first hundred of the files and folders that had to get another name.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub renamed: Vec<Renamed>,
    /// How many files and folders had to get another name.
    pub renamed_count: u64,
    /// Words that are the same on both sides unless a third person is involved.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub safety_words: Option<String>,
    /// What the transfer is waiting for, if anything.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    /// How long it took, once it has ended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seconds: Option<f64>,
    /// Why it failed or who cancelled it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Error>,
}

/// A name that was unsafe, forbidden or taken at the receiver.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Renamed {
    /// The path as it was sent, with U+FFFD for whatever is not UTF-8.
    pub from: String,
    /// The path that it has now.
    pub to: String,
}

/// Which end of a transfer a device is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Direction {
    /// It has the file.
    Send,
    /// It gets the file.
    Receive,
    /// It takes deliveries, each of which is a transfer of its own.
    Inbox,
}

/// The stages of a transfer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum TransferState {
    /// Nothing can move for now; [`TransferStatus::note`] says why.
    Waiting,
    /// The two sides hear each other.
    Transferring,
    /// Every chunk is here, and the whole file is being checked.
    Verifying,
    /// The receiver has the whole file on disk.
    Complete,
    /// One of the two users ended it.
    Cancelled,
    /// It ended without the file.
    Failed,
}

impl TransferState {
    /// Whether the state is final.
    pub fn has_ended(self) -> bool {
        matches!(self, Self::Complete | Self::Cancelled | Self::Failed)
    }
}
