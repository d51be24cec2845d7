//! The requests that start and end transfers.

use std::path::{Path, PathBuf};
use std::time::Duration;

use rand::RngExt;
use tokio::sync::{oneshot, watch};
use tokio::time::{Instant, sleep, timeout};

use super::{Service, Steps, tell_if_slow};
use crate::daemon::core::{Core, expected, stopped};
use crate::daemon::request::{Delivery, Earlier, HandReply, Offer, Preparing, SendRequest, Target};
use crate::daemon::system;
use crate::protocol::endpoint::transfer::{Likeness, Link, Place, Source, Ticket, Way};
use crate::protocol::endpoint::transfers::{Issued, OfferOptions};
use crate::protocol::endpoint::{EndpointCommand, Event, Later, Reply, Shortage};
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::protocol::node::{Query, TransferSnapshot};
use crate::protocol::onion::TransferId;
use crate::protocol::proto::Volume;
use crate::store::{Home, LeftOut, Survey, check_folder};

const PUBLISHING_LIMIT: Duration = Duration::from_secs(62);
/// Silence brings no event.
const LOOK_AGAIN: Duration = Duration::from_millis(250);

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
        to: Target,
        steps: &Steps,
    ) -> Result<Delivery> {
        let aim = match &to {
            Target::Inbox { ticket, .. } => Some(Ticket::parse(ticket)?.tail.id()),
            Target::Known(to) => {
                let ids: Vec<String> = self.core.query(Query::Conversation(to.clone())).await?;
                ids.first().and_then(|id| TransferId::from_text(id))
            }
        };
        let abandoned = what.abandoned.clone();
        let (source, left_out) = self.read(what, steps).await?;
        let (id, earlier) = self.find_earlier(self.likeness(&source, aim), &abandoned).await?;
        self.home.unspool(if id.is_some() { &source.place.paths } else { &[] });
        let id = match id {
            Some(id) => id,
            None => self.change::<TransferId>(delivery(to, source)?).await?.to_string(),
        };
        let snapshot: TransferSnapshot = self.core.query(Query::Transfer(id.clone())).await?;
        Ok(Delivery { id, answers: snapshot.status.answers, left_out, earlier })
    }

    pub(super) async fn add_contact(
        &self,
        name: String,
        folder: &Path,
        card: Option<String>,
    ) -> Result<TransferId> {
        // First, so that no folder is made in vain.
        self.core.query::<bool>(Query::CanAdd(name.clone(), card.clone())).await?;
        let (folder, card) = (usable_folder(folder, 0, 0)?, card.as_deref().map(Link::parse));
        self.change(EndpointCommand::AddContact { name, folder, card: card.transpose()? }).await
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
        let command = EndpointCommand::AcceptByHand { ticket, folder };
        let (reply, offline) = self.routed_or_stored(command, steps).await?;
        let (id, text): (TransferId, String) = expected(reply)?;
        self.core.flush().await?;
        Ok(HandReply { id: id.to_string(), text, offline })
    }

    pub(super) async fn cancel(&self, prefix: String) -> Result<TransferSnapshot> {
        let id = self.core.query::<TransferSnapshot>(Query::Transfer(prefix)).await?.status.id;
        if let Some(id) = TransferId::from_text(&id) {
            self.core.execute(EndpointCommand::Cancel(id)).await?;
        }
        let snapshot = self.until(Query::Transfer(id), TransferSnapshot::is_over).await?;
        self.core.flush().await.map(|()| snapshot)
    }

    fn likeness(&self, source: &Source, to: Option<TransferId>) -> Likeness {
        let spool = self.home.spool().canonicalize().unwrap_or(self.home.spool());
        Likeness::of_source(source, to, |path| !path.starts_with(&spool))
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
                let (link, unpublished) = self.link_or_reveal(&id).await?;
                let (ticket, is_offline, left_out) = Default::default();
                Offer { id, link, ticket, unpublished, is_offline, left_out, earlier }
            }
            (None, earlier) => Offer { earlier, ..self.hand_over(command, options, steps).await? },
        })
    }

    /// Makes a ticket, and waits until its link can be fetched or the swarm is out of reach. Failing
    /// that, or if the future is dropped, the transfer is cancelled, since nobody could use it.
    async fn hand_over(
        &self,
        command: EndpointCommand,
        options: OfferOptions,
        steps: &Steps,
    ) -> Result<Offer> {
        let is_nearby = matches!(command, EndpointCommand::OfferNearby { .. });
        let (reply, is_offline) = self.routed_or_stored(command, steps).await?;
        let (id, ticket) = *expected::<Box<Issued>, _>(reply)?;
        let (mut link, mut unpublished) = (String::new(), false);
        let mut orphan = Orphan(&self.core, Some(id));
        if is_offline && options.by_link {
            self.core.execute(EndpointCommand::Reveal(id)).await?;
        }
        self.core.flush().await?;
        if options.by_link {
            let id = &id.to_string();
            (link, unpublished) = tokio::select! {
                link = self.link_or_reveal(id) => link?,
                never = tell_if_slow(steps, watch::channel(None).1, "publishing the link") => never,
            };
        }
        orphan.1 = None;
        Ok(Offer {
            id: id.to_string(),
            link,
            ticket: if ticket.lacks_tail() && !is_nearby {
                String::new()
            } else {
                ticket.to_text()
            },
            unpublished,
            is_offline,
            left_out: LeftOut::default(),
            earlier: Earlier::default(),
        })
    }

    /// The link, and whether it has yet to be published.
    async fn link_or_reveal(&self, id: &str) -> Result<(String, bool)> {
        tokio::select! {
            biased;
            link = self.await_link(id) => return link,
            result = self.until_cut_off() => result?,
        }
        if let Some(id) = TransferId::from_text(id) {
            self.change::<()>(EndpointCommand::Reveal(id)).await?;
        }
        self.await_link(id).await
    }

    async fn await_link(&self, id: &str) -> Result<(String, bool)> {
        let is_decided = |t: &TransferSnapshot| t.status.link.is_some() || t.status.error.is_some();
        let decided = timeout(PUBLISHING_LIMIT, self.until(Query::Transfer(id.into()), is_decided));
        let message = "the swarm did not take the link within a minute: try again, or hand over a \
                       ticket with --ticket FILE";
        let status =
            decided.await.map_err(|_| Error::new(ErrorKind::Unreachable, message))??.status;
        status.error.map_or(Ok((status.link.unwrap_or_default(), status.unpublished)), Err)
    }

    /// Repeats a command until there are enough relays for it. If the swarm is out of reach it makes
    /// do with what is stored, if it can, and then gives `true`.
    async fn routed_or_stored(
        &self,
        command: EndpointCommand,
        steps: &Steps,
    ) -> Result<(Reply, bool)> {
        let tell =
            |why: Shortage| _ = steps.send_replace(Some(Preparing::Waiting(why.to_string())));
        let mut events = self.core.subscribe()?;
        let (started, mut has_tried_store) = (Instant::now(), false);
        loop {
            match self.core.execute(command.clone()).await? {
                Reply::Later(Later(Some(why))) if !has_tried_store || !why.is_passing() => {
                    tell(why)
                }
                Reply::Later(_) => {}
                reply => return Ok((reply, false)),
            }
            if !has_tried_store && self.core.query(Query::IsCutOff(started.elapsed())).await? {
                match self.core.execute(EndpointCommand::Offline(command.clone().into())).await? {
                    Reply::Later(Later(why)) => why.into_iter().for_each(tell),
                    reply => return Ok((reply, true)),
                }
                has_tried_store = true;
            }
            let news = events.wait_for(|event| matches!(event, Event::Swarm | Event::Link));
            timeout(LOOK_AGAIN, news).await.ok().transpose()?;
        }
    }

    async fn until_cut_off(&self) -> Result<()> {
        let started = Instant::now();
        while !self.core.query::<bool>(Query::IsCutOff(started.elapsed())).await? {
            sleep(LOOK_AGAIN).await;
        }
        Ok(())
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
            // The folder only stands for a sealed one, and its name would show the link.
            true if self.home.vault()?.is_some_and(|vault| vault.find(folder).is_some()) => {
                usable_folder(&self.home.spool(), summary.room(), summary.size)?;
                Place::at([folder.into()])
            }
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

fn delivery(to: Target, source: Source) -> Result<EndpointCommand> {
    Ok(match to {
        Target::Known(to) => EndpointCommand::Write { to, source },
        Target::Inbox { ticket, answers: None } => {
            EndpointCommand::Deliver { inbox: Ticket::parse(&ticket)?, source }
        }
        Target::Inbox { ticket, answers: Some(folder) } => {
            let (inbox, folder) = (Ticket::parse(&ticket)?, usable_folder(folder.as_ref(), 0, 0)?);
            EndpointCommand::Converse { inbox, source, folder }
        }
    })
}

fn read_source(
    request: SendRequest,
    home: &Home,
    go_on: impl Fn(u64, u64) -> bool,
) -> Result<(Source, LeftOut)> {
    let paths: Vec<PathBuf> = request.paths.into_iter().map(Into::into).collect();
    let mut survey = Survey::of(&paths, home)?;
    survey.keeps_attributes = request.keeps_attributes;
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
