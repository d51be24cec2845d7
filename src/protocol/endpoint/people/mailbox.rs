//! The list of complete deliveries: those that came to an inbox, and those sent in a conversation.
//! It holds what they were and where they were put, and never their content.

use std::collections::{BTreeMap, BTreeSet};

use crate::protocol::endpoint::transfer::Transfer;
use crate::protocol::endpoint::transfer::conversation::Completed;
use crate::protocol::endpoint::view::View;
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::onion::TransferId;
use crate::protocol::proto::{MailRecord, ReturnAddress};
use crate::protocol::storage::{DamagedRecord, Journal, Records};
use crate::protocol::text::bare;
use crate::protocol::time::{DAY, Now};

const MAIL: &str = "mail/";
/// For each inbox, since anyone may fill a public one.
const MAX_ENTRIES: usize = 1000;
const UNREAD_LIFE: u64 = 365 * DAY;
const READ_LIFE: u64 = 30 * DAY;

pub(crate) struct Mailbox {
    /// By the delivery's id.
    entries: BTreeMap<TransferId, MailRecord>,
    unsaved: BTreeSet<TransferId>,
}

impl Mailbox {
    pub(super) fn start(records: &Records) -> Result<Self, DamagedRecord> {
        let read = |(name, mail): (&str, MailRecord)| {
            let id = TransferId::from_text(name).map(|id| (id, mail));
            id.ok_or_else(|| DamagedRecord(format!("{MAIL}{name}")))
        };
        let entries = records.read_all(MAIL)?.into_iter().map(read).collect::<Result<_, _>>()?;
        Ok(Self { entries, unsaved: BTreeSet::new() })
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&TransferId, &MailRecord)> {
        self.entries.iter()
    }

    pub(super) fn has_any(&self, inbox: TransferId) -> bool {
        self.entries.values().any(|mail| mail.inbox == inbox.0)
    }

    /// `is_personal`: its inbox is, and so is the conversation.
    pub(super) fn file(
        &mut self,
        view: View,
        delivery: &Transfer,
        done: Completed,
        is_personal: bool,
    ) {
        let (inbox, is_sent) = (delivery.layer(), delivery.inbox.is_none());
        let return_address = delivery.role.return_address().cloned();
        let conversation = match &return_address {
            Some(ReturnAddress { link, token }) => {
                view.derive_id(&[&inbox.0, token, link.as_bytes()])
            }
            None if is_personal => inbox,
            None => delivery.role.conversation().unwrap_or(delivery.id),
        };
        let of_inbox = || self.entries.iter().filter(|(_, mail)| mail.inbox == inbox.0);
        let oldest = of_inbox().min_by_key(|(_, mail)| (mail.is_new, mail.time_ms));
        if let Some(id) = oldest.map(|(id, _)| *id).filter(|_| of_inbox().count() >= MAX_ENTRIES) {
            self.entries.remove(&id);
            self.unsaved.insert(id);
        }
        let Completed { summary, path } = done;
        let mail = MailRecord {
            inbox: inbox.0.to_vec(),
            conversation: conversation.0.to_vec(),
            is_sent,
            time_ms: view.now.unix_ms(),
            kept_until: view.now.unix() + if is_sent { READ_LIFE } else { UNREAD_LIFE },
            name: summary.name,
            shape: summary.shape.into(),
            size: summary.size,
            entries: summary.entries,
            path: path.map(|path| path.as_os_str().as_encoded_bytes().to_vec()).unwrap_or_default(),
            is_new: !is_sent,
            return_address,
        };
        self.entries.insert(delivery.id, mail);
        self.unsaved.insert(delivery.id);
    }

    /// The inbox, the conversation and the stranger's return address of the delivery or conversation
    /// whose id starts with `prefix`.
    pub(super) fn find(
        &self,
        prefix: &str,
    ) -> Result<(TransferId, TransferId, Option<&ReturnAddress>)> {
        let ids = |mail: &MailRecord| {
            TransferId::parse(&mail.inbox).zip(TransferId::parse(&mail.conversation))
        };
        let known = self.entries.iter().filter_map(|(id, mail)| Some((id, ids(mail)?)));
        let fitting =
            known.filter(|(id, (_, whole))| id.starts_with(prefix) || whole.starts_with(prefix));
        let mut fitting = fitting.map(|(_, ids)| ids).collect::<BTreeSet<_>>().into_iter();
        let problem = match (fitting.next(), fitting.next()) {
            (Some((inbox, conversation)), None) if !bare(prefix).is_empty() => {
                let within =
                    self.entries.values().filter(|mail| mail.conversation == conversation.0);
                let address = within.filter_map(|mail| mail.return_address.as_ref()).next();
                return Ok((inbox, conversation, address));
            }
            (Some(_), Some(_)) => "several deliveries have an id that starts with",
            _ => "no complete delivery has the id",
        };
        let message = format!("{problem} \"{prefix}\": `spores inbox list` shows them");
        Err(Error::new(ErrorKind::UnknownTransfer, message))
    }

    /// Returns the inboxes of those that were new.
    pub(super) fn mark_read(&mut self, now: Now, ids: &[TransferId]) -> BTreeSet<TransferId> {
        let mut inboxes = BTreeSet::new();
        for id in ids {
            if let Some(mail) = self.entries.get_mut(id).filter(|mail| mail.is_new) {
                (mail.is_new, mail.kept_until) = (false, now.unix() + READ_LIFE);
                inboxes.extend(TransferId::parse(&mail.inbox));
                self.unsaved.insert(*id);
            }
        }
        inboxes
    }

    pub fn forget(&mut self, is_meant: impl Fn(&MailRecord) -> bool) {
        self.unsaved
            .extend(self.entries.extract_if(.., |_, mail| is_meant(mail)).map(|(id, _)| id));
    }

    /// True if anything had changed.
    pub fn save(&mut self, journal: &mut Journal) -> bool {
        let unsaved = std::mem::take(&mut self.unsaved);
        for id in &unsaved {
            let mail = self.entries.get(id).cloned();
            let is_erased = mail.is_none();
            journal.replace(format!("{MAIL}{id}"), mail, is_erased);
        }
        !unsaved.is_empty()
    }
}
