//! Noticing a path that drops the large datagrams that both of its ends take.

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};
use tailcast_proto::{datagram::Chunks, limits::MIN_DATAGRAM_BYTES};

/// So many reads in a row whose small datagrams arrive, with no large one between, are not chance.
const STRIKES: u32 = 4;
/// Then large ones are tried again.
const SMALL_FOR: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(super) struct PathSize {
    strikes: u32,
    small_since: Option<Instant>,
}

impl PathSize {
    fn is_small(&self) -> bool {
        self.small_since.is_some_and(|since| since.elapsed() < SMALL_FOR)
    }

    /// The largest reply to ask for.
    pub fn limit(&self, max_datagram: u16) -> u16 {
        if self.is_small() { MIN_DATAGRAM_BYTES as u16 } else { max_datagram }
    }

    pub fn arrived(&mut self, bytes: usize) {
        if bytes > MIN_DATAGRAM_BYTES {
            self.strikes = 0;
        }
    }

    /// A read of `chunks` had no answer, and its probe had one.
    pub fn only_small_arrived(&mut self, chunks: Chunks, node: SocketAddr) {
        self.strikes += u32::from(chunks.to.since(chunks.from) > MIN_DATAGRAM_BYTES && !self.is_small());
        if self.strikes >= STRIKES {
            *self = Self { strikes: 0, small_since: Some(Instant::now()) };
            tracing::warn!(
                "the path from {node} drops large frames, so reads use small ones; raise its MTU, or lower the node's `port.mtu`"
            );
        }
    }
}
