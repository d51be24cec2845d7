//! A private copy of what was dropped on the page. A browser gives a file's bytes, never its path.
//!
//! An upload is one line of JSON that lists the entries, and then the files' bytes in that order.

use std::collections::BTreeSet;
use std::io::{self, BufRead, BufReader, Read};
use std::path::PathBuf;
use std::time::Duration;

use axum::body::{Body, Bytes};
use bytes::Buf;
use futures::StreamExt;
use serde::Deserialize;
use tokio::sync::{mpsc, oneshot};

use crate::daemon::{SendRequest, Target, stopped, system};
use crate::protocol::endpoint::people::Recipient;
use crate::protocol::endpoint::transfer::summary::{MAX_ENTRIES, MAX_MANIFEST_SIZE, MAX_SIZE};
use crate::protocol::endpoint::transfer::{CHUNK_LEN, Flaw, Way};
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::protocol::proto::Attributes;
use crate::store::{Home, Packer, SpoolFolder, check_folder};

/// Pieces of the body between the browser and the disk.
const QUEUE: usize = 8;

pub(super) struct Staged {
    /// Removed when dropped.
    pub folder: SpoolFolder,
    pub name: String,
    pub request: SendRequest,
    pub to: Option<Target>,
    pub receivers: u32,
}

#[derive(Deserialize)]
struct Listing {
    entries: Vec<Listed>,
    #[serde(default)]
    is_note: bool,
    inbox: Option<String>,
    rate_limit: Option<u64>,
    #[serde(default)]
    nearby: bool,
    /// Where the owner of `inbox` may answer to.
    answers: Option<PathBuf>,
    contact: Option<String>,
    /// The id of the conversation that this goes on with.
    conversation: Option<String>,
    receivers: Option<u32>,
}

#[derive(Deserialize)]
struct Listed {
    path: PathBuf,
    /// A folder has none.
    size: Option<u64>,
    /// In Unix milliseconds, if times are to be sent.
    modified: Option<u64>,
}

/// An upload that is cut off leaves nothing behind.
pub(super) async fn stage(home: &Home, body: Body) -> Result<Staged> {
    let ((pieces, queue), (reply, staged)) = (mpsc::channel(QUEUE), oneshot::channel());
    let (failure, home) =
        (format!("cannot keep a copy in {}", home.spool().display()), home.clone());
    system::spawn("stage", move || {
        let upload = BufReader::with_capacity(CHUNK_LEN, Upload { queue, piece: Bytes::new() });
        reply.send(unpack(&home, upload)).ok();
    })?;
    let mut body = body.into_data_stream();
    while let Some(Ok(piece)) = body.next().await {
        // Read to its end even after a failure, or the browser would not show the answer.
        pieces.send(piece).await.ok();
    }
    drop(pieces);
    staged.await.map_err(stopped)?.explain(ErrorKind::Store, failure)
}

fn unpack(home: &Home, mut upload: impl BufRead) -> io::Result<Staged> {
    let mut line = Vec::new();
    (&mut upload).take(MAX_MANIFEST_SIZE).read_until(b'\n', &mut line)?;
    let listing: Listing = serde_json::from_slice(&line)?;
    let to = listing.target().map_err(io::Error::other)?;
    let Listing { entries, is_note, rate_limit, nearby, receivers, .. } = listing;
    let size = entries.iter().filter_map(|entry| entry.size).fold(0, u64::saturating_add);
    Flaw::Size.unless(size <= MAX_SIZE).map_err(io::Error::other)?;
    Flaw::Entries.unless(entries.len() as u64 <= MAX_ENTRIES).map_err(io::Error::other)?;
    let folder = home.new_spool_folder()?;
    let largest = entries.iter().filter_map(|entry| entry.size).max();
    check_folder(&home.spool(), size, largest.unwrap_or(0))?;
    let (mut packer, mut roots) = (folder.packer()?, BTreeSet::new());
    for entry in &entries {
        let named = |error| io::Error::other(format!("{}: {error}", entry.path.display()));
        entry.write(&mut packer, &mut upload).map_err(named)?;
        roots.extend(entry.path.iter().next());
    }
    packer.finish()?;
    let first = roots.first().ok_or_else(|| io::Error::other("nothing was chosen"))?;
    let paths = roots.iter().map(|root| folder.path().join(root).into()).collect();
    let way = Way::nearby_if(nearby && to.is_none());
    let keeps_attributes = entries.iter().any(|entry| entry.modified.is_some());
    let request =
        SendRequest { paths, is_note, rate_limit, keeps_attributes, abandoned: Vec::new(), way };
    let (name, receivers) = (first.to_string_lossy().into(), receivers.unwrap_or(1));
    Ok(Staged { name, folder, request, to, receivers })
}

impl Listing {
    fn target(&self) -> Result<Option<Target>> {
        let answers = self.answers.clone().map(absolute).transpose()?.map(Into::into);
        let inbox = self.inbox.clone().map(|ticket| Target::Inbox { ticket, answers });
        let answer = self.conversation.clone().map(Recipient::Answer);
        Ok(inbox.or(self.contact.clone().map(Recipient::Contact).or(answer).map(Target::Known)))
    }
}

impl Listed {
    fn write(&self, packer: &mut Packer, upload: &mut impl BufRead) -> io::Result<()> {
        let Some(size) = self.size else { return packer.add_folder(&self.path) };
        let attributes = self.modified.map(Duration::from_millis).map(|time| Attributes {
            modified: time.as_secs() as i64,
            modified_nanos: time.subsec_nanos(),
            is_executable: false,
        });
        let copied = packer.add_file(&self.path, upload.take(size), attributes)?;
        if copied < size { Err(io::Error::other("it was cut off")) } else { Ok(()) }
    }
}

struct Upload {
    queue: mpsc::Receiver<Bytes>,
    piece: Bytes,
}

impl Read for Upload {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.piece.is_empty() {
            let Some(piece) = self.queue.blocking_recv() else { return Ok(0) };
            self.piece = piece;
        }
        (&mut self.piece).reader().read(buffer)
    }
}

/// A page has no current folder.
pub(super) fn absolute(folder: PathBuf) -> Result<PathBuf> {
    let own = directories::BaseDirs::new().zip(folder.strip_prefix("~").ok());
    let folder = own.map_or(folder.clone(), |(own, rest)| own.home_dir().join(rest));
    let relative = || Error::new(ErrorKind::BadPath, "give the folder's whole path, from / or ~");
    folder.is_absolute().then_some(folder).ok_or_else(relative)
}
