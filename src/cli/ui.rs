//! `ui`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::Stdio;

use futures::future::OptionFuture;
use serde_json::json;
use tempfile::{NamedTempFile, TempPath};

use super::args::UiArguments;
use super::context::Context;
use super::session::Session;
use super::signals::interruption;
use super::{passphrase, wipe};
use crate::daemon::RunMode;
use crate::platform::process::browser;
use crate::protocol::error::{ErrorKind, Explain, Result};
use crate::ui::{Server, Wish, Wishes};

/// For the page to be answered before the command ends.
const LAST_ANSWER: std::time::Duration = std::time::Duration::from_millis(500);

pub(super) async fn run(context: &Context, arguments: UiArguments) -> Result<()> {
    let (output, interrupted) = (context.output, interruption()?);
    let folder = std::path::absolute(arguments.out.unwrap_or_else(downloads));
    let folder = folder.explain(ErrorKind::BadPath, "cannot use --out")?;
    let (server, wishes) = Server::bind(
        &context.home,
        context.settings.core().policy,
        arguments.port.unwrap_or(0),
        folder,
    )
    .await?;
    // A home that is still locked is unlocked on the page.
    let open_session =
        context.home.vault().is_ok().then(|| Session::open_as(context, RunMode::Inviting));
    let session = OptionFuture::from(open_session).await.transpose()?;
    let url = server.url();
    output.say("The page is at this address. Whoever has it can act as you, so show it to nobody:");
    output.result(&json!({ "event": "ready", "url": url }), &url);
    output.say(match session.as_ref().is_none_or(Session::is_temporary) {
        true => "Transfers move while this command runs. Ctrl-C stops it; they go on when it runs again.",
        false => "Ctrl-C closes the page. The node goes on.",
    });
    let signpost = (!arguments.no_open && !output.is_json).then(|| open(context, &url));
    if let Some(Err(error)) = &signpost {
        output
            .say(format_args!("No browser could be opened ({error}): open the address yourself."));
    }
    tokio::select! {
        () = interrupted => Ok(()),
        result = keep_node(context, session, wishes) => result,
        result = server.run() => result,
    }
}

/// Has a node run once the home is unlocked, and grants the page's wishes. It ends with the home.
async fn keep_node<'a>(
    context: &'a Context,
    mut session: Option<Session<'a>>,
    mut wishes: Wishes,
) -> Result<()> {
    loop {
        let has_stopped = async {
            let temporary = session
                .as_ref()
                .filter(|session| session.is_temporary() || session.own_node.is_some());
            let mut checkup = temporary.map(|session| session.client.checkup());
            match OptionFuture::from(checkup.as_mut().map(|checkup| checkup.until(|_| false))).await
            {
                Some(Err(error)) if error.kind() == ErrorKind::NoNode => {}
                // The page says so, and goes on when the user starts that node again.
                _ => std::future::pending().await,
            }
        };
        let wished = tokio::select! {
            () = has_stopped => None,
            Some(wished) = wishes.recv() => Some(wished),
        };
        let Some((wish, granting)) = wished else {
            OptionFuture::from(session.as_mut().map(Session::reopen)).await.transpose()?;
            continue;
        };
        let result = match (wish, &mut session) {
            (Wish::Wipe, _) => {
                let result = wipe::erase(&context.home, Some(context)).await.map(drop);
                granting.send(result.clone()).ok();
                tokio::time::sleep(LAST_ANSWER).await;
                return result;
            }
            (_, None) => {
                Session::open_as(context, RunMode::Inviting).await.map(|open| session = Some(open))
            }
            (Wish::Start, Some(_)) => Ok(()),
            (Wish::Local, Some(session)) => Ok(session.go_local().await?),
            (Wish::Relay { maps_ports }, Some(session)) => Ok(session.relay(maps_ports).await?),
            (Wish::Passphrase(new), Some(session)) => {
                let had_own = session.own_node.take().is_some();
                let result = passphrase::apply(context, new.as_ref().map(|new| new.as_str())).await;
                if had_own {
                    session.reopen().await?;
                }
                result
            }
        };
        granting.send(result).ok();
    }
}

fn downloads() -> PathBuf {
    let Some(user) = directories::UserDirs::new() else { return ".".into() };
    user.download_dir().map_or_else(|| user.home_dir().join("Downloads"), Into::into)
}

/// Other users can read a command's arguments, so the browser is given a private file that leads on.
fn open(context: &Context, url: &str) -> io::Result<TempPath> {
    let mut signpost = NamedTempFile::with_suffix_in(".html", context.home.spool())?;
    write!(signpost, r#"<!doctype html><meta http-equiv="refresh" content="0; url={url}">"#)?;
    let signpost = signpost.into_temp_path();
    let mut opener = browser(&signpost);
    opener
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .map(|_| signpost)
}
