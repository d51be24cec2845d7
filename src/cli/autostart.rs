//! `autostart`: a file that has the desktop run this home's node at login.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use serde_json::json;

use super::context::Context;
use super::input;
use crate::platform::process::{login_file, login_text};
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::store::Home;

const RELAYING: &str = "A node that relays for others helps the swarm. But anyone can then see its \
    address and when it is online, and whoever holds a link of yours can match that with the link.";

pub(super) fn run(
    Context { home, output, settings }: &Context,
    is_on: bool,
    unlisted: bool,
) -> Result<()> {
    let file =
        file().ok_or(Error::new(ErrorKind::Usage, "this user has no folder for settings"))?;
    if is_on && home.is_locked() {
        let message =
            "nobody could be asked for this home's passphrase at login: start `spores ui` yourself";
        return Err(Error::new(ErrorKind::Locked, message));
    }
    let mut unlisted = unlisted || settings.unlisted || settings.proxy().is_some();
    if is_on && !unlisted {
        output.warn(RELAYING);
        unlisted =
            input::is_attended(*output) && !input::confirm(*output, "Relay for others?", false)?;
    }
    let done = match is_on {
        true => text(home, unlisted).and_then(|text| write(&file, &text)),
        false if file.exists() => fs::remove_file(&file),
        false => Ok(()),
    };
    done.explain(ErrorKind::System, format!("cannot change {}", file.display()))?;
    let line = match is_on {
        true => format!(
            "From your next login on, {} starts the node. {}",
            file.display(),
            if unlisted {
                "It is unlisted, and relays for nobody."
            } else {
                "It relays for others; with --unlisted it would not."
            }
        ),
        false => "The node no longer starts at login.".into(),
    };
    output.result(
        &json!({ "event": "autostart", "on": is_on, "unlisted": is_on && unlisted, "path": file.to_string_lossy() }),
        line,
    );
    Ok(())
}

/// Else the next login would start a new device in a home that was wiped.
pub(super) fn remove_for(home: &Home) {
    let is_its = |file: &PathBuf| {
        fs::read_to_string(file).ok().is_some_and(|found| {
            [false, true]
                .into_iter()
                .any(|unlisted| text(home, unlisted).is_ok_and(|own| own == found))
        })
    };
    file().filter(is_its).map(fs::remove_file);
}

fn file() -> Option<PathBuf> {
    directories::BaseDirs::new().map(|user| login_file(&user))
}

fn text(home: &Home, unlisted: bool) -> io::Result<String> {
    let (program, home) = (std::env::current_exe()?, std::path::absolute(home.root())?);
    let text = program
        .to_str()
        .zip(home.to_str())
        .and_then(|(program, home)| login_text(program, home, unlisted));
    text.ok_or_else(|| {
        io::Error::other(
            "the path of this program or of its home has a character that cannot be quoted there",
        )
    })
}

fn write(file: &Path, text: &str) -> io::Result<()> {
    file.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(file, text))
}
