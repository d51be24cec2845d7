//! When a connection last brought anything, on any stream of any of our protocols.
//!
//! A connection's streams share one socket, so on a slow line a stream may be silent for long
//! behind another's cell. It has stalled only once the whole connection is silent.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use libp2p::swarm::ConnectionId;
use tokio::time::{Instant, timeout_at};

pub(super) const STALL_LIMIT: Duration = Duration::from_secs(15);

#[derive(Clone)]
pub(super) struct Activity(Arc<Mutex<Instant>>);

/// Gives the handlers of one connection the same [`Activity`].
#[derive(Clone, Default)]
pub(super) struct Activities(Arc<Mutex<BTreeMap<ConnectionId, Weak<Mutex<Instant>>>>>);

impl Activities {
    pub fn of(&self, connection: ConnectionId) -> Activity {
        let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        all.get(&connection).and_then(Weak::upgrade).map(Activity).unwrap_or_else(|| {
            let new = Activity::new();
            all.retain(|_, activity| activity.strong_count() > 0);
            all.insert(connection, Arc::downgrade(&new.0));
            new
        })
    }
}

impl Activity {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(Instant::now())))
    }

    /// Awaits a read, unless the connection is silent for [`STALL_LIMIT`] meanwhile.
    pub async fn read<T>(&self, read: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        let (mut read, mut since) = (std::pin::pin!(read), Instant::now());
        loop {
            let result = timeout_at(since + STALL_LIMIT, &mut read).await;
            let mut last = self.0.lock().unwrap_or_else(PoisonError::into_inner);
            match result {
                Ok(result) => return result.inspect(|_| *last = Instant::now()),
                Err(_) if *last > since => since = *last,
                Err(elapsed) => return Err(elapsed.into()),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_silent_stream_is_given_up_only_once_its_connection_is_silent_too() {
        let (activities, start) = (Activities::default(), Instant::now());
        let [silent, busy, other] =
            [1, 1, 2].map(|id| activities.of(ConnectionId::new_unchecked(id)));
        let end_of = async |activity: Activity| {
            let error = activity.read(std::future::pending::<io::Result<()>>()).await.unwrap_err();
            (error.kind(), start.elapsed().as_secs())
        };
        let trickle = async {
            for _ in 0..4 {
                tokio::time::sleep(Duration::from_secs(10)).await;
                busy.read(async { Ok(()) }).await.unwrap();
            }
        };
        let (silent, other, ()) = tokio::join!(end_of(silent), end_of(other), trickle);
        assert_eq!([silent, other], [55, 15].map(|end| (io::ErrorKind::TimedOut, end)));
    }
}
