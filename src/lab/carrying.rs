//! How the simulated network carries a message: whole and in turn on a plain uplink, or slice by
//! slice if either end has a [`Line`](super::lines::Line).

use std::collections::BTreeMap;
use std::time::Duration;

use rand::RngExt;

use super::device::{Device, Power};
use super::event_queue::EventQueue;
use super::lines::{SLICE, Slice, Step, Way};
use super::links::Port;
use super::schedule::{Caller, Scheduled, What};
use crate::protocol::crypto::Rng;
use crate::protocol::time::Tick;
use crate::protocol::transport::{Frame, NetEvent, Protocol, RequestId};

/// As in `net`, at the start of a request.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// The messages that are crossing in slices, by number.
#[derive(Default)]
pub(super) struct InTransit {
    messages: BTreeMap<u64, Message>,
    count: u64,
}

struct Message {
    from: Port,
    /// What happens when it is whole.
    arrival: Scheduled,
    /// When its first slice came, and when progress was last reported.
    reading: Option<(Tick, Tick)>,
}

/// The parts of the network that carrying needs.
pub(super) struct Carrier<'a> {
    pub devices: &'a mut [Device],
    pub in_transit: &'a mut InTransit,
    pub events: &'a mut EventQueue<Scheduled>,
    pub rng: &'a mut Rng,
    pub tick: Tick,
    /// One way, and in bytes a second, for devices that have none of their own.
    pub latency: Duration,
    pub uplink: u64,
}

impl Carrier<'_> {
    /// Starts a TCP transfer on a device's line, which never ends.
    pub fn add_rival(&mut self, device: usize, way: Way) {
        if self.devices[device].queues[way as usize].add_rival() {
            self.take_step(device, Step::Admit(way));
        }
    }

    pub fn send_request(
        &mut self,
        from: Port,
        to: Port,
        id: RequestId,
        protocol: Protocol,
        frame: Frame,
    ) {
        let (len, frame) = (frame.len(), Some(frame));
        let arrival =
            self.caller(to).expect(What::Arrival { from: self.caller(from), id, protocol, frame });
        if self.has_line(from, to) {
            return self.send_in_slices(from, len, arrival);
        }
        let (sent, latency) = (self.use_uplink(from.device, len), self.latency());
        let is_read = self.devices[to.device].power == Power::On;
        for step in 1..=if is_read { sent.div_duration_f64(PROGRESS_INTERVAL) as u32 } else { 0 } {
            let progress = What::Event(NetEvent::Progress(id));
            self.schedule(from, step * PROGRESS_INTERVAL + 2 * latency, progress);
        }
        self.enter(sent + latency, arrival);
    }

    /// An answer, or a report of progress. On a plain uplink it does not wait its turn.
    pub fn send_back(&mut self, from: Port, len: usize, arrival: Scheduled) {
        if self.has_line(from, arrival.port) {
            return self.send_in_slices(from, len, arrival);
        }
        let latency = self.latency();
        self.enter(latency, arrival);
    }

    /// Call for each direction of a connection that has closed.
    pub fn discard_in_transit(&mut self, from: Port, to: Port) {
        if self.has_line(from, to) {
            self.in_transit.messages.retain(|_, m| (m.from, m.arrival.port) != (from, to));
            self.devices[from.device].queues[Way::Up as usize].discard(from, to);
            self.devices[to.device].queues[Way::Down as usize].discard(from, to);
        }
    }

    pub fn take_step(&mut self, device: usize, step: Step) {
        match step {
            Step::Admit(way) => self.admit(device, way),
            Step::Reach(slice) if self.devices[device].line.is_some() => {
                self.enqueue(device, Way::Down, slice);
            }
            Step::Reach(slice) | Step::Deliver(slice) => self.deliver_slice(slice),
        }
    }

    fn has_line(&self, one: Port, other: Port) -> bool {
        self.devices[one.device].line.or(self.devices[other.device].line).is_some()
    }

    /// The time from now until so many more bytes have left by a plain uplink.
    fn use_uplink(&mut self, device: usize, len: usize) -> Duration {
        let device = &mut self.devices[device];
        let rate = device.uplink.unwrap_or(self.uplink);
        let sending = Duration::from_secs_f64(len as f64 / rate as f64);
        device.uplink_free_at = self.tick.max(device.uplink_free_at) + sending;
        device.uplink_free_at - self.tick
    }

    fn send_in_slices(&mut self, from: Port, len: usize, arrival: Scheduled) {
        let (to, message) = (arrival.port, self.in_transit.count);
        self.in_transit.count += 1;
        self.in_transit.messages.insert(message, Message { from, arrival, reading: None });
        for start in (0..len.max(1)).step_by(SLICE) {
            let (len, is_last) = (SLICE.min(len - start), start + SLICE >= len);
            let slice = Slice { from, to, message, len, is_last };
            if self.devices[from.device].line.is_some() {
                self.enqueue(from.device, Way::Up, slice);
            } else {
                let sent = self.use_uplink(from.device, len);
                self.schedule(to, sent + self.latency, What::Line(Step::Reach(slice)));
            }
        }
    }

    fn enqueue(&mut self, device: usize, way: Way, slice: Slice) {
        if self.devices[device].queues[way as usize].push(slice) {
            self.admit(device, way);
        }
    }

    fn admit(&mut self, index: usize, way: Way) {
        let (now, latency, device) = (self.tick, self.latency, &mut self.devices[index]);
        let Some(line) = device.line else { return };
        let (queue, rtt) = (&mut device.queues[way as usize], 2 * latency + line.round_trip);
        let Some((next, leaving)) = queue.admit(now, line, rtt, self.rng) else { return };
        self.schedule(Port::of(index), next - now, What::Line(Step::Admit(way)));
        if let Some((at, slice)) = leaving {
            let (delay, step) = match way {
                Way::Up => (latency, Step::Reach(slice)),
                Way::Down => (Duration::ZERO, Step::Deliver(slice)),
            };
            self.schedule(slice.to, at - now + delay, What::Line(step));
        }
    }

    fn deliver_slice(&mut self, Slice { from, to, message, is_last, .. }: Slice) {
        let (now, messages) = (self.tick, &mut self.in_transit.messages);
        if is_last {
            let whole = messages.remove(&message);
            return whole.into_iter().for_each(|whole| self.enter(Duration::ZERO, whole.arrival));
        }
        let Some(Message { arrival, reading, .. }) = messages.get_mut(&message) else { return };
        let What::Arrival { from: caller, id, .. } = arrival.what else { return };
        let (began, reported) = reading.get_or_insert((now, now));
        if self.devices[to.device].power == Power::On && now >= *reported + PROGRESS_INTERVAL {
            *reported = now;
            let age = now - *began;
            self.send_back(to, 1, caller.expect(What::Event(NetEvent::Progress(id))));
            let peer = self.devices[from.device].identities[from.face as usize];
            self.schedule(to, Duration::ZERO, What::Event(NetEvent::Arriving { peer, age }));
        }
    }

    pub fn latency(&mut self) -> Duration {
        self.latency.mul_f64(self.rng.random_range(0.5..1.5))
    }

    pub fn caller(&self, port: Port) -> Caller {
        Caller { port, run: self.devices[port.device].run }
    }

    pub fn schedule(&mut self, port: Port, delay: Duration, what: What) {
        self.enter(delay, self.caller(port).expect(what));
    }

    pub fn enter(&mut self, delay: Duration, entry: Scheduled) {
        self.events.enter(self.tick + delay, entry);
    }
}
