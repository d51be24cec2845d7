//! This process, its terminal, and the programs around it.

use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, setrlimit};

/// Whether the program, given no argument, takes it for a double click.
pub(crate) const IS_CLICKED: bool = false;
/// The user's terminal, whatever standard input is.
pub(crate) const TERMINAL: &str = "/dev/tty";
/// What ends typed input.
pub(crate) const END_OF_INPUT: &str = "Ctrl-D";

pub(crate) fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

pub(crate) fn user_id() -> Option<u32> {
    Some(rustix::process::geteuid().as_raw())
}

/// How many files it may have open, once it has asked for so many.
pub(crate) fn allow_files(wanted: u64) -> u64 {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.map_or(wanted, |most| most.min(wanted));
    if current.is_some_and(|current| current < wanted) {
        setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum }).ok();
    }
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// A crash then writes no keys to disk. On Linux, the user's other programs cannot read them either.
pub(crate) fn forbid_core_dumps() {
    setrlimit(Resource::Core, Rlimit { current: Some(0), ..getrlimit(Resource::Core) }).ok();
    // A system that pipes its dumps to a collector ignores that limit.
    #[cfg(target_os = "linux")]
    rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable).ok();
}

/// A future that ends when the user or the system asks the process to. From this call on, that does not
/// end it.
#[cfg(feature = "cli")]
pub(crate) fn interruption() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// Whether more is typed or pasted within this time; `None` if that cannot be told.
pub(crate) fn has_more_input(within: Duration) -> Option<bool> {
    let (stdin, within) = (io::stdin(), Timespec::try_from(within).ok()?);
    let mut waiting = [PollFd::new(&stdin, PollFlags::IN)];
    poll(&mut waiting, Some(&within)).ok()?;
    // macOS cannot poll every terminal.
    (!waiting[0].revents().contains(PollFlags::NVAL)).then(|| !waiting[0].revents().is_empty())
}

pub(crate) fn discard_input() {
    rustix::termios::tcflush(io::stdin(), rustix::termios::QueueSelector::IFlush).ok();
}

/// The command that shows the file in the user's browser.
pub(crate) fn browser(file: &Path) -> Command {
    let mut opener = Command::new(if cfg!(target_os = "macos") { "open" } else { "xdg-open" });
    // In a group of its own, or Ctrl-C here would end the browser too.
    opener.arg(file).process_group(0);
    opener
}

pub(crate) fn set_frozen(child: &Child, is_frozen: bool) -> io::Result<()> {
    Ok(kill_process(Pid::from_child(child), if is_frozen { Signal::STOP } else { Signal::CONT })?)
}

/// Where a file has a program run when its user logs in.
#[cfg(feature = "cli")]
pub(crate) fn login_file(user: &directories::BaseDirs) -> PathBuf {
    match cfg!(target_os = "macos") {
        true => user.home_dir().join("Library/LaunchAgents/spores.plist"),
        false => user.config_dir().join("autostart/spores.desktop"),
    }
}

/// Its content, which runs the node of this home. `None` for a path that it cannot quote.
pub(crate) fn login_text(program: &str, home: &str, unlisted: bool) -> Option<String> {
    let is_plain =
        |path: &str| !path.contains(|c: char| c.is_control() || "\"`$\\%<>&".contains(c));
    let (launchd, desktop) = (
        include_str!("../../../packaging/spores.plist"),
        "[Desktop Entry]\nType=Application\nName=SPORES\n",
    );
    let (argument, flag) =
        if unlisted { ("<string>--unlisted</string>", " --unlisted") } else { ("", "") };
    (is_plain(program) && is_plain(home)).then(|| match cfg!(target_os = "macos") {
        true => launchd
            .replace("<string>node</string>", &format!("<string>node</string>{argument}"))
            .replace(
                "<string>/usr/local/bin/spores</string>",
                &format!(
                    "<string>{program}</string><string>--home</string><string>{home}</string>"
                ),
            ),
        false => format!("{desktop}Exec=\"{program}\" --home \"{home}\" node{flag}\n"),
    })
}
