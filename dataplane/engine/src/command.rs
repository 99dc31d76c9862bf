//! What crosses between the control plane and a loop.

use crate::Report;
use crossbeam_queue::ArrayQueue;
use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize},
    },
    task::Waker,
};
use tailcast_cache::{CacheReader, LaneWriter};
use tailcast_proto::{ShardId, StreamId};
use tailcast_quic::Remote;
use tailcast_store::{Recovered, Rollover};

/// Called on the loop's thread, so it must not block.
pub type Reply<T> = Box<dyn FnOnce(T) + Send>;

/// A stream's cache, and who is waiting for it to change.
pub struct SharedCache {
    pub reader: CacheReader,
    /// Consumers that map the cache. While there are none, loops skip the system calls that wake them.
    pub mappings: AtomicUsize,
    /// One bit for each loop that holds parked watches.
    pub(crate) watching: AtomicU64,
}

impl SharedCache {
    pub fn new(reader: CacheReader) -> Self {
        Self { reader, mappings: AtomicUsize::new(0), watching: AtomicU64::new(0) }
    }
}

/// The shards of a stream that one loop owns.
pub struct Lane {
    pub writer: LaneWriter,
    pub shards: Vec<(ShardId, Recovered)>,
    /// `None` where the stream is a copy.
    pub rollover: Option<Rollover>,
}

pub enum Command {
    /// Serves a stream. The reply comes once the lane's heads are published.
    Attach {
        cache: Arc<SharedCache>,
        lane: Option<Box<Lane>>,
        reply: Reply<()>,
    },
    /// Stops serving a stream. The reply comes once nothing more will be written to its files.
    Detach {
        stream: StreamId,
        reply: Reply<()>,
    },
    /// Says where each shard of a copy comes from.
    Upstream {
        stream: StreamId,
        shards: Arc<[Remote]>,
    },
    Rollover {
        stream: StreamId,
        rollover: Rollover,
    },
    Report(Reply<Report>),
    /// Tells peers that the node is going, and ends the loop.
    Stop,
}

/// The control plane's end of a loop.
#[derive(Clone)]
pub struct Handle {
    pub(crate) commands: Arc<ArrayQueue<Command>>,
    pub(crate) waker: Waker,
}

impl Handle {
    /// Gives the command back while the loop's ring is full.
    pub fn send(&self, command: Command) -> Result<(), Command> {
        self.commands.push(command)?;
        self.waker.wake_by_ref();
        Ok(())
    }
}
