//! What the page asks for, and the JSON that it gets.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures::StreamExt;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot, watch};
use zeroize::Zeroizing;

use super::cover::Cover;
use super::drafts::Drafts;
use super::staging::absolute;
use super::texts::{identify, read_swarm};
use crate::daemon::system::Clock;
use crate::daemon::{Client, RunMode, stopped};
use crate::protocol::endpoint::listing::ListingStep;
use crate::protocol::endpoint::transfer::{Ticket, Way};
use crate::protocol::endpoint::transfers::OfferOptions;
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::protocol::node::{MERGING, SwarmInvitation};
use crate::protocol::proto::{Shape, TicketKind};
use crate::protocol::relay::sampling::SwarmName;
use crate::protocol::time::DAY;
use crate::protocol::transport::AddressPolicy;
use crate::qr::qr_code;
use crate::store::Home;

/// The count of what was relayed, and who is connected, change with no event.
const LONGEST_WAIT: Duration = Duration::from_secs(2);
/// As many as are drawn.
const MAX_CONVERSATIONS: usize = 200;

/// What outlasts a reload.
pub(super) struct Page {
    pub home: Home,
    pub node: Client,
    pub drafts: Drafts,
    /// Where downloads go unless the user says otherwise.
    folder: PathBuf,
    /// The ids of the downloads that are notes.
    notes: Mutex<BTreeSet<String>>,
    /// Counts the node's events and the drafts' changes.
    changes: watch::Sender<u64>,
    policy: AddressPolicy,
    wishes: mpsc::Sender<(Wish, oneshot::Sender<Result<()>>)>,
}

/// What takes a restart of the node.
pub(crate) enum Wish {
    /// Admit private addresses.
    Local,
    Relay {
        maps_ports: bool,
    },
    /// The home has just been unlocked.
    Start,
    /// A new one, or none.
    Passphrase(Option<Zeroizing<String>>),
    Wipe,
}

/// Each comes with a sender for what came of it.
pub(crate) type Wishes = mpsc::Receiver<(Wish, oneshot::Sender<Result<()>>)>;

#[derive(Deserialize)]
#[serde(tag = "action", rename_all = "snake_case")]
pub(super) enum Action {
    /// With the `version` of the last one, it waits for a change (long polling).
    Overview {
        after: Option<u64>,
    },
    Join {
        addresses: Vec<String>,
    },
    /// By an invitation or addresses.
    JoinSwarm {
        text: String,
    },
    JoinPublic {
        name: String,
    },
    InviteToSwarm,
    Relay {
        maps_ports: bool,
    },
    /// Whether the home relays, and its owner is yet to be asked if it should go on.
    CheckListing,
    ChooseListing {
        relays: bool,
    },
    ResetGuards,
    Identify {
        text: String,
    },
    Import {
        reply: String,
    },
    FindOffer {
        link: String,
        #[serde(default)]
        nearby: bool,
    },
    FindInbox {
        link: String,
    },
    Accept {
        ticket: String,
        folder: PathBuf,
        #[serde(default)]
        nearby: bool,
    },
    Decline {
        ticket: String,
        #[serde(default)]
        nearby: bool,
    },
    ReadNote {
        id: String,
    },
    OpenInbox {
        folder: PathBuf,
        quota: u64,
        days: u16,
    },
    /// Without their card, this device makes one.
    AddContact {
        name: String,
        card: Option<String>,
        folder: PathBuf,
    },
    RemoveContact {
        name: String,
    },
    /// The text of a note in the list of what has come.
    ReadMail {
        id: String,
    },
    MarkRead {
        ids: Vec<String>,
    },
    ClearHistory,
    Unlock {
        passphrase: String,
    },
    /// Without a new one, the home has none after this.
    SetPassphrase {
        old: String,
        new: Option<String>,
    },
    Wipe,
    /// What to ask before this swarm is joined, if anything.
    CheckSwarm {
        text: Option<String>,
    },
    Cancel {
        id: String,
    },
    Dismiss {
        draft: u64,
    },
    Invite {
        name: Option<String>,
    },
    JoinSquad {
        link: String,
        name: Option<String>,
    },
    Squad {
        request: SquadRequest,
    },
    QrCode {
        text: String,
    },
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum SquadRequest {
    Invite { name: Option<String>, approved: bool },
    FollowInvitation { invitation: String, decision: Option<bool> },
    Join { invitation: String, name: Option<String> },
    FollowJoin,
    List,
    Remove { device: String },
    Leave,
}

impl Action {
    /// Whether it changes what the page shows, though the node's events do not tell of that.
    fn brings_no_event(&self) -> bool {
        use Action::*;
        matches!(self, AddContact { .. } | RemoveContact { .. } | MarkRead { .. } | ClearHistory)
    }
}

impl Page {
    pub fn new(home: &Home, policy: AddressPolicy, folder: PathBuf) -> (Self, Wishes) {
        let (wishes, wished) = mpsc::channel(1);
        let (changes, node, notes) = (watch::Sender::new(0), Client::of(home), Mutex::default());
        let page = Self {
            home: home.clone(),
            node,
            drafts: Drafts::new(changes.clone()),
            folder,
            notes,
            changes,
            policy,
            wishes,
        };
        (page, wished)
    }

    /// Listens to whichever node runs on the home.
    pub async fn count_changes(self: Arc<Self>) {
        loop {
            let mut events = self.node.events();
            while events.next().await.is_some() {
                self.changes.send_modify(|count| *count += 1);
            }
            self.changes.send_modify(|count| *count += 1);
            tokio::time::sleep(LONGEST_WAIT).await;
        }
    }

    pub async fn perform(&self, action: Action) -> Result<Value> {
        let (node, is_quiet) = (&self.node, action.brings_no_event());
        if !matches!(action, Action::Unlock { .. } | Action::Wipe) {
            self.home.vault()?;
        }
        let done = match action {
            Action::Overview { after } => self.overview(after).await?,
            Action::Join { addresses } => json!(node.join(addresses).await?),
            Action::JoinSwarm { text } => self.join(read_swarm(&text)?).await?,
            Action::JoinPublic { name } => {
                let name =
                    SwarmName::parse(&name).map_err(|why| Error::new(ErrorKind::Usage, why))?;
                self.join(SwarmInvitation { name: Some(name), addresses: Vec::new() }).await?
            }
            Action::InviteToSwarm => {
                let invitation = node.swarm_invitation(false).get().await?;
                json!({ "text": invitation.to_text(), "caution": invitation.caution() })
            }
            Action::Relay { maps_ports } => json!(self.wish(Wish::Relay { maps_ports }).await?),
            Action::CheckListing => node.settle_listing(ListingStep::Check).await?.into(),
            Action::ChooseListing { relays: true } => {
                node.settle_listing(ListingStep::GoOnRelaying).await?.into()
            }
            Action::ChooseListing { relays: false } => json!(node.stop_relaying().await?),
            Action::ResetGuards => json!(node.reset_guards().await?),
            Action::Identify { text } => json!(identify(&text)?),
            Action::Import { reply } => node.import(&reply).await?.into(),
            Action::FindOffer { link, nearby } => {
                let way = Way::nearby_if(nearby);
                let ticket = Ticket::parse(&node.resolve(&link, way.kind()).await?)?;
                ticket.check_way(way)?;
                ticket.check_time(Clock::start().now())?;
                json!({ "offer": ticket.summary()?.to_string(), "ticket": ticket.to_text() })
            }
            Action::FindInbox { link } => {
                let text = node.resolve(&link, TicketKind::Inbox).await?;
                Ticket::parse_inbox(&text, Clock::start().now())?.to_text().into()
            }
            Action::Accept { ticket, folder, nearby } => {
                self.accept(ticket, folder, Way::nearby_if(nearby)).await?
            }
            Action::Decline { ticket, nearby } => {
                node.decline(&ticket, Way::nearby_if(nearby)).await?.into()
            }
            Action::ReadNote { id } => self.read_note(id).await?,
            Action::OpenInbox { folder, quota, days } => {
                let life = Duration::from_secs(u64::from(days.clamp(1, 3650)) * DAY);
                let options = OfferOptions::default().lasting(life);
                node.open_inbox(&absolute(folder)?, quota, options, Vec::new(), drop)
                    .await?
                    .id
                    .into()
            }
            Action::AddContact { name, card, folder } => {
                json!(node.add_contact(&name, card.as_deref(), &absolute(folder)?).await?)
            }
            Action::RemoveContact { name } => node.remove_contact(&name).await?.into(),
            Action::ReadMail { id } => {
                let all = node.conversations().get().await?.into_iter().flat_map(|c| c.deliveries);
                json!(all.into_iter().find(|mail| mail.id == id).and_then(|mail| mail.text()))
            }
            Action::MarkRead { ids } => json!(node.mark_read(ids).await?),
            Action::ClearHistory => json!(node.clear_history().await?),
            Action::Unlock { passphrase } => {
                self.check(passphrase)?;
                json!(self.wish(Wish::Start).await?)
            }
            Action::SetPassphrase { old, new } => {
                self.check(old)?;
                json!(self.wish(Wish::Passphrase(new.map(Zeroizing::new))).await?)
            }
            Action::Wipe => json!(self.wish(Wish::Wipe).await?),
            Action::CheckSwarm { text } => {
                let named = SwarmName::parse(SwarmName::PUBLIC).ok();
                let by_name = SwarmInvitation { name: named, addresses: Vec::new() };
                let swarm = text.as_deref().map_or(Ok(by_name), read_swarm)?;
                json!(swarm.may_merge(&node.status().get().await?).then_some(MERGING))
            }
            Action::Cancel { id } => json!(node.cancel(&id).await?),
            Action::Dismiss { draft } => self.drafts.dismiss(draft).into(),
            Action::Invite { name } => {
                let invitation = node.invite(name, false).await?;
                json!({ "link": node.publish_invitation(&invitation).await?, "invitation": invitation })
            }
            Action::JoinSquad { link, name } => {
                let invitation = node.resolve(&link, TicketKind::Invitation).await?;
                json!(node.join_squad(&invitation, name).await?)
            }
            Action::Squad { request } => self.squad(request).await?,
            Action::QrCode { text } => json!(qr_rows(&text)),
        };
        self.changes.send_if_modified(|count| {
            *count += u64::from(is_quiet);
            is_quiet
        });
        Ok(done)
    }

    async fn join(&self, swarm: SwarmInvitation) -> Result<Value> {
        if swarm.is_local(&self.policy) {
            self.wish(Wish::Local).await?;
        }
        Ok(json!(self.node.join_swarm(swarm).await?))
    }

    /// Unlocks the home, if it has a passphrase.
    fn check(&self, passphrase: String) -> Result<()> {
        let passphrase = Zeroizing::new(passphrase);
        if self.home.is_locked() { self.home.unlock(&passphrase) } else { Ok(()) }
    }

    async fn wish(&self, wish: Wish) -> Result<()> {
        let (granting, granted) = oneshot::channel();
        self.wishes.send((wish, granting)).await.ok();
        granted.await.map_err(stopped)?
    }

    async fn overview(&self, after: Option<u64>) -> Result<Value> {
        let mut changes = self.changes.subscribe();
        tokio::time::timeout(LONGEST_WAIT, changes.wait_for(|count| Some(*count) != after))
            .await
            .ok();
        let version = *changes.borrow();
        let mut overview = self.node.overview().get().await?;
        for ended in overview.status.transfers.iter().filter(|transfer| transfer.state.has_ended())
        {
            overview.routes.remove(&ended.id);
        }
        let mut conversations = self.node.conversations().get().await?;
        let older = conversations.split_off(conversations.len().min(MAX_CONVERSATIONS)).len();
        Ok(json!({
            "contacts": self.node.contacts().get().await?,
            "conversations": conversations, "older_conversations": older,
            "version": version, "cover": Cover::of(&overview), "status": overview.status,
            "squad": overview.squad, "routes": overview.routes, "drafts": self.drafts.list(),
            "has_passphrase": self.home.is_locked(),
            "folder": self.folder.to_string_lossy(),
            "is_lasting": self.node.stance().await?.mode == RunMode::Lasting,
        }))
    }

    async fn squad(&self, request: SquadRequest) -> Result<Value> {
        let node = &self.node;
        Ok(match request {
            SquadRequest::Invite { name, approved } => node.invite(name, approved).await?.into(),
            SquadRequest::FollowInvitation { invitation, decision } => {
                if let Some(admit) = decision {
                    node.decide(&invitation, admit).await?;
                }
                json!(node.invitation(&invitation).get().await?)
            }
            SquadRequest::Join { invitation, name } => {
                json!(node.join_squad(&invitation, name).await?)
            }
            SquadRequest::FollowJoin => json!(node.joining().get().await?),
            SquadRequest::List => json!(node.squad().get().await?),
            SquadRequest::Remove { device } => node.remove(&device).await?.into(),
            SquadRequest::Leave => json!(node.leave().await?),
        })
    }

    async fn accept(&self, ticket: String, folder: PathBuf, way: Way) -> Result<Value> {
        let is_note = Ticket::parse(&ticket)?.summary()?.shape == Shape::Note;
        let id = self.node.accept(&ticket, &absolute(folder)?, way).await?;
        self.notes
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .extend(is_note.then(|| id.clone()));
        Ok(id.into())
    }

    /// Null for anything but a note that has arrived.
    async fn read_note(&self, id: String) -> Result<Value> {
        let is_note = self.notes.lock().unwrap_or_else(PoisonError::into_inner).contains(&id);
        let status = self.node.transfer(&id).get().await?.status;
        let bytes = status.path.filter(|_| is_note).map(std::fs::read).transpose();
        let bytes = bytes.explain(ErrorKind::BadPath, "cannot read the note")?;
        Ok(json!(bytes.map(|bytes| crate::protocol::text::decode(&bytes))))
    }
}

/// With `#` for each dark module.
fn qr_rows(text: &str) -> Option<Vec<String>> {
    let drawn = qr_code(text)?.render::<char>().dark_color('#').light_color(' ').build();
    Some(drawn.lines().map(String::from).collect())
}
