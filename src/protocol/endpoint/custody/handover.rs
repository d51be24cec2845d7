//! Passing packets on: to their device, or to a sibling that is online more than this one.

use std::time::Duration;

use bytes::Bytes;
use libp2p::PeerId;
use prost::Message;

use super::stock::{FIRST_RETRY, State};
use super::store::{Consignment, CustodyCommand, CustodyEvent};
use super::{Custody, InFlight};
use crate::protocol::endpoint::squad::Squad;
use crate::protocol::proto::{
    Handover, SquadRequest, SquadResponse, squad_request, squad_response,
};
use crate::protocol::time::{Now, Tick};
use crate::protocol::transport::{Connections, Protocol, RequestId};

/// Packets being read for, or sent to, one sibling.
const PIPELINE: usize = 4;
/// Past either of these limits, a packet that waits in memory for its device goes to disk after
/// all.
const MAX_PASSING: usize = 32;
const PASSING_LIMIT: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(100);

impl Custody {
    /// Takes a packet that came by a route.
    pub fn take(&mut self, now: Now, consignment: Consignment) {
        self.passing.push_back((consignment, now.tick));
    }

    pub fn advance(&mut self, now: Now, connections: &mut Connections, squad: &Squad) {
        self.advance_passing(now, connections);
        for (lot, stock) in self.lots.iter_mut().filter(|(_, stock)| stock.dispatch.is_none()) {
            let Some(keeper) = squad.next_keeper(now, connections, &lot.device) else { continue };
            while now.tick >= stock.retry.due()
                && self.reads.len() + connections.open_requests(&keeper) < PIPELINE
                && let Some((place, number)) = stock.next_stored()
            {
                stock.set_state(place, State::Leaving);
                self.reads.insert(number, (*lot, place, keeper));
                self.commands.push_back(CustodyCommand::Get(number));
            }
        }
    }

    pub fn on_disk(&mut self, now: Now, connections: &mut Connections, event: CustodyEvent) {
        match event {
            CustodyEvent::Listed(records) => self.on_listed(now, records),
            CustodyEvent::Put { number, is_stored } => _ = self.on_stored(now, number, is_stored),
            CustodyEvent::Got { number, packet } => {
                _ = self.on_read(now, connections, number, packet)
            }
        }
    }

    /// False if the request was not a handover.
    pub fn on_response(&mut self, now: Now, id: RequestId, frame: Option<Bytes>) -> bool {
        let Some(sent) = self.in_flight.remove(&id) else { return false };
        let is_taken = is_taken(frame);
        match sent {
            InFlight::Passing(..) if is_taken => {}
            InFlight::Passing(consignment, _) => drop(self.keep(now, *consignment)),
            InFlight::Stored(lot, place) => {
                let Some(stock) = self.lots.get_mut(&lot) else { return true };
                if is_taken {
                    stock.retry.restart(now, FIRST_RETRY);
                    stock.retry.bring_forward(now);
                    self.commands.extend(stock.remove(place).map(CustodyCommand::Delete));
                } else {
                    stock.retry.fire(now);
                    stock.set_state(place, State::Stored);
                }
            }
        }
        true
    }

    pub(super) fn handover_deadline(&self, now: Now) -> Option<Tick> {
        if !self.passing.is_empty() || !self.in_flight.is_empty() {
            return Some(now.tick + POLL);
        }
        self.lots.values().map(|stock| stock.retry.due()).filter(|due| *due > now.tick).min()
    }

    fn advance_passing(&mut self, now: Now, connections: &mut Connections) {
        let is_stalled = |id: &RequestId, sent: &mut InFlight| match sent {
            InFlight::Passing(_, sent) => now.tick >= connections.stalls_at(*id, *sent),
            InFlight::Stored(..) => false,
        };
        for (_, sent) in self.in_flight.extract_if(.., is_stalled).collect::<Vec<_>>() {
            if let InFlight::Passing(consignment, _) = sent {
                self.keep(now, *consignment);
            }
        }
        let mut waiting = 0;
        for _ in 0..self.passing.len() {
            let Some((consignment, since)) = self.passing.pop_front() else { break };
            let device = consignment.device;
            let is_ready = connections.is_ready(now, &device);
            if is_ready && connections.open_requests(&device) < PIPELINE {
                let id = offer(
                    now,
                    connections,
                    device,
                    device,
                    consignment.expires,
                    consignment.packet.clone(),
                );
                self.in_flight.insert(id, InFlight::Passing(Box::new(consignment), now.tick));
            } else if is_ready && now.since(since) < PASSING_LIMIT && waiting < MAX_PASSING {
                self.passing.push_back((consignment, since));
                waiting += 1;
            } else {
                self.keep(now, consignment);
            }
        }
    }

    fn on_read(
        &mut self,
        now: Now,
        connections: &mut Connections,
        number: u64,
        packet: Option<Bytes>,
    ) -> Option<()> {
        let (lot, place, keeper) = self.reads.remove(&number)?;
        let stock = self.lots.get_mut(&lot)?;
        match (packet, &mut stock.dispatch) {
            (Some(packet), Some(dispatch)) => dispatch.loaded = Some((place, packet)),
            (Some(packet), None) => {
                let id = offer(now, connections, keeper, lot.device, stock.expires, packet);
                self.in_flight.insert(id, InFlight::Stored(lot, place));
            }
            // The packet is unreadable. The next notice leaves it out, so it will be sent again.
            (None, _) => self.commands.extend(stock.remove(place).map(CustodyCommand::Delete)),
        }
        Some(())
    }
}

pub(super) fn is_taken(frame: Option<Bytes>) -> bool {
    let response = frame.and_then(|frame| SquadResponse::decode(frame).ok());
    response.is_some_and(|response| response.kind == Some(squad_response::Kind::Taken(true)))
}

fn offer(
    now: Now,
    connections: &mut Connections,
    to: PeerId,
    device: PeerId,
    expires: u64,
    packet: Bytes,
) -> RequestId {
    let handover = Handover { device: device.to_bytes(), expires, parcel: packet };
    let frame =
        SquadRequest { kind: Some(squad_request::Kind::Handover(handover)) }.encode_to_vec();
    connections.request(now, Protocol::Squad, to, frame)
}
