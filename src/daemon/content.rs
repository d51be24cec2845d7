//! What is given to be sent.

use std::io::{Cursor, Read};
use std::path::{Path, PathBuf};

use super::request::SendRequest;
use super::spool::{NOTE_NAME, Spooled};
use crate::protocol::error::{ErrorKind, Explain, Result};
use crate::store::Home;

/// Files, a text or a stream, to offer or to deliver.
pub struct Content {
    pub(crate) paths: Vec<PathBuf>,
    pub(crate) stream: Option<(PathBuf, Box<dyn Read + Send>)>,
    pub(crate) is_note: bool,
    pub(crate) rate_limit: Option<u64>,
    pub(crate) keeps_attributes: bool,
}

impl Content {
    /// Files and folders, which must stay as they are until they have been received.
    pub fn paths(paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        let paths = paths.into_iter().map(Into::into).collect();
        Self { paths, stream: None, is_note: false, rate_limit: None, keeps_attributes: false }
    }

    /// A note, which the receiver's command or page shows.
    pub fn text(text: impl Into<String>) -> Self {
        Self { is_note: true, ..Self::stream(NOTE_NAME, Cursor::new(text.into())) }
    }

    /// A file with this name. It is first read to its end, on a thread of its own, into a private
    /// copy in the home that lasts as long as the transfer.
    pub fn stream(name: impl AsRef<Path>, bytes: impl Read + Send + 'static) -> Self {
        let stream = Some((name.as_ref().into(), Box::new(bytes) as _));
        Self { stream, ..Self::paths(Vec::<PathBuf>::new()) }
    }

    /// Sends no more than this many bytes a second.
    #[must_use]
    pub fn limit_rate(self, bytes_per_second: u64) -> Self {
        Self { rate_limit: Some(bytes_per_second), ..self }
    }

    /// Sends each file's time of last change, and whether it is executable. These say something
    /// about the sender, and so are left out otherwise.
    #[must_use]
    pub fn keep_attributes(self) -> Self {
        Self { keeps_attributes: true, ..self }
    }

    /// The copy of a stream is removed unless `start` succeeds.
    pub(crate) async fn send<T>(
        self,
        home: &Home,
        start: impl AsyncFnOnce(SendRequest) -> Result<T>,
    ) -> Result<T> {
        let Self { paths, stream, is_note, rate_limit, keeps_attributes } = self;
        let spooled = match stream {
            Some((name, bytes)) => Some(Spooled::new(home, &name, bytes, is_note).await?),
            None => None,
        };
        let absolute =
            |path: &PathBuf| std::path::absolute(path).explain(ErrorKind::BadPath, path.display());
        let paths = paths.iter().chain(spooled.iter().map(|spooled| &spooled.path));
        let paths = paths.map(|path| absolute(path).map(Into::into)).collect::<Result<_>>()?;
        let started = start(SendRequest {
            paths,
            is_note,
            rate_limit,
            keeps_attributes,
            ..SendRequest::default()
        })
        .await?;
        spooled.into_iter().for_each(Spooled::leave_to_node);
        Ok(started)
    }
}
