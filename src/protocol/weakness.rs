//! Defences that the lab can switch off. No setting does.
//!
//! An attack that fails shows nothing unless it succeeds without the defence, so each attack in the
//! lab is also played against devices with one of these weaknesses: its positive control.

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Weakness {
    /// A relay passes a cell over any connection to a member, whatever address was named.
    AnyConnection,
    /// A guard queues its clients' cells together with relayed ones.
    SharedQueue,
    /// A guard that is busy is replaced like one that is off.
    BusyIsDown,
    /// A device under a proxy takes new guards without trying another circuit.
    OneCircuit,
    /// The replay filter's marks can be worked out by whoever has a cell's key.
    PublicMarks,
    /// Those marks have 32 bits, so that a simulation can afford the search for a collision.
    ShortMarks,
    /// A link's records bear no stamp.
    NoStamps,
    /// A relay keeps no list, and says so, as those of earlier releases do.
    NoLists,
    /// An unlisted device swaps with a new relay in every round.
    NoRegulars,
}

/// A set of weaknesses, which is empty by default.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Weaknesses(u16);

impl Weaknesses {
    pub fn has(self, weakness: Weakness) -> bool {
        self.0 & (1 << weakness as u16) != 0
    }

    #[cfg(feature = "lab")]
    pub fn of(weaknesses: &[Weakness]) -> Self {
        Self(weaknesses.iter().fold(0, |set, weakness| set | (1 << *weakness as u16)))
    }
}
