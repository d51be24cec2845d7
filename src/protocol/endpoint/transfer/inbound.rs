//! What a transfer makes of the packets and the disk's answers that reach it.

use super::disk::{Retry, Trouble};
use super::receiver::Milestone;
use super::{ANSWER_PAUSE, Channel, DiskEvent, Ending, Packet, Stage, Transfer};
use crate::protocol::crypto::Rng;
use crate::protocol::proto::{Message, Outcome, message::Body};
use crate::protocol::time::Now;

pub(crate) enum Reception {
    Read,
    Unreadable,
    NotNow,
    /// The packet's author holds the ticket but cannot have the file, and should be told so.
    TurnedAway(Box<(Channel, Message)>),
}

impl Transfer {
    /// Whether a sibling that holds this packet should keep it for now.
    pub fn must_wait_with(&self, packet: &Packet) -> bool {
        match (&self.stage, packet.header.piece) {
            (Stage::Receiving(receiver), Some(piece)) => receiver.must_wait_with(piece),
            _ => false,
        }
    }

    pub fn on_packet(&mut self, now: Now, packet: &Packet, rng: &mut Rng) -> Reception {
        if packet.header.is_held {
            return self.on_held(now, packet).map_or(Reception::Unreadable, |()| Reception::Read);
        }
        if self.channel.is_none() && matches!(self.stage, Stage::Sending(_)) {
            let channel = self.offer.as_ref().and_then(|keys| Channel::from_reply(keys, packet));
            self.channel = channel.and_then(|channel| channel.answering(packet, rng));
            if self.channel.is_none() {
                return Reception::Unreadable;
            }
            self.started_ms = now.unix_ms();
            self.liveness.ask_now(now);
            // Else a crash could make the ticket good for a second receiver.
            (self.changes.record, self.changes.stage) = (true, true);
        }
        let opened =
            self.channel.as_mut().and_then(|channel| Some((channel.open(packet)?, channel)));
        let Some((message, channel)) = opened else {
            let outcome = self.outcome().filter(|_| self.channel.is_none());
            return self.turn_away(now, packet, outcome.unwrap_or(Outcome::TicketUsed));
        };
        self.changes.record |= channel.on_opened(packet);
        if matches!(self.stage, Stage::Ended(_)) {
            channel.forget_content();
        }
        if channel.follow(packet) {
            (self.changes.their_tail, self.changes.record) = (true, true);
            self.owe_answer(now, self.outcome().is_none());
        }
        self.changes.record |= std::mem::take(&mut self.is_silent);
        self.changes.record |= !std::mem::take(&mut self.link).is_empty();
        self.on_message(now, message);
        Reception::Read
    }

    /// A tail of the other side's, from the DHT.
    pub fn on_found_tail(&mut self, now: Now, tail: &[u8], number: u64) {
        if self.channel.as_mut().is_some_and(|channel| channel.take_tail(tail, number)) {
            (self.changes.their_tail, self.changes.record) = (true, true);
            self.liveness.ask_now(now);
        }
    }

    pub fn on_link_ended(&mut self, now: Now, outcome: Outcome) {
        self.end(now, Ending { outcome, by_peer: true, ..Ending::default() });
    }

    pub fn on_disk(&mut self, now: Now, event: DiskEvent, rng: &mut Rng) {
        match (&mut self.stage, event) {
            (Stage::Sending(sender), DiskEvent::Read(chunk, data)) => {
                let was_away = sender.retry.is_some();
                let detail = match data.map(|data| sender.on_read(chunk, data)) {
                    Ok(true) => return,
                    Ok(false) => None,
                    Err(Trouble::Lasting(reason)) => Some(reason),
                    Err(Trouble::Passing(reason)) => {
                        sender.on_unread(now, chunk, reason);
                        return self.owe_answer(now, !was_away);
                    }
                };
                self.end(
                    now,
                    Ending { outcome: Outcome::SourceChanged, detail, ..Ending::default() },
                );
            }
            (Stage::Ended(ending), DiskEvent::Discarded(result)) => {
                ending.is_clearing = false;
                ending.leftover = match result {
                    Err(Trouble::Passing(why)) => {
                        Some(Retry::new(now, why, ending.leftover.take()))
                    }
                    _ => None,
                };
                self.changes.record |= ending.leftover.is_none();
            }
            (Stage::Receiving(receiver), event) => {
                let milestone = receiver.on_disk(now, event, rng);
                self.on_milestone(now, milestone);
            }
            _ => {}
        }
    }

    fn on_held(&mut self, now: Now, packet: &Packet) -> Option<()> {
        let held = self.channel.as_ref()?.open_held(packet)?;
        self.note_stall(now, true);
        match &mut self.stage {
            Stage::Sending(sender) => {
                self.liveness.on_held(now, held.echo, sender.on_held(now, &held));
                sender.recovery.on_echo(now, self.liveness.echoed());
            }
            _ => self.liveness.on_held(now, held.echo, false),
        }
        Some(())
    }

    fn on_message(&mut self, now: Now, message: Message) {
        self.note_stall(now, false);
        let is_live = self.liveness.on_message(now, &message);
        self.owe_answer(now, message.ask);
        if let Stage::Receiving(receiver) = &mut self.stage {
            receiver.senders_disk_is_away = message.disk_is_away;
        }
        match (&mut self.stage, message.body) {
            // Another ending means that both sides ended at once.
            (Stage::Ended(ending), Some(Body::Confirm(_) | Body::End(_))) => {
                self.changes.record |= !std::mem::replace(&mut ending.is_confirmed, true);
            }
            (Stage::Ended(_), _) => {}
            (stage, Some(Body::End(outcome))) => {
                let outcome = match (stage, Outcome::try_from(outcome)) {
                    // Only the receiver can know that a transfer is complete.
                    (Stage::Receiving(_), Ok(Outcome::Complete)) => return,
                    (_, outcome) => outcome.unwrap_or_default(),
                };
                self.end(now, Ending { outcome, by_peer: true, ..Ending::default() });
            }
            // The other side has taken this one to have ended, as when an inbox has turned a sender
            // away and then let a late message of its in. It will do no more.
            (_, Some(Body::Confirm(_))) if is_live => {
                let outcome = Outcome::Cancelled;
                self.end(now, Ending { outcome, by_peer: true, ..Ending::default() });
            }
            (Stage::Sending(sender), body) => {
                let before = sender.recovery.in_flight();
                if let Some(Body::Ack(ack)) = body {
                    sender.on_ack(now, ack, is_live, message.serial != 0);
                }
                if !is_live && sender.recovery.in_flight() < before {
                    self.liveness.on_progress(now);
                }
                sender.recovery.on_echo(now, self.liveness.echoed());
            }
            (Stage::Receiving(receiver), Some(Body::Piece(piece))) => {
                if receiver.lacks(piece.number) {
                    self.liveness.on_progress(now);
                }
                // An inbox's senders are strangers, who could fill the memory with early chunks.
                let piece = match self.inbox {
                    Some(_) => Some(piece),
                    None => receiver.keep_if_early(message.serial, piece),
                };
                let milestone = piece.and_then(|piece| {
                    receiver.on_piece(now, message.serial, piece, &mut self.disk)
                });
                self.on_milestone(now, milestone);
            }
            _ => {}
        }
    }

    /// A slow line lets questions through, and does not change who answers them.
    fn note_stall(&mut self, now: Now, is_held: bool) {
        if let Stage::Sending(sender) = &mut self.stage
            && (self.liveness.is_stalled(now) || is_held != self.liveness.is_parked())
        {
            sender.recovery.on_stall(now);
        }
    }

    fn owe_answer(&mut self, now: Now, is_owed: bool) {
        if is_owed && !std::mem::replace(&mut self.owes_answer, true) {
            self.next_answer = self.next_answer.max(now.tick);
        }
    }

    fn on_milestone(&mut self, now: Now, milestone: Option<Milestone>) {
        match milestone {
            Some(Milestone::Manifest) => self.changes.manifest = true,
            Some(Milestone::Placed(placed)) => {
                let placed = Some(placed);
                self.end(now, Ending { outcome: Outcome::Complete, placed, ..Ending::default() });
            }
            Some(Milestone::Corrupt(flaw)) => {
                let detail = Some(flaw.to_string());
                self.end(now, Ending { outcome: Outcome::Corrupt, detail, ..Ending::default() });
            }
            Some(Milestone::Unstorable(reason)) => {
                let detail = Some(reason);
                self.end(now, Ending { outcome: Outcome::Unstorable, detail, ..Ending::default() });
            }
            None => {}
        }
    }

    /// Tells a holder of the ticket, and nobody else, that the ticket is of no use to them.
    pub fn turn_away(&mut self, now: Now, packet: &Packet, outcome: Outcome) -> Reception {
        let keys = self.offer.as_ref().filter(|_| now.tick >= self.next_answer);
        let channel = keys.and_then(|keys| Channel::from_reply(keys, packet));
        // Their confirmation needs no answer, and giving one would go on for ever.
        let Some(channel) = channel.filter(|c| c.open(packet).is_some_and(|message| message.ask))
        else {
            return Reception::Unreadable;
        };
        self.next_answer = now.tick + ANSWER_PAUSE;
        let message = Message { body: Some(Body::End(outcome.into())), ..Message::default() };
        Reception::TurnedAway(Box::new((channel, message)))
    }
}
