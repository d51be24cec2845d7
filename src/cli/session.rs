//! A command's client of the node of its home, which it starts if there is none.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::context::Context;
use crate::daemon::{self, Client, RunMode, Running, Settings, Stance, Watch};
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::protocol::node::Answer;

/// How long another process may hold the home without answering, as it starts or stops.
const HANDOVER: Duration = Duration::from_secs(10);
/// Between tries of the home's lock, which tells nobody when it is let go.
const LOCK_PAUSE: Duration = Duration::from_millis(50);
/// How long a command whose node has given way lets the other take the home's lock.
const COURTESY: Duration = Duration::from_millis(300);
/// A request is made of at most this many nodes.
const MAX_TAKEOVERS: usize = 4;

pub(super) struct Session<'a> {
    context: &'a Context,
    pub client: Client,
    /// Those of a node that this command starts.
    settings: Settings,
    /// What this command needs, and what the node gives.
    needs: RunMode,
    mode: RunMode,
    pub own_node: Option<Running>,
}

/// The running node of a home, or what was done in its absence.
enum Found<T> {
    Running(Client),
    Absent(T),
}

impl<'a> Session<'a> {
    pub async fn open(context: &'a Context) -> Result<Self> {
        Self::open_as(context, RunMode::Temporary).await
    }

    /// Another command's node gives way if it does not serve.
    pub async fn open_as(context: &'a Context, needs: RunMode) -> Result<Self> {
        Self::open_with(context, context.settings.clone(), needs).await
    }

    async fn open_with(
        context: &'a Context,
        mut settings: Settings,
        needs: RunMode,
    ) -> Result<Self> {
        settings.can_restart = true;
        let start = || daemon::launch(&context.home, settings.clone(), needs);
        let (client, limit) = (Client::of(&context.home), Instant::now() + HANDOVER);
        let is_safe = |stance: Stance| settings.proxy().is_none_or(|own| stance.proxy == Some(own));
        let serves = |stance @ Stance { mode, is_local, .. }| {
            mode == RunMode::Lasting
                || (mode >= needs && (is_local || !settings.local) && is_safe(stance))
        };
        loop {
            let own_node = match find_or(context, start).await? {
                Found::Running(_) => None,
                Found::Absent(node) => Some(node),
            };
            match client.stance().await {
                Ok(stance) if !serves(stance) && Instant::now() < limit => client.give_way().await,
                // The node that was found is on its way out.
                Err(error) if error.kind() == ErrorKind::NoNode && Instant::now() < limit => {}
                Ok(stance) if !is_safe(stance) => {
                    let message = "the node that runs on this home does not use the proxy that is set: restart it";
                    return Err(Error::new(ErrorKind::BadSetting, message));
                }
                stance => {
                    return Ok(Self {
                        context,
                        client,
                        settings,
                        needs,
                        mode: stance?.mode,
                        own_node,
                    });
                }
            }
            sleep(LOCK_PAUSE).await;
        }
    }

    /// With `detach`, the node must be one that outlives the command.
    pub async fn open_for_transfer(
        context: &'a Context,
        earlier: Option<Self>,
        detach: bool,
    ) -> Result<Self> {
        let session = Self::reuse(context, earlier).await?;
        if detach && session.is_temporary() {
            let message =
                "--detach needs a running node: start `spores node` first, or leave the flag out";
            return Err(Error::new(ErrorKind::NoNode, message));
        }
        Ok(session)
    }

    pub async fn reuse(context: &'a Context, earlier: Option<Self>) -> Result<Self> {
        match earlier {
            Some(session) => Ok(session),
            None => Self::open(context).await,
        }
    }

    /// Whether the node lasts only as long as some command, which need not be this one.
    pub fn is_temporary(&self) -> bool {
        self.mode != RunMode::Lasting
    }

    /// For requests that may be repeated. If a temporary node stops, this command finds or starts
    /// the next.
    pub async fn ask<T>(
        &mut self,
        mut request: impl AsyncFnMut(&Client) -> Result<T>,
    ) -> Result<T> {
        for _ in 1..MAX_TAKEOVERS {
            match request(&self.client).await {
                Err(error) if error.kind() == ErrorKind::NoNode && self.is_temporary() => {
                    self.reopen().await?
                }
                result => return result,
            }
        }
        request(&self.client).await
    }

    /// Call when the node has stopped.
    pub async fn reopen(&mut self) -> Result<()> {
        if self.own_node.as_ref().is_some_and(Running::wants_restart) {
            self.settings.resumes_relaying = false;
            self.needs = RunMode::Inviting;
        }
        if self.own_node.take().is_some() {
            sleep(COURTESY).await;
        }
        if !self.context.home.exists() {
            return Err(Error::new(ErrorKind::Cancelled, "the home has been wiped"));
        }
        *self = Self::open_with(self.context, self.settings.clone(), self.needs).await?;
        Ok(())
    }

    /// Has the node admit private addresses, unless it is one that lasts.
    pub async fn go_local(&mut self) -> Result<()> {
        if self.is_temporary() && !std::mem::replace(&mut self.settings.local, true) {
            self.reopen().await?;
        }
        Ok(())
    }

    /// Has this command run a node that relays, unless one that lasts runs already.
    #[cfg(feature = "ui")]
    pub async fn relay(&mut self, maps_ports: bool) -> Result<()> {
        if self.is_temporary() {
            self.settings.local |= self.client.stance().await?.is_local;
            self.settings.port_mapping |= maps_ports;
            self.settings.resumes_relaying = true;
            self.needs = RunMode::Lasting;
            self.reopen().await?;
        }
        Ok(())
    }

    /// The same as `open_as` for a node that lasts, with other settings than the command's.
    pub async fn open_lasting(context: &'a Context, settings: Settings) -> Result<Self> {
        Self::open_with(context, settings, RunMode::Lasting).await
    }

    pub fn context(&self) -> &'a Context {
        self.context
    }

    /// [`Watch::until`], which outlasts such a change of node.
    pub async fn until<T: TryFrom<Answer>>(
        &mut self,
        watch: &mut Watch<T>,
        mut is_wanted: impl FnMut(&T) -> bool,
    ) -> Result<T> {
        loop {
            let answer = match self.ask(async |_| watch.next().await).await {
                // It may have followed a node that another request has since seen give way.
                Err(error) if error.kind() == ErrorKind::NoNode => {
                    watch.next().await.or(Err(error))?
                }
                answer => answer?,
            };
            if is_wanted(&answer) {
                return Ok(answer);
            }
        }
    }
}

/// Finds the home's node, or else does `work`, which takes the home's lock.
async fn find_or<T>(context: &Context, work: impl Fn() -> Result<T>) -> Result<Found<T>> {
    let limit = Instant::now() + HANDOVER;
    loop {
        if let Some(client) = Client::find(&context.home)? {
            return Ok(Found::Running(client));
        }
        match work() {
            Err(error) if error.kind() == ErrorKind::HomeInUse && Instant::now() < limit => {
                sleep(LOCK_PAUSE).await;
            }
            result => return result.map(Found::Absent),
        }
    }
}

/// Does `work`, which takes the home's lock, once no node runs there. One that a command runs gives way.
pub(super) async fn without_node<T>(context: &Context, work: impl Fn() -> Result<T>) -> Result<T> {
    let limit = Instant::now() + HANDOVER;
    loop {
        let node = match find_or(context, &work).await? {
            Found::Running(node) => node,
            Found::Absent(done) => return Ok(done),
        };
        if node.stance().await.is_ok_and(|stance| stance.mode == RunMode::Lasting)
            || Instant::now() > limit
        {
            let message = "a node runs on this home: stop it for a moment, and try again";
            return Err(Error::new(ErrorKind::HomeInUse, message));
        }
        node.give_way().await;
        sleep(LOCK_PAUSE).await;
    }
}

/// A client of the home's node, or else of what it stored; and whether it is running.
pub(super) async fn find_or_read(context: &Context) -> Result<(Client, bool)> {
    let read = || {
        if !context.home.exists() {
            let home = context.home.root().display();
            let message =
                format!("no node has run on {home} yet: start with `spores join` or `spores node`");
            return Err(Error::new(ErrorKind::NoNode, message));
        }
        daemon::read_stored(&context.home, context.settings.clone())
    };
    Ok(match find_or(context, read).await? {
        Found::Running(client) => (client, true),
        Found::Absent(client) => (client, false),
    })
}
