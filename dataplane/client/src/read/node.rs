//! The ways to one node's cache, and how it has been answering.

use super::{
    assembly::Assembly,
    mapped::Mapped,
    rdma::{Link, Rdma},
    rma::Rma,
    ticket::{Proof, SharedTicket},
};
use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};
use tailcast_proto::{
    ShardId, ShardKey, StreamId,
    datagram::{Chunks, Page},
};

/// How long a node that was slow to answer is asked last.
const SUSPICION: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Responsiveness {
    slow_at: Option<Instant>,
    answered_at: Option<Instant>,
}

pub(super) struct Node {
    /// The stream's alias at this node.
    stream: StreamId,
    pub mapped: Option<Mapped>,
    pub rdma: Option<Rdma>,
    /// Stands in while there is no RDMA connection.
    pub rma: Option<Arc<Rma>>,
    ticket: SharedTicket,
    takes_sealed_reads: bool,
    responsiveness: Mutex<Responsiveness>,
}

impl Node {
    pub fn new(stream: StreamId, ticket: SharedTicket, takes_sealed_reads: bool) -> Self {
        Self {
            stream,
            mapped: None,
            rdma: None,
            rma: None,
            ticket,
            takes_sealed_reads,
            responsiveness: Mutex::default(),
        }
    }

    fn key(&self, shard: ShardId) -> ShardKey {
        ShardKey { stream: self.stream, shard }
    }

    fn proof(&self) -> Proof {
        self.ticket.proof(self.takes_sealed_reads)
    }

    fn responsiveness(&self) -> MutexGuard<'_, Responsiveness> {
        self.responsiveness.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Notes that it did not answer in time.
    pub fn suspect(&self) {
        self.responsiveness().slow_at = Some(Instant::now());
    }

    pub fn is_suspect(&self) -> bool {
        self.responsiveness().slow_at.is_some_and(|at| at.elapsed() < SUSPICION)
    }

    /// When it last answered a read of anyone's, if only to say that it is busy.
    pub fn heard_at(&self) -> Option<Instant> {
        self.rma.as_ref().and_then(|rma| rma.busy_at()).max(self.responsiveness().answered_at)
    }

    async fn link(&self) -> Option<Arc<Link>> {
        let rdma = self.rdma.as_ref()?;
        if self.rma.is_some() { rdma.link() } else { rdma.next_link().await }
    }

    /// `None`, here and below, if the node does not serve the stream. Callers set the deadline.
    pub async fn read(&self, shard: ShardId, chunks: Chunks) -> Option<Box<Assembly>> {
        let answer = loop {
            let Some(link) = self.link().await else {
                break self.rma.as_ref()?.read(self.proof(), self.key(shard), chunks).await?;
            };
            if let Some(answer) = link.read(shard, chunks).await {
                break answer;
            }
        };
        self.responsiveness().answered_at = Some(Instant::now());
        Some(answer)
    }

    pub async fn heads(&self, first: ShardId, seen: u64, wait: Duration) -> Option<Page> {
        while let Some(link) = self.link().await {
            if let Some(page) = link.heads(first, seen, wait).await {
                return Some(page);
            }
        }
        self.rma.as_ref()?.heads(self.proof(), self.key(first), seen, wait).await
    }
}
