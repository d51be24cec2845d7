//! The lab's hook: bare cells on a route that nothing repairs or acknowledges, for it to count.

use bytes::Bytes;
use libp2p::PeerId;
use prost::Message;
use serde::{Deserialize, Serialize};

use super::router::{LayerId, Outbound, Plan, Router, Sent};
use super::transfer::{CHUNK_LEN, Packet};
use super::view::View;
use crate::protocol::onion::{Route, TransferId};
use crate::protocol::proto;
use crate::protocol::time::DAY;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Measure {
    /// Has guards wanted. It succeeds if one is up.
    Want,
    /// Seeks guards and names. It succeeds once the next three would.
    Prepare,
    /// Draws a layer, unless one has been drawn under this number.
    Plan(u64),
    /// Draws a new one, and makes a tail through it.
    Open,
    Aim {
        tail: Vec<u8>,
    },
    Send {
        route: usize,
        number: u64,
    },
    /// Takes the numbers that have arrived. None are noted before the first call.
    Collect,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Measured {
    pub tail: Vec<u8>,
    pub route: usize,
    /// The first bytes of the cell that was sent.
    pub mark: [u8; 16],
    /// Of the peers' ids.
    pub outward: Vec<Vec<Vec<u8>>>,
    pub inward: Vec<Vec<Vec<u8>>>,
    pub arrivals: Vec<u64>,
}

#[derive(Default)]
pub(crate) struct Meter {
    routes: Vec<Outbound>,
    arrivals: Option<Vec<u64>>,
    plans: u64,
}

impl Meter {
    /// The numbers of the cells that have arrived since they were last collected.
    pub fn arrivals(&self) -> &[u64] {
        self.arrivals.as_deref().unwrap_or_default()
    }

    /// True if the payload was one of the lab's, and has been counted.
    pub fn counts(&mut self, payload: &Bytes) -> bool {
        let Some(arrivals) = &mut self.arrivals else { return false };
        let header = Packet::parse(payload.clone()).map(|packet| packet.header);
        let number = header.filter(|header| header.held_key.is_empty()).and_then(|h| h.piece);
        number.map(|number| arrivals.push(number)).is_some()
    }

    /// `None` for want of relays. A cell that finds the queue full is lost.
    pub fn perform(
        &mut self,
        view: View,
        router: &mut Router,
        measure: Measure,
    ) -> Option<Measured> {
        Some(match measure {
            Measure::Want => {
                router.guards.want(view.now);
                router.guards_up(view.now).next().map(|_| Measured::default())?
            }
            Measure::Prepare => router.prepare(view).then(Measured::default)?,
            Measure::Plan(number) => Measured::of(&router.plan(view, layer(view, number)).ok()?),
            Measure::Open => {
                // No transfer has this id, and the cells are counted before one is looked for.
                let (plan, id) = (self.new_plan(view, router)?, TransferId([1; 16]));
                let tail = router.tail(view, &plan, id, view.now.unix() + DAY);
                Measured { tail: tail.to_tail().encode_to_vec(), ..Measured::of(&plan) }
            }
            Measure::Aim { tail } => {
                let plan = self.new_plan(view, router)?;
                self.routes.push(router.join(&plan, Route::parse_tail(&tail)?));
                Measured { route: self.routes.len() - 1, ..Measured::of(&plan) }
            }
            Measure::Send { route, number } => {
                let header = proto::PacketHeader { piece: Some(number), ..Default::default() };
                let (header, sealed) = (header.encode_to_vec().into(), vec![0; CHUNK_LEN].into());
                let route = self.routes.get(route..=route)?;
                let sent = router.send(view.now, route, |_| [proto::Packet { header, sealed }]);
                let mark = router.last_nonce().filter(|_| sent == Sent::Queued);
                Measured { mark: mark.unwrap_or_default(), ..Measured::default() }
            }
            Measure::Collect => {
                let arrivals = self.arrivals.replace(Vec::new()).unwrap_or_default();
                Measured { arrivals, ..Measured::default() }
            }
        })
    }

    fn new_plan(&mut self, view: View, router: &mut Router) -> Option<Plan> {
        self.plans += 1;
        router.plan(view, layer(view, view.now.unix_ms() << 16 | self.plans)).ok()
    }
}

fn layer(view: View, number: u64) -> LayerId {
    LayerId::Own(view.derive_id(&[b"meter", &number.to_be_bytes()]))
}

impl Measured {
    fn of(plan: &Plan) -> Self {
        let ids = |layer: Vec<PeerId>| layer.into_iter().map(PeerId::to_bytes).collect();
        let route = plan.view();
        let [outward, inward] =
            [route.outward, route.inward].map(|l| l.into_iter().map(ids).collect());
        Self { outward, inward, ..Self::default() }
    }
}
