//! Asking and answering on one stream.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures::channel::mpsc;
use futures::future::{AbortHandle, Abortable};
use futures::io::{ReadHalf, WriteHalf};
use futures::{AsyncReadExt, AsyncWriteExt, SinkExt};
use libp2p::Stream;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::activity::{Activity, STALL_LIMIT};
use super::backlog::MAX_FRAME;
use super::budget::Payer;
use super::frame;
use super::gate::Site;
use super::lane::Caller;
use super::protocol::{ProtocolConfig, Report};
use crate::protocol::transport::{Frame, RequestId};

/// How long an asker that has its answer is given to close its side.
const FAREWELL: Duration = Duration::from_secs(1);
/// However steadily it trickles, no exchange lasts longer: a data cell at 20 kbit/s.
const EXCHANGE_LIMIT: Duration = Duration::from_secs(120);
/// One report each tenth of a second for all of `EXCHANGE_LIMIT`.
const MAX_PROGRESS_REPORTS: usize = 1200;

pub(super) type Halves = (ReadHalf<Stream>, WriteHalf<Stream>);

/// What the streams of one protocol on one connection have in common.
#[derive(Clone)]
pub(super) struct Shared {
    pub config: ProtocolConfig,
    pub site: Site,
    pub caller: Caller,
    pub activity: Activity,
    pub reporter: mpsc::Sender<Report>,
}

pub(super) async fn serve(mut stream: Halves, mut shared: Shared) -> io::Result<()> {
    let (limit, activity) = (shared.config.max_request, shared.activity.clone());
    let mut next = Some(frame::read_length(&mut stream.0, limit, &activity).await?);
    while let Some(length) = next.take() {
        timeout(EXCHANGE_LIMIT, answer(&mut stream, length, &mut shared)).await??;
        if shared.config.reuses_streams {
            next = match frame::read_length(&mut stream.0, limit, &activity).await {
                Err(error) if error.kind() == io::ErrorKind::InvalidData => return Err(error),
                length => length.ok(),
            };
        }
    }
    timeout(STALL_LIMIT, stream.1.close()).await??;
    // Dropping the stream first would send QUIC's STOP_SENDING, on which py-libp2p throws the
    // answer away.
    timeout(FAREWELL, stream.0.read(&mut [0])).await.ok();
    Ok(())
}

async fn answer(
    (reader, writer): &mut Halves,
    length: usize,
    Shared { config, site, caller, activity, reporter }: &mut Shared,
) -> io::Result<()> {
    let (abort, aborted) = AbortHandle::new_pair();
    let mut claim = match caller.place() {
        Some(place) => config.budgets.clients.claim(Payer::Client(place), abort),
        None => config.budgets.others.claim(Payer::Site(*site), abort),
    };
    // A report that finds no room is dropped, since the next says the same.
    let report = |age| drop(reporter.try_send(Report::Arriving(age)));
    let reading = frame::read_body(reader, length, Some(&mut claim), activity, writer, report);
    let frame =
        Abortable::new(reading, aborted).await.map_err(|_| io::ErrorKind::OutOfMemory)??;
    let memory = claim.into_memory();
    let (answer, answered) = oneshot::channel();
    reporter.send(Report::Request { frame, answer }).await.map_err(io::Error::other)?;
    let response = answered.await.map_err(|_| io::ErrorKind::InvalidData)?;
    drop(memory);
    frame::write(writer, &[], &response, MAX_FRAME).await?;
    writer.flush().await
}

/// Gives the response, and the stream if it can carry another request.
pub(super) async fn ask(
    (mut reader, mut writer): Halves,
    id: RequestId,
    request: Frame,
    slice: usize,
    Shared { config, activity, mut reporter, .. }: Shared,
) -> io::Result<(Bytes, Option<Halves>)> {
    let mut is_sent = false;
    let send = async {
        frame::write(&mut writer, &request.head, &request.rest, slice).await?;
        drop(request);
        // A peer may answer and hang up before this side is through.
        let ending =
            if config.reuses_streams { writer.flush().await } else { writer.close().await };
        is_sent = ending.is_ok();
        io::Result::Ok(())
    };
    let receive = async {
        for _ in 0..MAX_PROGRESS_REPORTS {
            match frame::read_length(&mut reader, config.max_response, &activity).await? {
                0 => reporter.send(Report::Progress(id)).await.map_err(io::Error::other)?,
                length => {
                    let nobody = &mut futures::io::sink();
                    return frame::read_body(&mut reader, length, None, &activity, nobody, drop)
                        .await;
                }
            }
        }
        Err(io::ErrorKind::TimedOut.into())
    };
    let response = tokio::select! {
        Err(error) = send => return Err(error),
        response = timeout(EXCHANGE_LIMIT, receive) => response??,
    };
    Ok((response, (is_sent && config.reuses_streams).then_some((reader, writer))))
}
