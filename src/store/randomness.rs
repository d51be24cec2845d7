//! The system's randomness, which only a driver may touch.

use std::io;

use rand::SeedableRng;

use crate::protocol::crypto::Rng;

pub(crate) fn random() -> io::Result<Rng> {
    Rng::try_from_rng(&mut rand::rngs::SysRng).map_err(io::Error::other)
}
