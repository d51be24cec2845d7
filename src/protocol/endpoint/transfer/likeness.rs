//! Finding the open transfers that the same command has started before.

use std::ffi::OsString;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{Place, Source, Stage, Transfer};
use crate::protocol::onion::TransferId;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Likeness {
    paths: Vec<OsString>,
    /// `None` for an inbox.
    content: Option<[u8; 32]>,
    /// The id of the inbox that it is delivered to, or of its conversation.
    to: Option<[u8; 16]>,
}

impl Likeness {
    pub fn of_inbox(place: &Place) -> Self {
        Self { paths: vec![place.folder().into()], content: None, to: None }
    }

    /// A private copy has a new path each time, so only the paths that `is_given` picks count.
    pub fn of_source(
        source: &Source,
        to: Option<TransferId>,
        is_given: impl Fn(&Path) -> bool,
    ) -> Self {
        let paths = source.place.paths.iter().filter(|path| is_given(path)).map(Into::into);
        let (content, to) = (source.manifest.content_hash(), to.map(|id| id.0));
        Self { paths: paths.collect(), content: Some(content), to }
    }

    pub fn fits(&self, transfer: &Transfer) -> bool {
        let inbox = transfer.channel().map(|channel| channel.their_route().id());
        let has_same_aim = match self.to.map(TransferId) {
            None => !transfer.is_sent_delivery() && transfer.role.offer().is_none(),
            to => {
                transfer.is_sent_delivery() && [inbox, transfer.role.conversation()].contains(&to)
            }
        };
        self.paths.iter().all(|path| transfer.paths().iter().any(|own| own == path))
            && has_same_aim
            && match &transfer.stage {
                Stage::Sending(sender) => self.content == Some(sender.manifest.content_hash()),
                Stage::Collecting { .. } => {
                    self.content.is_none() && transfer.role.correspondent().is_none()
                }
                _ => false,
            }
    }
}
