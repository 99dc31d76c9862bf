//! Reading a range from the cluster's cache, asking no more nodes than it must.
//!
//! Mapped nodes come first. Then each chunk is read **relaxed**, from one of its replicas at random. One that is
//! slow to come is **hedged** to another replica. One that comes back short or missing is read **consistently**, from
//! all the others, which includes a member of the quorum that stored it. Then come the nodes that held it under an
//! earlier placement. What is left by then, or by the deadline, is a miss.

use super::{assembly::Assembly, node::Node, view::View};
use crate::ReadStats;
use futures_util::{StreamExt, stream::FuturesUnordered};
use std::{ops::Range, time::Duration};
use tailcast_proto::{
    Offset, ShardId, ShardKey,
    datagram::{Chunks, MAX_READ_CHUNKS},
    placement::{Holders, Item},
};
use tokio::time::{Instant, timeout_at};

/// Counts from the last answer that brought something.
const DEADLINE: Duration = Duration::from_millis(900);
/// For a node that is busy, or is answering others. Going to the files instead would only add to its load.
const BUSY_DEADLINE: Duration = Duration::from_secs(30);

/// Fills `out` from `from` on, and returns the one range that spans every chunk that was not cached.
pub(super) async fn read(
    view: &View,
    shard: ShardId,
    from: Offset,
    out: &mut [u8],
    hedge_after: Duration,
    stats: &mut ReadStats,
) -> Option<Range<Offset>> {
    let most = view.paths.nodes[0].rma.as_ref().map_or(MAX_READ_CHUNKS, |rma| rma.window_chunks());
    let (mut at, end, mut missing) = (from, from + out.len(), None::<Range<Offset>>);
    while at < end {
        let chunks = Chunks::covering(at..end.min(Offset::of_chunk(at.chunk() + most)));
        let mut group = Group {
            view,
            key: view.key(shard),
            chunks,
            out: &mut out[at.since(from)..chunks.to.since(from)],
            stats,
        };
        group.read_mapped();
        if group.chunks.mask != 0 && view.sole_mapping().is_none() {
            // Boxed, so that a consumer that waits for heads stays small.
            Box::pin(group.read_remote(hedge_after)).await;
        }
        if let Some(span) = chunks.span(group.chunks.mask) {
            missing = Some(missing.map_or(span.start, |earlier| earlier.start)..span.end);
        }
        at = chunks.to;
    }
    missing
}

/// As many chunks as one request can name. The mask holds those that are still wanted.
struct Group<'a> {
    view: &'a View,
    key: ShardKey,
    chunks: Chunks,
    out: &'a mut [u8],
    stats: &'a mut ReadStats,
}

/// Who has not been asked yet for each chunk, next last, and what each node is to be asked now.
struct Plan {
    unasked: Vec<Holders>,
    asks: Vec<u64>,
}

impl Plan {
    /// Adds up to `count` more replicas for each chunk of `mask`, or for a chunk with none left, its earlier holders.
    /// Returns whether it added a replica.
    fn widen(&mut self, mask: u64, count: usize) -> bool {
        let mut any = false;
        for bit in Chunks::bits(mask) {
            let Holders { replicas, earlier } = &mut self.unasked[bit as usize];
            any |= !replicas.is_empty();
            let next = if replicas.is_empty() {
                earlier.drain(..)
            } else {
                replicas.drain(replicas.len().saturating_sub(count)..)
            };
            next.for_each(|member| self.asks[member] |= 1 << bit);
        }
        any
    }
}

/// Where a chunk lies in a buffer that holds all of `chunks`.
fn span_of(chunks: &Chunks, bit: u32) -> Range<usize> {
    let range = chunks.range(bit);
    range.start.since(chunks.from)..range.end.since(chunks.from)
}

impl Group<'_> {
    fn read_mapped(&mut self) {
        let paths = &self.view.paths;
        let counter = if paths.agent.is_some() {
            &mut self.stats.agent_bytes
        } else {
            &mut self.stats.shared_memory_bytes
        };
        for mapped in paths
            .agent
            .iter()
            .map(|agent| &agent.mapped)
            .chain(paths.nodes.iter().flat_map(|node| &node.mapped))
        {
            mapped.with(|cache| {
                let (first, bits) = (self.chunks.from.chunk(), Chunks::bits(self.chunks.mask));
                let run = cache.run(self.key.shard, bits.clone().map(|bit| first + u64::from(bit)));
                for (index, bit) in bits.enumerate() {
                    let span = span_of(&self.chunks, bit);
                    if let Some(found) = run.read(index, self.chunks.from + span.start, &mut self.out[span]) {
                        self.chunks.mask &= !(1 << bit);
                        *counter += found.copied as u64;
                    }
                }
            });
        }
    }

    fn plan(&self) -> Plan {
        let (view, mut unasked) = (self.view, vec![Holders::default(); MAX_READ_CHUNKS as usize]);
        let is_suspect: Vec<bool> = view.paths.nodes.iter().map(Node::is_suspect).collect();
        for bit in Chunks::bits(self.chunks.mask) {
            let mut holders =
                view.placement.holders(Item::chunk(self.key, self.chunks.from.chunk() + u64::from(bit)));
            for members in [&mut holders.replicas, &mut holders.earlier] {
                members.retain(|member| view.paths.nodes[*member].mapped.is_none());
            }
            fastrand::shuffle(&mut holders.replicas);
            holders.replicas.sort_by_key(|member| !is_suspect[*member]);
            unasked[bit as usize] = holders;
        }
        Plan { unasked, asks: vec![0; view.paths.nodes.len()] }
    }

    async fn read_remote(&mut self, hedge_after: Duration) {
        let (view, key, chunks) = (self.view, self.key, self.chunks);
        let nodes = &view.paths.nodes;
        let ask = |member: usize, mask: u64| async move {
            (member, mask, nodes[member].read(key, Chunks { mask, ..chunks }).await)
        };
        // What each node has been asked and has not answered.
        let (mut plan, mut answers, mut open) =
            (self.plan(), FuturesUnordered::new(), vec![0u64; nodes.len()]);
        let began = Instant::now();
        let (mut deadline, mut hedge_at) = (began + DEADLINE, began + hedge_after);
        plan.widen(chunks.mask, 1);
        while self.chunks.mask != 0 {
            for (member, mask) in
                plan.asks.iter_mut().map(std::mem::take).enumerate().filter(|(_, mask)| *mask != 0)
            {
                open[member] |= mask;
                answers.push(ask(member, mask));
            }
            if open.iter().all(|mask| mask & self.chunks.mask == 0) {
                return;
            }
            match timeout_at(hedge_at.min(deadline), answers.next()).await {
                Ok(Some((member, asked, answer))) => {
                    open[member] &= !asked;
                    if answer.is_some_and(|assembly| self.take(asked, &assembly)) {
                        deadline = Instant::now() + DEADLINE;
                    }
                    let unasked_of = open.iter().fold(asked & self.chunks.mask, |mask, open| mask & !open);
                    self.stats.consistent_reads += u64::from(plan.widen(unasked_of, usize::MAX));
                }
                _ => {
                    for (node, _) in nodes.iter().zip(&open).filter(|(_, open)| *open & self.chunks.mask != 0)
                    {
                        node.suspect();
                        let lively_until = node.heard_at().map_or(began, |at| (at + DEADLINE).into());
                        deadline = deadline.max(lively_until.min(began + BUSY_DEADLINE));
                    }
                    if Instant::now() >= deadline {
                        return view.doubt();
                    }
                    self.stats.hedged_reads += u64::from(plan.widen(self.chunks.mask, 1));
                    let has_hedged = plan.asks.iter().any(|mask| *mask != 0);
                    hedge_at = Instant::now() + if has_hedged { hedge_after } else { DEADLINE };
                }
            }
        }
    }

    /// Returns whether the answer had anything that was still wanted.
    fn take(&mut self, asked: u64, answer: &Assembly) -> bool {
        let found = asked & !answer.missing & self.chunks.mask;
        self.stats.slot_retries += answer.slot_retries;
        self.stats.busy_answers += answer.busy_answers;
        let counter =
            if answer.is_by_rdma { &mut self.stats.rdma_bytes } else { &mut self.stats.network_bytes };
        for span in Chunks::bits(found).map(|bit| span_of(&self.chunks, bit)) {
            *counter += span.len() as u64;
            self.out[span.clone()].copy_from_slice(&answer.bytes[span]);
        }
        self.chunks.mask &= !found;
        found != 0
    }
}
