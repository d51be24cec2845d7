//! Opening and finding personal inboxes.

use crate::protocol::endpoint::links::Links;
use crate::protocol::endpoint::router::Router;
use crate::protocol::endpoint::transfer::{Place, Transfer};
use crate::protocol::endpoint::transfers::Transfers;
use crate::protocol::endpoint::view::View;
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::onion::TransferId;
use crate::protocol::proto::{CorrespondentRecord, TicketKind};

/// Contacts, and conversations that are open for answers.
const MAX_PERSONAL_INBOXES: usize = 100;

/// The parts of the endpoint that a conversation is made of.
pub(crate) struct Parts<'a> {
    pub view: View<'a>,
    pub router: &'a mut Router,
    pub transfers: &'a mut Transfers,
    pub links: &'a mut Links,
}

/// `terms` are its quota and its expiry.
pub(super) fn open_personal(
    Parts { view, router, transfers, links }: &mut Parts,
    folder: Place,
    terms: (u64, u64),
    person: CorrespondentRecord,
) -> Result<TransferId> {
    if personal_inboxes(transfers).count() >= MAX_PERSONAL_INBOXES {
        let message = format!(
            "{MAX_PERSONAL_INBOXES} contacts and conversations are open, which is the limit: end one"
        );
        return Err(Error::new(ErrorKind::Limit, message));
    }
    let (id, mut ticket) = transfers.open_personal(view.now, folder, terms, person);
    links.publish(*view, router, (id, &mut ticket, TicketKind::Personal), true);
    edit(transfers, id).into_iter().for_each(|person| person.own_link.clone_from(&ticket.link));
    Ok(id)
}

pub(super) fn personal_inboxes(
    transfers: &Transfers,
) -> impl Iterator<Item = (&Transfer, &CorrespondentRecord)> {
    let open = transfers.iter().filter(|inbox| inbox.outcome().is_none());
    open.filter_map(|inbox| Some((inbox, inbox.role.correspondent()?)))
}

/// The correspondent of an inbox, if it is personal and open.
pub(super) fn correspondent(
    transfers: &Transfers,
    inbox: TransferId,
) -> Option<&CorrespondentRecord> {
    transfers.get(inbox).filter(|inbox| inbox.outcome().is_none())?.role.correspondent()
}

pub(super) fn edit(
    transfers: &mut Transfers,
    inbox: TransferId,
) -> Option<&mut CorrespondentRecord> {
    transfers.get_mut(inbox)?.edit_role().correspondent_mut()
}
