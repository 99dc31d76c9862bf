//! The ways to one node's cache, and how it has been answering.

use super::{
    assembly::Assembly,
    mapped::Mapped,
    pass::Pass,
    rdma::{Link, Rdma},
    rma::Rma,
};
use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};
use tailcast_proto::{
    ShardKey,
    datagram::{Chunks, Page},
};

/// How long a node that was slow to answer is asked last.
const SUSPICION: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Conduct {
    slow_at: Option<Instant>,
    answered_at: Option<Instant>,
}

#[derive(Default)]
pub(super) struct Node {
    pub mapped: Option<Mapped>,
    pub rdma: Option<Rdma>,
    /// Stands in while there is no RDMA connection.
    pub rma: Option<Arc<Rma>>,
    pass: Pass,
    conduct: Mutex<Conduct>,
}

impl Node {
    pub fn new(pass: Pass) -> Self {
        Self { pass, ..Self::default() }
    }

    fn conduct(&self) -> MutexGuard<'_, Conduct> {
        self.conduct.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Notes that it did not answer in time.
    pub fn suspect(&self) {
        self.conduct().slow_at = Some(Instant::now());
    }

    pub fn is_suspect(&self) -> bool {
        self.conduct().slow_at.is_some_and(|at| at.elapsed() < SUSPICION)
    }

    /// When it last answered a read of anyone's, if only to say that it is busy.
    pub fn heard_at(&self) -> Option<Instant> {
        self.rma.as_ref().and_then(|rma| rma.busy_at()).max(self.conduct().answered_at)
    }

    async fn link(&self) -> Option<Arc<Link>> {
        let rdma = self.rdma.as_ref()?;
        if self.rma.is_some() { rdma.link() } else { rdma.next_link().await }
    }

    /// `None`, here and below, if the node does not serve the stream. Callers set the deadline.
    pub async fn read(&self, key: ShardKey, chunks: Chunks) -> Option<Box<Assembly>> {
        let answer = loop {
            let Some(link) = self.link().await else {
                break self.rma.as_ref()?.read(&self.pass, key, chunks).await?;
            };
            if let Some(answer) = link.read(key.shard, chunks).await {
                break answer;
            }
        };
        self.conduct().answered_at = Some(Instant::now());
        Some(answer)
    }

    pub async fn heads(&self, first: ShardKey, seen: u64, wait: Duration) -> Option<Page> {
        while let Some(link) = self.link().await {
            if let Some(page) = link.heads(first.shard, seen, wait).await {
                return Some(page);
            }
        }
        self.rma.as_ref()?.heads(&self.pass, first, seen, wait).await
    }
}
