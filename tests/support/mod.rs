//! Real `spores` processes on loopback, for the tests and the benchmark.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use sha2::{Digest, Sha256};
use tempfile::TempDir;

pub const TCP: &str = "/ip4/127.0.0.1/tcp/0";
/// Only there so that a broken build fails instead of hanging.
const PATIENCE: Duration = Duration::from_secs(240);

#[derive(Clone)]
pub struct Home(pub PathBuf);

impl Home {
    /// The command on this home, untouched by the developer's own settings.
    pub fn command(&self, arguments: &[&str]) -> Command {
        // Another build can be measured beside this one.
        let binary = std::env::var_os("BINARY").unwrap_or(env!("CARGO_BIN_EXE_spores").into());
        let mut command =
            Command::new(if self.build().exists() { self.build().into() } else { binary });
        command.env_clear().arg("--home").arg(&self.0).args(arguments).stdin(Stdio::null());
        command.envs(
            self.passphrase().exists().then(|| ("SPORES_PASSPHRASE_FILE", self.passphrase())),
        );
        command
    }

    /// The file beside it, which every command is given if it is there.
    pub fn passphrase(&self) -> PathBuf {
        self.0.with_extension("passphrase")
    }

    /// The file beside it, which is run in the place of this build if it is there.
    pub fn build(&self) -> PathBuf {
        self.0.with_extension("build")
    }

    /// Runs a command with `--json`, which must succeed, and returns its last line.
    pub fn json(&self, arguments: &[&str]) -> Value {
        let output = self.command(arguments).arg("--json").output().unwrap();
        assert!(output.status.success(), "{arguments:?}: {output:?}");
        lines(&output).pop().unwrap()
    }

    pub fn number(&self, field: &str) -> u64 {
        self.json(&["status"])[field].as_u64().unwrap()
    }

    pub fn wait(&self, id: &str) -> Value {
        self.json(&["wait", id, "--timeout", &PATIENCE.as_secs().to_string()])
    }
}

/// A child that is killed when dropped.
pub struct Process(pub Child);

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        Self(command.stdout(Stdio::piped()).spawn().unwrap())
    }

    pub fn lines(&mut self) -> impl Iterator<Item = Value> + use<> {
        let lines = BufReader::new(self.0.stdout.take().unwrap()).lines();
        lines.map(|line| serde_json::from_str(&line.unwrap()).unwrap())
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

pub struct Node {
    pub home: Home,
    pub process: Process,
    pub address: String,
}

impl Node {
    pub fn start(home: Home, flags: &[&str]) -> Self {
        let mut process = Process::spawn(home.command(&["node", "--local", "--json"]).args(flags));
        let ready = process.lines().next().unwrap();
        assert_eq!(ready["event"], "ready", "{ready}");
        Self { home, process, address: ready["addresses"][0].as_str().unwrap().into() }
    }
}

/// Node 0 is the seed, 1 is Alice and 2 is Bob.
pub struct Swarm {
    pub nodes: Vec<Node>,
    folder: TempDir,
}

/// A transfer's id on each side.
pub struct Ids {
    pub upload: String,
    pub download: String,
}

impl Swarm {
    pub fn start(count: usize, flags: &[&str]) -> Self {
        let mut swarm = Self { nodes: Vec::new(), folder: tempfile::tempdir().unwrap() };
        for index in 0..count {
            let join = swarm.nodes.first().map(|seed| ["--join", &seed.address]);
            let flags: Vec<_> = flags.iter().copied().chain(join.into_iter().flatten()).collect();
            let node = Node::start(swarm.home(&index.to_string()), &flags);
            swarm.nodes.push(node);
        }
        swarm
    }

    pub fn acquaint(&self, relays: u64) {
        for node in &self.nodes {
            wait_until("a node knows enough relays", || node.home.number("relays_known") >= relays);
        }
    }

    pub fn path(&self, name: &str) -> String {
        self.folder.path().join(name).to_str().unwrap().into()
    }

    pub fn home(&self, name: &str) -> Home {
        Home(self.path(name).into())
    }

    pub fn alice(&self) -> &Home {
        &self.nodes[1].home
    }

    pub fn bob(&self) -> &Home {
        &self.nodes[2].home
    }

    /// Writes a file in which no two chunks are alike.
    pub fn file(&self, name: &str, size: u64) -> String {
        let noise = blake3::Hasher::new().update(name.as_bytes()).finalize_xof();
        let mut file =
            std::io::BufWriter::with_capacity(1 << 20, File::create(self.path(name)).unwrap());
        std::io::copy(&mut noise.take(size), &mut file).unwrap();
        file.flush().unwrap();
        self.path(name)
    }

    /// Alice offers the named file, and Bob accepts it into `out`.
    pub fn begin(&self, name: &str, send_flags: &[&str]) -> Ids {
        let (file, ticket) = (self.path(name), self.path(&format!("{name}.ticket")));
        fs::write(&ticket, "").unwrap();
        let send = [&["send", &file, "--ticket", &ticket, "--detach"], send_flags].concat();
        let upload = id(&self.alice().json(&send));
        let receive = ["receive", &ticket, "--out", &self.path("out"), "--yes", "--detach"];
        Ids { upload, download: id(&self.bob().json(&receive)) }
    }

    /// Waits for both sides, compares the bytes, and returns Bob's last line.
    pub fn finish(&self, name: &str, ids: &Ids) -> Value {
        assert_eq!(self.alice().wait(&ids.upload)["event"], "complete");
        assert_eq!(sha256(self.path(&format!("out/{name}"))), sha256(self.path(name)));
        self.bob().wait(&ids.download)
    }
}

pub fn id(line: &Value) -> String {
    line["id"].as_str().unwrap().into()
}

pub fn lines(output: &Output) -> Vec<Value> {
    output.stdout.lines().map(|line| serde_json::from_str(&line.unwrap()).unwrap()).collect()
}

pub fn sha256(path: impl AsRef<Path>) -> Vec<u8> {
    let (mut file, mut hash, mut buffer) =
        (fs::File::open(path).unwrap(), Sha256::new(), vec![0; 1 << 20]);
    while let count @ 1.. = file.read(&mut buffer).unwrap() {
        hash.update(&buffer[..count]);
    }
    hash.finalize().to_vec()
}

pub fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_so() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
}
