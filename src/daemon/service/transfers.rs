//! The requests that start and end transfers.

use std::path::{Path, PathBuf};
use std::time::Duration;

use rand::RngExt;
use tokio::sync::{oneshot, watch};
use tokio::time::timeout;

use super::{Service, Steps, tell_if_slow};
use crate::daemon::core::{Core, expected, stopped};
use crate::daemon::request::{Delivery, Earlier, HandReply, Offer, Preparing, SendRequest};
use crate::daemon::system;
use crate::protocol::endpoint::transfer::{Likeness, Place, Source, Ticket, Way};
use crate::protocol::endpoint::transfers::OfferOptions;
use crate::protocol::endpoint::{EndpointCommand, Reply};
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::protocol::node::{Query, TransferSnapshot};
use crate::protocol::onion::TransferId;
use crate::protocol::proto::Volume;
use crate::store::{Home, LeftOut, Survey, check_folder};

const PUBLISHING_LIMIT: Duration = Duration::from_secs(62);

impl Service {
    pub(super) async fn offer(
        &self,
        what: SendRequest,
        options: OfferOptions,
        steps: &Steps,
    ) -> Result<Offer> {
        let (options, abandoned, way) = (options.check()?, what.abandoned.clone(), what.way);
        let (source, left_out) = self.read(what, steps).await?;
        let (likeness, paths) = (self.likeness(&source, None), source.place.paths.clone());
        let command = match way {
            Way::Swarm => EndpointCommand::Offer { source, options },
            Way::Nearby => EndpointCommand::OfferNearby { source, options },
        };
        let offer = self.take_up_or_offer(likeness, &abandoned, command, options, steps).await?;
        self.home.unspool(if offer.earlier.is_taken_up { &paths } else { &[] });
        Ok(Offer { left_out, ..offer })
    }

    pub(super) async fn deliver(
        &self,
        what: SendRequest,
        inbox: &str,
        steps: &Steps,
    ) -> Result<Delivery> {
        let (inbox, abandoned) = (Ticket::parse(inbox)?, what.abandoned.clone());
        let (source, left_out) = self.read(what, steps).await?;
        let (id, earlier) =
            match self.find_earlier(self.likeness(&source, Some(&inbox)), &abandoned).await? {
                (Some(id), earlier) => {
                    self.home.unspool(&source.place.paths);
                    (id, earlier)
                }
                (None, earlier) => {
                    let id: TransferId =
                        self.change(EndpointCommand::Deliver { inbox, source }).await?;
                    (id.to_string(), earlier)
                }
            };
        Ok(Delivery { id, left_out, earlier })
    }

    pub(super) async fn open_inbox(
        &self,
        folder: &Path,
        quota: u64,
        options: OfferOptions,
        abandoned: &[String],
        steps: &Steps,
    ) -> Result<Offer> {
        let options = options.check()?;
        self.core.query::<bool>(Query::CanStart(Way::Swarm)).await?;
        let folder = usable_folder(folder, 0, 0)?;
        let likeness = Likeness::of_inbox(&folder);
        let command = EndpointCommand::OpenInbox { folder, quota, options };
        self.take_up_or_offer(likeness, abandoned, command, options, steps).await
    }

    pub(super) async fn accept(&self, ticket: String, folder: &Path, way: Way) -> Result<String> {
        let (ticket, folder) = self.check_download(ticket, folder, way).await?;
        Ok(self
            .change::<TransferId>(EndpointCommand::Accept { ticket, folder, way })
            .await?
            .to_string())
    }

    pub(super) async fn accept_by_hand(
        &self,
        ticket: String,
        folder: &Path,
        steps: &Steps,
    ) -> Result<HandReply> {
        let (ticket, folder) = self.check_download(ticket, folder, Way::Swarm).await?;
        let reply =
            self.once_routed(EndpointCommand::AcceptByHand { ticket, folder }, steps).await?;
        let (id, text): (TransferId, String) = expected(reply)?;
        self.core.flush().await?;
        Ok(HandReply { id: id.to_string(), text })
    }

    pub(super) async fn cancel(&self, prefix: String) -> Result<TransferSnapshot> {
        let id = self.core.query::<TransferSnapshot>(Query::Transfer(prefix)).await?.status.id;
        if let Some(id) = TransferId::from_text(&id) {
            self.core.execute(EndpointCommand::Cancel(id)).await?;
        }
        let snapshot = self.until(Query::Transfer(id), TransferSnapshot::is_over).await?;
        self.core.flush().await.map(|()| snapshot)
    }

    fn likeness(&self, source: &Source, inbox: Option<&Ticket>) -> Likeness {
        let spool = self.home.spool().canonicalize().unwrap_or(self.home.spool());
        Likeness::of_source(source, inbox, |path| !path.starts_with(&spool))
    }

    /// The id of the transfer to take up, if there is one.
    async fn find_earlier(
        &self,
        likeness: Likeness,
        abandoned: &[String],
    ) -> Result<(Option<String>, Earlier)> {
        let mut alike: Vec<String> = self.core.query(Query::Alike(likeness)).await?;
        let id = alike.extract_if(.., |id| abandoned.contains(id)).next();
        Ok((id.clone(), Earlier { is_taken_up: id.is_some(), alike }))
    }

    /// A ticket is not kept, so only an offer by link can be taken up.
    async fn take_up_or_offer(
        &self,
        likeness: Likeness,
        abandoned: &[String],
        command: EndpointCommand,
        options: OfferOptions,
        steps: &Steps,
    ) -> Result<Offer> {
        let abandoned = if options.by_link { abandoned } else { &[] };
        Ok(match self.find_earlier(likeness, abandoned).await? {
            (Some(id), earlier) => {
                let (link, left_out) = (self.await_link(&id).await?, LeftOut::default());
                Offer { id, link, ticket: String::new(), left_out, earlier }
            }
            (None, earlier) => Offer { earlier, ..self.hand_over(command, options, steps).await? },
        })
    }

    /// Makes a ticket, and waits until its link can be fetched. Failing that, or if the future is
    /// dropped, the transfer is cancelled, since nobody could use it.
    async fn hand_over(
        &self,
        command: EndpointCommand,
        options: OfferOptions,
        steps: &Steps,
    ) -> Result<Offer> {
        let ticket: Box<Ticket> = expected(self.once_routed(command, steps).await?)?;
        let (id, mut link) = (ticket.tail.id(), String::new());
        let mut orphan = Orphan(&self.core, Some(id));
        self.core.flush().await?;
        if options.by_link {
            let id = &id.to_string();
            link = tokio::select! {
                link = self.await_link(id) => link?,
                never = tell_if_slow(steps, watch::channel(None).1, "publishing the link") => never,
            };
        }
        orphan.1 = None;
        Ok(Offer {
            id: id.to_string(),
            link,
            ticket: ticket.to_text(),
            left_out: LeftOut::default(),
            earlier: Earlier::default(),
        })
    }

    async fn await_link(&self, id: &str) -> Result<String> {
        let is_decided = |t: &TransferSnapshot| t.status.link.is_some() || t.status.error.is_some();
        let decided = timeout(PUBLISHING_LIMIT, self.until(Query::Transfer(id.into()), is_decided));
        let message = "the swarm did not take the link within a minute: try again, or hand over a \
                       ticket with --ticket FILE";
        let status =
            decided.await.map_err(|_| Error::new(ErrorKind::Unreachable, message))??.status;
        status.error.map_or(Ok(status.link.unwrap_or_default()), Err)
    }

    /// Repeats a command until there are enough relays for it.
    async fn once_routed(&self, command: EndpointCommand, steps: &Steps) -> Result<Reply> {
        self.repeat(command, |shortage| {
            shortage
                .inspect(|why| _ = steps.send_replace(Some(Preparing::Waiting(why.to_string()))));
            true
        })
        .await
    }

    /// Hashes on a thread of its own, which stops if the future is dropped.
    async fn read(&self, what: SendRequest, steps: &Steps) -> Result<(Source, LeftOut)> {
        self.core.query::<bool>(Query::CanStart(what.way)).await?;
        let (home, steps, (reply, result)) = (self.home.clone(), steps.clone(), oneshot::channel());
        system::spawn("hash", move || {
            let source = read_source(what, &home, |done, total| {
                steps.send_replace(Some(Preparing::Hashing { done, total }));
                !reply.is_closed()
            });
            reply.send(source).ok();
        })?;
        result.await.map_err(stopped)?
    }

    async fn check_download(
        &self,
        text: String,
        folder: &Path,
        way: Way,
    ) -> Result<(Ticket, Place)> {
        let ticket = Ticket::parse(&text)?;
        ticket.check_way(way)?;
        let summary = ticket.summary()?;
        // One that is under way keeps its folder.
        let place = match self.core.query(Query::IsNew(text)).await? {
            true => usable_folder(folder, summary.room(), summary.size / summary.entries.max(1))?,
            false => Place::at([folder.into()]),
        };
        Ok((ticket, place))
    }
}

/// Cancels a transfer when dropped, unless its id has been taken out.
struct Orphan<'a>(&'a Core, Option<TransferId>);

impl Drop for Orphan<'_> {
    fn drop(&mut self) {
        // If the core's queue is full it stays, and `status` lists it.
        self.1.into_iter().for_each(|id| self.0.try_execute(EndpointCommand::Cancel(id)));
    }
}

fn read_source(
    request: SendRequest,
    home: &Home,
    go_on: impl Fn(u64, u64) -> bool,
) -> Result<(Source, LeftOut)> {
    let paths: Vec<PathBuf> = request.paths.into_iter().map(Into::into).collect();
    let survey = Survey::of(&paths, home)?;
    let id = system::fresh_rng()?.random();
    let manifest = survey.hash(id, request.is_note, |done| go_on(done, survey.size))?;
    Ok((
        Source { place: survey.place(), manifest, rate_limit: request.rate_limit },
        survey.left_out,
    ))
}

/// Creates it. It must have `room` free, and take a file of `largest` bytes.
fn usable_folder(folder: &Path, room: u64, largest: u64) -> Result<Place> {
    let place = || {
        check_folder(folder, room, largest)?;
        let volumes = [Volume::of(folder)?].into();
        std::io::Result::Ok(Place { volumes, ..Place::at([std::path::absolute(folder)?]) })
    };
    place().explain(ErrorKind::BadPath, format!("cannot receive into {}", folder.display()))
}
