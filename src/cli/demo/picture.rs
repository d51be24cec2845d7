//! Draws the route's layers, and which of their members are on and at work.

use std::collections::BTreeMap;

use bytesize::ByteSize;
use console::{Term, style};
use libp2p::PeerId;

pub(super) const LEGEND: &str =
    "Each row is a layer of relays:  *07 passing cells   07 on   -- off";
const BAR_WIDTH: u64 = 30;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Activity {
    Off,
    On,
    Relaying,
}

pub(super) struct Frame {
    pub round: u32,
    pub layers: Vec<(&'static str, Vec<PeerId>)>,
    /// Each device's number, and what it is doing.
    pub devices: BTreeMap<PeerId, (usize, Activity)>,
    /// Bob's laptop, then his other devices.
    pub bob: Vec<PeerId>,
    pub done: u64,
    pub held: u64,
    pub total: u64,
}

/// In a terminal each frame replaces the last; elsewhere they follow each other.
pub(super) struct Picture {
    terminal: Term,
    drawn_lines: usize,
}

impl Picture {
    pub fn new() -> Self {
        Self { terminal: Term::stderr(), drawn_lines: 0 }
    }

    pub fn is_live(&self) -> bool {
        self.terminal.is_term()
    }

    pub fn draw(&mut self, frame: &Frame) {
        let mut lines = frame.lines();
        if self.is_live() {
            // A line that wrapped would not be cleared.
            let width = usize::from(self.terminal.size().1).saturating_sub(1);
            lines =
                lines.iter().map(|line| console::truncate_str(line, width, "").into()).collect();
            self.terminal.clear_last_lines(self.drawn_lines).ok();
        }
        self.drawn_lines = lines.len();
        self.terminal.write_line(&lines.join("\n")).ok();
    }
}

impl Frame {
    fn lines(&self) -> Vec<String> {
        let off = self.devices.values().filter(|(_, activity)| *activity == Activity::Off).count();
        let width =
            |bytes: u64| (bytes * BAR_WIDTH).checked_div(self.total).unwrap_or(BAR_WIDTH) as usize;
        let (arrived, under_way) =
            (width(self.done), width(self.done + self.held).min(BAR_WIDTH as usize));
        let bar = "=".repeat(arrived) + &"+".repeat(under_way.saturating_sub(arrived));
        let bar = format!("[{bar:<0$}]", BAR_WIDTH as usize);
        let (done, total) = (ByteSize(self.done), ByteSize(self.total));
        let mut lines = vec![
            String::new(),
            format!("Round {}: {off} of {} devices are off", self.round, self.devices.len()),
            "  Alice".into(),
        ];
        for (label, members) in self.layers.iter().chain([&("Bob's devices", self.bob.clone())]) {
            let members: Vec<_> = members.iter().map(|member| self.member(member)).collect();
            lines.push(format!("    v  {label:<20}{}", members.join(" ")));
        }
        lines.push(format!("  Bob  {bar} {done} of {total}"));
        lines.push(match self.devices.get(&self.bob[0]) {
            Some((number, Activity::Off)) => format!(
                "       His laptop, {number:02}, is off. His other devices hold {} for it.",
                ByteSize(self.held)
            ),
            _ => String::new(),
        });
        lines
    }

    fn member(&self, peer: &PeerId) -> String {
        let text = match self.devices.get(peer) {
            Some((number, Activity::Relaying)) => style(format!("*{number:02}")).green().bold(),
            Some((number, Activity::On)) => style(format!(" {number:02}")),
            _ => style(" --".to_owned()).red(),
        };
        text.for_stderr().to_string()
    }
}
