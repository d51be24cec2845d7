//! Showing a transfer as it goes, and how it ended.

use std::collections::BTreeMap;
use std::time::Duration;

use bytesize::ByteSize;
use indicatif::{BinaryBytes, HumanDuration, MultiProgress, ProgressBar};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::output::{Output, event, sentence};
use crate::protocol::endpoint::transfer::{Direction, Renamed, TransferState, TransferStatus};
use crate::protocol::error::Result;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

/// The result of a transfer that has ended, as an object and as a line. Renamings are told here.
pub(super) fn completion(output: Output, status: TransferStatus) -> Result<(Value, String)> {
    if let Some(error) = status.error {
        return Err(error);
    }
    let TransferStatus { id, bytes_total, path, safety_words, renamed, inbox, .. } = status;
    for Renamed { from, to } in renamed.iter().take(status.renamed_count as usize) {
        output.warn(format_args!(
            "Renamed \"{from}\" to \"{to}\": the name is taken, or cannot be used."
        ));
    }
    if let more @ 1.. = status.renamed_count.saturating_sub(renamed.len() as u64) {
        output.warn(format_args!("Renamed {more} more."));
    }
    let about = if status.size_is_rounded { "about " } else { "" };
    let size = format!("{about}{}", ByteSize(bytes_total));
    let seconds = status.seconds.unwrap_or_default();
    let shown = seconds.max(0.1);
    let line = match (status.direction, &path) {
        (Direction::Send, _) if status.receivers.is_some() => {
            format!("All receivers have all {size}.")
        }
        (Direction::Send, _) if status.offer.is_some() => {
            format!("Receiver {} has all {size}, after {shown:.1} s.", &id[..8])
        }
        (Direction::Send, _) => {
            format!("Sent {size} in {shown:.1} s. The receiver has all of it.")
        }
        (_, Some(path)) => format!("Received {size} in {shown:.1} s: {path}"),
        (_, None) => format!("Received {size} in {shown:.1} s."),
    };
    let mut object =
        json!({ "event": "complete", "id": id, "bytes": bytes_total, "seconds": seconds });
    let ties = [("inbox", inbox), ("offer", status.offer), ("contact", status.contact)];
    for (name, value) in [("path", path), ("safety_words", safety_words)].into_iter().chain(ties) {
        value.into_iter().for_each(|value| object[name] = value.into());
    }
    let rounded = status.size_is_rounded.then_some(true);
    for (name, value) in [("forward_secret", status.forward_secret), ("size_is_rounded", rounded)] {
        value.into_iter().for_each(|value| object[name] = value.into());
    }
    if status.renamed_count > 0 {
        (object["renamed"], object["renamed_count"]) =
            (json!(renamed), status.renamed_count.into());
    }
    Ok((object, line))
}

/// A progress bar with remarks above it, or `progress` lines.
pub(super) struct Display {
    output: Output,
    bars: MultiProgress,
    /// By the id of the transfer.
    drawn: BTreeMap<String, ProgressBar>,
    shown: Option<(TransferStatus, Instant)>,
    has_had_contact: bool,
    deliveries: BTreeMap<String, TransferStatus>,
}

impl Display {
    pub fn new(output: Output) -> Self {
        let (bars, drawn, shown, has_had_contact, deliveries) = Default::default();
        Self { output, bars, drawn, shown, has_had_contact, deliveries }
    }

    /// True once: when this side is first known to have a route.
    pub fn is_first_contact(&mut self, status: &TransferStatus) -> bool {
        let has_route =
            status.direction != Direction::Receive || status.state != TransferState::Waiting;
        has_route && !std::mem::replace(&mut self.has_had_contact, true)
    }

    /// A change that comes too soon after the last is put off: show it again at the time returned.
    pub fn show(&mut self, status: &TransferStatus) -> Option<Instant> {
        let last = self.shown.as_ref().map(|(last, _)| last);
        // Contacts compared theirs when they met.
        if let Some(words) = status.safety_words.as_ref().filter(|_| status.contact.is_none())
            && last.is_none_or(|last| last.safety_words.is_none())
        {
            self.say(&format!("Safety words (the other side should see the same): {words}"));
        } else if let Some((last, at)) = &self.shown
            && (last == status || (last.state == status.state && at.elapsed() < PROGRESS_INTERVAL))
        {
            return (last != status).then_some(*at + PROGRESS_INTERVAL);
        }
        if last.is_some_and(|last| last.unpublished) && !status.unpublished && status.link.is_some()
        {
            self.say("The link is published, and works now.");
        }
        // Whoever handed out an unpublished link has said so.
        if let Some(note) = status.note.as_ref().filter(|_| !status.unpublished)
            && last.is_none_or(|last| last.note != status.note)
        {
            self.say(&sentence(note));
        }
        if !status.state.has_ended() {
            self.output.json(&event("progress", status));
            self.draw(status);
        }
        self.shown = Some((status.clone(), Instant::now()));
        None
    }

    /// Tells of each delivery to an inbox, or each receiver of an offer, as it begins, meets trouble, and ends.
    pub fn show_deliveries(&mut self, deliveries: Vec<TransferStatus>) {
        for status in deliveries {
            let last = self.deliveries.insert(status.id.clone(), status.clone());
            let noun = if status.offer.is_some() { "Receiver" } else { "Delivery" };
            let name = format!("{noun} {}", &status.id[..8]);
            if last.as_ref().is_some_and(|last| last.state.has_ended() || *last == status) {
                continue;
            }
            if let (None, Some(words)) = (&last, &status.safety_words) {
                let size = ByteSize(status.bytes_total);
                let news = if status.offer.is_some() { "come".into() } else { size.to_string() };
                self.say(&format!("{name} has {news}. Safety words: {words}"));
            }
            if !status.state.has_ended() {
                self.output.json(&event("progress", &status));
                if let Some(note) = &status.note
                    && last.is_some_and(|last| last.note != status.note)
                {
                    self.say(&format!("{name}: {note}."));
                }
                if status.offer.is_some() {
                    self.draw(&status);
                }
                continue;
            }
            self.drawn.remove(&status.id);
            self.bars.suspend(|| match completion(self.output, status.clone()) {
                Ok((object, line)) => self.output.result(&object, line),
                Err(error) => {
                    self.output.result(&event("ended", &status), format!("{name}: {error}."))
                }
            });
        }
    }

    fn draw(&mut self, status: &TransferStatus) {
        let position = status.bytes_done + status.bytes_held;
        let has_bar = position > 0 && status.direction != Direction::Inbox && !self.output.is_json;
        if has_bar && !self.drawn.contains_key(&status.id) {
            let label = if status.direction == Direction::Send { "Sending" } else { "Receiving" };
            let bar = self.bars.add(self.output.transfer_bar(label, position, status.bytes_total));
            status
                .offer
                .iter()
                .for_each(|_| bar.set_prefix(format!("Receiver {}", &status.id[..8])));
            self.drawn.insert(status.id.clone(), bar);
        }
        if let Some(bar) = self.drawn.get(&status.id) {
            let pace = status.bytes_per_second.zip(status.seconds_left).map(|(rate, left)| {
                format!(
                    ", {}/s, {} left",
                    BinaryBytes(rate),
                    HumanDuration(Duration::from_secs(left))
                )
            });
            bar.set_message(pace.unwrap_or_default());
            bar.set_position(position);
            if status.state == TransferState::Verifying {
                bar.set_prefix("Verifying");
            }
        }
    }

    pub fn say(&self, line: &str) {
        self.bars.suspend(|| self.output.say(line));
    }
}
