//! `passphrase`, and how every other command comes by it.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};

use serde_json::json;
use zeroize::Zeroizing;

use super::args::PassphraseCommand;
use super::context::Context;
use super::session::without_node;
use crate::daemon;
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::store::locking;

const VARIABLE: &str = "SPORES_PASSPHRASE_FILE";
const MAX_LEN: usize = 4096;
/// In characters.
const SHORT: usize = 12;
const TRIES: usize = 3;
const NO_RECOVERY: &str = "A passphrase that is lost cannot be recovered, and this device's keys, \
    links and contacts are lost with it.";

type Passphrase = Zeroizing<String>;

pub(super) async fn run(context: &Context, command: PassphraseCommand) -> Result<()> {
    let (output, was_locked) = (context.output, context.home.is_locked());
    let PassphraseCommand::Set { new } = command else {
        unlock(context)?;
        apply(context, None).await?;
        output.result(
            &json!({ "event": "passphrase_removed" }),
            "This home has no passphrase, and is not encrypted.",
        );
        return Ok(());
    };
    was_locked.then(|| unlock(context)).transpose()?;
    output.warn(NO_RECOVERY);
    let passphrase = match new.or(named_file().filter(|_| !was_locked)) {
        Some(file) => read(&file)?,
        None if !io::stdin().is_terminal() => read("-".as_ref())?,
        None => ask_twice(context)?,
    };
    apply(context, Some(&passphrase)).await?;
    let line = if was_locked {
        "The passphrase is changed."
    } else {
        "This home is encrypted. Received files are not."
    };
    output.result(&json!({ "event": "passphrase_set" }), line);
    if passphrase.chars().count() < SHORT {
        output
            .warn("It is short, and a thief can try millions a day: five random words are safer.");
    }
    if !(context.settings.join.is_empty() && context.settings.announce.is_empty()) {
        output.warn("The settings are not encrypted, and they name addresses.");
    }
    Ok(())
}

/// Gives an unlocked home this passphrase, or none.
pub(super) async fn apply(context: &Context, passphrase: Option<&str>) -> Result<()> {
    let open = || daemon::open_for_conversion(&context.home, context.settings.clone());
    match (context.home.vault()?, passphrase) {
        (_, Some(new)) if new.trim().is_empty() || new.contains(['\n', '\r']) => {
            Err(Error::new(ErrorKind::Usage, "a passphrase is one line, and is not empty"))
        }
        (None, None) => Ok(()),
        (None, Some(new)) => locking::lock(without_node(context, open).await?, new),
        (Some(vault), Some(new)) => locking::change_passphrase(&vault, new),
        (Some(vault), None) => {
            locking::remove_passphrase(without_node(context, open).await?, &vault)
        }
    }
}

pub(super) fn unlock(context: &Context) -> Result<()> {
    if unlock_by_file(context)? {
        return Ok(());
    }
    for _ in 1..TRIES {
        match context.home.unlock(&ask(context, "Passphrase:")?) {
            Err(error) if error.kind() == ErrorKind::WrongPassphrase => {
                context.output.warn("That is not it.")
            }
            result => return result,
        }
    }
    context.home.unlock(&ask(context, "Passphrase:")?)
}

/// False if the home is locked, and no file is named.
pub(super) fn unlock_by_file(Context { home, output, .. }: &Context) -> Result<bool> {
    match (home.is_locked(), named_file()) {
        (true, Some(file)) => home.unlock(&read(&file)?).map(|()| true),
        (false, Some(_)) => {
            output.warn(format_args!("{VARIABLE} is set, but this home is not encrypted: `spores passphrase set` does that."));
            Ok(true)
        }
        (is_locked, None) => Ok(!is_locked),
    }
}

fn named_file() -> Option<PathBuf> {
    std::env::var_os(VARIABLE).filter(|name| !name.is_empty()).map(Into::into)
}

/// Without the line break that an editor or `echo` adds.
fn read(file: &Path) -> Result<Passphrase> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(MAX_LEN + 1));
    let mut read = || {
        let source: Box<dyn Read> =
            if file == "-" { Box::new(io::stdin()) } else { Box::new(File::open(file)?) };
        let is_whole = source.take(MAX_LEN as u64 + 1).read_to_end(&mut bytes)? <= MAX_LEN;
        let text = Zeroizing::new(crate::protocol::text::decode(&bytes));
        // Bytes that are no text would all count as one character.
        let is_text = is_whole && !text.contains(char::REPLACEMENT_CHARACTER);
        is_text.then(|| text.trim_end_matches(['\n', '\r']).to_owned().into()).ok_or_else(|| {
            io::Error::other("it must be one line of up to 4,096 bytes, in UTF-8 or UTF-16")
        })
    };
    // The name is not shown: by mistake it may be the passphrase itself.
    let source = if file == "-" { "standard input" } else { "the file that was named" };
    read().explain(ErrorKind::BadPath, format!("cannot read the passphrase from {source}"))
}

/// At the terminal, even while standard input is a pipe.
fn ask(context: &Context, question: &str) -> Result<Passphrase> {
    let home = context.home.root().display();
    let message = format!(
        "{home} needs a passphrase, and there is nobody to ask: put it in a file, and name that in {VARIABLE}"
    );
    let may_ask =
        !context.output.is_json && (io::stdin().is_terminal() || io::stderr().is_terminal());
    let answer = may_ask.then(|| rpassword::prompt_password(format!("{question} ")).ok()).flatten();
    answer.map(Zeroizing::new).ok_or(Error::new(ErrorKind::Locked, message))
}

fn ask_twice(context: &Context) -> Result<Passphrase> {
    let (first, second) = (ask(context, "New passphrase:")?, ask(context, "The same again:")?);
    let differs = Error::new(ErrorKind::Usage, "the two differ: nothing was changed");
    (first == second).then_some(first).ok_or(differs)
}
