//! Contacts and conversations, as their user is shown them.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::contacts;
use super::mailbox::Mailbox;
use super::personal::correspondent;
use super::writing::{Recipient, find_conversation, refusal};
use crate::protocol::crypto::Secret;
use crate::protocol::endpoint::links::Links;
use crate::protocol::endpoint::transfer::{Direction, Transfer, TransferStatus};
use crate::protocol::endpoint::transfers::Transfers;
use crate::protocol::onion::TransferId;
use crate::protocol::proto::{CorrespondentRecord, MailRecord, Outcome, Shape};
use crate::protocol::time::Now;

const INTRUDER: &str = "a second person has used this contact's card, and was turned away. Compare \
    safety words with your contact: if they differ, the other came first, so remove the contact";

/// Someone with whom this device can exchange files at any time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Contact {
    /// Only this device knows it.
    pub name: String,
    /// The id of the inbox that is kept for them, and of the conversation with them.
    pub id: String,
    /// How far the two have come.
    pub state: ContactState,
    /// The card to hand over, until it has been answered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub link: Option<String>,
    /// This device has not been online since, so nothing can be delivered to it yet.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unpublished: bool,
    /// Words that are the same on both sides unless a third person is involved.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub safety_words: Option<String>,
    /// Where their deliveries land.
    pub folder: String,
    /// How many of these have not been read.
    pub new: usize,
    /// What is being waited for, or why nothing can be sent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    /// Set once a second person has used the card.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
}

/// The stages of a contact.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ContactState {
    /// This device made the card, and nobody has answered it.
    Invited,
    /// This device has their card, and they have not confirmed its answer.
    Added,
    /// Each has the other's link.
    Connected,
    /// They take nothing more; [`Contact::note`] says why.
    Ended,
}

/// What has passed between this device and one other person.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Conversation {
    /// Its id on this device.
    pub id: String,
    /// The contact's name, if it is with one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub contact: Option<String>,
    /// The id of the inbox that it belongs to.
    pub inbox: String,
    /// Whether there is a way back to them.
    pub can_answer: bool,
    /// The newest first.
    pub deliveries: Vec<Mail>,
}

/// A complete delivery. Its name may come from the other side: escape it before showing it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Mail {
    /// The transfer's id on this device.
    pub id: String,
    /// Whether this device sent it or received it.
    pub direction: Direction,
    /// When it was complete, in Unix seconds.
    pub time: u64,
    /// The name of the first file or folder.
    pub name: String,
    /// The size of the files.
    pub bytes: u64,
    /// How many files and folders it has.
    pub entries: u64,
    /// Whether it is a note, meant to be shown.
    pub is_text: bool,
    /// The folder that it was put in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    /// Whether it has yet to be read.
    pub new: bool,
}

/// By name.
pub(crate) fn list_contacts(
    mailbox: &Mailbox,
    transfers: &Transfers,
    links: &Links,
) -> Vec<Contact> {
    let describe = |(inbox, person): (&Transfer, &CorrespondentRecord)| {
        let (state, note) = match person.refusal() {
            Outcome::Unspecified if person.token.is_empty() => {
                (ContactState::Invited, Some("waiting for them to add the card".into()))
            }
            Outcome::Unspecified if person.owes_greeting => {
                (ContactState::Added, Some("waiting for their device to come online".into()))
            }
            Outcome::Unspecified => (ContactState::Connected, None),
            outcome => (ContactState::Ended, Some(refusal(outcome).to_string())),
        };
        let unpublished = !links.is_published(inbox.id);
        let offline = "waiting for this device to reach its swarm";
        let theirs = mailbox.iter().filter(|(_, mail)| mail.inbox == inbox.id.0);
        Contact {
            name: person.name.clone(),
            id: inbox.id.to_string(),
            state,
            link: (state == ContactState::Invited).then(|| person.own_link.clone()),
            unpublished,
            safety_words: (state != ContactState::Invited).then(|| safety_words(person)),
            folder: inbox.place().folder().to_string_lossy().into_owned(),
            new: theirs.filter(|(_, mail)| mail.is_new).count(),
            note: if unpublished && state != ContactState::Ended {
                Some(offline.into())
            } else {
                note
            },
            warning: person.has_intruder.then(|| INTRUDER.into()),
        }
    };
    let mut contacts: Vec<_> = contacts::all(transfers).map(describe).collect();
    contacts.sort_by_key(|contact| contact.name.to_lowercase());
    contacts
}

/// The one with the newest delivery first.
pub(crate) fn conversations(
    now: Now,
    mailbox: &Mailbox,
    transfers: &Transfers,
) -> Vec<Conversation> {
    let mut entries: Vec<_> = mailbox.iter().collect();
    entries.sort_by_key(|(_, mail)| Reverse(mail.time_ms));
    let (mut list, mut places) = (Vec::<Conversation>::new(), BTreeMap::new());
    for (id, mail) in entries {
        let ids = TransferId::parse(&mail.inbox).zip(TransferId::parse(&mail.conversation));
        let Some((inbox, conversation)) = ids else { continue };
        let place = *places.entry(conversation).or_insert(list.len());
        if place == list.len() {
            let (name, id) = (name_of(transfers, inbox), conversation.to_string());
            let can_answer = conversation == inbox
                && find_conversation(now, mailbox, transfers, &Recipient::Answer(id.clone()))
                    .is_ok();
            let (inbox, deliveries) = (inbox.to_string(), Vec::new());
            list.push(Conversation { id, contact: name, inbox, can_answer, deliveries });
        }
        list[place].can_answer |= mail.return_address.is_some();
        list[place].deliveries.push(describe_mail(*id, mail));
    }
    list
}

/// Contacts have a list of their own, and a greeting is nothing that their user has sent.
pub(crate) fn is_listed(transfer: &Transfer) -> bool {
    let is_for_answers =
        |p: &CorrespondentRecord| p.name.is_empty() && transfer.outcome().is_none();
    transfer.role.correspondent().is_none_or(is_for_answers)
        && !transfer.role.is_greeting()
        && transfer.listed_until() != Some(0)
}

/// Adds whom a transfer is with.
pub(crate) fn annotate(status: &mut TransferStatus, transfer: &Transfer, transfers: &Transfers) {
    let Some(person) = correspondent(transfers, transfer.layer()) else { return };
    status.contact = name_of(transfers, transfer.layer());
    status.answers = status.contact.is_none().then(|| transfer.layer().to_string());
    if transfer.direction == Direction::Inbox && status.answers.is_some() {
        status.note = Some("it takes answers, from the owner of one inbox alone".into());
    }
    if person.token.is_empty() && transfer.role.addressee().is_some() && status.note.is_some() {
        status.note = Some("waiting for them to add the card".into());
    }
}

fn name_of(transfers: &Transfers, inbox: TransferId) -> Option<String> {
    correspondent(transfers, inbox)
        .map(|person| person.name.clone())
        .filter(|name| !name.is_empty())
}

fn describe_mail(id: TransferId, mail: &MailRecord) -> Mail {
    Mail {
        id: id.to_string(),
        direction: if mail.is_sent { Direction::Send } else { Direction::Receive },
        time: mail.time_ms / 1000,
        name: mail.name.clone(),
        bytes: mail.size,
        entries: mail.entries,
        is_text: mail.shape() == Shape::Note,
        path: (!mail.path.is_empty()).then(|| String::from_utf8_lossy(&mail.path).into_owned()),
        new: mail.is_new,
    }
}

/// They vouch for both links, and a link for all that is found by it.
fn safety_words(person: &CorrespondentRecord) -> String {
    let mut links = [person.own_link.as_bytes(), person.their_link.as_bytes()];
    links.sort();
    let parts = [links[0], links[1], &person.token].concat();
    Secret::from(blake3::Hash::from(blake3::derive_key("spores/1 contact", &parts))).safety_words()
}
