//! Six processes in a row that pass messages on with stock libp2p and no onion.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, StreamExt};
use libp2p::core::upgrade::Version;
use libp2p::swarm::SwarmEvent;
use libp2p::{Multiaddr, PeerId, StreamProtocol, Swarm, SwarmBuilder, tcp, tls, yamux};
use libp2p_request_response::{Behaviour, Codec, Event, Message, ProtocolSupport};
use serde_json::json;

use crate::readings::{cpu_seconds, peak_bytes};
use crate::support::{Process, TCP};
use crate::{RUNS, Result};

const LINKS: usize = 5;
const MESSAGE_LEN: usize = 272 * 1024;
/// Each is answered only from the far end, so no process queues more.
const IN_FLIGHT: usize = 16;
/// Where a process of the chain sends to; empty for the last.
const NEXT: &str = "CHAIN_NEXT";
/// What the first one sends.
const FILE: &str = "CHAIN_FILE";

type Link = Swarm<Behaviour<Raw>>;

pub fn carry(file: &str, size: u64) -> Result {
    let spawn = |next: &str, file: &str| {
        let mut command = Command::new(std::env::current_exe().unwrap());
        Process::spawn(command.env(NEXT, next).env(FILE, file).stdin(Stdio::null()))
    };
    let (mut processes, mut next) = (Vec::new(), String::new());
    for _ in 0..LINKS {
        let mut process = spawn(&next, "");
        next = process.lines().next().unwrap().as_str().unwrap().into();
        processes.push(process);
    }
    let mut first = spawn(&next, file);
    let seconds = first.lines().take(RUNS).map(|seconds| seconds.as_f64().unwrap());
    let rates = seconds.map(|seconds| size as f64 / seconds / 1e6).collect();
    processes.push(first);
    let peaks: Vec<_> = processes.iter().map(|process| peak_bytes(process) as f64 / 1e6).collect();
    let cpu: f64 = processes.iter().map(cpu_seconds).sum();
    Result {
        rates,
        cpu_seconds_per_gb: cpu * 1e9 / (RUNS as u64 * size) as f64,
        relay_memory: peaks[1..LINKS].iter().copied().fold(0.0, f64::max),
        end_memory: Some(peaks[0].max(peaks[LINKS])),
    }
}

pub fn is_link() -> bool {
    std::env::var_os(NEXT).is_some()
}

#[tokio::main(flavor = "current_thread")]
pub async fn run_link() {
    let protocols = [(StreamProtocol::new("/chain/1"), ProtocolSupport::Full)];
    let mut link = SwarmBuilder::with_new_identity()
        .with_tokio()
        .with_tcp(tcp::Config::new().nodelay(true), tls::Config::new, yamux::Config::default)
        .unwrap()
        .with_behaviour(|_| Behaviour::new(protocols, Default::default()))
        .unwrap()
        .with_swarm_config(|config| {
            config
                .with_idle_connection_timeout(Duration::from_secs(600))
                .with_substream_upgrade_protocol_override(Version::V1Lazy)
        })
        .build();
    let [next, file] = [NEXT, FILE].map(|name| std::env::var(name).unwrap());
    let next = if next.is_empty() { None } else { Some(connect(&mut link, &next).await) };
    if let Some(next) = next.filter(|_| !file.is_empty()) {
        for _ in 0..RUNS {
            println!("{}", send(&mut link, next, &file).await);
        }
    }
    if file.is_empty() {
        link.listen_on(TCP.parse().unwrap()).unwrap();
    }
    pass_on(link, next).await;
}

async fn connect(link: &mut Link, address: &str) -> PeerId {
    link.dial(address.parse::<Multiaddr>().unwrap()).unwrap();
    loop {
        match link.select_next_some().await {
            SwarmEvent::ConnectionEstablished { peer_id, .. } => return peer_id,
            SwarmEvent::OutgoingConnectionError { error, .. } => panic!("{error}"),
            _ => {}
        }
    }
}

/// Returns the seconds that it took.
async fn send(link: &mut Link, next: PeerId, file: &str) -> f64 {
    let (start, mut file, mut open) = (Instant::now(), std::fs::File::open(file).unwrap(), 0);
    loop {
        while open < IN_FLIGHT {
            let mut message = Vec::with_capacity(MESSAGE_LEN);
            if (&mut file).take(MESSAGE_LEN as u64).read_to_end(&mut message).unwrap() == 0 {
                break;
            }
            link.behaviour_mut().send_request(&next, message);
            open += 1;
        }
        if open == 0 {
            return start.elapsed().as_secs_f64();
        }
        match link.select_next_some().await {
            SwarmEvent::Behaviour(Event::Message { .. }) => open -= 1,
            SwarmEvent::Behaviour(failure) => panic!("{failure:?}"),
            _ => {}
        }
    }
}

async fn pass_on(mut link: Link, next: Option<PeerId>) {
    let mut waiting = BTreeMap::new();
    loop {
        let message = match link.select_next_some().await {
            SwarmEvent::Behaviour(Event::Message { message, .. }) => message,
            SwarmEvent::NewListenAddr { address, .. } => {
                println!("{}", json!(address.to_string()));
                continue;
            }
            _ => continue,
        };
        let answerable = match (message, next) {
            (Message::Request { request, channel, .. }, Some(next)) => {
                waiting.insert(link.behaviour_mut().send_request(&next, request), channel);
                continue;
            }
            (Message::Request { channel, .. }, None) => channel,
            (Message::Response { request_id, .. }, _) => waiting.remove(&request_id).unwrap(),
        };
        link.behaviour_mut().send_response(answerable, ()).unwrap();
    }
}

#[derive(Clone, Default)]
struct Raw;

impl Codec for Raw {
    type Protocol = StreamProtocol;
    type Request = Vec<u8>;
    type Response = ();

    async fn read_request<T>(&mut self, _: &StreamProtocol, io: &mut T) -> io::Result<Vec<u8>>
    where
        T: AsyncRead + Unpin + Send,
    {
        let mut length = [0; 4];
        io.read_exact(&mut length).await?;
        let mut message = vec![0; MESSAGE_LEN.min(u32::from_be_bytes(length) as usize)];
        io.read_exact(&mut message).await.map(|()| message)
    }

    async fn read_response<T>(&mut self, _: &StreamProtocol, io: &mut T) -> io::Result<()>
    where
        T: AsyncRead + Unpin + Send,
    {
        io.read_exact(&mut [0]).await
    }

    async fn write_request<T>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
        message: Vec<u8>,
    ) -> io::Result<()>
    where
        T: AsyncWrite + Unpin + Send,
    {
        io.write_all(&(message.len() as u32).to_be_bytes()).await?;
        io.write_all(&message).await
    }

    async fn write_response<T>(&mut self, _: &StreamProtocol, io: &mut T, (): ()) -> io::Result<()>
    where
        T: AsyncWrite + Unpin + Send,
    {
        io.write_all(&[1]).await
    }
}
