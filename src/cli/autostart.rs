//! `autostart`: a file that has the desktop run this home's node at login.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use serde_json::json;

use super::context::Context;
use crate::platform::process::{login_file, login_text};
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::store::Home;

pub(super) fn run(Context { home, output, .. }: &Context, is_on: bool) -> Result<()> {
    let file =
        file().ok_or(Error::new(ErrorKind::Usage, "this user has no folder for settings"))?;
    if is_on && home.is_locked() {
        let message =
            "nobody could be asked for this home's passphrase at login: start `spores ui` yourself";
        return Err(Error::new(ErrorKind::Locked, message));
    }
    let done = match is_on {
        true => text(home).and_then(|text| write(&file, &text)),
        false if file.exists() => fs::remove_file(&file),
        false => Ok(()),
    };
    done.explain(ErrorKind::System, format!("cannot change {}", file.display()))?;
    let line = match is_on {
        true => format!(
            "From your next login on, {} starts the node. It relays for others, and so shows when you \
             are online, unless you set unlisted = true.",
            file.display()
        ),
        false => "The node no longer starts at login.".into(),
    };
    output.result(
        &json!({ "event": "autostart", "on": is_on, "path": file.to_string_lossy() }),
        line,
    );
    Ok(())
}

/// Else the next login would start a new device in a home that was wiped.
pub(super) fn remove_for(home: &Home) {
    let is_its = |file: &PathBuf| {
        fs::read_to_string(file).ok().is_some_and(|found| text(home).is_ok_and(|own| own == found))
    };
    file().filter(is_its).map(fs::remove_file);
}

fn file() -> Option<PathBuf> {
    directories::BaseDirs::new().map(|user| login_file(&user))
}

fn text(home: &Home) -> io::Result<String> {
    let (program, home) = (std::env::current_exe()?, std::path::absolute(home.root())?);
    let text =
        program.to_str().zip(home.to_str()).and_then(|(program, home)| login_text(program, home));
    text.ok_or_else(|| {
        io::Error::other(
            "the path of this program or of its home has a character that cannot be quoted there",
        )
    })
}

fn write(file: &Path, text: &str) -> io::Result<()> {
    file.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(file, text))
}
