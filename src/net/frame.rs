//! Length-prefixed frames on a stream.
//!
//! An empty frame is a keep-alive that means "still reading". A sender cannot see its own bytes
//! leave the kernel's buffers, so only the reader can tell it that a slow connection is not a dead
//! one.

use std::io;
use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::Bytes;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::Instant;

use super::activity::Activity;
use super::budget::Claim;

/// Progress is reported after a tenth of the time that the body has taken so far, within these
/// bounds. Else the reports would be a twentieth of a slow line's traffic.
const PROGRESS_INTERVAL: RangeInclusive<Duration> =
    Duration::from_millis(100)..=Duration::from_millis(500);
/// Enough for any length below 256 MiB.
const MAX_LENGTH_BYTES: usize = 4;
/// A body's buffer starts this small and grows by this factor, so that to announce a frame is not
/// enough to make a node hold one.
const FIRST_BUFFER: usize = 1280;
const GROWTH: usize = 16;
/// A cell and its framing then go in five of the multiplexer's largest frames.
const FIRST_WRITE: usize = 24 * 1024;

/// Reads a length, and refuses one past `limit` before anything is allocated for it.
pub(super) async fn read_length(
    stream: &mut (impl AsyncRead + Unpin),
    limit: usize,
    activity: &Activity,
) -> io::Result<usize> {
    let mut prefix = [0; MAX_LENGTH_BYTES];
    for end in 1..=MAX_LENGTH_BYTES {
        activity.read(stream.read_exact(&mut prefix[end - 1..end])).await?;
        match prost::decode_length_delimiter(&prefix[..end]) {
            Ok(length) if length <= limit => return Ok(length),
            Ok(_) => break,
            Err(_) => {}
        }
    }
    Err(io::Error::new(io::ErrorKind::InvalidData, format!("a frame is over {limit} bytes")))
}

/// Reads a frame's body. While that takes long, it sends keep-alives on `progress`, and calls
/// `on_progress` with the time so far.
pub(super) async fn read_body(
    stream: &mut (impl AsyncRead + Unpin),
    length: usize,
    mut claim: Option<&mut Claim>,
    activity: &Activity,
    progress: &mut (impl AsyncWrite + Unpin),
    mut on_progress: impl FnMut(Duration),
) -> io::Result<Bytes> {
    let (mut body, mut filled, began) = (Vec::new(), 0, Instant::now());
    let mut next_report = *PROGRESS_INTERVAL.start();
    while filled < length {
        let size = match body.len() {
            size if filled < size => size,
            size => (GROWTH * size).max(FIRST_BUFFER).min(length),
        };
        if let Some(claim) = &mut claim {
            claim.grow(size - body.len()).await?;
        }
        body.reserve_exact(size - body.len());
        body.resize(size, 0);
        match activity.read(stream.read(&mut body[filled..])).await? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            count => filled += count,
        }
        let age = began.elapsed();
        if filled < length && age >= next_report {
            next_report =
                age + (age / 10).clamp(*PROGRESS_INTERVAL.start(), *PROGRESS_INTERVAL.end());
            on_progress(age);
            progress.write_all(&[0]).await?;
            progress.flush().await?;
        }
    }
    Ok(body.into())
}

/// The frame is `head` followed by `body`, which goes in writes of `slice` bytes.
pub(super) async fn write(
    stream: &mut (impl AsyncWrite + Unpin),
    head: &[u8],
    body: &[u8],
    slice: usize,
) -> io::Result<()> {
    // Each write is a network packet of its own, so the length shares one with the start of the
    // body.
    let (start, rest) = body.split_at(body.len().min(FIRST_WRITE).min(slice));
    let mut first = Vec::with_capacity(MAX_LENGTH_BYTES + head.len() + start.len());
    prost::encode_length_delimiter(head.len() + body.len(), &mut first)?;
    first.extend_from_slice(head);
    first.extend_from_slice(start);
    stream.write_all(&first).await?;
    for slice in rest.chunks(slice) {
        stream.write_all(slice).await?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use futures::io::{Cursor, sink};

    use super::*;

    async fn read(bytes: Vec<u8>, limit: usize) -> io::Result<Bytes> {
        let mut stream = Cursor::new(bytes);
        let activity = &Activity::new();
        let length = read_length(&mut stream, limit, activity).await?;
        read_body(&mut stream, length, None, activity, &mut sink(), drop).await
    }

    #[tokio::test]
    async fn a_frame_may_reach_its_limit_but_not_pass_it() {
        let mut bytes = Vec::new();
        write(&mut bytes, &[7; 10], &[7; 19_990], 3000).await.unwrap();
        assert_eq!(read(bytes.clone(), 20_000).await.unwrap(), [7; 20_000][..]);
        let error = read(bytes, 19_999).await.unwrap_err();
        assert_eq!(error.to_string(), "a frame is over 19999 bytes");
    }

    #[tokio::test]
    async fn an_endless_length_and_a_short_body_are_errors() {
        assert_eq!(read(vec![0xff; 64], 100).await.unwrap_err().kind(), io::ErrorKind::InvalidData);
        assert_eq!(read(vec![5, 1], 100).await.unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
    }
}
