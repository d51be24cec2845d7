//! `ui`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde_json::json;
use tempfile::NamedTempFile;

use super::args::UiArguments;
use super::context::Context;
use super::session::Session;
use super::signals::interruption;
use crate::daemon::RunMode;
use crate::protocol::error::{ErrorKind, Explain, Result};
use crate::ui::{Server, Wish};

const OPENER: &str = if cfg!(target_os = "macos") { "open" } else { "xdg-open" };

pub(super) async fn run(context: &Context, arguments: UiArguments) -> Result<()> {
    let (output, interrupted) = (context.output, interruption()?);
    let folder = std::path::absolute(arguments.out.unwrap_or_else(downloads));
    let folder = folder.explain(ErrorKind::BadPath, "cannot use --out")?;
    let (server, mut wishes) = Server::bind(
        &context.home,
        context.settings.core().policy,
        arguments.port.unwrap_or(0),
        folder,
    )
    .await?;
    let mut session = Session::open_as(context, RunMode::Inviting).await?;
    let url = server.url();
    output.say("The page is at this address. Whoever has it can act as you, so show it to nobody:");
    output.result(&json!({ "event": "ready", "url": url }), &url);
    output.say(match session.is_temporary() {
        true => "Transfers move while this command runs. Ctrl-C stops it; they go on when it runs again.",
        false => "Ctrl-C closes the page. The node goes on.",
    });
    let signpost = (!arguments.no_open && !output.is_json).then(|| open(context, &url));
    if let Some(Err(error)) = &signpost {
        output
            .say(format_args!("No browser could be opened ({error}): open the address yourself."));
    }
    let keep_node = async {
        loop {
            let mut checkup = session.client.checkup();
            let has_stopped = async {
                match checkup.until(|_| false).await {
                    Err(error) if error.kind() == ErrorKind::NoNode && session.is_temporary() => {}
                    // The page says so, and goes on when the user starts that node again.
                    _ => std::future::pending().await,
                }
            };
            tokio::select! {
                () = has_stopped => session.reopen().await?,
                Some((wish, _granted)) = wishes.recv() => match wish {
                    Wish::Local => session.go_local().await?,
                    Wish::Relay { maps_ports } => session.relay(maps_ports).await?,
                },
            }
        }
    };
    tokio::select! {
        () = interrupted => Ok(()),
        result = keep_node => result,
        result = server.run() => result,
    }
}

fn downloads() -> PathBuf {
    let Some(user) = directories::UserDirs::new() else { return ".".into() };
    user.download_dir().map_or_else(|| user.home_dir().join("Downloads"), Into::into)
}

/// Other users can read a command's arguments, so the browser is given a private file that leads on.
fn open(context: &Context, url: &str) -> io::Result<NamedTempFile> {
    let mut signpost = NamedTempFile::with_suffix_in(".html", context.home.spool())?;
    write!(signpost, r#"<!doctype html><meta http-equiv="refresh" content="0; url={url}">"#)?;
    let mut opener = Command::new(OPENER);
    opener.arg(signpost.path()).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    // In a group of its own, or Ctrl-C here would end the browser too.
    std::os::unix::process::CommandExt::process_group(&mut opener, 0).spawn().map(|_| signpost)
}
