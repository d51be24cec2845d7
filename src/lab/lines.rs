//! Narrow lines, with their queues. A device that has none sends whole messages in turn.
//!
//! Messages cross a line in slices, as the multiplexer sends them. Each connection's slices stay in
//! order, and connections take turns to enter the line's buffer, which is first in, first out. That
//! stands for a TCP which shares fairly and keeps its rate under loss, as BBR does: a lost packet
//! holds its connection up for a round trip. Slow start and time-outs are not modelled.

use std::collections::VecDeque;
use std::time::Duration;

use rand::RngExt;

use super::links::Port;
use crate::protocol::crypto::Rng;
use crate::protocol::lookup::Lookup;
use crate::protocol::time::Tick;

/// A TCP segment's payload, and its headers down to Ethernet's.
const SEGMENT: usize = 1448;
const HEADERS: usize = 66;
/// What yamux and TLS add to a slice.
const FRAMING: usize = 56;
/// As in `net`, on a slow line.
pub(super) const SLICE: usize = 8 * 1024;

/// The same in both directions.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Line {
    /// Bytes a second, headers included.
    pub rate: u64,
    /// Beside the network's own.
    pub round_trip: Duration,
    /// What its buffer holds.
    pub queue: Duration,
    /// Of packets.
    pub loss: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Way {
    Up,
    Down,
}

#[derive(Clone, Copy)]
pub(super) struct Slice {
    pub from: Port,
    pub to: Port,
    pub message: u64,
    pub len: usize,
    pub is_last: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Step {
    /// The line's buffer has room.
    Admit(Way),
    /// A slice has crossed the network, and comes to its receiver's line.
    Reach(Slice),
    Deliver(Slice),
}

/// One direction of a device's line.
#[derive(Default)]
pub(crate) struct Queue {
    /// By connection, in the order of their turns. `None` is the rival's.
    waiting: VecDeque<Option<VecDeque<Slice>>>,
    /// When all that is in the buffer will have been sent.
    free_at: Tick,
    /// Whether [`Self::admit`] is due to be called.
    is_running: bool,
    /// When each connection's latest slice leaves the line.
    leaves_at: Lookup<(Port, Port), Tick>,
    /// The bytes that have crossed, headers included: the node's, and the rival's.
    pub carried: [u64; 2],
}

impl Line {
    /// What a bulk TCP transfer gets of it, in bytes a second.
    pub fn tcp_rate(&self) -> f64 {
        self.rate as f64 * (1.0 - self.loss) * SEGMENT as f64 / (SEGMENT + HEADERS) as f64
    }
}

impl Queue {
    /// Adds a *rival*: a TCP transfer that never ends. Returns the same as [`Self::push`].
    pub(super) fn add_rival(&mut self) -> bool {
        self.waiting.push_back(None);
        !std::mem::replace(&mut self.is_running, true)
    }

    /// True if the line was idle, so that [`Self::admit`] must be called now.
    pub(super) fn push(&mut self, slice: Slice) -> bool {
        let mut connections = self.waiting.iter_mut().flatten();
        match connections.find(|other| (other[0].from, other[0].to) == (slice.from, slice.to)) {
            Some(slices) => slices.push_back(slice),
            None => self.waiting.push_back(Some([slice].into())),
        }
        !std::mem::replace(&mut self.is_running, true)
    }

    /// What a closed connection had not sent is not sent.
    pub(super) fn discard(&mut self, from: Port, to: Port) {
        self.waiting.retain(|s| s.as_ref().is_none_or(|s| (s[0].from, s[0].to) != (from, to)));
    }

    /// Lets the next slice into the buffer. Returns when to call again, and, unless it was the
    /// rival's turn, the slice with when it leaves the line. `rtt` is that of the whole path.
    pub(super) fn admit(
        &mut self,
        now: Tick,
        line: Line,
        rtt: Duration,
        rng: &mut Rng,
    ) -> Option<(Tick, Option<(Tick, Slice)>)> {
        self.is_running = !self.waiting.is_empty();
        let mut connection = self.waiting.pop_front()?;
        let slice = connection.as_mut().and_then(VecDeque::pop_front);
        if connection.as_ref().is_none_or(|slices| !slices.is_empty()) {
            self.waiting.push_back(connection);
        }
        let len = slice.map_or(SLICE, |slice| slice.len + FRAMING);
        let packets = len.div_ceil(SEGMENT);
        let lost = (0..packets).filter(|_| rng.random_bool(line.loss)).count();
        let bytes = len + HEADERS * len.max(SEGMENT) / SEGMENT + lost * (SEGMENT + HEADERS);
        self.carried[usize::from(slice.is_none())] += bytes as u64;
        self.free_at =
            self.free_at.max(now) + Duration::from_secs_f64(bytes as f64 / line.rate as f64);
        let resending = if lost > 0 { rtt + (self.free_at - now) } else { Duration::ZERO };
        let due = self.free_at + line.round_trip / 2 + resending;
        let leaving = slice.map(|slice| {
            let last = self.leaves_at.entry((slice.from, slice.to)).or_default();
            *last = due.max(*last);
            (*last, slice)
        });
        Some((self.free_at.saturating_sub(line.queue).max(now), leaving))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::crypto::test_rng;

    /// The second at which a short message has crossed, which follows a long one of ten seconds.
    fn crossed_at(is_on_same_connection: bool, queue: u64) -> u64 {
        let (zero, queue) = (Duration::ZERO, Duration::from_secs(queue));
        let line = Line { rate: 86_000, round_trip: zero, queue, loss: 0.0 };
        let slice = |to, message, len| Slice {
            from: Port::of(0),
            to: Port::of(to),
            message,
            len,
            is_last: true,
        };
        let (mut queue, mut now, rng) = (Queue::default(), Tick::ZERO, &mut test_rng(1));
        (0..100).for_each(|_| _ = queue.push(slice(1, 0, SLICE)));
        while now.is_zero() {
            now = queue.admit(now, line, zero, rng).unwrap().0;
        }
        queue.push(slice(if is_on_same_connection { 1 } else { 2 }, 1, 10));
        loop {
            match queue.admit(now, line, zero, rng).unwrap() {
                (_, Some((at, Slice { message: 1, .. }))) => return at.as_secs(),
                (next, _) => now = next,
            }
        }
    }

    #[test]
    fn a_message_waits_for_the_buffer_and_for_all_before_it_on_its_own_connection() {
        assert_eq!([crossed_at(false, 0), crossed_at(false, 3), crossed_at(true, 0)], [0, 3, 10]);
    }
}
