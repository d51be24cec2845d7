//! Leaves single addresses out of a dial.
//!
//! A behaviour can only refuse a whole dial. But the swarm hands each of its addresses to the
//! transport straight after asking the gate, so the gate leaves word here.

use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll};

use libp2p::core::transport::{DialOpts, ListenerId, TransportEvent};
use libp2p::{Multiaddr, Transport, TransportError};

use crate::protocol::transport::without_peer;

/// The only addresses that the dial which is being started may use. `None` allows all.
#[derive(Clone, Default)]
pub(super) struct Screen(Arc<Mutex<Option<Vec<Multiaddr>>>>);

pub(super) struct Screened<T>(pub T, pub Screen);

impl Screen {
    pub fn set(&self, allowed: Option<Vec<Multiaddr>>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = allowed;
    }

    pub fn allows(&self, address: &Multiaddr) -> bool {
        let allowed = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        allowed.as_ref().is_none_or(|allowed| allowed.contains(&without_peer(address)))
    }
}

impl<T: Transport + Unpin> Transport for Screened<T> {
    type Output = T::Output;
    type Error = T::Error;
    type ListenerUpgrade = T::ListenerUpgrade;
    type Dial = T::Dial;

    fn dial(
        &mut self,
        address: Multiaddr,
        options: DialOpts,
    ) -> Result<T::Dial, TransportError<T::Error>> {
        match self.1.allows(&address) {
            true => self.0.dial(address, options),
            false => Err(TransportError::MultiaddrNotSupported(address)),
        }
    }

    fn listen_on(&mut self, id: ListenerId, at: Multiaddr) -> Result<(), TransportError<T::Error>> {
        self.0.listen_on(id, at)
    }

    fn remove_listener(&mut self, id: ListenerId) -> bool {
        self.0.remove_listener(id)
    }

    fn poll(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<TransportEvent<T::ListenerUpgrade, T::Error>> {
        Pin::new(&mut self.0).poll(context)
    }
}
