//! This process, its terminal, and the programs around it.

use std::io;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::Duration;

pub(crate) const IS_CLICKED: bool = true;
pub(crate) const TERMINAL: &str = "CONIN$";
pub(crate) const END_OF_INPUT: &str = "Ctrl-Z and Enter";

pub(crate) fn host_name() -> String {
    std::env::var("COMPUTERNAME").unwrap_or_default()
}

pub(crate) fn user_id() -> Option<u32> {
    None
}

pub(crate) fn allow_files(_: u64) -> u64 {
    u64::MAX
}

/// Windows keeps the memory of a crashed program only where an administrator has asked for that.
pub(crate) fn forbid_core_dumps() {}

#[cfg(feature = "cli")]
pub(crate) fn interruption() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::windows::{ctrl_break, ctrl_c, ctrl_close, ctrl_shutdown};
    let (mut interrupt, mut stop, mut close, mut shutdown) =
        (ctrl_c()?, ctrl_break()?, ctrl_close()?, ctrl_shutdown()?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = stop.recv() => {}
            _ = close.recv() => {}
            _ = shutdown.recv() => {}
        }
    })
}

pub(crate) fn has_more_input(_: Duration) -> Option<bool> {
    None
}

pub(crate) fn discard_input() {}

pub(crate) fn browser(file: &Path) -> Command {
    let mut opener = Command::new("explorer.exe");
    opener.arg(std::path::absolute(file).unwrap_or(file.into()));
    opener
}

pub(crate) fn set_frozen(_: &Child, _: bool) -> io::Result<()> {
    Err(io::Error::new(io::ErrorKind::Unsupported, "Windows cannot freeze a process"))
}

#[cfg(feature = "cli")]
pub(crate) fn login_file(user: &directories::BaseDirs) -> PathBuf {
    user.config_dir().join(r"Microsoft\Windows\Start Menu\Programs\Startup\spores.cmd")
}

/// Code page 65001 is UTF-8.
pub(crate) fn login_text(program: &str, home: &str, unlisted: bool) -> Option<String> {
    let flag = if unlisted { " --unlisted" } else { "" };
    let is_plain = |path: &str| !path.contains(|c: char| c.is_control() || "\"%".contains(c));
    let start = format!("@start \"SPORES\" /min \"{program}\" --home \"{home}\\.\" node{flag}");
    (is_plain(program) && is_plain(home)).then(|| format!("@chcp 65001 >nul\r\n{start}\r\n"))
}
