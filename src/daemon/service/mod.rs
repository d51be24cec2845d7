//! Carries out clients' requests: it does their slow work off the core's thread, waits for the
//! core's events, and answers once the result is on disk.

mod joining;
mod listening;
mod transfers;

use std::time::Duration;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::protocol::endpoint::listing::ListingStep;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::core::{Core, expected, stopped};
use super::request::{Preparing, Request, Response, Responses, RunMode, Stance};
use crate::protocol::endpoint::squad::{Invitation, MAX_NAME_LEN};
use crate::protocol::endpoint::transfer::Link;
use crate::protocol::endpoint::transfer::{Ticket, Way};
use crate::protocol::endpoint::{EndpointCommand, Event, Later, Reply, Shortage};
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::node::{Answer, Query};
use crate::protocol::onion::TransferId;
use crate::store::Home;

/// A step of preparation that is over sooner is not told.
const STEP_PAUSE: Duration = Duration::from_millis(50);
/// A look-up or a publication that is over sooner is not told either.
const QUIET: Duration = Duration::from_secs(2);
/// Past this an invitation is made without a circuit, and works on the local network alone.
const CIRCUIT_LIMIT: Duration = Duration::from_secs(15);
/// An invitation works without a link, so it waits for one only briefly.
const INVITATION_LIMIT: Duration = Duration::from_secs(8);
const WITHDRAWAL_LIMIT: Duration = Duration::from_secs(4);
/// For a client to be answered before the node stops.
const LAST_ANSWER: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub(super) struct Service {
    pub core: Core,
    pub home: Home,
    pub stance: Stance,
    /// Set when the node stops in order to be started again; `None` if nobody would do that.
    pub restarts: Option<Arc<AtomicBool>>,
}

type Steps = watch::Sender<Option<Preparing>>;

impl Service {
    pub fn serve(&self, request: Request) -> Responses {
        let core = self.core.clone();
        match request {
            Request::Watch(query) => {
                listening::answers(core, query).map_ok(|a| Box::new(a).into()).boxed()
            }
            Request::Events => {
                listening::events(core).map_ok(|event| Box::new(event).into()).boxed()
            }
            request => {
                let (service, (steps, latest)) = (self.clone(), watch::channel(None));
                let result = async move { service.perform(request, &steps).await };
                let steps = stream::unfold(latest, |mut latest| async {
                    latest.changed().await.ok()?;
                    sleep(STEP_PAUSE).await;
                    let step = latest.borrow_and_update().clone()?;
                    Some((Ok(Response::Preparing(step)), latest))
                });
                stream::select(result.into_stream(), steps).boxed()
            }
        }
    }

    /// A relay that stops relaying starts anew, since it must also leave the ports that it is listed at.
    async fn settle_listing(&self, step: ListingStep) -> Result<bool> {
        if !self.stance.is_listed {
            return Ok(false);
        }
        let must_restart =
            step == ListingStep::StopRelaying && self.stance.mode == RunMode::Lasting;
        if must_restart && self.restarts.is_none() {
            let message =
                "another program runs this home's node: start it again with unlisted = true";
            return Err(Error::new(ErrorKind::HomeInUse, message));
        }
        let was_due = self.change::<bool>(EndpointCommand::SettleListing(step)).await?;
        if let Some(restarts) = self.restarts.as_ref().filter(|_| must_restart) {
            restarts.store(true, Ordering::Relaxed);
            self.core.stop().await?;
        }
        Ok(was_due)
    }

    async fn perform(&self, request: Request, steps: &Steps) -> Result<Response> {
        use EndpointCommand as Do;
        if request.needs_swarm() {
            self.check_proxy().await?;
        }
        Ok(match request {
            Request::Stance => self.stance.into(),
            Request::GiveWay if self.stance.mode == RunMode::Lasting => ().into(),
            Request::GiveWay => self.core.stop().await?.into(),
            Request::Query(query) => Box::new(self.core.query::<Answer>(query).await?).into(),
            Request::Watch(_) | Request::Events => unreachable!("`serve` makes streams of these"),
            Request::Join(addresses) => self.join(addresses).await?.into(),
            Request::JoinSwarm(swarm) => self.join_swarm(swarm).await?.into(),
            Request::CheckProxy => ().into(),
            Request::Offer { what, options } => self.offer(what, options, steps).await?.into(),
            Request::Deliver { what, to } => self.deliver(what, to, steps).await?.into(),
            Request::AddContact { name, folder, card } => {
                self.add_contact(name, folder.as_ref(), card).await?.to_string().into()
            }
            Request::RemoveContact(name) => {
                self.change::<TransferId>(Do::RemoveContact(name)).await?.to_string().into()
            }
            Request::MarkRead(ids) => {
                let ids = ids.iter().filter_map(|id| TransferId::from_text(id)).collect();
                self.change::<()>(Do::MarkRead(ids)).await?.into()
            }
            Request::ClearHistory => self.change::<()>(Do::ClearHistory).await?.into(),
            Request::EraseKeys => self.erase_keys().await?.into(),
            Request::Withdraw => self.await_withdrawal().await.into(),
            Request::OpenInbox { folder, quota, options, abandoned } => {
                self.open_inbox(folder.as_ref(), quota, options, &abandoned, steps).await?.into()
            }
            Request::LookUp(link, way) => self.look_up(&link, way, steps).await?.into(),
            Request::Accept { ticket, folder, way } => {
                self.accept(ticket, folder.as_ref(), way).await?.into()
            }
            Request::AcceptByHand { ticket, folder } => {
                self.accept_by_hand(ticket, folder.as_ref(), steps).await?.into()
            }
            Request::Import(reply) => {
                self.change::<TransferId>(Do::Import(reply)).await?.to_string().into()
            }
            Request::Decline(ticket, way) => self
                .change::<TransferId>(Do::Decline(Ticket::parse(&ticket)?, way))
                .await?
                .to_string()
                .into(),
            Request::Cancel(id) => Box::new(Answer::from(self.cancel(id).await?)).into(),
            Request::Invite { name, approved } => self.invite(name, approved).await?.into(),
            Request::PublishInvitation(text) => self.publish_invitation(&text).await?.into(),
            Request::Decide { invitation, admit } => {
                let invitation = Invitation::parse(&invitation)?;
                self.change::<()>(Do::Decide { invitation, admit }).await?.into()
            }
            Request::JoinSquad { invitation, name } => {
                let (invitation, name) = (Invitation::parse(&invitation)?, device_name(name)?);
                self.change::<()>(Do::JoinSquad { invitation, name }).await?.into()
            }
            Request::Remove(device) => {
                self.change::<libp2p::PeerId>(Do::Remove(device)).await?.to_string().into()
            }
            Request::ResetGuards => self.change::<()>(Do::ResetGuards).await?.into(),
            Request::SettleListing(step) => self.settle_listing(step).await?.into(),
            Request::Leave => self.change::<()>(Do::Leave).await?.into(),
            #[cfg(feature = "lab")]
            Request::Measure(measure) => {
                Response::Measured(expected(self.core.execute(Do::Measure(measure)).await?)?)
            }
        })
    }

    /// It goes on though the client has gone, so that no node is left running without a home.
    async fn erase_keys(&self) -> Result<()> {
        let (service, (reply, erased)) = (self.clone(), tokio::sync::oneshot::channel());
        tokio::spawn(async move {
            let result = service.core.erase_keys().await;
            service.core.execute(EndpointCommand::CancelAll).await.ok();
            reply.send(result).ok();
            service.await_withdrawal().await;
            sleep(LAST_ANSWER).await;
            service.core.stop().await.ok();
        });
        erased.await.map_err(stopped)?
    }

    async fn await_withdrawal(&self) -> bool {
        let settled = self.until(Query::IsSettled, |is_so: &bool| *is_so);
        matches!(timeout(WITHDRAWAL_LIMIT, settled).await, Ok(Ok(_)))
    }

    async fn look_up(&self, link: &str, way: Way, steps: &Steps) -> Result<String> {
        let link = Link::parse(link).map_err(|error| error.explain_link())?;
        let (reasons, reason) = watch::channel(None);
        let command = match way {
            Way::Swarm => EndpointCommand::LookUp(link),
            Way::Nearby => EndpointCommand::LookUpNearby(link),
        };
        let found = self.repeat(command, |shortage| {
            reasons.send_replace(shortage);
            true
        });
        tokio::select! {
            reply = found => expected(reply?),
            never = tell_if_slow(steps, reason, "looking the link up") => never,
        }
    }

    async fn invite(&self, name: Option<String>, approved: bool) -> Result<String> {
        let name = device_name(name)?;
        let prepared = self.repeat(EndpointCommand::PrepareInvitation, |_| true);
        timeout(CIRCUIT_LIMIT, prepared).await.ok().transpose()?;
        Ok(self.change::<Invitation>(EndpointCommand::Invite { name, approved }).await?.to_text())
    }

    /// `None` if there is no swarm to keep a link, or it is slow to.
    async fn publish_invitation(&self, text: &str) -> Result<Option<String>> {
        let command = EndpointCommand::PublishInvitation(Invitation::parse(text)?);
        let reply = self.repeat(command, |shortage| shortage.is_none_or(Shortage::is_passing));
        let reply = timeout(INVITATION_LIMIT, reply).await.ok().transpose()?;
        Ok(reply.and_then(|reply| reply.try_into().ok()))
    }

    /// Executes a command, and returns once what it did is on disk.
    async fn change<T: TryFrom<Reply>>(&self, command: EndpointCommand) -> Result<T> {
        let reply = self.core.execute(command).await?;
        self.core.flush().await?;
        expected(reply)
    }

    /// Repeats a command while it is answered with [`Later`], and `waits` says so of the reason.
    async fn repeat(
        &self,
        command: EndpointCommand,
        waits: impl Fn(Option<Shortage>) -> bool,
    ) -> Result<Reply> {
        let mut events = self.core.subscribe()?;
        loop {
            match self.core.execute(command.clone()).await? {
                Reply::Later(Later(reason)) if waits(reason) => {}
                reply => return Ok(reply),
            }
            events.wait_for(|event| matches!(event, Event::Swarm | Event::Link)).await?;
        }
    }

    /// The first answer that `is_wanted`.
    async fn until<T: TryFrom<Answer>>(
        &self,
        query: Query,
        is_wanted: impl Fn(&T) -> bool,
    ) -> Result<T> {
        let mut answers = std::pin::pin!(listening::answers(self.core.clone(), query));
        loop {
            let answer = expected(answers.try_next().await?.ok_or(()).map_err(stopped)?)?;
            if is_wanted(&answer) {
                return Ok(answer);
            }
        }
    }
}

/// After a while, keeps saying what is waited for: the shortage if there is one, or else `usual`.
async fn tell_if_slow<T>(
    steps: &Steps,
    mut reason: watch::Receiver<Option<Shortage>>,
    usual: &str,
) -> T {
    sleep(QUIET).await;
    loop {
        let text = reason.borrow_and_update().map_or(usual.into(), |shortage| shortage.to_string());
        steps.send_replace(Some(Preparing::Waiting(text)));
        if reason.changed().await.is_err() {
            return std::future::pending().await;
        }
    }
}

/// The name that was given, or else the machine's.
fn device_name(given: Option<String>) -> Result<String> {
    let name = given.unwrap_or_else(crate::platform::process::host_name).trim().to_owned();
    if !(1..=MAX_NAME_LEN).contains(&name.len()) {
        let message =
            format!("a device's name must have 1 to {MAX_NAME_LEN} bytes: give one with --name");
        return Err(Error::new(ErrorKind::Usage, message));
    }
    Ok(name)
}
