//! Results go to standard output, and everything else to standard error.
//!
//! All text passes through here, and so cannot carry escape codes to the terminal.

use std::fmt::Display;
use std::io::{self, Write};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use serde::Serialize;
use serde_json::{Value, json};

use crate::protocol::error::Error;
use crate::protocol::text::{is_deceptive, printable};

#[derive(Clone, Copy)]
pub(super) struct Output {
    pub is_json: bool,
}

impl Output {
    pub fn new(is_json: bool) -> Self {
        Self { is_json }
    }

    /// A result: the JSON object, or the line for people. A reader that has gone is no error.
    pub fn result(self, object: &Value, line: impl Display) {
        if self.is_json { self.json(object) } else { self.line(line) }
    }

    pub fn json(self, object: &impl Serialize) {
        if let (true, Ok(text)) = (self.is_json, serde_json::to_string(object)) {
            // JSON leaves some of these as they are, and is often read in a terminal.
            let escape =
                |c| if is_deceptive(c) { format!("\\u{:04x}", u32::from(c)) } else { c.into() };
            writeln!(io::stdout(), "{}", text.chars().map(escape).collect::<String>()).ok();
        }
    }

    pub fn line(self, line: impl Display) {
        if !self.is_json {
            writeln!(io::stdout(), "{}", printable(line)).ok();
        }
    }

    /// A remark on the way, for people only.
    pub fn say(self, line: impl Display) {
        if !self.is_json {
            self.warn(line);
        }
    }

    /// A remark that is made even beside JSON.
    pub fn warn(self, line: impl Display) {
        writeln!(io::stderr(), "{}", printable(line)).ok();
    }

    pub fn error(self, error: &Error) {
        self.json(&json!({ "event": "error", "code": error.kind(), "message": error.to_string() }));
        self.warn(format_args!("error: {error}"));
    }

    /// It draws only in a terminal. What is `done` already is no part of its rate.
    pub fn progress_bar(self, label: &'static str, done: u64, total: u64) -> ProgressBar {
        let template =
            "{prefix} [{wide_bar}] {bytes} of {total_bytes}, {binary_bytes_per_sec}, {eta} left";
        self.bar(label, done, total, template)
    }

    /// The same, with a message in the place of the bar's own speed and time left.
    pub fn transfer_bar(self, label: &'static str, done: u64, total: u64) -> ProgressBar {
        self.bar(label, done, total, "{prefix} [{wide_bar}] {bytes} of {total_bytes}{msg}")
    }

    /// The same, in thousandths.
    pub fn share_bar(self, label: &'static str) -> ProgressBar {
        self.bar(label, 0, 1000, "{prefix} [{wide_bar}] {percent}%, {eta} left")
    }

    fn bar(
        self,
        label: &'static str,
        done: u64,
        total: u64,
        template: &'static str,
    ) -> ProgressBar {
        let style = ProgressStyle::with_template(template)
            .expect("a literal template")
            .progress_chars("=> ");
        let bar = ProgressBar::with_draw_target(Some(total), ProgressDrawTarget::hidden())
            .with_style(style)
            .with_prefix(label)
            .with_position(done)
            .with_finish(indicatif::ProgressFinish::AndClear);
        // A reset counts on from the position at the last tick, not from the present one.
        bar.tick();
        bar.reset_eta();
        if !self.is_json {
            bar.set_draw_target(ProgressDrawTarget::stderr());
        }
        bar
    }
}

/// `fields` as a JSON object, with `event` added.
pub(super) fn event(name: &str, fields: &impl Serialize) -> Value {
    let mut object = json!(fields);
    object["event"] = name.into();
    object
}

/// The text with a capital letter and a full stop.
pub(super) fn sentence(text: &str) -> String {
    let (first, rest) = text.split_at(text.ceil_char_boundary(1));
    format!("{}{rest}.", first.to_uppercase())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_was_done_before_a_bar_appeared_is_no_part_of_its_rate() {
        let bar = Output::new(true).progress_bar("Receiving", 1 << 30, 2 << 30);
        bar.set_position(1 << 30);
        assert_eq!(bar.per_sec() as u64, 0);
        bar.set_position(3 << 29);
        assert!(bar.per_sec() > 0.0);
    }
}
