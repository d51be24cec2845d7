//! `wipe`.

use std::path::PathBuf;
use std::time::Duration;

use serde_json::json;
use tokio::time::{Instant, sleep, timeout};

use super::context::Context;
use super::output::Output;
use super::{autostart, input, passphrase};
use crate::daemon::{self, Client, RunMode, Running, Settings};
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::store::{Home, wiping};

/// A node that takes longer has the keys erased from under it.
const ANSWER_LIMIT: Duration = Duration::from_secs(1);
const STOP_LIMIT: Duration = Duration::from_secs(6);
const LOCK_PAUSE: Duration = Duration::from_millis(50);

pub(super) struct Wiped {
    /// The swarm and the other sides know that all has ended.
    is_withdrawn: bool,
    /// What is in the home's folder, and is not ours.
    left: Vec<PathBuf>,
}

pub(super) async fn run(output: Output, home: Home, is_agreed: bool) -> Result<()> {
    let root = home.root().display().to_string();
    if !wiping::is_home(&home) {
        let object = json!({ "event": "wiped", "withdrawn": true, "left": [] });
        output.result(&object, format_args!("{root} holds no device: nothing was erased."));
        return Ok(());
    }
    let question =
        format!("Erase {root} for good: its keys, links, contacts, settings and open transfers?");
    if !is_agreed && !input::confirm(output, &question, false)? {
        return Err(Error::new(ErrorKind::Cancelled, "nothing was erased"));
    }
    // With settings that cannot be read, a node might not use the proxy that they name.
    let context = Settings::load(home.root()).ok().map(|settings| Context {
        home: home.clone(),
        settings,
        output,
    });
    let Wiped { is_withdrawn, left } = erase(&home, context.as_ref()).await?;
    let left = Vec::from_iter(left.iter().map(|path| path.to_string_lossy()));
    let object = json!({ "event": "wiped", "withdrawn": is_withdrawn, "left": left });
    output.result(
        &object,
        "The home is erased. Received files stay. If this device was in a squad, run `spores squad remove` on another of yours.",
    );
    if !is_withdrawn {
        output.say(
            "Not all links may have been withdrawn, but none leads to a key any more. A download that \
             was under way may have left a hidden folder, .spores-ID.part, where it was to go.",
        );
    }
    left.iter().for_each(|path| output.say(format_args!("Left, since it is not ours: {path}")));
    Ok(())
}

/// The keys go first. A node then withdraws the links from its memory.
pub(super) async fn erase(home: &Home, context: Option<&Context>) -> Result<Wiped> {
    let (failure, node) = (format!("cannot erase {}", home.root().display()), Client::of(home));
    let own_node = match context.filter(|_| !matches!(Client::find(home), Ok(Some(_)))) {
        Some(context) => start_if_needed(context).await.ok(),
        None => None,
    };
    let has_nothing_open = matches!(own_node, Some(None));
    let has_answered = matches!(timeout(ANSWER_LIMIT, node.erase_keys()).await, Ok(Ok(())));
    wiping::erase_keys(home).explain(ErrorKind::Store, &failure)?;
    autostart::remove_for(home);
    let limit = Instant::now() + STOP_LIMIT;
    let is_told = has_answered && timeout(STOP_LIMIT, node.await_withdrawal()).await == Ok(true);
    drop(own_node);
    let is_in_use = || home.lock().is_err_and(|error| error.kind() == ErrorKind::HomeInUse);
    while is_in_use() && Instant::now() < limit {
        sleep(LOCK_PAUSE).await;
    }
    let still_runs = is_in_use();
    let left = wiping::erase_rest(home).explain(ErrorKind::Store, failure)?;
    if still_runs {
        let message =
            "the home is erased, but its node does not stop, and has the keys in memory: end it";
        return Err(Error::new(ErrorKind::HomeInUse, message));
    }
    Ok(Wiped { is_withdrawn: is_told || has_nothing_open, left })
}

/// A node, if anything is open. It fails if the home cannot be read unasked.
async fn start_if_needed(context: &Context) -> Result<Option<Running>> {
    let Context { home, settings, .. } = context;
    if home.vault().is_err() {
        passphrase::unlock_by_file(context)?;
    }
    let stored = daemon::read_stored(home, settings.clone())?;
    let has_open = stored.status().get().await?.transfers.iter().any(|t| !t.state.has_ended());
    let is_needed = has_open || !stored.contacts().get().await?.is_empty();
    is_needed.then(|| daemon::launch(home, settings.clone(), RunMode::Temporary)).transpose()
}
