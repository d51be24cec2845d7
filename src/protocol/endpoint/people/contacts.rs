//! Adding, finding and removing contacts. A contact is a personal inbox with a name.

use unicode_normalization::UnicodeNormalization;

use super::mailbox::Mailbox;
use super::personal::{Parts, open_personal, personal_inboxes};
use crate::protocol::crypto::{Rng, Secret};
use crate::protocol::endpoint::transfer::{Link, Place, Transfer};
use crate::protocol::endpoint::transfers::Transfers;
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::onion::TransferId;
use crate::protocol::proto::{CorrespondentRecord, Outcome};
use crate::protocol::text::is_deceptive;

const MAX_NAME_LEN: usize = 64;
/// For what has not been read.
const QUOTA: u64 = 256 << 30;

/// Without a `card`, this device's link is the card.
pub(crate) fn add(
    rng: &mut Rng,
    parts: &mut Parts,
    name: &str,
    folder: Place,
    card: Option<&Link>,
) -> Result<TransferId> {
    check_new(parts.transfers, name, card)?;
    let token = card.map(|_| Secret::random(rng).expose().to_vec());
    let person = CorrespondentRecord {
        name: trimmed(name).into(),
        their_link: card.map(Link::to_text).unwrap_or_default(),
        token: token.unwrap_or_default(),
        owes_greeting: card.is_some(),
        ..Default::default()
    };
    // Every card states the same expiry, so none tells when it was made.
    open_personal(parts, folder, (QUOTA, Link::NEVER), person)
}

/// Ends the link and what is on its way, and forgets what has come. The files stay.
pub(crate) fn remove(mailbox: &mut Mailbox, parts: &mut Parts, name: &str) -> Result<TransferId> {
    let inbox = find(parts.transfers, name)?;
    parts.transfers.stop(parts.view.now, inbox, Outcome::Cancelled);
    mailbox.forget(|mail| mail.inbox == inbox.0);
    Ok(inbox)
}

/// Only a whole name counts, in either case: a guess could send something to the wrong person.
pub(crate) fn find(transfers: &Transfers, name: &str) -> Result<TransferId> {
    let wanted = folded(name);
    if let Some((inbox, _)) = all(transfers).find(|(_, person)| folded(&person.name) == wanted) {
        return Ok(inbox.id);
    }
    let names = all(transfers).map(|(_, person)| &person.name);
    let mut alike: Vec<_> = names.filter(|name| folded(name).contains(&wanted)).collect();
    alike.sort();
    let advice = match alike.iter().map(|name| format!("\"{name}\"")).collect::<Vec<_>>() {
        alike if alike.is_empty() => "`spores contact list` shows them".into(),
        alike => format!("give the whole name, which may be {}", alike.join(" or ")),
    };
    let message = format!("no contact is named \"{}\": {advice}", trimmed(name));
    Err(Error::new(ErrorKind::UnknownContact, message))
}

/// Fails unless a contact of this name and card could be added.
pub(crate) fn check_new(transfers: &Transfers, name: &str, card: Option<&Link>) -> Result<()> {
    let (name, card) = (trimmed(name), card.map(Link::to_text));
    let with = |link: fn(&CorrespondentRecord) -> &String| {
        all(transfers).find(|(_, person)| Some(link(person)) == card.as_ref()).map(|(_, p)| &p.name)
    };
    let taken = all(transfers).find(|(_, person)| folded(&person.name) == folded(name));
    let problem = if Link::parse(name).is_ok() {
        "that is a link, not a name: give the name first, and then the card".into()
    } else if !(1..=MAX_NAME_LEN).contains(&name.len()) || name.contains(is_deceptive) {
        format!("a contact's name has 1 to {MAX_NAME_LEN} bytes, and no control characters")
    } else if let Some(other) = with(|person| &person.their_link) {
        format!("this card has been added already, as \"{other}\": nothing was changed")
    } else if let Some(other) = with(|person| &person.own_link) {
        format!("this device made that card, for \"{other}\": it is for them to add")
    } else if let Some((_, CorrespondentRecord { name, .. })) = taken {
        format!(
            "there is a contact named \"{name}\" already: choose another name, or remove it first"
        )
    } else {
        return Ok(());
    };
    Err(Error::new(ErrorKind::Usage, problem))
}

pub(super) fn all(
    transfers: &Transfers,
) -> impl Iterator<Item = (&Transfer, &CorrespondentRecord)> {
    personal_inboxes(transfers).filter(|(_, person)| !person.name.is_empty())
}

fn trimmed(name: &str) -> &str {
    name.trim().trim_start_matches('@').trim_start()
}

/// The same for two names that differ only in case, or in how their accents are encoded.
fn folded(name: &str) -> String {
    trimmed(name).nfkc().flat_map(char::to_lowercase).collect()
}
