//! The inviting side of pairing.

use bytes::Bytes;
use libp2p::{Multiaddr, PeerId};
use prost::Message;
use serde::{Deserialize, Serialize};

use super::invitation::{Invitation, proof, safety_words};
use super::roster::{MAX_DEVICES, admission_of, parse_admission};
use super::{Squad, SquadContext};
use crate::protocol::crypto::Secret;
use crate::protocol::endpoint::transfer::TicketError;
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::proto::{self, InvitationRecord, PairRequest, PairResponse, Standing};
use crate::protocol::proto::{TicketKind, act::Change, pair_request::Kind};
use crate::protocol::time::{HOUR, Now};
use crate::protocol::transport::Contact;

const INVITATION_LIFE: u64 = HOUR;
/// Spent invitations are kept too, to be able to say what became of them.
const REMEMBERED_INVITATIONS: usize = 16;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum InviteProgress {
    Waiting,
    Knocked { name: String, peer_id: String, safety_words: String, is_admitted: bool },
}

impl Squad {
    /// With `approved`, the first device to present the invitation is admitted unasked.
    pub fn invite(
        &mut self,
        context: &mut SquadContext,
        addresses: Vec<Multiaddr>,
        own_name: String,
        approved: bool,
    ) -> Result<Invitation> {
        self.check_not_frozen()?;
        if !self.roster.has_room() {
            return Err(full());
        }
        if addresses.is_empty() {
            let message = "this node listens nowhere, so no device could answer an invitation: \
                           wait for the command that runs it to end, or run `spores node`";
            return Err(Error::new(ErrorKind::Listen, message));
        }
        let (secret, expires) = (Secret::random(context.rng), context.now.unix() + INVITATION_LIFE);
        if self.invitations.len() >= REMEMBERED_INVITATIONS {
            self.invitations.remove(0);
        }
        self.invitations.push(InvitationRecord {
            secret: secret.expose().to_vec(),
            expires,
            own_name,
            approved,
            ..Default::default()
        });
        self.has_changed = true;
        Ok(Invitation { inviter: Contact { peer: self.me, addresses }, secret, expires })
    }

    /// In Unix seconds: when the next invitation expires.
    pub fn next_expiry(&self, now: Now) -> Option<u64> {
        self.invitations.iter().map(|record| record.expires).filter(|at| *at > now.unix()).min()
    }

    pub fn is_inviting(&self, now: Now) -> bool {
        self.invitations.iter().any(|record| record.guest.is_none() && now.unix() < record.expires)
    }

    /// Says whether the device that presents this invitation may join.
    pub fn decide(&mut self, invitation: &Invitation, admit: bool) -> Result<()> {
        let record = self.invitations.iter_mut().find(|r| r.secret == invitation.secret.expose());
        let record = record.ok_or_else(expired)?;
        (record.approved, record.declined, self.has_changed) = (admit, !admit, true);
        Ok(())
    }

    pub fn invitation_progress(&self, now: Now, invitation: &Invitation) -> Result<InviteProgress> {
        let record = self.invitations.iter().find(|r| r.secret == invitation.secret.expose());
        let record = record.ok_or_else(expired)?;
        let guest = record.guest.as_ref().and_then(parse_admission);
        let is_admitted = guest.as_ref().is_some_and(|(peer, _)| {
            record.approved && self.siblings.get(peer).is_some_and(|s| s.descriptor.is_some())
        });
        if now.unix() >= record.expires && !is_admitted {
            return Err(expired());
        }
        Ok(guest.map_or(InviteProgress::Waiting, |(peer, member)| InviteProgress::Knocked {
            name: member.name,
            peer_id: peer.to_string(),
            safety_words: safety_words(&invitation.secret, &self.me, &peer),
            is_admitted,
        }))
    }

    /// Without an invitation or a squad's acts, a peer gets the same answer from every node.
    /// A welcome is left for the caller to fill.
    pub fn on_pair_request(
        &mut self,
        context: &mut SquadContext,
        peer: PeerId,
        frame: Bytes,
    ) -> Option<PairResponse> {
        let (standing, is_knock) = match PairRequest::decode(frame).ok()?.kind? {
            Kind::Knock(knock) => (self.on_knock(context, peer, knock), true),
            Kind::Plea(plea) => (self.on_plea(context, peer, plea), false),
        };
        let welcome = (is_knock && standing == Standing::Member).then(proto::Welcome::default);
        let proof = match standing {
            Standing::Removed if !is_knock => self.roster.removals(|removed| *removed == peer),
            Standing::Disputed if !is_knock => self.roster.removals(|_| true),
            _ => Vec::new(),
        };
        Some(PairResponse { standing: standing.into(), welcome, proof })
    }

    fn on_knock(
        &mut self,
        context: &mut SquadContext,
        peer: PeerId,
        knock: proto::Knock,
    ) -> Standing {
        let is_proven = |record: &&mut InvitationRecord| {
            let secret = Secret::parse(&record.secret);
            secret.is_some_and(|secret| proof(&secret, &self.me, &peer) == knock.proof[..])
        };
        let admission = proto::Admission {
            device: peer.to_bytes(),
            seal_key: knock.seal_key,
            name: knock.name,
        };
        let record = self.invitations.iter_mut().find(is_proven);
        let Some(record) = record.filter(|_| parse_admission(&admission).is_some()) else {
            return Standing::Stranger;
        };
        if record.guest.as_ref().is_some_and(|guest| guest.device != admission.device) {
            return Standing::Used;
        }
        if record.guest.is_some() && record.approved && self.siblings.contains_key(&peer) {
            return Standing::Member;
        }
        match self.standing {
            _ if record.declined => return Standing::Declined,
            _ if context.now.unix() >= record.expires => return Standing::Expired,
            _ if self.roster.removed.contains(&peer) => return Standing::Removed,
            Standing::Disputed => return Standing::Disputed,
            _ => {}
        }
        self.has_changed |= record.guest.is_none();
        let admission = record.guest.get_or_insert(admission).clone();
        if !record.approved {
            return Standing::Pending;
        }
        if self.roster.members.is_empty() {
            let founder = admission_of(context.keys, &record.own_name);
            self.standing = Standing::Unspecified;
            self.enact(context, Change::Admit(founder));
        }
        let is_in = self.is_sibling(&peer)
            || (self.roster.has_room() && self.enact(context, Change::Admit(admission)));
        if is_in { Standing::Member } else { Standing::Full }
    }
}

pub(super) fn expired() -> Error {
    TicketError::Expired.explain(TicketKind::Invitation)
}

pub(super) fn full() -> Error {
    let message = format!(
        "the squad is full: it takes {MAX_DEVICES} devices, and 100 changes in all; remove a \
         device, or start a new squad"
    );
    Error::new(ErrorKind::Limit, message)
}
