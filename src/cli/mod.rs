//! The command line: a client of the control socket.

mod args;
mod autostart;
mod contact;
mod context;
mod demo;
mod destination;
mod display;
mod doctor;
mod earlier;
mod environment;
mod first_use;
mod follow;
mod inbox;
mod input;
#[cfg(feature = "lab")]
mod lab;
mod listing;
mod mail;
mod manual;
mod node;
mod outlet;
mod output;
mod passphrase;
mod receive;
mod send;
mod session;
mod signals;
mod source;
mod squad;
mod swarm;
#[cfg(feature = "ui")]
mod ui;
mod values;
mod wipe;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use args::{
    Arguments, Command, GuardsCommand, HistoryCommand, JoinArguments, SquadCommand, SwarmCommand,
};
use context::Context;
use output::Output;

use crate::daemon::{Settings, system};
use crate::platform::process;
use crate::protocol::error::{Error, ErrorKind, Result};
use crate::store::Home;

/// Runs the `spores` command. It is not part of the library's interface.
pub fn main() -> ExitCode {
    let (output, result) = match Arguments::try_parse_from(words()) {
        Ok(arguments) => {
            let output = Output::new(arguments.json);
            (output, run(arguments, output))
        }
        Err(error) if error.use_stderr() && std::env::args_os().any(|word| word == "--json") => {
            let text = error.to_string();
            let cause = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
            let cause = cause.split_whitespace().collect::<Vec<_>>().join(" ");
            (Output::new(true), Err(Error::new(ErrorKind::Usage, cause)))
        }
        Err(error) => error.exit(),
    };
    let Err(error) = result else { return ExitCode::SUCCESS };
    output.error(&error);
    ExitCode::from(match error.kind() {
        ErrorKind::Usage
        | ErrorKind::BadSetting
        | ErrorKind::BadPath
        | ErrorKind::BadTicket
        | ErrorKind::UnknownContact
        | ErrorKind::UnknownTransfer => 2,
        ErrorKind::Timeout => 3,
        _ => 1,
    })
}

fn run(arguments: Arguments, output: Output) -> Result<()> {
    let home = arguments.home.map_or_else(default_home, Ok)?;
    if arguments.command.uses_home() {
        process::forbid_core_dumps();
    }
    // It must work whatever the state of the home and its settings.
    if let Command::Wipe { yes } = arguments.command {
        return system::runtime()?.block_on(wipe::run(output, Home::new(&home), yes));
    }
    let mut settings = Settings::load(&home)?;
    match &arguments.command {
        Command::Node(flags) => node::apply_flags(flags, &mut settings)?,
        Command::Join(JoinArguments { local, .. })
        | Command::Squad(SquadCommand::Join { local, .. }) => settings.local |= local,
        #[cfg(feature = "ui")]
        Command::Ui(flags) => settings.local |= flags.local,
        _ => {}
    }
    start_logging(&settings);
    // Without them the node still runs, with fewer connections.
    process::allow_files(environment::WANTED_FILES);
    if let Some(warning) = environment::ignored_proxy()
        .filter(|_| arguments.command.joins_in() && settings.proxy().is_none())
    {
        output.warn(output::sentence(&warning));
    }
    let context = Context { home: Home::new(&home), settings, output };
    match arguments.command {
        // A health check tells nothing that is locked away.
        Command::Status { check: true } | Command::Passphrase(_) | Command::Autostart { .. } => {}
        #[cfg(feature = "ui")]
        Command::Ui(_) => drop(passphrase::unlock_by_file(&context)?),
        ref command if command.uses_home() => passphrase::unlock(&context)?,
        _ => {}
    }
    system::runtime()?.block_on(async {
        match arguments.command {
            Command::Demo(arguments) => demo::run(&context, arguments).await,
            #[cfg(feature = "ui")]
            Command::Ui(arguments) => ui::run(&context, arguments).await,
            Command::Completions { shell } => manual::completions(shell),
            Command::Manual { folder } => manual::man_pages(&folder),
            Command::Node(_) => node::run(&context).await,
            Command::Join(arguments) => swarm::join(&context, arguments).await,
            Command::Swarm(SwarmCommand::Invite { addresses }) => {
                swarm::invite(&context, addresses).await
            }
            Command::Send(arguments) => send::run(&context, arguments).await,
            Command::Receive(arguments) => receive::run(&context, arguments).await,
            Command::Inbox(arguments) => inbox::run(&context, arguments).await,
            Command::Answer(arguments) => send::answer(&context, arguments).await,
            Command::Contact(command) => contact::run(&context, command).await,
            Command::Import { source } => send::import(&context, &source).await,
            Command::Squad(command) => squad::run(&context, command).await,
            #[cfg(feature = "lab")]
            Command::Lab(arguments) => lab::run(&context, *arguments).await,
            Command::Guards(GuardsCommand::Reset) => node::reset_guards(&context).await,
            Command::Status { check: false } => node::status(&context).await,
            Command::Status { check: true } => node::check(&context).await,
            Command::Passphrase(command) => passphrase::run(&context, command).await,
            Command::History(HistoryCommand::Clear) => mail::clear(&context).await,
            Command::Wipe { .. } => unreachable!("it is dealt with above"),
            Command::Autostart { state, unlisted } => {
                autostart::run(&context, state == "on", unlisted)
            }
            Command::Doctor => doctor::run(&context).await,
            Command::Wait { id, timeout } => follow::wait(&context, &id, timeout).await,
            Command::Cancel { id } => follow::cancel(&context, &id).await,
        }
    })
}

/// A double click gives no argument, and means the page.
fn words() -> Vec<std::ffi::OsString> {
    let mut words = Vec::from_iter(std::env::args_os());
    words.extend(
        (process::IS_CLICKED && cfg!(feature = "ui") && words.len() == 1).then(|| "ui".into()),
    );
    words
}

fn default_home() -> Result<PathBuf> {
    let folders = directories::ProjectDirs::from("", "", "spores");
    let missing =
        || Error::new(ErrorKind::Usage, "this user has no data folder: give one with --home");
    folders.map(|folders| folders.data_local_dir().into()).ok_or_else(missing)
}

/// Only this crate's own lines are shown: libp2p's name peers and addresses.
fn start_logging(settings: &Settings) {
    let lines =
        tracing_subscriber::fmt::layer().with_writer(std::io::stderr).log_internal_errors(false);
    tracing_subscriber::registry()
        .with(lines)
        .with(Targets::new().with_target("spores", settings.log))
        .init();
}
