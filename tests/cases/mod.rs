//! One test program holds all of these, since each program takes long to link.

mod commands;
mod folders;
mod homes;
mod inboxes;
mod lab;
mod library;
mod limits;
mod links;
mod locks;
mod people;
mod repeats;
mod squads;
mod stranger;
mod streams;
mod transfers;
mod wiping;
mod wire;

use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use serde_json::Value;

use crate::support::{Home, Swarm, TCP, lines};

const MIB: u64 = 1 << 20;

impl Home {
    fn transfer(&self, id: &str) -> Value {
        let status = self.json(&["status"]);
        status["transfers"].as_array().unwrap().iter().find(|t| t["id"] == id).unwrap().clone()
    }

    fn lock(&self) {
        std::fs::write(self.passphrase(), "correct horse battery staple\n").unwrap();
        self.json(&["passphrase", "set"]);
    }

    fn bytes_done(&self, id: &str) -> u64 {
        self.transfer(id)["bytes_done"].as_u64().unwrap()
    }
}

/// Eight nodes that all know each other.
fn small_swarm() -> Swarm {
    let swarm = Swarm::start(8, &["--listen", TCP]);
    swarm.acquaint(7);
    swarm
}

fn lone_home() -> (tempfile::TempDir, Home) {
    let folder = tempfile::tempdir().unwrap();
    let home = Home(folder.path().join("home"));
    (folder, home)
}

/// Runs a command that must fail with this exit status and code, and returns its message.
#[track_caller]
fn failure(mut command: Command, status: i32, code: &str) -> String {
    let output = command.arg("--json").output().unwrap();
    let error: Value = lines(&output).pop().unwrap_or_default();
    let found = (output.status.code(), error["event"].as_str(), error["code"].as_str());
    assert_eq!(found, (Some(status), Some("error"), Some(code)), "{output:?}");
    error["message"].as_str().unwrap().into()
}

/// The line of `doctor` for one check.
fn finding(mut doctor: Command, check: &str) -> Value {
    let output = doctor.arg("--json").output().unwrap();
    lines(&output).into_iter().find(|line| line["check"] == check).unwrap()
}

/// Runs a command with `input` on its standard input.
fn feed(mut command: Command, input: &[u8]) -> Output {
    let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.spawn().unwrap();
    // It may rightly stop reading.
    child.stdin.take().unwrap().write_all(input).ok();
    child.wait_with_output().unwrap()
}

/// All that a command printed.
fn text(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into()
}

/// All that is under a folder, by path, with the content of each file.
fn tree(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = std::fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    let with_inner = |path: PathBuf| {
        tree(&path).into_iter().chain([(path.clone(), std::fs::read(path).unwrap_or_default())])
    };
    paths.flat_map(with_inner).collect()
}

fn names_in(folder: &str) -> Vec<String> {
    let entries = std::fs::read_dir(folder).unwrap();
    let mut names: Vec<_> =
        entries.map(|entry| entry.unwrap().file_name().to_string_lossy().into_owned()).collect();
    names.sort();
    names
}
