//! A test client that loads one relay with connections of junk, stalled streams and replays.
//!
//! It takes the relay's address, a file with a sound `RelayRequest` and the number of its peers, which
//! call again when they are hung up on. It prints a line once it has made so many connections,
//! and stops when its standard input ends or after five minutes.

use std::cell::Cell;
use std::error::Error;
use std::future::poll_fn;
use std::io;
use std::task::Poll;
use std::time::Duration;

use futures::future::{join, join_all};
use futures::lock::Mutex;
use futures::{AsyncReadExt, AsyncWriteExt};
use libp2p::core::muxing::{StreamMuxerBox, StreamMuxerExt};
use libp2p::core::transport::{DialOpts, PortUse};
use libp2p::core::{Endpoint, upgrade::Version};
use libp2p::identity::Keypair;
use libp2p::{Multiaddr, Transport, noise, tcp, yamux};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

const HANDSHAKES: usize = 32;
const LONGEST_RUN: Duration = Duration::from_secs(300);
const STALL: Duration = Duration::from_secs(20);
const PAUSE: Duration = Duration::from_millis(500);
const CELL: usize = 280 * 1024;
const RELAY: &str = "/spores/por/1.0.0";

/// What one connection sends, again and again, on so many streams at once.
struct Load {
    bytes: Vec<u8>,
    streams: usize,
    stalls: bool,
}

fn frame(body: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    prost::encode_length_delimiter(body.len(), &mut frame).expect("a vector grows");
    [&frame, body].concat()
}

fn loads(replay: &[u8]) -> Vec<Load> {
    let load = |protocol: &str, bytes: &[u8], streams, stalls| {
        let lines = ["/multistream/1.0.0", protocol].map(|l| frame(format!("{l}\n").as_bytes()));
        Load { bytes: [&lines.concat(), bytes].concat(), streams, stalls }
    };
    let junk = frame(&vec![0xff; CELL]);
    vec![
        load(RELAY, &frame(replay), 1, false),
        load(RELAY, &junk, 1, false),
        load(RELAY, &[0xff; 64], 4, false),
        load("/spores/rps/1.0.0", &frame(&[0xff; 8000]), 4, false),
        // All of a cell but its end, and then only its length.
        load(RELAY, &junk[..CELL], 12, true),
        load(RELAY, &junk[..8], 12, true),
        load("/spores/pair/1.0.0", &junk[..CELL], 8, true),
        // Streams that are kept open and not read.
        load("/libp2p/autonat/1.0.0", &[0xe8, 0x07, 0], 40, true),
        load("/libp2p/circuit/relay/0.2.0/hop", &[0xe8, 0x07, 0], 12, true),
        load("/ipfs/ping/1.0.0", &vec![7; 3 * CELL], 12, true),
    ]
}

async fn connect(address: &Multiaddr) -> Result<StreamMuxerBox, Box<dyn Error>> {
    let mut transport = tcp::tokio::Transport::default()
        .upgrade(Version::V1)
        .authenticate(noise::Config::new(&Keypair::generate_ed25519())?)
        .multiplex(yamux::Config::default())
        .boxed();
    let options = DialOpts { role: Endpoint::Dialer, port_use: PortUse::New };
    Ok(transport.dial(address.clone(), options)?.await?.1)
}

/// Returns when the relay closes the connection.
async fn press(connection: StreamMuxerBox, load: &Load, sent: &Cell<usize>) {
    let connection = Mutex::new(connection);
    let muxer = || connection.try_lock().expect("it is never held across a wait");
    let stream = async || -> io::Result<()> {
        let mut stream = poll_fn(|context| muxer().poll_outbound_unpin(context)).await?;
        sent.set(sent.get() + 1);
        let written = stream.write_all(&load.bytes).await;
        if load.stalls {
            sleep(STALL).await;
        }
        stream.close().await?;
        written.and(stream.read_to_end(&mut Vec::new()).await.map(drop))
    };
    let streams = async {
        loop {
            join(join_all((0..load.streams).map(|_| timeout(STALL, stream()))), sleep(PAUSE)).await;
        }
    };
    let closed = poll_fn(|context| {
        while std::task::ready!(muxer().poll_inbound_unpin(context)).is_ok() {}
        Poll::Ready(())
    });
    tokio::select! {
        () = streams => {}
        () = closed => {}
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let [_, address, replay, peers] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("give an address, a file and a number".into());
    };
    let (address, loads) = (address.parse()?, loads(&std::fs::read(replay)?));
    let peers: usize = peers.parse()?;
    let (handshakes, connected, sent) = (Semaphore::new(HANDSHAKES), Cell::new(0), Cell::new(0));
    let peer = async |load| {
        loop {
            let permit = handshakes.acquire().await;
            if let Ok(connection) = connect(&address).await {
                drop(permit);
                connected.set(connected.get() + 1);
                if connected.get() == peers {
                    println!("{peers}");
                }
                press(connection, load, &sent).await;
            }
            sleep(PAUSE).await;
        }
    };
    let flood = futures::stream::iter(loads.iter().cycle().take(peers));
    let (stop, stopped) = tokio::sync::oneshot::channel();
    std::thread::spawn(move || stop.send(io::copy(&mut io::stdin(), &mut io::sink())));
    tokio::select! {
        () = futures::StreamExt::for_each_concurrent(flood, None, peer) => {}
        _ = timeout(LONGEST_RUN, stopped) => {}
    }
    println!("{{\"connections\":{},\"streams\":{}}}", connected.get(), sent.get());
    Ok(())
}
