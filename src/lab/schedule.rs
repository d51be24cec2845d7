//! What can be waiting to happen to a simulated device.

use bytes::Bytes;
use libp2p::Multiaddr;

use super::lines::Step;
use super::links::Port;
use crate::protocol::transport::{DialId, Frame, NetEvent, Protocol, RequestId};

pub(super) struct Scheduled {
    pub port: Port,
    /// Counts the device's starts, so that nothing meant for an earlier process reaches this one.
    pub run: u32,
    pub what: What,
}

/// Whoever dialled or asked, and is waiting.
#[derive(Clone, Copy)]
pub(super) struct Caller {
    pub port: Port,
    pub run: u32,
}

pub(super) enum What {
    Wake,
    /// On a line, which works whether or not its device is on.
    Line(Step),
    /// One of the relay's peers is pinged.
    Ping,
    /// Two pings to this peer would have failed by now.
    Unanswered(Port),
    Event(NetEvent),
    Dial {
        id: DialId,
        /// The identity that dials, and the one that is to answer.
        caller: libp2p::PeerId,
        peer: Option<libp2p::PeerId>,
        address: Multiaddr,
    },
    /// A dial that found this device frozen.
    Called {
        from: Caller,
        id: DialId,
    },
    /// The frozen device that was dialled has thawed, or the dial has timed out.
    Redial {
        id: DialId,
        to: Option<usize>,
    },
    /// With no frame, it came while the device was frozen, and was lost.
    Arrival {
        from: Caller,
        id: RequestId,
        protocol: Protocol,
        frame: Option<Frame>,
    },
    Answer {
        id: RequestId,
        frame: Option<Bytes>,
    },
    Timeout(RequestId),
    Swallowed {
        id: RequestId,
        to: Port,
    },
}

impl Caller {
    pub fn expect(self, what: What) -> Scheduled {
        Scheduled { port: self.port, run: self.run, what }
    }
}
