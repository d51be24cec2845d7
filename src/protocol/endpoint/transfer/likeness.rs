//! Finding the open transfers that the same command has started before.

use std::ffi::OsString;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{Place, Source, Stage, Ticket, Transfer};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Likeness {
    paths: Vec<OsString>,
    /// `None` for an inbox.
    content: Option<[u8; 32]>,
    /// The id of the inbox that it is delivered to.
    to: Option<[u8; 16]>,
}

impl Likeness {
    pub fn of_inbox(place: &Place) -> Self {
        Self { paths: vec![place.folder().into()], content: None, to: None }
    }

    /// A private copy has a new path each time, so only the paths that `is_given` picks count.
    pub fn of_source(
        source: &Source,
        to: Option<&Ticket>,
        is_given: impl Fn(&Path) -> bool,
    ) -> Self {
        let paths = source.place.paths.iter().filter(|path| is_given(path)).map(Into::into);
        let (content, to) = (source.manifest.content_hash(), to.map(|inbox| inbox.tail.id().0));
        Self { paths: paths.collect(), content: Some(content), to }
    }

    pub fn fits(&self, transfer: &Transfer) -> bool {
        let inbox = transfer.channel().filter(|_| transfer.offer.is_none());
        self.paths.iter().all(|path| transfer.paths().iter().any(|own| own == path))
            && self.to == inbox.map(|channel| channel.their_route().id().0)
            && match &transfer.stage {
                Stage::Sending(sender) => self.content == Some(sender.manifest.content_hash()),
                Stage::Collecting { .. } => self.content.is_none(),
                _ => false,
            }
    }
}
