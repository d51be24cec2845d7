//! The same command again: it takes up the transfer that it was stopped in, and names any other.

use super::context::Context;
use crate::daemon::Earlier;
use crate::store::Attendance;

/// The transfers that a command on these terms could take up. No other takes them meanwhile.
pub(super) struct Abandoned {
    terms: String,
    held: Vec<Attendance>,
}

impl Abandoned {
    pub fn find(context: &Context, terms: impl std::fmt::Debug) -> Self {
        let terms = format!("{terms:?}");
        Self { held: Attendance::abandoned(&context.home, &terms), terms }
    }

    pub fn ids(&self) -> Vec<String> {
        self.held.iter().map(|attendance| attendance.id.clone()).collect()
    }

    /// Tells what was found. Keep the result for as long as the transfer is followed.
    pub fn settle(
        self,
        context: &Context,
        id: &str,
        earlier: &Earlier,
        detach: bool,
    ) -> Option<Attendance> {
        for other in &earlier.alike {
            context.output.warn(format_args!(
                "Transfer {other} is of the same thing, and is still open: `spores cancel {other}` ends it."
            ));
        }
        if earlier.is_taken_up {
            context.output.warn(format_args!(
                "This goes on with transfer {id}, which the same command left open. To start anew, \
                 first run `spores cancel {id}`."
            ));
        }
        match self.held.into_iter().find(|attendance| attendance.id == id) {
            held if detach => held.map(Attendance::end).and(None),
            held => held.or_else(|| Attendance::begin(&context.home, id, &self.terms)),
        }
    }
}
