//! What ties a transfer to others: an offer's seats, or a conversation.

use subtle::ConstantTimeEq;

use crate::protocol::onion::TransferId;
use crate::protocol::proto::transfer_record::Role as Kind;
use crate::protocol::proto::{AddresseeRecord, CorrespondentRecord, ReturnAddress};

#[derive(Clone, Default)]
pub(crate) struct Role(pub Option<Kind>);

/// What a personal inbox makes of a caller.
#[derive(PartialEq)]
pub(super) enum Recognition {
    Known,
    /// The first to answer the card, and from now on the only one.
    First,
    Intruder,
}

impl Role {
    /// For an offer to several: how many.
    pub fn seats(&self) -> Option<u32> {
        if let Some(Kind::Seats(seats)) = self.0 { Some(seats) } else { None }
    }

    /// For the transfer to one of them: the offer's id.
    pub fn offer(&self) -> Option<TransferId> {
        if let Some(Kind::SeatOf(id)) = &self.0 { TransferId::parse(id) } else { None }
    }

    /// For a personal inbox: the one person who may deliver to it.
    pub fn correspondent(&self) -> Option<&CorrespondentRecord> {
        if let Some(Kind::Correspondent(person)) = &self.0 { Some(person) } else { None }
    }

    pub fn correspondent_mut(&mut self) -> Option<&mut CorrespondentRecord> {
        if let Some(Kind::Correspondent(person)) = &mut self.0 { Some(person) } else { None }
    }

    /// For a delivery that this device sends in a conversation.
    pub fn addressee(&self) -> Option<&AddresseeRecord> {
        if let Some(Kind::Addressee(addressee)) = &self.0 { Some(addressee) } else { None }
    }

    pub fn addressee_mut(&mut self) -> Option<&mut AddresseeRecord> {
        if let Some(Kind::Addressee(addressee)) = &mut self.0 { Some(addressee) } else { None }
    }

    /// For such a delivery: the inbox of this device's that the conversation belongs to.
    pub fn own_inbox(&self) -> Option<TransferId> {
        TransferId::parse(&self.addressee()?.inbox)
    }

    pub fn conversation(&self) -> Option<TransferId> {
        TransferId::parse(&self.addressee()?.conversation)
    }

    pub fn is_greeting(&self) -> bool {
        self.addressee().is_some_and(|addressee| addressee.is_greeting)
    }

    /// For a delivery to a public inbox, if its sender left one.
    pub fn return_address(&self) -> Option<&ReturnAddress> {
        if let Some(Kind::Answerable(address)) = &self.0 { Some(address) } else { None }
    }

    /// What is stored of it after the end: no name, link or token.
    pub(super) fn remains(&self) -> Option<Kind> {
        Some(match self.0.clone()? {
            Kind::Correspondent(_) => Kind::Correspondent(CorrespondentRecord::default()),
            Kind::Addressee(addressee) => {
                Kind::Addressee(AddresseeRecord { return_address: None, ..addressee })
            }
            Kind::Answerable(_) => return None,
            kind => kind,
        })
    }
}

/// Trust on first use: the first return address is kept, and its token admits from then on.
pub(super) fn recognise(person: &mut CorrespondentRecord, given: &ReturnAddress) -> Recognition {
    if !person.token.is_empty() && bool::from(person.token.ct_eq(&given.token)) {
        return Recognition::Known;
    }
    if person.token.is_empty() && !given.link.is_empty() {
        (person.their_link, person.token) = (given.link.clone(), given.token.clone());
        return Recognition::First;
    }
    Recognition::Intruder
}
